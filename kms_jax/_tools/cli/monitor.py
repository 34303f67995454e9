"""`kms-jax monitor`: calibrates or loads a detector, and runs it over a file or standard input."""

import bisect
import contextlib
import dataclasses
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from absl import flags

from kms_jax._tools.cli.commands import Report, finite
from kms_jax._tools.cli.flags import kernel, read_options
from kms_jax._tools.cli.terminal import progress, write, write_json
from kms_jax._tools.method import KMS, NUM_ALARMS, Scan, State, check_plan, is_saved_monitor
from kms_jax._tools.monitor.calibration import build
from kms_jax._tools.monitor.detector import Monitor, load, monitor_of, recalibrate, runner_of
from kms_jax._tools.monitor.episodes import Episode, take_rows
from kms_jax._tools.monitor.explanation import Alarm
from kms_jax._tools.report.text import left_out_lines
from kms_jax._tools.spelling import counted, listing
from kms_jax._tools.tables.reading.files import read_file
from kms_jax._tools.tables.reading.following import follow
from kms_jax._tools.tables.reading.table import ReadOptions, Table
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.stream import fit_encoder

# As many as fit a screen and a figure. The JSON has all.
_SPOKEN_EPISODES, _PLOTTED_COLUMNS = 10, 3
_SKIPPED = "Skipped rows with no value: {}."
_CALIBRATION_FLAGS = (
    *("window", "run_length", "false_alarm_rate", "block_size", "kernel", "bandwidth", "seed"),
    *("columns", "exclude", "categorical", "numeric", "na_values", "standardize", "wandering"),
)


def _open(
    values: flags.FlagValues, path: str, options: ReadOptions, selection: Selection
) -> tuple[Monitor, State]:
    if is_saved_monitor(path):
        if given := [name for name in _CALIBRATION_FLAGS if values[name].present]:
            raise ValueError(f"--{given[0]} does not apply: {path} is calibrated already.")
        return load(path, with_state=True)
    chosen = kernel(values)
    # The default statistic has no kernel to choose, and cannot keep units.
    statistic = KMS(chosen) if chosen is not None or not values.standardize else None
    rest = statistic, values.block_size, NUM_ALARMS, values.wandering
    plan = check_plan(values.window, (values.run_length, values.false_alarm_rate), *rest)
    table, key = read_file(path, options), jax.random.key(values.seed)
    standardize = statistic is not None and values.standardize and table.array is None
    detector = monitor_of(build(*fit_encoder(table, selection, standardize), plan, key))
    finite(detector.threshold)
    return detector, detector.init()


class _Stream:
    """A detector on its way through a stream. Rows have the numbers that the user sees."""

    def __init__(self, detector: Monitor, state: State, strict: Selection | None) -> None:
        self.detector, self.watch, self._strict = detector, detector.watch(state), strict
        self.runner, self.encoder = runner_of(detector), runner_of(detector).encoder
        self.is_default = isinstance(self.runner.detector.statistic, Scan)
        # Where the user's numbers skip, as at a comment: the rows there, and what to add from then.
        self.num_rows, self._starts, self._offsets = 0, list[int](), list[int]()

    def _number(self, row: int) -> int:
        return row + self._offsets[max(bisect.bisect_right(self._starts, row) - 1, 0)]

    def numbered(self, episode: Episode) -> Episode:
        row, began = self._number(episode.row), self._number(episode.began)
        ended = None if episode.ended is None else self._number(episode.ended)
        return Episode(row, began, ended, episode.columns)

    def encode(self, table: Table) -> np.ndarray:
        return self.encoder.encode(table.path, table, self._strict)

    def take(self, table: Table, encoded: np.ndarray) -> tuple[Any, list[Alarm], list[Episode]]:
        """The rows' trace and alarms, and each episode that begins or ends."""
        runner, start, before = self.runner, self.num_rows, self.watch.state
        offsets = table.row_numbers - start - np.arange(len(table.row_numbers))
        skips = np.flatnonzero(offsets != np.r_[self._offsets[-1:] or np.nan, offsets[:-1]])
        self._starts += (start + skips).tolist()
        self._offsets += offsets[skips].tolist()
        rows = runner.shift(encoded)
        trace, events = take_rows(self.watch, rows)
        self.num_rows += len(rows)
        alarms = [
            Alarm(self._number(start + alarm.row), self._number(start + alarm.began), alarm.columns)
            for alarm in runner.alarms(before, rows, trace)
        ]
        return trace, alarms, list(map(self.numbered, events))


