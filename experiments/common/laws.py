"""Pairs of laws whose KMS distance is known, as each is a weighting of finitely many real rows.

The method of `estimate` was settled on the first of these two sets, and never on the second.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

import kms_jax as kms
from experiments.common.datasets import CONTROL, Store, principal_components
from experiments.common.problems import Pair

_ROWS, _JUNK_ROWS, _JUNK_SHARE = 2000, 200, 0.03


class Law(NamedTuple):
    rows: np.ndarray
    weights: np.ndarray

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.choice(self.rows, n, p=self.weights / self.weights.sum())


class Laws(NamedTuple):
    x: Law
    y: Law

    def draw(self, rng: np.random.Generator, n: int, m: int) -> Pair:
        return self.x.draw(rng, n), self.y.draw(rng, m)

    def kernel(self) -> kms.Kernel:
        """The default kernel of the laws themselves, so that it is the same at every size."""
        distances = pdist(np.concatenate(self.draw(np.random.default_rng(0), 1000, 1000)))
        return kms.Gaussian(float(np.median(distances[distances > 0])))

    def distance(self, solver: kms.Ascent) -> float:
        if self.x is self.y:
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


def _even(rows: np.ndarray) -> Law:
    rows = rows[:_ROWS].astype(np.float32)
    return Law(rows, np.ones(len(rows)))


def _mixed(first: np.ndarray, second: np.ndarray, share: float) -> Law:
    """`second` has this share of the weight."""
    counts = [len(first), len(second)]
    weights = np.repeat(np.array([1 - share, share]) / counts, counts)
    return Law(np.concatenate([first, second]).astype(np.float32), weights)


def _null(law: Law) -> Laws:
    return Laws(law, law)


def _cells(data: Store, target: str = CONTROL) -> np.ndarray:
    return data.screen.cells[data.screen.targets == target][:_ROWS]


def _digits(data: Store) -> np.ndarray:
    return principal_components(data.mnist.pixels[:_ROWS], 30)


def _with_junk(images: np.ndarray, junk: np.ndarray) -> Laws:
    rows = principal_components(np.concatenate([images[:_ROWS], junk]), 30)
    real, junk = np.split(rows, [-len(junk)])
    return Laws(_mixed(real, junk, _JUNK_SHARE), _even(real))


def _noise_among_digits(data: Store) -> Laws:
    return _with_junk(data.mnist.pixels, np.random.default_rng(0).random((_JUNK_ROWS, 28 * 28)))


def _negatives_among_digits(data: Store) -> Laws:
    return _with_junk(data.mnist.pixels[::-1], 1 - data.mnist.pixels[:_JUNK_ROWS])


def _dropped_digit(data: Store) -> Laws:
    rows = _digits(data)
    return Laws(_even(rows[data.mnist.labels[: len(rows)] != 1]), _even(rows))


def _scaled(rows: np.ndarray, factor: float) -> Laws:
    centred = rows - rows.mean(axis=0)
    return Laws(_even(factor * centred), _even(centred))


def _far_modes(rows: np.ndarray, x_share: float, y_share: float) -> Laws:
    """Half of the rows lie five times their spread away."""
    near, far = np.array_split(rows, 2)
    far = far + 5 * np.sqrt(rows.var(axis=0).sum() / rows.shape[1])
    y = _mixed(near, far, y_share)
    return Laws(y if x_share == y_share else _mixed(near, far, x_share), y)


def _proteins(data: Store, condition: str, change: Callable[[np.ndarray], np.ndarray]) -> Laws:
    return Laws(*(_even(change(data.proteins(name))) for name in (condition, "cd3_cd28")))


def _decades(rows: np.ndarray) -> np.ndarray:
    return np.floor(np.log10(rows[:, :3]))


SETTLED_ON: dict[str, Callable[[Store], Laws]] = {
    "null: cells": lambda data: _null(_even(_cells(data))),
    "null: two far modes": lambda data: _far_modes(_cells(data), 0.5, 0.5),
    "3% noise among digits": _noise_among_digits,
    "scale 1.3: cells": lambda data: _scaled(_cells(data), 1.3),
    "heavy tails: proteins": lambda data: _proteins(data, "cd3_cd28+icam2", np.asarray),
    "ties: three proteins' decades": lambda data: _proteins(data, "pma", _decades),
}
HELD_OUT: dict[str, Callable[[Store], Laws]] = {
    "null: digits": lambda data: _null(_even(_digits(data))),
    "null: heavy tails": lambda data: _null(_even(data.proteins("b2camp"))),
    "3% negatives among digits": _negatives_among_digits,
    "dropped digit": _dropped_digit,
    "two far modes: 30% and 40%": lambda data: _far_modes(_digits(data), 0.3, 0.4),
    "STAT1 knockout": lambda data: Laws(_even(_cells(data, "STAT1")), _even(_cells(data))),
}
