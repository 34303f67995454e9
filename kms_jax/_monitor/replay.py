"""Sets a threshold by replaying shuffled parts of the reference as streams."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._monitor.dependence import block_shuffle
from kms_jax._monitor.statistics import Divergence, Statistic
from kms_jax._monitor.step import sound
from kms_jax._numerics.arithmetic import epsilon, nan_unless
from kms_jax._numerics.rounding import tie_tolerance
from kms_jax._sharded_map import sharded_map

# A replay's rows cannot also stand for the reference, so it takes only so many windows of them.
_MAX_REPLAY_WINDOWS = 20
# The windows that are compared at once, which trades memory for speed.
_BATCH_SIZE = 64


def find_threshold(paths: Array, pause: int, spacing: float) -> Array:
    """The lowest threshold at which [streams, steps] statistics alarm once in `spacing` rows."""
    ordered = jnp.sort(paths.ravel())

    def is_rare_enough(threshold: Array) -> Array:
        def advance(muted: Array, above: Array) -> tuple[Array, Array]:
            after, alarm = sound(muted, above, pause)
            return after, jnp.stack([alarm, muted == 0])

        start = jnp.zeros(len(paths), jnp.int32)
        alarms, armed = lax.scan(advance, start, threshold < paths.T)[1].sum(axis=(0, 2))
        return alarms * (spacing - pause + 1) <= armed

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) // 2
        rare = is_rare_enough(ordered[middle])
        return jnp.where(rare, low, middle), jnp.where(rare, middle, high)

    ends = jnp.array(0), jnp.array(paths.size - 1)
    threshold = ordered[lax.fori_loop(0, paths.size.bit_length(), bisect, ends)[1]]
    # Rounding alone must not lift a tied statistic over it.
    return nan_unless(~jnp.isnan(paths).any(), threshold + tie_tolerance(threshold))


def replay_windows(
    statistic: Statistic,
    reference: Array,
    key: Array,
    block_size: Array,
    window: int,
    pause: int,
    num_rows: int,
) -> tuple[Any, Any, Array]:
    """As `replay_features`, for a statistic that compares a whole window with the reference."""
    fitted, unseen = statistic.fit(reference)
    rows = statistic.embed(fitted, unseen)
    length = min(max(len(rows) // 4, min(3 * window, len(rows) // 2)), _MAX_REPLAY_WINDOWS * window)
    num_anchors = min(len(rows) - length, statistic.max_anchors() or len(rows))
    anchor_key, replay_key = jax.random.split(key)
    order = block_shuffle(anchor_key, len(rows), block_size)
    summary = statistic.summarize(rows[order[:num_anchors]])
    # Few anchors are far from typical in their own way, so the replays keep those very ones.
    # Many leave too few other rows to stand for the future, so each replay draws its own.
    keep_anchors = 2 * num_anchors <= len(rows)
    if keep_anchors:
        rows = rows[jnp.sort(order[num_anchors:])]

    # Under a rate, overlapping windows say little that is new.
    stride = 1 if pause > 1 else max(window // 4, 1)
    starts = jnp.arange(0, length - window + 1, stride)

    def replay(key: Array) -> Array:
        order = block_shuffle(key, len(rows), block_size)
        stream = rows[order[:length]]
        own: Any = summary if keep_anchors else statistic.summarize(rows[order[-num_anchors:]])

        def compare(start: Array) -> Array:
            return statistic.compare(own, lax.dynamic_slice_in_dim(stream, start, window))

        return sharded_map(compare, starts, batch_size=_BATCH_SIZE)

    paths = lax.map(replay, jax.random.split(replay_key, -(-num_rows // len(starts))))
    if not isinstance(statistic, Divergence):
        # After a constant reference, the features' rounding alone would raise alarms.
        paths = jnp.maximum(paths, jnp.sqrt(epsilon(rows) * jnp.sum(rows**2) / len(rows)))
    return fitted, summary, paths
