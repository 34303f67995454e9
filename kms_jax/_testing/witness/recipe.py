"""The settings of a test with one witness."""

from typing import Any, NamedTuple

from kms_jax._boundary.checks import check_solver
from kms_jax._distance.ascent import Ascent


class Recipe(NamedTuple):
    """The settings that are compiled into a test with one witness."""

    method: str
    p: float
    solver: Any
    # The number of landmarks, or of the relaxation's features. None means the exact kernel.
    rank: int | None
    num_permutations: int
    batch_size: int | None
    # For refit on padded samples, how many of the pooled rows to keep.
    num_rows: int | None = None

    @property
    def relaxes(self) -> bool:
        return not isinstance(self.solver, Ascent | None)


def check_test_solver(solver: Any, method: str, p: float) -> None:
    if solver is not None and method not in ("split", "refit"):
        raise ValueError(f'solver is for method="split" or "refit", but method is {method!r}.')
    if not isinstance(solver, Ascent | None):
        check_solver("solver", solver, "kms.Ascent() or kms.sdr.MirrorAscent()")
        if p != 2:
            raise ValueError("A solver of the relaxation needs p=2.")
