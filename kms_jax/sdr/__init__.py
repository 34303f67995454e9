"""The semidefinite relaxation (SDR) of the KMS distance of order 2.

`relax` builds a problem, a solver's `solve` gives a solution, and `bounds`, `reduce_rank` and
`round_to_witness` take it from there. `kms.certify` composes them. The iterative solvers also
have `init`, `step` and `solution`, for a loop of your own.
"""

from kms_jax.sdr._certificate import Certificate, certify
from kms_jax.sdr._coordinate import BlockCoordinate
from kms_jax.sdr._factored import Factored
from kms_jax.sdr._interior import InteriorPoint
from kms_jax.sdr._iterative import StepInfo
from kms_jax.sdr._mirror import MirrorAscent
from kms_jax.sdr._problem import Problem, Solution, Solver, bounds, relax
from kms_jax.sdr._rank import RankReduction, rank_bound, reduce_rank
from kms_jax.sdr._rounding import round_to_witness

__all__ = [
    "BlockCoordinate",
    "Certificate",
    "Factored",
    "InteriorPoint",
    "MirrorAscent",
    "Problem",
    "RankReduction",
    "Solution",
    "Solver",
    "StepInfo",
    "bounds",
    "certify",
    "rank_bound",
    "reduce_rank",
    "relax",
    "round_to_witness",
]
