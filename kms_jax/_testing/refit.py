"""The test whose statistic is the KMS distance itself, found anew under every labelling."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._base.inputs import Samples
from kms_jax._base.numerics import nan_unless
from kms_jax._base.pytree import replace
from kms_jax._base.sharding import Devices
from kms_jax._distance.api import Distance
from kms_jax._distance.ascent import Ascent
from kms_jax._kernels.kernels import Kernel
from kms_jax._testing.fitting import prepare_fit
from kms_jax._testing.permutation import map_labellings, pool
from kms_jax._testing.result import TwoSampleResult, from_statistics
from kms_jax._testing.weighting import Weighting

# Near the null a longer search finds only more noise, and it runs hundreds of times.
_SEARCH = Ascent(num_starts=4, num_steps=30)
# Each labelling has its own copy of the kernel's matrix.
_CHUNK_CELLS, _LARGEST_CHUNK = 2**21, 32


def refit_test(
    samples: Samples,
    grouping: tuple[Array, Array] | None,
    kernel: Kernel,
    key: Array,
    p: float,
    solver: Any,
    rank: int | None,
    num_permutations: int,
    mesh: Devices | None,
) -> TwoSampleResult:
    (order_key, fit_key, label_key), n = jax.random.split(key, 3), len(samples.x)
    if grouping is None:
        rows, labellings = pool(order_key, samples.x, samples.y, num_permutations, mesh)
    else:
        weighting = Weighting.of(order_key, samples, grouping)
        rows, design = weighting.rows, weighting.design
    pooled = replace(samples, x=rows[:n], y=rows[n:])
    fit = prepare_fit(pooled, kernel, fit_key, p, solver or _SEARCH, rank)

    def refit(labels: Array) -> Distance:
        if grouping is not None:
            return fit(
                weighting.as_samples(samples, labels, design), jnp.tile(jnp.arange(len(rows)), 2)
            )
        order = jnp.argsort(~labels, stable=True)
        return fit(replace(samples, x=rows[order[:n]], y=rows[order[n:]]), order)

    def value(labels: Array) -> Array:
        return refit(labels).value

    chunk_size = min(max(_CHUNK_CELLS // len(rows) ** 2, 1), _LARGEST_CHUNK)
    if mesh and not isinstance(solver, Ascent | None) and jax.default_backend() == "cpu":
        # CPU devices share one pool of threads, in which their batched factorisations would hang.
        chunk_size = 1
    if grouping is None:
        return from_statistics(
            labellings.map(value, chunk_size), refit(labellings.observed).witness
        )
    statistics = map_labellings(
        value, design.draw, design.observed, label_key, num_permutations, mesh, chunk_size
    )
    return from_statistics(
        nan_unless(weighting.is_sound, statistics), refit(design.observed).witness
    )
