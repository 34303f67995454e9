"""The permutation engine: a statistic under the observed labels and under random ones."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._arrays.batches import Batching
from kms_jax._numerics.ordering import kth_smallest
from kms_jax._numerics.rounding import tie_tolerance

_T = TypeVar("_T")

# Enough to share the cost of a pass over the data, and few enough for a CPU's cache.
_CPU_BATCH = 64


class Permutable(Protocol):
    """What is permuted. A `Design` is the usual kind."""

    @property
    def observed(self) -> Array: ...

    def draw(self, key: Array) -> Array: ...


class Permutations(NamedTuple):
    number: int
    batching: Batching

    def by_default(self, batch_size: int) -> "Permutations":
        """With this size of batch on every platform, unless the user chose one."""
        return self._replace(batching=self.batching._replace(size=self.batching.size or batch_size))

    def map(
        self,
        statistic: Callable[[Array], _T],
        design: Permutable,
        key: Array,
        cpu_batch: int = _CPU_BATCH,
    ) -> _T:
        """`statistic` of the observed labels, and then of each random permutation of them.

        The observed labels pass through the same program as the rest, and permutation `i` depends
        on the key and `i` alone, so neither the batches nor the mesh change a result.
        """

        def evaluate(index: Array) -> _T:
            drawn = design.draw(jax.random.fold_in(key, index))
            return statistic(jnp.where(index == 0, design.observed, drawn))

        return self.batching.map(evaluate, self.number + 1, cpu_batch)


def random_labels(key: Array, size: int, count: Array | int, among: Array | bool = True) -> Array:
    """[size] booleans, True on a uniformly random `count` of those `among`."""
    draws = lax.bitcast_convert_type(jax.random.bits(key, (size,), jnp.uint32) >> 2, jnp.int32)
    # Without the barriers, XLA would draw anew for each use.
    draws = lax.optimization_barrier(jnp.where(among, draws, 2**30))
    cut = kth_smallest(draws, count - 1, [2**30])
    below, tied = draws < cut, draws == cut
    first_tied = tied & (jnp.cumsum(tied, dtype=jnp.int32) <= count - below.sum())
    return lax.optimization_barrier(below | first_tied)


def pvalue(statistics: Array, tolerance: Array | float = 0) -> Array:
    """`(1 + #{permuted >= observed}) / (1 + permutations)`. The observed statistic is the first."""
    count = jnp.sum(statistics >= statistics[0] - tie_tolerance(statistics[0]) - tolerance)
    share = count.astype(statistics.dtype) / len(statistics)
    return jnp.where(jnp.isfinite(statistics).all(), share, jnp.nan)
