"""The Sinkhorn divergence (Genevay, Peyré and Cuturi, 2018), through OTT-JAX."""

import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.samples import Samples
from kms_jax._compiling.programs import program
from kms_jax._devices.tracing import when_known
from kms_jax._inputs.checks import check_count, check_positive
from kms_jax._inputs.samples import Data, as_samples
from kms_jax._kernels.geometry import distances, median_distance
from kms_jax._numerics.arithmetic import (
    first_order_only,
    largest_in_batch,
    matmul,
    nan_unless,
    safe_root,
)
from kms_jax._two_sample.permutation.engine import Permutations
from kms_jax._two_sample.permutation.pool import pool_samples
from kms_jax._two_sample.result import TwoSampleResult, from_statistics
from kms_jax.baselines._common import run_test

# The test caps `cost / epsilon` here, so that its exponential stays within float32.
_LARGEST_EXPONENT = 40.0
# Below this regularisation the cap would reach typical pairs, and the test works with logarithms.
_SMALL_REGULARIZATION = 1 / 30
_DEFAULT_REGULARIZATION = 0.25  # Chosen by trial, for the test's power.
# Sinkhorn's steps converge slowly at a small regularisation, so it is approached from the default
# one by this factor at each step. A factor nearer 1 gives a better start, and takes more steps.
_COOLING = 0.95
_MARGINAL_TOLERANCE = 0.05  # Trades needless warnings against a value that silently errs low.


def sinkhorn_divergence(
    x: Data, y: Data, *, regularization: float = _DEFAULT_REGULARIZATION, num_steps: int = 100
) -> Array:
    """The root of the Sinkhorn divergence `T(x, y) - (T(x, x) + T(y, y)) / 2`.

    `T` is the least of `sum(plan * squared distances) + epsilon * KL(plan, independent plan)`.

    Args:
        x: [n, d] one sample.
        y: [m, d] the other.
        regularization: The entropic `epsilon`, as a share of the squared median distance.
        num_steps: Sinkhorn iterations, after those that lower `epsilon` from its default.
            Gradients do not pass through them.

    Warns:
        UserWarning: Outside `jit`, if the iterations did not converge. The value then errs low.
    """
    check_positive("regularization", regularization)
    steps = check_count("num_steps", num_steps)
    value, error = _divergence(as_samples(x, y), regularization, num_steps=steps)
    if when_known(lambda share: share > _MARGINAL_TOLERANCE, error):
        warnings.warn(
            f"Sinkhorn's algorithm did not converge: {float(error):.0%} of the mass is misplaced, "
            "so the value errs low. Raise num_steps or regularization.",
            stacklevel=2,
        )
    return value


def _scaled_cost(rows: Array) -> tuple[Array, Array]:
    """The cost in squared median distances, and that distance."""
    pairwise = distances(rows)
    median = median_distance(pairwise)
    return jnp.minimum(pairwise / median, 1e15) ** 2, median


def _transport(
    cost: Array, epsilon: Array, num_steps: int, *, symmetric: bool
) -> tuple[Array, Array]:
    """The entropic cost between unweighted points, and the share of the mass that is misplaced."""
    # Importing OTT takes longer than importing JAX, and most programs never need it.
    from ott.geometry.geometry import Geometry

    def transform(cost: Array, potential: Array, epsilon: Any) -> Array:
        """The best potential of the columns, given that of the rows."""
        zeros = jnp.zeros(cost.shape[1], cost.dtype)
        softmax, _ = Geometry(cost).apply_lse_kernel(potential, zeros, epsilon, axis=0)
        return epsilon * math.log(len(cost)) - softmax

    fixed, target = lax.stop_gradient((cost, epsilon))

    def step(index: Array, f: Array) -> Array:
        now = jnp.maximum(_DEFAULT_REGULARIZATION * _COOLING ** index.astype(f.dtype), target)
        g = transform(fixed, f, now)
        # Averaged updates solve a symmetric problem in a few steps.
        return (f + g) / 2 if symmetric else transform(fixed.T, g, now)

    cooling_steps = jnp.log(jnp.minimum(target / _DEFAULT_REGULARIZATION, 1)) / math.log(_COOLING)
    count = num_steps + jnp.ceil(cooling_steps).astype(jnp.int32)
    f = lax.fori_loop(0, count, step, jnp.zeros(len(cost), cost.dtype))

    # The dual's value at a fixed potential has the gradient of the optimum.
    @jax.custom_jvp
    def dual(cost: Array, f: Array, epsilon: Array) -> Array:
        return f.mean() + transform(cost, f, epsilon).mean()

    dual.defjvp(lambda primals, tangents: jax.jvp(dual.fun, first_order_only(primals), tangents))
    g = transform(fixed, f, target)
    shares = jnp.exp(jnp.minimum((f - transform(fixed.T, g, target)) / target, 0))
    return dual(cost, f, epsilon), 1 - shares.mean()


