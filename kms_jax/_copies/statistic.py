"""The test for copies, and its result.

Each generated row credits its nearest real row with how like a copy of it it is. That ranks the
real rows without a look at which are for training, so permuting those labels is exact. Of
duplicates, a random one stands for all.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import kl_div

from kms_jax._arrays.batches import Batching
from kms_jax._arrays.pytree import pytree_dataclass, replace
from kms_jax._compiling.programs import program
from kms_jax._copies.neighbours import nearest
from kms_jax._copies.originals import find_originals
from kms_jax._numerics.arithmetic import nan_unless
from kms_jax._numerics.ordering import argsort, random_order
from kms_jax._two_sample.permutation.design import Design
from kms_jax._two_sample.permutation.engine import Permutations
from kms_jax._two_sample.result import conclude, from_statistics

# Copies are named as far down the ranking as training rows are this many times too frequent.
_NAMING_ODDS = 5
# So often, a random split is taken for none.
SPLIT_LEVEL = 0.01
# With more of either set in the other, hardly any copy would be evidence.
MOST_OVERLAP = 0.9


@pytree_dataclass
class CopyResult:
    """The result of `copy_test`.

    Attributes:
        pvalue: That of a permutation test, which is exact. NaN if there is no verdict.
        reject: Whether `pvalue <= alpha`: the model copies or overfits its training rows.
        scores: [generated] how like a copy each row is, from 0 to 1 for an exact one. It is 1 less
            the distance to its nearest training row, over that to about its fourth real neighbour.
        nearest: [generated] the place of that row in `train`.
        is_copy: [generated] whether a row is nearer to it than rows of `held_out` explain. All are
            False unless the test rejects.
        overlap: The share of `held_out` that is also in `train`, or the reverse if that is more.
            Near duplicates count. Copies of those rows are no evidence.
        split_pvalue: For the hypothesis that `train` and `held_out` were split at random. At 0.01
            or below there is no verdict.
    """

    pvalue: Array
    reject: Array
    scores: Array
    nearest: Array
    is_copy: Array
    overlap: Array
    split_pvalue: Array

    @property
    def reason(self) -> str | None:
        """Why there is no verdict, if there is none. Not for use under `jit`."""
        if self.overlap > MOST_OVERLAP:
            return (
                f"The training and the held-out rows overlap: {self.overlap:.0%} of one set are "
                "also in the other. Hold out rows that the model never saw."
            )
        if self.split_pvalue <= SPLIT_LEVEL:
            return (
                f"The training and the held-out rows differ (p = {self.split_pvalue:.2g}), so an "
                "honest model would be nearer to one of them. Split them at random."
            )
        return None


@program("light")
def unless_unlike(found: CopyResult, split_pvalue: Array) -> CopyResult:
    is_sound = (split_pvalue > SPLIT_LEVEL) & (found.overlap <= MOST_OVERLAP)
    pvalue, reject, is_copy = nan_unless(is_sound, (found.pvalue, found.reject, found.is_copy))
    return replace(found, pvalue=pvalue, reject=reject, is_copy=is_copy, split_pvalue=split_pvalue)


def _excess(in_train: Array, is_ranked: Array, share: Array) -> Array:
    """The most evidence that the first k of a ranking are too often training rows, over all k.

    It is the log likelihood ratio of Berk and Jones (1979). A few plain copies show at a small k,
    and overfitting at a large one.
    """
    found, places = (jnp.cumsum(own, dtype=share.dtype) for own in (in_train, is_ranked))
    ratio = kl_div(found, share * places) + kl_div(places - found, (1 - share) * places)
    return jnp.where(found > share * places, ratio, 0).max()


@program()
def rank_copies(
    generated: Array,
    real: Array,
    clusters: Array,
    counts: Array,
    alpha: Any,
    key: Array,
    *,
    number: int,
    batch: int | None,
) -> tuple[CopyResult, Array]:
    """With the result comes, for each real row, the row that stands for it and its duplicates."""
    generated, real = jax.lax.stop_gradient((generated, real))
    (num_train, num_real, num_made), places = counts, jnp.arange(len(real), dtype=jnp.int32)
    order_key, tie_key, key, hash_key = jax.random.split(key, 4)
    present = places < num_real
    # In random order, not even the rounding can tell the two samples apart.
    order = random_order(order_key, ~present, 2)[places % num_real]
    clusters, in_train = clusters[order], present & (order < num_train)
    rows = jnp.where(jnp.isfinite(real).all(), real[order], 0)
    originals = find_originals(rows, num_real, hash_key)
    is_first = present & (originals == places)
    found = nearest(generated, rows, jnp.stack([is_first, in_train]))
    (credited, original), (credits, scores) = found.place, found.likeness
    is_of_train = originals[credited] == originals[original]
    credits *= jnp.arange(len(generated)) < num_made

    def largest(values: Array, codes: Array) -> Array:
        return jnp.zeros(len(real), values.dtype).at[codes].max(values)

    members = jnp.stack([in_train, present & ~in_train])
    is_shared = jnp.all(jax.vmap(largest, (0, None))(1 * members, originals) > 0, axis=0)[originals]
    overlap = jnp.max(jnp.sum(members & is_shared, axis=1) / members.sum(axis=1)).astype(real.dtype)
    # 1 for a cluster of training rows, 2 for one of held-out rows, and 3 for one of both.
    given = largest(1 * members[0], clusters) + largest(2 * members[1], clusters)
    sides = given * largest(1 * is_first, clusters)
    ranking = jax.random.permutation(tie_key, len(real))
    best = largest(credits, clusters[credited])
    ranking = ranking[argsort(jnp.where(sides > 0, -best, 1)[ranking])]
    design = Design(sides[ranking], sides[ranking] == 1)
    share, best = design.x_shares(real.dtype)[0], best[ranking][: len(generated)]

    def statistic(labels: Array) -> Array:
        return _excess(labels[: len(best)] & (best > 0), best > 0, share)

    statistics = Permutations(number, Batching(batch)).map(statistic, design, key)
    valid = jnp.isfinite(generated).all() & jnp.isfinite(real).all() & (given < 3).all()
    result = conclude(from_statistics(statistics, None), alpha, valid)

    steps = jnp.where(design.observed[: len(best)], 1 - share, -_NAMING_ODDS * share)
    gains = jnp.cumsum(steps * (best > 0))
    is_copy = result.reject & (gains.max() > 0) & (scores >= best[gains.argmax()])
    by_row = nan_unless(valid, scores), order[original], is_copy & is_of_train
    unshuffled = jnp.zeros_like(places).at[jnp.where(present, order, len(real))]
    verdict = CopyResult(result.pvalue, result.reject, *by_row, overlap, jnp.ones_like(overlap))
    return verdict, unshuffled.set(order[originals], mode="drop")
