"""The sliding-window change detector, as a pure `init` and `step`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._base.frames import Columns
from kms_jax._base.inputs import Data, as_numbers, as_rows
from kms_jax._base.numerics import select
from kms_jax._base.precision import subtract_origin
from kms_jax._base.programs import program
from kms_jax._base.pytree import STATIC, pytree_dataclass
from kms_jax.monitor._statistics import Statistic


class State(NamedTuple):
    """What a detector remembers of a stream. Its size does not grow."""

    # [window, k] the latest rows, as the statistic needs them, the oldest first.
    rows: Array
    # The rows still to come before the window is full, and before an alarm may sound.
    missing: Array
    muted: Array
    statistic: Array


@pytree_dataclass
class Trace:
    """What happened at one row, or along a stream with a leading axis.

    Attributes:
        statistic: Of the window that ends at the row; 0 until the first window is full.
        alarm: Whether an alarm sounds. Under a run length, one alarm mutes the next until the
            window has been replaced; `statistic > threshold` shows how long a change lasts.
        skipped: Whether the row had NaN or infinity. It then leaves the window as it was.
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
        window: The number of rows compared with the reference.
    """

    threshold: Array
    block_size: Array
    _statistic: Statistic
    _fitted: Any
    _summary: Any
    _origin: Array
    window: int = dataclasses.field(metadata=STATIC)
    # The rows from one alarm to the earliest next one.
    _pause: int = dataclasses.field(metadata=STATIC)
    _columns: Columns = dataclasses.field(metadata=STATIC)

    def init(self) -> State:
        """The state before the first row."""
        row = jax.eval_shape(self._statistic.embed, self._fitted, self._origin)
        rows = jnp.zeros((self.window, row.shape[1]), row.dtype)
        return State(rows, jnp.int32(self.window), jnp.int32(0), jnp.zeros((), row.dtype))

    def step(self, state: State, row: Data) -> tuple[State, Trace]:
        """Takes in one row: [d], an image, a number if `d` is 1, or a pandas Series."""
        if hasattr(row, "to_frame"):
            rows = row.to_frame().T
        else:
            rows = as_numbers("row", row).reshape(1, -1)
        return _step(self, state, self._relative("row", rows)[0])

    def run(self, stream: Data) -> Trace:
        """Steps through [T, d] rows from the initial state."""
        return _run(self, self._relative("stream", stream))

    def _relative(self, name: str, data: Data) -> Any:
        rows = as_rows(name, data, self._columns, "the reference")
        if rows.shape[1] != self._origin.shape[1]:
            raise ValueError(
                f"{name} must have the reference's dimension {self._origin.shape[1]}, but has "
                f"{rows.shape[1]}."
            )
        return subtract_origin(rows, self._origin)


def sound(muted: Array, above: Array, pause: int) -> tuple[Array, Array]:
    """The alarm rule, which calibration shares: the new count of muted rows, and the alarm."""
    alarm = above & (muted == 0)
    return jnp.where(alarm, pause - 1, jnp.maximum(muted - 1, 0)), alarm


@program
def _step(monitor: Monitor, state: State, row: Array) -> tuple[State, Trace]:
    embedded = monitor._statistic.embed(monitor._fitted, row[None])
    usable = jnp.isfinite(row).all() & jnp.isfinite(embedded).all()
    rows = jnp.concatenate([state.rows[1:], jnp.where(usable, embedded, 0)])
    missing = jnp.maximum(state.missing - 1, 0)
    statistic = jnp.where(missing == 0, monitor._statistic.compare(monitor._summary, rows), 0)
    above = usable & (missing == 0) & (statistic > monitor.threshold)
    muted, alarm = sound(state.muted, above, monitor._pause)
    state = select(usable, State(rows, missing, muted, statistic), state)
    return state, Trace(state.statistic, alarm, ~usable)


@program
def _run(monitor: Monitor, rows: Array) -> Trace:
    return lax.scan(lambda state, row: _step(monitor, state, row), monitor.init(), rows)[1]
