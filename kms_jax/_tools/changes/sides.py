"""The test's design on the host, where it weighs the rows for the effect and the descriptions.

The units are those of the test itself. But it has all rows, in their own order, where the test has
shuffled some into bins.
"""

import collections
import dataclasses
import functools
import math

import numpy as np

from kms_jax._tools.method import FEWEST_TO_SPLIT, units_on_host

# Stands in for a count of 0 below a fraction bar.
_TINY = 1e-100


def _codes(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]


@dataclasses.dataclass(frozen=True)
class Sides:
    """The pooled rows, of which the first `n` are of x."""

    n: int
    # [rows] codes from 0.
    units: np.ndarray
    strata: np.ndarray
    # The rows that a test may use: the first ones of each unit, so many that their sizes agree.
    is_tested: np.ndarray

    @classmethod
    def of(
        cls, n: int, size: int, clusters: np.ndarray | None, strata: np.ndarray | None
    ) -> "Sides":
        alone, together = np.arange(size), np.zeros(size, int)
        if clusters is None and strata is None:
            return cls(n, alone, together, np.ones(size, bool))
        codes = alone if clusters is None else clusters, together if strata is None else strata
        *labels, is_tested = units_on_host(n, *map(_codes, codes))
        return cls(n, _codes(labels[0]), _codes(labels[1]), is_tested)

    @functools.cached_property
    def in_x(self) -> np.ndarray:
        return np.arange(len(self.units)) < self.n

    @property
    def is_stratified(self) -> bool:
        return bool(self.strata.any())

    def weights_among(self, kept: np.ndarray) -> np.ndarray:
        """[rows] summing to 1 in either sample, and within a stratum in proportion to `kept`.

        As in the test, a stratum weighs by the harmonic mean of its two counts. If both samples
        have one mix of strata, that is its share of the rows.
        """
        cells = 2 * self.strata + self.in_x
        counts = np.bincount(cells, kept, 2 * self.strata.max() + 2).reshape(-1, 2)
        sizes = counts.prod(axis=1) / np.maximum(counts.sum(axis=1), _TINY)
        shares = sizes[:, None] / max(sizes.sum(), _TINY) / np.maximum(counts, _TINY)
        return kept * shares.ravel()[cells]

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return self.weights_among(np.ones(len(self.units), bool))

    def means(self, values: np.ndarray, weights: np.ndarray | None = None) -> list[float]:
        """In x and in y. For flags, these are shares of rows."""
        weighted = (self.weights if weights is None else weights) * values
        # Sums of weights round, and all rows must not print as 99.99999%.
        return [round(float(part.sum()), 12) for part in np.split(weighted, [self.n])]

    @functools.cached_property
    def _unit_counts(self) -> np.ndarray:
        """[strata, 2] of y and of x."""
        first = np.unique(self.units, return_index=True)[1]
        cells = 2 * self.strata[first] + self.in_x[first]
        return np.bincount(cells, minlength=2 * self.strata.max() + 2).reshape(-1, 2)

    @functools.cached_property
    def in_large_stratum(self) -> np.ndarray:
        """A smaller stratum, or one with a single unit of either sample, is one block."""
        counts = self._unit_counts
        is_large = (counts.sum(axis=1) >= FEWEST_TO_SPLIT) & (counts.min(axis=1) > 1)
        return (is_large | (not self.is_stratified))[self.strata]

    @functools.cached_property
    def blocks(self) -> np.ndarray:
        """[rows] codes of the sets of rows that are independent of each other."""
        if not self.is_stratified:
            return self.units
        return _codes(np.where(self.in_large_stratum, self.units, -1 - self.strata))

    def folds(self, most: int, rng: np.random.Generator) -> np.ndarray:
        """[rows] whole blocks, with like parts of either sample in each stratum."""
        count = min(most, *(len(np.unique(self.blocks[side])) for side in (self.in_x, ~self.in_x)))
        kinds, by_side = np.zeros(self.blocks.max() + 1, int), len(self.units) * self.in_x
        kinds[self.blocks] = np.where(self.in_large_stratum, self.strata + by_side, -1)
        # In order of size, or a fold without large clusters would weigh its few rows too much.
        order = np.lexsort((rng.permutation(len(kinds)), np.bincount(self.blocks), kinds))
        folds = np.empty(len(kinds), int)
        folds[order] = np.arange(len(kinds)) % count
        return folds[self.blocks]

    def weights_within(self, folds: np.ndarray) -> np.ndarray:
        """[rows] like `weights`, but equal for both samples in each fold of each stratum.

        Otherwise what differs between two folds would count as a difference between the samples.
        """
        cells = 2 * (self.strata * (folds.max() + 1) + folds) + self.in_x
        shape = self.strata.max() + 1, folds.max() + 1, 2
        masses = np.bincount(cells, self.weights, math.prod(shape)).reshape(shape)
        common = masses.prod(axis=2) / np.maximum(masses.sum(axis=2), _TINY)
        common *= (masses[..., 0].sum(axis=1) / np.maximum(common.sum(axis=1), _TINY))[:, None]
        factors = common[..., None] / max(common.sum(), _TINY) / np.maximum(masses, _TINY)
        return self.weights * factors.ravel()[cells]

    def can_reject(self, alpha: float) -> bool:
        """Whether the design has enough permutations for a p-value as small as `alpha`."""
        mixed = self._unit_counts[self._unit_counts.all(axis=1)]
        log_ways = sum(
            count * (math.lgamma(a + b + 1) - math.lgamma(a + 1) - math.lgamma(b + 1))
            for (a, b), count in collections.Counter(map(tuple, mixed.tolist())).items()
        )
        # With equal sizes, swapping all labels gives the same statistic.
        log_ways -= math.log(2) * (mixed[:, 0] == mixed[:, 1]).all()
        return log_ways >= -math.log(alpha) - 1e-9

    def notes(self, alpha: float, reject: bool) -> list[str]:
        """Says what clusters and strata left to compare."""
        notes = []
        if unmatched := np.count_nonzero(self.weights == 0):
            notes.append(
                f"{unmatched:,} rows have no counterpart in the other table's clusters or strata, "
                "so the test could not use them."
            )
        if trimmed := np.count_nonzero(~self.is_tested):
            notes.append(
                f"The tables' clusters differ in size, so {trimmed:,} random rows of the larger "
                "ones sat out of the test. The effect and the descriptions have all rows."
            )
        # Random permutations can miss the few that equal the observed one.
        if not (reject or self.can_reject(alpha)):
            what = "rows" if self.units.max() + 1 == len(self.units) else "clusters"
            doubt = f"no difference could be told from chance at level {alpha:g}"
            notes.append(f"With so few {what}, {doubt}.")
        return notes
