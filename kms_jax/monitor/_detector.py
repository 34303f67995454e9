"""The sliding-window change detector, as a pure `init` and `step`."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._base.checks import is_inside_trace, is_traced
from kms_jax._base.frames import is_frame
from kms_jax._base.inputs import as_numbers
from kms_jax._base.numerics import select
from kms_jax._base.padding import stack_padded
from kms_jax._base.precision import subtract_origin
from kms_jax._base.programs import light_program, program
from kms_jax._base.progress import progress_of
from kms_jax._base.pytree import STATIC, pytree_dataclass, replace
from kms_jax._tables.fixed import Encoder
from kms_jax.monitor import _storage
from kms_jax.monitor._explanation import Alarm, explain_window
from kms_jax.monitor._profile import Profile, plain_evidence
from kms_jax.monitor._scan import Scan, column_evidence
from kms_jax.monitor._statistics import KMS, MMD, Statistic

_CHUNK_CELLS, _MOST_CHUNK_ROWS = 2**15, 1024
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)


class State(NamedTuple):
    """What a detector remembers of a stream. Its size does not grow."""

    # [window, d + k] the latest rows and then their features, the oldest first.
    rows: Array
    # The rows still to come before the window is full, and before an alarm may sound.
    missing: Array
    muted: Array
    statistic: Array


@pytree_dataclass
class Trace:
    """What happened at one row, or along a stream with a leading axis.

    Attributes:
        statistic: Of the rows up to this one. Except for the default statistic, it is 0 until the
            first window is full.
        alarm: Whether an alarm sounds. Under a run length, one alarm mutes the next until the
            window has been replaced; `statistic > threshold` shows how long a change lasts.
        skipped: Whether the row lacked a value, in a column where the reference never did. It then
            leaves the window as it was.
    """

    statistic: Array
    alarm: Array
    skipped: Array


@pytree_dataclass
class Monitor:
    """A calibrated detector, from `calibrate`.

    Attributes:
        threshold: An alarm needs a statistic above it.
        block_size: The length of the blocks in which calibration shuffled the reference.
        window: The most rows that are looked back on.
        run_length: The number of rows between false alarms that was asked for.
    """

    threshold: Array
    block_size: Array
    _statistic: Statistic | Scan
    _fitted: Any
    _summary: Any
    _profile: Profile
    _origin: Array
    window: int = dataclasses.field(metadata=STATIC)
    run_length: float = dataclasses.field(metadata=STATIC)
    # The rows from one alarm to the earliest next one.
    _pause: int = dataclasses.field(metadata=STATIC)
    _encoder: Any = dataclasses.field(default=None, metadata=STATIC)

    @property
    def left_out(self) -> dict[str, str]:
        """The reason for each of the reference's columns that is not watched."""
        return dict(self._encoder.left_out)

    @property
    def notes(self) -> list[str]:
        """What was guessed in reading the reference."""
        return list(self._encoder.notes)

    def init(self) -> State:
        """The state before the first row."""
        return _init(self._arrays())

    def step(self, state: State, row: Any) -> tuple[State, Trace]:
        """Takes in one row: an array, a dict, a named tuple, a Series or a table of one row."""
        rows = self._relative("row", _as_batch(row))
        if len(rows) != 1:
            raise ValueError(f"step takes one row, but got {len(rows)}: update takes any number.")
        state, trace = self._advance(state, rows)
        return state, jax.tree.map(lambda leaf: leaf[0], trace)

    def update(self, state: State, batch: Any) -> tuple[State, Trace]:
        """Takes in any number of rows. How a stream is cut into batches makes no difference."""
        return self._advance(state, self._relative("batch", batch))

    def run(self, stream: Any) -> Trace:
        """`update` from the initial state, for a stream that is there as a whole."""
        rows = self._relative("stream", stream)
        if len(rows) < self.window:
            warnings.warn(
                f"run starts afresh, and these {len(rows)} rows do not fill the window of "
                f"{self.window}. To go on from earlier rows, use update(state, batch).",
                stacklevel=2,
            )
        return self._advance(self.init(), rows)[1]

    def explain(self, batch: Any, state: State | None = None) -> list[Alarm]:
        """Describes the alarms that `update(state, batch)` raises, or without a state `run`.

        It runs on the host. The descriptions are no tests of single columns.
        """
        return explain_rows(self, state or self.init(), self._relative("batch", batch))[2]

    def save(self, path: _storage.PathLike, state: State | None = None) -> None:
        """Writes one file for `load`, atomically. With a `state`, it holds the latest rows."""
        if state is not None:
            self._check(state)
        parts = {name.removeprefix("_"): value for name, value in vars(self).items()}
        _storage.write(path, parts | {"state": state and tuple(state)})

    def _arrays(self) -> "Monitor":
        """Without what no program needs, so that other names compile nothing anew."""
        return replace(self, _encoder=None)

    def _relative(self, name: str, data: Any) -> Any:
        return subtract_origin(self._encoder.encode(name, data), self._origin)

    def _check(self, state: State) -> None:
        if not isinstance(state, State) or state.rows.shape != self.init().rows.shape:
            raise ValueError("state must come from this monitor's init, step or update.")

    def _advance(self, state: State, rows: Any) -> tuple[State, Trace]:
        self._check(state)
        arrays = self._arrays()
        if is_inside_trace(arrays, state, rows):
            return lax.scan(lambda state, row: _step(arrays, state, row), state, rows)
        size, traces = int(np.clip(_CHUNK_CELLS // rows.shape[1], 1, _MOST_CHUNK_ROWS)), []
        for start in progress_of(range(0, max(len(rows), 1), size), "Watching"):
            chunk = rows[start : start + size]
            padded = stack_padded([chunk], (size, rows.shape[1]))
            state, trace = _take_chunk(arrays, state, padded, np.int32(len(chunk)))
            traces.append(jax.device_get(trace))
        joined = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *traces)
        return state, jax.device_put(joined)


def load(path: _storage.PathLike, *, with_state: bool = False) -> Any:
    """The saved `Monitor`. `with_state` gives it and its saved or initial `State`."""
    parts = _storage.read(path)
    try:
        monitor = Monitor(
            *(parts[field.name.removeprefix("_")] for field in dataclasses.fields(Monitor))
        )
        state = State(*parts["state"]) if parts["state"] else monitor.init()
        monitor._check(state)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise _storage.damaged(path, repr(error)) from None
    return (monitor, state) if with_state else monitor


def encoder_of(monitor: Monitor) -> Encoder:
    return monitor._encoder


def is_ready_at_once(monitor: Monitor) -> bool:
    return isinstance(monitor._statistic, Scan)


def relative_rows(monitor: Monitor, encoded: np.ndarray) -> np.ndarray:
    return subtract_origin(encoded, monitor._origin)


def explain_rows(monitor: Monitor, state: State, rows: Any) -> tuple[State, Trace, list[Alarm]]:
    """`update` and `explain` in one, for rows that are relative to the origin already."""
    last, trace = monitor._advance(state, rows)
    used, alarms, start = np.flatnonzero(~np.asarray(trace.skipped)), [], 0
    profile, origin = (
        jax.device_get(monitor._profile),
        np.asarray(monitor._origin, float).sum(axis=0),
    )
    for row in np.flatnonzero(trace.alarm).tolist():
        state, start = monitor._advance(state, rows[start : row + 1])[0], row + 1
        evidence = jax.device_get(_evidence(monitor._arrays(), state.rows))
        window = np.asarray(state.rows, float)[int(state.missing) :, : len(origin)]
        length, columns = explain_window(monitor._encoder, profile, origin, window, evidence)
        first = int(np.searchsorted(used, row)) + 1 - length
        alarms.append(Alarm(row, int(used[first]) if first >= 0 else first, columns))
    return last, trace, alarms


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


def sound(muted: Array, above: Array, pause: int) -> tuple[Array, Array]:
    """The alarm rule, which calibration shares: the new count of muted rows, and the alarm."""
    alarm = above & (muted == 0)
    return jnp.where(alarm, pause - 1, jnp.maximum(muted - 1, 0)), alarm


def _embed(monitor: Monitor, row: Array, last_row: Array, is_first: Array) -> Array:
    statistic, fitted = monitor._statistic, monitor._fitted
    if isinstance(statistic, Scan):
        return statistic.embed_next(fitted, monitor._summary, row, last_row, is_first)
    return statistic.embed(fitted, row[None])[0]


@light_program
def _init(monitor: Monitor) -> State:
    row = monitor._origin[0]
    width = len(row) + len(_embed(monitor, row, row, jnp.array(True)))
    rows = jnp.zeros((monitor.window, width), row.dtype)
    return State(rows, jnp.int32(monitor.window), jnp.int32(0), jnp.zeros((), row.dtype))


def _step(monitor: Monitor, state: State, row: Array) -> tuple[State, Trace]:
    profile, method, dimension = monitor._profile, monitor._statistic, len(row)
    # A constant stays one, whichever float type it comes in.
    usual = profile.quartiles[1]
    rounding = _SINGLE_EPSILON * jnp.abs(usual + monitor._origin[0])
    row = jnp.where(profile.is_constant & (jnp.abs(row - usual) <= rounding), usual, row)
    features = _embed(monitor, row, state.rows[-1, :dimension], state.missing == monitor.window)
    latest = jnp.concatenate([row, features])
    usable = jnp.isfinite(latest).all()
    rows = jnp.concatenate([state.rows[1:], jnp.where(usable, latest, 0)[None]])
    missing = jnp.maximum(state.missing - 1, 0)
    is_ready = (missing == 0) | isinstance(method, Scan)
    if isinstance(method, Scan):
        statistic = method.score(monitor._fitted, monitor._summary, rows[:, dimension:])
    else:
        statistic = method.compare(monitor._summary, rows[:, dimension:])
    if isinstance(method, KMS | MMD):
        # A kernel has no scale for a column that never varied.
        has_moved = profile.trusts_constants & jnp.any(profile.is_constant & (row != usual))
        statistic = jnp.maximum(statistic, 2 * monitor.threshold * has_moved)
    statistic = jnp.where(is_ready, statistic, 0)
    above = usable & is_ready & (statistic > monitor.threshold)
    muted, alarm = sound(state.muted, above, monitor._pause)
    state = select(usable, State(rows, missing, muted, statistic), state)
    return state, Trace(state.statistic, alarm, ~usable)


@program
def _take_chunk(monitor: Monitor, state: State, rows: Array, count: Array) -> tuple[State, Trace]:
    """One program for batches of all sizes, which does no work for the padding."""

    def advance(index: Array, carry: tuple[State, Trace]) -> tuple[State, Trace]:
        state, found = _step(monitor, carry[0], rows[index])
        return state, jax.tree.map(lambda whole, entry: whole.at[index].set(entry), carry[1], found)

    flags = jnp.zeros(len(rows), bool)
    return lax.fori_loop(0, count, advance, (state, Trace(flags.astype(rows.dtype), flags, flags)))


@light_program
def _evidence(monitor: Monitor, window: Array) -> dict[str, Array]:
    rows, features = jnp.split(window, [monitor._origin.shape[1]], axis=1)
    if isinstance(monitor._statistic, Scan):
        return column_evidence(monitor._fitted, monitor._summary, features)
    return plain_evidence(monitor._profile, rows)
