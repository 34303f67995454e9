"""Starts for short searches, which look where two samples' covariances differ."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from kms_jax._distance.ascent import unit_function
from kms_jax._distance.objective import Objective
from kms_jax._kernels.embedding import Embedding
from kms_jax._numerics.arithmetic import safe_divide, safe_root

# With fewer of these, the start often misses a change in a few of the rows.
_SMOOTHINGS, _POWER_STEPS = 6, 4


def _covary(weights: Array, values: Array) -> Array:
    """The coefficients of the covariance operator, applied to a function with these values."""
    return weights * (values - jnp.sum(weights * values))


def _power_iteration(
    embedding: Embedding, operator: Callable[[Array], Array], values: Array, count: int
) -> Array:
    return lax.fori_loop(
        0, count, lambda _, values: unit_function(embedding, operator(values))[1], values
    )


def leading_mix(embedding: Embedding, weights: Array, draws: Array) -> Array:
    """[rows] the values of a random function, mostly of the first kernel principal components."""
    draws = safe_divide(draws, safe_root(weights))
    return _power_iteration(embedding, functools.partial(_covary, weights), draws, _SMOOTHINGS)


def changed_axis(embedding: Embedding, objective: Objective, values: Array) -> Array:
    """[rows] the coefficients of the leading axis of the covariance's change, from any `values`."""

    def change(values: Array) -> Array:
        return _covary(objective.x_weights, values) - _covary(objective.y_weights, values)

    return change(_power_iteration(embedding, change, values, _POWER_STEPS - 1))
