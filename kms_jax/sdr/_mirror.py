"""Algorithm 1 of the paper: inexact mirror ascent on the spectrahedron."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from kms_jax._compiling.programs import program
from kms_jax._inputs.checks import check_count, check_positive, check_solver
from kms_jax._numerics import linalg
from kms_jax._numerics.arithmetic import largest_in_batch, safe_divide, select
from kms_jax.sdr._iterative import BestBounds, Iterative, StepInfo
from kms_jax.sdr._problem import Problem, Solution, factorize
from kms_jax.transport._entropic import Entropic
from kms_jax.transport._exact import Exact
from kms_jax.transport._problem import Solution as Plan
from kms_jax.transport._problem import Solver as TransportSolver

_STEPS_PER_CHECK = 10  # A check costs a transport problem and an eigendecomposition.
# exp of the second is still far from overflow in float32, and an adaptive step stays below it.
_LONGEST_STEP, _SAFE_EXPONENT = 30.0, 40.0


class MirrorState(NamedTuple):
    num_steps: Array
    done: Array
    rtol: Array
    # `S` has eigenvalues too small to take the logarithm of, so that is carried along.
    log_matrix: Array
    matrix: Array
    potential: Array
    mean_matrix: Array
    mean_plan: Array
    # The sum over the steps of how much each gained beyond its linear prediction.
    overshoot: Array
    best: BestBounds


def exponentiate(log_matrix: Array, growth: Array) -> tuple[Array, Array]:
    """`exp(log_matrix)` scaled to trace 1, and the logarithm of the trace that it had.

    `growth` bounds the largest eigenvalue, which is shifted to 0 if it could overflow.
    """
    shift = lax.cond(
        largest_in_batch(growth) <= _SAFE_EXPONENT,
        lambda: jnp.zeros_like(growth),
        lambda: linalg.largest_eigenvalue(log_matrix),
    )
    identity = jnp.eye(len(log_matrix), dtype=log_matrix.dtype)
    matrix = linalg.exponential(log_matrix - shift * identity)
    trace = jnp.trace(matrix)
    return (matrix + matrix.T) / (2 * trace), shift + jnp.log(trace)


@dataclasses.dataclass(frozen=True)
class MirrorAscent(Iterative):
    """Algorithm 1. By default its step adapts, and it stops on the duality gap.

    A step is `S <- exp(log S + gamma V(plan))`, scaled to trace 1, with the optimal plan at `S`.

    Attributes:
        transport: The solver of the inner transport problem. By default `Exact` for equal sizes
            without weights, and `Entropic` otherwise.
        max_steps: A cap on the steps (the paper's `T`).
        step_size: A constant step (the paper's `gamma`). With one, the algorithm is as printed:
            it takes all `max_steps` and returns their plain average.
        accuracy: The inner accuracy (the paper's `epsilon`). By default it follows the gap.
        step_scale: A factor on the adaptive step.
    """

    transport: TransportSolver | None = None
    max_steps: int = 2000
    step_size: float | None = None
    accuracy: float | None = None
    step_scale: float = 1.0

    def __post_init__(self) -> None:
        check_solver("transport", self.transport, "kms.transport.Exact()")
        # The theorem asks for more steps than `solve` could count.
        check_count("max_steps", self.max_steps, is_limited=False)
        check_positive("step_scale", self.step_scale)
        for name in ("step_size", "accuracy"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))

    @classmethod
    def from_theorem(
        cls, problem: Problem, precision: float, transport: TransportSolver | None = None
    ) -> "MirrorAscent":
        """The `T`, `epsilon` and `gamma` of Theorem 4.4, for `F(S)` within `precision` of optimal.

        Look at `max_steps` before you run it: it exceeds 10^8 at a precision of 1%.
        """
        check_positive("precision", precision)
        identity = jnp.eye(problem.x_features.shape[1], dtype=problem.x_features.dtype)
        largest_cost = max(float(problem.cost(identity).cost.max()), precision)
        log_size = math.log(len(problem._basis))
        num_steps = math.ceil(16 * largest_cost**2 * log_size / precision**2)
        step_size = log_size / (largest_cost * math.sqrt(num_steps))
        return cls(transport, num_steps, step_size, precision / 4)

    def _inner(self, problem: Problem) -> TransportSolver:
        if self.transport is not None:
            return self.transport
        samples = problem.samples
        unweighted = samples.x_weights is None and samples.y_weights is None
        return Exact() if unweighted and len(samples.x) == len(samples.y) else Entropic(500)

    def _transport(
        self, problem: Problem, state: MirrorState, matrix: Array, key: Array | None
    ) -> Plan:
        gap = jnp.minimum(state.best.upper - state.best.lower, state.best.upper)
        return self._inner(problem).solve(
            problem._matrix_cost(matrix),
            jnp.full_like(gap, self.accuracy) if self.accuracy else gap / 4,
            key=jax.random.key(0) if key is None else key,
            init=state.potential,
        )

    def _bracket(self, problem: Problem, state: MirrorState) -> BestBounds:
        """The best bounds, those of the averages included."""
        matrix, plan = state.mean_matrix, state.mean_plan
        inner = self._transport(problem, state, matrix, None)
        upper = problem._largest_value(plan)
        new = BestBounds(inner.lower, matrix, inner.column_potential, upper, plan)
        return state.best.narrowed(new, takes_lower=self.step_size is not None)

    def _checked(self, problem: Problem, state: MirrorState, is_due: Array) -> MirrorState:
        best = lax.cond(
            largest_in_batch(is_due),
            lambda: select(is_due, self._bracket(problem, state), state.best),
            lambda: state.best,
        )
        done = state.num_steps >= min(self.max_steps, 2**31 - 1)
        if self.step_size is None:
            done |= problem._is_closed(best.lower, best.upper, state.rtol)
        return state._replace(best=best, done=done)

    @program("heavy", static=("self",))
    def init(
        self, problem: Problem, rtol: ArrayLike = 0.01, *, key: Array | None = None
    ) -> MirrorState:
        """`S` starts as a multiple of the identity."""
        rows, columns = problem.samples.weights
        dimension = problem.x_features.shape[1]
        identity, plan = jnp.eye(dimension, dtype=rows.dtype), jnp.outer(rows, columns)
        matrix, potential = identity / dimension, jnp.zeros_like(columns)
        upper = problem._largest_value(plan)
        return MirrorState(
            num_steps=jnp.int32(0),
            done=problem._is_closed(-upper, upper, rtol) & (self.step_size is None),
            rtol=jnp.asarray(rtol, rows.dtype),
            log_matrix=-math.log(dimension) * identity,
            matrix=matrix,
            potential=potential,
            mean_matrix=matrix,
            mean_plan=plan,
            overshoot=jnp.zeros((), rows.dtype),
            best=BestBounds(-upper, matrix, potential, upper, plan),
        )

    @program("heavy", static=("self",))
    def step(
        self, problem: Problem, state: MirrorState, *, key: Array | None = None
    ) -> tuple[MirrorState, StepInfo]:
        """One step of Algorithm 1. Every tenth also checks the gap of the averages."""
        key = jax.random.fold_in(jax.random.key(0) if key is None else key, state.num_steps)
        inner = self._transport(problem, state, state.matrix, key)
        gradient = problem.supergradient(inner.plan)
        length = jnp.linalg.norm(gradient)
        count = (state.num_steps + 1).astype(length.dtype)
        if self.step_size is None:
            # The rule of AdaHedge (de Rooij et al., 2014): the step falls only as it overshoots.
            longest = safe_divide(_LONGEST_STEP, length)
            adapted = self.step_scale * math.log(len(gradient) + 1) / 3 / state.overshoot
            # The average weighs step t by about t^2, to forget the poor start.
            size, weight = jnp.minimum(adapted, longest), 3 / (count + 2)
        else:
            size, weight = jnp.full_like(length, self.step_size), 1 / count

        log_matrix = state.log_matrix + size * (gradient + gradient.T) / 2
        matrix, log_trace = exponentiate(log_matrix, size * length)
        overshoot = safe_divide(log_trace, size) - jnp.sum(gradient * state.matrix)
        state = state._replace(
            num_steps=state.num_steps + 1,
            log_matrix=log_matrix - log_trace * jnp.eye(len(matrix), dtype=matrix.dtype),
            matrix=matrix,
            potential=inner.column_potential,
            mean_matrix=state.mean_matrix + weight * (state.matrix - state.mean_matrix),
            mean_plan=state.mean_plan + weight * (inner.plan - state.mean_plan),
            overshoot=state.overshoot + jnp.maximum(overshoot, 0),
        )
        state = self._checked(problem, state, state.num_steps % _STEPS_PER_CHECK == 0)
        return state, StepInfo(inner.lower, problem._largest_value(state.mean_plan))

    @program("heavy", static=("self",))
    def solution(self, problem: Problem, state: MirrorState) -> Solution:
        """The best of the averages that were checked, or with a `step_size` the last."""
        best = self._checked(problem, state, state.num_steps % _STEPS_PER_CHECK != 0).best
        return Solution(factorize(best.point), best.potential, best.plan, state.num_steps)
