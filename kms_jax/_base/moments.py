"""Finds the witness along which the spread of two samples differs most, without sorting."""

import jax.numpy as jnp
from jax import Array, lax

from kms_jax._base.numerics import matmul, normalize, safe_divide

_SQUARINGS = 5


def spread_change(moment_change: Array, deviations: Array) -> Array:
    """The change of the root of a covariance, to first order.

    Args:
        moment_change: [k, k] the change of the second moments of uncorrelated components.
        deviations: [k] their standard deviations.
    """
    return safe_divide(moment_change, deviations[:, None] + deviations)


def leading_axis(matrix: Array) -> Array:
    """A unit eigenvector of largest magnitude, by repeated squaring, which batches well."""
    power = lax.fori_loop(0, _SQUARINGS, lambda _, m: normalize(matmul(m, m)), normalize(matrix))
    return normalize(power[jnp.argmax(jnp.diagonal(power))])
