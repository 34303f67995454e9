"""`copy_test`: whether a model's rows lie nearer to its training rows than to others like them.

Each generated row credits its nearest real row with how like a copy of it it is. That ranks the
real rows without a look at which are for training, so permuting those labels is exact. Of
duplicates, a random one stands for all.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import kl_div

from kms_jax._arrays.batches import Batching
from kms_jax._arrays.pytree import pytree_dataclass, replace
from kms_jax._arrays.sizes import snug_size
from kms_jax._boundary.checks import check_batch_size, check_key
from kms_jax._boundary.inputs import Data, store
from kms_jax._boundary.padding import crop, pad_rows, stack_padded, take
from kms_jax._boundary.programs import light_program, program
from kms_jax._boundary.tracing import when_known
from kms_jax._estimate.api import cluster_codes
from kms_jax._judging.neighbours import NUM_PARTS, nearest
from kms_jax._judging.originals import find_originals
from kms_jax._numerics.arithmetic import nan_unless
from kms_jax._numerics.ordering import argsort, random_order
from kms_jax._testing.api import two_sample_test
from kms_jax._testing.permutation.design import Design
from kms_jax._testing.permutation.engine import Permutations
from kms_jax._testing.result import check_permutations, conclude, from_statistics

# Copies are named as far down the ranking as training rows are this many times too frequent.
_NAMING_ODDS = 5
# So often, a random split is taken for none.
_SPLIT_LEVEL = 0.01
# With more of either set in the other, hardly any copy would be evidence.
_MOST_OVERLAP = 0.9
# Of either set, if clusters go into the check of the split. Its memory grows with their number.
_MOST_CLUSTERED = 2048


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
        if self.overlap > _MOST_OVERLAP:
            return (
                f"The training and the held-out rows overlap: {self.overlap:.0%} of one set are "
                "also in the other. Hold out rows that the model never saw."
            )
        if self.split_pvalue <= _SPLIT_LEVEL:
            return (
                f"The training and the held-out rows differ (p = {self.split_pvalue:.2g}), so an "
                "honest model would be nearer to one of them. Split them at random."
            )
        return None


def copy_test(
    train: Data,
    held_out: Data,
    generated: Data,
    *,
    key: Array,
    alpha: float = 0.05,
    num_permutations: int = 499,
    clusters: tuple[Data, Data] | None = None,
    batch_size: int | None = None,
) -> CopyResult:
    """Tests whether a model copies its training rows, and names the copies and their originals.

    A model that merely overfits is rejected too, but then few rows or none are named. The time
    grows with generated times real rows, and the memory only with their sum.

    Args:
        train: [n, d] the rows that the model was fitted to.
        held_out: [m, d] rows that were split from those at random, and that it never saw. The test
            is strongest with about as many.
        generated: [k, d] the model's rows, which need not be independent.
        key: Draws the permutations, and breaks ties.
        alpha: The level.
        num_permutations: How many to draw.
        clusters: A label for each row of `train` and of `held_out`, if whole clusters were split,
            such as the frames of each video.
        batch_size: How many permutations run under one `vmap`. None chooses by device and memory.

    Warns:
        UserWarning: If `train` and `held_out` differ, which leaves no verdict.

    Raises:
        ValueError: On bad input, or if nearly all of one set is in the other. Under `jit`,
            these give NaN instead.

    >>> import jax, numpy as np, kms_jax as kms
    >>> train, held_out, generated = np.random.default_rng(0).normal(size=(3, 200, 20))
    >>> generated[:12] = train[50:62] + 0.01
    >>> found = kms.copy_test(train, held_out, generated, key=jax.random.key(0))
    >>> bool(found.reject), found.nearest[:3].tolist(), bool(found.is_copy[:12].all())
    (True, [50, 51, 52], True)
    """
    options = key, alpha, num_permutations, clusters, batch_size
    found = look_for_copies(train, held_out, generated, *options)
    if when_known(lambda overlap: overlap > _MOST_OVERLAP, found.overlap):
        raise ValueError(found.reason)
    if when_known(lambda pvalue: pvalue <= _SPLIT_LEVEL, found.split_pvalue):
        warnings.warn(f"No verdict. {found.reason}", stacklevel=2)
    return found


def look_for_copies(
    train: Data,
    held_out: Data,
    generated: Data,
    key: Array,
    alpha: float,
    num_permutations: int,
    clusters: Any = None,
    batch_size: int | None = None,
) -> CopyResult:
    """`copy_test`, which says only in its result if there is no verdict."""
    named = {"train": train, "held_out": held_out, "generated": generated}
    *real, made = store(named, recentre=True).rows
    key, (n, m) = check_key(key), map(len, real)
    count, batch_size = check_permutations(num_permutations, alpha), check_batch_size(batch_size)
    codes, _ = cluster_codes(clusters, (n, m))
    if when_known(lambda known: np.intersect1d(known[:n], known[n:]).size, codes):
        raise ValueError("A cluster has rows in both train and held_out: split whole clusters.")
    size = snug_size(n + m, NUM_PARTS)
    padded = stack_padded(real, (size, made.shape[1])), stack_padded([codes], (size,))
    counts, settings = np.array([n, n + m, len(made)], np.int32), {"batch": batch_size}
    found, originals = _test(pad_rows(made), *padded, counts, alpha, key, number=count, **settings)
    found = _unless_unlike(
        found, _test_split(real, crop(originals, n + m), clusters and (codes[:n], codes[n:]), key)
    )
    by_row = {name: crop(getattr(found, name), len(made)) for name in _BY_ROW}
    return replace(found, **by_row)


_BY_ROW = "scores", "nearest", "is_copy"


def _test_split(real: list[Any], originals: Array, clusters: Any, key: Array) -> Any:
    """The default test between the two sets' originals, which allows for no order of the rows."""
    n, key = len(real[0]), jax.random.fold_in(key, 1)
    places = np.arange(len(originals), dtype=np.int32)
    is_original: Any = when_known(lambda known: known == places, originals)
    if clusters is None and is_original is None:
        clusters = originals[:n], originals[n:]
    elif clusters is None and not is_original.all():
        real = list(map(take, real, map(np.flatnonzero, np.split(is_original, [n]))))
    if clusters is not None:
        some = [np.arange(0, len(rows), -(-len(rows) // _MOST_CLUSTERED)) for rows in real]
        real, clusters = list(map(take, real, some)), list(map(take, clusters, some))
    if min(map(len, real)) < 2:
        return np.float32(1)
    return two_sample_test(*real, key=key, clusters=clusters, block_size=1).pvalue


@light_program
def _unless_unlike(found: CopyResult, split_pvalue: Array) -> CopyResult:
    is_sound = (split_pvalue > _SPLIT_LEVEL) & (found.overlap <= _MOST_OVERLAP)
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


@program
def _test(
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
