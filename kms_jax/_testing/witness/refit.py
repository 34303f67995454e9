"""The test whose statistic is the KMS distance itself, found anew under every labelling.

All labellings share one embedding of the pooled rows. So a step of a whole batch of searches is one
product with it, and one batched sort.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.batches import Batching
from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Matching, Samples, match_ranks
from kms_jax._arrays.sizes import snug_size
from kms_jax._distance import ascent
from kms_jax._distance.objective import Coupling, Objective
from kms_jax._distance.search import as_witness, measure
from kms_jax._distance.starts import changed_axis, leading_mix
from kms_jax._distance.witness import Witness
from kms_jax._kernels.embedding import Dense, Embedding, choose_landmarks, embed
from kms_jax._kernels.kernels import Kernel
from kms_jax._numerics.arithmetic import nan_unless, normal
from kms_jax._numerics.ordering import sort
from kms_jax._numerics.segments import sum_by
from kms_jax._testing.permutation.engine import map_labellings, random_labels, shuffled_pool
from kms_jax._testing.result import TwoSampleResult, from_statistics
from kms_jax._testing.witness.recipe import Recipe
from kms_jax._testing.witness.weighting import Weighting
from kms_jax.transport._line import match_weighted_ranks

# Near the null a longer search finds only more noise. The last step only measures.
_STEP_SIZES = 2.0, 1.0, 0.7, 0.4, 0.0
# The values of a batch's searches should fit a CPU's cache.
_CPU_CELLS, _LARGEST_CPU_BATCH = 2**17, 64
_FEWEST_ROWS = 32


class _Pool(NamedTuple):
    """The shuffled rows, and what a labelling makes of them."""

    # [rows] each one's place among the samples' pooled rows, and whether it is no padding.
    order: Array
    present: Array
    observed: Array
    draw: Callable[[Array], Array]
    # From labels, and whether a rough sort will do.
    objective: Callable[[Array, bool], Objective]
    # From labels, to the two samples and the place of each of their rows among the shuffled ones.
    deal: Callable[[Array], tuple[Samples, Array]]


def kept_rows(samples: Samples) -> int:
    """The padded size of the pooled rows, which is less than that of two padded samples."""
    return snug_size(len(samples.x) + len(samples.y), _FEWEST_ROWS)


def _short_search(embedding: Embedding, objective: Objective, mix: Array) -> Array:
    """Climbs from the change of the mean, and from the leading axis of the covariance's change."""
    axis = changed_axis(embedding, objective, mix)
    state = ascent.init(embedding, jnp.column_stack([objective.contrast, axis]))
    state = ascent.climb(embedding, objective, state, _STEP_SIZES)
    return state.best_parameters[:, jnp.argmax(state.best_distance)]


def _prepare(
    samples: Samples, pool: _Pool, kernel: Kernel, key: Array, recipe: Recipe
) -> tuple[Embedding, Callable[[Array], Array]]:
    """The rows' embedding, and a function from labels to the parameters of their witness."""
    rows, sizes = samples.pooled[pool.order], (len(pool.order),)
    if recipe.relaxes:
        # The relaxation needs libraries that are slow to import.
        from kms_jax.sdr._pipeline import prepare_refit

        x, y = jnp.split(rows, [len(samples.x)])
        embedding, fit = prepare_refit(
            replace(samples, x=x, y=y), kernel, recipe.rank, recipe.solver, key
        )
        return embedding, lambda labels: fit(*pool.deal(labels))

    landmark_key, start_key = jax.random.split(key)
    landmarks = recipe.rank and choose_landmarks(landmark_key, sizes, recipe.rank, pool.present)
    embedding = embed(kernel, rows, landmarks, pool.present)  # type: ignore[arg-type]
    if recipe.solver is None:
        weights = (pool.present / pool.present.sum()).astype(rows.dtype)
        mix = leading_mix(embedding, weights, normal(start_key, sizes, rows.dtype))
        return embedding, lambda labels: _short_search(embedding, pool.objective(labels, True), mix)

    def search(labels: Array) -> Array:
        objective, both = pool.objective(labels, False), (len(samples.x), len(samples.y))
        num_starts, num_steps = ascent.effort(recipe.solver, *both)
        starts = ascent.default_starts(start_key, objective, num_starts, *sizes)
        return ascent.ascend(embedding, objective, starts, num_steps, *both).parameters

    return embedding, search


