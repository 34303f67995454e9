"""Warns of rows that were copied, which make any two samples look different."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from kms_jax._arrays.samples import Samples
from kms_jax._boundary.padding import crop, take, window
from kms_jax._boundary.placement import is_on_host
from kms_jax._boundary.programs import in_place
from kms_jax._boundary.tracing import is_inside_trace

# Fewer repeated rows, or a smaller share of copies, hardly change a standard error.
_FEWEST_REPEATED, _LEAST_SHARE = 5, 0.05
# Enough rows to see how coarse each column's values are.
_MOST_EXAMINED = 512
_FEW_COLUMNS = 16
# Rows are read in blocks of 4 MiB, so that no copy of a sample is made.
_BLOCK_CELLS = 2**20


@in_place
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


def warn_of_copies(samples: Samples, names: Sequence[str] = "xy") -> None:
    """Copies repeat within one sample only, and more often than their columns' values explain."""
    if is_inside_trace(samples.x, samples.y):
        return
    rows = dict(zip(names, (samples.x, samples.y), strict=True))
    # Rows that a few of their columns tell apart need no more reading.
    if all(
        _num_repeated(crop(own, len(own), _FEW_COLUMNS)) < _FEWEST_REPEATED for own in rows.values()
    ):
        return
    marks = {name: _fingerprints(own) for name, own in rows.items()}
    for name, other in (names, names[::-1]):
        distinct, first, counts = np.unique(marks[name], return_index=True, return_counts=True)
        if np.sum(counts > 1) < _FEWEST_REPEATED:
            continue
        is_shared, size = np.isin(distinct, marks[other]), len(marks[name])
        repeats = counts[(counts > 1) & ~is_shared] - 1
        # If one distribution gave both samples, it would give most repeated rows to both.
        if (
            len(repeats) < _FEWEST_REPEATED + 2 * is_shared.sum()
            or repeats.sum() < _LEAST_SHARE * size
        ):
            continue
        examined = np.asarray(take(rows[name], first[:_MOST_EXAMINED].astype(np.int32)))
        if len(repeats) > size**2 * np.exp(_log_chance_of_a_tie(examined)):
            warnings.warn(
                f"{repeats.sum():,} of the {size:,} rows of {name} are copies of others. They "
                "count as independent, so the samples seem to differ more than they do. Remove "
                "the copies, or pass clusters= with one label for a row and its copies.",
                stacklevel=4,
            )
            return
