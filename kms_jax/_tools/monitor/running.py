"""A detector on the host: it takes rows of any number, and explains what it finds."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from kms_jax._progress import progress_of
from kms_jax._tools.method import (
    Detector,
    State,
    Stepper,
    Trace,
    as_numbers,
    has_tracers,
    is_frame,
    subtract_origin,
)
from kms_jax._tools.monitor.explanation import Account, Alarm, Window
from kms_jax._tools.tables.stream import Encoder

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
        return {name: cell[None] if has_tracers(cell) else [cell] for name, cell in row.items()}
    if isinstance(row, list | tuple) and any(isinstance(cell, str | None) for cell in row):
        return np.array([row], object)
    return as_numbers("row", row).reshape(1, -1)


class Runner(Stepper):
    """It takes rows as users have them, and explains what it finds."""

    def __init__(self, detector: Detector, encoder: Encoder) -> None:
        super().__init__(detector, functools.partial(progress_of, activity="Watching"))
        self.encoder = encoder
        arrays = detector.origin, detector.guard.counts
        origin, counts = arrays if self.is_traced else jax.device_get(arrays)
        # A counter's origin is that of its increments.
        self._origin, self._has_counters = origin * ~counts, not self.is_traced and counts.any()

    def relative(self, name: str, data: Any) -> Any:
        return self.shift(self.encoder.encode(name, data))

    def shift(self, encoded: Any) -> Any:
        """Less the origin. Residues follow if there are counters, which outgrow any float type."""
        if not self._has_counters or has_tracers(encoded):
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
