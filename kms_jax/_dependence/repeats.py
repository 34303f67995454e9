"""Finds rows that were copied, which would make any two samples look different."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kms_jax._compiling.padding import crop, take, window
from kms_jax._compiling.programs import program
from kms_jax._devices.placement import is_on_host

# Fewer repeated rows, or a smaller share of copies, hardly change a standard error.
_FEWEST_REPEATED, _LEAST_SHARE = 5, 0.05
# A row that comes more often than both of these is a value that its source favours, as a default
# or a collapsed mode is.
_MOST_COPIES, _MOST_SHARE = 10, 1 / 30
# Enough rows to see how coarse each column's values are.
_MOST_EXAMINED = 512
_FEW_COLUMNS = 16
# Rows are read in blocks of 4 MiB, so that no copy of a sample is made.
_BLOCK_CELLS = 2**20


@program("numpy")
def _of_block(rows: Any, factors: Any) -> Any:
    """Integer sums, so that equal rows get equal ones wherever they stand."""
    xp, bits = rows.__array_namespace__(), rows.astype(np.float32, copy=False).view(np.uint32)
    # Small whole numbers have only high bits, which a product would push out.
    return xp.einsum("ij,j->i", bits ^ (bits >> 16), factors)


def _fingerprints(rows: Any) -> np.ndarray:
    factors = 2 * np.random.default_rng(0).integers(2**31, size=rows.shape[1], dtype=np.uint32) + 1
    # A device reads all in one fused operation.
    size = max(_BLOCK_CELLS // rows.shape[1], 1) if is_on_host(rows) else len(rows)
    blocks = (window(rows, start, size) for start in range(0, len(rows), size))
    with np.errstate(over="ignore"):
        return np.concatenate([np.asarray(_of_block(block, factors)) for block in blocks])


def _num_repeated(rows: Any) -> int:
    return int(np.sum(np.diff(np.sort(_fingerprints(rows))) == 0))


def _log_chance_of_a_tie(distinct: np.ndarray) -> float:
    """That of two independent rows being equal, if the columns were independent too."""
    log_chance, pairs = 0.0, len(distinct) * (len(distinct) - 1)
    for column in distinct.T.astype(float):
        values, counts = np.unique(column, return_counts=True)
        if len(values) > 1:
            # Without ties, the smallest step shows the grid that the values could lie on.
            grid = np.diff(values).min() / np.ptp(values)
            log_chance += np.log(max(np.sum(counts * (counts - 1)) / pairs, grid))
    return log_chance


def find_copies(samples: Sequence[Any]) -> np.ndarray | None:
    """For each pooled row the place of its first copy, or None if repeats are only chance.

    Copies repeat within one sample only, and more often than their columns' values explain.
    """
    # Rows that a few of their columns tell apart need no more reading.
    if all(_num_repeated(crop(own, len(own), _FEW_COLUMNS)) < _FEWEST_REPEATED for own in samples):
        return None
    options: dict = {"return_index": True, "return_inverse": True, "return_counts": True}
    found = [np.unique(_fingerprints(rows), **options) for rows in samples]
    marks, holders = np.unique(np.concatenate([own[0] for own in found]), return_counts=True)
    codes, start, are_copied = [], 0, False
    for rows, (distinct, first, inverse, counts) in zip(samples, found, strict=True):
        size, is_shared = len(rows), holders[np.searchsorted(marks, distinct)] > 1
        is_copied = (counts > 1) & (counts <= max(_MOST_COPIES, _MOST_SHARE * size)) & ~is_shared
        codes.append(start + np.where(is_copied[inverse], first[inverse], np.arange(size)))
        start, repeats = start + size, counts[is_copied] - 1
        # If one distribution gave all samples, it would give most repeated rows to several.
        are_many = len(repeats) >= _FEWEST_REPEATED + 2 * np.sum(is_shared & (counts > 1))
        if are_many and repeats.sum() >= _LEAST_SHARE * size and not are_copied:
            examined = np.asarray(take(rows, first[:_MOST_EXAMINED].astype(np.int32)))
            are_copied = len(repeats) > size**2 * np.exp(_log_chance_of_a_tie(examined))
    return np.concatenate(codes).astype(np.int32) if are_copied else None
