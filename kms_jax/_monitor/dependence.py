"""Measures the serial dependence of a reference, and shuffles it in blocks that keep it.

A comparison of tables only warns, and looks at neighbours. This sets a block's length, so it also
looks at long lags and at the spread.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._monitor.profile import clipped_scores
from kms_jax._numerics.arithmetic import safe_divide, safe_root

# The chance of taking independent rows for dependent ones is below this.
_FALSE_FINDING = 1e-3
# Blocks cut the dependence at their ends, so shorter ones give too many false alarms. They are
# at least so many correlation times, longest lags with a correlation, and windows.
_CORRELATION_TIMES, _MEMORIES, _WINDOWS = 32, 4, 2
# Fewer blocks have too few orders to stand for new streams.
_MIN_BLOCKS = 8
# Bounds the time and memory that a long reference takes here.
_MOST_CELLS = 2**22
# In standard deviations: tighter ignores more outliers, and sees less of a changing spread.
_REACH = 2.5
# The noise that short lags add to longer ones counts so many times, to err on the side of chance.
_INFLATION = 2


class Persistence(NamedTuple):
    # The strongest correlation between near rows, or 0 if all could be chance; its column; and
    # whether it is in the column's spread and not its level.
    correlation: Array
    column: Array
    is_in_spread: Array
    block_size: Array


def measure_dependence(rows: Array, window: int) -> Persistence:
    """Looks at bounded values and their sizes, so that heavy tails do not mislead it."""
    longest = max(len(rows) // _MIN_BLOCKS, 2)
    rows = rows[: max(_MOST_CELLS // rows.shape[1], 1000)]
    count, dimension = rows.shape
    level = clipped_scores(rows, _REACH)
    series = jnp.concatenate([level, jnp.abs(level)], axis=1)
    series = series - series[0] - (series - series[0]).mean(axis=0)
    totals = jnp.cumsum(jnp.pad(series, ((1, 0), (0, 0))), axis=0)
    # A faint but long memory shows only in the sum over many lags.
    ends = [1, 2, 3, 4, *(2**i for i in range(3, 12) if 2**i <= count // _MIN_BLOCKS)]

    def within(lags: tuple[Array, Array]) -> tuple[Array, Array]:
        near, far = (totals[jnp.maximum(jnp.arange(count) - lag, 0)] for lag in lags)
        products = series * (near - far)
        total, squares = products.sum(axis=0), jnp.sum(series**2, axis=0)
        # Scaled by the products themselves, two rare flags in a row are no surprise.
        num_lags = lags[1] - lags[0]
        noise = jnp.maximum(jnp.sum(products**2, axis=0), num_lags * squares**2 / count)
        return safe_divide(total, safe_root(noise)), safe_divide(total, squares * num_lags)

    z, correlations = lax.map(within, (jnp.array([0, *ends[:-1]]), jnp.array(ends)))
    # Persistence at short lags makes the longer ones noisier.
    inflation = 2 * correlations**2 * np.diff(ends, prepend=0)[:, None]
    z /= jnp.sqrt(1 + _INFLATION * (jnp.cumsum(inflation, axis=0) - inflation))
    is_real = jnp.abs(z) > math.sqrt(2 * math.log(z.size / _FALSE_FINDING))
    strengths = jnp.where(is_real, jnp.minimum(jnp.abs(correlations), 1), 0).max(axis=0)
    # A flag's size is the flag again.
    strongest = jnp.argmax(strengths * jnp.repeat(jnp.array([1, 0.9]), dimension))
    correlation, memory = strengths.max(), jnp.max(jnp.array(ends) * is_real.any(axis=1))
    correlation_time = correlation / jnp.maximum(1 - correlation, 1e-6)
    wanted = jnp.maximum(_CORRELATION_TIMES * correlation_time, _MEMORIES * memory)
    size = jnp.where(correlation > 0, wanted.clip(_WINDOWS * window, longest), 1).astype(jnp.int32)
    return Persistence(correlation, strongest % dimension, strongest >= dimension, size)


def find_period(values: np.ndarray) -> int | None:
    """The length of a cycle, if one frequency stands far above all that are near it."""
    ranks = np.searchsorted(np.sort(values), values)
    power = np.abs(np.fft.rfft(ranks - ranks.mean())) ** 2
    peak = int(np.argmax(power))
    near = power[max(peak - max(peak // 3, 4), 1) : peak + max(peak // 3, 4) + 1]
    return round(len(values) / peak) if peak >= 4 and power[peak] > 40 * np.median(near) else None


def block_shuffle(key: Array, count: int, block_size: Array) -> Array:
    """An order of `count` rows that keeps runs of `block_size` together, cut at a random offset."""
    offset_key, order_key = jax.random.split(key)
    blocks = (jnp.arange(count) + jax.random.randint(offset_key, (), 0, block_size)) // block_size
    return jnp.argsort(jax.random.bits(order_key, (count,), jnp.uint32)[blocks], stable=True)
