"""Pairs of tables whose rows are grouped, in which a known share of the rows has changed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

_BLOCK_SIZE, _MEMORY = 20, 0.5
# So far that no unchanged row gets there.
_JUMP = 30


class Tables(NamedTuple):
    before: dict[str, np.ndarray]
    after: dict[str, np.ndarray]
    # What `compare` is told of the design.
    options: dict[str, Any]


Design = Callable[[np.random.Generator, float], Tables]


def _columns(rng: np.random.Generator, shared: np.ndarray, changes: np.ndarray) -> dict[str, Any]:
    """`shared` is what a row has in common with others. The columns are skewed, rare and gappy."""
    count = len(shared)
    return {
        "level": shared + rng.normal(size=count) + _JUMP * changes,
        "cost": rng.lognormal(shared / 2),
        "ward": rng.choice(list("nsew"), count, p=[0.6, 0.3, 0.07, 0.03]),
        "dose": np.where(rng.random(count) < 0.05, np.nan, rng.normal(size=count)),
    }


def _grouped(option: str | None, x_sizes: Any, y_sizes: Any, *, in_both: bool) -> Design:
    """Groups of these sizes. Clusters change as wholes, and strata row by row."""

    def draw(rng: np.random.Generator, share: float) -> Tables:
        effects, tables = rng.normal(size=len(x_sizes) + len(y_sizes)), []
        for sizes, first, chance in (
            (x_sizes, 0, 0),
            (y_sizes, 0 if in_both else len(x_sizes), share),
        ):
            groups = first + np.repeat(np.arange(len(sizes)), sizes)
            luck = (
                rng.random(len(effects))[groups]
                if option == "clusters"
                else rng.random(len(groups))
            )
            table = _columns(rng, effects[groups], luck < chance)
            tables.append(table | {"group": groups} if option else table)
        return Tables(tables[0], tables[1], {option: "group"} if option else {})

    return draw


def _series(n: int, m: int) -> Design:
    def draw(rng: np.random.Generator, share: float) -> Tables:
        waves = (lfilter([1], [1, -_MEMORY], rng.normal(size=50 + size))[50:] for size in (n, m))
        before, after = (
            _columns(rng, wave, rng.random(len(wave)) < chance)
            for wave, chance in zip(waves, (0, share), strict=True)
        )
        return Tables(before, after, {"block_size": _BLOCK_SIZE})

    return draw


_MIXED = [1] * 20 + [3] * 8 + [10] * 4 + [60] * 2
DESIGNS: dict[str, Design] = {
    "clusters, equal": _grouped("clusters", [5] * 40, [5] * 40, in_both=False),
    "clusters, 1 to 60 rows": _grouped("clusters", _MIXED, _MIXED, in_both=False),
    "clusters, 9 rows against 1": _grouped("clusters", [9] * 45, [1] * 20, in_both=False),
    "strata, equal": _grouped("strata", [50] * 4, [50] * 4, in_both=True),
    "strata, unequal": _grouped("strata", [250, 20, 8, 2], [5, 120, 30, 1], in_both=True),
    "pairs, equal": _grouped("strata", [1] * 200, [1] * 200, in_both=True),
    "pairs, 9 rows against 1": _grouped("strata", [9] * 40, [1] * 40, in_both=True),
    "paired clusters, equal": _grouped("clusters", [5] * 40, [5] * 40, in_both=True),
    "paired clusters, 9 rows against 1": _grouped("clusters", [9] * 40, [1] * 40, in_both=True),
    "blocks, equal": _series(240, 240),
    "blocks, 460 rows against 35": _series(460, 35),
    "rows, 5,000 against 50": _grouped(None, [1] * 5000, [1] * 50, in_both=False),
}
