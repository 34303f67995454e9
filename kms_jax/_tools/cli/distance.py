"""`kms-jax distance`: the laws' estimated distance, and that of the rows at hand."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from absl import flags

import kms_jax as kms
from kms_jax._estimate.folds import NUM_FOLDS
from kms_jax._tools.cli import flags as _flags
from kms_jax._tools.cli.commands import Report, finite
from kms_jax._tools.cli.fields import Prepared, as_arrays, describe, reading_fields, witness_fields
from kms_jax._tools.spelling import confidence, numbers
from kms_jax._tools.tables import encoding
from kms_jax._tools.tables.dataset import Dataset
from kms_jax._tools.tables.selection import Selection

_SPOKEN_COLUMNS, _SPOKEN_WITNESSES = 5, 8
_LOOSE = 1.05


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
        from kms_jax._tools.report import plots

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
    report = (_certify if values.certify else _measure)(values, prepared)
    lines, fields = _estimate(values, prepared)
    return dataclasses.replace(
        report, lines=lines + report.lines, fields=report.fields | {"estimate": fields}
    )


def _estimate(values: flags.FlagValues, prepared: Prepared) -> tuple[list[str], Any]:
    (x, y), codes = prepared.samples, prepared.dataset.clusters
    clusters = None if codes is None else (codes[: len(x)], codes[len(x) :])
    counts = (len(x), len(y)) if clusters is None else [len(set(part)) for part in clusters]
    if min(counts) < NUM_FOLDS:
        units = "rows" if clusters is None else "clusters"
        return [f"No estimate for the two sources: it needs {NUM_FOLDS} {units} of each."], None
    key, kernel, alpha = jax.random.key(values.seed), _flags.kernel(values), values.alpha
    found = kms.estimate(
        x, y, key=key, alpha=alpha, kernel=kernel, rank=values.rank, clusters=clusters
    )
    value, lower, upper = finite(found.value), float(found.lower), float(found.upper)
    about, least, most = numbers(value, lower, upper)
    is_other = values.p != 2 or values.witnesses > 1
    lines = [
        f"The two sources are about {about} apart{' (p = 2, one witness)' * is_other}: between "
        f"{least} and {most}, with {confidence(alpha)} confidence.",
        "So they differ." if lower > 0 else "So they may be the same.",
        "",
    ]
    # JSON has no infinity.
    bound = upper if np.isfinite(upper) else None
    return lines, {"value": value, "lower": lower, "upper": bound, "alpha": alpha}


def _measure(values: flags.FlagValues, prepared: Prepared) -> Report:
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
            [f"KMS distance of these rows (p = {values.p:g}): {value:.4g}, chance included."],
            fields,
            found.witness,
            prepared,
        )
    spoken = ", ".join(f"{part:.3g}" for part in along[:_SPOKEN_WITNESSES])
    verdict = [
        f"KMS distance of these rows (p = {values.p:g}) along {len(along)} witnesses: {value:.4g}.",
        f"Along each: {spoken}{', ...' if len(along) > _SPOKEN_WITNESSES else '.'}",
    ]

    def plot(path: str) -> None:
        from kms_jax._tools.report import plots

        plots.save(kms.plot_witnesses(x, y, labels=prepared.dataset.labels, **options), path)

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
    verdict = [f"KMS distance of these rows (p = 2): at least {lower:.4g} and at most {upper:.4g}."]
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
