"""A transport problem between weighted points, its solution, and the protocol of solvers."""

from typing import NamedTuple, Protocol

import chex
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kms_jax._arrays.pytree import pytree_dataclass
from kms_jax._inputs.samples import as_floats


class Solution(NamedTuple):
    """A feasible plan and feasible potentials, which bracket the optimal cost.

    Attributes:
        plan: [n, m] with the problem's marginals (the paper's `pi`).
        row_potential: [n] the paper's `f`.
        column_potential: [m] the paper's `g`, with `f[i] + g[j] <= cost[i, j]`.
        lower: The value of the potentials.
        upper: The cost of the plan.
    """

    plan: Array
    row_potential: Array
    column_potential: Array
    lower: Array
    upper: Array


@pytree_dataclass
class Problem:
    """Minimise `sum(plan * cost)` over plans with the given marginals.

    Attributes:
        cost: [n, m] finite costs.
        row_weights: [n] non-negative and summing to 1, or None for uniform weights.
        column_weights: [m] likewise.
    """

    cost: Array
    row_weights: Array | None = None
    column_weights: Array | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "cost", as_floats(self.cost))
        chex.assert_rank(self.cost, 2, exception_type=ValueError)
        for size, name in zip(self.cost.shape, ("row_weights", "column_weights"), strict=True):
            if (weights := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_floats(weights, self.cost.dtype))
                chex.assert_shape(
                    getattr(self, name), (size,), custom_message=name, exception_type=ValueError
                )

    @property
    def marginals(self) -> tuple[Array, Array]:
        (n, m), dtype = self.cost.shape, self.cost.dtype
        rows = jnp.full(n, 1 / n, dtype) if self.row_weights is None else self.row_weights
        columns = jnp.full(m, 1 / m, dtype) if self.column_weights is None else self.column_weights
        return rows, columns


def feasible_potentials(problem: Problem, column_potential: Array) -> tuple[Array, Array, Array]:
    """The tightest feasible potentials near any given one (c-transforms), and their value."""
    rows, columns = problem.marginals
    usable = (columns > 0) & jnp.isfinite(column_potential)
    guess = jnp.where(usable, column_potential, jnp.where(usable.any(), -jnp.inf, 0))
    # A constant in the potentials changes nothing, but would cost precision.
    row_potential = jnp.min(problem.cost - (guess - guess.max()), axis=1)
    slack = problem.cost - row_potential[:, None]
    column_potential = jnp.min(slack, axis=0)
    value = jnp.sum(rows * row_potential) + jnp.sum(columns * column_potential)
    return row_potential, column_potential, value


def as_solution(problem: Problem, plan: Array, column_potential: Array) -> Solution:
    """The solution of a feasible plan and any potential."""
    return Solution(
        plan, *feasible_potentials(problem, column_potential), jnp.sum(plan * problem.cost)
    )


class Solver(Protocol):
    """An optimal transport solver. It must be hashable, as a frozen dataclass is."""

    def solve(
        self,
        problem: Problem,
        accuracy: ArrayLike,
        *,
        key: Array | None = None,
        init: Array | None = None,
    ) -> Solution:
        """Aims for a plan within `accuracy` of the optimal cost (the paper's `epsilon`).

        Args:
            problem: The costs and weights.
            accuracy: Positive, in the units of the cost.
            key: For a solver that draws random numbers.
            init: [m] a column potential to start from.
        """
