"""Turns typed columns into arrays: a `Field` is fitted to each, and then encodes any values.

Two samples are encoded by fields that were fitted to their pooled rows, without their labels. A
monitor keeps the fields of its reference, and applies them to later rows (`stream.py`). Normal
scores and a vector's axes exist only for the pooled rows, so a monitor has neither.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kms_jax._tools.tables.dataset import Dataset
from kms_jax._tools.tables.reading.table import check_size
from kms_jax._tools.tables.typing.pooled import category_key
from kms_jax._tools.tables.variables import Variable
from kms_jax._tools.tables.vectors import centred, principal_axes, scaled

# The most flags that one column of categories gets, as each costs a test as much as a column.
# Rarer values share some of them.
PLAIN_FLAGS, RANKED_FLAGS = 200, 64
# In few rows, a change among rare values shows only if few of them share a flag.
_FEW_ROWS, _FLAGS_IN_FEW_ROWS = 50_000, 128
# The categories that keep a flag of their own, and the runs into which the others are cut.
_COMMON_VALUES, _RUNS = 32, 4
# Values so many spans of the middle 80% from its centre are far. They dominate a column if the rest
# spread so many times less.
_FAR, _DOMINANCE = 3, 2
# Just off 0, a missing value falls in no cell that holds one middle value.
_NEAR_ZERO = 2.0**-30
# So many axes of a vector are tested as columns are. More would dilute the evidence of each.
_NAMED_AXES = 8


class Field(NamedTuple):
    """How a column becomes a number or its categories' flags, and perhaps a flag for a gap."""

    name: str
    position: int
    has_missing: bool = False
    # What stands in for a missing number, and what standardises the numbers.
    fill: float = 0.0
    centre: float = 0.0
    scale: float = 1.0
    # How the numbers were written, as in `Notation`.
    thousands: str = ","
    units: tuple[str, ...] = ()
    # Each category's key and flag, and each flag's label.
    keys: tuple[str, ...] = ()
    flags: tuple[int, ...] = ()
    labels: tuple[str, ...] = ()
    is_yes_or_no: bool = False

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Numbers or indices into `keys` -> [rows, dimensions].

        An index past the keys raises the last flag. A gap gives NaN, unless it has a flag.
        """
        gaps = ~np.isfinite(values)
        if self.labels:
            flags = np.array([*self.flags, len(self.labels) - 1, -1])
            block = flags[np.where(gaps, -1, values).astype(int), None] == range(len(self.labels))
        else:
            block = (np.where(gaps, self.fill, values)[:, None] - self.centre) / self.scale
        if self.has_missing:
            return np.column_stack([block, gaps])
        return np.where(gaps[:, None], np.nan, block) if gaps.any() else block

    @property
    def common_keys(self) -> list[str]:
        """Those that a flag's label spells out."""
        flags = zip(self.keys, self.flags, strict=True)
        spelled = [category_key(label[1:-1]) for label in self.labels]
        return [key for key, flag in flags if self.is_yes_or_no or key == spelled[flag]]

    def standardized(self, values: np.ndarray) -> "Field":
        """With the mean and the standard deviation of these values."""
        # In sorted order the sums cannot depend on the labels. Subtracting a value first makes a
        # constant column exactly 0, and dividing avoids overflow.
        ordered = np.sort(values)
        middle = ordered[len(ordered) // 2]
        reach = np.abs(ordered - middle).max() or 1
        unit = (ordered - middle) / reach
        centre, scale = middle + reach * unit.mean(), reach * unit.std() or 1
        return self._replace(centre=float(centre), scale=float(scale))


def fit_field(variable: Variable, flags: np.ndarray | None = None) -> Field:
    """For numbers as they are, or for categories with each one's flag."""
    gaps, (thousands, units, _) = np.isnan(variable.values), variable.notation
    field = Field(variable.name, variable.position, bool(gaps.any()))
    field = field._replace(thousands=thousands, units=units)
    if flags is None:
        return field._replace(fill=0.0 if gaps.all() else float(np.median(variable.values[~gaps])))
    members = (np.flatnonzero(flags == flag) for flag in range(flags.max() + 1))
    labels = tuple(
        "".join(map(variable.spell, own[:1])) + f" and {len(own) - 1} more" * (len(own) > 1)
        for own in members
    )
    keys = tuple(variable.levels or ())
    return field._replace(keys=keys, flags=tuple(flags.tolist()), labels=labels)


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
    # Within a run a hash decides: taking turns would give each flag equal parts of any change.
    runs = (np.cumsum(is_rare) - 1) * _RUNS // is_rare.sum()
    hashes = np.array([zlib.crc32(key.encode()) * 0x9E3779B1 % 2**32 for key in variable.levels])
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
    scores = np.full(len(values), _NEAR_ZERO)
    scores[present] = means[inverse]
    return scores


def _encode(
    dataset: Dataset, block_of: Callable[[Variable], tuple[np.ndarray, int]], dtype: type
) -> Encoded:
    """`block_of` gives a variable's dimensions, and how many of the first count as numbers."""
    blocks, counts = zip(*map(block_of, dataset.variables), strict=True)
    widths = [block.shape[1] for block in blocks]
    check_size("With a flag for each category, the table", rows=len(blocks[0]), columns=sum(widths))
    is_number = [np.arange(width) < count for width, count in zip(widths, counts, strict=True)]
    sources = np.repeat(range(len(blocks)), widths)
    return Encoded(np.concatenate(blocks, axis=1, dtype=dtype), sources, np.concatenate(is_number))


def _with_gaps(axes: np.ndarray, variable: Variable) -> np.ndarray:
    gaps = np.isnan(variable.values)
    return np.column_stack([axes, gaps]) if gaps.any() else axes


def ranked(dataset: Dataset) -> Encoded:
    """Normal scores and flags, which no unit, skew, outlier or code can distort."""
    most = _FLAGS_IN_FEW_ROWS if sum(dataset.sizes) <= _FEW_ROWS else RANKED_FLAGS

    def block_of(variable: Variable) -> tuple[np.ndarray, int]:
        if variable.levels is not None:
            return fit_field(variable, flag_codes(variable, most)).encode(variable.values), 0
        if variable.vectors is None:
            scores = normal_scores(variable.values).astype(np.float32)
            return _with_gaps(scores[:, None], variable), 1
        # A vector's distance from the centre and its first axes are tested as columns are.
        axes = principal_axes(variable)
        radii = np.where(np.isnan(variable.values), np.nan, np.linalg.norm(axes, axis=1))
        block = np.column_stack([normal_scores(radii.astype(np.float32)), axes])
        return _with_gaps(block, variable), 1 + min(axes.shape[1], _NAMED_AXES)

    return _encode(dataset, block_of, np.float32)


def plain(dataset: Dataset, *, standardize: bool, reference: slice = slice(None)) -> Encoded:
    """Numbers as they are or standardised, and flags. A missing number is the median and a flag.

    The `reference` rows set each number's scale, unless it is constant among them.
    """

    def block_of(variable: Variable) -> tuple[np.ndarray, int]:
        if variable.vectors is not None:
            axes = scaled(centred(variable))[0] if standardize else centred(variable)
            return _with_gaps(axes, variable), axes.shape[1]
        if variable.levels is not None:
            flags = flag_codes(variable, PLAIN_FLAGS, num_common=PLAIN_FLAGS // 2)
            return fit_field(variable, flags).encode(variable.values), 0
        field, values = fit_field(variable), variable.values.astype(float)
        if standardize:
            filled = np.where(np.isnan(values), field.fill, values)
            varies = filled[reference].min() < filled[reference].max()
            field = field.standardized(without_far(filled[reference] if varies else filled))
        return field.encode(values), 1

    return _encode(dataset, block_of, float)


def without_far(values: np.ndarray) -> np.ndarray:
    """Far values that would make most of the standard deviation, and so hide any change, go."""
    distinct = np.unique(values)
    if len(distinct) < 4:
        return values
    outer = -(-len(distinct) // 10)
    low, high = distinct[[outer, -1 - outer]] / 2
    is_near = np.abs(values / 2 - (low + high) / 2) <= _FAR * (high - low)
    unit = values / np.abs(distinct).max()
    return values[is_near] if unit.std() > _DOMINANCE * unit[is_near].std() > 0 else values
