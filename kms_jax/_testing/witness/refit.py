"""The test whose statistic is the KMS distance itself, found anew under every labelling."""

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
from kms_jax._testing.permutation.engine import map_labellings, pool
from kms_jax._testing.result import TwoSampleResult, from_statistics
from kms_jax._testing.witness.fitting import Fit, Recipe, prepare_fit
from kms_jax._testing.witness.weighting import Weighting

# Near the null a longer search finds only more noise, and it runs hundreds of times.
_SEARCH = Ascent(num_starts=4, num_steps=30)
# Each labelling has its own copy of the kernel's matrix.
_CHUNK_CELLS, _LARGEST_CHUNK = 2**21, 32


def _chunk_size(num_rows: int) -> int:
    return min(max(_CHUNK_CELLS // num_rows**2, 1), _LARGEST_CHUNK)


def _prepare(
    rows: Array, among: Array | bool, like: Samples, kernel: Kernel, key: Array, recipe: Recipe
) -> Fit:
    """`among` marks the shuffled rows that are no padding."""
    cut = [len(like.x)]
    x, y = jnp.split(rows, cut)
    x_weights, y_weights = (None, None) if among is True else jnp.split(jnp.asarray(among), cut)
    pooled = replace(like, x=x, y=y, x_weights=x_weights, y_weights=y_weights)
    return prepare_fit(pooled, kernel, key, recipe._replace(solver=recipe.solver or _SEARCH))


def refit_test(
    samples: Samples, kernel: Kernel, key: Array, recipe: Recipe, mesh: Devices | None
) -> TwoSampleResult:
    order_key, fit_key = jax.random.split(key)
    rows, labellings = pool(order_key, samples, recipe.num_permutations, mesh)
    fit = _prepare(rows, labellings.among, samples, kernel, fit_key, recipe)
    # Each sample's padding takes whichever rows follow it, and has no weight.
    places = jnp.concatenate(
        [jnp.arange(len(samples.x)), labellings.n + jnp.arange(len(samples.y))]
    )

    def refit(labels: Array) -> Distance:
        order = jnp.argsort(~labels, stable=True)[places]
        x, y = jnp.split(rows[order], [len(samples.x)])
        return fit(replace(samples, x=x, y=y), order)

    statistics = labellings.map(lambda labels: refit(labels).value, _chunk_size(len(rows)))
    return from_statistics(statistics, refit(labellings.observed).witness)


def grouped_refit_test(
    samples: Samples,
    grouping: tuple[Array, Array],
    kernel: Kernel,
    key: Array,
    recipe: Recipe,
    mesh: Devices | None,
) -> TwoSampleResult:
    order_key, fit_key, label_key = jax.random.split(key, 3)
    weighting = Weighting.of(order_key, samples, grouping)
    rows, design = weighting.rows, weighting.design
    fit = _prepare(rows, True, samples, kernel, fit_key, recipe)

    def refit(labels: Array) -> Distance:
        twice = jnp.tile(jnp.arange(len(rows)), 2)
        return fit(weighting.as_samples(samples, labels, design), twice)

    statistics = map_labellings(
        lambda labels: refit(labels).value,
        design.draw,
        design.observed,
        label_key,
        recipe.num_permutations,
        mesh,
        _chunk_size(len(rows)),
    )
    witness = refit(design.observed).witness
    return from_statistics(nan_unless(weighting.is_sound, statistics), witness)
