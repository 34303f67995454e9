"""Direct search for the witness: supergradient ascent on the unit sphere of the RKHS.

A function is held as its parameters and its values on the pooled rows. Matching the sorted values
gives each row a residual, the derivative of the distance by its value. The residuals are the
coefficients of the gradient, so a step costs one product with the Gram matrix.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._arrays.sizes import padded_pair
from kms_jax._boundary.checks import check_count
from kms_jax._distance.objective import Objective
from kms_jax._kernels.embedding import Embedding
from kms_jax._numerics.arithmetic import normal, rescale, safe_divide, safe_root, select

_FIRST_STEP, _MIDDLE_STEP, _LAST_STEP = 2.0, 0.2, 0.003
_LAST_DOUBLE_STEP, _MAX_SETTLED_ROWS = 1e-9, 512
_MANY_ROWS = 6000
# The mean of the residuals looks back over about a quarter of a stage.
_MEMORIES = 4
# A search has settled if the slope that is left could raise the value by about this share.
TOLERANCE = 2e-4
# The slope is small near a saddle too, and fewer steps than this need not leave one.
MIN_CONVINCING_STEPS = 20


@dataclasses.dataclass(frozen=True)
class Ascent:
    """The effort of the search for a witness. The defaults depend on the sample size.

    Attributes:
        num_starts: Starting points, searched together. The first is the witness of MMD.
        num_steps: After a third of them, only the best starts go on. In float64, on up to 512
            rows a sample, the winner then takes six times as many more.
    """

    num_starts: int | None = None
    num_steps: int | None = None

    def __post_init__(self) -> None:
        if self.num_starts is not None:
            check_count("num_starts", self.num_starts)
        if self.num_steps is not None:
            check_count("num_steps", self.num_steps)


def effort(solver: Ascent, n: int, m: int, *, several: bool = False) -> tuple[int, int]:
    """The starts and the steps, which are the same whether or not the samples are padded."""
    num_rows = sum(padded_pair(n, m))
    # Starts disagree most on small samples, where they also cost least.
    num_starts = min(max(10_000 // num_rows, 16 if num_rows <= _MANY_ROWS else 8), 256)
    num_steps = min(max(20_000 // num_rows, 60), 300)
    if several:
        # A start costs as much as a start for each witness.
        num_starts, num_steps = min(max(num_starts // 6, 3), 24), min(num_steps, 150)
    return solver.num_starts or num_starts, solver.num_steps or num_steps


class State(NamedTuple):
    """Several searches, one to a column."""

    parameters: Array
    values: Array
    best_parameters: Array
    best_distance: Array
    # At a kink the residuals alternate, and only their mean is the derivative at the optimum.
    residual_sum: Array
    weight_sum: Array


class Summit(NamedTuple):
    parameters: Array
    # The derivative of the distance by the function's values.
    residuals: Array
    converged: Array


def beyond_rounding(distance: Array, value_error: Array) -> Array:
    """`distance` less what independent errors in both samples' values could have added."""
    return distance * safe_root(1 - safe_divide(2 * value_error, distance) ** 2)


def to_sphere(embedding: Embedding, parameters: Array, values: Array) -> tuple[Array, Array]:
    scale = safe_divide(1, embedding.norm(parameters, values))
    return scale * parameters, scale * values


def unit_function(embedding: Embedding, coefficients: Array) -> tuple[Array, Array]:
    """The parameters and values of each column's function, scaled to norm 1."""
    parameters = embedding.parameters(coefficients)
    # Scaling first keeps the values finite where their squares would not be.
    parameters, _ = rescale(parameters, axis=0)
    return to_sphere(embedding, parameters, embedding.values(parameters))


def init(embedding: Embedding, starts: Array) -> State:
    parameters, values = unit_function(embedding, starts)
    zeros = jnp.zeros(starts.shape[1], starts.dtype)
    return State(parameters, values, parameters, zeros - 1, jnp.zeros_like(starts), zeros)


def assess(
    embedding: Embedding, objective: Objective, parameters: Array, values: Array
) -> tuple[Array, Array]:
    """The distance along one function, less what rounding could have added, and its residuals."""
    distance, residuals = objective(values)
    return beyond_rounding(distance, embedding.value_error(parameters)), residuals


