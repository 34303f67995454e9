"""What every command reports, and `kms-jax test`."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import flags

from kms_jax._testing.api import check_test
from kms_jax._tools.changes.analysis import analyse
from kms_jax._tools.changes.verdict import evidence_of
from kms_jax._tools.cli import flags as _flags
from kms_jax._tools.cli.fields import Prepared, reading_fields, witness_fields
from kms_jax._tools.report import text
from kms_jax._tools.report.comparison import Comparison
from kms_jax._tools.tables.dataset import Dataset
from kms_jax._tools.tables.selection import Selection


@dataclasses.dataclass
class Report:
    # The verdict in plain words, the same as JSON fields, and what writes each flag's file.
    lines: list[str]
    fields: dict[str, Any]
    writers: dict[str, Callable[[str], Any]]
    failed: bool = False


def finite(value: jax.Array) -> float:
    if not np.isfinite(value):
        raise ValueError("The kernel overflows on these values: rescale them, or change --kernel.")
    return float(value)


def test(values: flags.FlagValues, dataset: Dataset, selection: Selection) -> Report:
    key, kernel = jax.random.key(values.seed), _flags.kernel(values)
    settings = check_test(
        key,
        values.method,
        kernel,
        values.p,
        values.num_permutations,
        values.alpha,
        values.rank,
        None,
        solver=_flags.solver(values),
    )
    standardize = values.standardize and not dataset.has_array
    verdict, encoded = analyse(dataset, selection, settings, standardize)
    comparison = Comparison(**vars(verdict))
    result, prepared = comparison.test, Prepared(dataset, encoded, standardize)
    assert result.witness is not None
    fields = {
        "ingredient": result.ingredient,
        "scores": {name: float(score) for name, score in result.scores.items()},
        "statistic": finite(result.statistic),
        "method": values.method,
        "num_permutations": len(result.null_distribution),
    }
    if values.json:
        fields |= (
            reading_fields(prepared)
            | witness_fields(result.witness, prepared)
            | comparison.to_dict()
        )
    # These ingredients' witnesses rescale the columns, so their bandwidth has no unit.
    if result.ingredient in ("column", "relation", "value"):
        fields["bandwidth"] = None

    def plot(path: str) -> None:
        from kms_jax._tools.report import plots

        plots.save(comparison.plot(), path)

    def scores(path: str) -> None:
        samples = np.repeat([1, 2], evidence_of(verdict).sizes)
        table = np.c_[samples, np.concatenate(dataset.row_numbers), evidence_of(verdict).scores]
        with open(path, "w") as file:
            np.savetxt(file, table, "%d,%d,%.7g", header="sample,row,score", comments="")

    lines = text.verdict(comparison, "--html and --json")
    failed = comparison.reject and comparison.effect.lower >= values.min_effect
    if comparison.reject and not failed:
        lines.insert(3, f"That may be less than --min_effect={values.min_effect:g}.")
    writers = {
        "plot": plot,
        "scores": scores,
        "html": lambda path: Path(path).write_text(comparison.to_html(), "utf-8"),
    }
    return Report(lines, fields, writers, failed and values.fail_on_reject)
