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


def padded_size(size: int, smallest: int) -> int:
    """The next power of two, or for larger sizes also the next 1.5 times one."""
    power = max(smallest, 1 << (size - 1).bit_length())
    return power * 3 // 4 if power > _SMALL and size <= power * 3 // 4 else power


def stack_padded(parts: Sequence[Any], shape: Sequence[int]) -> Any:
    """The parts one below the other, and zeros up to `shape`."""
    if any(map(is_traced, parts)):
        stacked = jnp.concatenate(parts)
        return jnp.pad(stacked, [(0, a - b) for a, b in zip(shape, stacked.shape, strict=True)])
    padded, start = np.zeros(shape, np.result_type(*parts)), 0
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