def _divergence_of(cost: Array, n: int, epsilon: Array, num_steps: int) -> tuple[Array, Array]:
    epsilon = jnp.maximum(jnp.asarray(epsilon, cost.dtype), 1e-8)
    between, error = _transport(cost[:n, n:], epsilon, num_steps, symmetric=False)
    within = (
        _transport(part, epsilon, num_steps, symmetric=True)[0]
        for part in (cost[:n, :n], cost[n:, n:])
    )
    return between - sum(within) / 2, error


@program("heavy")
def _divergence(samples: Samples, regularization: Array, *, num_steps: int) -> tuple[Array, Array]:
    samples, valid = samples.sanitized()
    cost, median = _scaled_cost(samples.pooled)
    squared, error = _divergence_of(cost, len(samples.x), regularization, num_steps)
    return nan_unless(valid, (median * safe_root(squared), lax.stop_gradient(error)))


def _gibbs_transport(gibbs: Array, a: Array, b: Array, num_steps: int, *, symmetric: bool) -> Array:
    """The entropic cost between two weightings of the same points, in units of `epsilon`.

    Unlike `_transport` it takes only products with one matrix, which all permutations share.
    """
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.acceleration import Momentum
    from ott.solvers.linear.sinkhorn import Sinkhorn

    solver = Sinkhorn(
        lse_mode=False,
        min_iterations=num_steps,
        max_iterations=num_steps,
        inner_iterations=num_steps,
        parallel_dual_updates=symmetric,
        momentum=Momentum(start=0, value=0.5) if symmetric else None,  # type: ignore[call-arg]
    )
    output = solver(LinearProblem(Geometry(kernel_matrix=gibbs, epsilon=1.0), a, b))
    f, g = output.f.astype(a.dtype), output.g.astype(a.dtype)
    value = jnp.sum(jnp.where(a > 0, a * f, 0)) + jnp.sum(jnp.where(b > 0, b * g, 0))
    return value - jnp.sum(jnp.exp(f) * matmul(gibbs, jnp.exp(g)))


def sinkhorn_test(
    x: Data,
    y: Data,
    *,
    key: Array,
    regularization: float = _DEFAULT_REGULARIZATION,
    num_steps: int = 8,
    num_permutations: int = 499,
    alpha: ArrayLike = 0.05,
    mesh: Mesh | None = None,
) -> TwoSampleResult:
    """The permutation test of `sinkhorn_divergence`.

    All permutations share one Gibbs kernel, with costs capped at `40 * epsilon`, so a step for all
    of them is one matrix product. A regularisation below 1/30 needs logarithms, and is far slower.
    """
    check_positive("regularization", regularization)
    samples, steps = as_samples(x, y, min_rows=2), check_count("num_steps", num_steps)
    # If this is known now, only one of the two ways is compiled.
    is_small = when_known(lambda known: bool(known < _SMALL_REGULARIZATION), regularization)
    settings = {"steps": steps, "is_small": is_small}
    return run_test(_test, samples, key, num_permutations, alpha, mesh, regularization, **settings)


def _test(
    samples: Samples,
    key: Array,
    permutations: Permutations,
    epsilon: Array,
    steps: int,
    is_small: bool | None,
) -> TwoSampleResult:
    pool = pool_samples(key, samples, permutations)
    cost, median = _scaled_cost(pool.rows)
    epsilon = jnp.asarray(epsilon, cost.dtype)

    def by_products() -> Array:
        gibbs = jnp.exp(-jnp.minimum(cost / epsilon, _LARGEST_EXPONENT))
        transport = functools.partial(_gibbs_transport, gibbs, num_steps=steps)

        def statistic(labels: Array) -> Array:
            contrast = pool.contrast(labels)
            a, b = jnp.maximum(contrast, 0), jnp.maximum(-contrast, 0)
            within = transport(a, a, symmetric=True) + transport(b, b, symmetric=True)
            return epsilon * (transport(a, b, symmetric=False) - within / 2)

        return pool.map(statistic)

    def by_logarithms() -> Array:
        def statistic(labels: Array) -> Array:
            order = jnp.argsort(~labels)
            return _divergence_of(cost[order][:, order], len(samples.x), epsilon, steps)[0]

        return pool.map(statistic, cpu_batch=1)

    if is_small is None:
        any_is_small = largest_in_batch(epsilon < _SMALL_REGULARIZATION)
        squares = lax.cond(any_is_small, by_logarithms, by_products)
    else:
        squares = by_logarithms() if is_small else by_products()
    return from_statistics(median * safe_root(squares), None)
