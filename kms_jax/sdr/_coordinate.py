"""The paper's rival BCD: Riemannian block coordinate descent.

It follows Wang, Gao and Xie (2022), "Two-sample test with kernel projected Wasserstein distance".
The blocks are the two potentials of the entropic transport problem and one unit direction.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from kms_jax._base.checks import check_count, check_positive
from kms_jax._base.numerics import normal, normalize, safe_divide
from kms_jax.sdr._problem import Problem, Solution
from kms_jax.transport._entropic import regularization, softmin_plan


class State(NamedTuple):
    direction: Array
    potential: Array
    plan: Array
    # The larger of the relative gradient and the error in the marginals.
    error: Array
    num_steps: Array


def step(state: State, problem: Problem, strength: Array, step_size: Array) -> State:
    inner = problem.cost(state.direction)
    rows, columns = inner.marginals
    row_sums = jax.nn.logsumexp((state.potential - inner.cost) / strength, axis=1)
    log_plan = (jnp.log(rows) - row_sums)[:, None] - inner.cost / strength
    potential = strength * (jnp.log(columns) - jax.nn.logsumexp(log_plan, axis=0))
    plan = softmin_plan(inner, potential, strength)

    gradient = problem.supergradient(plan, state.direction)
    value = jnp.sum(gradient * state.direction)
    tangent = gradient - value * state.direction
    error = jnp.maximum(
        safe_divide(jnp.linalg.norm(tangent), value), jnp.abs(plan.sum(axis=0) - columns).sum()
    )
    direction = normalize(state.direction + step_size * tangent)
    return State(direction, potential, plan, error, state.num_steps + 1)


@dataclasses.dataclass(frozen=True)
class BlockCoordinate:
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

    @functools.partial(jax.jit, static_argnums=0)
    def solve(
        self, problem: Problem, rtol: ArrayLike = 0.01, *, key: Array | None = None
    ) -> Solution:
        """See `Solver.solve`. It ignores `rtol`."""
        rows, columns = problem.samples.weights
        variances = problem._variances
        key = jax.random.key(0) if key is None else key
        draws = normal(key, variances.shape, variances.dtype)
        direction = normalize(jnp.sqrt(variances) * draws)[:, None]
        strength = regularization(problem.cost(direction), self.regularization * variances.max())
        step_size = safe_divide(self.step_size, variances.max())
        unknown = jnp.full_like(strength, jnp.inf)
        state = lax.while_loop(
            lambda state: (state.error > self.tolerance) & (state.num_steps < self.max_steps),
            lambda state: step(state, problem, strength, step_size),
            State(direction, 0 * columns, jnp.outer(rows, columns), unknown, jnp.array(0)),
        )
        return Solution(state.direction, state.potential, state.plan, state.num_steps)
