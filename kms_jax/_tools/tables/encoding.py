"""Turns typed columns into arrays. The two samples are encoded together, without their labels."""

import functools
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kms_jax._tools.tables.dataset import Dataset
from kms_jax._tools.tables.reading.table import check_size
from kms_jax._tools.tables.variables import Variable
from kms_jax._tools.tables.vectors import as_one_column, centred, principal_axes

# The most flags that one column of categories gets. Rarer values share some of them.
PLAIN_FLAGS, RANKED_FLAGS = 200, 64
# In few rows, a change among rare values shows only if few of them share a flag.
_FEW_ROWS, _FLAGS_IN_FEW_ROWS = 50_000, 128
_COMMON_VALUES, _RUNS = 32, 4
# One value dominates a column if the rest spread this many times less.
_DOMINANCE = 5
_NEAR_ZERO = 2.0**-30
_NAMED_AXES = 8


class Encoded(NamedTuple):
    # [n + m, d] and for each dimension, the index of its variable.
    rows: np.ndarray
    sources: np.ndarray
    # [d] False for the flags of categories and of missing values, and for vectors' minor axes.
    is_number: np.ndarray


def flag_codes(variable: Variable, most: int, num_common: int = _COMMON_VALUES) -> np.ndarray:
    """For each category, the flag that stands for it."""
    assert variable.levels is not None
    count = len(variable.levels)
    if count <= most:
        return np.arange(count)
    counts = np.bincount(variable.values[~np.isnan(variable.values)].astype(int), minlength=count)
    ranks = np.argsort(np.argsort(-counts, kind="stable"))
    is_rare, per_run = ranks >= num_common, (most - num_common) // _RUNS
    # Neighbours in sorted order often have one origin, so runs of them keep to their own flags.
    # Within a run a hash decides: dealing in turn would give each flag equal parts of any change.
    runs = (np.cumsum(is_rare) - 1) * _RUNS // is_rare.sum()
    hashes = np.array(
        [zlib.crc32(level.encode()) * 0x9E3779B1 % 2**32 for level in variable.levels]
    )
    return np.where(is_rare, num_common + runs * per_run + (hashes * per_run >> 32), ranks)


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
    vectors: Callable[[Variable], list[tuple[np.ndarray, bool]]],
    flags_of: Callable[[Variable], np.ndarray],
    dtype: type,
) -> Encoded:
    blocks: list[tuple[np.ndarray, int, bool]] = []
    for index, variable in enumerate(dataset.variables):
        gaps = np.isnan(variable.values)
        if variable.vectors is not None:
            blocks += [(block, index, is_number) for block, is_number in vectors(variable)]
        elif variable.levels is None:
            blocks.append((numbers(variable.values).astype(dtype)[:, None], index, True))
        else:
            codes = flags_of(variable)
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

    def vectors(variable: Variable) -> list[tuple[np.ndarray, bool]]:
        """Its distance from the centre and its first axes are tested as columns are."""
        axes = principal_axes(variable)
        radii = np.where(np.isnan(variable.values), np.nan, np.linalg.norm(axes, axis=1))
        leading = np.column_stack([normal_scores(radii.astype(np.float32)), axes[:, :_NAMED_AXES]])
        return [(leading, True), (axes[:, _NAMED_AXES:], False)]

    most = _FLAGS_IN_FEW_ROWS if sum(map(len, dataset.row_numbers)) <= _FEW_ROWS else RANKED_FLAGS
    flags_of = functools.partial(flag_codes, most=most)
    return _encode(dataset, normal_scores, vectors, flags_of, np.float32)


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

    def vectors(variable: Variable) -> list[tuple[np.ndarray, bool]]:
        return [(as_one_column(variable) if standardize else centred(variable), True)]

    flags_of = functools.partial(flag_codes, most=PLAIN_FLAGS, num_common=PLAIN_FLAGS // 2)
    return _encode(dataset, numbers, vectors, flags_of, float)


def dominating_value(variable: Variable) -> float | None:
    """The value that alone makes most of a numeric column's standard deviation, if one does."""
    values = variable.values[~np.isnan(variable.values)].astype(float)
    distinct = np.unique(values)
    if variable.spellings is not None or variable.vectors is not None or len(distinct) < 4:
        return None
    extreme = distinct[np.argmax(np.abs(distinct - np.median(distinct)))]
    scaled = values / np.abs(distinct).max()
    return extreme if scaled.std() > _DOMINANCE * scaled[values != extreme].std() else None
