"""The paper's rival BCD: Riemannian block coordinate descent.

It follows Wang, Gao and Xie (2022), "Two-sample test with kernel projected Wasserstein distance".
It maximises the entropic transport cost under `(M_ij @ w)^2` over unit vectors `w`. The blocks are
`w` and the two potentials.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kms_jax._compiling.programs import program
from kms_jax._inputs.checks import check_count, check_positive
from kms_jax._numerics.arithmetic import normal, normalize, safe_divide
from kms_jax.sdr._iterative import Iterative, StepInfo
from kms_jax.sdr._problem import Problem, Solution
from kms_jax.transport._entropic import log_step, regularization, softmin_plan
from kms_jax.transport._problem import feasible_potentials
from kms_jax.transport._rounding import round_plan


class CoordinateState(NamedTuple):
    num_steps: Array
    done: Array
    strength: Array
    direction: Array
    potential: Array
    plan: Array


@dataclasses.dataclass(frozen=True)
class BlockCoordinate(Iterative):
    """Finds a stationary point of rank 1 from a random start, so its gap need not close.

    Attributes:
        regularization: The entropic strength, as a share of the leading kernel principal variance.
        step_size: The step on the sphere, in units of one over that variance.
        tolerance: It stops when the relative gradient and the marginals' error are below this.
        max_steps: A cap on the steps.
    """

    regularization: float = 0.05
    step_size: float = 0.1
    tolerance: float = 3e-3
    max_steps: int = 3000

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        for name in ("regularization", "step_size", "tolerance"):
            check_positive(name, getattr(self, name))

    @program("heavy", static=("self",))
    def init(
        self, problem: Problem, rtol: ArrayLike = 0.01, *, key: Array | None = None
    ) -> CoordinateState:
        """A random direction. This solver ignores `rtol`."""
        rows, columns = problem.samples.weights
        variances = problem._variances
        key = jax.random.key(0) if key is None else key
        draws = normal(key, variances.shape, variances.dtype)
        direction = normalize(jnp.sqrt(variances) * draws)[:, None]
        strength = regularization(problem.cost(direction), self.regularization * variances.max())
        plan = jnp.outer(rows, columns)
        return CoordinateState(
            jnp.int32(0), jnp.array(False), strength, direction, 0 * columns, plan
        )

    @program("heavy", static=("self",))
    def step(
        self, problem: Problem, state: CoordinateState, *, key: Array | None = None
    ) -> tuple[CoordinateState, StepInfo]:
        """One of Sinkhorn's steps on the potentials, and one on the sphere."""
        inner, strength = problem.cost(state.direction), state.strength
        rows, columns = inner.marginals
        potential = strength * log_step(
            inner.cost / strength, rows, columns, state.potential / strength
        )
        plan = softmin_plan(inner, potential, strength)

        gradient = problem.supergradient(plan, state.direction)
        value = jnp.sum(gradient * state.direction)
        tangent = gradient - value * state.direction
        error = jnp.maximum(
            safe_divide(jnp.linalg.norm(tangent), value), jnp.abs(plan.sum(axis=0) - columns).sum()
        )
        size = safe_divide(self.step_size, problem._variances.max())
        direction, num_steps = normalize(state.direction + size * tangent), state.num_steps + 1
        done = ~(error > self.tolerance) | (num_steps >= self.max_steps)
        *_, lower = feasible_potentials(inner, potential)
        info = StepInfo(lower, problem._largest_value(round_plan(plan, rows, columns)))
        return CoordinateState(num_steps, done, strength, direction, potential, plan), info

    def solution(self, problem: Problem, state: CoordinateState) -> Solution:
        """The last direction."""
        return Solution(state.direction, state.potential, state.plan, state.num_steps)
