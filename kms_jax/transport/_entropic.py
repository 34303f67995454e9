"""Entropic transport by Sinkhorn's algorithm, through OTT-JAX."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kms_jax._base.checks import check_count, check_positive
from kms_jax._base.rounding import smallest_smoothing
from kms_jax.transport._problem import Problem, Solution, as_solution
from kms_jax.transport._rounding import round_plan


def regularization(problem: Problem, wanted: ArrayLike) -> Array:
    """`wanted`, raised to where `cost / regularization` still has digits after the point."""
    return jnp.maximum(jnp.asarray(wanted, problem.cost.dtype), smallest_smoothing(problem.cost))


def softmin_plan(problem: Problem, column_potential: Array, strength: Array) -> Array:
    """The entropic plan of a potential, with exact row sums (the paper's `pi(v)`)."""
    rows, _ = problem.marginals
    return rows[:, None] * jax.nn.softmax((column_potential - problem.cost) / strength, axis=1)


@dataclasses.dataclass(frozen=True)
class Entropic:
    """Sinkhorn's algorithm in the log domain, warm-started, and then `round_plan`.

    Attributes:
        max_iterations: A cap. A solution is feasible even if it stops there.
        threshold: The error in the marginals at which it stops.
    """

    max_iterations: int = 2000
    threshold: float = 1e-3

    def __post_init__(self) -> None:
        check_count("max_iterations", self.max_iterations)
        check_positive("threshold", self.threshold)

    @functools.partial(jax.jit, static_argnums=0)
    def solve(
        self,
        problem: Problem,
        accuracy: ArrayLike,
        *,
        key: Array | None = None,
        init: Array | None = None,
    ) -> Solution:
        """See `Solver.solve`."""
        # Importing OTT takes longer than importing JAX, and most programs never need it.
        from ott.geometry.geometry import Geometry
        from ott.problems.linear.linear_problem import LinearProblem
        from ott.solvers.linear.sinkhorn import Sinkhorn

        rows, columns = problem.marginals
        # Entropy raises the plan's cost by at most `strength * log(min(n, m))`.
        strength = regularization(problem, accuracy / math.log(min(problem.cost.shape) + 1))
        start = jnp.zeros_like(columns) if init is None else init / strength
        start = jnp.where(columns > 0, start, -jnp.inf)
        scaled = problem.cost / strength
        row_start = jnp.log(rows) - jax.nn.logsumexp(start - scaled, axis=1)
        output = Sinkhorn(
            threshold=self.threshold,
            max_iterations=self.max_iterations,
            inner_iterations=min(10, self.max_iterations),
        )(LinearProblem(Geometry(scaled, epsilon=1.0), rows, columns), init=(row_start, start))
        potential = (output.g * strength).astype(scaled.dtype)
        plan = round_plan(softmin_plan(problem, potential, strength), rows, columns)
        return as_solution(problem, plan, potential)
