"""`kms-jax test`: `compare` on files."""

from collections.abc import Sequence

import jax
import numpy as np
from absl.flags import FlagValues

import kms_jax as kms
from kms_jax import files
from kms_jax._tools.changes.analysis import analyse
from kms_jax._tools.cli import flags
from kms_jax._tools.cli.commands import Report, finite, read_samples, writers_of
from kms_jax._tools.cli.fields import Prepared, reading_fields, witness_fields
from kms_jax._tools.cli.terminal import progress
from kms_jax._tools.compare import Comparison
from kms_jax._tools.method import check_test
from kms_jax._tools.report.samples import SampleReport
from kms_jax._tools.tables.selection import Selection


def test(values: FlagValues, paths: Sequence[str], selection: Selection) -> Report:
    dataset = read_samples(values, paths, selection)
    key, solver = jax.random.key(values.seed), values.solver and kms.Ascent()
    if values.solver == "mirror":
        # The paper's solver. Refit runs it for every permutation, hence the few steps.
        solver = kms.sdr.MirrorAscent(max_steps=100)
    options = values.p, values.num_permutations, values.alpha, values.rank
    settings = check_test(key, values.method, flags.kernel(values), *options, None, solver=solver)
    standardize = values.standardize and not dataset.has_array
    with progress("Computing"):
        verdict, encoded = analyse(dataset, settings, standardize)
    comparison, report, result = Comparison(**vars(verdict)), SampleReport(verdict), verdict.test
    fields = {
        "ingredient": result.ingredient,
        "scores": {name: float(score) for name, score in result.scores.items()},
        "statistic": finite(result.statistic),
        "method": values.method,
        "num_permutations": len(result.null_distribution),
    }
    if values.json:
        assert result.witness is not None
        prepared = Prepared(dataset, encoded, standardize)
        fields |= reading_fields(prepared) | witness_fields(result.witness, prepared)
        fields |= comparison.to_dict(show_rows=values.show_rows)
    # These ingredients' witnesses rescale the columns, so their bandwidth has no unit.
    if result.ingredient in ("column", "relation", "value"):
        fields["bandwidth"] = None

    def scores(path: str) -> None:
        samples = np.repeat([1, 2], dataset.sizes)
        table = np.c_[samples, np.concatenate(dataset.row_numbers), report.evidence.scores]
        with files.replacing(path) as file:
            np.savetxt(file, table, "%d,%d,%.7g", header="sample,row,score", comments="")

    failed = verdict.reject and verdict.effect.lower >= values.min_effect
    if verdict.reject and not failed:
        report.summary.append(f"That may be less than --min_effect={values.min_effect:g}.")
    lines = report.lines("--html and --json")
    writers = writers_of(comparison, show_rows=values.show_rows) | {"scores": scores}
    return Report(lines, fields, writers, failed and values.fail_on_reject)
