"""`kms-jax distance`: the estimate for the two distributions, and the distance of these rows."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from absl.flags import FlagValues

import kms_jax as kms
from kms_jax._tools.cli import flags
from kms_jax._tools.cli.commands import Report, finite, read_samples
from kms_jax._tools.cli.fields import Prepared, as_arrays, describe, reading_fields, witness_fields
from kms_jax._tools.cli.terminal import progress
from kms_jax._tools.method import NUM_FOLDS, as_kernel, as_sample, with_bandwidth
from kms_jax._tools.spelling import at_least, confidence, numbers
from kms_jax._tools.tables.selection import Selection

_SPOKEN_COLUMNS, _SPOKEN_WITNESSES = 5, 8  # About a line of each. The JSON has more.
_LOOSE = 1.05  # Well beyond the 1% that the solver may leave, so a better one would not help.

# The verdict's lines, its JSON fields, and the witness.
_Found = tuple[list[str], dict[str, Any], kms.Witness]


def distance(values: FlagValues, paths: Sequence[str], selection: Selection) -> Report:
    dataset = read_samples(values, paths, selection, tests=False)
    prepared = as_arrays(dataset, values.standardize)
    (x, y), labels = prepared.samples, dataset.labels
    # The first sample is the reference, and one kernel serves all numbers.
    kernel = with_bandwidth(
        as_kernel(flags.kernel(values)), as_sample(labels[0], x, recentre=True)[0]
    )
    options: dict = {"kernel": kernel, "key": jax.random.key(values.seed)}
    search = options | {"rank": values.rank, "num_witnesses": values.witnesses}
    with progress("Computing"):
        found = (
            _certify(values, x, y, options) if values.certify else _measure(x, y, values.p, search)
        )
        lines, estimate = _estimate(values, prepared, search)
    verdict, fields, witness = found
    # The estimate is of order 2, and then its numbers stand for those of the rows.
    is_led = estimate is not None and values.p == 2
    if values.witnesses > 1 and not is_led:
        verdict.append(_along_each([f"{part:.3g}" for part in fields["values"]]))
    fields |= reading_fields(prepared) | witness_fields(witness, prepared)
    fields["estimate"] = estimate and {"alpha": values.alpha} | {
        name: np.asarray(getattr(estimate, name)).tolist()
        for name in ("value", "lower", "upper", "values", "lowers")
    }
    sizes = f"{labels[0]} ({len(x):,} rows) with {labels[1]} ({len(y):,} rows)"
    lines += [*verdict, f"Compared {sizes} in {fields['dim']:,} dimensions."]
    if ranking := [(column["name"], column["share"]) for column in fields["top_columns"]]:
        spoken = ", ".join(f"{name} ({share:.0%})" for name, share in ranking[:_SPOKEN_COLUMNS])
        lines.append(f"The {'first ' * (values.witnesses > 1)}witness depends most on: {spoken}.")

    def plot(path: str) -> None:
        from kms_jax._tools.report import plane, plots

        if values.witnesses == 1:
            along = [np.asarray(witness(sample)) for sample in (x, y)]
            figure = plots.witness((lines if is_led else verdict)[0], labels, along, ranking)
        elif estimate is not None and is_led:
            figure = plane.plot_estimate(estimate, labels)
        else:
            figure = kms.plot_witnesses(x, y, labels=labels, p=values.p, **search)
        plots.save(figure, path)

    return Report(lines + describe(prepared), fields, {"plot": plot})


def _along_each(parts: list[str]) -> str:
    spoken = ", ".join(parts[:_SPOKEN_WITNESSES])
    return f"Along each: {spoken}{', ...' if len(parts) > _SPOKEN_WITNESSES else '.'}"


def _estimate(
    values: FlagValues, prepared: Prepared, options: dict
) -> tuple[list[str], kms.Estimate | None]:
    (x, y), codes = prepared.samples, prepared.dataset.clusters
    clusters = None if codes is None else (codes[: len(x)], codes[len(x) :])
    counts = (len(x), len(y)) if clusters is None else [len(set(part)) for part in clusters]
    if min(counts) < NUM_FOLDS:
        units = "rows" if clusters is None else "clusters"
        return [f"No estimate for the two sources: it needs {NUM_FOLDS} {units} of each."], None
    found = kms.estimate(x, y, alpha=values.alpha, clusters=clusters, block_size=1, **options)
    about, least, most = numbers(finite(found.value), float(found.lower), float(found.upper))
    along = f" along {values.witnesses} witnesses" * (values.witnesses > 1)
    lines = [
        f"The two sources are about {about} apart{along}{' (p = 2)' * (values.p != 2)}: between "
        f"{least} and {most}, with {confidence(values.alpha)} confidence.",
        "So they differ." if found.lower > 0 else "So they may be the same.",
    ]
    if values.witnesses > 1:
        pairs = zip(found.values.tolist(), found.lowers.tolist(), strict=True)
        lines.append(_along_each([at_least(*pair) for pair in pairs]))
    return [*lines, ""], found


def _measure(x: np.ndarray, y: np.ndarray, p: float, options: dict) -> _Found:
    found = kms.distance(x, y, p=p, ordered=True, **options)
    value, along = finite(found.value), np.asarray(found.values).tolist()
    fields = {"value": value, "values": along, "p": p, "converged": bool(found.converged)}
    line = f"KMS distance of these rows (p = {p:g}): {value:.4g}, chance included."
    return [line], fields, found.witness


def _certify(values: FlagValues, x: np.ndarray, y: np.ndarray, options: dict) -> _Found:
    if values.p != 2 or values.rank is not None:
        raise ValueError("--certify needs --p=2 and the exact kernel, without --rank.")
    if values.witnesses > 1:
        raise ValueError("--certify bounds the distance along one witness: leave out --witnesses.")
    found = kms.certify(x, y, **options)
    lower, upper, relaxation = finite(found.lower), finite(found.upper), float(found.relaxation)
    lines = [f"KMS distance of these rows (p = 2): at least {lower:.4g} and at most {upper:.4g}."]
    if relaxation > _LOOSE * lower:
        loose = "The relaxation behind the upper bound is loose, as it is for similar samples."
        lines.append(loose)
    fields = {"value": lower, "upper": upper, "relaxation": relaxation, "p": values.p}
    return lines, fields | {"converged": bool(found.converged)}, found.witness
