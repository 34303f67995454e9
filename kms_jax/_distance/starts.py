"""Where searches start: at MMD's witness, at random, at an outlier, or where covariances differ."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._distance.objective import Objective
from kms_jax._kernels.embedding import Embedding, Functions, to_sphere, unit_functions
from kms_jax._numerics.arithmetic import safe_divide, safe_root

# With fewer of these, the start often misses a change in a few of the rows.
_SMOOTHINGS, _POWER_STEPS = 6, 4
# A shifted step gains less. So many find a dead direction among 30, in 100 rows.
SHIFTED_STEPS = 12


def draw_starts(
    key: Array, objective: Objective, num_starts: int, sizes: tuple[int, ...], count: int = 1
) -> Array:
    """[starts, rows, count] coefficients: the difference of the means, then random functions.

    The parts of these `sizes` take the same draws, so that swapping two samples swaps the search.
    A larger count above 1 only adds columns.
    """
    weights, contrast = (objective.x_weights + objective.y_weights) / 2, objective.contrast

    def draw(key: Array, number: int) -> Array:
        # A function sums over many rows, so uniform draws do, and they compile faster than normal.
        draws = jax.random.uniform(key, (max(sizes), number), jnp.float32, -(3**0.5), 3**0.5)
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


def _change(objective: Objective, values: Array) -> Array:
    return _covary(objective.x_weights, values) - _covary(objective.y_weights, values)


def changed_axis(embedding: Embedding, objective: Objective, values: Array) -> Array:
    """[rows] the coefficients of the leading axis of the covariance's change, from any `values`."""
    change = functools.partial(_change, objective)
    return change(_power_iteration(embedding, change, values, _POWER_STEPS - 1))


def extreme_axes(embedding: Embedding, objective: Objective, start: Array) -> Array:
    """[2, rows] the axes along which x varies most above y, and most below, from any coefficients.

    A direction that a small sample lacks changes the covariance less than its noise does, though it
    adds more to the distance. So the leading axis alone would miss it.
    """

    def along(sign: Array) -> Array:
        def step(_: Array, axis: Functions) -> Functions:
            pull = unit_functions(embedding, sign * _change(objective, axis.values))
            return to_sphere(embedding, jax.tree.map(jnp.add, axis, pull))

        axis = lax.fori_loop(0, SHIFTED_STEPS, step, unit_functions(embedding, start))
        return _change(objective, axis.values)

    return jax.vmap(along)(jnp.array([1, -1], start.dtype))


def outlier(embedding: Embedding, objective: Objective) -> Array:
    """[rows] the coefficients of the row that is furthest from the mean, less that mean."""
    weights = objective.weights.mean(axis=0)
    furthest = jnp.argmax(jnp.where(weights > 0, embedding.squared_radii(weights), -1))
    return (jnp.arange(len(weights)) == furthest) - weights
