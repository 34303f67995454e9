"""Ways in which a model can be wrong, each with a strength that makes it just so far from the data.

The data weights finitely many rows, so that a model's distance from it is known.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

import kms_jax as kms
from experiments.benchmarks.problems.distributions import Distribution
from experiments.benchmarks.problems.domains import Domain
from experiments.common.datasets import principal_components


class Source(NamedTuple):
    rows: np.ndarray
    labels: np.ndarray
    domain: Domain

    def even(self, rows: np.ndarray | None = None) -> Distribution:
        return Distribution(self.rows if rows is None else rows, self.weights)

    @property
    def weights(self) -> np.ndarray:
        return np.full(len(self.rows), 1 / len(self.rows))

    def along(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows' standard scores on a principal axis, and one deviation along it."""
        scores = principal_components(self.rows, axis + 1)[:, axis]
        scores /= scores.std()
        return scores, scores @ self.rows / len(scores)

    def weighted(self, weights: np.ndarray) -> Distribution:
        return Distribution(self.rows, weights / weights.sum())

    def mixed(self, others: np.ndarray, share: float) -> Distribution:
        others = others[: len(self.rows)]
        weights = np.r_[(1 - share) * self.weights, np.full(len(others), share / len(others))]
        return Distribution(np.concatenate([self.rows, others]), weights)


def _shift(source: Source, strength: float) -> Distribution:
    return source.even(source.rows + np.float32(3 * strength) * source.along(1)[1])


def _stretch(source: Source, strength: float) -> Distribution:
    return source.even(source.rows + np.float32(4 * strength) * np.outer(*source.along(2)))


def _truncation(source: Source, strength: float) -> Distribution:
    return source.even(source.rows + np.float32(strength) * (source.rows.mean(0) - source.rows))


FAULTS: dict[str, Callable[[Source, float], Distribution]] = {
    "shift": _shift,
    "stretch": _stretch,
    "junk": lambda source, share: source.mixed(source.domain.junk, share),
    "rare classes": lambda source, share: source.weighted(1 - share * (source.labels % 2)),
    "truncation": _truncation,
    "tilt": lambda source, strength: source.weighted(np.exp(2 * strength * source.along(0)[0])),
    "collapse": lambda source, share: source.mixed(source.rows[:3], share),
    "damage": lambda source, share: source.mixed(source.domain.damaged, share),
}
"""The strength is from 0 to 1. `relative_test` was settled on the first four, and on digits."""


def equally_far(
    source: Source, faults: Sequence[str], distance: float, kernel: kms.Kernel
) -> list[Distribution]:
    """A model with each fault, all at this distance from the source, or as far as all can be."""

    def excess(root: float, fault: str, wanted: float) -> float:
        rows, weights, _ = FAULTS[fault](source, root**2)
        found = kms.distance(source.rows, rows, kernel=kernel, y_weights=weights)
        return float(found.value) - wanted

    distance = min(distance, *(excess(1, fault, 0) for fault in faults))
    roots = {fault: brentq(excess, 0, 1, (fault, distance), rtol=1e-3) for fault in faults}
    return [FAULTS[fault](source, root**2) for fault, root in roots.items()]
