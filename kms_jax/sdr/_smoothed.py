"""The relaxation with its inner transport problem smoothed by entropy, and L-BFGS on that.

The inner problem's dual is a maximum over a potential. So a factor `L` of `S = L L^T` and the
potential go uphill together on one smooth function with an exact gradient, and there is no inner
solver whose error could mislead the line search.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from kms_jax._numerics import linalg
from kms_jax._numerics.arithmetic import matmul, normalize, safe_divide, safe_root, select
from kms_jax._numerics.rounding import sum_error
from kms_jax.sdr._problem import Problem, pulls
from kms_jax.transport._problem import Problem as TransportProblem

_MEMORY = 6  # More pairs of L-BFGS model the curvature better, and each costs passes over `L`.
_SUFFICIENT_RISE = 1e-4  # The usual constant of Armijo's rule.
_DAMPING = 1e-2  # The potential's Hessian is singular: a constant in it changes no plan.


class Point(NamedTuple):
    factor: Array
    potential: Array


def smoothed_plan(
    inner: TransportProblem, potential: Array, strength: Array
) -> tuple[Array, Array]:
    """The entropic dual at a potential, and the plan there, whose row sums are exact.

    Unlike that of `softmin_plan`, this potential leaves out the logarithm of the column weights.
    """
    rows, columns = inner.marginals
    exponents = (potential - inner.cost) / strength + jnp.log(columns)
    largest = exponents.max(axis=1)
    # Subnormal numbers are slow, and these entries count for nothing.
    unscaled = jnp.exp(jnp.maximum(exponents - largest[:, None], -40))
    sums = unscaled.sum(axis=1)
    value = jnp.sum(columns * potential) - strength * jnp.sum(rows * (largest + jnp.log(sums)))
    return value, unscaled * (rows / sums)[:, None]


def _potential_units(plan: Array, rows: Array, columns: Array) -> Array:
    """The inverse root of the potential's Hessian, up to the strength of smoothing.

    When `S` has low rank, the plan links each row to a few neighbours on a line. Changes of the
    potential then spread only slowly, as they do in Sinkhorn's algorithm, unless this undoes it.
    """
    scaled = safe_divide(plan, safe_root(rows)[:, None])
    diagonal = plan.sum(axis=0) + _DAMPING * (columns + 1e-3 / len(columns))
    root = linalg.cholesky(jnp.diag(diagonal) - matmul(scaled.T, scaled))
    return linalg.solve_lower(root, jnp.eye(len(columns), dtype=plan.dtype))


def climb(problem: Problem, point: Point, strength: Array, scale: Array, num_steps: Array) -> Point:
    """L-BFGS at one strength of smoothing. `scale` is about the size of the optimum."""
    # It minimises `-value / scale` over a shift in units of each direction's expected curvature.
    factor_units = lax.rsqrt(4 * problem._variances / scale + 3)[:, None]
    _, plan = smoothed_plan(problem.cost(point.factor), point.potential, strength)
    potential_units = _potential_units(plan, *problem.samples.weights)
    potential_units *= jnp.sqrt(strength) * jnp.sqrt(scale)
    # A point of y that moves changes its whole column of costs, and its potential moves along.
    x_start, y_start = problem._project(point.factor)
    drift = safe_divide(pulls(plan, x_start, y_start)[1], plan.sum(axis=0)[:, None])
    lbfgs = optax.scale_by_lbfgs(_MEMORY)

    def moved(shift: Point) -> Point:
        factor = normalize(point.factor + factor_units * shift.factor)
        along = 2 * jnp.sum(drift * (matmul(problem.y_features, factor) - y_start), axis=1)
        return Point(factor, point.potential + matmul(shift.potential, potential_units) + along)

    def evaluate(shift: Point) -> tuple[Array, Point]:
        factor, potential = moved(shift)
        inner = problem.cost(factor)
        value, plan = smoothed_plan(inner, potential, strength)
        shortfall = inner.marginals[1] - plan.sum(axis=0)
        x_pull, y_pull = pulls(plan, *problem._project(factor))
        y_pull += shortfall[:, None] * drift
        pull = 2 * matmul(problem._transposed, jnp.concatenate([x_pull, y_pull]))
        length = jnp.linalg.norm(point.factor + factor_units * shift.factor)
        along_sphere = (pull - jnp.sum(pull * factor) * factor) / length
        rise = Point(factor_units * along_sphere, matmul(potential_units, shortfall))
        return -value / scale, optax.tree.scale(-1 / scale, rise)

    def step(_: Array, carry: tuple) -> tuple:
        shift, loss, gradient, memory = carry
        direction, memory = lbfgs.update(gradient, memory, shift)
        slope = optax.tree.vdot(direction, gradient)
        noise = sum_error(1 + jnp.abs(loss))

        def attempt(trial: tuple) -> tuple:
            size = trial[0] / 4
            candidate = optax.tree.add_scale(shift, -size, direction)
            return size, candidate, *evaluate(candidate)

        def too_long(trial: tuple) -> Array:
            size, _, new_loss, _ = trial
            enough = new_loss <= loss - _SUFFICIENT_RISE * size * slope + noise
            return (size > 1) | (~enough & (size > 1e-3))

        untried = (jnp.full_like(loss, 4), shift, loss, gradient)
        _, *found = lax.while_loop(too_long, attempt, untried)
        return *select(found[1] <= loss + noise, found, [shift, loss, gradient]), memory

    origin = optax.tree.zeros_like(point)
    shift, *_ = lax.fori_loop(0, num_steps, step, (origin, *evaluate(origin), lbfgs.init(origin)))
    return moved(shift)
