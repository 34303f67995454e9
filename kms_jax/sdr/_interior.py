"""The paper's rival SDR-IPM: an interior point method, through cvxpy on the host."""

import contextlib
import dataclasses
import functools
import importlib.util
import warnings

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from kms_jax._compiling.programs import program
from kms_jax._inputs.checks import check_count
from kms_jax.sdr._problem import Problem, Solution, factorize

MAX_ROWS = 160  # Each Newton step factorises a matrix of up to about (n + m)^4 / 4 entries.
# The program is degenerate, and the solver stalls before its default of 1e-8.
_TOLERANCES = {"tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7, "tol_feas": 1e-7}
# At its default ridge of 1e-8, the first factorisation often fails from about 80 pooled rows on.
_RIDGES = (1e-7, 1e-5)


def _solve_on_host(max_steps: int, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """The paper's dual form: maximise the potentials' value under `f[i] + g[j] <= cost[i, j]`."""
    import cvxpy as cp
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

    dtype = arrays[0].dtype
    x, y, rows, columns = (np.asarray(array, np.float64) for array in arrays)
    features, n = np.vstack([x, y]), len(x)
    scale = np.sqrt(np.mean(np.sum(features**2, axis=1))) or 1.0
    features /= scale
    matrix = cp.Variable((x.shape[1],) * 2, PSD=True)
    # Naming this product keeps the constraints sparse: no `M_ij M_ij^T` is written out.
    left = cp.Variable(features.shape)
    f, g = cp.Variable((n, 1)), cp.Variable((1, len(y)))
    squares = cp.sum(cp.multiply(left, features), axis=1, keepdims=True)
    feasible = f + g <= squares[:n] + squares[n:].T - 2 * left[:n] @ features[n:].T
    program = cp.Problem(
        cp.Maximize(cp.sum(rows @ f) + cp.sum(g @ columns)),
        [feasible, left == features @ matrix, cp.trace(matrix) == 1],
    )
    options = {"solver": cp.CLARABEL, "max_iter": max_steps, **_TOLERANCES}
    # A stalled solution is of use too, which older cvxpy has no option to return.
    if hasattr(CLARABEL, "ACCEPT_UNKNOWN"):
        options["accept_unknown"] = True
    for ridge in _RIDGES:
        # The bounds are verified afterwards, so an inaccurate solution needs no warning.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
            program.solve(static_regularization_constant=ridge, **options)
            break
    found: tuple
    if matrix.value is None or g.value is None:
        warnings.warn("The interior point method failed, so its bounds are wide.", stacklevel=1)
        found, num_steps = (np.eye(x.shape[1]), 0 * columns, np.outer(rows, columns)), 0
    else:
        found = matrix.value, scale**2 * np.asarray(g.value)[0], feasible.dual_value
        num_steps = program.solver_stats.num_iters or 0
    return *(np.asarray(array, dtype) for array in found), np.array(num_steps, np.int32)


@dataclasses.dataclass(frozen=True)
class InteriorPoint:
    """Clarabel through cvxpy (the `ipm` extra), for up to 160 pooled rows. It calls the host.

    Attributes:
        max_steps: A cap on the Newton steps.
    """

    max_steps: int = 200

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)

    @program("heavy", static=("self",))
    def solve(
        self, problem: Problem, rtol: ArrayLike = 0.01, *, key: Array | None = None
    ) -> Solution:
        """See `Solver.solve`. It solves to full accuracy whatever `rtol`."""
        if importlib.util.find_spec("cvxpy") is None:
            raise ImportError("InteriorPoint needs cvxpy: pip install cvxpy.")
        x, y = problem.x_features, problem.y_features
        if len(x) + len(y) > MAX_ROWS:
            raise ValueError(
                f"InteriorPoint takes at most {MAX_ROWS} pooled rows, but x and y have "
                f"{len(x) + len(y)}: use the default solver."
            )
        shapes = [(x.shape[1],) * 2, (len(y),), (len(x), len(y))]
        results = *(jax.ShapeDtypeStruct(shape, x.dtype) for shape in shapes), np.int32(0)
        on_host = functools.partial(_solve_on_host, self.max_steps)
        matrix, potential, plan, num_steps = jax.pure_callback(
            on_host, results, x, y, *problem.samples.weights, vmap_method="sequential"
        )
        return Solution(factorize(matrix), potential, plan, num_steps)
