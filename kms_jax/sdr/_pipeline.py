"""The paper's way to a witness: solve the relaxation, reduce the rank, and round."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples
from kms_jax._distance.witness import Witness
from kms_jax._kernels.embedding import Embedding
from kms_jax._kernels.kernels import Kernel
from kms_jax.sdr._problem import Problem, Solver, build
from kms_jax.sdr._rank import reduce_rank
from kms_jax.sdr._rounding import round_to_witness, rounding_starts


def _solve_and_reduce(problem: Problem, solver: Solver, key: Array) -> Array:
    """Each step is as printed. Rank reduction is defined only for equal, unweighted samples."""
    factor, samples = solver.solve(problem, key=key).factor, problem.samples
    if len(samples.x) == len(samples.y) and samples.x_weights is None:
        return reduce_rank(problem, factor, tolerance=None).factor
    return factor


def fit_witness(
    samples: Samples, kernel: Kernel, rank: int | None, solver: Solver, key: Array
) -> Witness:
    problem = build(samples, kernel, rank)
    factor = _solve_and_reduce(problem, solver, key)
    return round_to_witness(problem, factor, num_draws=0, num_steps=0).witness


def prepare_refit(
    pooled: Samples, kernel: Kernel, rank: int | None, solver: Solver, key: Array
) -> tuple[Embedding, Callable[[Samples, Array], Array]]:
    """Builds the features once.

    The function takes samples and the place of each of their rows among the pooled rows, and gives
    the parameters of their witness in the pooled rows' embedding.
    """
    shared = build(pooled, kernel, rank)

    def fit(samples: Samples, order: Array) -> Array:
        features = shared._transposed.T[order]
        x, y = jnp.split(features, [len(samples.x)])
        problem = replace(
            shared, x_features=x, y_features=y, _transposed=features.T, samples=samples
        )
        leading = rounding_starts(shared, _solve_and_reduce(problem, solver, key), key, 0)
        return shared._embedding.parameters(leading[:, 0])

    return shared._embedding, fit
