"""Passes over the pooled rows a chunk at a time, so that no copy of them is needed.

The rows are shuffled and cut into *parts*, so that any parts stand for all. A CPU's chunk is one
part, and an accelerator's is as many as fit. Parts are the same everywhere, and so are results.
"""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from kms_jax._arrays.pytree import STATIC, pytree_dataclass, replace
from kms_jax._arrays.samples import Samples
from kms_jax._boundary.padding import aligned_empty, stack_padded, take
from kms_jax._boundary.placement import as_jax, is_on_host
from kms_jax._boundary.programs import heavy_program, in_place, tiny_program
from kms_jax._boundary.progress import progress_of
from kms_jax._boundary.tracing import is_inside_trace
from kms_jax._numerics import memory

_T = TypeVar("_T")

# With 512 columns they take 8 MiB. Larger arrays would be paged in anew each time.
PART_ROWS = 4096
# On a CPU, chunks beyond this are computed anew in each pass.
MOST_KEPT_BYTES = 384 * 2**20

_add = tiny_program(lambda total, part: jax.tree.map(operator.add, total, part))


@tiny_program
def _from_either(x: Array, y: Array, places: Array) -> Array:
    return jnp.where((places < len(x))[:, None], x[places], y[jnp.maximum(places - len(x), 0)])


def _gather(x: Any, y: Any, places: Any) -> Any:
    """The pooled rows at these places."""
    if not is_on_host(x, y) or is_inside_trace(places):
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


@in_place
def _without_padding(places: Any, n: Any, m: Any, start: Any) -> Any:
    return places.__array_namespace__().where(places < start, places % n, n + (places - start) % m)


def take_pooled(samples: Samples, sizes: tuple[int, int], places: Array) -> Any:
    """The rows at places that count through the samples as if they were padded to `sizes`."""
    given = _without_padding(places, *map(np.int32, (*samples.sizes, sizes[0])))
    return _gather(samples.x, samples.y, given)


def _shuffled(x: Any, y: Any, order: Any, index: Any) -> Any:
    return _gather(x, y, take(order, index))


def _composed(function: Partial, read: Partial, index: Any) -> Array:
    return function(read(index))


def _only(is_wanted: Any, labels: Any) -> Any:
    return labels * is_wanted.reshape(*is_wanted.shape, *[1] * (labels.ndim - is_wanted.ndim))


@in_place
def _labels_at(places: Any, *labels: Any) -> list:
    return [_only(places >= 0, own[places]) for own in labels]


@tiny_program
def _within(index: Array, span: tuple, num_parts: Array, *labels: Array) -> list[Array]:
    """A chunk's labels, which are 0 outside the `span` of parts."""
    size = len(labels[0])
    parts = (index * size + jnp.arange(size)) // PART_ROWS
    return [_only((parts - span[0]) % num_parts < span[1], own) for own in labels]


