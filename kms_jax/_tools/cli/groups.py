"""`kms-jax groups`: `compare_groups` on one file."""

import dataclasses
from collections.abc import Sequence

import jax
from absl.flags import FlagValues

from kms_jax._tools.cli import flags
from kms_jax._tools.cli.commands import Report, writers_of
from kms_jax._tools.cli.terminal import progress
from kms_jax._tools.compare_groups import GroupComparison
from kms_jax._tools.groups.analysis import analyse_groups
from kms_jax._tools.groups.pvalues import check_settings
from kms_jax._tools.report.groups import GroupReport
from kms_jax._tools.tables.reading.files import read_file
from kms_jax._tools.tables.selection import Selection


def groups(values: FlagValues, paths: Sequence[str], selection: Selection) -> Report:
    key, count = jax.random.key(values.seed), values.num_permutations
    settings = check_settings(key, flags.kernel(values), count, values.alpha, values.rank, None)
    with progress("Reading"):
        table = read_file(paths[0], flags.read_options(values, 1)[0])
    standardize = values.standardize if values["standardize"].present else None
    selection = dataclasses.replace(selection, period=values.period, date_format=values.date_format)
    verdict = analyse_groups(table, values.by, values.control, selection, settings, standardize)
    comparison = GroupComparison(**vars(verdict))
    bandwidth = getattr(verdict.kernel, "bandwidth", None)
    fields = comparison.to_dict() | {"bandwidth": None if bandwidth is None else float(bandwidth)}
    lines = GroupReport(verdict).lines("--html and --json")
    return Report(lines, fields, writers_of(comparison), verdict.reject and values.fail_on_reject)
