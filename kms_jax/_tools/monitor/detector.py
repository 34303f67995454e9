"""The change detector that users hold, as a pure `init` and `step`."""

import dataclasses
import warnings
import weakref
from collections.abc import Mapping
from typing import Any

from jax import Array

from kms_jax._arrays.pytree import STATIC, pytree_dataclass
from kms_jax._boundary.placement import beside
from kms_jax._tools.monitor import calibration as _calibration
from kms_jax._tools.monitor import loading as _loading
from kms_jax._tools.monitor import step as _step
from kms_jax._tools.monitor import storage as _storage
from kms_jax._tools.monitor.episodes import Episode
from kms_jax._tools.monitor.explanation import Alarm
from kms_jax._tools.monitor.running import Runner, Watch
from kms_jax._tools.monitor.step import Detector, State, Trace
from kms_jax._tools.tables.reading.frames import read_frame

# By the identity of their monitors, which are immutable and may be stepped a million times.
_RUNNERS: dict[int, Runner] = {}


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
    # The fields of a `Detector`.
    _statistic: Any
    _fitted: Any
    _summary: Any
    _profile: Any
    _guard: Any
    _origin: Array
    window: int = dataclasses.field(metadata=STATIC)
    run_length: float = dataclasses.field(metadata=STATIC)
    _pause: int = dataclasses.field(metadata=STATIC)
    _encoder: Any = dataclasses.field(default=None, metadata=STATIC)

    @property
    def left_out(self) -> dict[str, str]:
        """The reason for each of the reference's columns that is not watched."""
        return dict(self._encoder.left_out)

    @property
    def notes(self) -> list[str]:
        """What was guessed of the reference."""
        return list(self._encoder.notes)

    def init(self) -> State:
        """The state before the first row."""
        return _step.init(runner_of(self).detector)

    def step(self, state: State, row: Any) -> tuple[State, Trace]:
        """Takes in one row: an array, a dict, a named tuple, a Series or a table of one row."""
        runner = runner_of(self)
        return runner.step(state, runner.relative_row(row))

    def update(self, state: State, batch: Any) -> tuple[State, Trace]:
        """Takes in any number of rows. How a stream is cut into batches makes no difference."""
        return self._advance(state, runner_of(self).relative("batch", batch))

    def run(self, stream: Any) -> Trace:
        """`update` from the initial state, for a stream that is there as a whole."""
        rows = runner_of(self).relative("stream", stream)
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
        runner, state = runner_of(self), state or self.init()
        rows = runner.relative("batch", batch)
        return runner.alarms(state, rows, runner.advance(state, rows)[1][0])

    def watch(self, state: State | None = None) -> Watch:
        """Follows a stream batch by batch, and reports each change once. It runs on the host."""
        return Watch(runner_of(self), state or self.init())

    def episodes(self, stream: Any) -> list[Episode]:
        """`watch`, for a stream that is there as a whole."""
        watch = self.watch()
        watch.update(stream)
        return watch.episodes

    def accept(self, rows: Any, *, key: Array) -> "Monitor":
        """A detector with these settings and columns, for which `rows` are the new normal.

        They are a new reference, such as the rows since an episode began, and so must number at
        least `4 * window`. Go on from its `init()`.
        """
        table = read_frame("rows", rows)
        return monitor_of(_calibration.recalibrate(runner_of(self), self.run_length, table, 0, key))

    def save(self, path: _storage.PathLike, state: State | None = None) -> None:
        """Writes one file for `load`, atomically. With a `state`, it holds the latest rows."""
        if state is not None:
            runner_of(self).check(state)
        parts = {name.removeprefix("_"): value for name, value in vars(self).items()}
        _storage.write(path, parts | {"state": state and tuple(state)})

    def _advance(self, state: State, rows: Any) -> tuple[State, Trace]:
        state, (trace, _) = runner_of(self).advance(state, rows)
        return state, beside(state.rows, trace)


def runner_of(monitor: Monitor) -> Runner:
    if id(monitor) not in _RUNNERS:
        parts = {name.removeprefix("_"): value for name, value in vars(monitor).items()}
        detector = Detector(*(parts[field.name] for field in dataclasses.fields(Detector)))
        _RUNNERS[id(monitor)] = Runner(detector, monitor._encoder)
        weakref.finalize(monitor, _RUNNERS.pop, id(monitor))
    return _RUNNERS[id(monitor)]


def monitor_of(parts: Mapping[str, Any]) -> Monitor:
    """From its fields by name, without their underscores."""
    return Monitor(*(parts[field.name.removeprefix("_")] for field in dataclasses.fields(Monitor)))


def load(path: _storage.PathLike, *, with_state: bool = False) -> Any:
    """The saved `Monitor`. `with_state` gives it and its saved or initial `State`."""
    parts = _storage.read(path)
    try:
        monitor = monitor_of(_loading.with_guard(parts))
        _loading.check_shapes(runner_of(monitor), monitor.block_size, parts["state"])
    except (KeyError, TypeError, AttributeError, ValueError, IndexError) as error:
        raise _storage.damaged(path, repr(error)) from None
    if not with_state:
        return monitor
    return monitor, State(*parts["state"]) if parts["state"] else monitor.init()
