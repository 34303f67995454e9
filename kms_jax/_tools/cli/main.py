"""Parses the command line, runs a command, and prints its report."""

import importlib
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from absl.flags import Error, FlagValues

from kms_jax import __version__
from kms_jax._tools.cli import flags
from kms_jax._tools.cli.cache import enable_cache, mend_cache
from kms_jax._tools.cli.terminal import progress, write, write_json

# Each is the function of that name in the module of that name, which loads only if it is asked for.
_COMMANDS = ("test", "distance", "models", "groups", "monitor", "check")
# The flags that write a file, and the endings that each takes.
_OUTPUTS = {
    "save": (),
    "plot": (".png", ".pdf", ".svg"),
    "html": (".html", ".htm"),
    "scores": (".csv",),
}
_USAGE = """\
Compares two samples with the kernel max-sliced Wasserstein distance.

  kms-jax test A B                   Do the samples differ, and what changed?
  kms-jax distance A B               How far apart are their sources?
  kms-jax test FILE --group_by COL   The same, for two groups of rows in one file.
  kms-jax models REAL A [B ...]      Which generative model is closest? With --train FILE, does
                                     one copy its training rows?
  kms-jax groups FILE --by COL       Which of many groups differ, from a --control or the rest?
  kms-jax monitor REFERENCE STREAM   When does the stream stop looking like the reference?
                                     REFERENCE may be a file from --save, and STREAM may be -.
  kms-jax check                      Do the main jobs come out right on this machine's device?

Files: CSV, TSV or space-separated text (compressed too), JSON, JSON Lines, ARFF,
xlsx, Parquet, Arrow, .npy, .npz.
`kms-jax COMMAND --help` lists the flags."""


def _check_output(flag: str, name: str, inputs: Sequence[str]) -> None:
    path, endings = Path(name), _OUTPUTS[flag]
    if flag == "save":
        from kms_jax._monitor.storage import is_saved_monitor

        # A saved monitor is meant to be replaced by its next state.
        inputs = inputs[1:] if is_saved_monitor(inputs[0]) else inputs
    if path.exists() and any(Path(given).exists() and path.samefile(given) for given in inputs):
        raise ValueError(f"--{flag} would overwrite the input {name}: choose another name.")
    if endings and path.suffix.lower() not in endings:
        raise ValueError(f"--{flag} must end in {', '.join(endings)}, but is {name!r}.")
    if not path.parent.is_dir():
        raise ValueError(f"--{flag}: the folder {path.parent} does not exist.")


def _check_count(command: str, count: int, values: FlagValues) -> None:
    if command == "check":
        wanted, counts = "no files", {0}
    elif command == "models":
        wanted, counts = "the real rows and at least one model's", {max(count, 2)}
    elif command == "groups":
        wanted, counts = "one file", {1}
    elif command == "monitor":
        wanted, counts = "two files, or one with --save", {2} if values.save is None else {1, 2}
    else:
        wanted, counts = "two files, or one with --group_by", {2 if values.group_by is None else 1}
    if count not in counts:
        raise ValueError(f"kms-jax {command} takes {wanted}, but got {count}.")


def _write_outputs(report: Any, outputs: dict[str, str]) -> tuple[list[str], list[str]]:
    """The files that were written, and what kept the others from it."""
    written, faults = [], []
    for flag, name in outputs.items():
        try:
            with progress("Writing"):
                report.writers[flag](name)
            written.append(name)
        except OSError as error:
            faults.append(f"Could not write {name}: {error.strerror}.")
    return written, faults


def _run(command: str, arguments: Sequence[str]) -> int:
    values = flags.define(command)
    if {"--help", "-h"} & set(arguments):
        print(f"Flags of kms-jax {command}:\n{values.module_help(flags).split(':', 1)[1]}")
        return 0
    paths = values(["kms-jax", *arguments])[1:]
    _check_count(command, len(paths), values)
    if values.cache:
        enable_cache()
    run = getattr(importlib.import_module(f"kms_jax._tools.cli.{command}"), command)
    if command == "check":
        return run(values)
    selection, given = flags.selection(values, command), values.flag_values_dict()
    outputs = {flag: given[flag] for flag in _OUTPUTS if given.get(flag) is not None}
    for flag, name in outputs.items():
        _check_output(flag, name, [*paths, *filter(None, [given.get("train")])])

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        report = run(values, paths, selection)
    said = [str(warning.message) for warning in caught if warning.category is UserWarning]
    cautions = mend_cache(said)
    try:
        for caution in cautions:
            write(f"kms-jax: warning: {caution}", sys.stderr)
        if values.json:
            write_json(report.fields | {"warnings": cautions, "seed": values.seed})
        for line in () if values.json else report.lines:
            write(line, sys.stdout)
        sys.stdout.flush()
    finally:
        # A closed pipe must not cost a monitor its state.
        written, faults = _write_outputs(report, outputs)
    for name in () if values.json else written:
        write(f"Wrote {name}.", sys.stdout)
    if faults := [*filter(None, [report.fault]), *faults]:
        raise ValueError(" ".join(faults))
    return int(report.failed)


def main(arguments: Sequence[str]) -> int:
    """Returns the exit status: 0, 1 for a rejection or a miss, 2 for bad input, 3 for our fault."""
    command = arguments[0] if arguments else None
    if command in ("--help", "-h", "help", "--version"):
        print(f"kms-jax {__version__}" if command == "--version" else _USAGE)
        return 0
    try:
        if command not in _COMMANDS:
            raise ValueError(f"Start with a command: {', '.join(_COMMANDS)}. See kms-jax --help.")
        return _run(command, arguments[1:])
    except (ValueError, OSError, Error) as error:
        write(f"kms-jax: {error}", sys.stderr)
        return 2
    except Exception:
        # Python's own status would be 1, which scripts read as a rejection.
        traceback.print_exc()
        return 3
