"""`kms-jax monitor`: calibrates or loads a detector, and runs it over a file or standard input."""

import dataclasses
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from absl import flags

from kms_jax._report.text import left_out_lines
from kms_jax._tables.dataset import prepare
from kms_jax._tables.fixed import fix_encoding
from kms_jax._tables.reading.files import read_file
from kms_jax._tables.reading.following import follow
from kms_jax._tables.reading.table import ReadOptions, Table, counted, listing
from kms_jax._tables.selection import Selection
from kms_jax.cli import _flags
from kms_jax.cli._commands import Report, finite
from kms_jax.cli._terminal import progress, write, write_json
from kms_jax.monitor import KMS, Alarm, Monitor, State, load
from kms_jax.monitor._calibration import build, check_plan
from kms_jax.monitor._detector import encoder_of, explain_rows, is_ready_at_once, relative_rows
from kms_jax.monitor._storage import is_saved_monitor

_NUM_ALARMS = 100
_SPOKEN_ALARMS, _PLOTTED_COLUMNS = 3, 3
_CALIBRATION_FLAGS = (
    *("window", "run_length", "false_alarm_rate", "block_size", "kernel", "bandwidth", "seed"),
    *("columns", "exclude", "categorical", "numeric", "na_values", "standardize"),
)


def _open(
    values: flags.FlagValues, path: str, options: ReadOptions, selection: Selection
) -> tuple[Monitor, State]:
    if is_saved_monitor(path):
        if given := [name for name in _CALIBRATION_FLAGS if values[name].present]:
            raise ValueError(f"--{given[0]} does not apply: {path} is calibrated already.")
        return load(path, with_state=True)
    kernel = _flags.kernel(values)
    # The default statistic has no kernel to choose, and cannot keep units.
    statistic = KMS(kernel) if kernel is not None or not values.standardize else None
    rates = values.run_length, values.false_alarm_rate
    plan = check_plan(values.window, *rates, statistic, values.block_size, _NUM_ALARMS)
    table = read_file(path, options)
    standardize = statistic is not None and values.standardize and table.array is None
    encoder, rows = fix_encoding(
        table, prepare([table], selection), selection, standardize=standardize
    )
    detector = build(rows, encoder, plan, jax.random.key(values.seed))
    finite(detector.threshold)
    return detector, detector.init()


@dataclasses.dataclass
class _Watch:
    """A detector on its way through a stream. Rows have the numbers that the user sees."""

    detector: Monitor
    state: State
    strict: Selection | None
    num_rows: int = 0

    def take(self, table: Table) -> tuple[np.ndarray, Any, list[Alarm]]:
        """The encoded rows, their trace, and their alarms."""
        encoded = encoder_of(self.detector).encode(table.path, table, self.strict)
        rows, numbers = relative_rows(self.detector, encoded), table.row_numbers
        self.state, trace, alarms = explain_rows(self.detector, self.state, rows)
        self.num_rows += len(rows)

        def number(row: int) -> int:
            return int(numbers[row] if row >= 0 else numbers[0] + row)

        alarms = [Alarm(number(alarm.row), number(alarm.began), alarm.columns) for alarm in alarms]
        return encoded, jax.device_get(trace), alarms


def _reference_lines(detector: Monitor) -> list[str]:
    encoder = encoder_of(detector)
    lines = [f"Without any change, expect one alarm in {detector.run_length:,.0f} rows."]
    return (
        lines
        + detector.notes
        + left_out_lines(detector.left_out)
        + [
            f"Took {field.name!r} as {len(field.keys)} categories."
            for field in encoder.fields
            if field.keys
        ]
    )


def _fields(detector: Monitor, paths: Sequence[str]) -> dict[str, Any]:
    encoder = encoder_of(detector)
    return {
        "threshold": float(detector.threshold),
        "window": detector.window,
        "block_size": int(detector.block_size),
        "n_reference": encoder.num_rows,
        "samples": list(paths),
        "dim": len(list(encoder.dimensions())),
        "columns": [field.name for field in encoder.fields],
        "left_out": detector.left_out,
        "encoded": {field.name: list(field.keys) for field in encoder.fields if field.keys},
        "dropped_rows": [encoder.dropped_rows, 0],
        "standardized": is_ready_at_once(detector)
        or any(field.scale != 1 for field in encoder.fields),
        "notes": detector.notes,
    }


def _skipped_line(rows: list[int]) -> str:
    return f"Skipped rows with a missing or non-finite value: {listing(rows)}."


