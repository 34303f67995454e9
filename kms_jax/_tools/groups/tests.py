"""Each group's p-value against the control or the rest, and the columns that changed most."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from kms_jax._boundary.inputs import as_sample
from kms_jax._boundary.progress import progress_of
from kms_jax._kernels.kernels import Gaussian, for_rows
from kms_jax._testing.api import Settings
from kms_jax._testing.pooled.geometry import is_adaptive
from kms_jax._testing.pooled.shared import KEPT_ROWS, Pair, SharedFeatures
from kms_jax._tools.changes.findings import Finding, find_changes
from kms_jax._tools.groups.pairs import Pool
from kms_jax._tools.tables import encoding
from kms_jax._tools.tables.value_cells import choose_cells, layout_of

_COLUMNS = 3
# Further permutations put the least adjusted p-value this far below the level.
_ROOM = 2.5


class Tested(NamedTuple):
    pvalue: float
    columns: list[Finding]
    # Whether rows of large clusters sat out.
    is_trimmed: bool


def adjust(pvalues: np.ndarray) -> np.ndarray:
    """For the false discovery rate, by the method of Benjamini and Hochberg (1995)."""
    order = np.argsort(-pvalues)
    adjusted = np.empty(len(order))
    adjusted[order] = np.minimum.accumulate(
        pvalues[order] * len(order) / np.arange(len(order), 0, -1)
    )
    return adjusted


def run_tests(
    pool: Pool,
    codes: Sequence[int],
    control: int | None,
    ranked: encoding.Encoded,
    settings: Settings,
    standardize: bool,
) -> list[Tested]:
    dataset, alpha = pool.dataset, float(settings.alpha)  # type: ignore[arg-type]
    cells = choose_cells(dataset, ranked)
    layout = layout_of(dataset, ranked, cells)
    busiest = pool.order[np.argsort(pool.codes[pool.order] != control, kind="stable")]

    def features_of(rows: np.ndarray, kernel: Any, layout: Any, **options: bool) -> SharedFeatures:
        return SharedFeatures(rows, pool.fitted, busiest, kernel, layout, settings.rank, **options)

    if standardize and is_adaptive(settings.kernel):
        for_test = for_columns = features_of(ranked.rows, settings.kernel, layout)
    else:
        plain = encoding.plain(dataset, standardize=standardize).rows
        plain = as_sample("the table", plain, recentre=settings.kernel.ignores_origin)[0]
        for_test = features_of(plain, for_rows(settings.kernel, plain), None)
        for_columns = features_of(ranked.rows, Gaussian(), layout, only_findings=True)

    def pairs(codes: Sequence[int], activity: str) -> Iterator[tuple[tuple[int, bool], Pair]]:
        for code in progress_of(codes, activity):
            places, sides = pool.to_test(code, control)
            places, n = places[sides.is_tested], int(sides.is_tested[: sides.n].sum())
            pair = Pair(places, n, pool.grouping(places, n), jax.random.fold_in(settings.key, code))
            yield (code, not sides.is_tested.all()), pair

    def pvalues_of(codes: Sequence[int], count: int, activity: str) -> dict[int, float]:
        found = for_test.test(pairs(codes, activity), count, settings.mesh, with_details=False)
        return {code: _exact(pvalue, count) for (code, _), (pvalue, _) in found}

    count, results = settings.num_permutations, {}
    test = functools.partial(for_columns.test, mesh=settings.mesh, with_details=True)
    apart = {} if for_test is for_columns else pvalues_of(codes, count, "Testing")
    for (code, is_trimmed), (pvalue, details) in test(pairs(codes, "Testing"), count):
        # More rows than the test needs, so that a control has the same figures for every group.
        places, sides = pool.pair(pool.reference(code, control), pool.rows_of(code), KEPT_ROWS)
        part = dataset.take(np.split(places, [sides.n]))
        encoded = ranked._replace(rows=ranked.rows[places])
        is_measured = np.asarray(layout.is_measured)
        findings, _ = find_changes(
            part, encoded, is_measured, cells, details, sides, alpha, _COLUMNS
        )
        columns = [finding for _, finding in findings]
        results[code] = Tested(apart.get(code) or _exact(pvalue, count), columns, is_trimmed)

    # A p-value at its floor may be far smaller. A longer test then gives a second one, and the less
    # of the two is valid: it is below the floor only if the second is, and else at most the first.
    pvalues, more = np.array([results[code].pvalue for code in codes]), _ROOM * len(codes) / alpha
    is_held_back = (pvalues <= 1 / (count + 1)) & (adjust(pvalues) > alpha / _ROOM)
    held_back = [code for code, is_held in zip(codes, is_held_back, strict=True) if is_held]
    longer = (count + 1) * 2 ** max(math.ceil(math.log2(more / (count + 1))), 1) - 1
    for code, second in pvalues_of(held_back, longer, "Permuting further").items():
        results[code] = results[code]._replace(pvalue=min(second, results[code].pvalue))
    return [results[code] for code in codes]


def _exact(pvalue: np.ndarray, num_permutations: int) -> float:
    if not np.isfinite(pvalue):
        raise ValueError(
            "The kernel overflows on these values: rescale them, or change the kernel."
        )
    return round(float(pvalue) * (num_permutations + 1)) / (num_permutations + 1)
