"""Sliced (Bonneel et al., 2015) and generalized sliced (Kolouri et al., 2019) Wasserstein."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.batches import Batching
from kms_jax._arrays.samples import Samples
from kms_jax._boundary.checks import check_count, check_key, check_order
from kms_jax._boundary.inputs import Data, as_samples
from kms_jax._kernels.geometry import distances, frame
from kms_jax._numerics.arithmetic import length, matmul, normal, normalize
from kms_jax._numerics.ordering import argsort
from kms_jax._testing.permutation.engine import pool
from kms_jax._testing.result import TwoSampleResult, from_statistics
from kms_jax.baselines._common import run_divergence, run_test
from kms_jax.transport._line import gap_norm, labelled_distance, line_distance

Slicer = Callable[[Array, Array], Array]
"""Maps [n, d] rows and [k, d] unit directions to [k, n] values."""


def random_directions(key: Array, count: int, rows: Array) -> Array:
    return normalize(normal(key, (count, rows.shape[1]), rows.dtype), axis=1)


def linear_slices(rows: Array, directions: Array) -> Array:
    return matmul(directions, (rows - frame(rows)[0]).T)


def _circular_slices(rows: Array, directions: Array) -> Array:
    """Distances to points on the sphere through the typical row, about the pooled mean."""
    rows = rows - frame(rows)[0]
    rows -= rows.mean(axis=0)
    radius = length(rows) / len(rows) ** 0.5
    return distances(radius * directions, rows)


def slice_distances(slices: Array, n: int, p: float) -> Array:
    return jax.vmap(lambda values: line_distance(values[:n], values[n:], p))(slices)


def _average(lengths: Array, p: float) -> Array:
    return gap_norm(lengths, jnp.full_like(lengths, 1 / len(lengths)), p)


def _divergence(samples: Samples, key: Array, slicer: Slicer, count: int, p: float) -> Array:
    slices = slicer(samples.pooled, random_directions(key, count, samples.x))
    return _average(slice_distances(slices, len(samples.x), p), p)


def _test(
    samples: Samples,
    key: Array,
    slicer: Slicer,
    count: int,
    p: float,
    num_permutations: int,
    batching: Batching,
) -> TwoSampleResult:
    pool_key, direction_key = jax.random.split(key)
    rows, labellings = pool(pool_key, samples, num_permutations, batching)
    slices = slicer(rows, random_directions(direction_key, count, rows))
    orders = jax.vmap(argsort)(slices)
    ordered = jnp.take_along_axis(slices, orders, axis=1)

    def statistic(labels: Array) -> Array:
        def along(sorted_slice: tuple[Array, Array]) -> Array:
            return labelled_distance(sorted_slice[0], labels[sorted_slice[1]], labellings.n, p)

        return _average(lax.map(along, (ordered, orders)), p)

    return from_statistics(labellings.map(statistic), None)


def _settings(slicer: Slicer, num_directions: int, p: float) -> dict:
    count = check_count("num_directions", num_directions)
    return {"slicer": slicer, "count": count, "p": check_order(p)}


def sliced_wasserstein(
    x: Data, y: Data, *, key: Array, num_directions: int = 100, p: float = 2
) -> Array:
    """The p-th power mean of `W_p` along random directions."""
    settings = _settings(linear_slices, num_directions, p)
    return run_divergence(_divergence, as_samples(x, y), check_key(key), **settings)


def generalized_sliced_wasserstein(
    x: Data, y: Data, *, key: Array, num_directions: int = 100, p: float = 2
) -> Array:
    """`sliced_wasserstein` with the circular slices `|z - mean - radius * direction|`."""
    settings = _settings(_circular_slices, num_directions, p)
    return run_divergence(_divergence, as_samples(x, y), check_key(key), **settings)


def _permutation_test(slicer: Slicer, divergence: str) -> Callable[..., TwoSampleResult]:
    def test(
        x: Data,
        y: Data,
        *,
        key: Array,
        num_directions: int = 100,
        p: float = 2,
        num_permutations: int = 499,
        alpha: ArrayLike = 0.05,
        mesh: Mesh | None = None,
    ) -> TwoSampleResult:
        return run_test(
            _test,
            as_samples(x, y, min_rows=2),
            key=key,
            num_permutations=num_permutations,
            alpha=alpha,
            mesh=mesh,
            **_settings(slicer, num_directions, p),
        )

    test.__name__ = test.__qualname__ = divergence.replace("wasserstein", "test")
    test.__doc__ = f"The permutation test of `{divergence}`. Each slice is sorted once."
    return test


sliced_test = _permutation_test(linear_slices, "sliced_wasserstein")
generalized_sliced_test = _permutation_test(_circular_slices, "generalized_sliced_wasserstein")
