"""Euclidean distances between rows, and their median."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._numerics import epsilon, matmul, safe_divide, safe_root
from kms_jax._ordering import kth_smallest

# Up to this dimension, subtracting rows is as fast as a matrix product and does not cancel.
_MAX_DIRECT_DIMENSION = 8
_FRAME_ROWS = 15
_MIN_BLOCK_ROWS = 250
_MAX_BLOCKS = 5


def frame(rows: Array) -> tuple[Array, Array]:
    """A central row and a power of two near the spread, in which squares keep their precision.

    A row is a better centre than the mean: outliers do not move it, and constant columns vanish.
    """
    few = lax.stop_gradient(rows[np.linspace(0, len(rows) - 1, _FRAME_ROWS).astype(int)])
    gaps = jnp.abs(few[:, None] - few).max(axis=-1)
    central = jnp.argmin(gaps.sum(axis=1))
    _, exponents = jnp.frexp(gaps[central])
    exponent = exponents.sum() // jnp.maximum(jnp.count_nonzero(gaps[central]), 1)
    return few[central], jnp.ldexp(jnp.ones((), rows.dtype), exponent)


def _inner_products(rows: Array) -> Array:
    """`rows @ rows.T`. XLA has no symmetric product, so this computes half of the blocks."""
    num_blocks = min(len(rows) // _MIN_BLOCK_ROWS, rows.shape[1] // 200, _MAX_BLOCKS)
    parts = jnp.array_split(rows, max(num_blocks, 1))
    indices = range(len(parts))
    upper = {(i, j): matmul(parts[i], parts[j].T) for i in indices for j in indices[i:]}
    return jnp.block([[upper[i, j] if i <= j else upper[j, i].T for j in indices] for i in indices])


def distances(rows: Array, others: Array | None = None) -> Array:
    """[k, d] and [l, d] -> [k, l] distances; among `rows` if there are no `others`.

    Equal rows are exactly 0 apart, and there the gradient is 0.
    """
    centre, unit = frame(rows if others is None else others)
    limit = float(jnp.finfo(rows.dtype).max) ** 0.4

    def rescale(points: Array) -> Array:
        return jnp.clip(points / unit, -limit, limit)

    if rows.shape[1] <= _MAX_DIRECT_DIMENSION:
        columns = zip(rows.T, (rows if others is None else others).T, strict=True)
        return unit * safe_root(jnp.asarray(sum(rescale(a[:, None] - b) ** 2 for a, b in columns)))

    left = rescale(rows - centre)
    if others is None:
        inner = _inner_products(left)
        norms = jnp.diagonal(inner)[:, None] + jnp.diagonal(inner)
    else:
        right = rescale(others - centre)
        inner = matmul(left, right.T)
        norms = jnp.sum(left**2, axis=1)[:, None] + jnp.sum(right**2, axis=1)
    squared = norms - 2 * inner
    return unit * safe_root(jnp.where(squared <= 16 * epsilon(rows) * norms, 0, squared))


def median_distance(pairwise: Array, included: Array | None = None) -> Array:
    """The median distance between two different rows, given all [n, n] distances.

    Where most pairs coincide it is the median of the others, and 1 where all do.

    Args:
        pairwise: Symmetric distances with a zero diagonal.
        included: [n] which rows count; all by default.
    """
    count: Array | int = len(pairwise)
    if included is not None:
        pairwise = jnp.where(included[:, None] & included, pairwise, jnp.inf)
        count = included.sum()
    fixed = lax.stop_gradient(pairwise)
    total, zeros = count * count, jnp.sum(fixed == 0)
    skipped = jnp.where(2 * (zeros - count) > total - count, zeros, count)
    # Every pair stands twice, so the two middle entries are the usual ones for any parity.
    upper_rank = (skipped + total) // 2
    lower = kth_smallest(fixed, upper_rank - 1)
    following = jnp.min(jnp.where(fixed > lower, fixed, jnp.inf))
    upper = jnp.where(jnp.sum(fixed <= lower) > upper_rank, lower, following)

    def differentiable(value: Array) -> Array:
        chosen = fixed == value
        change = jnp.sum(jnp.where(chosen, pairwise - fixed, 0))
        return value + safe_divide(change, chosen.sum().astype(value.dtype))

    return jnp.where(zeros == total, 1, differentiable(lower) / 2 + differentiable(upper) / 2)
