"""The commands: each turns a data set into a report."""

import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import flags

import kms_jax as kms
from kms_jax._changes.analysis import analyse
from kms_jax._report import text
from kms_jax._report.comparison import Comparison
from kms_jax._tables import encoding
from kms_jax._tables.dataset import Dataset
from kms_jax._tables.selection import Selection
from kms_jax._testing.api import check_test
from kms_jax.cli import _flags
from kms_jax.cli._fields import Prepared, as_arrays, describe, reading_fields, witness_fields

_SPOKEN_COLUMNS, _SPOKEN_WITNESSES = 5, 8
_LOOSE = 1.05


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
        from kms_jax._report import plots

        plots.save(comparison.plot(), path)

    lines = text.verdict(comparison, "--html and --json")
    failed = comparison.reject and comparison.effect.lower >= values.min_effect
    if comparison.reject and not failed:
        lines.insert(3, f"That may be less than --min_effect={values.min_effect:g}.")
    writers = {
        "plot": plot,
        "html": lambda path: Path(path).write_text(comparison.to_html(), "utf-8"),
    }
    return Report(lines, fields, writers, failed and values.fail_on_reject)


def _explain(
    verdict: list[str], fields: dict[str, Any], witness: kms.Witness, prepared: Prepared
) -> Report:
    """Adds the sizes, the witness's kernel and columns, and the plot to a distance."""
    fields |= reading_fields(prepared) | witness_fields(witness, prepared)
    ranking = [(column["name"], column["share"]) for column in fields["top_columns"]]
    x_label, y_label = labels = prepared.dataset.labels
    lines = [
        *verdict,
        f"Compared {x_label} ({fields['n_x']:,} rows) with {y_label} ({fields['n_y']:,} rows) "
        f"in {fields['dim']:,} dimensions.",
    ]
    if ranking:
        spoken = ", ".join(f"{name} ({share:.0%})" for name, share in ranking[:_SPOKEN_COLUMNS])
        first = "first " * (len(fields.get("values", ())) > 1)
        lines.append(f"The {first}witness depends most on: {spoken}.")

    def plot(path: str) -> None:
        from kms_jax._report import plots

        along = [np.asarray(witness(sample)) for sample in prepared.samples]
        plots.save(plots.witness(verdict[0], labels, along, ranking), path)

    return Report(lines + describe(prepared), fields, {"plot": plot})


def _warn_of_dominating_values(dataset: Dataset) -> None:
    variables = dataset.variables
    if dataset.has_array:
        # Arrays share one scale, which a nearly constant pixel does not set.
        variables = [
            max(variables, key=lambda variable: np.nanmax(np.abs(variable.values.astype(float))))
        ]
    found = [
        (variable, value)
        for variable in variables
        if (value := encoding.dominating_value(variable)) is not None
    ]
    if found:
        named = ", ".join(
            f"{variable.spell(value)} in {variable.name!r}" for variable, value in found[:4]
        )
        more = f" and {len(found) - 4} more" * (len(found) > 4)
        warnings.warn(
            f"One value dominates its column's scale, and hides other changes there: {named}"
            f"{more}. If it stands for missing, pass --na_values. kms-jax test is not affected.",
            stacklevel=1,
        )


def distance(values: flags.FlagValues, dataset: Dataset, selection: Selection) -> Report:
    _warn_of_dominating_values(dataset)
    prepared = as_arrays(dataset, values.standardize)
    if values.certify:
        return _certify(values, prepared)
    x, y = prepared.samples
    key, kernel = jax.random.key(values.seed), _flags.kernel(values)
    options = {
        "kernel": kernel,
        "p": values.p,
        "key": key,
        "rank": values.rank,
        "num_witnesses": values.witnesses,
    }
    found = kms.distance(x, y, **options)
    value, along = finite(found.value), np.asarray(found.values).tolist()
    fields = {"value": value, "values": along, "p": values.p, "converged": bool(found.converged)}
    if values.witnesses == 1:
        return _explain(
            [f"KMS distance (p = {values.p:g}): {value:.4g}."], fields, found.witness, prepared
        )
    spoken = ", ".join(f"{part:.3g}" for part in along[:_SPOKEN_WITNESSES])
    verdict = [
        f"KMS distance (p = {values.p:g}) along {len(along)} witnesses: {value:.4g}.",
        f"Along each: {spoken}{', ...' if len(along) > _SPOKEN_WITNESSES else '.'}",
    ]

    def plot(path: str) -> None:
        from kms_jax._report import plots

        plots.save(kms.plot_witnesses(x, y, labels=dataset.labels, **options), path)

    return dataclasses.replace(
        _explain(verdict, fields, found.witness, prepared), writers={"plot": plot}
    )


def _certify(values: flags.FlagValues, prepared: Prepared) -> Report:
    if values.p != 2 or values.rank is not None:
        raise ValueError("--certify needs --p=2 and the exact kernel, without --rank.")
    if values.witnesses > 1:
        raise ValueError("--certify bounds the distance along one witness: leave out --witnesses.")
    x, y = prepared.samples
    found = kms.certify(x, y, kernel=_flags.kernel(values), key=jax.random.key(values.seed))
    lower, upper = finite(found.lower), finite(found.upper)
    verdict = [f"KMS distance (p = 2): at least {lower:.4g} and at most {upper:.4g}."]
    if found.relaxation > _LOOSE * lower:
        verdict.append(
            "The relaxation behind the upper bound is loose, as it is for similar samples."
        )
    fields = {
        "value": lower,
        "upper": upper,
        "relaxation": float(found.relaxation),
        "p": values.p,
        "converged": bool(found.converged),
    }
    return _explain(verdict, fields, found.witness, prepared)
