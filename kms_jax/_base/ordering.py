"""Order statistics without a comparison sort of floats, which XLA runs slowly on CPUs.

Nothing here reads the bits of a float64, which TPUs cannot do.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._base.numerics import count_true, power_of_two, select

# Beyond this many entries, a pass of `argsort` has too few bits left for the values.
_MAX_PACKED = 2**23
# Up to this many, one pass keeps 11 bits of each value's fraction.
_MAX_ROUGH = 2**11
_INTERPOLATIONS = 12


def _kth_integer(values: Array, k: Array | int, guesses: Array) -> Array:
    """Narrows a range around it: at the guesses, then by interpolating the counts, then by half."""

    def is_open(state: tuple) -> Array:
        _, (low, below_low), (high, _) = state
        return (below_low < k) & (high - low > 1)

    def narrow(state: tuple) -> tuple:
        step, (low, below_low), (high, below_high) = state
        share = jnp.where(step < _INTERPOLATIONS, (k - below_low) / (below_high - below_low), 0.5)
        aim = (share * (high - low)).astype(jnp.int32)
        aim = jnp.where(step < len(guesses), guesses[step] - low, aim)
        cut = low + jnp.clip(aim, 1, high - low - 1)
        found = cut, count_true(values < cut)
        return step + 1, *select(found[1] <= k, (found, state[2]), (state[1], found))

    zero, most = jnp.int32(0), jnp.int32(2**31 - 1)
    start = zero, (zero, zero), (most, jnp.int32(values.size))
    _, (low, _), _ = lax.while_loop(is_open, narrow, start)
    return jnp.min(jnp.where(values >= low, values, most))


def kth_smallest(values: Array, k: Array | int, guesses: Any = (0,)) -> Array:
    """Entry `k`, from 0, of the sorted non-negative `values`. `guesses` around it save time."""
    guesses = jnp.asarray(guesses, values.dtype)
    if values.dtype == jnp.int32:
        return _kth_integer(values, k, guesses)
    if values.dtype == jnp.float32:
        # Non-negative floats are ordered as their bit patterns are.
        values, guesses = (lax.bitcast_convert_type(a, jnp.int32) for a in (values, guesses))
        return lax.bitcast_convert_type(_kth_integer(values, k, guesses), jnp.float32)

    def keep_if_low(candidate: Array, found: Array, compared: Array) -> Array:
        return jnp.where(count_true(values < compared) <= k, candidate, found)

    def fix_exponent(index: Array, found: Array) -> Array:
        candidate = found + (1024 >> index)
        return keep_if_low(candidate, found, power_of_two(candidate, values.dtype))

    def fix_fraction(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, bit = carry
        return keep_if_low(found + bit, found, found + bit), bit / 2

    exponent = lax.fori_loop(0, 11, fix_exponent, jnp.array(-1023))
    leading = jnp.where(exponent > -1023, power_of_two(exponent, values.dtype), 0)
    found, _ = lax.fori_loop(0, 52, fix_fraction, (leading, leading / 2))
    return jnp.min(jnp.where(values >= found, values, jnp.inf))


def _ordered_bits(values: Array) -> Array:
    bits = lax.bitcast_convert_type(values, jnp.int32)
    return jnp.where(bits < 0, -(bits & (2**31 - 1)), bits)


def argsort(values: Array) -> Array:
    """A stable `argsort` of a vector, several times faster than XLA's on a CPU.

    It is a radix sort. Each pass packs some bits of the values with their places into one integer.
    """
    count, values = len(values), lax.stop_gradient(values)
    if values.dtype != jnp.float32 or count > _MAX_PACKED:
        return jnp.argsort(values).astype(jnp.int32)
    keys = _ordered_bits(values)
    place_bits = max(count - 1, 1).bit_length()
    digit_bits = 31 - place_bits
    order = places = jnp.arange(count, dtype=jnp.int32)
    for shift in range(0, 32, digit_bits):
        # The last digit keeps its sign.
        digits = (keys[order] if shift else keys) >> shift
        digits = digits if shift + digit_bits >= 32 else digits & (2**digit_bits - 1)
        moves = lax.sort((digits << place_bits) | places) & (2**place_bits - 1)
        order = order[moves] if shift else moves
    return order


def argsort_within(values: Array, is_last: Array, *, rough: bool = False) -> Array:
    """The places where `is_last` is False and then the others, each in the order of their values.

    If `rough`, values within 0.1% may stay in their own order, and it takes half the time.
    """
    count = len(values)
    if not rough or values.dtype != jnp.float32 or count > _MAX_ROUGH:
        order = argsort(values)
        return order[
            lax.sort(is_last[order] * np.int32(count) + jnp.arange(count, dtype=jnp.int32)) % count
        ]
    # The bits are the same at any size, so that padding changes nothing.
    keys = (_ordered_bits(lax.stop_gradient(values)) >> 1) + jnp.where(
        is_last, 2**30, -(2**30)
    ).astype(jnp.int32)
    return lax.sort((keys & -_MAX_ROUGH) | jnp.arange(count, dtype=jnp.int32)) & (_MAX_ROUGH - 1)


def random_order(key: Array, ranks: Array, num_ranks: int, sizes: tuple[int, ...] = ()) -> Array:
    """The places in order of their `ranks`, and at random among equal ones.

    Each part of these `sizes` has draws of its own, which padding therefore leaves as they are.
    """
    sizes = sizes or (len(ranks),)
    parts = zip(jax.random.split(key, len(sizes)), sizes, strict=True)
    high, low = jnp.concatenate([jax.random.bits(k, (n, 2), jnp.uint32) for k, n in parts]).T
    rank_bits = max(num_ranks - 1, 1).bit_length()
    high = ranks.astype(jnp.uint32) << (32 - rank_bits) | high >> rank_bits
    return lax.sort((high, low, jnp.arange(len(ranks), dtype=jnp.int32)), num_keys=2)[2]
