"""The commands' flags. Each command has its own set, so a flag is never silently ignored."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from absl import flags

import kms_jax as kms
from kms_jax._distance.api import MAX_WITNESSES
from kms_jax._testing.api import METHODS
from kms_jax._tools.groups.periods import PERIODS
from kms_jax._tools.tables.reading.table import ReadOptions
from kms_jax._tools.tables.selection import MISSING, Selection

KERNELS: dict[str, type[kms.Kernel]] = {
    "gaussian": kms.Gaussian,
    "laplace": kms.Laplace,
    "matern": kms.Matern,
    "inverse_multiquadric": kms.InverseMultiquadric,
    "linear": kms.Linear,
    "polynomial": kms.Polynomial,
}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def _define_reading(values: flags.FlagValues) -> None:
    into: dict[str, Any] = {"flag_values": values}
    flags.DEFINE_list("columns", None, "Compare only these columns.", **into)
    flags.DEFINE_list("exclude", [], "Leave out these columns.", **into)
    flags.DEFINE_list("categorical", [], "Take these columns as categories.", **into)
    flags.DEFINE_list("numeric", [], "Take these columns as numbers.", **into)
    flags.DEFINE_list("na_values", [], "Codes for missing: -999, or COLUMN=-999.", **into)
    flags.DEFINE_enum("missing", MISSING[0], MISSING, "What a missing value does.", **into)
    flags.DEFINE_bool("transpose", False, "Each column is a sample, and not each row.", **into)
    flags.DEFINE_integer("skip_rows", 0, "Lines to skip at the top of each file.", 0, **into)
    flags.DEFINE_bool("tidy", True, "Skip titles, comments, units, totals and empty rows.", **into)
    flags.DEFINE_bool("standardize", True, "Scale a table's numeric columns alike.", **into)
    flags.DEFINE_bool("header", None, "Whether the first row is names. Default: detect.", **into)
    flags.DEFINE_string(
        "delimiter", None, "A character, 'tab' or 'space'. Default: detect.", **into
    )
    flags.DEFINE_enum("decimal", None, [".", ","], "The decimal mark, where unclear.", **into)
    flags.DEFINE_string("encoding", None, "The code page of text that is not Unicode.", **into)
    flags.DEFINE_multi_string("sheet", [], "The xlsx sheet. Repeat it for the second file.", **into)
    flags.DEFINE_multi_string("array", [], "The .npz array. Repeat it for the second file.", **into)


def define(command: str) -> flags.FlagValues:
    values = flags.FlagValues()
    into: dict[str, Any] = {"flag_values": values}
    flags.DEFINE_bool("json", False, "Print only JSON.", **into)
    flags.DEFINE_integer("seed", 0, "The random seed.", 0, 2**32 - 1, **into)
    flags.DEFINE_bool("cache", True, "Keep compiled programs in the user's cache folder.", **into)
    if command == "check":
        flags.DEFINE_list("jobs", None, "Run only these jobs.", **into)
        return values
    _define_reading(values)
    flags.DEFINE_string("plot", None, "Write a plot to this .png, .pdf or .svg file.", **into)
    flags.DEFINE_enum("kernel", None, list(KERNELS), "The kernel. Default: gaussian.", **into)
    flags.DEFINE_float("bandwidth", None, "Default: chosen from the data.", **into)
    if command in ("test", "distance"):
        flags.DEFINE_string("group_by", None, "Split one file by this column's two values.", **into)
        flags.DEFINE_list("groups", None, "Which two values of --group_by to compare.", **into)
        flags.DEFINE_float("p", 2, "The order of the Wasserstein distance.", **into)
    if command != "monitor":
        flags.DEFINE_integer("rank", None, "Landmarks of a low-rank kernel.", **into)
        flags.DEFINE_float("alpha", 0.05, "The largest chance of a false finding.", **into)
        flags.DEFINE_list("clusters", None, "The column whose rows belong together.", **into)
    if command in ("test", "groups"):
        flags.DEFINE_integer("num_permutations", 499, "The number of permutations.", **into)
        flags.DEFINE_string("html", None, "Write the report to this .html file.", **into)
        flags.DEFINE_list("strata", None, "The column within whose values to compare.", **into)
        flags.DEFINE_integer(
            "block_size", None, "Consecutive rows that belong together.", 1, **into
        )
    if command == "groups":
        flags.DEFINE_string("by", None, "The column that holds each row's group.", **into)
        flags.DEFINE_string("control", None, "The group to compare each other with.", **into)
        flags.DEFINE_enum("period", None, list(PERIODS), "Group the dates of --by so.", **into)
    if command == "test":
        flags.DEFINE_enum("method", METHODS[0], METHODS, "The test.", **into)
        flags.DEFINE_enum(
            "solver", None, ["ascent", "mirror"], "Finds the witness of split and refit.", **into
        )
        flags.DEFINE_string("scores", None, "Write every row's score to this .csv file.", **into)
        flags.DEFINE_float(
            "min_effect", 0, "Fail only if this share of rows differs.", 0, 1, **into
        )
    if command == "distance":
        flags.DEFINE_bool("certify", False, "Also print an upper bound (p = 2 only).", **into)
        flags.DEFINE_integer(
            "witnesses", 1, "How many differences to measure at once.", 1, MAX_WITNESSES, **into
        )
    if command == "monitor":
        flags.DEFINE_integer("window", 50, "The most rows to look back on.", **into)
        flags.DEFINE_float("run_length", None, "Rows between false alarms. Default: 1000.", **into)
        flags.DEFINE_float("false_alarm_rate", None, "Instead, the rate per window.", **into)
        flags.DEFINE_integer("block_size", None, "Rows shuffled together. Default: detect.", **into)
        flags.DEFINE_list("wandering", None, "Columns to judge by steps. Default: detect.", **into)
        flags.DEFINE_bool("accept", False, "Save the stream's last change as normal.", **into)
        flags.DEFINE_bool("episodes", False, "Follow - with JSON of episodes, not alarms.", **into)
        flags.DEFINE_string("save", None, "Write the monitor and its state to this file.", **into)
    if command != "distance":
        flags.DEFINE_bool("fail_on_reject", False, "Exit with status 1 if they differ.", **into)
    return values


def kernel(values: flags.FlagValues) -> kms.Kernel | None:
    if values.kernel is None and values.bandwidth is None:
        return None
    kind = KERNELS[values.kernel or "gaussian"]
    if values.bandwidth is None:
        return kind()
    if kind in (kms.Linear, kms.Polynomial):
        raise ValueError(f"--bandwidth does not apply to the {values.kernel} kernel.")
    return kind(bandwidth=values.bandwidth)  # type: ignore[call-arg]


def solver(values: flags.FlagValues) -> Any:
    """`mirror` is the paper's pipeline, with at most a hundred steps."""
    if values.solver == "mirror":
        return kms.sdr.MirrorAscent(max_steps=100)
    return values.solver and kms.Ascent()


