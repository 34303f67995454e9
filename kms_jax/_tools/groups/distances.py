"""Each comparison's distance, under one kernel."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from kms_jax._progress import progress_of
from kms_jax._tools.groups.pairs import GroupedRows
from kms_jax._tools.method import (
    NUM_FOLDS,
    Kernel,
    Settings,
    WeightedPair,
    as_sample,
    estimate_pairs,
    for_rows,
    replace,
    rows_taken,
    with_bandwidth,
)

Comparison = tuple[int, int | None]
"""A group, and another or None for the rest."""


def _sides(grouped: GroupedRows, comparison: Comparison) -> list[np.ndarray]:
    """The rows of the larger side, and of the smaller."""
    return sorted((grouped.reference(*comparison), grouped.rows_of(comparison[0])), key=len)[::-1]


def _pair(grouped: GroupedRows, comparison: Comparison, key: Array) -> WeightedPair:
    (code, other), (large, small) = comparison, _sides(grouped, comparison)
    n, m = rows_taken(len(large), len(small))
    places, sides = grouped.pair(large, grouped.part(small, large, m), n)
    # Each fold needs a block. Where small strata are too few for that, their units stand alone.
    parts = np.split(np.where(sides.weights > 0, sides.blocks, -1), [sides.n])
    are_enough = min(len(np.unique(part[part >= 0])) for part in parts) >= NUM_FOLDS
    clusters = sides.blocks if are_enough else sides.units
    are_equal = grouped.dataset.strata is None and not sides.is_stratified
    key = jax.random.fold_in(jax.random.fold_in(key, code), 1 + (code if other is None else other))
    return WeightedPair(places, sides.weights, clusters, sides.n, are_equal, key)


def estimate_all(
    grouped: GroupedRows, encoded: np.ndarray, comparisons: Sequence[Comparison], settings: Settings
) -> tuple[dict[Comparison, np.ndarray], Kernel]:
    """Each comparison's value, lower and upper end, and the kernel of them all."""
    rows = as_sample("the table", encoded, recentre=settings.kernel.ignores_origin)[0]
    kernel = with_bandwidth(for_rows(settings.kernel, rows), rows)
    counts = [rows_taken(*map(len, _sides(grouped, own))) for own in comparisons]
    steps = progress_of(comparisons, "Estimating")
    pairs = ((own, _pair(grouped, own, settings.key)) for own in steps)
    return dict(estimate_pairs(rows, pairs, counts, replace(settings, kernel=kernel))), kernel