def _refit(
    samples: Samples, pool: _Pool, kernel: Kernel, key: Array, recipe: Recipe, batching: Batching
) -> tuple[Array, Witness]:
    """The distance under every labelling, and the witness of the observed one."""
    fit_key, label_key = jax.random.split(key)
    embedding, fit = _prepare(samples, pool, kernel, fit_key, recipe)

    def refit(labels: Array) -> tuple[Array, Array]:
        parameters = fit(labels)
        return measure(embedding, pool.objective(labels, False), parameters)[0], parameters

    # The relaxation's loops end at different times, and a CPU gains nothing by batching them.
    cpu_batch = (
        1 if recipe.relaxes else min(max(_CPU_CELLS // len(pool.order), 1), _LARGEST_CPU_BATCH)
    )
    statistics, parameters = map_labellings(
        refit, pool.draw, pool.observed, label_key, recipe.num_permutations, batching, cpu_batch
    )
    _, function, _ = measure(embedding, pool.objective(pool.observed, False), parameters[0])
    if isinstance(embedding, Dense):
        unshuffled = sum_by(function.coefficients, pool.order, len(samples.pooled))
        function = function._replace(points=samples.pooled, coefficients=unshuffled)
    return statistics, as_witness(embedding, function, samples)


def refit_test(
    samples: Samples, kernel: Kernel, key: Array, recipe: Recipe, batching: Batching
) -> TwoSampleResult:
    order_key, key = jax.random.split(key)
    order, dtype = shuffled_pool(order_key, samples)[: recipe.num_rows], samples.x.dtype
    present = jnp.concatenate(samples.weights)[order] > 0
    observed = present & (order < len(samples.x))
    n, m = observed.sum(dtype=jnp.int32), jnp.sum(present & ~observed, dtype=jnp.int32)
    ranks = samples.ranks or match_ranks(len(samples.x), len(samples.y), dtype)
    if ranks.x_index is None:
        ranks = Matching(jnp.arange(len(ranks.mass)), jnp.arange(len(ranks.mass)), ranks.mass)
    # Pieces without mass must not reach the padding, nor break the rise of the indices.
    x_rank, y_rank, mass = (part[: len(order)] for part in ranks)
    plan = Matching(jnp.minimum(x_rank, n - 1), n + jnp.minimum(y_rank, m - 1), mass)

    def objective(labels: Array, rough: bool) -> Objective:
        def couple(values: Array) -> Coupling:
            ordered, places = sort(jnp.where(present, values, jnp.inf), ~labels, rough=rough)
            return Coupling(ordered, places, plan)

        weights = (labels / n).astype(dtype), ((present & ~labels) / m).astype(dtype)
        return Objective(couple, recipe.p, *weights)

    def deal(labels: Array) -> tuple[Samples, Array]:
        return samples, jnp.argsort(~labels, stable=True)

    draw = functools.partial(random_labels, size=len(order), count=n, among=present)
    pool = _Pool(order, present, observed, draw, objective, deal)
    return from_statistics(*_refit(samples, pool, kernel, key, recipe, batching))


def grouped_refit_test(
    samples: Samples,
    grouping: tuple[Array, Array],
    kernel: Kernel,
    key: Array,
    recipe: Recipe,
    batching: Batching,
) -> TwoSampleResult:
    order_key, key = jax.random.split(key)
    weighting = Weighting.of(order_key, samples, grouping)
    order, design = weighting.order, weighting.design

    def objective(labels: Array, rough: bool) -> Objective:
        weights = weighting.weights(labels, design)

        def couple(values: Array) -> Coupling:
            ordered, places = sort(values)
            return Coupling(ordered, places, match_weighted_ranks(*(w[places] for w in weights)))

        return Objective(couple, recipe.p, *weights)

    def deal(labels: Array) -> tuple[Samples, Array]:
        return weighting.as_samples(samples, labels, design), jnp.tile(jnp.arange(len(order)), 2)

    pool = _Pool(order, jnp.ones(len(order), bool), design.observed, design.draw, objective, deal)
    statistics, witness = _refit(samples, pool, kernel, key, recipe, batching)
    return from_statistics(nan_unless(weighting.is_sound, statistics), witness)
