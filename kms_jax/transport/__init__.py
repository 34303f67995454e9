"""Optimal transport that knows nothing of kernels."""

from typing import TYPE_CHECKING

from kms_jax._lazy import lazy_attributes
from kms_jax.transport._line import wasserstein_1d

if TYPE_CHECKING:
    from kms_jax.transport._entropic import Entropic
    from kms_jax.transport._exact import Exact
    from kms_jax.transport._katyusha import Katyusha
    from kms_jax.transport._problem import Problem, Solution, Solver
    from kms_jax.transport._rounding import round_plan

__all__ = [
    "Entropic",
    "Exact",
    "Katyusha",
    "Problem",
    "Solution",
    "Solver",
    "round_plan",
    "wasserstein_1d",
]

__getattr__, __dir__ = lazy_attributes(
    __name__,
    {
        "Entropic": "_entropic",
        "Exact": "_exact",
        "Katyusha": "_katyusha",
        "Problem": "_problem",
        "Solution": "_problem",
        "Solver": "_problem",
        "round_plan": "_rounding",
    },
)
