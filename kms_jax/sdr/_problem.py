"""The semidefinite relaxation of the squared KMS distance, and the bounds of any solution.

With features `A` of x and `B` of y, the paper's vectors are `M_ij = A[i] - B[j]`. Everything is
computed from `A` and `B`, and those n * m vectors are never built.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kms_jax._arrays.pytree import pytree_dataclass, replace
from kms_jax._arrays.samples import Samples, included_rows
from kms_jax._compiling.programs import program
from kms_jax._inputs.checks import check_rank
from kms_jax._inputs.samples import Data
from kms_jax._kernels.arguments import kernel_and_samples
from kms_jax._kernels.embedding import Dense, Embedding, embed
from kms_jax._kernels.kernels import Kernel, KernelLike
from kms_jax._numerics import linalg
from kms_jax._numerics.arithmetic import (
    length,
    matmul,
    nan_unless,
    normalize,
    power_of_two,
    safe_divide,
    safe_root,
)
from kms_jax._numerics.rounding import is_resolved, sum_error
from kms_jax.sdr._gram import verified_gram
from kms_jax.transport import _problem as transport
from kms_jax.transport._rounding import round_plan

MAX_ROWS = 5000  # The time grows with the cube of the pooled rows.
# Solvers take fourth powers of the features, which overflow float32 beyond about 2**26.
_LARGEST_EXPONENT = 26


def pulls(plan: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Each point less the points that the plan sends it to, summed by mass."""
    return (
        plan.sum(axis=1)[:, None] * x - matmul(plan, y),
        plan.sum(axis=0)[:, None] * y - matmul(plan.T, x),
    )


@pytree_dataclass
class Problem:
    """Maximise `F(S) = min_plan <V(plan), S>` over positive semidefinite `S` of trace 1.

    Build one with `relax`.

    Attributes:
        x_features: [n, r] the paper's `M_ij` is `x_features[i] - y_features[j]`.
        y_features: [m, r].
        unit: The unit of the features: 1, unless their size is beyond 1e-8 to 1e8. Costs and `F`
            are in its square, and `bounds` converts back.
    """

    x_features: Array
    y_features: Array
    # [r, n + m] a transposed copy, with which products are twice as fast on a CPU.
    _transposed: Array
    samples: Samples
    _embedding: Embedding
    # [n + m, r] the coefficients, over the pooled rows, of the function behind each feature.
    _basis: Array
    # How far rounding, in the features and after them, can move a squared value.
    _slack: Array
    unit: Array
    # What the features beyond a `rank` could add to the optimum.
    _omitted: Array
    # A value of F that some witness is known to reach.
    _attained: Array | float = 0.0

    def cost(self, factor: Array) -> transport.Problem:
        """The transport problem whose optimal cost is `F(factor @ factor.T)`."""
        x, y = self._project(factor)
        return self._transport(x, y, x, y)

    def _project(self, factor: Array) -> tuple[Array, Array]:
        return matmul(self.x_features, factor), matmul(self.y_features, factor)

    def _matrix_cost(self, matrix: Array) -> transport.Problem:
        x, y = self.x_features, self.y_features
        return self._transport(matmul(x, matrix), matmul(y, matrix), x, y)

    def _transport(self, x_left: Array, y_left: Array, x: Array, y: Array) -> transport.Problem:
        squares = jnp.sum(x_left * x, axis=1)[:, None] + jnp.sum(y_left * y, axis=1)
        cost = squares - 2 * matmul(x_left, y.T)
        return transport.Problem(cost, self.samples.x_weights, self.samples.y_weights)

    def supergradient(self, plan: Array, factor: Array | None = None) -> Array:
        """`V(plan) = sum_ij plan[i, j] M_ij M_ij^T` (the paper's `v`), times `factor` if given."""
        x, y = (self.x_features, self.y_features) if factor is None else self._project(factor)
        return matmul(self._transposed, jnp.concatenate(pulls(plan, x, y)))

    def _largest_value(self, plan: Array) -> Array:
        """`max_S <V(plan), S>`, from the whole spectrum: an iterative estimate would err low."""
        return linalg.largest_eigenvalue(self.supergradient(plan))

    def _root(self, squared: Array) -> Array:
        """The distance that a value of `F` stands for."""
        return self.unit * safe_root(squared)

    def _is_closed(self, lower: Array, upper: Array, rtol: ArrayLike) -> Array:
        """Whether squared bounds prove `rtol`, or are as close as rounding lets them be."""
        proven = upper + self._slack <= (1 + rtol) ** 2 * (lower - self._slack)
        return proven | ~(upper - lower > self._slack)

    @property
    def _variances(self) -> Array:
        x_weights, y_weights = self.samples.weights
        return (matmul(x_weights, self.x_features**2) + matmul(y_weights, self.y_features**2)) / 2


class Solution(NamedTuple):
    """A point of the relaxation, with the evidence for its bounds.

    Attributes:
        factor: [r, k] with `S = factor @ factor.T`.
        potential: [m] a column potential of `problem.cost(factor)`, for the lower bound.
        plan: [n, m] a transport plan, for the upper bound.
        num_steps: The steps that the solver took.
    """

    factor: Array
    potential: Array
    plan: Array
    num_steps: Array