def _about_reference(stream: _Stream, paths: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    """In sentences, and for JSON."""
    detector, encoder = stream.detector, stream.encoder
    categories = [field for field in encoder.fields if field.keys]
    lines = [f"Without any change, expect one alarm in {detector.run_length:,.0f} rows."]
    lines += detector.notes + left_out_lines(detector.left_out)
    lines += [f"Took {field.name!r} as {len(field.keys)} categories." for field in categories]
    return lines, {
        "threshold": float(detector.threshold),
        "window": detector.window,
        "block_size": int(detector.block_size),
        "n_reference": encoder.num_rows,
        "samples": list(paths),
        "dim": len(encoder.dimensions),
        "columns": [field.name for field in encoder.fields],
        "left_out": detector.left_out,
        "encoded": {field.name: field.common_keys for field in categories},
        "dropped_rows": [encoder.dropped_rows, 0],
        "standardized": stream.is_default or encoder.is_standardized,
        "notes": detector.notes,
        "n_stream": stream.num_rows,
    }


def _watch_file(stream: _Stream, table: Table, must_fill: bool) -> Report:
    detector, missing = stream.detector, int(stream.watch.state.missing)
    trace, alarms, events = stream.take(table, encoded := stream.encode(table))
    numbers, usable = table.row_numbers, int((~trace.skipped).sum())
    needed = 1 if stream.is_default else max(missing, 1)
    if must_fill and usable < needed and not alarms:
        raise ValueError(
            f"{table.path} is too small: it needs {needed} usable rows, but has {usable}."
        )
    episodes = list(map(stream.numbered, stream.watch.episodes))
    verdict = f"No alarm in {len(numbers):,} rows."
    if alarms:
        changes = counted(len(episodes), "change")
        verdict = f"First alarm at row {alarms[0].row} of {table.path}; {changes} in all."
    skipped = numbers[trace.skipped].tolist()
    lines = [verdict, *map(str, episodes[:_SPOKEN_EPISODES])]
    lines += [_SKIPPED.format(listing(skipped))] * bool(skipped)
    fields = {
        "alarm_rows": [alarm.row for alarm in alarms],
        "alarms": list(map(dataclasses.asdict, alarms)),
        "episodes": list(map(dataclasses.asdict, episodes)),
        "skipped_rows": skipped,
        "statistic": trace.statistic.tolist(),
        "alarm": trace.alarm.tolist(),
        "notes": detector.notes + table.notes,
    }

    def plot(path: str) -> None:
        from kms_jax._tools.report import plots

        named = [entry for episode in episodes for entry in episode.columns.items()]
        named = list(dict(named).items())[:_PLOTTED_COLUMNS]
        columns = [(f"{name}: {how}", _series(stream, encoded, name, how)) for name, how in named]
        marks = [(e.row, e.began, e.ended or int(numbers[-1]) + 1) for e in episodes]
        threshold = float(detector.threshold)
        plots.save(plots.stream(verdict, numbers, trace.statistic, threshold, marks, columns), path)

    failed = bool(alarms) or any(episode.ended is None for episode in events)
    return Report(lines + table.notes, fields, {"plot": plot}, failed)


def _series(stream: _Stream, encoded: np.ndarray, name: str, how: str) -> np.ndarray:
    """The flag that a description names, or else the column's numbers in their own units."""
    own = [(i, *pair) for i, pair in enumerate(stream.encoder.dimensions) if pair[0].name == name]
    index, field, label = next((e for e in own if e[2] and how.startswith(f"{e[2]} ")), own[0])
    return encoded[:, index] if label else field.centre + field.scale * encoded[:, index]


def _event_line(episode: Episode) -> str:
    if episode.ended is None:
        return str(Alarm(episode.row, episode.began, episode.columns))
    return f"The change since about row {episode.began} ended at about row {episode.ended}."


@contextlib.contextmanager
def _stopped_by_signals() -> Iterator[None]:
    """A service manager or a closed terminal then stops the monitor as Ctrl-C does."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # Under nohup, a signal is meant to be ignored.
    heeded = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in heeded:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in heeded:
            signal.signal(number, signal.SIG_DFL)


def _watch_input(
    stream: _Stream, tables: Iterator[tuple[Table, np.ndarray]], values: flags.FlagValues
) -> Report:
    """Reports each change as it begins and ends."""
    num_alarms, fault = 0, None
    try:
        for table, encoded in tables:
            trace, alarms, events = stream.take(table, encoded)
            num_alarms += len(alarms)
            if skipped := table.row_numbers[trace.skipped].tolist():
                write(_SKIPPED.format(listing(skipped)), sys.stderr)
            if values.json:
                for entry in events if values.episodes else alarms:
                    write_json(dataclasses.asdict(entry))
            else:
                for episode in events:
                    write(_event_line(episode), sys.stdout)
            sys.stdout.flush()
    except KeyboardInterrupt:
        with contextlib.suppress(OSError):
            write("Stopped.", sys.stderr)
    except (ValueError, OSError) as error:
        fault = str(error)
    episodes = stream.watch.episodes
    going_on = sum(episode.ended is None for episode in episodes)
    still = f", of which {going_on} still going on" * bool(going_on)
    verdict = f"{counted(len(episodes), 'change')} in {counted(stream.num_rows, 'row')}{still}."
    fields = {"num_alarms": num_alarms, "num_episodes": len(episodes)}
    return Report([verdict], fields, {}, num_alarms > 0 or any(e.row >= 0 for e in episodes), fault)


def monitor(values: flags.FlagValues, paths: Sequence[str], selection: Selection) -> Report:
    is_followed, options = paths[1:] == ["-"], read_options(values, len(paths))
    if values.plot is not None and (is_followed or len(paths) == 1):
        raise ValueError("--plot needs a file as the stream.")
    if values.accept and (is_followed or len(paths) == 1 or values.save is None):
        raise ValueError("--accept needs a file as the stream, and --save.")
    with progress("Reading"):
        table = read_file(paths[1], options[1]) if len(paths) == 2 and not is_followed else None
    # A followed stream may never end, so its warnings cannot wait.
    with progress("Calibrating"), warnings.catch_warnings(record=is_followed) as caught:
        detector, state = _open(values, paths[0], options[0], selection)
    for caution in caught or ():
        write(f"kms-jax: warning: {caution.message}", sys.stderr)

    stream = _Stream(detector, state, selection if selection.missing == "error" else None)
    encoder = stream.encoder
    if table is not None:
        report = _watch_file(stream, table, must_fill=values.save is None)
    elif is_followed:
        widths = encoder.width, len(encoder.fields)
        layout = options[1], encoder.names or (), widths
        with _stopped_by_signals():
            tables = follow("standard input", sys.stdin.buffer, *layout, stream.encode)
            report = _watch_input(stream, tables, values)
    else:
        report = Report([f"Calibrated on {encoder.num_rows:,} rows."], {}, {})
    (lines, fields), saved, state = _about_reference(stream, paths), detector, stream.watch.state
    if values.accept and table is not None:
        # From the latest change that goes on, or else all rows.
        start = max([0, *(own.began for own in stream.watch.episodes if own.ended is None)])
        with progress("Calibrating"):
            saved = recalibrate(detector, table, start, jax.random.key(values.seed))
        lines.append(f"The rows from {table.row_numbers[start]} on are the new normal.")
        state = saved.init()
    return Report(
        report.lines + lines,
        fields | report.fields,
        report.writers | {"save": lambda path: saved.save(path, state)},
        report.failed and values.fail_on_reject,
        report.fault,
    )
