"""Pads arrays to a few sizes, so that one compiled program serves many.

Outside `jit` this is NumPy's work, as even a JAX slice would compile once for each shape.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kms_jax._base.checks import is_traced

# Below this, a program's time is mostly overhead, and powers of two are fine enough.
_SMALL = 512
_ALIGNMENT = 64
_FEWEST_ROWS, _FEWEST_EVALUATED = 16, 64


def padded_size(size: int, smallest: int) -> int:
    """The next power of two, or for larger sizes also the next 1.5 times one."""
    power = max(smallest, 1 << (size - 1).bit_length())
    return power * 3 // 4 if power > _SMALL and size <= power * 3 // 4 else power


def snug_size(size: int, smallest: int) -> int:
    """As `padded_size`, for work that grows with the square: large sizes gain under a quarter."""
    power = max(smallest, 1 << (size - 1).bit_length())
    step = power if power < _SMALL else power // 8
    return max(-(-size // step) * step, smallest)


def padded_pair(n: int, m: int) -> tuple[int, int]:
    """The padded sizes of two samples. Small ones share one, so that there are fewer pairs."""
    smallest = min(snug_size(max(n, m), _FEWEST_ROWS), _SMALL)
    return max(snug_size(n, 1), smallest), max(snug_size(m, 1), smallest)


def aligned_empty(count: int, width: int, dtype: Any) -> np.ndarray:
    """[count, width] in memory that JAX on a CPU takes over without a copy."""
    size = count * width * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(count, width)


def repeat_rows(rows: Any, count: int, width: int | None = None) -> np.ndarray:
    """The rows over and over, as a kernel need not be defined at 0, and zeros up to `width`."""
    rows = np.asarray(rows)
    padded = aligned_empty(count, width or rows.shape[1], rows.dtype)
    padded[:, rows.shape[1] :] = 0
    for start in range(0, count, len(rows)):
        padded[start : start + len(rows), : rows.shape[1]] = rows[: count - start]
    return padded


def pad_rows(rows: Any, fewest: int = _FEWEST_EVALUATED) -> np.ndarray:
    return repeat_rows(rows, snug_size(len(rows), fewest))


def stack_padded(parts: Sequence[Any], shape: Sequence[int]) -> Any:
    """The parts one below the other, and zeros up to `shape`."""
    if any(map(is_traced, parts)):
        stacked = jnp.concatenate(parts)
        return jnp.pad(stacked, [(0, a - b) for a, b in zip(shape, stacked.shape, strict=True)])
    padded, start = np.zeros(shape, np.result_type(*(part.dtype for part in parts))), 0
    for part in parts:
        padded[(slice(start, start + len(part)), *map(slice, part.shape[1:]))] = part
        start += len(part)
    return padded


def crop(array: Any, *shape: int) -> jax.Array:
    """The leading corner of a padded result."""
    corner = tuple(map(slice, shape))
    return array[corner] if is_traced(array) else jax.device_put(np.asarray(array)[corner])


def window(array: Any, start: int, size: int) -> Any:
    return (array if is_traced(array) else np.asarray(array))[start : start + size]
