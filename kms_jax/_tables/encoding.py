"""Turns typed columns into arrays. The two samples are encoded together, without their labels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kms_jax._tables.dataset import Dataset
from kms_jax._tables.reading.table import check_size
from kms_jax._tables.variables import Variable

# The most flags that one column of categories gets. Rarer values share some of them.
PLAIN_FLAGS, RANKED_FLAGS = 200, 64
# One value dominates a column if the rest spread this many times less.
_DOMINANCE = 5
_NEAR_ZERO = 2.0**-30


class Encoded(NamedTuple):
    # [n + m, d] and for each dimension, the index of its variable.
    rows: np.ndarray
    sources: np.ndarray
    # [d] False for the flags of categories and of missing values.
    is_number: np.ndarray


def flag_codes(variable: Variable, most: int) -> np.ndarray:
    """For each category, the flag that stands for it."""
    assert variable.levels is not None
    count = len(variable.levels)
    if count <= most:
        return np.arange(count)
    counts = np.bincount(variable.values[~np.isnan(variable.values)].astype(int), minlength=count)
    ranks = np.argsort(np.argsort(-counts, kind="stable"))
    # One flag for all rare values could not tell two sets of them apart, and many flags can.
    return np.where(ranks < most // 2, ranks, most // 2 + ranks % (most - most // 2))


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Each value's mean normal quantile, with 0 for NaN. Only the order of the values counts."""
    present = ~np.isnan(values)
    _, inverse, counts = np.unique(values[present], return_inverse=True, return_counts=True)
    # This import is slow, and only tables need it.
    from scipy.special import ndtri

    edges = np.cumsum(counts)[:-1] / present.sum()
    # The mean of a normal variable between two quantiles is the difference of its densities there.
    quantiles = ndtri(edges)
    densities = np.r_[0, np.exp(-(quantiles**2) / 2) / np.sqrt(2 * np.pi), 0]
    means = np.maximum.accumulate(-np.diff(densities) * present.sum() / np.maximum(counts, 1))
    # Just off 0, a missing value falls in no cell that holds one middle value.
    scores = np.full(len(values), _NEAR_ZERO)
    scores[present] = means[inverse]
    return scores


def _encode(
    dataset: Dataset,
    numbers: Callable[[np.ndarray], np.ndarray],
    most_flags: int,
    dtype: type,
) -> Encoded:
    blocks: list[tuple[np.ndarray, int, bool]] = []
    for index, variable in enumerate(dataset.variables):
        gaps = np.isnan(variable.values)
        if variable.levels is None:
            blocks.append((numbers(variable.values).astype(dtype)[:, None], index, True))
        else:
            codes = flag_codes(variable, most_flags)
            flags = np.r_[codes, -1][np.where(gaps, -1, variable.values).astype(int)]
            blocks.append((flags[:, None] == np.arange(codes.max(initial=0) + 1), index, False))
        if gaps.any():
            blocks.append((gaps[:, None], index, False))
    widths = [block.shape[1] for block, _, _ in blocks]
    check_size(
        "With a flag for each category, the table", rows=len(blocks[0][0]), columns=sum(widths)
    )
    parts, sources, is_number = zip(*blocks, strict=True)
    rows: np.ndarray = np.concatenate(parts, axis=1, dtype=dtype)
    return Encoded(rows, np.repeat(sources, widths), np.repeat(is_number, widths))


def ranked(dataset: Dataset) -> Encoded:
    """Normal scores and flags, which no unit, skew, outlier or code can distort."""
    return _encode(dataset, normal_scores, RANKED_FLAGS, np.float32)


def _standardize(values: np.ndarray) -> np.ndarray:
    # In sorted order the sums cannot depend on the labels. Subtracting a value first makes a
    # constant column exactly 0, and dividing avoids overflow.
    basis = np.sort(values)
    first = basis[len(basis) // 2]
    reach = np.abs(basis - first).max() or 1
    scaled = (basis - first) / reach
    return (values - (first + reach * scaled.mean())) / (reach * scaled.std() or 1)


def plain(dataset: Dataset, *, standardize: bool) -> Encoded:
    """Numbers as they are or standardised, and flags. A missing number is the median and a flag."""

    def numbers(values: np.ndarray) -> np.ndarray:
        gaps = np.isnan(values)
        values = np.where(gaps, 0 if gaps.all() else np.median(values[~gaps]), values)
        return _standardize(values) if standardize else values

    return _encode(dataset, numbers, PLAIN_FLAGS, float)


def dominating_value(variable: Variable) -> float | None:
    """The value that alone makes most of a numeric column's standard deviation, if one does."""
    values = variable.values[~np.isnan(variable.values)].astype(float)
    distinct = np.unique(values)
    if variable.spellings is not None or len(distinct) < 4:
        return None
    extreme = distinct[np.argmax(np.abs(distinct - np.median(distinct)))]
    scaled = values / np.abs(distinct).max()
    return extreme if scaled.std() > _DOMINANCE * scaled[values != extreme].std() else None
