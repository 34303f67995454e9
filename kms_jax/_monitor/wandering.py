"""The columns whose level says nothing: those that wander, and those that only count.

The model sees a wandering column's steps, but a jump of its level stays a change. A counter has no
level to come back to, so all of a detector sees its increments in its place.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._monitor.profile import REACH, clipped_scores, is_measured
from kms_jax._numerics.arithmetic import safe_divide

# A column wanders if this share of its variance lies between the reference's quarters. The error
# of its mean is then about 0.3 standard deviations. Independent rows give 3 over their number.
_SHARE, _BEYOND_CHANCE = 0.25, 30
# A level drifts if this share lies between the eighths: a memory of over a hundredth of the rows.
_DRIFTING_SHARE = 0.2
_EPSILON = float(np.finfo(np.float32).eps)


def _share_between(rows: Array, num_parts: int) -> Array:
    """[d] of each measured column's variance, the share between so many parts of the rows."""
    values = clipped_scores(rows, REACH)[: len(rows) // num_parts * num_parts]
    between = values.reshape(num_parts, -1, rows.shape[1]).mean(axis=1).var(axis=0)
    return is_measured(rows) * safe_divide(between, values.var(axis=0))


def find_wandering(rows: Array) -> Array:
    return _share_between(rows, 4) > max(_SHARE, _BEYOND_CHANCE / len(rows))


def shows_drift(rows: Array) -> Array:
    """Whether some level moves slowly. If none does, a drift in the stream is a change."""
    return (_share_between(rows, 8) > _DRIFTING_SHARE).any()


def as_judged(rows: Array, wanders: Array) -> Array:
    """[n, d] with steps in place of the wandering columns' levels. The first step stands twice."""
    return jnp.where(wanders, jnp.pad(jnp.diff(rows, axis=0), ((1, 0), (0, 0)), "edge"), rows)


def tick_rounding(total: Any, is_float32: Any, tick: Any) -> Any:
    """How far rounding can move a clock's tick at this total. A stop or a lost tick is beyond."""
    rounding = 2 * _EPSILON * (abs(total) * (is_float32 + _EPSILON) + abs(tick))
    return rounding.clip(max=abs(tick) / 2)


def increments(totals: np.ndarray) -> np.ndarray:
    """Of a reference's counter. Known ones stand in for the first, and for those beside a NaN."""
    steps = np.diff(totals, prepend=np.nan)
    steps[np.isnan(steps)] = np.resize(steps[~np.isnan(steps)], np.isnan(steps).sum())
    tick, totals = np.median(steps), totals[~np.isnan(totals)]
    is_float32 = np.all(totals.astype(np.float32) == totals)
    is_tick = abs(steps - tick) <= tick_rounding(abs(totals).max(), is_float32, tick)
    # As in a stream, only a column whose middle half are ticks is a clock.
    return np.where(is_tick & (is_tick.mean() > 0.5), tick, steps)
