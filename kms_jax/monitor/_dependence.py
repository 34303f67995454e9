"""Measures the serial dependence of a reference, and shuffles it in blocks that keep it."""

import math

import jax
import jax.numpy as jnp
from jax import Array

# The chance of taking independent rows for dependent ones is below this.
_FALSE_FINDING = 1e-3
# Blocks cut the dependence at their ends, so shorter ones give too many false alarms.
_CORRELATION_TIMES = 32
_MIN_BLOCKS = 8


@jax.jit
def serial_correlation(rows: Array) -> Array:
    """The largest correlation of a column from one row to the next, or 0 if it could be chance.

    It uses only whether values lie above their median, so heavy tails do not mislead it.
    """
    count, dimension = rows.shape
    above = (rows > jnp.median(rows[:: -(-count // 255)], axis=0)).astype(rows.dtype)
    above -= above.mean(axis=0)
    agreement = 4 * jnp.abs(jnp.mean(above[1:] * above[:-1], axis=0)).max()
    chance = math.sqrt(2 * math.log(dimension / _FALSE_FINDING) / count)
    # For normal columns, this turns the agreement of signs into their correlation.
    return jnp.where(agreement > chance, jnp.sin(jnp.pi / 2 * jnp.minimum(agreement, 1)), 0)


def choose_block_size(correlation: Array, count: int) -> Array:
    correlation_time = correlation / jnp.maximum(1 - correlation, 1e-6)
    longest = max(count // _MIN_BLOCKS, 1)
    return jnp.minimum(1 + _CORRELATION_TIMES * correlation_time, longest).astype(jnp.int32)


def block_shuffle(key: Array, count: int, block_size: Array) -> Array:
    """An order of `count` rows that keeps runs of `block_size` together, cut at a random offset."""
    offset_key, order_key = jax.random.split(key)
    blocks = (jnp.arange(count) + jax.random.randint(offset_key, (), 0, block_size)) // block_size
    return jnp.argsort(jax.random.bits(order_key, (count,), jnp.uint32)[blocks], stable=True)
