"""What the columns that were left out still say, once the samples are known.

Their gaps can change. Repeated identifiers may be categories, or clusters of rows. And sorted whole
numbers may be a measurement after all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kms_jax._tools.tables.dataset import Dataset
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.typing.roles import NEARLY_ALL
from kms_jax._tools.tables.variables import PRESENT, Variable, presence

# Identifiers that the samples share are categories if they are so few, or one has this share of
# the rows. One with the last share is a category in any case.
_MOST_KINDS, _COMMON, _DOMINANT = 30, 0.1, 1 / 3
# In standard errors, how far an identifier's spread over the samples must be from a random one.
_BEYOND_CHANCE = 2.5


class Identifier(NamedTuple):
    name: str
    # A code for each row. A row without an identifier has its own.
    codes: np.ndarray
    rows_each: float


class _Tally(NamedTuple):
    """Of the pairs of a value and a sample that occur: the value, the sample, and their rows."""

    values: np.ndarray
    samples: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, samples: np.ndarray) -> "_Tally":
        present, width = ~np.isnan(values), samples.max() + 1
        codes = np.unique(values[present], return_inverse=True)[1]
        pairs, counts = np.unique(codes * width + samples[present], return_counts=True)
        return cls(*np.divmod(pairs, width), counts)

    @property
    def totals(self) -> np.ndarray:
        return np.bincount(self.values, self.counts)

    @property
    def shared(self) -> float:
        """The share of the rows whose value is in several samples."""
        return self.totals[np.bincount(self.values) > 1].sum() / self.counts.sum()

    @property
    def is_as_by_chance(self) -> bool:
        """By Pearson's chi-square. Rows that were dealt out at random need no clusters."""
        totals, sizes = self.totals, np.bincount(self.samples, self.counts)
        expected = totals[self.values] * sizes[self.samples] / sizes.sum()
        others = np.count_nonzero(sizes) - 1
        excess = np.sum(self.counts**2 / expected) - sizes.sum() - (len(totals) - 1) * others
        return bool(excess**2 <= _BEYOND_CHANCE**2 * 2 * others * np.sum(1 - 1 / totals))


def _are_categories(tally: _Tally) -> bool:
    totals, largest = tally.totals, tally.totals.max() / tally.counts.sum()
    are_few = len(totals) <= _MOST_KINDS or largest >= _COMMON
    return totals.max() > _MOST_KINDS / 3 and (
        largest >= _DOMINANT or (are_few and tally.shared > 0.5)
    )


def _is_measurement(variable: Variable, samples: Sequence[np.ndarray], tally: _Tally) -> bool:
    """Serial numbers of two samples follow one another, or are the same ones, and lie evenly."""
    parts = [own[~np.isnan(own)] for own in (variable.values[rows] for rows in samples)]
    if not (parts := [own for own in parts if len(own)]):
        return False
    low, high = np.transpose(sorted((own.min(), own.max()) for own in parts))
    do_overlap = (low[1:] < np.maximum.accumulate(high)[:-1]).any() and tally.shared < 0.1
    middles = [np.ptp(np.quantile(own, [0.25, 0.75])) / max(np.ptp(own), 1) for own in parts]
    return bool(do_overlap or max(middles) < 1 / 3)


def reconsider(
    dataset: Dataset, samples: Sequence[np.ndarray], selection: Selection, fewest: int
) -> Identifier | None:
    """Adds to the variables. Returns the identifier of any clusters, at least `fewest` a sample."""
    of_rows, found = np.zeros(sum(dataset.sizes), int), []
    for index, rows in enumerate(samples):
        of_rows[rows] = index
    for variable in dataset.set_aside:
        name, gaps = variable.name, np.isnan(variable.values)
        is_open = variable.spellings is not PRESENT and not gaps.all()
        tally = _Tally.of(variable.values, of_rows) if is_open else None
        if tally and (
            _are_categories(tally) if variable.levels else _is_measurement(variable, samples, tally)
        ):
            dataset.variables.append(variable)
            del dataset.left_out[name]
            continue
        if gaps.any() and not gaps.all():
            dataset.variables.append(presence(name, gaps))
        if not (tally and variable.levels):
            continue
        rows_each = tally.counts.mean()
        are_enough = np.sort(np.bincount(tally.samples))[tally.samples.max() // 2] >= fewest
        if rows_each * NEARLY_ALL > 1 and are_enough and not tally.is_as_by_chance:
            codes = np.where(gaps, -1 - np.arange(len(gaps)), variable.values)
            found.append(Identifier(name, np.unique(codes, return_inverse=True)[1], rows_each))
        are_pairs = rows_each * NEARLY_ALL <= 1 and tally.shared > 0.5 and len(samples) == 2
        if are_pairs and dataset.strata is None and dataset.clusters is None:
            dataset.notes.append(
                f"Both samples have the same {name!r}. If the rows are pairs, "
                f"{selection.option('strata', name)} finds smaller differences."
            )
    dataset.set_aside = []
    return max(found, key=lambda identifier: identifier.rows_each, default=None)
