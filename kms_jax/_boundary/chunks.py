"""Passes over the pooled rows a chunk at a time, so that no copy of them is needed."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._arrays.samples import Samples
from kms_jax._boundary.padding import aligned_empty, stack_padded, take
from kms_jax._boundary.placement import as_jax, is_on_host
from kms_jax._boundary.programs import in_place, tiny_program
from kms_jax._boundary.progress import progress_of
from kms_jax._boundary.tracing import is_inside_trace

_T = TypeVar("_T")

# With 512 columns they take 8 MiB. Larger arrays would be paged in anew each time.
CHUNK_ROWS = 4096
# Chunks beyond this are computed anew in each pass.
MOST_KEPT_BYTES = 384 * 2**20

_add = tiny_program(lambda total, part: jax.tree.map(operator.add, total, part))


@tiny_program
def _from_either(x: Array, y: Array, places: Array) -> Array:
    return jnp.where((places < len(x))[:, None], x[places], y[jnp.maximum(places - len(x), 0)])


def _gather(x: Any, y: Any, places: Any) -> Any:
    """The pooled rows at these places."""
    if not is_on_host(x, y, places) or is_inside_trace():
        return _from_either(x, y, places)
    x, y, places = map(np.asarray, (x, y, places))
    rows, in_x = aligned_empty(len(places), x.shape[1], x.dtype), places < len(x)
    if in_x[: (cut := in_x.sum())].all():
        # This saves a copy of each row.
        x.take(places[:cut], axis=0, out=rows[:cut], mode="clip")
        y.take(places[cut:] - len(x), axis=0, out=rows[cut:], mode="clip")
    else:
        rows[in_x], rows[~in_x] = x[places[in_x]], y[places[~in_x] - len(x)]
    return rows


def _held(chunks: Iterator[Array], count: int, like: Array) -> list[Array]:
    """On the host they share one array, which gets huge pages, and is given back when freed."""
    if not is_on_host(like):
        return list(chunks)
    slots = np.split(aligned_empty(count * len(like), like.shape[1], like.dtype), count)
    for slot, chunk in zip(slots, chunks, strict=True):
        slot[:] = chunk
    return list(map(as_jax, slots))


@in_place
def _without_padding(places: Any, n: Any, m: Any, start: Any) -> Any:
    return places.__array_namespace__().where(places < start, places % n, n + (places - start) % m)


def take_pooled(samples: Samples, sizes: tuple[int, int], places: Array) -> Any:
    """The rows at places that count through the samples as if they were padded to `sizes`."""
    given = _without_padding(places, *map(np.int32, (*samples.sizes, sizes[0])))
    return _gather(samples.x, samples.y, given)


@dataclasses.dataclass(frozen=True)
class Chunks:
    """The rows of x and y, shuffled, so that any chunks stand for all.

    A pass calls `function(rows, *labels, *fitted)` for each chunk. Rows that only fill the last
    one have labels of 0. Places are those of `take_pooled`.
    """

    samples: Samples
    sizes: tuple[int, int]
    count: int
    # From a chunk's number to its rows, and to its labels.
    read: Callable[[Any], Any]
    labels: Callable[[Any], list]
    # For each place, its position among all chunks' rows.
    positions: np.ndarray
    # A trace loops in the program, as it would compile a copy of the work for each chunk.
    is_traced: bool
    # So many of the first chunks are held in memory.
    num_kept: int = 0

    @classmethod
    def of(cls, samples: Samples, sizes: tuple[int, int], *labels: Any) -> "Chunks":
        """`labels` have an entry for each place."""
        (n, m), is_traced = samples.sizes, is_inside_trace(samples, labels)
        count = -(-(n + m) // CHUNK_ROWS)
        order = np.random.default_rng(0).permutation(n + m).astype(np.int32)
        order = np.pad(order, (0, count * CHUNK_ROWS - n - m), constant_values=n + m)
        order = np.sort(order.reshape(count, CHUNK_ROWS))
        is_real, order = order < n + m, np.minimum(order, n + m - 1)
        places = np.where(order < n, order, order - n + sizes[0])
        positions = np.zeros(sum(sizes), np.int32)
        positions[places[is_real]] = np.flatnonzero(is_real)
        stacked = [_only(is_real, take(own, places)) for own in labels]

        def read(index: Any) -> Any:
            return _gather(samples.x, samples.y, take(order, index))

        def labels_at(index: Any) -> list:
            return [as_jax(take(own, index)) for own in stacked]

        labels_of = labels_at if is_traced else functools.cache(labels_at)
        return cls(samples, sizes, count, read, labels_of, positions, is_traced)

    def labelled(self, *labels: Any) -> "Chunks":
        """The same chunks, with other labels."""
        return dataclasses.replace(self, labels=Chunks.of(self.samples, self.sizes, *labels).labels)

    def through(self, function: Callable[[Any], Array]) -> "Chunks":
        """Chunks of `function(rows)`. A trace keeps them all, and the host as many as fit."""
        if self.is_traced:
            stacked = lax.map(lambda index: function(self.read(index)), jnp.arange(self.count))
            return dataclasses.replace(self, read=lambda index: stacked[index])
        first = function(self.read(0))
        fitting = range(min(MOST_KEPT_BYTES // first.nbytes, self.count))
        later = self._pass(lambda rows, *_: function(rows), fitting[1:])
        kept = _held(chain([first], later), max(len(fitting), 1), first)

        def read(index: int) -> Array:
            return kept[index] if index < len(kept) else function(self.read(index))

        return dataclasses.replace(self, read=read, num_kept=len(kept))

    def _pass(self, function: Callable[..., _T], indices: Any, *fitted: Any) -> Iterator[_T]:
        """Each result comes once the next is under way, so that the host's work overlaps it."""
        started: Any = (function(self.read(i), *self.labels(i), *fitted) for i in indices)
        ends: list[Any] = [None]
        for index, (result, _) in zip(indices, pairwise(chain(started, ends)), strict=True):
            # Without this wait, new chunks would pile up in memory ahead of the work.
            yield result if index < self.num_kept else jax.block_until_ready(result)

    def sum(self, function: Callable[..., _T], *fitted: Any, part: tuple | None = None) -> _T:
        """The sum over all chunks, or over a `part`: a first one, and so many from there on."""
        first, count = part or (0, self.count)
        if not self.is_traced:
            indices = (int(first) + np.arange(count)) % self.count
            return functools.reduce(_add, self._pass(function, indices, *fitted))

        def term(offset: Any) -> _T:
            index = jnp.asarray((first + offset) % self.count)
            return function(self.read(index), *self.labels(index), *fitted)

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, 0))
        return lax.fori_loop(0, count, lambda offset, total: _add(total, term(offset)), zeros)

    def map(self, function: Callable[..., Array], *fitted: Any) -> Any:
        """A result for each place. Padding gets that of some row."""
        if self.is_traced:
            results = lax.map(
                lambda index: function(self.read(index), *self.labels(index), *fitted),
                jnp.arange(self.count),
            )
            return jnp.concatenate(results)[self.positions]
        parts = list(self._pass(function, range(self.count), *fitted))
        joined = stack_padded(parts, (self.count * CHUNK_ROWS, *parts[0].shape[1:]))
        return take(joined, self.positions)


@in_place
def _only(is_real: Any, labels: Any) -> Any:
    return labels * is_real.reshape(*is_real.shape, *[1] * (labels.ndim - is_real.ndim))


def iterate(
    step: Callable[[_T, Any], _T],
    state: _T,
    inputs: Any,
    activity: str | None = None,
    goes_on: Callable[[_T], Any] = lambda _: True,
) -> _T:
    """A loop of passes, which shows its progress. A trace compiles one copy of the step."""
    if is_inside_trace(state):
        return lax.while_loop(
            lambda at: (at[0] < len(inputs)) & goes_on(at[1]),
            lambda at: (at[0] + 1, step(at[1], jnp.asarray(inputs)[at[0]])),
            (0, state),
        )[1]
    for each in progress_of(inputs, activity) if activity else inputs:
        if not goes_on(state):
            break
        state = step(state, each)
    return state