def read_options(values: flags.FlagValues, num_files: int) -> list[ReadOptions]:
    delimiter = _DELIMITER_NAMES.get(values.delimiter, values.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one character, tab or space, but is {delimiter!r}.")

    def per_file(name: str) -> Sequence[str | None]:
        given = values[name].value or [None]
        if len(given) > num_files:
            raise ValueError(f"--{name} was given more often than there are files.")
        return given * num_files if len(given) == 1 else given

    shared = ReadOptions(values.encoding, delimiter, values.decimal, values.header)
    shared = dataclasses.replace(
        shared, skip_rows=values.skip_rows, tidy=values.tidy, transpose=values.transpose
    )
    return [
        dataclasses.replace(shared, sheet=sheet, array=array)
        for sheet, array in zip(per_file("sheet"), per_file("array"), strict=True)
    ]


def selection(values: flags.FlagValues, command: str) -> Selection:
    def given(name: str) -> Any:
        return values[name].value if name in values else None

    if given("groups") and given("group_by") is None:
        raise ValueError("--groups needs --group_by, the column that holds them.")
    if command == "groups" and values.by is None:
        raise ValueError("kms-jax groups needs --by, the column that holds each row's group.")
    codes: dict[str | None, list[str]] = {}
    for entry in values.na_values:
        column, _, code = entry.rpartition("=")
        codes.setdefault(column or None, []).append(code)
    return Selection(
        columns=values.columns,
        exclude=values.exclude,
        categorical=values.categorical,
        numeric=values.numeric,
        missing=values.missing,
        na_values=codes,
        decimal=values.decimal,
        clusters=given("clusters") or None,
        strata=given("strata") or None,
        block_size=None if command == "monitor" else given("block_size"),
        group_by=given("group_by"),
        groups=given("groups"),
        by=given("by"),
        sparse_text=command != "distance",
        stream=command == "monitor",
        flags=True,
    )