def _watch_file(watch: _Watch, table: Table, must_fill: bool) -> Report:
    detector, missing = watch.detector, int(watch.state.missing)
    encoded, trace, alarms = watch.take(table)
    numbers, usable = table.row_numbers, int((~trace.skipped).sum())
    needed = 1 if is_ready_at_once(detector) else max(missing, 1)
    if must_fill and usable < needed:
        raise ValueError(
            f"{table.path} is too small: it needs {needed} usable rows, but has {usable}."
        )
    verdict = f"No alarm in {len(numbers):,} rows."
    if alarms:
        verdict = f"First alarm at row {alarms[0].row} of {table.path}; {len(alarms)} in all."
    skipped = numbers[trace.skipped].tolist()
    lines = [verdict, *map(str, alarms[:_SPOKEN_ALARMS]), *[_skipped_line(skipped)] * bool(skipped)]
    fields = {
        "alarm_rows": [alarm.row for alarm in alarms],
        "alarms": list(map(dataclasses.asdict, alarms)),
        "skipped_rows": skipped,
        "statistic": trace.statistic.tolist(),
        "alarm": trace.alarm.tolist(),
        "notes": detector.notes + table.notes,
    }

    def plot(path: str) -> None:
        from kms_jax._report import plots

        named = list(alarms[0].columns.items())[:_PLOTTED_COLUMNS] if alarms else []
        columns = [(f"{name}: {how}", _series(detector, encoded, name, how)) for name, how in named]
        marks = [(alarm.row, alarm.began) for alarm in alarms]
        threshold = float(detector.threshold)
        plots.save(plots.stream(verdict, numbers, trace.statistic, threshold, marks, columns), path)

    return Report(lines + table.notes, fields, {"plot": plot}, failed=bool(alarms))


def _series(detector: Monitor, encoded: np.ndarray, name: str, how: str) -> np.ndarray:
    """The flag that a description names, or else the column's numbers in their own units."""
    dimensions = enumerate(encoder_of(detector).dimensions())
    matching = [(i, field, label) for i, (field, label) in dimensions if field.name == name]
    index, field, label = next(
        (e for e in matching if e[2] and how.startswith(f"{e[2]} ")), matching[0]
    )
    return encoded[:, index] if label else field.centre + field.scale * encoded[:, index]


def _watch_input(watch: _Watch, tables: Iterator[Table], as_json: bool) -> Report:
    """Reports each alarm as it sounds, and keeps nothing that grows with the stream."""
    num_alarms = 0
    try:
        for table in tables:
            _, trace, alarms = watch.take(table)
            num_alarms += len(alarms)
            if trace.skipped.any():
                write(_skipped_line(table.row_numbers[trace.skipped].tolist()), sys.stderr)
            for alarm in alarms:
                if as_json:
                    write_json(dataclasses.asdict(alarm))
                else:
                    write(str(alarm), sys.stdout)
            sys.stdout.flush()
    except KeyboardInterrupt:
        write("Stopped.", sys.stderr)
    verdict = f"{counted(num_alarms, 'alarm')} in {counted(watch.num_rows, 'row')}."
    return Report([verdict], {"num_alarms": num_alarms}, {}, failed=num_alarms > 0)


def monitor(values: flags.FlagValues, paths: Sequence[str], selection: Selection) -> Report:
    is_followed, options = paths[1:] == ["-"], _flags.read_options(values, len(paths))
    if values.plot is not None and (is_followed or len(paths) == 1):
        raise ValueError("--plot needs a file as the stream.")
    with progress("Reading"):
        table = read_file(paths[1], options[1]) if len(paths) == 2 and not is_followed else None
    with progress("Calibrating"), warnings.catch_warnings(record=True) as caught:
        detector, state = _open(values, paths[0], options[0], selection)
    for caution in caught:
        # A followed stream may never end, so its warnings cannot wait.
        if is_followed:
            write(f"kms-jax: warning: {caution.message}", sys.stderr)
        else:
            warnings.warn(caution.message, stacklevel=1)

    watch = _Watch(detector, state, selection if selection.missing == "error" else None)
    report = Report([f"Calibrated on {encoder_of(detector).num_rows:,} rows."], {}, {})
    if table is not None:
        report = _watch_file(watch, table, must_fill=values.save is None)
    elif is_followed:
        encoder = encoder_of(detector)
        widths = encoder.width, len(encoder.fields)
        tables = follow("standard input", sys.stdin.buffer, options[1], encoder.names, widths)
        report = _watch_input(watch, tables, values.json)
    return Report(
        report.lines + _reference_lines(detector),
        _fields(detector, paths) | {"n_stream": watch.num_rows} | report.fields,
        report.writers | {"save": lambda path: detector.save(path, watch.state)},
        report.failed and values.fail_on_reject,
    )
