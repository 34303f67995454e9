"""The change detector that users hold, as a pure `init` and `step`."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

from jax import Array

from kms_jax._arrays.pytree import STATIC, pytree_dataclass
from kms_jax._boundary.placement import beside
from kms_jax._tools.monitor import storage
from kms_jax._tools.monitor.calibration import recalibrate
from kms_jax._tools.monitor.episodes import Episode, Watch
from kms_jax._tools.monitor.explanation import Alarm
from kms_jax._tools.monitor.running import Runner
from kms_jax._tools.monitor.step import Detector, State, Trace, initial_state
from kms_jax._tools.tables.reading.frames import read_frame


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
        return initial_state(self._runner.detector)

    def step(self, state: State, row: Any) -> tuple[State, Trace]:
        """Takes in one row: an array, a dict, a named tuple, a Series or a table of one row."""
        return self._runner.step(state, self._runner.relative_row(row))

    def update(self, state: State, batch: Any) -> tuple[State, Trace]:
        """Takes in any number of rows. How a stream is cut into batches makes no difference."""
        return self._advance(state, self._runner.relative("batch", batch))

    def run(self, stream: Any) -> Trace:
        """`update` from the initial state, for a stream that is there as a whole."""
        rows = self._runner.relative("stream", stream)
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
        runner, state = self._runner, state or self.init()
        rows = runner.relative("batch", batch)
        return runner.alarms(state, rows, runner.advance(state, rows)[1][0])

    def watch(self, state: State | None = None) -> Watch:
        """Follows a stream batch by batch, and reports each change once. It runs on the host."""
        return Watch(self._runner, state or self.init())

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
        return monitor_of(recalibrate(self._runner, self.run_length, table, 0, key))

    def save(self, path: storage.PathLike, state: State | None = None) -> None:
        """Writes one file for `load`, atomically. With a `state`, it holds the latest rows."""
        if state is not None:
            self._runner.check(state)
        storage.write(path, self._parts() | {"state": state and tuple(state)})

    def _advance(self, state: State, rows: Any) -> tuple[State, Trace]:
        state, (trace, _) = self._runner.advance(state, rows)
        return state, beside(state.rows, trace)

    def _parts(self) -> dict[str, Any]:
        return {name.removeprefix("_"): getattr(self, name) for name in self.__dataclass_fields__}

    @functools.cached_property
    def _runner(self) -> Runner:
        return Runner(Detector.of(self._parts()), self._encoder)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy or a pickle leaves out the runner, which holds a compiled program.
        return monitor_of, (self._parts(),)


def runner_of(monitor: Monitor) -> Runner:
    return monitor._runner


def monitor_of(parts: Mapping[str, Any]) -> Monitor:
    """From its fields by name, without their underscores."""
    return Monitor(*(parts[field.name.removeprefix("_")] for field in dataclasses.fields(Monitor)))


def load(path: storage.PathLike, *, with_state: bool = False) -> Any:
    """The saved `Monitor`. `with_state` gives it and its saved or initial `State`."""
    parts = storage.read(path)
    monitor = monitor_of(parts)
    if not with_state:
        return monitor
    return monitor, State(*parts["state"]) if parts["state"] else monitor.init()
