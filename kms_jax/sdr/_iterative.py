"""What the iterative solvers share: `solve` is `init`, a loop over `step`, and `solution`."""

import abc
from typing import Any, NamedTuple

from jax import Array, lax
from jax.typing import ArrayLike

from kms_jax._compiling.programs import program
from kms_jax._inputs.checks import check_count
from kms_jax._numerics.arithmetic import select
from kms_jax.sdr._problem import Problem, Solution


class StepInfo(NamedTuple):
    """What one step of a solver saw, in the units of `F`, with no allowance for rounding.

    Attributes:
        lower: `F(S)` at this step's `S`, less whatever the inner transport solver left unsolved.
        upper: A bound on the largest `F`. It takes an eigendecomposition, which a program under
            `jit` skips if it does not use this.
    """

    lower: Array
    upper: Array


class BestBounds(NamedTuple):
    """Bounds on the largest `F`, each followed by its evidence."""

    lower: Array
    # `S`, or a factor of it.
    point: Array
    potential: Array
    upper: Array
    plan: Array

    def narrowed(
        self, new: "BestBounds", *, takes_lower: bool = False, takes_upper: Array | bool = False
    ) -> "BestBounds":
        """The better of each two bounds, or the new one where that is taken in any case."""
        below = select(takes_lower | (new.lower > self.lower), new[:3], self[:3])
        above = select(takes_upper | (new.upper < self.upper), new[3:], self[3:])
        return BestBounds(*below, *above)


class Iterative(abc.ABC):
    """A solver whose loop you may write yourself.

    A state is a pytree of fixed shapes. Its `num_steps` counts as `max_steps` does, and its `done`
    says that `solve` would stop here. Stepping on is allowed. Its other fields are private.
    """

    @abc.abstractmethod
    def init(self, problem: Problem, rtol: ArrayLike = 0.01, *, key: Array | None = None) -> Any:
        """The state before the first step. The arguments are those of `solve`."""

    @abc.abstractmethod
    def step(
        self, problem: Problem, state: Any, *, key: Array | None = None
    ) -> tuple[Any, StepInfo]:
        """The next state. One key may serve all steps, as the step's number is folded into it."""

    @abc.abstractmethod
    def solution(self, problem: Problem, state: Any) -> Solution:
        """The solution after the steps so far."""

    @program("heavy", static=("self",))
    def solve(
        self, problem: Problem, rtol: ArrayLike = 0.01, *, key: Array | None = None
    ) -> Solution:
        """See `Solver.solve`."""
        check_count("max_steps", getattr(self, "max_steps", 1))
        state = lax.while_loop(
            lambda state: ~state.done,
            lambda state: self.step(problem, state, key=key)[0],
            self.init(problem, rtol, key=key),
        )
        return self.solution(problem, state)
