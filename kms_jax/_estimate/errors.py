"""The standard error of a difference of two means, where only clusters of rows are independent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kms_jax._numerics.arithmetic import length, safe_divide, safe_root
from kms_jax._numerics.segments import sum_by


class Error(NamedTuple):
    standard: Array
    # If both samples' scores varied alike. It is the larger where a small sample saw no rare rows.
    if_alike: Array
    freedom: Array
    # [clusters] what each adds to the difference.
    added: Array
    # The largest share of one cluster in the variance.
    heaviest: Array
    # `1 / n + 1 / m`, for the numbers of equal clusters that the samples are worth.
    inverse_count: Array
    # The clusters of x, and those of y.
    num_clusters: Array


def cluster_sums(values: Array, clusters: Array) -> Array:
    return sum_by(values.T, clusters, len(clusters)).T


def error_of_difference(scores: Array, weights: Array, clusters: Array) -> Error:
    """`weights` is [2, rows], with a row that sums to 1 for either sample."""
    deviations = weights * (scores - jnp.sum(weights * scores, axis=1, keepdims=True))
    shares, deviations = jnp.split(cluster_sums(jnp.vstack([weights, deviations]), clusters), 2)
    # A cluster pulls the mean towards itself by its share, and so hides part of its deviation.
    deviations = safe_divide(deviations, safe_root(1 - shares))
    unit = length(deviations)
    deviations = safe_divide(deviations, unit)
    variances, inverses = jnp.sum(deviations**2, axis=1), jnp.sum(shares**2, axis=1)
    freedoms = 1 / inverses - 1
    alike = safe_divide(jnp.sum(freedoms * variances / inverses), freedoms.sum()) * inverses.sum()
    lacking = jnp.maximum(alike - 1, 0)
    variance = jnp.sum((deviations[0] - deviations[1]) ** 2)
    # Satterthwaite's, but paired clusters have no more than their number allows.
    freedom = jnp.minimum(
        (1 + lacking) ** 2 / safe_divide(variances**2, freedoms).sum(),
        1 / jnp.sum(shares.mean(axis=0) ** 2) - 1,
    )
    standard, if_alike = safe_root(variance), safe_root(variance + lacking)
    added = deviations[0] - deviations[1]
    heaviest = safe_divide(jnp.max(added**2), variance)
    sizes = inverses.sum(), jnp.sum(shares > 0).astype(shares.dtype)
    return Error(unit * standard, unit * if_alike, freedom, unit * added, heaviest, *sizes)


def _student_table(freedom: Array) -> tuple[Array, Array]:
    """`u`, and `-log` of the upper tail at `t`, up to 1e13. JAX has none, so this sums the density.

    Over `t = sinh(u)`, one grid serves both the normal limit and the heaviest tails.
    """
    freedom, step = jnp.maximum(freedom, 1e-3), 1 / 64
    edges = step * jnp.arange(2048, dtype=freedom.dtype)
    t = jnp.sinh(edges + step / 2)
    density = jnp.sqrt(1 + t**2) * jnp.exp(-(freedom + 1) / 2 * jnp.log1p(t**2 / freedom))
    # Beyond the grid the density falls as `exp(-freedom * u)`.
    tails = lax.cumsum(density, reverse=True) + density[-1] / (freedom * step)
    return edges, -jnp.log(jnp.maximum(tails / (2 * tails[0]), jnp.finfo(tails.dtype).tiny))


def student_tail(point: Array, freedom: Array) -> Array:
    return jnp.exp(-jnp.interp(jnp.arcsinh(point), *_student_table(freedom)))


def student_quantile(tail: Array, freedom: Array) -> Array:
    edges, levels = _student_table(freedom)
    return jnp.sinh(jnp.interp(-jnp.log(tail), levels, edges, right=edges[-1]))
