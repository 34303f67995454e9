"""A detector on the host, which takes any number of rows through one program."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from kms_jax._arrays.pytree import STATIC, pytree_dataclass
from kms_jax._compiling.padding import stack_padded, window
from kms_jax._compiling.programs import program
from kms_jax._devices.placement import beside, together
from kms_jax._devices.tracing import has_tracers, is_inside_trace
from kms_jax._monitor.step import Detector, State, Trace, take_row

# A longer chunk spreads the cost of a call over more rows, but a single step pays for its padding.
_CHUNK_CELLS, _MOST_CHUNK_ROWS = 2**15, 256
# Copying a larger array out of the pack would cost more than passing it.
_MOST_PACKED = 4096


@pytree_dataclass
class Packed:
    """A detector whose small arrays are one. `others` has None in their places."""

    small: Array
    others: list[Any]
    unravel: Callable[[Array], list[Any]] = dataclasses.field(metadata=STATIC)
    structure: Any = dataclasses.field(metadata=STATIC)


@program("light")
def _pack(detector: Detector) -> Packed:
    (leaves, structure), types = jax.tree.flatten(detector), (detector.origin.dtype, bool)
    is_small = [leaf.dtype in types and leaf.size <= _MOST_PACKED for leaf in leaves]
    others = [None if own else leaf for leaf, own in zip(leaves, is_small, strict=True)]
    small, unravel = ravel_pytree(list(itertools.compress(leaves, is_small)))
    return Packed(small, others, unravel, structure)


@program()
def take_chunk(
    packed: Packed, state: State, rows: Array, count: Array
) -> tuple[State, Array, tuple[Array, Array, Array]]:
    """One program for batches of all sizes, which does no work for the padding.

    Each array in or out takes a single step longer on the host than much of the step itself. So it
    takes a packed detector, and gives one table of all rows' findings and the first row's trace.
    """
    small = iter(packed.unravel(packed.small))
    detector = packed.structure.unflatten(next(small) if x is None else x for x in packed.others)

    def advance(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, (trace, standing) = take_row(detector, carry[0], rows[index])
        entries = jnp.hstack([*jax.tree.leaves(trace), *standing], dtype=rows.dtype)
        return state, carry[1].at[index].set(entries)

    empty = jnp.zeros((len(rows), 3 + 2 * detector.dimension), rows.dtype)
    state, table = lax.fori_loop(0, count, advance, (state, empty))
    return state, table, (table[0, 0], table[0, 1] > 0, table[0, 2] > 0)


class Stepper:
    """One detector's compiled program and its arrays, kept ready between calls."""

    def __init__(self, detector: Detector, watched: Callable[[range], Iterable[int]]) -> None:
        """`watched` goes through the starts of a long batch's chunks."""
        self._watched = watched
        self.detector, self.is_traced = detector, has_tracers(detector)
        self._chunk_rows = int(np.clip(_CHUNK_CELLS // detector.dimension, 1, _MOST_CHUNK_ROWS))
        self._on_device = functools.cache(lambda count: jax.device_put(np.int32(count)))

    def check(self, state: State) -> None:
        shape = self.detector.window, self.detector.width
        if not isinstance(state, State) or state.rows.shape != shape:
            raise ValueError("state must come from this monitor's init, step or update.")

    @functools.cached_property
    def _chunk_program(self) -> tuple[Callable[..., tuple[State, Any, Any]], Packed]:
        packed = _pack(self.detector)
        # The detector's shapes fix those of the other arguments.
        return take_chunk.for_shapes_of(packed), packed  # type: ignore[attr-defined]

    def _take_chunk(self, state: State, rows: Any) -> tuple[State, Any, Any]:
        compiled, packed = self._chunk_program
        padded = stack_padded([rows], (self._chunk_rows, rows.shape[1]))
        if not isinstance(padded, np.ndarray):
            padded, state, packed = together((padded, state, packed))
        return compiled(packed, state, padded, self._on_device(len(rows)))

    def step(self, state: State, row: Any) -> tuple[State, Trace]:
        self.check(state)
        if self.is_traced or is_inside_trace(state, row):
            state, (trace, _) = take_row(self.detector, state, row)
            return state, trace
        state, _, trace = self._take_chunk(state, row[None])
        return state, Trace(*trace)

    def advance(self, state: State, rows: Any) -> tuple[State, tuple[Trace, Any]]:
        self.check(state)
        if self.is_traced or is_inside_trace(state, rows):
            return lax.scan(functools.partial(take_row, self.detector), state, rows)
        size, parts = self._chunk_rows, []
        for start in self._watched(range(0, max(len(rows), 1), size)):
            state, part, _ = self._take_chunk(state, window(rows, start, size))
            parts.append(part)
        table: Any = np.concatenate(jax.device_get(parts))[: len(rows)]
        flags = table[:, 1:] > 0
        standing = flags[:, 2:].reshape(len(rows), 2, self.detector.dimension)
        return state, (Trace(table[:, 0], flags[:, 0], flags[:, 1]), standing)

    def update(self, state: State, rows: Any) -> tuple[State, Trace]:
        state, (trace, _) = self.advance(state, rows)
        return state, beside(state.rows, trace)
