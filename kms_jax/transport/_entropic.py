"""Entropic transport by Sinkhorn's algorithm."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from kms_jax._compiling.programs import program
from kms_jax._inputs.checks import check_count, check_positive
from kms_jax._numerics.arithmetic import matmul, safe_divide
from kms_jax._numerics.rounding import smallest_smoothing
from kms_jax.transport._problem import Problem, Solution, as_solution
from kms_jax.transport._rounding import round_plan

# Entries that underflowed stay negligible under two such factors.
_LARGEST_FACTOR = 1e12
_STEPS_PER_ROUND = 100  # Longer rounds need fewer logarithms, but their factors can hit that cap.


def regularization(problem: Problem, wanted: ArrayLike) -> Array:
    """`wanted`, raised to where `cost / regularization` still has digits after the point."""
    floor = smallest_smoothing(lax.stop_gradient(problem.cost))
    return jnp.maximum(jnp.asarray(wanted, problem.cost.dtype), floor)


def softmin_plan(problem: Problem, column_potential: Array, strength: Array) -> Array:
    """The entropic plan of a potential, with exact row sums (the paper's `pi(v)`)."""
    rows, _ = problem.marginals
    return rows[:, None] * jax.nn.softmax((column_potential - problem.cost) / strength, axis=1)


class Scaling(NamedTuple):
    """Factors on a plan's rows and columns."""

    rows: Array
    columns: Array
    # The L1 error of the column sums. The row sums are exact.
    error: Array
    num_steps: Array


def scale_plan(
    plan: Array, rows: Array, columns: Array, max_steps: ArrayLike, threshold: float = 0.0
) -> Scaling:
    """Sinkhorn's steps toward these marginals, from a plan whose row sums are exact."""

    def ratio(weights: Array, sums: Array) -> Array:
        return jnp.minimum(safe_divide(weights, sums), _LARGEST_FACTOR)

    def step(carry: tuple[Scaling, Array]) -> tuple[Scaling, Array]:
        column_factors = ratio(columns, carry[1])
        row_factors = ratio(rows, matmul(plan, column_factors))
        sums = matmul(row_factors, plan)
        error = jnp.abs(column_factors * sums - columns).sum()
        return Scaling(row_factors, column_factors, error, carry[0].num_steps + 1), sums

    sums = plan.sum(axis=0)
    ones = jnp.ones_like(rows), jnp.ones_like(columns)
    start = Scaling(*ones, jnp.abs(sums - columns).sum(), jnp.array(0))
    return lax.while_loop(
        lambda carry: (carry[0].error > threshold) & (carry[0].num_steps < max_steps),
        step,
        (start, sums),
    )[0]


def log_step(cost: Array, rows: Array, columns: Array, potential: Array) -> Array:
    """One of Sinkhorn's steps on a column potential, at a strength of 1. Nothing can underflow."""
    row_potential = jnp.log(rows) - jax.nn.logsumexp(potential - cost, axis=1)
    return jnp.log(columns) - jax.nn.logsumexp(row_potential[:, None] - cost, axis=0)


def _converge(
    cost: Array, rows: Array, columns: Array, potential: Array, max_steps: int, threshold: float
) -> Array:
    """Rounds of one step in the log domain and many by products, which are ten times faster.

    This is the absorption of Schmitzer (2019), which OTT lacks.
    """

    def absorb(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        potential, _, num_steps = carry
        potential = log_step(cost, rows, columns, potential)
        plan = rows[:, None] * jax.nn.softmax(potential - cost, axis=1)
        count = jnp.minimum(_STEPS_PER_ROUND, max_steps - num_steps - 1)
        scaling = scale_plan(plan, rows, columns, count, threshold)
        potential += jnp.log(jnp.maximum(scaling.columns, 1 / _LARGEST_FACTOR))
        return potential, scaling.error, num_steps + 1 + scaling.num_steps

    start = potential, jnp.array(jnp.inf, cost.dtype), jnp.array(0)
    return lax.while_loop(
        lambda carry: (carry[1] > threshold) & (carry[2] < max_steps), absorb, start
    )[0]


@jax.custom_jvp
def _as_optimum(potential: Array, cost: Array, rows: Array, columns: Array) -> Array:
    """The column potential, with the derivatives that keep its plan's column sums right.

    They follow from the implicit function theorem. OTT's own need a host callback.
    """
    return potential


@_as_optimum.defjvp
def _implicit_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    potential, (cost, rows, columns) = _as_optimum(*primals), primals[1:]

    def excess(cost: Array, rows: Array, columns: Array) -> Array:
        return matmul(rows, jax.nn.softmax(potential - cost, axis=1)) - columns

    shares = jax.nn.softmax(potential - cost, axis=1)
    sums = matmul(rows, shares)

    def hessian(change: Array) -> Array:
        # The last term fixes the potential's constant, which changes no plan.
        spread = sums * change - matmul(rows * matmul(shares, change), shares)
        return spread + sums * jnp.sum(sums * change)

    change = jnp.where(columns > 0, jax.jvp(excess, primals[1:], tangents[1:])[1], 0)

    def solve(operator: Callable[[Array], Array], values: Array) -> Array:
        return jax.scipy.sparse.linalg.cg(operator, values, M=lambda a: safe_divide(a, sums))[0]

    # JAX cannot transpose `cg` itself.
    return potential, -lax.custom_linear_solve(hessian, change, solve, symmetric=True)


@dataclasses.dataclass(frozen=True)
class Entropic:
    """Sinkhorn's algorithm, stabilised and warm-started, and then `round_plan`.

    It minimises `sum(plan * (cost + eta * log(plan)))`, with `eta = accuracy / log(min(n, m) + 1)`.

    Attributes:
        max_iterations: A cap. A solution is feasible even if it stops there.
        threshold: The error in the marginals at which it stops.
    """

    max_iterations: int = 2000
    threshold: float = 1e-3

    def __post_init__(self) -> None:
        check_count("max_iterations", self.max_iterations)
        check_positive("threshold", self.threshold)

    @program("heavy", static=("self",))
    def solve(
        self,
        problem: Problem,
        accuracy: ArrayLike,
        *,
        key: Array | None = None,
        init: Array | None = None,
    ) -> Solution:
        """See `Solver.solve`."""
        rows, columns = problem.marginals
        # Entropy raises the plan's cost by at most `strength * log(min(n, m))`.
        strength = regularization(problem, accuracy / math.log(min(problem.cost.shape) + 1))
        start = jnp.zeros_like(columns) if init is None else init / strength
        start = jnp.where(columns > 0, start, -jnp.inf)
        scaled = problem.cost / strength
        fixed = lax.stop_gradient((scaled, rows, columns, start))
        start = _converge(*fixed, self.max_iterations - 1, self.threshold)
        potential = strength * _as_optimum(log_step(*fixed[:3], start), scaled, rows, columns)
        plan = round_plan(softmin_plan(problem, potential, strength), rows, columns)
        return as_solution(problem, plan, potential)
