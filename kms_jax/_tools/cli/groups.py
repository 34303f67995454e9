"""`kms-jax groups`: `compare_groups` on one file."""

from pathlib import Path

import jax
from absl import flags

from kms_jax._testing.api import check_test
from kms_jax._tools.cli import flags as _flags
from kms_jax._tools.cli.commands import Report
from kms_jax._tools.cli.terminal import progress
from kms_jax._tools.groups.analysis import analyse_groups
from kms_jax._tools.report.groups import text
from kms_jax._tools.report.groups.comparison import GroupComparison
from kms_jax._tools.tables.reading.files import read_file
from kms_jax._tools.tables.selection import Selection


def groups(values: flags.FlagValues, path: str, selection: Selection) -> Report:
    key, kernel = jax.random.key(values.seed), _flags.kernel(values)
    settings = check_test(
        key, "pooled", kernel, 2, values.num_permutations, values.alpha, values.rank, None
    )
    with progress("Reading"):
        table = read_file(path, _flags.read_options(values, 1)[0])
    standardize = values.standardize if values["standardize"].present else None
    verdict = analyse_groups(
        table, values.by, values.control, values.period, selection, settings, standardize
    )
    comparison = GroupComparison(**vars(verdict))
    bandwidth = getattr(comparison.kernel, "bandwidth", None)
    fields = comparison.to_dict() | {"bandwidth": None if bandwidth is None else float(bandwidth)}

    def plot(path: str) -> None:
        from kms_jax._tools.report import plots

        plots.save(comparison.plot(), path)

    writers = {
        "plot": plot,
        "html": lambda path: Path(path).write_text(comparison.to_html(), "utf-8"),
    }
    lines = text.verdict(comparison, "--html and --json")
    return Report(lines, fields, writers, comparison.reject and values.fail_on_reject)
