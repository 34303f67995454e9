"""Passes over two samples a chunk at a time, so that no copy of them is made."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._arrays.samples import Samples
from kms_jax._boundary.padding import repeat_rows, stack_padded, take, window
from kms_jax._boundary.programs import tiny_program
from kms_jax._boundary.progress import progress_of
from kms_jax._boundary.tracing import is_inside_trace

_T = TypeVar("_T")

# Their kernel values with 512 landmarks take 8 MiB. Larger arrays would be paged in anew each time.
CHUNK_ROWS = 4096


class _Chunk(NamedTuple):
    read: Callable[[], Any]
    # Without the padding.
    num_rows: int
    labels: list[Any]


_add = tiny_program(lambda total, part: jax.tree.map(operator.add, total, part))


_either = tiny_program(lambda is_first, first, second: jnp.where(is_first[:, None], first, second))
_locate = tiny_program(lambda at, start, n, m: (at < start, at % n, (at - start) % m))


def _sum_in_loop(function: Callable[..., _T], *arrays: Array) -> _T:
    """Of rows and their labels. For whole samples, a TPU's code would grow with their size."""
    count = len(arrays[0])
    size = min(count, CHUNK_ROWS)

    def part(start: Any) -> _T:
        # The last chunk overlaps its neighbour, whose rows it takes for padding.
        first = jnp.minimum(start, count - size)
        rows, *labels = (lax.dynamic_slice_in_dim(own, first, size) for own in arrays)
        return function(rows, *(own * (first + jnp.arange(size) >= start) for own in labels))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, 0))
    return lax.fori_loop(0, -(-count // size), lambda i, total: _add(total, part(i * size)), zeros)


class Chunks(NamedTuple):
    """The rows of x and of y. Places count through the pooled rows as if padded to `sizes`.

    A pass calls `function(rows, *labels, *fitted)` for each chunk. Padding has labels of 0.
    """

    samples: Samples
    sizes: tuple[int, int]
    sides: list[list[_Chunk]]
    # A trace takes each sample as one chunk, as it would compile a copy of the work for each.
    are_whole: bool

    @classmethod
    def of(cls, samples: Samples, sizes: tuple[int, int], *labels: Any) -> "Chunks":
        """`labels` have an entry for each place."""
        are_whole = is_inside_trace(samples, labels)

        def read(rows: Any, start: int) -> Any:
            return rows if are_whole else repeat_rows(window(rows, start, CHUNK_ROWS), CHUNK_ROWS)

        def split(rows: Any, offset: int) -> Iterator[_Chunk]:
            size = len(rows) if are_whole else CHUNK_ROWS
            for start in range(0, len(rows), size):
                count = min(size, len(rows) - start)
                own = [stack_padded([window(a, offset + start, count)], [size]) for a in labels]
                yield _Chunk(functools.partial(read, rows, start), count, own)

        sides = [list(split(samples.x, 0)), list(split(samples.y, sizes[0]))]
        return cls(samples, sizes, sides, are_whole)

    def take(self, places: Array) -> Any:
        is_x, in_x, in_y = _locate(places, self.sizes[0], *self.samples.sizes)
        return _either(is_x, take(self.samples.x, in_x), take(self.samples.y, in_y))

    def _reading(self, reader: Callable[[_Chunk], Callable[[], Any]]) -> "Chunks":
        sides = [[chunk._replace(read=reader(chunk)) for chunk in side] for side in self.sides]
        return self._replace(sides=sides)

    def through(self, function: Callable[[Any], Array]) -> "Chunks":
        """Chunks of `function(rows)`, which each pass computes anew."""
        return self._reading(lambda chunk: lambda: function(chunk.read()))

    def kept(self) -> "Chunks":
        """The same chunks, read once and held in memory."""

        def keep(chunk: _Chunk) -> Callable[[], Any]:
            rows = jax.block_until_ready(chunk.read())
            return lambda: rows

        return self._reading(keep)

    def _pass(self, side: int, function: Callable[..., _T], fitted: tuple) -> Iterator[_T]:
        last = None
        for chunk in self.sides[side]:
            rows = chunk.read()
            # Without this wait, chunks would pile up in memory ahead of the work.
            jax.block_until_ready(last)
            yield (last := function(rows, *chunk.labels, *fitted))

    def sum(self, side: int, function: Callable[..., _T], *fitted: Any) -> _T:
        """The sum over the chunks of x, which is `side` 0, or of y."""
        if self.are_whole:
            whole = self.sides[side][0]
            return _sum_in_loop(lambda *own: function(*own, *fitted), whole.read(), *whole.labels)
        return functools.reduce(_add, self._pass(side, function, fitted))

    def map(self, function: Callable[..., Array], *fitted: Any) -> Any:
        """A result for each place, and 0 for padding."""
        parts = []
        for side, size in enumerate(self.sizes):
            results = zip(self._pass(side, function, fitted), self.sides[side], strict=True)
            own = [window(result, 0, chunk.num_rows) for result, chunk in results]
            parts.append(stack_padded(own, (size, *own[0].shape[1:])))
        return stack_padded(parts, (sum(self.sizes), *parts[0].shape[1:]))


def iterate(
    step: Callable[[_T, Any], _T],
    state: _T,
    inputs: Any,
    activity: str,
    goes_on: Callable[[_T], Any] = lambda _: True,
) -> _T:
    """A loop of passes, which shows its progress. A trace compiles one copy of the step."""
    if is_inside_trace(state):
        return lax.while_loop(
            lambda at: (at[0] < len(inputs)) & goes_on(at[1]),
            lambda at: (at[0] + 1, step(at[1], jnp.asarray(inputs)[at[0]])),
            (0, state),
        )[1]
    for each in progress_of(inputs, activity):
        if not goes_on(state):
            break
        state = step(state, each)
    return state
