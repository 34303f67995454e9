"""A detector on the host: it takes rows of any number, and explains what it finds."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from kms_jax._arrays.pytree import STATIC, pytree_dataclass
from kms_jax._boundary.frames import is_frame
from kms_jax._boundary.inputs import as_numbers
from kms_jax._boundary.padding import stack_padded, window
from kms_jax._boundary.placement import together
from kms_jax._boundary.precision import subtract_origin
from kms_jax._boundary.programs import light_program, program
from kms_jax._boundary.progress import progress_of
from kms_jax._boundary.tracing import has_tracers, is_inside_trace, is_traced
from kms_jax._tools.monitor.explanation import Account, Alarm, Window
from kms_jax._tools.monitor.step import Detector, State, Trace, take_row
from kms_jax._tools.tables.stream import Encoder

# A longer chunk spreads the cost of a call over more rows, but a single step pays for its padding.
_CHUNK_CELLS, _MOST_CHUNK_ROWS = 2**15, 256
# Copying a larger array out of the pack would cost more than passing it.
_MOST_PACKED = 4096

Explain = Callable[[int, np.ndarray | bool], Account]
"""From a row of a batch and the dimensions to consider, to the account of the window there."""


def _as_batch(row: Any) -> Any:
    if is_frame(row):
        return row
    if hasattr(row, "_asdict"):
        row = row._asdict()
    elif hasattr(row, "iloc"):
        row = dict(row.items())
    elif names := getattr(getattr(row, "dtype", None), "names", None):
        row = {name: row[name] for name in names}
    if isinstance(row, Mapping):
        return {name: cell[None] if is_traced(cell) else [cell] for name, cell in row.items()}
    if isinstance(row, list | tuple) and any(isinstance(cell, str | None) for cell in row):
        return np.array([row], object)
    return as_numbers("row", row).reshape(1, -1)


@pytree_dataclass
class Packed:
    """A detector whose small arrays are one. `others` has None in their places."""

    small: Array
    others: list[Any]
    unravel: Callable[[Array], list[Any]] = dataclasses.field(metadata=STATIC)
    structure: Any = dataclasses.field(metadata=STATIC)


@light_program
def _pack(detector: Detector) -> Packed:
    (leaves, structure), types = jax.tree.flatten(detector), (detector.origin.dtype, bool)
    is_small = [leaf.dtype in types and leaf.size <= _MOST_PACKED for leaf in leaves]
    others = [None if own else leaf for leaf, own in zip(leaves, is_small, strict=True)]
    small, unravel = ravel_pytree(list(itertools.compress(leaves, is_small)))
    return Packed(small, others, unravel, structure)


@program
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


class Runner:
    """One monitor's compiled program and its arrays, kept ready between calls."""

    def __init__(self, detector: Detector, encoder: Encoder) -> None:
        self.detector, self.encoder = detector, encoder
        self._is_traced = has_tracers(detector)
        arrays = detector.origin, detector.guard.counts
        origin, counts = arrays if self._is_traced else jax.device_get(arrays)
        # A counter's origin is that of its increments.
        self._origin, self._has_counters = origin * ~counts, not self._is_traced and counts.any()
        self._chunk_rows = int(np.clip(_CHUNK_CELLS // detector.dimension, 1, _MOST_CHUNK_ROWS))
        self._on_device = functools.cache(lambda count: jax.device_put(np.int32(count)))

    def relative(self, name: str, data: Any) -> Any:
        return self.shift(self.encoder.encode(name, data))

    def shift(self, encoded: Any) -> Any:
        """Less the origin. Residues follow if there are counters, which outgrow any float type."""
        if not self._has_counters or is_traced(encoded):
            return subtract_origin(encoded, self._origin)
        rows = subtract_origin(encoded := np.asarray(encoded), self._origin)
        with np.errstate(invalid="ignore"):
            return np.hstack([rows, encoded - rows + self.encoder.gaps(encoded)], dtype=rows.dtype)

    def relative_row(self, row: Any) -> Any:
        # A plain vector needs no reading, which would take a fifth of a step's time.
        is_vector = type(row) is np.ndarray and row.shape == (self.detector.dimension,)
        if is_vector and row.dtype.kind == "f" and self.encoder.is_plain:
            return self.shift(row[None])[0]
        rows = self.relative("row", _as_batch(row))
        if len(rows) != 1:
            raise ValueError(f"step takes one row, but got {len(rows)}: update takes any number.")
        return rows[0]

    def check(self, state: State) -> None:
        shape = self.detector.window, self.detector.width
        if not isinstance(state, State) or state.rows.shape != shape:
            raise ValueError("state must come from this monitor's init, step or update.")

    @functools.cached_property
    def _chunk_program(self) -> tuple[Callable[..., tuple[State, Any, Any]], Packed]:
        packed = _pack(self.detector)
        # The detector's shapes fix those of the other arguments.
        return take_chunk.for_shapes_of(packed), packed

    def _take_chunk(self, state: State, rows: Any) -> tuple[State, Any, Any]:
        compiled, packed = self._chunk_program
        padded = stack_padded([rows], (self._chunk_rows, rows.shape[1]))
        if not isinstance(padded, np.ndarray):
            padded, state, packed = together((padded, state, packed))
        return compiled(packed, state, padded, self._on_device(len(rows)))

    def step(self, state: State, row: Any) -> tuple[State, Trace]:
        self.check(state)
        if self._is_traced or is_inside_trace(state, row):
            state, (trace, _) = take_row(self.detector, state, row)
            return state, trace
        state, _, trace = self._take_chunk(state, row[None])
        return state, Trace(*trace)

    def advance(self, state: State, rows: Any) -> tuple[State, tuple[Trace, Any]]:
        self.check(state)
        if self._is_traced or is_inside_trace(state, rows):
            return lax.scan(functools.partial(take_row, self.detector), state, rows)
        size, parts = self._chunk_rows, []
        for start in progress_of(range(0, max(len(rows), 1), size), "Watching"):
            state, part, _ = self._take_chunk(state, window(rows, start, size))
            parts.append(part)
        table: Any = np.concatenate(jax.device_get(parts))[: len(rows)]
        flags = table[:, 1:] > 0
        standing = flags[:, 2:].reshape(len(rows), 2, self.detector.dimension)
        return state, (Trace(table[:, 0], flags[:, 0], flags[:, 1]), standing)

    def explainer(self, state: State, rows: Any, trace: Trace) -> Explain:
        """Goes through a batch again, to explain some of its rows in their order."""
        used, done = np.flatnonzero(~np.asarray(trace.skipped)), 0

        def explain(row: int, among: np.ndarray | bool) -> Account:
            nonlocal state, done
            state, done = self.advance(state, rows[done : row + 1])[0], row + 1
            account = Window(self.detector, self.encoder, state).account(among)
            if row not in used:
                return account
            # The window lacks the rows that this batch skipped, and the length must count them.
            first = int(np.searchsorted(used, row)) + 1 - account.length
            return account._replace(length=row + 1 - (int(used[first]) if first >= 0 else first))

        return explain

    def alarms(self, state: State, rows: Any, trace: Trace) -> list[Alarm]:
        """Describes the alarms of the `trace` that these rows gave."""
        explain = self.explainer(state, rows, trace)
        accounts = ((row, explain(row, True)) for row in np.flatnonzero(trace.alarm).tolist())
        return [Alarm(row, row + 1 - account.length, account.columns) for row, account in accounts]
