"""Finds the real rows that are duplicates or near duplicates, and so stand for one original.

Comparing all pairs would take longer than the test itself. So rows are sorted by random hashes
that near rows share (Charikar, 2002), and each is compared with the one before it.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._kernels.geometry import distances, frame
from kms_jax._numerics.arithmetic import length, matmul, normal, safe_divide

# A pair at a twentieth of the usual distance shares 16 bits three times in four.
_BITS, _ROUNDS = 16, 6
# So many rows measure how the others lie around them, by a neighbour that is no duplicate.
_PROBES, _NEIGHBOUR = 32, 32
# A near duplicate is so close that a row would have this many by chance, and within this share of
# the distance to that neighbour.
_CHANCE, _MOST_SHARE = 0.01, 0.25


def _reach(rows: Array, count: Array) -> Array:
    """Two neighbours' distances give the rows' own dimension, and so that of a chance one."""
    gaps = jnp.where(jnp.arange(len(rows)) < count, distances(rows, rows[:_PROBES]).T, jnp.inf)
    nearest = lax.optimization_barrier(-lax.top_k(-gaps, min(4 * _NEIGHBOUR + 1, len(rows)))[0])
    rank = jnp.clip(count // 8, 1, _NEIGHBOUR)
    near, far = (jnp.median(nearest[:, jnp.minimum(own, count - 1)]) for own in (rank, 4 * rank))
    power = jnp.log(rank.astype(rows.dtype) / _CHANCE) / math.log(4)
    return near * jnp.minimum(safe_divide(near, far) ** power, _MOST_SHARE) * (count > _NEIGHBOUR)


def find_originals(rows: Array, count: Array, key: Array) -> Array:
    """[rows] the place of each one's first duplicate. Those from `count` on are padding."""
    places, reach = jnp.arange(len(rows), dtype=jnp.int32), _reach(rows, count)
    centre, unit = frame(rows)
    directions = normal(key, (rows.shape[1], _ROUNDS * (_BITS + 1)), rows.dtype)
    along = matmul((rows - centre) / unit, directions)
    along = (along - along.mean(axis=0)).T.reshape(_ROUNDS, _BITS + 1, -1)

    def merge(originals: Array, along: Array) -> tuple[Array, None]:
        hashes = jnp.sum((along[1:] > 0) << jnp.arange(_BITS)[:, None], axis=0, dtype=jnp.int32)
        # Only the first of each group so far takes part, so groups merge as their firsts meet.
        is_first = (originals == places) & (places < count)
        keys = jnp.where(is_first, hashes, 2**_BITS), along[0], places
        order = lax.sort(keys, num_keys=2)[2]
        ordered = rows[order]
        is_near = (length(ordered[1:] - ordered[:-1], axis=1) <= reach) & is_first[order[1:]]
        runs = jnp.cumsum(~jnp.pad(is_near, (1, 0)), dtype=jnp.int32) - 1
        firsts = jax.ops.segment_min(order, runs, len(rows))[runs]
        return firsts[jnp.argsort(order)][originals], None

    return lax.scan(merge, places, along)[0]
