"""The pooled test: several witnesses, each refitted under every labelling, in one statistic."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._base.inputs import Samples
from kms_jax._base.numerics import safe_divide
from kms_jax._base.pytree import replace
from kms_jax._base.sharding import Devices
from kms_jax._distance.witness import Witness, make_witness
from kms_jax._kernels.features import (
    Dense,
    Embedding,
    choose_rank,
    embed,
    nystrom,
)
from kms_jax._kernels.geometry import measure_pairs, median_distance, neighbour_distance
from kms_jax._kernels.kernels import Kernel, Linear, Radial
from kms_jax._kernels.nystrom import move_to_centroids
from kms_jax._testing import ingredients
from kms_jax._testing.components import principal_components
from kms_jax._testing.ingredients import Ingredient
from kms_jax._testing.permutation import pool
from kms_jax._testing.result import TwoSampleResult, from_statistics

# Prior odds of the ingredients, 1 unless listed. A plain shift is the commonest difference.
_WEIGHTS = {"mean": 3.0, "local": 1.5, "detail": 1.5}
_SPREAD_COMPONENTS, _COVARIANCE_COMPONENTS, _WHITENED_COMPONENTS = 4, 32, 64
_NEIGHBOUR = 5


def _embed_at_three_scales(kernel: Radial, rows: Array, rank: int | None) -> list[Embedding]:
    """The kernel at the median distance, at the distance to a near neighbour, and at half that."""
    pairs = measure_pairs(rows[:rank])
    pairwise = pairs.distances
    median = median_distance(pairwise)
    near = jnp.minimum(neighbour_distance(pairwise, _NEIGHBOUR), median)
    kernels = [replace(kernel, bandwidth=width) for width in (median, near, near / 2)]
    if rank is None:
        return [Dense(own, rows, *own.fit_pairs(pairs)[1:]) for own in kernels]
    landmarks = move_to_centroids(rows, rows[:rank])
    return [nystrom(own, rows, landmarks) for own in kernels]


def _prepare(
    kernel: Kernel, rows: Array, n: int, p: float, rank: int | None, key: Array
) -> dict[str, Ingredient]:
    """The ingredients for shuffled `rows`. A kernel with no open setting is the only one used."""
    rank = choose_rank(len(rows), rank)
    found = {}
    if isinstance(kernel, Radial) and kernel.bandwidth is None:
        embedding, near, narrow = _embed_at_three_scales(kernel, rows, rank)
        found["local"] = ingredients.mean_difference(narrow)
        found["detail"] = ingredients.detail(near, len(rows))
        found["column"] = ingredients.single_column(kernel, rows, rows[:rank])
    else:
        embedding = embed(kernel, rows, None if rank is None else jnp.arange(rank))
    found["mean"] = ingredients.mean_difference(embedding)
    # A linear function cannot say how central a row is.
    if not isinstance(kernel, Linear):
        found["density"] = ingredients.density(embedding, n, len(rows) - n, p)
    # Whitened, as many components as rows would fit every labelling equally well.
    count = min(_WHITENED_COMPONENTS, max(len(rows) // 4, 1))
    components = principal_components(embedding, len(rows), count, key)
    return found | {
        "whitened": ingredients.whitened(embedding, components),
        "spread": ingredients.spread(embedding, components, _SPREAD_COMPONENTS, dense=False),
        "covariance": ingredients.spread(embedding, components, _COVARIANCE_COMPONENTS, dense=True),
    }


def evidence(statistics: Array) -> Array:
    """[labellings] -> about `-log(p)`, less a constant, from an exponential fit to the upper tail.

    It treats all labellings alike, so the test stays exact. Unlike a rank, it goes on growing
    beyond the most extreme permutation.
    """
    count = len(statistics)
    ordered = jnp.sort(statistics)
    start = 3 * count // 4
    # The very largest are capped, or a real difference would widen its own yardstick.
    cap = ordered[max(count - 1 - max(count // 100, 2), start)]
    scale = jnp.mean(jnp.minimum(ordered[start:], cap) - ordered[start])
    floor = 1e-5 * jnp.abs(statistics).max()
    return safe_divide(statistics - ordered[start], jnp.maximum(scale, floor))


def _explain(ingredient: Ingredient, samples: Samples, adaptive: bool, contrast: Array) -> Witness:
    kernel, expansion = ingredient.witness(contrast)
    if adaptive and kernel.column_weights is None:  # type: ignore[attr-defined]
        # Every ingredient's witness must have the structure of the column's.
        kernel = replace(kernel, column_weights=jnp.ones(samples.x.shape[1], samples.x.dtype))
    sign = jnp.where(jnp.sum(contrast * expansion.values) < 0, -1, 1)
    return make_witness(kernel, expansion.points, sign * expansion.coefficients, samples)


def pooled_test(
    samples: Samples,
    kernel: Kernel,
    key: Array,
    p: float,
    rank: int | None,
    num_permutations: int,
    mesh: Devices | None,
) -> TwoSampleResult:
    pool_key, component_key = jax.random.split(key)
    rows, labellings = pool(pool_key, samples.x, samples.y, num_permutations, mesh)
    prepared = _prepare(kernel, rows, len(samples.x), p, rank, component_key)

    contrast_of = functools.partial(labellings.contrast, like=rows)
    statistics = labellings.map(
        lambda labels: {name: own.statistic(contrast_of(labels)) for name, own in prepared.items()}
    )
    # If all rows are equal, only rounding tells the labellings apart.
    varies = jnp.any(rows != rows[0])
    scores = {
        name: evidence(varies * statistics[name]) + math.log(_WEIGHTS.get(name, 1))
        for name in prepared
    }
    stacked = jnp.stack(list(scores.values()))

    explanations = [
        functools.partial(_explain, own, samples, "column" in prepared) for own in prepared.values()
    ]
    witness = lax.switch(jnp.argmax(stacked[:, 0]), explanations, contrast_of(labellings.observed))
    return replace(
        from_statistics(jax.nn.logsumexp(stacked, axis=0), witness),
        scores={name: own[0] for name, own in scores.items()},
        null_scores={name: own[1:] for name, own in scores.items()},
    )
