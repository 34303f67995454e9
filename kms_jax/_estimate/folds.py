"""Deals the pooled rows into folds, whole clusters at a time, and fits a witness without each."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples
from kms_jax._distance import ascent
from kms_jax._distance.objective import Objective
from kms_jax._distance.starts import changed_axis
from kms_jax._kernels.embedding import Embedding
from kms_jax._numerics.ordering import random_order, unsort
from kms_jax.transport._line import match_weighted_ranks

NUM_FOLDS = 5
# A longer search fits only more noise. The last step only measures.
_STEP_SIZES = np.geomspace(2, 0.15, 10)
_RANDOM_STARTS = 2


def deal(key: Array, samples: Samples, clusters: Array) -> Array:
    """[n + m] each row's fold. Either sample's clusters are shared out evenly."""
    sizes, places = (len(samples.x), len(samples.y)), jnp.arange(len(clusters), dtype=jnp.int32)
    present = jnp.concatenate(samples.weights) > 0
    # A TPU's compiler aborts on a scatter of its own indices, as `places` may be. Hence the sign.
    marks = jnp.column_stack(
        [-jnp.where(present, places, len(places) - 1), present & (places >= sizes[0])]
    )
    largest = jax.ops.segment_max(marks, clusters, len(places))[clusters]
    first, in_y = -largest[:, 0], largest[:, 1]
    # Clusters of x alone, of both and of y alone: each sample's are then dealt without a break.
    kinds = jnp.where(present & (first == places), (first >= sizes[0]) * 1 + in_y, 3)
    order = random_order(key, kinds, 4, sizes)
    return unsort(places % NUM_FOLDS, order)[first]


def objective_on(samples: Samples, kept: Array | bool) -> Objective:
    """The distance of order 2 between the `kept` ones of the pooled rows."""
    parts = jnp.split(jnp.concatenate(samples.weights) * kept, [len(samples.x)])
    x_weights, y_weights = (part / part.sum() for part in parts)
    ranks = None
    if samples.x_weights is None or samples.ranks is not None:
        # Between equal weights the plan depends on the counts alone, so one serves every step.
        leading = (
            jnp.where(jnp.arange(len(part)) < jnp.count_nonzero(part), part.max(), 0)
            for part in (x_weights, y_weights)
        )
        ranks = match_weighted_ranks(*leading)
    kept_samples = replace(samples, x_weights=x_weights, y_weights=y_weights, ranks=ranks)
    return Objective.between(kept_samples, 2)


def fit(embedding: Embedding, objective: Objective, key: Array, *sizes: int) -> Array:
    """[rows] the values of a witness, by a short search. Rows without weight play no part."""
    starts = ascent.default_starts(key, objective, 2 + _RANDOM_STARTS, *sizes)
    axis = changed_axis(embedding, objective, ascent.unit_function(embedding, starts[:, -1])[1])
    state = ascent.init(embedding, starts.at[:, -1].set(axis))
    state = ascent.climb(embedding, objective, state, _STEP_SIZES)
    return embedding.values(state.best_parameters[:, jnp.argmax(state.best_distance)])
