"""The mean embedding test with optimised locations (Jitkrittum et al., 2016)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.samples import Samples
from kms_jax._inputs.checks import check_count
from kms_jax._inputs.samples import Data, as_samples
from kms_jax._kernels.geometry import distances, frame, median_distance
from kms_jax._numerics.arithmetic import matmul, normal, safe_root
from kms_jax._two_sample.permutation.engine import Permutations
from kms_jax._two_sample.permutation.pool import pool_samples
from kms_jax._two_sample.result import TwoSampleResult, from_statistics
from kms_jax._two_sample.witness.split import split_samples
from kms_jax.baselines._common import run_test

_RIDGE = 1e-5  # Locations that coincide would make the covariance singular.
_LEARNING_RATE = 0.05  # A step moves a location by about this share of the median distance.
# The search is local, so its first bandwidth is the best of these multiples of the median distance.
_BANDWIDTHS = (0.125, 0.25, 0.5, 1.0, 2.0)


class Parameters(NamedTuple):
    locations: Array
    log_bandwidth: Array


def _whitened_features(parameters: Parameters, rows: Array) -> Array:
    """[n, J] the kernel at each location, with unit pooled covariance."""
    locations = parameters.locations
    squares = jnp.sum(rows**2, axis=1)[:, None] - 2 * matmul(rows, locations.T)
    squares = jnp.maximum(squares + jnp.sum(locations**2, axis=1), 0)
    features = jnp.exp(-0.5 * squares * jnp.exp(-2 * parameters.log_bandwidth))
    features -= features.mean(axis=0)
    ridge = _RIDGE * jnp.eye(len(locations), dtype=rows.dtype)
    root = jnp.linalg.cholesky(matmul(features.T, features) / len(rows) + ridge)
    return matmul(features, jnp.linalg.inv(root).T)


def _fit(rows: Array, n: int, key: Array, num_locations: int, num_steps: int) -> Parameters:
    def loss(parameters: Parameters) -> Array:
        features = _whitened_features(parameters, rows)
        return -jnp.sum((features[:n].mean(axis=0) - features[n:].mean(axis=0)) ** 2)

    row_key, noise_key = jax.random.split(key)
    coordinate_scale = rows.shape[1] ** -0.5
    locations = jax.random.choice(row_key, rows, (num_locations,))
    locations += 0.1 * coordinate_scale * normal(noise_key, locations.shape, rows.dtype)
    widths = jnp.log(jnp.array(_BANDWIDTHS, rows.dtype))
    best = jnp.argmin(jax.vmap(lambda width: loss(Parameters(locations, width)))(widths))
    optimizer = optax.adam(_LEARNING_RATE)

    def step(_: Array, carry: tuple) -> tuple:
        parameters, state = carry
        updates, state = optimizer.update(jax.grad(loss)(parameters), state)
        updates = updates._replace(locations=coordinate_scale * updates.locations)
        return optax.apply_updates(parameters, updates), state

    start = Parameters(locations, widths[best])
    return lax.fori_loop(0, num_steps, step, (start, optimizer.init(start)))[0]


def mean_embedding_test(
    x: Data,
    y: Data,
    *,
    key: Array,
    num_locations: int = 5,
    num_steps: int = 50,
    num_permutations: int = 499,
    alpha: ArrayLike = 0.05,
    mesh: Mesh | None = None,
) -> TwoSampleResult:
    """Fits locations and a bandwidth on half of the data, and permutes the other half.

    The statistic is `sqrt(d @ inv(C) @ d)`, where `d` is the difference of the samples' mean kernel
    values at the locations, and `C` the covariance of those values over all rows. It orders the
    permutations as Hotelling's statistic does.
    """
    samples, count = as_samples(x, y, min_rows=2), check_count("num_locations", num_locations)
    settings = {"num_locations": count, "num_steps": check_count("num_steps", num_steps, 0)}
    return run_test(_test, samples, key, num_permutations, alpha, mesh, **settings)


def _test(
    samples: Samples, key: Array, permutations: Permutations, **settings: int
) -> TwoSampleResult:
    split_key, fit_key, pool_key = jax.random.split(key, 3)
    training, held_out = split_samples(split_key, samples)
    centre, unit = frame(training.pooled)[0], median_distance(distances(training.pooled))
    parameters = _fit((training.pooled - centre) / unit, len(training.x), fit_key, **settings)
    pool = pool_samples(pool_key, held_out, permutations)
    features = _whitened_features(parameters, (pool.rows - centre) / unit)

    def statistic(labels: Array) -> Array:
        return safe_root(jnp.sum(matmul(pool.contrast(labels), features) ** 2))

    return from_statistics(pool.map(statistic), None)
