"""Euclidean distances between rows, and their median."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._base.numerics import epsilon, matmul, safe_divide, safe_root
from kms_jax._base.ordering import kth_smallest

# Up to this dimension, subtracting rows is as fast as a matrix product and does not cancel.
_MAX_DIRECT_DIMENSION = 8
_FRAME_ROWS = 15
_MIN_BLOCK_ROWS = 250
_MAX_BLOCKS = 5
_NEIGHBOUR_ROWS = 127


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


def _each_pair_once(pairwise: Array) -> Array:
    """Folds a symmetric matrix into half of its size, with infinity in the spare places."""
    pairwise = jnp.pad(pairwise, (0, len(pairwise) % 2), constant_values=jnp.inf)
    half = len(pairwise) // 2
    below = jnp.arange(half)[:, None] - jnp.arange(half)
    within = jnp.where(below < 0, pairwise[:half, :half], pairwise[half:, half:])
    return jnp.stack([pairwise[:half, half:], jnp.where(below == 0, jnp.inf, within)])


@jax.custom_jvp
def _middle_pair(pairs: Array, total: Array) -> Array:
    """The two middle ones of the `total` finite entries, less the zeros if those are most."""
    zeros = jnp.sum(pairs == 0)
    skipped = jnp.where(2 * zeros > total, zeros, 0)
    lower = kth_smallest(pairs, (skipped + total - 1) // 2)
    following = jnp.min(jnp.where(pairs > lower, pairs, jnp.inf))
    upper = jnp.where(jnp.sum(pairs <= lower) > (skipped + total) // 2, lower, following)
    return jnp.where(zeros == total, 1, jnp.stack([lower, upper]))


@_middle_pair.defjvp
def _middle_pair_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    middle = _middle_pair(*primals)
    chosen = (primals[0].ravel() == middle[:, None]).astype(middle.dtype)
    return middle, matmul(safe_divide(chosen, chosen.sum(1, keepdims=True)), tangents[0].ravel())


def median_distance(pairwise: Array, included: Array | None = None) -> Array:
    """The median distance between two different rows, given all [n, n] distances.

    Where most pairs coincide it is the median of the others, and 1 where all do.

    Args:
        pairwise: Symmetric distances.
        included: [n] which rows count; all by default.
    """
    count = jnp.array(len(pairwise))
    if included is not None:
        pairwise = jnp.where(included[:, None] & included, pairwise, jnp.inf)
        count = included.sum()
    return jnp.sum(_middle_pair(_each_pair_once(pairwise), count * (count - 1) // 2) / 2)


def neighbour_distance(pairwise: Array, k: int) -> Array:
    """The median, over the first rows, of the distance to the `k`-th nearest different row.

    It is infinite if most of those rows have fewer such neighbours.
    """
    some = pairwise[:_NEIGHBOUR_ROWS]
    nearest, _ = lax.top_k(jnp.where(some > 0, -some, -jnp.inf), min(k, len(pairwise) - 1))
    return jnp.sort(-nearest[:, -1])[len(some) // 2]
