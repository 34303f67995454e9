"""From a solution of the relaxation to a witness."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._compiling.programs import program
from kms_jax._distance.ascent import Stage, climb
from kms_jax._distance.effort import schedule
from kms_jax._distance.objective import Objective
from kms_jax._distance.result import Distance
from kms_jax._distance.search import as_optimum
from kms_jax._inputs.checks import check_count
from kms_jax._numerics import linalg
from kms_jax._numerics.arithmetic import matmul, nan_unless, normal
from kms_jax.sdr._problem import Problem


def rounding_starts(problem: Problem, factor: Array, key: Array, num_draws: int) -> Array:
    """[n + m, 1 + num_draws] coefficients: the top eigenvector of `S`, then draws of N(0, S)."""
    leading = linalg.eigh(matmul(factor.T, factor))[1][:, -1]
    draws = normal(key, (factor.shape[1], num_draws), factor.dtype)
    return matmul(problem._basis, matmul(factor, jnp.column_stack([leading, draws])))


@program("heavy", static=("num_draws", "num_steps"))
def round_to_witness(
    problem: Problem,
    factor: Array,
    *,
    key: Array | None = None,
    num_draws: int = 15,
    num_steps: int = 60,
) -> Distance:
    """The best witness among the leading eigenvector of `S` and Gaussian draws, after ascent.

    Args:
        problem: The relaxation.
        factor: [r, k] with `S = factor @ factor.T`.
        key: Draws the Gaussian vectors. Without it they are fixed.
        num_draws: How many. With 0, only the leading eigenvector is used, as in the paper.
        num_steps: Steps of ascent from each. With 0 there is no polish, as in the paper.
    """
    chex.assert_shape(factor, (problem.x_features.shape[1], None), exception_type=ValueError)
    key = jax.random.key(0) if key is None else key
    starts = rounding_starts(problem, factor, key, check_count("num_draws", num_draws, 0))
    embedding, samples = problem._embedding, problem.samples
    objective, starts = Objective.between(samples, 2.0), starts.T[..., None]
    # A search measures its starts even if its one step has no length.
    stages = [Stage([0.0])]
    if check_count("num_steps", num_steps, 0):
        stages = schedule(starts, num_steps, samples.sizes)
    best = climb(embedding, objective, starts, stages)
    found = as_optimum(embedding, objective, best, num_steps).as_distance(embedding, samples)
    return nan_unless(jnp.isfinite(problem._slack), found)
