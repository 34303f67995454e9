"""Chooses the rows of each comparison: a group's, and enough of those that it is compared with."""

import numpy as np

from kms_jax._tools.changes.sides import Sides
from kms_jax._tools.method import FEWEST_UNITS, KEPT_ROWS, NUM_FOLDS
from kms_jax._tools.spelling import counted
from kms_jax._tools.tables.dataset import Dataset
from kms_jax._tools.tables.grouping import ranks_within

# Beyond so many times a group's rows, all further ones would lower its standard errors by 3%.
_MOST_TIMES = 15
# That a part of the reference keeps, if there are so many.
_FEWEST_CLUSTERS = 10


class GroupedRows:
    """All rows, in one random order that every comparison follows."""

    def __init__(
        self, dataset: Dataset, codes: np.ndarray, rows: np.ndarray, rng: np.random.Generator
    ) -> None:
        """The encoded `rows` are first sorted by what they hold, so their order has no effect."""
        # The sum does not depend on the columns' order either. A projection settles its ties.
        marks = np.einsum("ij,j", rows, rng.normal(size=rows.shape[1])), rows.sum(1, dtype=float)
        labels = [own for own in (dataset.clusters, dataset.strata) if own is not None]
        order = fitted = rng.permutation(np.lexsort([*marks, codes, *labels]))
        if (clusters := dataset.clusters) is not None:
            # Cluster by cluster, and within each with its fitted rows first.
            turns = rng.permutation(clusters.max() + 1)[clusters[order]]
            order = order[np.argsort(turns, kind="stable")]
            # Features that were fitted to more rows of large clusters would tell those from small.
            units = np.unique(np.c_[clusters, codes][order], axis=0, return_inverse=True)[1].ravel()
            fitted = order[ranks_within(units) < np.bincount(units).min()]
        # The rows to fit the features to have an order of their own. Otherwise the part that a
        # large reference gives would be rich in landmarks, and so unlike any group.
        self.fitted = rng.permutation(fitted)
        self.dataset, self.codes, self.order = dataset, codes, order

    def rows_of(self, code: int) -> np.ndarray:
        return self.order[self.codes[self.order] == code]

    def reference(self, code: int, other: int | None) -> np.ndarray:
        """The rows of `other`, or of all other groups, that share a stratum with this one."""
        ordered, strata = self.codes[self.order], self.dataset.strata
        rows = self.order[ordered != code if other is None else ordered == other]
        return rows if strata is None else rows[np.isin(strata[rows], strata[self.codes == code])]

    def part(self, rows: np.ndarray, others: np.ndarray, most: int) -> np.ndarray:
        """At most so many of the rows: whole clusters, and first those that the others are in."""
        if len(rows) > most and (clusters := self.dataset.clusters) is not None:
            # A few huge clusters must not take all the room.
            largest = max(np.bincount(clusters[others]).max(), most // len(set(clusters[rows])))
            rows = rows[ranks_within(clusters[rows]) < min(largest, most // _FEWEST_CLUSTERS)]
            rows = rows[np.argsort(~np.isin(clusters[rows], clusters[others]), kind="stable")]
        return rows[:most]

    def pair(self, reference: np.ndarray, group: np.ndarray, most: int) -> tuple[np.ndarray, Sides]:
        """At most so many rows of the reference and then the group's, with their design."""
        places = np.r_[self.part(reference, group, most), group]
        given = self.dataset.clusters, self.dataset.strata
        labels = (None if own is None else own[places] for own in given)
        return places, Sides.of(len(places) - len(group), len(places), *labels)

    def to_test(self, code: int, other: int | None) -> tuple[np.ndarray, Sides]:
        group = self.rows_of(code)
        wanted = max(_MOST_TIMES * len(group), FEWEST_UNITS - len(group))
        most = min(wanted, max(KEPT_ROWS, 2 * len(group)))
        return self.pair(self.reference(code, other), group, most)

    def lack(self, rows: np.ndarray) -> str | None:
        """What these rows lack to be one side of a comparison, if anything."""
        clusters = self.dataset.clusters
        count = len(rows if clusters is None else set(clusters[rows]))
        held = counted(count, "row" if clusters is None else "cluster")
        return None if count >= NUM_FOLDS else f"{held}, where {NUM_FOLDS} are needed"

    def obstacle(self, code: int, other: int | None) -> str | None:
        """Why the group cannot be compared with `other`, or with the rest, if it cannot."""
        group, reference = self.rows_of(code), self.reference(code, other)
        if lack := self.lack(group):
            return f"only {lack}"
        if (strata := self.dataset.strata) is not None:
            group = group[np.isin(strata[group], strata[reference])]
        if lack := self.lack(group) or self.lack(reference):
            return f"its comparison has only {lack}"
        return None
