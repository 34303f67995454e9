"""From checked samples to their witnesses: the embedding, the starts, and the measurement."""

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.samples import Samples, included_rows
from kms_jax._boundary.checks import check_count
from kms_jax._distance import several
from kms_jax._distance.ascent import (
    Ascent,
    ascend,
    beyond_rounding,
    default_starts,
    effort,
)
from kms_jax._distance.gradient import Optimum
from kms_jax._distance.objective import Objective
from kms_jax._distance.result import Distance
from kms_jax._distance.witness import Witness, as_columns, make_witness, values_on
from kms_jax._kernels.embedding import (
    Embedding,
    Expansion,
    choose_landmarks,
    choose_rank,
    embed,
)
from kms_jax._kernels.kernels import (
    Kernel,
)
from kms_jax._numerics.arithmetic import matmul


def rank_for(samples: Samples, rank: int | None) -> int | None:
    """The number of landmarks, or None for the exact kernel."""
    rank = None if rank is None else check_count("rank", rank)
    return choose_rank(len(samples.x) + len(samples.y), rank)


def measure(
    embedding: Embedding, objective: Objective, parameters: Array
) -> tuple[Array, Expansion, Array]:
    """The distance along a function, that function at norm 1, and the sign that oriented it."""
    parameters = embedding.balanced(parameters)
    points, coefficients, values = embedding.expand(parameters)
    sign = objective.orientation(values)
    value = beyond_rounding(
        objective(values)[0], embedding.unit * embedding.value_error(parameters)
    )
    return value, Expansion(points, sign * coefficients, sign * values), sign


def as_witness(embedding: Embedding, function: Expansion, samples: Samples) -> Witness:
    return make_witness(embedding.kernel, function.points, function.coefficients, samples)


def embed_samples(
    samples: Samples, kernel: Kernel, key: Array, rank: int | None
) -> tuple[Embedding, Array | None]:
    """The embedding, and the rows that seeded its landmarks, if it has any."""
    rows, included = samples.pooled, included_rows(samples)
    key, sizes = jax.random.fold_in(key, 1), (len(samples.x), len(samples.y))
    landmarks = None if rank is None else choose_landmarks(key, sizes, rank, included)
    return embed(kernel, rows, landmarks, included), landmarks


def search(
    embedding: Embedding,
    samples: Samples,
    key: Array,
    p: float,
    solver: Ascent,
    init: Witness | None = None,
) -> tuple[Distance, Array]:
    """The distance between embedded samples, and its derivative by the witness's values."""
    objective, sizes = Objective.between(samples, p), (len(samples.x), len(samples.y))
    num_starts, num_steps = effort(solver, *sizes)
    starts = default_starts(key, objective, num_starts, *sizes)
    if init is not None:
        starts = jnp.column_stack([starts, _warm_starts(init, objective, samples)[:, 0]])
    parameters, residuals, converged = ascend(embedding, objective, starts, num_steps, *sizes)
    value, function, sign = measure(embedding, objective, parameters)
    return Distance(value, as_witness(embedding, function, samples), converged), sign * residuals


def _warm_starts(init: Witness, objective: Objective, samples: Samples) -> Array:
    """An old witness has other points, but its plan on the new samples gives a new function."""
    values = jnp.nan_to_num(values_on(as_columns(init), samples.pooled, samples.origin))
    return jax.vmap(objective.__call__, 1, (0, 1))(values)[1]


def search_several(
    embedding: Embedding,
    samples: Samples,
    key: Array,
    p: float,
    solver: Ascent,
    init: Witness | None,
    count: int,
) -> tuple[Optimum, Array]:
    objective, sizes = Objective.between(samples, p), (len(samples.x), len(samples.y))
    num_starts, num_steps = effort(solver, *sizes, several=True)
    starts = several.draw_starts(key, objective, num_starts, count, *sizes)
    if init is not None:
        warm = _warm_starts(init, objective, samples)[:, :count]
        warm = jnp.pad(warm, ((0, 0), (0, count - warm.shape[1])))
        starts = jnp.concatenate([jnp.where(warm.any(axis=0), warm, starts[0])[None], starts])
    distances, functions, residuals, converged = several.ascend(
        embedding, objective, starts, num_steps, *sizes
    )
    multipliers = matmul((functions.values - functions.values[0]).T, residuals)
    witnesses = as_witness(embedding, functions, samples)
    return Optimum(distances, witnesses, residuals, multipliers, None), converged
