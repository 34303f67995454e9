"""The paper's way to a witness: solve the relaxation, reduce the rank, and round."""

import jax.numpy as jnp
from jax import Array

from kms_jax._base.inputs import Samples
from kms_jax._base.pytree import replace
from kms_jax._distance.api import Distance
from kms_jax.sdr._problem import Problem, Solver
from kms_jax.sdr._rank import reduce_rank
from kms_jax.sdr._rounding import round_to_witness


def solve_and_round(problem: Problem, solver: Solver, key: Array) -> Distance:
    """Each step is as printed. Rank reduction is defined only for equal, unweighted samples."""
    factor, samples = solver.solve(problem, key=key).factor, problem.samples
    if len(samples.x) == len(samples.y) and samples.x_weights is None:
        factor = reduce_rank(problem, factor, tolerance=None).factor
    return round_to_witness(problem, factor, num_draws=0, num_steps=0)


def relabel(problem: Problem, order: Array, samples: Samples) -> Problem:
    """The problem of `samples`, which are the pooled rows in `order`, with the same features."""
    features, n = jnp.concatenate([problem.x_features, problem.y_features])[order], len(samples.x)
    return replace(
        problem,
        x_features=features[:n],
        y_features=features[n:],
        _transposed=features.T,
        samples=samples,
        _embedding=problem._embedding.take(order),
        _basis=problem._basis[order],
    )
