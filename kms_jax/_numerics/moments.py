"""Finds the witness along which the spread of two samples differs most, without sorting."""

import jax.numpy as jnp
from jax import Array, lax

from kms_jax._numerics.arithmetic import normalize, safe_divide

# The 32nd power: what is left of other axes has an eigenvalue so close that it serves as well.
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

    def square(_: Array, power: Array) -> Array:
        # For a batch of small matrices, this is several times faster than a product.
        return normalize(jnp.sum(power[:, :, None] * power, axis=1))

    power = lax.fori_loop(0, _SQUARINGS, square, normalize(matrix))
    return normalize(power[jnp.argmax(jnp.diagonal(power))])
