"""The one permutation engine."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._arrays.batches import Batching
from kms_jax._arrays.samples import Samples, included_rows
from kms_jax._arrays.sizes import padded_size
from kms_jax._boundary.padding import take, window
from kms_jax._boundary.programs import light_program
from kms_jax._numerics.ordering import kth_smallest, random_order
from kms_jax._numerics.rounding import tie_tolerance

_T = TypeVar("_T")

_CPU_BATCH, _FEWEST_ROWS = 64, 64


class Labellings(NamedTuple):
    """The observed labelling of a pooled sample, and random ones with as many rows in `x`."""

    key: Array
    # [n + m] True for the rows of `x`.
    observed: Array
    n: Array | int
    num_permutations: int
    batching: Batching
    # [n + m] False for padding, which comes last and is never in `x`.
    among: Array | bool = True

    def contrast(self, labels: Array, like: Array) -> Array:
        """`1 / n` on the rows of x and `-1 / m` on the rest, in the type of `like`."""
        return jnp.where(labels, 1 / self.n, -1 / (len(labels) - self.n)).astype(like.dtype)

    def map(self, statistic: Callable[[Array], _T], cpu_batch: int = _CPU_BATCH) -> _T:
        """`statistic(labels)` of every labelling, stacked with the observed one first."""
        size = len(self.observed)
        draw = functools.partial(random_labels, size=size, count=self.n, among=self.among)
        return map_labellings(
            statistic,
            draw,
            self.observed,
            self.key,
            self.num_permutations,
            self.batching,
            cpu_batch,
        )


def map_labellings(
    statistic: Callable[[Array], _T],
    draw: Callable[[Array], Array],
    observed: Array,
    key: Array,
    num_permutations: int,
    batching: Batching,
    cpu_batch: int = _CPU_BATCH,
) -> _T:
    """`statistic` of the observed labels, and then of `draw(key)` for each permutation.

    The observed labels pass through the same program as the rest, and labelling `i` depends on the
    key and `i` alone, so neither the batches nor the mesh change a result.
    """

    def evaluate(index: Array) -> _T:
        return statistic(jnp.where(index == 0, observed, draw(jax.random.fold_in(key, index))))

    return batching.map(evaluate, num_permutations + 1, cpu_batch)


def random_labels(key: Array, size: int, count: Array | int, among: Array | bool = True) -> Array:
    """[size] booleans, True on a uniformly random `count` of those `among`."""
    draws = lax.bitcast_convert_type(jax.random.bits(key, (size,), jnp.uint32) >> 2, jnp.int32)
    # Without the barriers, XLA would draw anew for each use.
    draws = lax.optimization_barrier(jnp.where(among, draws, 2**30))
    cut = kth_smallest(draws, count - 1, [2**30])
    below, tied = draws < cut, draws == cut
    first_tied = tied & (jnp.cumsum(tied, dtype=jnp.int32) <= count - below.sum())
    return lax.optimization_barrier(below | first_tied)


def shuffled_pool(key: Array, samples: Samples) -> Array:
    """[n + m] the pooled rows' places in random order, with any padding last."""
    is_padding = jnp.concatenate(samples.weights) == 0
    return random_order(key, is_padding, 2, (len(samples.x), len(samples.y)))


def pool(
    key: Array, samples: Samples, num_permutations: int, batching: Batching
) -> tuple[Array, Labellings]:
    """The pooled rows in random order, and their labellings. Weights may only mark padding.

    After the shuffle the observed labels are one more random labelling, so the test is exact
    even if its procedure depends on the order of the rows.
    """
    order_key, label_key = jax.random.split(key)
    order, n = shuffled_pool(order_key, samples), len(samples.x)
    labellings = Labellings(label_key, order < n, n, num_permutations, batching)
    if (included := included_rows(samples)) is not None:
        among = included[order]
        labellings = labellings._replace(
            observed=(order < n) & among, n=included[:n].sum(dtype=jnp.int32), among=among
        )
    return samples.pooled[order], labellings


@light_program
def _shuffle(key: Array, count: Array, *, size: int) -> Array:
    return random_order(key, jnp.arange(size) >= count, 2)


def split(key: Array, rows: Array) -> tuple[Array, Array]:
    """Random halves to fit and to test on. Users' rows are often sorted."""
    count = len(rows)
    order = _shuffle(key, np.int32(count), size=padded_size(count, _FEWEST_ROWS))
    half = count // 2
    return take(rows, window(order, 0, half)), take(rows, window(order, half, count - half))


def pvalue(statistics: Array) -> Array:
    """The share of all labellings, the observed first one too, that score at least as it does."""
    count = jnp.sum(statistics >= statistics[0] - tie_tolerance(statistics[0]))
    share = count.astype(statistics.dtype) / len(statistics)
    return jnp.where(jnp.isfinite(statistics).all(), share, jnp.nan)
