"""The Sinkhorn divergence (Genevay, Peyré and Cuturi, 2018), through OTT-JAX."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._base.checks import check_count, check_positive
from kms_jax._base.inputs import Data, Samples, as_samples
from kms_jax._base.numerics import safe_root
from kms_jax._kernels.geometry import distances, median_distance
from kms_jax._testing.permutation import pool
from kms_jax._testing.result import TwoSampleResult, from_statistics
from kms_jax.baselines._common import run_divergence, run_test

# The test caps `cost / epsilon` here, so that its exponential stays within float32.
_LARGEST_EXPONENT = 40.0


def _potentials(
    rows: Array, columns: Array, num_steps: int, *, symmetric: bool, **geometry: Any
) -> tuple[Array, Array]:
    """Sinkhorn's potentials at `epsilon = 1`, for a `cost_matrix` or a `kernel_matrix`."""
    # Importing OTT takes longer than importing JAX, and most programs never need it.
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.acceleration import Momentum
    from ott.solvers.linear.sinkhorn import Sinkhorn

    output = Sinkhorn(
        lse_mode="cost_matrix" in geometry,
        min_iterations=num_steps,
        max_iterations=num_steps,
        inner_iterations=num_steps,
        # Averaged simultaneous updates solve a symmetric problem in a few steps.
        parallel_dual_updates=symmetric,
        momentum=Momentum(start=0, value=0.5) if symmetric else None,  # type: ignore[call-arg]
    )(LinearProblem(Geometry(**geometry, epsilon=1.0), rows, columns))
    return output.f.astype(rows.dtype), output.g.astype(rows.dtype)


def sinkhorn_divergence(
    x: Data, y: Data, *, regularization: float = 0.25, num_steps: int = 100
) -> Array:
    """The root of the Sinkhorn divergence under the squared Euclidean cost.

    Args:
        x: [n, d] one sample.
        y: [m, d] the other.
        regularization: The entropic `epsilon`, as a share of the squared median distance.
        num_steps: Sinkhorn iterations. Gradients do not pass through them.
    """
    check_positive("regularization", regularization)
    steps = check_count("num_steps", num_steps)
    return run_divergence(_divergence, as_samples(x, y), regularization, num_steps=steps)


def _scaled_cost(rows: Array, regularization: Array) -> tuple[Array, Array]:
    """`cost / epsilon` and `sqrt(epsilon)`."""
    pairwise = distances(rows)
    length = jnp.sqrt(regularization).astype(rows.dtype) * median_distance(pairwise)
    return (pairwise / length) ** 2, length


def _divergence(samples: Samples, regularization: Array, num_steps: int) -> Array:
    cost, length = _scaled_cost(samples.pooled, regularization)
    n, (a, b) = len(samples.x), samples.weights

    def transport(cost: Array, rows: Array, columns: Array, symmetric: bool) -> Array:
        fixed = lax.stop_gradient(cost)
        f, g = _potentials(rows, columns, num_steps, symmetric=symmetric, cost_matrix=fixed)
        # The dual's value at fixed potentials has the gradient of the optimum.
        return jnp.sum(rows * f) + jnp.sum(columns * g) - jnp.sum(jnp.exp(f[:, None] + g - cost))

    own = transport(cost[:n, :n], a, a, True) + transport(cost[n:, n:], b, b, True)
    return length * safe_root(transport(cost[:n, n:], a, b, False) - own / 2)


def sinkhorn_test(
    x: Data,
    y: Data,
    *,
    key: Array,
    regularization: float = 0.25,
    num_steps: int = 8,
    num_permutations: int = 499,
    alpha: ArrayLike = 0.05,
    mesh: Mesh | None = None,
) -> TwoSampleResult:
    """The permutation test of `sinkhorn_divergence`, with costs capped at `40 * epsilon`.

    All labellings share one Gibbs kernel, so a step for all of them is one matrix product.
    """
    check_positive("regularization", regularization)
    return run_test(
        _test,
        as_samples(x, y, min_rows=2),
        regularization,
        key=key,
        num_permutations=num_permutations,
        alpha=alpha,
        mesh=mesh,
        num_steps=check_count("num_steps", num_steps),
    )


def _test(
    samples: Samples,
    key: Array,
    regularization: Array,
    num_steps: int,
    num_permutations: int,
    mesh: Mesh | None,
) -> TwoSampleResult:
    rows, labellings = pool(key, samples.x, samples.y, num_permutations, mesh)
    cost, length = _scaled_cost(rows, regularization)
    gibbs = jnp.exp(-jnp.minimum(cost, _LARGEST_EXPONENT))

    def transport(a: Array, b: Array, symmetric: bool) -> Array:
        f, g = _potentials(a, b, num_steps, symmetric=symmetric, kernel_matrix=gibbs)
        value = jnp.sum(jnp.where(a > 0, a * f, 0)) + jnp.sum(jnp.where(b > 0, b * g, 0))
        return value - jnp.sum(jnp.exp(f) * (gibbs @ jnp.exp(g)))

    def statistic(labels: Array) -> Array:
        contrast = labellings.contrast(labels, rows)
        a, b = jnp.maximum(contrast, 0), jnp.maximum(-contrast, 0)
        return transport(a, b, False) - (transport(a, a, True) + transport(b, b, True)) / 2

    return from_statistics(length * safe_root(labellings.map(statistic)), None)
