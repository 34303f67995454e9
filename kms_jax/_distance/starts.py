"""Where searches start: at MMD's witness, at random, or where the covariances differ."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._distance.objective import Objective
from kms_jax._kernels.embedding import Embedding, unit_functions
from kms_jax._numerics.arithmetic import normal, safe_divide, safe_root

# With fewer of these, the start often misses a change in a few of the rows.
_SMOOTHINGS, _POWER_STEPS = 6, 4


def draw_starts(
    key: Array, objective: Objective, num_starts: int, sizes: tuple[int, ...], count: int = 1
) -> Array:
    """[starts, rows, count] coefficients: the difference of the means, then random functions.

    The parts of these `sizes` take the same draws, so that swapping two samples swaps the search.
    A larger count above 1 only adds columns.
    """
    weights, contrast = (objective.x_weights + objective.y_weights) / 2, objective.contrast

    def draw(key: Array, number: int) -> Array:
        draws = normal(key, (max(sizes), number), weights.dtype)
        random = safe_root(weights) * jnp.concatenate([draws[:size] for size in sizes]).T
        return random - weights * random.sum(axis=1, keepdims=True)

    if count == 1:
        return jnp.vstack([contrast, draw(key, num_starts - 1)])[..., None]
    columns = jax.vmap(lambda index: draw(jax.random.fold_in(key, index), num_starts), out_axes=2)
    random = columns(jnp.arange(count))
    # The difference of the means may be the function 0, from which there is no way up.
    return random.at[0, :, 0].set(contrast + 1e-3 * random[0, :, 0] * safe_root(contrast.max()))


def _covary(weights: Array, values: Array) -> Array:
    """The coefficients of the covariance operator, applied to a function with these values."""
    # A constant must give exactly 0: its rounding would be coefficients that do not sum to 0.
    values -= values[jnp.argmax(weights)]
    return weights * (values - jnp.sum(weights * values))


def _power_iteration(
    embedding: Embedding, operator: Callable[[Array], Array], values: Array, count: int
) -> Array:
    return lax.fori_loop(
        0, count, lambda _, values: unit_functions(embedding, operator(values)).values, values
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
