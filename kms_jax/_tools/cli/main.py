"""Parses the command line, runs a command, and prints its report."""

import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from kms_jax import __version__
from kms_jax._tools.cli import commands as _commands
from kms_jax._tools.cli import flags as _flags
from kms_jax._tools.cli.cache import enable_cache
from kms_jax._tools.cli.distance import distance
from kms_jax._tools.cli.terminal import progress, write, write_json
from kms_jax._tools.tables.dataset import prepare
from kms_jax._tools.tables.reading.files import read_file
from kms_jax._tools.tables.selection import Selection

_COMMANDS = ("test", "distance", "groups", "monitor", "check")
_OUTPUTS = {
    "plot": (".png", ".pdf", ".svg"),
    "html": (".html", ".htm"),
    "scores": (".csv",),
    "save": (),
}
_USAGE = """\
Compares two samples with the kernel max-sliced Wasserstein distance.

  kms-jax test A B                   Do the samples differ, and what changed?
  kms-jax distance A B               How far apart are their sources?
  kms-jax test FILE --group_by COL   The same, for two groups of rows in one file.
  kms-jax groups FILE --by COL       Which of many groups differ, from a --control or the rest?
  kms-jax monitor REFERENCE STREAM   When does the stream stop looking like the reference?
                                     REFERENCE may be a file from --save, and STREAM may be -.
  kms-jax check                      Do the main jobs come out right on this machine's device?

Files: CSV, TSV or space-separated text (compressed too), JSON, JSON Lines, ARFF,
xlsx, Parquet, Arrow, .npy, .npz.
`kms-jax COMMAND --help` lists the flags."""


def _check_output(flag: str, name: str, inputs: Sequence[str]) -> None:
    path, endings = Path(name), _OUTPUTS[flag]
    if path.exists() and any(Path(given).exists() and path.samefile(given) for given in inputs):
        raise ValueError(f"--{flag} would overwrite the input {name}: choose another name.")
    if endings and path.suffix.lower() not in endings:
        raise ValueError(f"--{flag} must end in {', '.join(endings)}, but is {name!r}.")
    if not path.parent.is_dir():
        raise ValueError(f"--{flag}: the folder {path.parent} does not exist.")


def _is_monitor(path: str) -> bool:
    from kms_jax._tools.monitor.storage import is_saved_monitor

    return is_saved_monitor(path)


def _compute(
    command: str, values: flags.FlagValues, paths: Sequence[str], selection: Selection
) -> _commands.Report:
    if command == "monitor":
        from kms_jax._tools.cli.monitor import monitor

        return monitor(values, paths, selection)
    if command == "groups":
        from kms_jax._tools.cli.groups import groups

        return groups(values, paths[0], selection)
    with progress("Reading"):
        tables = list(map(read_file, paths, _flags.read_options(values, len(paths))))
        dataset = prepare(tables, selection)
    with progress("Computing"):
        return (_commands.test if command == "test" else distance)(values, dataset, selection)


def _run(command: str, arguments: Sequence[str]) -> int:
    values = _flags.define(command)
    if {"--help", "-h"} & set(arguments):
        print(f"Flags of kms-jax {command}:\n{values.module_help(_flags).split(':', 1)[1]}")
        return 0
    paths = values(["kms-jax", *arguments])[1:]
    if values.cache:
        enable_cache()
    if command == "check":
        from kms_jax._tools.cli.check import check

        if paths:
            raise ValueError(f"kms-jax check takes no files, but got {len(paths)}.")
        return check(values)
    selection = _flags.selection(values, command)
    only_saves = command == "monitor" and values.save is not None and len(paths) == 1
    if command == "groups":
        if len(paths) != 1:
            raise ValueError(f"kms-jax groups takes one file, but got {len(paths)}.")
    elif len(paths) != (2 if selection.group_by is None else 1) and not only_saves:
        flag = "--save" if command == "monitor" else "--group_by"
        raise ValueError(
            f"kms-jax {command} takes two files, or one with {flag}, but got {len(paths)}."
        )
    asked = {flag: values[flag].value for flag in _OUTPUTS if flag in values}
    outputs = {flag: name for flag, name in asked.items() if name is not None}
    for flag, name in outputs.items():
        # A saved monitor is meant to be replaced by its next state.
        _check_output(flag, name, paths[1:] if flag == "save" and _is_monitor(paths[0]) else paths)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        report = _compute(command, values, paths, selection)
    cautions = [str(warning.message) for warning in caught if warning.category is UserWarning]
    with progress("Drawing"):
        for flag, name in outputs.items():
            report.writers[flag](name)

    for caution in cautions:
        write(f"kms-jax: warning: {caution}", sys.stderr)
    if values.json:
        fields = report.fields | {"warnings": cautions, "seed": values.seed}
        write_json(fields)
    else:
        for line in [*report.lines, *(f"Wrote {name}." for name in outputs.values())]:
            write(line, sys.stdout)
    return int(report.failed)


def main(arguments: Sequence[str]) -> int:
    """Returns the exit status: 0, 1 for a rejection or a miss, 2 for bad input, 3 for our fault."""
    command = arguments[0] if arguments else None
    if command in ("--help", "-h", "help"):
        print(_USAGE)
        return 0
    if command == "--version":
        print(f"kms-jax {__version__}")
        return 0
    try:
        if command not in _COMMANDS:
            raise ValueError(f"Start with a command: {', '.join(_COMMANDS)}. See kms-jax --help.")
        return _run(command, arguments[1:])
    except (ValueError, OSError, flags.Error) as error:
        write(f"kms-jax: {error}", sys.stderr)
        return 2
    except Exception:
        # Python's own status would be 1, which scripts read as a rejection.
        traceback.print_exc()
        return 3
