"""A detector on the host: it takes rows of any number, and explains what it finds."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import lax

from kms_jax._boundary.frames import is_frame
from kms_jax._boundary.inputs import as_numbers
from kms_jax._boundary.padding import stack_padded, window
from kms_jax._boundary.placement import together
from kms_jax._boundary.precision import subtract_origin
from kms_jax._boundary.progress import progress_of
from kms_jax._boundary.tracing import has_tracers, is_inside_trace, is_traced
from kms_jax._tools.monitor import step as _step
from kms_jax._tools.monitor.episodes import Episode, Tracker
from kms_jax._tools.monitor.explanation import Account, Alarm, Explainer, Window
from kms_jax._tools.monitor.packing import Packed, pack
from kms_jax._tools.monitor.step import Detector, Standing, State, Trace
from kms_jax._tools.tables.fixed import Encoder

_CHUNK_CELLS, _MOST_CHUNK_ROWS = 2**15, 256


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


class Runner:
    def __init__(self, detector: Detector, encoder: Encoder) -> None:
        self.detector, self.encoder = detector, encoder
        self._is_traced = has_tracers(detector)
        self._origin = detector.origin if self._is_traced else np.asarray(detector.origin)
        self._chunk_rows = int(np.clip(_CHUNK_CELLS // detector.dimension, 1, _MOST_CHUNK_ROWS))
        self._on_device = functools.cache(lambda count: jax.device_put(np.int32(count)))

    def relative(self, name: str, data: Any) -> Any:
        return subtract_origin(self.encoder.encode(name, data), self._origin)

    def relative_row(self, row: Any) -> Any:
        # A plain vector needs no reading, which would take a fifth of a step's time.
        is_vector = type(row) is np.ndarray and row.shape == (self.detector.dimension,)
        if is_vector and row.dtype.kind == "f" and self.encoder.is_plain:
            return subtract_origin(row, self._origin)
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
        packed = pack(self.detector, self._origin.dtype)
        # The detector's shapes fix those of the other arguments.
        return _step.take_chunk.for_shapes_of(packed), packed

    def _take_chunk(self, state: State, rows: Any) -> tuple[State, Any, Any]:
        program, packed = self._chunk_program
        padded = stack_padded([rows], (self._chunk_rows, rows.shape[1]))
        if not isinstance(padded, np.ndarray):
            padded, state, packed = together((padded, state, packed))
        return program(packed, state, padded, self._on_device(len(rows)))

    def step(self, state: State, row: Any) -> tuple[State, Trace]:
        self.check(state)
        if self._is_traced or is_inside_trace(state, row):
            state, (trace, _) = _step.step(self.detector, state, row)
            return state, trace
        state, _, trace = self._take_chunk(state, row[None])
        return state, Trace(*trace)

    def advance(self, state: State, rows: Any) -> tuple[State, tuple[Trace, Standing]]:
        self.check(state)
        if self._is_traced or is_inside_trace(state, rows):
            return lax.scan(functools.partial(_step.step, self.detector), state, rows)
        size, parts = self._chunk_rows, []
        for start in progress_of(range(0, max(len(rows), 1), size), "Watching"):
            state, table, _ = self._take_chunk(state, window(rows, start, size))
            parts.append(np.asarray(table))
        return state, _step.unpack(np.concatenate(parts)[: len(rows)])

    @functools.cached_property
    def _explainer(self) -> Explainer:
        detector = self.detector
        profile, wanders = jax.device_get((detector.profile, detector.guard.wanders))
        return Explainer(
            self.encoder, profile, wanders, np.asarray(detector.origin, float).sum(axis=0)
        )

    def account(self, state: State, among: np.ndarray | bool = True) -> Account:
        rows, _, counters = self.detector.split(np.asarray(state.rows, float))
        evidence = jax.device_get(_step.evidence(self.detector, state))
        return self._explainer(Window(rows[int(state.missing) :], counters, *evidence), among)

    def alarms(self, state: State, rows: Any, trace: Trace) -> list[Alarm]:
        """Describes the alarms of the `trace` that these rows gave."""
        replay, alarms = _Replay(self, state, rows, trace), []
        for row in np.flatnonzero(trace.alarm).tolist():
            account = replay.account(row)
            alarms.append(Alarm(row, row + 1 - account.length, account.columns))
        return alarms


class _Replay:
    """Goes through a batch again, to explain some of its rows in their order."""

    def __init__(self, runner: Runner, state: State, rows: Any, trace: Trace) -> None:
        self._runner, self._state, self._rows, self._next = runner, state, rows, 0
        self._used = np.flatnonzero(~np.asarray(trace.skipped))

    def account(self, row: int, among: np.ndarray | bool = True) -> Account:
        """Its length counts the rows that this batch skipped."""
        self._state, _ = self._runner.advance(self._state, self._rows[self._next : row + 1])
        self._next, account = row + 1, self._runner.account(self._state, among)
        if row not in self._used:
            return account
        first = int(np.searchsorted(self._used, row)) + 1 - account.length
        return account._replace(length=row + 1 - (int(self._used[first]) if first >= 0 else first))


class Watch:
    """Follows a stream on the host, and keeps its episodes. `Monitor.watch` makes one.

    Attributes:
        state: The detector's, after all rows so far.
        episodes: All so far, in the order in which they were noticed.
    """

    def __init__(self, runner: Runner, state: State) -> None:
        runner.check(state)
        self.state, self._runner, self._num_rows, self._ended = state, runner, 0, list[Episode]()
        threshold = float(runner.detector.threshold)
        self._tracker = Tracker(threshold, runner.detector.window, runner.detector.dimension)
        if state.statistic > threshold:
            self._tracker.begin(-1, runner.account(state))

    @property
    def episodes(self) -> list[Episode]:
        return sorted(self._ended + self._tracker.going_on, key=lambda episode: episode.row)

    def update(self, batch: Any) -> list[Episode]:
        """Takes in any number of rows. Gives each episode as it begins, and again as it ends."""
        return self._take(self._runner.relative("batch", batch))[1]

    def _take(self, rows: Any) -> tuple[Trace, list[Episode]]:
        start, before = self._num_rows, self.state
        self.state, (trace, standing) = self._runner.advance(before, rows)
        replay = _Replay(self._runner, before, rows, trace)
        events = self._tracker.take(
            start,
            np.asarray(trace.statistic),
            standing,
            lambda row, among: replay.account(row - start, among),
        )
        self._num_rows += len(rows)
        self._ended += [episode for episode in events if episode.ended is not None]
        return trace, events


def take_rows(watch: Watch, rows: Any) -> tuple[Trace, list[Episode]]:
    """`update` with its trace, for rows that are relative to the origin already."""
    return watch._take(rows)
