"""The test whose statistic is the KMS distance itself, found anew under every permutation.

All permutations share one embedding of the pooled rows. So a step of a whole batch of searches is
one product with it, and one batched sort.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples
from kms_jax._distance.ascent import Stage, climb
from kms_jax._distance.effort import effort, schedule
from kms_jax._distance.search import measure
from kms_jax._distance.starts import (
    draw_starts,
    informed_starts,
    leading_mix,
    outlier,
    with_informed,
)
from kms_jax._distance.witness import Witness, as_witness
from kms_jax._kernels.embedding import Dense, Embedding, embed_rows
from kms_jax._numerics.arithmetic import normal
from kms_jax._numerics.segments import sum_by
from kms_jax._two_sample.permutation.pool import Pool
from kms_jax._two_sample.settings import Settings

# Near the null a longer search finds only more noise. The last step only measures.
_SHORT_SEARCH, _AXIS_STEPS = [Stage((2.0,)), Stage((1.0, 0.7, 0.4, 0.0), 2)], 4
# The values of a batch's searches should fit a CPU's cache.
_CPU_CELLS, _LARGEST_CPU_BATCH = 2**17, 64


def _prepare(
    samples: Samples, pool: Pool, settings: Settings, key: Array
) -> tuple[Embedding, Callable[[Array], Array]]:
    """The rows' embedding, and a function from labels to the parameters of their witness."""
    kernel, rank, solver, size = settings.kernel, settings.rank, settings.solver, (len(pool.rows),)
    if settings.relaxes:
        # The relaxation needs libraries that are slow to import.
        from kms_jax.sdr._pipeline import prepare_refit

        x, y = jnp.split(pool.rows, [len(samples.x)])
        embedding, fit = prepare_refit(replace(samples, x=x, y=y), kernel, rank, solver, key)
        return embedding, lambda labels: fit(*pool.as_samples(samples, labels))[:, None]

    landmark_key, key = jax.random.split(key)
    weights = (pool.present / pool.present.sum()).astype(pool.rows.dtype)
    embedding, _ = embed_rows(kernel, pool.rows, landmark_key, rank, size, weights, pool.present)
    mix = leading_mix(embedding, weights, normal(key, size, weights.dtype))
    furthest = outlier(embedding, weights)

    def search(labels: Array) -> Array:
        objective = pool.objective(labels, settings.p, rough=solver is None)
        if solver is None:
            starts = informed_starts(embedding, objective, mix, furthest, _AXIS_STEPS)
            return climb(embedding, objective, starts[..., None], _SHORT_SEARCH).best_parameters
        num_starts, num_steps = effort(solver, samples.sizes)
        starts = draw_starts(key, objective, num_starts, size)
        starts = with_informed(starts, informed_starts(embedding, objective, mix, furthest))
        stages = schedule(starts, num_steps, samples.sizes)
        return climb(embedding, objective, starts, stages).best_parameters

    return embedding, search


def refit_test(
    samples: Samples, pool: Pool, settings: Settings, key: Array
) -> tuple[Array, Witness]:
    """The distance under every permutation, and the witness of the observed labels."""
    embedding, fit = _prepare(samples, pool, settings, key)

    def refit(labels: Array) -> tuple[Array, Array]:
        functions, distances, *_ = measure(
            embedding, pool.objective(labels, settings.p), fit(labels)
        )
        return embedding.unit * distances[0], functions.parameters

    # The relaxation's loops end at different times, and a CPU gains nothing by batching them.
    fitting = min(max(_CPU_CELLS // len(pool.rows), 1), _LARGEST_CPU_BATCH)
    statistics, parameters = pool.map(refit, cpu_batch=1 if settings.relaxes else fitting)
    parameters = parameters[0]
    if isinstance(embedding, Dense):
        # The witness's points are the rows as they were given.
        embedding = replace(embedding, rows=samples.pooled)
        parameters = sum_by(parameters, pool.order, len(samples.pooled))
    return statistics, as_witness(embedding, parameters, samples)