@pytree_dataclass
class Chunks(abc.ABC):
    """A pass calls `function(rows, *labels, *fitted)` for each chunk.

    Rows that only fill a chunk have labels of 0. Places are those of `take_pooled`.
    """

    # From a chunk's number to its rows.
    read: Partial
    # [chunks, rows] each row's place, or -1; and for each place, its position among those.
    places: Any
    positions: Any
    num_parts: Any
    labels: Any

    @staticmethod
    def of(samples: Samples, sizes: tuple[int, int], *labels: Any) -> "Chunks":
        """`labels` have an entry for each place."""
        (n, m), x, y = samples.sizes, samples.x, samples.y
        is_on_device = memory.accelerator() is not None and not is_on_host(x, y)
        is_resident = is_on_device or is_inside_trace(samples, labels)
        # A program that holds all chunks serves every size that is padded to `sizes`.
        num_parts, room = (-(-rows // PART_ROWS) for rows in (n + m, sum(sizes)))
        room = room if is_resident else num_parts
        count = -(-room // memory.blocks_at_once(PART_ROWS * x.shape[1] * x.dtype.itemsize))
        size = -(-room // count) * PART_ROWS
        order = np.random.default_rng(0).permutation(n + m).astype(np.int32)
        order = np.pad(order, (0, count * size - n - m), constant_values=n + m)
        order = np.sort(order.reshape(-1, PART_ROWS)).reshape(count, size)
        is_real, order = order < n + m, np.minimum(order, n + m - 1)
        places = np.where(is_real, np.where(order < n, order, order - n + sizes[0]), -1)
        positions = np.zeros(sum(sizes), np.int32)
        positions[places[is_real]] = np.flatnonzero(is_real)
        arrays = order, places, positions
        order, places, positions = jax.device_put(arrays) if is_on_device else arrays
        kind = _Resident if is_resident else _Streamed
        chunks = kind(Partial(_shuffled, x, y, order), places, positions, np.int32(num_parts), ())
        return chunks.labelled(*labels)

    def labelled(self, *labels: Any) -> Self:
        """The same chunks, with other labels."""
        return replace(self, labels=_labels_at(self.places, *labels))

    def _visited(self, span: tuple | None) -> tuple[Any, Any, Any]:
        """The chunks of a sum: a first one, how many from there, and how many there are."""
        count, size = self.places.shape
        if size > PART_ROWS:
            return 0, count, count
        return *(span or (0, self.num_parts)), self.num_parts

    def _inputs(self, index: Any, span: tuple | None = None) -> tuple:
        labels = [take(own, index) for own in self.labels]
        if span is not None and self.places.shape[1] > PART_ROWS:
            labels = _within(index, span, self.num_parts, *labels)
        return self.read(index), *labels

    @abc.abstractmethod
    def through(self, function: Partial) -> Self:
        """Chunks of `function(rows)`, which are kept as far as they fit."""

    @abc.abstractmethod
    def sum(self, function: Callable[..., _T], *fitted: Any, span: tuple | None = None) -> _T:
        """The sum over all parts, or over a `span` of them: a first one, and so many from there."""

    @abc.abstractmethod
    def map(self, function: Callable[..., Array], *fitted: Any) -> Any:
        """A result for each place. Padding gets that of some row."""

    @abc.abstractmethod
    def run(self, passes: Callable[..., _T], *arrays: Any, **settings: Any) -> _T:
        """`passes(self, *arrays, **settings)`, whose keyword-only parameters are static."""


@pytree_dataclass
class _Resident(Chunks):
    """Rows in a trace or on an accelerator. Loops over them run within a program."""

    def through(self, function: Partial) -> Self:
        chunks = replace(self, read=Partial(_composed, function, self.read))
        device = memory.accelerator()
        each = jax.eval_shape(lambda read: read(jnp.int32(0)), chunks.read)
        if device and len(self.places) * each.size * each.dtype.itemsize > device.held_bytes:
            return chunks
        return replace(self, read=Partial(operator.getitem, chunks.run(_stacked)))

    def sum(self, function: Callable[..., _T], *fitted: Any, span: tuple | None = None) -> _T:
        first, count, cycle = self._visited(span)

        def term(offset: Any) -> _T:
            return function(*self._inputs(jnp.asarray((first + offset) % cycle), span), *fitted)

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, 0))
        return lax.fori_loop(0, count, lambda offset, total: _add(total, term(offset)), zeros)

    def map(self, function: Callable[..., Array], *fitted: Any) -> Any:
        return self.run(_mapped, *fitted, function=function)

    def run(self, passes: Callable[..., _T], *arrays: Any, **settings: Any) -> _T:
        return _program_of(passes)(self, *arrays, **settings)


_program_of = functools.cache(heavy_program)


def _stacked(chunks: Chunks) -> Array:
    return lax.map(chunks.read, jnp.arange(len(chunks.places)))


def _mapped(chunks: Chunks, *fitted: Any, function: Callable[..., Array]) -> Array:
    indices = jnp.arange(len(chunks.places))
    results = lax.map(lambda index: function(*chunks._inputs(index), *fitted), indices)
    return results.reshape(-1, *results.shape[2:])[chunks.positions]


@pytree_dataclass
class _Streamed(Chunks):
    """Rows on the host, which hands them over chunk by chunk."""

    # So many of the first chunks are held in memory.
    num_kept: int = dataclasses.field(default=0, metadata=STATIC)

    def through(self, function: Partial) -> Self:
        first, device = function(self.read(0)), memory.accelerator()
        room = device.held_bytes if device else MOST_KEPT_BYTES
        fitting = range(min(room // first.nbytes, len(self.places)))
        later = self._pass(lambda rows, *_: function(rows), fitting[1:])
        kept = _held(chain([first], later), max(len(fitting), 1), first)

        def read(index: int) -> Array:
            return kept[index] if index < len(kept) else function(self.read(index))

        return replace(self, read=Partial(read), num_kept=len(kept))

    def _pass(
        self, function: Callable[..., _T], indices: Any, *fitted: Any, span: tuple | None = None
    ) -> Iterator[_T]:
        """Each result comes once the next is under way, so that the host's work overlaps it."""
        started: Any = (function(*self._inputs(index, span), *fitted) for index in indices)
        ends: list[Any] = [None]
        for index, (result, _) in zip(indices, pairwise(chain(started, ends)), strict=True):
            # Without this wait, new chunks would pile up in memory ahead of the work.
            yield result if index < self.num_kept else jax.block_until_ready(result)

    def sum(self, function: Callable[..., _T], *fitted: Any, span: tuple | None = None) -> _T:
        first, count, cycle = self._visited(span)
        indices = (first + np.arange(count)) % cycle
        return functools.reduce(_add, self._pass(function, indices, *fitted, span=span))

    def map(self, function: Callable[..., Array], *fitted: Any) -> Any:
        parts = list(self._pass(function, range(len(self.places)), *fitted))
        return take(stack_padded(parts, (self.places.size, *parts[0].shape[1:])), self.positions)

    def run(self, passes: Callable[..., _T], *arrays: Any, **settings: Any) -> _T:
        return passes(self, *arrays, **settings)


def _held(chunks: Iterator[Array], count: int, like: Array) -> list[Array]:
    """On the host they share one array, which gets huge pages, and is given back when freed."""
    if not is_on_host(like):
        return list(chunks)
    slots = np.split(aligned_empty(count * len(like), like.shape[1], like.dtype), count)
    for slot, chunk in zip(slots, chunks, strict=True):
        slot[:] = chunk
    return list(map(as_jax, slots))


def iterate(
    step: Callable[[_T, Any], _T],
    state: _T,
    count: Any,
    activity: str | None = None,
    goes_on: Callable[[_T], Any] = lambda _: True,
) -> _T:
    """Up to `count` steps, which take their number. A trace compiles one copy of the step."""
    if is_inside_trace(state):
        return lax.while_loop(
            lambda at: (at[0] < count) & goes_on(at[1]),
            lambda at: (at[0] + 1, step(at[1], at[0])),
            (np.int32(0), state),
        )[1]
    numbers: Any = np.arange(count, dtype=np.int32)
    for number in progress_of(numbers, activity) if activity else numbers:
        if not goes_on(state):
            break
        state = step(state, number)
    return state
