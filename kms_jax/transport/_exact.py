"""Exact transport between equally many unweighted points: an assignment."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from kms_jax._compiling.programs import program
from kms_jax._numerics.arithmetic import epsilon
from kms_jax.transport._problem import Problem, Solution, as_solution


def assign(cost: Array) -> Array:
    """[n, n] -> [n] the column of each row in a cheapest assignment (the paper's `sigma`)."""
    # Optax keeps its potentials in the default float type.
    rows, columns = optax.assignment.hungarian_algorithm(cost.astype(float))
    return jnp.zeros_like(columns).at[rows].set(columns)


def _column_potential(cost: Array, assignment: Array) -> Array:
    """Potentials that are tight on an optimal assignment: shortest paths, by Bellman-Ford."""
    extra_cost = cost - jnp.take_along_axis(cost, assignment[:, None], axis=1)
    # Rounding can leave a cycle of slightly negative cost, which would never settle.
    tolerance = epsilon(cost) * jnp.abs(cost).max()

    def relax(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        potential, _, rounds = carry
        shorter = jnp.min(potential[assignment][:, None] + extra_cost, axis=0)
        return shorter, jnp.any(shorter < potential - tolerance), rounds + 1

    start = jnp.zeros(len(cost), cost.dtype), jnp.array(True), jnp.array(0)
    return lax.while_loop(lambda carry: carry[1] & (carry[2] <= len(cost)), relax, start)[0]


def check_assignable(problem: Problem, user: str) -> None:
    n, m = problem.cost.shape
    if n != m or problem.row_weights is not None or problem.column_weights is not None:
        cause = f"the sizes are {n} and {m}" if n != m else "weights were given"
        raise ValueError(f"{user} needs samples of equal size without weights, but {cause}.")


@dataclasses.dataclass(frozen=True)
class Exact:
    """The Hungarian algorithm, with dual potentials. For equal sizes without weights only."""

    @program("heavy", static=("self",))
    def solve(
        self,
        problem: Problem,
        accuracy: ArrayLike = 0.0,
        *,
        key: Array | None = None,
        init: Array | None = None,
    ) -> Solution:
        """See `Solver.solve`. The solution is optimal whatever the accuracy."""
        check_assignable(problem, "transport.Exact")
        cost = problem.cost
        # The reduced costs of a good potential have the same optimum, and shorter searches.
        reduced = cost if init is None else cost - init
        assignment = assign(reduced - reduced.min(axis=1, keepdims=True))
        plan = jax.nn.one_hot(assignment, len(cost), dtype=cost.dtype) / len(cost)
        return as_solution(problem, plan, _column_potential(cost, assignment))
