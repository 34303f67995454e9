"""Finds a witness for any labelling of the same pooled rows, by ascent or by the relaxation."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from kms_jax._base.checks import check_solver
from kms_jax._base.inputs import Samples
from kms_jax._distance.api import Distance, embed_samples, search
from kms_jax._distance.ascent import Ascent
from kms_jax._kernels.kernels import Kernel

Fit = Callable[[Samples, Any], Distance]
"""Takes samples, and the place of each of their rows among the pooled rows."""


class Recipe(NamedTuple):
    """The settings that are compiled into a test with one witness."""

    method: str
    p: float
    solver: Any
    # The number of landmarks, or None for the exact kernel.
    rank: int | None
    num_permutations: int

    @property
    def relaxes(self) -> bool:
        return not isinstance(self.solver, Ascent | None)


def check_test_solver(solver: Any, method: str, p: float, rank: int | None) -> None:
    if solver is not None and method not in ("split", "refit"):
        raise ValueError(f'solver is for method="split" or "refit", but method is {method!r}.')
    if not isinstance(solver, Ascent | None):
        check_solver("solver", solver, "kms.Ascent() or kms.sdr.MirrorAscent()")
        if p != 2 or rank is not None:
            raise ValueError("A solver of the relaxation needs p=2 and the exact kernel: no rank.")


def prepare_fit(pooled: Samples, kernel: Kernel, key: Array, recipe: Recipe) -> Fit:
    """Builds the kernel's features once."""
    p, solver = recipe.p, recipe.solver
    if not recipe.relaxes:
        embedding, _ = embed_samples(pooled, kernel, key, recipe.rank)
        return lambda samples, order: search(embedding.take(order), samples, key, p, solver)[0]
    # The relaxation needs libraries that are slow to import.
    from kms_jax.sdr._pipeline import relabel, solve_and_round
    from kms_jax.sdr._problem import build, check_rows

    check_rows(pooled)
    problem = build(pooled, kernel)
    return lambda samples, order: solve_and_round(relabel(problem, order, samples), solver, key)
