"""Finds a witness for any labelling of the same pooled rows, by ascent or by the relaxation."""

from collections.abc import Callable
from typing import Any

from jax import Array

from kms_jax._base.checks import check_solver
from kms_jax._base.inputs import Samples
from kms_jax._distance.api import Distance, embed_samples, rank_for, search
from kms_jax._distance.ascent import Ascent
from kms_jax._kernels.kernels import Kernel

Fit = Callable[[Samples, Any], Distance]
"""Takes samples, and the place of each of their rows among the pooled rows."""


def check_test_solver(solver: Any, method: str, p: float, rank: int | None) -> None:
    if solver is not None and method not in ("split", "refit"):
        raise ValueError(f'solver is for method="split" or "refit", but method is {method!r}.')
    if not isinstance(solver, Ascent | None):
        check_solver("solver", solver, "kms.Ascent() or kms.sdr.MirrorAscent()")
        if p != 2 or rank is not None:
            raise ValueError("A solver of the relaxation needs p=2 and the exact kernel: no rank.")


def prepare_fit(
    pooled: Samples, kernel: Kernel, key: Array, p: float, solver: Any, rank: int | None
) -> Fit:
    """Builds the kernel's features once."""
    if isinstance(solver, Ascent):
        embedding, _ = embed_samples(pooled, kernel, key, rank_for(pooled, rank))
        return lambda samples, order: search(embedding.take(order), samples, key, p, solver)[0]
    # The relaxation needs libraries that are slow to import.
    from kms_jax.sdr._pipeline import relabel, solve_and_round
    from kms_jax.sdr._problem import build, check_rows

    check_rows(pooled)
    problem = build(pooled, kernel)
    return lambda samples, order: solve_and_round(relabel(problem, order, samples), solver, key)
