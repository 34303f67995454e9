"""The max-sliced Wasserstein distance (Deshpande et al., 2019)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.batches import Batching
from kms_jax._arrays.samples import Samples
from kms_jax._boundary.checks import check_count, check_key, check_order
from kms_jax._boundary.inputs import Data, as_samples
from kms_jax._distance.api import distance
from kms_jax._distance.witness import make_witness
from kms_jax._kernels.kernels import Linear
from kms_jax._testing.api import two_sample_test
from kms_jax._testing.result import TwoSampleResult, from_statistics
from kms_jax._testing.witness.split import distances_along, split_samples
from kms_jax.baselines._common import run_divergence, run_test
from kms_jax.baselines._sliced import linear_slices, random_directions, slice_distances


def _random_slices(samples: Samples, key: Array, count: int, p: float) -> tuple[Array, Array]:
    directions = random_directions(key, count, samples.x)
    return directions, slice_distances(linear_slices(samples.pooled, directions), len(samples.x), p)


def _divergence(samples: Samples, key: Array, count: int, p: float) -> Array:
    return _random_slices(samples, key, count, p)[1].max()


def max_sliced_wasserstein(
    x: Data, y: Data, *, key: Array | None = None, num_directions: int | None = None, p: float = 2
) -> Array:
    """`W_p` along the best direction.

    It is found by ascent, or if `num_directions` is given, among that many random directions, as
    in the paper's experiments.
    """
    if num_directions is None:
        return distance(x, y, kernel=Linear(), p=p, key=key).value
    count = check_count("num_directions", num_directions)
    return run_divergence(
        _divergence, as_samples(x, y), check_key(key), count=count, p=check_order(p)
    )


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
    count = check_count("num_directions", num_directions)
    return run_test(_test, as_samples(x, y, min_rows=2), count=count, p=check_order(p), **shared)


def _test(
    samples: Samples, key: Array, count: int, p: float, num_permutations: int, batching: Batching
) -> TwoSampleResult:
    split_key, direction_key, test_key = jax.random.split(key, 3)
    training, held_out = split_samples(split_key, samples)
    directions, lengths = _random_slices(training, direction_key, count, p)
    best = directions[jnp.argmax(lengths)][None]
    witness = make_witness(Linear(), best, jnp.ones(1, best.dtype), samples)
    statistics = distances_along(
        test_key, held_out, lambda rows: linear_slices(rows, best)[0], p, num_permutations, batching
    )
    return from_statistics(statistics, witness)
