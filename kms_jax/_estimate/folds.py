"""Cross-fitting: splits the rows into folds, by whole clusters, and fits a witness without each."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples, included_rows
from kms_jax._distance.ascent import Stage, climb
from kms_jax._distance.objective import Objective
from kms_jax._distance.orthonormal import Complement
from kms_jax._distance.starts import draw_starts, informed_starts, outlier
from kms_jax._kernels.embedding import Embedding, Functions
from kms_jax._numerics.ordering import random_order, unsort
from kms_jax.transport._line import match_counts

# Each witness sees 80% of the rows. More folds would cost more searches, and add little to that.
NUM_FOLDS = 5
# A longer search fits only more noise. The last step only measures.
_SHORT_SEARCH = [Stage(np.geomspace(2, 0.15, 10))]


def assign_folds(key: Array, samples: Samples, clusters: Array) -> Array:
    """[n + m] each row's fold. Either sample's clusters are shared out evenly."""
    sizes, places = samples.sizes, jnp.arange(len(clusters), dtype=jnp.int32)
    present = jnp.concatenate(samples.weights) > 0
    # A TPU's compiler aborts on a scatter of its own indices, as `places` may be. Hence the sign.
    marks = jnp.column_stack(
        [-jnp.where(present, places, len(places) - 1), present & (places >= sizes[0])]
    )
    largest = jax.ops.segment_max(marks, clusters, len(places))[clusters]
    first, in_y = -largest[:, 0], largest[:, 1]
    # Clusters of x alone, of both and of y alone: each sample's then follow one another.
    kinds = jnp.where(present & (first == places), (first >= sizes[0]) * 1 + in_y, 3)
    order = random_order(key, kinds, 4, sizes)
    return unsort(places % NUM_FOLDS, order)[first]


def objective_on(samples: Samples, kept: Array | bool, *, rough: bool = False) -> Objective:
    """The distance of order 2 between the `kept` ones of the pooled rows."""
    parts = jnp.split(jnp.concatenate(samples.weights) * kept, [len(samples.x)])
    x_weights, y_weights = (part / part.sum() for part in parts)
    ranks = None
    if included_rows(samples) is None or samples.ranks is not None:
        # Between equal weights the plan depends on the counts alone, so one serves every step.
        n, m = (jnp.sum(part > 0, dtype=jnp.int32) for part in parts)
        ranks = match_counts(n, m, sum(samples.sizes), x_weights.dtype)
    kept_samples = replace(samples, x_weights=x_weights, y_weights=y_weights, ranks=ranks)
    return Objective.between(kept_samples, 2, rough=rough)


def fit(
    embedding: Embedding, objective: Objective, key: Array, sizes: tuple[int, int], count: int
) -> tuple[Functions, Array]:
    """`count` witnesses, each the best that a short search finds orthogonal to those before it.

    With them come [rows, count] coefficients that start a search near them. Rows without weight
    play no part.
    """
    furthest = outlier(embedding, objective.weights.mean(axis=0))

    def search(space: Any, key: Array) -> tuple[Functions, Array]:
        random = draw_starts(key, objective, 2, sizes)[1, :, 0]
        starts = informed_starts(space, objective, random, furthest)
        best = climb(space, objective, starts[..., None], _SHORT_SEARCH)
        return embedding.normalized(embedding.balanced(best.best_parameters)), best.residual_sum

    def add(index: Array, taken: tuple[Functions, Array]) -> tuple[Functions, Array]:
        space = Complement(embedding, taken[0])
        functions, residuals = search(space, jax.random.fold_in(key, index))
        found = space.rest_of(functions), residuals
        return jax.tree.map(lambda own, new: own.at[:, index].set(new[:, 0]), taken, found)

    if count == 1:
        return search(embedding, key)
    zeros = jnp.zeros((sum(sizes), count), embedding.dtype)
    return lax.fori_loop(0, count, add, (Functions(embedding.parameters(zeros), zeros), zeros))
