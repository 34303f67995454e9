"""Order statistics without a comparison sort of floats, which XLA runs slowly on CPUs."""

import jax.numpy as jnp
from jax import Array, lax

from kms_jax._base.numerics import safe_divide


def _integer_type(values: Array) -> jnp.dtype:
    return jnp.dtype(f"int{8 * values.dtype.itemsize}")


def kth_smallest(values: Array, k: Array | int) -> Array:
    """Entry `k`, from 0, of the sorted non-negative `values`, found one bit at a time."""
    # Non-negative floats are ordered as their bit patterns are.
    patterns = lax.bitcast_convert_type(values, _integer_type(values))
    num_bits = 8 * values.dtype.itemsize - 1

    def fix_bit(index: Array, found: Array) -> Array:
        candidate = found | (jnp.ones_like(found) << (num_bits - 1 - index).astype(found.dtype))
        return jnp.where(jnp.sum(patterns < candidate, dtype=jnp.int32) <= k, candidate, found)

    found = lax.fori_loop(0, num_bits, fix_bit, jnp.zeros((), patterns.dtype))
    return lax.bitcast_convert_type(found, values.dtype)


def coarse_argsort(values: Array) -> Array:
    """An `argsort` of a vector that may swap values closer than `range * length / 2**30`.

    Each value is rounded and packed with its index into one integer, which sorts several times
    faster. That is good enough to steer a search; reported values use an exact sort.
    """
    integer = _integer_type(values)
    index_bits = max(values.shape[0] - 1, 1).bit_length()
    levels = 2.0 ** (8 * integer.itemsize - 2 - index_bits)
    lowest = values.min()
    rounded = (safe_divide(values - lowest, values.max() - lowest) * levels).astype(integer)
    packed = (rounded << index_bits) | jnp.arange(values.shape[0], dtype=integer)
    return lax.sort(packed) & ((1 << index_bits) - 1)
