"""The default solver: rounds of quasi-Newton ascent on a thin factor `L` of `S = L L^T`.

The smoothing falls whenever it, rather than the ascent, is what keeps the bounds apart. A step
costs `O(n^2 rank)`; only the start of a round factorises a matrix.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from kms_jax._compiling.programs import program
from kms_jax._inputs.checks import check_count
from kms_jax._numerics import linalg
from kms_jax._numerics.arithmetic import matmul, normal, normalize
from kms_jax.sdr._iterative import BestBounds, Iterative, StepInfo
from kms_jax.sdr._problem import Problem, Solution
from kms_jax.sdr._smoothed import Point, climb, smoothed_plan
from kms_jax.transport._entropic import regularization, scale_plan
from kms_jax.transport._problem import feasible_potentials
from kms_jax.transport._rounding import round_plan

# The bounds hold whatever these constants are. A round factorises one matrix, so a longer one
# costs less for each step, but notices later that the gap has closed.
_STEPS_PER_ROUND = 30
# Fewer of the first would waste more eigendecompositions, and of the second loosen the upper bound.
_LANCZOS_STEPS, _BALANCING_STEPS = 32, 30
# As shares of the cost, and of the last strength. Less smoothing has less bias, but ascends slower.
_FIRST_STRENGTH, _STRENGTH_DECAY = 0.03, 0.4


def _balance(plan: Array, rows: Array, columns: Array) -> Array:
    """Sinkhorn scalings first, as `round_plan` spreads what is missing at a high cost."""
    scaling = scale_plan(plan, rows, columns, _BALANCING_STEPS)
    return round_plan(scaling.rows[:, None] * plan * scaling.columns, rows, columns)


def _estimate_largest_value(problem: Problem, plan: Array, start: Array) -> Array:
    """A Lanczos estimate of the top eigenvalue of `V(plan)`. It errs low, so it is no bound."""
    depth = min(_LANCZOS_STEPS, len(start))

    def extend(basis: Array, index: Array) -> tuple[Array, Array]:
        image = problem.supergradient(plan, basis[index, :, None])[:, 0]
        fresh = image
        for _ in range(2):
            fresh = normalize(fresh - matmul(matmul(basis, fresh), basis))
        # Once the space is used up, only rounding is left, which is not orthogonal to it.
        fresh = jnp.where(jnp.abs(matmul(basis, fresh)).max() < 1e-3, fresh, 0)
        return basis.at[index + 1].set(fresh, mode="drop"), image

    basis = jnp.zeros((depth, len(start)), start.dtype).at[0].set(normalize(start))
    basis, images = lax.scan(extend, basis, jnp.arange(depth))
    return linalg.largest_eigenvalue(matmul(basis, images.T))


class FactoredState(NamedTuple):
    num_steps: Array
    done: Array
    rtol: Array
    point: Point
    strength: Array
    scale: Array
    # Its upper bound may be an estimate, which errs low.
    best: BestBounds


def _start_from(problem: Problem, factor: Array, rtol: ArrayLike) -> FactoredState:
    rows, columns = problem.samples.weights
    point, plan = Point(normalize(factor), jnp.zeros_like(columns)), jnp.outer(rows, columns)
    inner = problem.cost(point.factor)
    scale = regularization(inner, jnp.sum(plan * inner.cost))
    unknown = jnp.full_like(scale, jnp.inf)
    return FactoredState(
        num_steps=jnp.int32(0),
        done=jnp.array(False),
        rtol=jnp.asarray(rtol, scale.dtype),
        point=point,
        strength=scale * _FIRST_STRENGTH,
        scale=scale,
        best=BestBounds(-unknown, *point, unknown, plan),
    )


@dataclasses.dataclass(frozen=True)
class Factored(Iterative):
    """L-BFGS on a thin factor of `S` and a transport potential together. The default solver.

    Attributes:
        rank: The columns of the factor. By default it grows with the root of the sample size.
        max_steps: A cap on the L-BFGS steps.
    """

    rank: int | None = None
    max_steps: int = 3000

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        if self.rank is not None:
            check_count("rank", self.rank)

    @program("heavy", static=("self",))
    def init(
        self, problem: Problem, rtol: ArrayLike = 0.01, *, key: Array | None = None
    ) -> FactoredState:
        """A random factor."""
        num_rows, dimension = problem._basis.shape
        rank = min(self.rank or 16 * math.ceil(1.5 * num_rows**0.5 / 16), dimension)
        key = jax.random.key(0) if key is None else key
        draws = normal(key, (dimension, rank), problem.x_features.dtype)
        spread = jnp.sqrt(normalize(problem._variances)) + 1e-3
        return _start_from(problem, spread[:, None] * draws, rtol)

    @program("heavy", static=("self",))
    def step(
        self, problem: Problem, state: FactoredState, *, key: Array | None = None
    ) -> tuple[FactoredState, StepInfo]:
        """A round of 30 L-BFGS steps, and then new bounds and a new strength of smoothing."""
        left = self.max_steps - state.num_steps
        count = jnp.where(left > 0, jnp.minimum(_STEPS_PER_ROUND, left), _STEPS_PER_ROUND)
        point = climb(problem, state.point, state.strength, state.scale, count)
        inner = problem.cost(point.factor)
        *_, lower = feasible_potentials(inner, point.potential)
        plan = _balance(smoothed_plan(inner, point.potential, state.strength)[1], *inner.marginals)
        cost = jnp.sum(plan * inner.cost)
        known = jnp.maximum(jnp.fmax(lower, state.best.lower), problem._attained)

        # Only an estimate that would close the gap is worth a full eigendecomposition.
        estimate = _estimate_largest_value(problem, plan, point.factor.sum(axis=1))
        promising = problem._is_closed(known, estimate, state.rtol)
        upper = lax.cond(promising, problem._largest_value, lambda _: estimate, plan)
        closed = promising & problem._is_closed(known, upper, state.rtol)

        # Smoothing alone leaves a gap of about its strength.
        too_smooth = (upper - lower < 2 * state.strength) | (upper - cost < 0.01 * (cost - lower))
        strength = state.strength * jnp.where(too_smooth, _STRENGTH_DECAY, 1)
        state = state._replace(
            num_steps=state.num_steps + count,
            done=closed | (count >= left),
            point=point,
            strength=regularization(inner, strength),
            scale=regularization(inner, cost),
            best=state.best.narrowed(BestBounds(lower, *point, upper, plan), takes_upper=closed),
        )
        return state, StepInfo(lower, problem._largest_value(plan))

    def solution(self, problem: Problem, state: FactoredState) -> Solution:
        """The best factor and the best plan so far."""
        return Solution(state.best.point, state.best.potential, state.best.plan, state.num_steps)


def improve(
    problem: Problem, factor: Array, rtol: ArrayLike, max_steps: int, enough: Array
) -> Array:
    """Ascends from `factor`, at its rank, until the gap closes or F is `enough`."""
    return lax.while_loop(
        lambda state: ~state.done & (state.best.lower < enough),
        lambda state: Factored(max_steps=max_steps).step(problem, state)[0],
        _start_from(problem, factor, rtol),
    ).best.point
