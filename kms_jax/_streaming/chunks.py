"""Passes over rows a chunk at a time, so that no copy of them is needed.

For an estimate, the rows are shuffled and cut into *parts*, so that any parts stand for all. A
CPU's chunk is one part, and an accelerator's as many as fit. Parts are the same everywhere, and so
are results.
"""

import abc
import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from kms_jax._arrays.pytree import STATIC, pytree_dataclass, replace
from kms_jax._arrays.samples import Samples
from kms_jax._compiling.padding import stack_padded, take
from kms_jax._compiling.programs import program
from kms_jax._devices.placement import as_jax, is_on_host
from kms_jax._devices.tracing import is_inside_trace
from kms_jax._numerics import memory
from kms_jax._progress import progress_of
from kms_jax._streaming.rows import Piece, gather, pieces_of

_T = TypeVar("_T")

# With 512 columns they take 8 MiB. Larger arrays would be paged in anew each time.
PART_ROWS = 4096
# On a CPU, chunks beyond this are computed anew in each pass.
MOST_KEPT_BYTES = 384 * 2**20
# In bytes, as XLA demands of memory that it does not copy.
_ALIGNMENT = 64

add_trees = program("tiny")(lambda total, part: jax.tree.map(operator.add, total, part))


def _shuffled(pieces: list[Piece], order: Any, index: Any) -> Any:
    return gather(pieces, take(order, index))


def _composed(function: Partial, read: Partial, index: Any) -> Array:
    return function(read(index))


def _only(is_wanted: Any, labels: Any) -> Any:
    return labels * is_wanted.reshape(*is_wanted.shape, *[1] * (labels.ndim - is_wanted.ndim))


@program("numpy")
def _labels_at(places: Any, *labels: Any) -> list:
    return [_only(places >= 0, own[places]) for own in labels]


@program("tiny")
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
    # Each is [chunks, rows, ...].
    labels: Any
    # [chunks, rows] each row's place, or -1; and for each place, its position among those.
    places: Any
    positions: Any = None
    num_parts: Any = None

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
        kind = Resident if is_resident else Streamed
        read = Partial(_shuffled, pieces_of(samples), order)
        return kind(read, (), places, positions, np.int32(num_parts)).labelled(*labels)

    def labelled(self, *labels: Any) -> Self:
        """The same chunks, with other labels."""
        return replace(self, labels=_labels_at(self.places, *labels))

    def _visited(self, span: tuple | None) -> tuple[Any, Any, Any]:
        """The chunks of a sum: a first one, how many from there, and how many there are."""
        count, size = self.places.shape
        if size > PART_ROWS or self.num_parts is None:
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
class Resident(Chunks):
    """Rows in a trace or on an accelerator. Loops over them run within a program."""

    def through(self, function: Partial) -> Self:
        chunks = replace(self, read=Partial(_composed, function, self.read))
        device = memory.accelerator()
        each = jax.eval_shape(lambda read: read(jnp.int32(0)), chunks.read)
        if device and len(self.places) * each.size * each.dtype.itemsize > device.held_bytes:
            return chunks
        return replace(self, read=Partial(operator.getitem, chunks.run(_stacked)))

    def fold(self, step: Callable[..., _T], state: _T, span: tuple | None = None) -> _T:
        """`state = step(state, rows, *labels)`, for each chunk."""
        first, count, cycle = self._visited(span)

        def advance(offset: Any, state: _T) -> _T:
            return step(state, *self._inputs(jnp.asarray((first + offset) % cycle), span))

        return lax.fori_loop(0, count, advance, state)

    def sum(self, function: Callable[..., _T], *fitted: Any, span: tuple | None = None) -> _T:
        like = jax.eval_shape(lambda: function(*self._inputs(jnp.int32(0)), *fitted))
        zeros = jax.tree.map(jnp.zeros_like, like)
        return self.fold(lambda total, *own: add_trees(total, function(*own, *fitted)), zeros, span)

    def map(self, function: Callable[..., Array], *fitted: Any) -> Any:
        return self.run(_mapped, *fitted, function=function)

    def run(self, passes: Callable[..., _T], *arrays: Any, **settings: Any) -> _T:
        return _program_of(passes)(self, *arrays, **settings)


_program_of = functools.cache(program("heavy"))


def _stacked(chunks: Chunks) -> Array:
    return lax.map(chunks.read, jnp.arange(len(chunks.places)))


def _mapped(chunks: Chunks, *fitted: Any, function: Callable[..., Array]) -> Array:
    indices = jnp.arange(len(chunks.places))
    results = lax.map(lambda index: function(*chunks._inputs(index), *fitted), indices)
    return results.reshape(-1, *results.shape[2:])[chunks.positions]


@pytree_dataclass
class Streamed(Chunks):
    """Rows on the host, which hands them over chunk by chunk."""

    # So many of the first chunks are held in memory.
    num_kept: int = dataclasses.field(default=0, metadata=STATIC)

    def through(self, function: Partial) -> Self:
        first, device = function(self.read(0)), memory.accelerator()
        room = device.held_bytes if device else MOST_KEPT_BYTES
        count = max(min(room // first.nbytes, len(self.places)), 1)
        later = self.scan(lambda _, rows, *__: function(rows), None, range(1, count))
        kept = _held(itertools.chain([first], later), count, first)

        def read(index: int) -> Array:
            return kept[index] if index < len(kept) else function(self.read(index))

        return replace(self, read=Partial(read), num_kept=len(kept))

    def scan(self, step: Callable[..., _T], state: Any, indices: Any, span: Any = None) -> Iterator:
        """Each `state = step(state, rows, *labels)`. The host reads a chunk during a step."""
        for index in indices:
            inputs = self._inputs(index, span)
            if index >= self.num_kept:
                # Without this wait, new chunks would pile up in memory ahead of the work.
                jax.block_until_ready(state)
            yield (state := step(state, *inputs))

    def sum(self, function: Callable[..., _T], *fitted: Any, span: tuple | None = None) -> _T:
        first, count, cycle = self._visited(span)
        indices = (first + np.arange(count)) % cycle
        terms = self.scan(lambda _, *own: function(*own, *fitted), None, indices, span)
        return functools.reduce(add_trees, terms)

    def map(self, function: Callable[..., Array], *fitted: Any) -> Any:
        indices = range(len(self.places))
        parts = list(self.scan(lambda _, *own: function(*own, *fitted), None, indices))
        return take(stack_padded(parts, (self.places.size, *parts[0].shape[1:])), self.positions)

    def run(self, passes: Callable[..., _T], *arrays: Any, **settings: Any) -> _T:
        return passes(self, *arrays, **settings)


def _held(chunks: Iterator[Array], count: int, like: Array) -> list[Array]:
    """On the host they share one array, which is given back to the system when it is freed."""
    if not is_on_host(like):
        return list(chunks)
    room = np.empty(count * like.nbytes + _ALIGNMENT, np.uint8)
    room = room[-room.ctypes.data % _ALIGNMENT :][: count * like.nbytes]
    slots = room.view(like.dtype).reshape(count, *like.shape)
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
    for number in progress_of(numbers, activity):
        if not goes_on(state):
            break
        state = step(state, number)
    return state
