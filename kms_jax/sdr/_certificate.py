"""An interval that contains the true KMS distance of order 2."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from kms_jax._arrays.pytree import pytree_dataclass, replace
from kms_jax._arrays.samples import Samples
from kms_jax._compiling.programs import program
from kms_jax._distance.effort import Ascent
from kms_jax._distance.result import Distance
from kms_jax._distance.search import search
from kms_jax._distance.witness import Witness
from kms_jax._inputs.checks import check_key, check_positive, check_solver
from kms_jax._inputs.samples import Data
from kms_jax._kernels.arguments import kernel_and_samples
from kms_jax._kernels.geometry import frame
from kms_jax._kernels.kernels import Kernel, KernelLike, Linear
from kms_jax._numerics.arithmetic import length, matmul, nan_unless, safe_divide, safe_root, select
from kms_jax._numerics.rounding import sum_error
from kms_jax._numerics.segments import sum_by
from kms_jax.sdr._factored import Factored
from kms_jax.sdr._problem import Problem, Solver, bounds, build
from kms_jax.sdr._rounding import round_to_witness
from kms_jax.transport._line import line_distance, match
from kms_jax.transport._rounding import round_plan


@pytree_dataclass
class Certificate:
    """The result of `certify`. Its bounds hold whether or not the solver converged.

    Attributes:
        lower: The distance along the witness, less an allowance for rounding: `lower <= KMS_2`.
        upper: `KMS_2 <= upper`.
        relaxation: `lower <= relaxation <= sqrt(SDR optimum) <= upper`. No solver could bring
            `upper` below it.
        witness: The function that attains `lower`.
        converged: Whether `upper <= (1 + rtol) * relaxation`.
    """

    lower: Array
    upper: Array
    relaxation: Array
    witness: Witness
    converged: Array


def certify(
    x: Data,
    y: Data,
    *,
    kernel: KernelLike = None,
    rtol: ArrayLike = 0.01,
    solver: Solver | None = None,
    x_weights: Data | None = None,
    y_weights: Data | None = None,
    key: Array | None = None,
) -> Certificate:
    """Brackets the KMS distance of order 2, whose exact value is NP-hard to compute.

    From below by a witness, and from above by `sqrt(lambda_max(V(plan)))`, which by duality bounds
    the paper's relaxation (SDR) for any transport plan. `sdr.Problem` defines `V`.

    The interval is narrow when the samples differ clearly. Near the null the relaxation itself is
    loose, and no solver can narrow it.

    Args:
        x: [n, d] one sample.
        y: [m, d] the other, with `n + m` at most 5,000.
        kernel: As in `distance`.
        rtol: The gap between `relaxation` and `upper` at which the solver stops.
        solver: One of `kms.sdr`. By default `Factored()`, unless the witness alone closes the gap.
        x_weights: [n] non-negative weights, which need not sum to 1. Uniform by default.
        y_weights: [m] likewise.
        key: Draws the starting points. Without it they are fixed.

    Raises:
        ValueError: On bad input. Under `jit`, bad values give NaN instead.

    >>> import kms_jax as kms
    >>> result = kms.certify([[0, 0], [0, 1]], [[3, 4], [3, 5]], kernel=kms.Linear())
    >>> round(float(result.lower), 3), round(float(result.upper), 3)
    (5.0, 5.0)
    """
    check_positive("rtol", rtol)
    check_solver("solver", solver, "kms.sdr.MirrorAscent()")
    kernel, samples = kernel_and_samples(kernel, x, y, x_weights, y_weights, keep_residues=True)
    return _certify(samples, kernel, rtol, None if key is None else check_key(key), solver=solver)


def _witness_bound(problem: Problem, found: Distance) -> tuple[Array, Array]:
    """A distance that the true one is not below, and the plan that sorts along the witness."""
    samples, coefficients = problem.samples, found.witness.coefficients
    weights = samples.x_weights, samples.y_weights
    if isinstance(found.witness.kernel, Linear):
        direction, rows = found.witness.points[0], samples.pooled
        x, y = jnp.split(matmul(rows - frame(rows)[0], direction), [len(samples.x)])
        lost = 0 * rows if samples.residues is None else samples.residues
        moved = length(safe_root(2 * jnp.concatenate(samples.weights)) * matmul(lost, direction))
        blur = 4 * problem._embedding.unit * problem._embedding.value_error(direction)
        lower = jnp.maximum(found.value - sum_error(found.value) - moved - blur, 0)
    else:
        # The search saw a faster, rougher Gram matrix, so its function is measured anew.
        coordinates = matmul(problem._transposed, coefficients)
        x, y = problem._project(safe_divide(coordinates, length(coordinates)))
        verified = problem._root(line_distance(x, y, 2, *weights) ** 2 - problem._slack)
        lower = jnp.minimum(verified, found.value)
    x_index, y_index, mass = match(x, y, *weights)
    plan = sum_by(mass, x_index * len(y) + y_index, len(x) * len(y)).reshape(len(x), len(y))
    return lower, round_plan(plan, *samples.weights)


@program()
def _certify(
    samples: Samples, kernel: Kernel, rtol: ArrayLike, key: Array | None, *, solver: Solver | None
) -> Certificate:
    samples, valid = samples.sanitized()
    key = jax.random.key(0) if key is None else key
    problem = build(samples, kernel)
    # The same search as that of `distance`, so only rounding sets them apart.
    optimum = search(problem._embedding, samples, key, 2.0, Ascent())
    found = optimum.as_distance(problem._embedding, samples)
    lower, plan = _witness_bound(problem, found)
    attained = (lower / problem.unit) ** 2 + problem._slack
    problem = replace(problem, _attained=attained)

    def solve() -> tuple[Array, Witness, Array, Array]:
        solver_key, rounding_key = jax.random.split(key)
        solution = (solver or Factored()).solve(problem, rtol, key=solver_key)
        rounded = round_to_witness(problem, solution.factor, key=rounding_key, num_draws=7)
        other, _ = _witness_bound(problem, rounded)
        better = select(other > lower, (other, rounded.witness), (lower, found.witness))
        return *better, *bounds(problem, solution)

    if solver is None:
        # Where the relaxation is tight, the plan that sorts along the witness often proves it.
        squared = problem._largest_value(plan)
        proof = lower, found.witness, lower, problem._root(squared + problem._slack)
        is_proven = problem._is_closed(attained, squared, rtol)
        lower, witness, relaxation, upper = lax.cond(is_proven, lambda: proof, solve)
    else:
        lower, witness, relaxation, upper = solve()
    # A witness is itself a point of the relaxation, of rank 1.
    relaxation = jnp.maximum(relaxation, lower)
    converged = upper <= (1 + rtol) * relaxation
    # Crossed bounds would mean that the kernel is far less accurate than the allowance assumes.
    valid &= jnp.isfinite(upper) & (relaxation <= upper)
    valid &= kernel.is_valid() & (jnp.asarray(rtol) > 0)
    return nan_unless(valid, Certificate(lower, upper, relaxation, witness, converged))
