"""Pairs of distributions whose KMS distance is known, as each weights finitely many rows.

The method of `estimate` was settled on the first of these two sets, and never on the second.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial.distance import pdist

import kms_jax as kms
from experiments.common.datasets import CONTROL, Store, principal_components

_ROWS, _JUNK_ROWS, _JUNK_SHARE = 2000, 200, 0.03


class Distribution(NamedTuple):
    rows: np.ndarray
    weights: np.ndarray
    # Importance weights. Rows are drawn so much too seldom, and come with these to make up for it.
    importance: np.ndarray | None = None

    def draw(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray | None]:
        chances = self.weights / (1 if self.importance is None else self.importance)
        places = rng.choice(len(self.rows), n, p=chances / chances.sum())
        return self.rows[places], None if self.importance is None else self.importance[places]


class KnownPair(NamedTuple):
    x: Distribution
    y: Distribution
    is_linear: bool = False

    def draw(self, rng: np.random.Generator, n: int, m: int) -> dict[str, Any]:
        """The arguments of `estimate` and `distance`."""
        (x, x_weights), (y, y_weights) = self.x.draw(rng, n), self.y.draw(rng, m)
        return {"x": x, "y": y, "x_weights": x_weights, "y_weights": y_weights}

    def kernel(self) -> kms.Kernel:
        """The default kernel of the pair itself, so that it is the same at every size."""
        if self.is_linear:
            return kms.Linear()
        drawn = self.draw(np.random.default_rng(0), 1000, 1000)
        distances = pdist(np.concatenate([drawn["x"], drawn["y"]]))
        return kms.Gaussian(float(np.median(distances[distances > 0])))

    def distance(self, solver: kms.Ascent) -> float:
        if self.x.rows is self.y.rows and self.x.weights is self.y.weights:
            return 0.0
        found = kms.distance(
            self.x.rows,
            self.y.rows,
            x_weights=self.x.weights,
            y_weights=self.y.weights,
            kernel=self.kernel(),
            solver=solver,
        )
        return float(found.value)


def _even(rows: np.ndarray) -> Distribution:
    rows = rows[:_ROWS].astype(np.float32)
    return Distribution(rows, np.ones(len(rows)))


def _mixed(first: np.ndarray, second: np.ndarray, share: float) -> Distribution:
    """`second` has this share of the weight."""
    counts = [len(first), len(second)]
    weights = np.repeat(np.array([1 - share, share]) / counts, counts)
    return Distribution(np.concatenate([first, second]).astype(np.float32), weights)


def _null(source: Distribution) -> KnownPair:
    return KnownPair(source, source)


def _cells(data: Store, target: str = CONTROL) -> np.ndarray:
    return data.screen.cells[data.screen.targets == target][:_ROWS]


def _digits(data: Store) -> np.ndarray:
    return principal_components(data.mnist.pixels[:_ROWS], 30)


def _with_junk(images: np.ndarray, junk: np.ndarray) -> KnownPair:
    rows = principal_components(np.concatenate([images[:_ROWS], junk]), 30)
    real, junk = np.split(rows, [-len(junk)])
    return KnownPair(_mixed(real, junk, _JUNK_SHARE), _even(real))


def _noise_among_digits(data: Store) -> KnownPair:
    return _with_junk(data.mnist.pixels, np.random.default_rng(0).random((_JUNK_ROWS, 28 * 28)))


def _negatives_among_digits(data: Store) -> KnownPair:
    return _with_junk(data.mnist.pixels[::-1], 1 - data.mnist.pixels[:_JUNK_ROWS])


def _dropped_digit(data: Store) -> KnownPair:
    rows = _digits(data)
    return KnownPair(_even(rows[data.mnist.labels[: len(rows)] != 1]), _even(rows))


def _scaled(rows: np.ndarray, factor: float) -> KnownPair:
    centred = rows - rows.mean(axis=0)
    return KnownPair(_even(factor * centred), _even(centred))


def _far_modes(rows: np.ndarray, x_share: float, y_share: float) -> KnownPair:
    """Half of the rows lie five times their spread away."""
    near, far = np.array_split(rows, 2)
    far = far + 5 * np.sqrt(rows.var(axis=0).sum() / rows.shape[1])
    y = _mixed(near, far, y_share)
    return KnownPair(y if x_share == y_share else _mixed(near, far, x_share), y)


def _proteins(data: Store, condition: str, change: Callable[[np.ndarray], np.ndarray]) -> KnownPair:
    x, y = (_even(change(data.proteins(name))) for name in (condition, "cd3_cd28"))
    return KnownPair(x, y)


def _decades(rows: np.ndarray) -> np.ndarray:
    return np.floor(np.log10(rows[:, :3]))


def _flags(x_share: float, y_share: float) -> KnownPair:
    x, y = (_mixed(np.zeros((1, 1)), np.ones((1, 1)), s) for s in (x_share, y_share))
    return KnownPair(x, y)


def _mostly_one_row(rows: np.ndarray, share: float) -> KnownPair:
    """Either sample is one row of its own, but for this share of any rows."""
    return KnownPair(_mixed(rows[:1], rows[2:], share), _mixed(rows[1:2], rows[2:], share))


def _tripled(source: Any) -> KnownPair:
    """A skewed column against three times itself, under the linear kernel, which has no bound."""
    values = source.ppf((np.arange(_ROWS)[:, None] + 0.5) / _ROWS)
    return KnownPair(_even(3 * values), _even(values), is_linear=True)


def _mostly_zeros(data: Store) -> KnownPair:
    """The first principal component's excess over the control's 80% point."""
    changed, control = _cells(data, "JAK2")[:, :1], _cells(data)[:, :1]
    x, y = (_even(np.maximum(own - np.quantile(control, 0.8), 0)) for own in (changed, control))
    return KnownPair(x, y)


def _tilted(pair: KnownPair, strength: float, *, both: bool = False) -> KnownPair:
    """Drawn with a bias along the first column, which importance weights undo."""

    def tilt(source: Distribution, strength: float) -> Distribution:
        importance = np.exp(strength * stats.zscore(source.rows[:, 0]))
        return Distribution(source.rows, source.weights, importance)

    return KnownPair(tilt(pair.x, strength), tilt(pair.y, -strength) if both else pair.y)


SETTLED_ON: dict[str, Callable[[Store], KnownPair]] = {
    "null: cells": lambda data: _null(_even(_cells(data))),
    "null: two far modes": lambda data: _far_modes(_cells(data), 0.5, 0.5),
    "3% noise among digits": _noise_among_digits,
    "scale 1.3: cells": lambda data: _scaled(_cells(data), 1.3),
    "heavy tails: proteins": lambda data: _proteins(data, "cd3_cd28+icam2", np.asarray),
    "ties: three proteins' decades": lambda data: _proteins(data, "pma", _decades),
    "flag: 99% and 1%": lambda data: _flags(0.99, 0.01),
    "flag: 5% and 1%": lambda data: _flags(0.05, 0.01),
    "linear: exponential, tripled": lambda data: _tripled(stats.expon),
    "null: weighted cells": lambda data: _tilted(_null(_even(_cells(data))), 0.7),
    "weighted scale 1.3: cells": lambda data: _tilted(_scaled(_cells(data), 1.3), 0.5),
}
HELD_OUT: dict[str, Callable[[Store], KnownPair]] = {
    "null: digits": lambda data: _null(_even(_digits(data))),
    "null: heavy tails": lambda data: _null(_even(data.proteins("b2camp"))),
    "3% negatives among digits": _negatives_among_digits,
    "dropped digit": _dropped_digit,
    "two far modes: 30% and 40%": lambda data: _far_modes(_digits(data), 0.3, 0.4),
    "STAT1 knockout": lambda data: KnownPair(_even(_cells(data, "STAT1")), _even(_cells(data))),
    "97% one digit each": lambda data: _mostly_one_row(_digits(data), 0.03),
    "mostly zeros: JAK2 knockout": _mostly_zeros,
    "linear: chi-square, tripled": lambda data: _tripled(stats.chi2(3)),
    "null: both weighted digits": lambda data: _tilted(_null(_even(_digits(data))), 0.6, both=True),
    "weighted dropped digit": lambda data: _tilted(_dropped_digit(data), 0.7),
}