def fading(size: Array, num_steps: int) -> Array:
    """The share of the residuals' sum that a step keeps."""
    return 1 / (1 + size + _MEMORIES / num_steps)


def settles(dtype: Any, sizes: tuple[int, ...]) -> bool:
    """A small sample's optimum lies on sharp kinks, onto which only far smaller steps settle."""
    return dtype == jnp.float64 and max(sizes) <= _MAX_SETTLED_ROWS


def step(
    state: State, size: Array, kept: Array, embedding: Embedding, objective: Objective
) -> State:
    assess_all = jax.vmap(functools.partial(assess, embedding, objective), 1, (0, 1))
    distance, residuals = assess_all(state.parameters, state.values)
    best = select(
        distance > state.best_distance,
        (state.parameters, distance),
        (state.best_parameters, state.best_distance),
    )
    direction, direction_values = unit_function(embedding, residuals)
    parameters, values = to_sphere(
        embedding, state.parameters + size * direction, state.values + size * direction_values
    )
    sums = (state.residual_sum + size * residuals, state.weight_sum + size)
    return State(parameters, values, *best, *(kept * total for total in sums))


def default_starts(key: Array, objective: Objective, num_starts: int, *sizes: int) -> Array:
    """[rows, num_starts] coefficients: the difference of the means, then random functions.

    The parts of these `sizes` take the same draws, so that swapping two samples swaps the search.
    """
    weights = (objective.x_weights + objective.y_weights)[:, None] / 2
    draws = normal(key, (max(sizes), num_starts - 1), weights.dtype)
    random = safe_root(weights) * jnp.concatenate([draws[:size] for size in sizes])
    random -= weights * random.sum(axis=0)
    return jnp.column_stack([objective.contrast, random])


def climb(embedding: Embedding, objective: Objective, state: State, sizes: Any) -> State:
    """Takes a step of each size. A step measures its start, so the last one's end is unknown."""

    def advance(state: State, size: Array) -> tuple[State, None]:
        return step(state, size, fading(size, len(sizes)), embedding, objective), None

    return lax.scan(advance, state, jnp.asarray(sizes, state.values.dtype))[0]


def ascend(
    embedding: Embedding, objective: Objective, starts: Array, num_steps: int, *sizes: int
) -> Summit:
    """The best function met on the way up from the columns of `starts`, themselves included.

    `sizes` are those of the samples.
    """

    def run(state: State, first: float, last: float, count: int) -> State:
        return climb(embedding, objective, state, np.geomspace(first, last, count))

    num_wide_steps = max(num_steps // 3, 1)
    state = run(init(embedding, starts), _FIRST_STEP, _MIDDLE_STEP, num_wide_steps)
    num_starts = starts.shape[1]
    _, leaders = lax.top_k(state.best_distance, min(num_starts, max(num_starts // 8, 4)))
    state = jax.tree.map(lambda leaf: leaf[..., leaders], state)
    state = run(state, _MIDDLE_STEP, _LAST_STEP, max(num_steps - num_wide_steps, 2))

    if settles(starts.dtype, sizes):
        state = jax.tree.map(lambda leaf: leaf[..., jnp.argmax(state.best_distance), None], state)
        state = run(state, _MIDDLE_STEP, _LAST_STEP, 4 * num_steps)
        state = run(state, _LAST_STEP, _LAST_DOUBLE_STEP, 2 * num_steps)

    best = jax.tree.map(lambda leaf: leaf[..., jnp.argmax(state.best_distance)], state)
    values = embedding.values(best.best_parameters)
    distance, residuals = objective(values)
    mean_residuals = best.residual_sum / best.weight_sum
    # At an optimum, the recent gradients average to a multiple of the function itself.
    gradient = embedding.parameters(mean_residuals)
    steepest = embedding.norm(gradient, embedding.values(gradient))
    along = jnp.sum(mean_residuals * values)
    is_settled = steepest <= (1 + TOLERANCE) * jnp.minimum(along, distance)
    residuals = jnp.where(is_settled, mean_residuals, residuals)
    converged = is_settled & (num_steps >= MIN_CONVINCING_STEPS)
    return Summit(best.best_parameters, residuals, converged | (best.best_distance == 0))