class Solver(Protocol):
    """A solver of the relaxation. It must be hashable, as a frozen dataclass is."""

    def solve(
        self, problem: Problem, rtol: ArrayLike = 0.01, *, key: Array | None = None
    ) -> Solution:
        """Aims for a solution whose `bounds` have `upper <= (1 + rtol) * lower`."""


@program("heavy", static=())
def bounds(problem: Problem, solution: Solution) -> tuple[Array, Array]:
    """`lower <= sqrt(F(S)) <= sqrt(optimum) <= upper`, however poor the solution.

    Nothing is taken on trust: the factor is normalised, and potential and plan made feasible.
    The optimum is the exact kernel's, so under a `rank` the upper bound is wider.
    """
    factor, plan = (jnp.nan_to_num(a, posinf=0, neginf=0) for a in (solution.factor, solution.plan))
    inner = problem.cost(normalize(factor))
    *_, lower = transport.feasible_potentials(inner, solution.potential)
    upper = problem._largest_value(round_plan(jnp.maximum(plan, 0), *inner.marginals))
    lower, upper = lower - problem._slack, upper + problem._omitted + problem._slack
    return problem._root(lower), problem._root(upper)


def factorize(matrix: Array) -> Array:
    """A factor of a positive semidefinite matrix, with orthogonal columns, the longest first."""
    eigenvalues, eigenvectors = linalg.eigh(matrix)
    return (eigenvectors * safe_root(eigenvalues))[:, ::-1]


def build(samples: Samples, kernel: Kernel, rank: int | None = None) -> Problem:
    """`relax` for samples that are known to be good."""
    if (count := len(samples.x) + len(samples.y)) > MAX_ROWS:
        raise ValueError(
            f"x and y have {count:,} rows together, and the relaxation takes at most {MAX_ROWS:,}, "
            "as its time grows with their cube. Take a subsample, or use the distance alone."
        )
    embedding = embed(kernel, samples.pooled, included_rows(samples))
    weights = jnp.concatenate(samples.weights) / 2
    gram, entry_errors = verified_gram(embedding, samples)
    width = len(weights) if isinstance(embedding, Dense) else min(samples.pooled.shape)

    def weighted_size(matrix: Array) -> Array:
        roots = safe_root(weights)
        return length(roots[:, None] * matrix * roots)

    # Squares of the matrix must fit the float type, so the work is done near size 1.
    size = weighted_size(gram)
    scale = power_of_two(jnp.round(jnp.log2(jnp.where(size > 0, size, 1)) / 2), gram.dtype)
    gram, entry_errors = gram / scale**2, entry_errors / scale**2
    # `M_ij` is a difference, so centring changes nothing but the rounding. Eigenvectors, unlike
    # the paper's Cholesky factor of the inverse, also serve a singular Gram matrix.
    means = matmul(gram, weights)
    centred = gram - means - (means[:, None] - jnp.sum(weights * means))
    features = factorize(centred)[:, :width]
    eigenvalues = jnp.sum(features**2, axis=0)
    basis = safe_divide(features, jnp.where(is_resolved(eigenvalues), eigenvalues, 0))
    basis -= weights[:, None] * basis.sum(axis=0)

    # Under any plan, an error E in the Gram matrix moves V by at most 4 |W^1/2 E W^1/2|, where W
    # holds the pooled weights. E has the kernel's own error, and that of the features.
    error = weighted_size(entry_errors) + weighted_size(centred - matmul(features, features.T))
    slack = 4 * error + sum_error(weighted_size(gram))
    scale *= embedding.unit
    unit = jnp.where(jnp.abs(jnp.log2(scale)) > _LARGEST_EXPONENT, scale, 1)
    features, slack, n = features * (scale / unit), slack * (scale / unit) ** 2, len(samples.x)
    # Leaving features out is such an error too, but one that can only lower a value.
    omitted = 4 * weights.max() * jnp.sum(features[:, rank or width :][:, :1] ** 2)
    features, basis = features[:, :rank], basis[:, :rank]
    return Problem(
        features[:n], features[n:], features.T, samples, embedding, basis, slack, unit, omitted
    )


def relax(
    x: Data,
    y: Data,
    *,
    kernel: KernelLike = None,
    x_weights: Data | None = None,
    y_weights: Data | None = None,
    rank: int | None = None,
) -> Problem:
    """The relaxation of the KMS distance between two samples.

    With a `rank`, it keeps that many kernel principal components, and a solver's matrices are of
    that size. The other arguments are those of `distance`.
    """
    kernel, samples = kernel_and_samples(kernel, x, y, x_weights, y_weights, keep_residues=True)
    return _relax(
        samples, kernel, rank=None if rank is None else check_rank(rank, sum(samples.sizes))
    )


@program()
def _relax(samples: Samples, kernel: Kernel, *, rank: int | None) -> Problem:
    samples, valid = samples.sanitized()
    problem = build(samples, kernel, rank)
    # Solvers still get finite features, on which their loops end.
    return replace(problem, _slack=nan_unless(valid & kernel.is_valid(), problem._slack))
