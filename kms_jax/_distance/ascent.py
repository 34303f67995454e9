"""The one search for witnesses: supergradient ascent on the unit sphere of the RKHS.

    f <- (f + size * g / |g|) / its norm,    g = sum_i residuals[i] * kernel(., rows[i])

Matching the sorted values of `f` gives each row its residual, the derivative of the distance by its
value. A function is held as its parameters and its values, so a step is one product with the Gram
matrix. Starts and results have a column for each witness.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._distance.objective import Objective, combine
from kms_jax._distance.orthonormal import orthonormal_start, turn
from kms_jax._kernels.embedding import Embedding, Functions, to_sphere, unit_functions
from kms_jax._numerics.arithmetic import safe_divide, safe_root, select

# The mean of the residuals looks back over about a quarter of a stage.
_MEMORIES = 4


class Stage(NamedTuple):
    """Steps of these sizes. A step measures its start, so the last one's end is unknown."""

    sizes: Any
    # Only so many of the best searches take them.
    num_searches: int | None = None
    # So many of the first searches for several witnesses take them in order.
    num_ordered: int = 0
    # A factor on each witness's distance, when searches are compared.
    merits: Any = 1


class Search(NamedTuple):
    functions: Functions
    best_parameters: Array
    best_distance: Array
    # At a kink the residuals alternate, and only their mean is the derivative at the optimum.
    residual_sum: Array
    weight_sum: Array


def assess(embedding: Embedding, objective: Objective, functions: Functions) -> tuple[Array, Array]:
    """[k] the distances, less what rounding could have added, and [rows, k] their residuals."""
    along = objective if functions.values.ndim == 1 else jax.vmap(objective.__call__, 1, (0, 1))
    distances, residuals = along(functions.values)
    return less_rounding(distances, embedding.value_error(functions.parameters)), residuals


def less_rounding(distances: Array, value_errors: Array) -> Array:
    # Both samples' values have independent errors.
    return distances * safe_root(1 - safe_divide(2 * value_errors, distances) ** 2)


def step(
    embedding: Embedding,
    objective: Objective,
    stage: Stage,
    is_ordered: Array,
    search: Search,
    size: Array,
) -> tuple[Search, None]:
    functions, p = search.functions, objective.p
    distances, residuals = assess(embedding, objective, functions)
    distance = combine(distances * jnp.asarray(stage.merits, distances.dtype), p)
    best = select(
        distance > search.best_distance,
        (functions.parameters, distance),
        (search.best_parameters, search.best_distance),
    )
    if residuals.ndim == 1:
        direction = unit_functions(embedding, residuals)
        moved = jax.tree.map(lambda own, added: own + size * added, functions, direction)
        functions = to_sphere(embedding, moved)
    else:
        functions = turn(embedding, functions, distances, residuals, p, size, is_ordered)
    kept = 1 / (1 + size + _MEMORIES / len(stage.sizes))
    sums = kept * (search.residual_sum + size * residuals), kept * (search.weight_sum + size)
    return Search(functions, *best, *sums), None


def _start(embedding: Embedding, coefficients: Array) -> Search:
    begin = unit_functions if coefficients.ndim == 1 else orthonormal_start
    functions, zeros = begin(embedding, coefficients), jnp.zeros_like(coefficients)
    zero = jnp.zeros((), zeros.dtype)
    return Search(functions, functions.parameters, zero - 1, zeros, zero)


def _leaders(searches: Search, count: int) -> Search:
    merits = searches.best_distance
    places = jnp.argmax(merits)[None] if count == 1 else lax.top_k(merits, count)[1]
    return jax.tree.map(lambda leaf: leaf[..., places], searches)


def climb(
    embedding: Embedding, objective: Objective, starts: Array, stages: Sequence[Stage]
) -> Search:
    """The best of the searches from [starts, rows, k] coefficients, which run side by side."""
    # One witness climbs as a vector: with an axis of length 1, XLA takes a quarter longer.
    starts = starts[..., 0] if starts.shape[2] == 1 else starts
    searches = jax.vmap(functools.partial(_start, embedding), out_axes=-1)(starts)
    for stage in (stage for stage in stages if len(stage.sizes)):
        if stage.num_searches and stage.num_searches < len(searches.best_distance):
            searches = _leaders(searches, stage.num_searches)
        are_ordered = np.arange(len(searches.best_distance)) < stage.num_ordered
        each = jax.vmap(functools.partial(step, embedding, objective, stage), (0, -1, None), -1)
        sizes = jnp.asarray(stage.sizes, starts.dtype)
        searches, _ = lax.scan(functools.partial(each, are_ordered), searches, sizes)
    best = jax.tree.map(lambda leaf: leaf[..., 0], _leaders(searches, 1))
    return jax.tree.map(lambda leaf: leaf[:, None] if leaf.ndim == 1 else leaf, best)
