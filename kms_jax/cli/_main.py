"""Parses the command line, runs a command, and prints its report."""

import json
import math
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from absl import flags

from kms_jax import __version__
from kms_jax._tables.dataset import prepare
from kms_jax._tables.reading.files import read_file
from kms_jax.cli import _commands, _flags
from kms_jax.cli._cache import enable_cache
from kms_jax.cli._terminal import progress, write

_COMMANDS = {"test": _commands.test, "distance": _commands.distance, "monitor": _commands.monitor}
_OUTPUTS = {"plot": (".png", ".pdf", ".svg"), "html": (".html", ".htm")}
_USAGE = """\
Compares two samples with the kernel max-sliced Wasserstein distance.

  kms-jax test A B                   Do the samples differ, and what changed?
  kms-jax distance A B               How far apart are they?
  kms-jax test FILE --group_by COL   The same, for two groups of rows in one file.
  kms-jax monitor REFERENCE STREAM   When does the stream stop looking like the reference?

Files: CSV, TSV or space-separated text (compressed too), JSON, JSON Lines, ARFF,
xlsx, Parquet, Arrow, .npy, .npz.
`kms-jax COMMAND --help` lists the flags."""


def _check_output(flag: str, name: str, inputs: Sequence[str]) -> None:
    path, endings = Path(name), _OUTPUTS[flag]
    if path.exists() and any(Path(own).exists() and path.samefile(own) for own in inputs):
        raise ValueError(f"--{flag} would overwrite the input {name}: choose another name.")
    if path.suffix.lower() not in endings:
        raise ValueError(f"--{flag} must end in {', '.join(endings)}, but is {name!r}.")
    if not path.parent.is_dir():
        raise ValueError(f"--{flag}: the folder {path.parent} does not exist.")


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _run(command: str, arguments: Sequence[str]) -> int:
    values = _flags.define(command)
    if {"--help", "-h"} & set(arguments):
        print(f"Flags of kms-jax {command}:\n{values.module_help(_flags).split(':', 1)[1]}")
        return 0
    paths = values(["kms-jax", *arguments])[1:]
    selection = _flags.selection(values, command)
    if len(paths) != (2 if selection.group_by is None else 1):
        wanted = "two files" if command == "monitor" else "two files, or one with --group_by"
        raise ValueError(f"kms-jax {command} takes {wanted}, but got {len(paths)}.")
    asked = {flag: values[flag].value for flag in _OUTPUTS if flag in values}
    outputs = {flag: name for flag, name in asked.items() if name is not None}
    for flag, name in outputs.items():
        _check_output(flag, name, paths)
    if values.cache:
        enable_cache()

    with progress("Reading"):
        tables = list(map(read_file, paths, _flags.read_options(values, len(paths))))
        dataset = prepare(tables, selection)
    with progress("Computing"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        report = _COMMANDS[command](values, dataset, selection)
    cautions = [str(warning.message) for warning in caught if warning.category is UserWarning]
    with progress("Drawing"):
        for flag, name in outputs.items():
            report.writers[flag](name)

    for caution in cautions:
        write(f"kms-jax: warning: {caution}", sys.stderr)
    if values.json:
        fields = report.fields | {"warnings": cautions, "seed": values.seed}
        print(json.dumps(_strict(fields), allow_nan=False))
    else:
        for line in [*report.lines, *(f"Wrote {name}." for name in outputs.values())]:
            write(line, sys.stdout)
    return int(report.failed)


def main(arguments: Sequence[str]) -> int:
    """Returns the exit status: 0, 1 for a rejection, 2 for bad input, or 3 for our own fault."""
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
