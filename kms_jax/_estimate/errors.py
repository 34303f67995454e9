"""The standard error of a difference of two means, where only clusters of rows are independent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from kms_jax._numerics.arithmetic import length, safe_divide, safe_root
from kms_jax._numerics.segments import sum_by


class Error(NamedTuple):
    standard: Array
    # If both samples' scores varied alike. It is the larger where a small sample saw no rare rows.
    if_alike: Array
    freedom: Array


def cluster_sums(values: Array, clusters: Array) -> Array:
    return sum_by(values.T, clusters, len(clusters)).T


def inverse_counts(weights: Array, clusters: Array) -> Array:
    """One over the number of equal clusters that each row of `weights` is worth."""
    return jnp.sum(cluster_sums(weights, clusters) ** 2, axis=-1)


def error_of_difference(scores: Array, weights: Array, clusters: Array) -> Error:
    """`weights` is [2, rows], with a row that sums to 1 for either sample."""
    deviations = weights * (scores - jnp.sum(weights * scores, axis=1, keepdims=True))
    # A cluster pulls the mean towards itself by its share, and so hides part of its deviation.
    hidden = safe_root(1 - cluster_sums(weights, clusters))
    deviations = safe_divide(cluster_sums(deviations, clusters), hidden)
    unit = length(deviations)
    deviations = safe_divide(deviations, unit)
    variances, inverses = jnp.sum(deviations**2, axis=1), inverse_counts(weights, clusters)
    freedoms = 1 / inverses - 1
    alike = safe_divide(jnp.sum(freedoms * variances / inverses), freedoms.sum()) * inverses.sum()
    lacking = jnp.maximum(alike - 1, 0)
    variance = jnp.sum((deviations[0] - deviations[1]) ** 2)
    # Satterthwaite's, but paired clusters have no more than their number allows.
    freedom = jnp.minimum(
        (1 + lacking) ** 2 / safe_divide(variances**2, freedoms).sum(),
        1 / inverse_counts(weights.mean(axis=0), clusters) - 1,
    )
    return Error(unit * safe_root(variance), unit * safe_root(variance + lacking), freedom)


def student_quantile(tail: Array, freedom: Array) -> Array:
    """The point with this upper `tail`. JAX has none; at a tail of 2.5% this is within 3%."""
    freedom = jnp.maximum(freedom, 2)
    scale = (freedom - 1.5 - 0.1 / freedom + 0.5825 / freedom**2) / (freedom - 1) ** 2
    return jnp.sqrt(freedom * jnp.expm1(jnp.minimum(scale * ndtri(tail) ** 2, 60)))
