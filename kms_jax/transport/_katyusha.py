"""Algorithm 2 of the paper: stochastic gradients with Katyusha momentum on the entropic dual.

It is the method of Xie, Luo and Huo (2022). In the paper's symbols, `snapshot` is lambda-tilde,
`short` is y, `long` is z, `point` is lambda, `strength` is eta and `momentum` is tau.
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
from kms_jax.transport._entropic import regularization, softmin_plan
from kms_jax.transport._problem import Problem, Solution, as_solution
from kms_jax.transport._rounding import round_plan

_EPOCHS_PER_CHECK = 10  # A check rounds a whole plan, so it would slow every epoch.


class KatyushaState(NamedTuple):
    epoch: Array
    snapshot: Array
    short: Array
    long: Array
    # The paper's D and C: the weighted sum of the plans, and of their weights.
    plan_sum: Array
    weight_sum: Array


def epoch(state: KatyushaState, problem: Problem, strength: Array, key: Array) -> KatyushaState:
    """One outer iteration: a full gradient, and then `n` stochastic steps."""
    rows, columns = problem.marginals
    momentum = 2 / (state.epoch + 4).astype(strength.dtype)
    long_step = strength / (9 * momentum)
    full_gradient = softmin_plan(problem, state.snapshot, strength).sum(axis=0) - columns

    def step(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        short, long = carry
        point = momentum * long + state.snapshot / 2 + (0.5 - momentum) * short
        here, there = jax.nn.softmax(
            (jnp.stack([point, state.snapshot]) - problem.cost[row]) / strength
        )
        gradient = full_gradient + here - there
        short = point - strength * gradient / 9
        return (short, long - long_step * gradient / 2), jnp.stack([short, point])

    row_key, pick_key = jax.random.split(jax.random.fold_in(key, state.epoch))
    sampled = jax.random.choice(row_key, len(rows), (len(rows),), p=rows)
    (short, long), path = lax.scan(step, (state.short, state.long), sampled)
    plan = softmin_plan(problem, jax.random.choice(pick_key, path[:, 1]), strength)
    return KatyushaState(
        state.epoch + 1,
        path[:, 0].mean(axis=0),
        short,
        long,
        state.plan_sum + plan / momentum,
        state.weight_sum + 1 / momentum,
    )


@dataclasses.dataclass(frozen=True)
class Katyusha:
    """Algorithm 2. The paper gives its length only in order, so it runs until the gap closes.

    Attributes:
        max_epochs: A cap on the outer iterations. A solution is feasible even if it stops there.
    """

    max_epochs: int = 100_000

    def __post_init__(self) -> None:
        check_count("max_epochs", self.max_epochs)

    @program("heavy", static=("self",))
    def solve(
        self,
        problem: Problem,
        accuracy: ArrayLike,
        *,
        key: Array | None = None,
        init: Array | None = None,
    ) -> Solution:
        """See `Solver.solve`. It stops when `upper - lower <= accuracy`, which proves it."""
        draws = jax.random.key(0) if key is None else key
        rows, columns = problem.marginals
        strength = regularization(problem, accuracy / (8 * math.log(max(*problem.cost.shape, 2))))

        def advance(carry: tuple[KatyushaState, Solution]) -> tuple[KatyushaState, Solution]:
            count = jnp.minimum(_EPOCHS_PER_CHECK, self.max_epochs - carry[0].epoch)
            state = lax.fori_loop(
                0, count, lambda _, s: epoch(s, problem, strength, draws), carry[0]
            )
            plan = round_plan(state.plan_sum / state.weight_sum, rows, columns)
            return state, as_solution(problem, plan, state.snapshot)

        def unfinished(carry: tuple[KatyushaState, Solution]) -> Array:
            state, solution = carry
            return (solution.upper - solution.lower > accuracy) & (state.epoch < self.max_epochs)

        start = jnp.zeros_like(columns) if init is None else init
        independent = as_solution(problem, jnp.outer(rows, columns), start)
        no_plan, no_weight = jnp.zeros_like(problem.cost), jnp.zeros((), start.dtype)
        first = KatyushaState(jnp.array(0), start, start, start, no_plan, no_weight)
        return lax.while_loop(unfinished, advance, (first, independent))[1]
