"""Three Wasserstein distances along slices: by their mean, on circles, and by their maximum."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.samples import Samples
from kms_jax._compiling.programs import program
from kms_jax._distance.api import distance
from kms_jax._distance.witness import make_witness
from kms_jax._inputs.checks import check_count, check_key, check_order
from kms_jax._inputs.samples import Data, as_samples
from kms_jax._kernels.embedding import Expansion
from kms_jax._kernels.geometry import distances, frame
from kms_jax._kernels.kernels import Linear
from kms_jax._numerics.arithmetic import length, matmul, nan_unless, normal, normalize
from kms_jax._numerics.ordering import argsort
from kms_jax._two_sample.api import two_sample_test
from kms_jax._two_sample.permutation.engine import Permutations
from kms_jax._two_sample.permutation.pool import pool_samples
from kms_jax._two_sample.result import TwoSampleResult, from_statistics
from kms_jax._two_sample.witness.split import split_samples
from kms_jax.baselines._common import run_test
from kms_jax.transport._line import gap_norm, labelled_distance, line_distance

Slicer = Callable[[Array, Array], Array]
"""Maps [n, d] rows and [k, d] unit directions to [k, n] values."""


def random_directions(key: Array, count: int, rows: Array) -> Array:
    return normalize(normal(key, (count, rows.shape[1]), rows.dtype), axis=1)


def _linear(rows: Array, directions: Array) -> Array:
    return matmul(directions, (rows - frame(rows)[0]).T)


def _circular(rows: Array, directions: Array) -> Array:
    """Distances to points on the sphere through the typical row, about the pooled mean."""
    rows = rows - frame(rows)[0]
    rows -= rows.mean(axis=0)
    radius = length(rows) / len(rows) ** 0.5
    return distances(radius * directions, rows)


def _slice_distances(samples: Samples, directions: Array, slicer: Slicer, p: float) -> Array:
    slices, n = slicer(samples.pooled, directions), len(samples.x)
    return jax.vmap(lambda values: line_distance(values[:n], values[n:], p))(slices)


def _power_mean(lengths: Array, p: float) -> Array:
    return gap_norm(lengths, jnp.full_like(lengths, 1 / len(lengths)), p)


def _settings(slicer: Slicer, num_directions: int, p: float) -> dict:
    count = check_count("num_directions", num_directions)
    return {"slicer": slicer, "count": count, "p": check_order(p)}


@program("heavy")
def _divergence(
    samples: Samples, key: Array, *, slicer: Slicer, count: int, p: float, is_max: bool = False
) -> Array:
    samples, valid = samples.sanitized()
    lengths = _slice_distances(samples, random_directions(key, count, samples.x), slicer, p)
    return nan_unless(valid, lengths.max() if is_max else _power_mean(lengths, p))


def sliced_wasserstein(
    x: Data, y: Data, *, key: Array, num_directions: int = 100, p: float = 2
) -> Array:
    """`(mean_u W_p(x @ u, y @ u)^p)^(1/p)` over random unit vectors (Bonneel et al., 2015)."""
    return _divergence(as_samples(x, y), check_key(key), **_settings(_linear, num_directions, p))


def generalized_sliced_wasserstein(
    x: Data, y: Data, *, key: Array, num_directions: int = 100, p: float = 2
) -> Array:
    """`sliced_wasserstein` with `|z - mean - radius * u|` for `z @ u` (Kolouri et al., 2019)."""
    return _divergence(as_samples(x, y), check_key(key), **_settings(_circular, num_directions, p))


def max_sliced_wasserstein(
    x: Data, y: Data, *, key: Array | None = None, num_directions: int | None = None, p: float = 2
) -> Array:
    """`max_u W_p(x @ u, y @ u)` over unit vectors (Deshpande et al., 2019).

    The direction is found by ascent, or if `num_directions` is given, among that many random
    ones, as in the paper's experiments.
    """
    if num_directions is None:
        return distance(x, y, kernel=Linear(), p=p, key=key).value
    settings = _settings(_linear, num_directions, p)
    return _divergence(as_samples(x, y), check_key(key), is_max=True, **settings)


def _test(
    samples: Samples, key: Array, permutations: Permutations, slicer: Slicer, count: int, p: float
) -> TwoSampleResult:
    pool_key, direction_key = jax.random.split(key)
    pool = pool_samples(pool_key, samples, permutations)
    slices = slicer(pool.rows, random_directions(direction_key, count, pool.rows))
    orders = jax.vmap(argsort)(slices)
    ordered = jnp.take_along_axis(slices, orders, axis=1)

    def statistic(labels: Array) -> Array:
        def along(sorted_slice: tuple[Array, Array]) -> Array:
            return labelled_distance(sorted_slice[0], labels[sorted_slice[1]], pool.plan, p)

        return _power_mean(lax.map(along, (ordered, orders)), p)

    return from_statistics(pool.map(statistic), None)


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
        samples, settings = as_samples(x, y, min_rows=2), _settings(slicer, num_directions, p)
        return run_test(_test, samples, key, num_permutations, alpha, mesh, **settings)

    test.__name__ = test.__qualname__ = divergence.replace("wasserstein", "test")
    test.__doc__ = f"The permutation test of `{divergence}`. Each slice is sorted once."
    return test


sliced_test = _permutation_test(_linear, "sliced_wasserstein")
generalized_sliced_test = _permutation_test(_circular, "generalized_sliced_wasserstein")


def max_sliced_test(
    x: Data,
    y: Data,
    *,
    key: Array,
    num_directions: int | None = None,
    p: float = 2,
    num_permutations: int = 499,
    alpha: ArrayLike = 0.05,
    mesh: Mesh | None = None,
) -> TwoSampleResult:
    """Fits the direction of `max_sliced_wasserstein` on half of the data, and tests the rest."""
    shared: dict = {"key": key, "num_permutations": num_permutations, "alpha": alpha, "mesh": mesh}
    if num_directions is None:
        return two_sample_test(x, y, method="split", kernel=Linear(), p=p, **shared)
    settings = _settings(_linear, num_directions, p)
    return run_test(_split_test, as_samples(x, y, min_rows=2), **shared, **settings)


def _split_test(
    samples: Samples, key: Array, permutations: Permutations, slicer: Slicer, count: int, p: float
) -> TwoSampleResult:
    split_key, direction_key, test_key = jax.random.split(key, 3)
    training, held_out = split_samples(split_key, samples)
    directions = random_directions(direction_key, count, training.x)
    best = directions[jnp.argmax(_slice_distances(training, directions, slicer, p))][None]
    pool = pool_samples(test_key, held_out, permutations)
    witness = make_witness(Linear(), Expansion(best, jnp.ones(1, best.dtype)), samples)
    return from_statistics(pool.distances_along(slicer(pool.rows, best)[0], p), witness)
