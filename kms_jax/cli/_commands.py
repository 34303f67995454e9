"""The commands: each turns a data set into a report."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from absl import flags

import kms_jax as kms
from kms_jax._tables.dataset import Dataset
from kms_jax._tables.reading.table import listing
from kms_jax.cli import _flags

_TOP_COLUMNS = 10
_SPOKEN_COLUMNS = 5
_RANKING_ROWS = 1000
_LOOSE = 1.05
_INGREDIENTS = {
    "mean": "the kernel means differ",
    "local": "the fine structure differs",
    "detail": "the samples differ within neighbourhoods",
    "density": "one sample is more central, in scale or in its tails",
    "spread": "the spread differs along a main direction",
    "covariance": "the spread differs along many directions",
    "whitened": "the means differ along a direction of little variance",
    "column": "a column differs by itself",
}


@dataclasses.dataclass
class Report:
    # The verdict in plain words, the same as JSON fields, and what draws it into a file.
    lines: list[str]
    fields: dict[str, Any]
    plot: Callable[[str], None]
    failed: bool = False


def _rank_columns(witness: kms.Witness, dataset: Dataset) -> list[tuple[str, float]]:
    rows = [sample[:: -(-len(sample) // _RANKING_ROWS)] for sample in dataset.samples]
    shares = witness.column_shares(np.concatenate([part.reshape(len(part), -1) for part in rows]))
    totals: dict[str, float] = collections.defaultdict(float)
    for source, share in zip(dataset.sources, np.asarray(shares).tolist(), strict=True):
        totals[source] += share
    ranked = sorted(totals.items(), key=lambda item: -item[1])
    return [(name, share) for name, share in ranked[:_TOP_COLUMNS] if share > 0]


def _explain(
    verdict: list[str],
    fields: dict[str, Any],
    witness: kms.Witness,
    dataset: Dataset,
    test: kms.TwoSampleResult | None = None,
) -> Report:
    """Adds the sizes, the witness's kernel and columns, and the plot to a verdict."""
    (x, y), (x_label, y_label) = dataset.samples, dataset.labels
    ranking = _rank_columns(witness, dataset)
    lines = [
        *verdict,
        f"Compared {x_label} ({len(x):,} rows) with {y_label} ({len(y):,} rows) "
        f"in {len(dataset.sources):,} dimensions.",
    ]
    if ranking:
        spoken = ", ".join(f"{name} ({share:.0%})" for name, share in ranking[:_SPOKEN_COLUMNS])
        lines.append(f"The witness depends most on: {spoken}.")
    bandwidth = getattr(witness.kernel, "bandwidth", None)
    if fields.get("ingredient") == "column":
        bandwidth = None
    fields |= {
        "n_x": len(x),
        "n_y": len(y),
        "dim": len(dataset.sources),
        "kernel": next(n for n, kind in _flags.KERNELS.items() if type(witness.kernel) is kind),
        "bandwidth": None if bandwidth is None else float(bandwidth),
        "top_columns": [{"name": name, "share": share} for name, share in ranking],
    }

    def plot(path: str) -> None:
        from kms_jax._report import plots

        values = [np.asarray(witness(sample)) for sample in dataset.samples]
        plots.save(plots.comparison(verdict[0], dataset.labels, values, ranking, test), path)

    return Report(lines, fields, plot)


def finite(value: jax.Array) -> float:
    if not np.isfinite(value):
        raise ValueError("The kernel overflows on these values: rescale them, or change --kernel.")
    return float(value)


def test(values: flags.FlagValues, dataset: Dataset) -> Report:
    for label, sample in zip(dataset.labels, dataset.samples, strict=True):
        if len(sample) < 2:
            raise ValueError(f"{label} is too small: a test needs 2 rows, but it has 1.")
    x, y = dataset.samples
    result = kms.two_sample_test(
        x,
        y,
        key=jax.random.key(values.seed),
        method=values.method,
        kernel=_flags.kernel(values),
        p=values.p,
        num_permutations=values.num_permutations,
        alpha=values.alpha,
        rank=values.rank,
    )
    pvalue, reject = float(f"{finite(result.pvalue):.6g}"), bool(result.reject)
    finding = "The samples differ" if reject else "No difference found"
    verdict = [f"{finding}: p-value {pvalue:.3g} ({values.method} test, level {values.alpha:g})."]
    if reject and result.ingredient:
        verdict.append(
            f"Strongest evidence: {_INGREDIENTS[result.ingredient]} ({result.ingredient})."
        )
    fields = {
        "ingredient": result.ingredient,
        "scores": {name: float(score) for name, score in result.scores.items()},
        "statistic": finite(result.statistic),
        "pvalue": pvalue,
        "reject": reject,
        "alpha": values.alpha,
        "method": values.method,
        "num_permutations": len(result.null_distribution),
    }
    assert result.witness is not None
    report = _explain(verdict, fields, result.witness, dataset, result)
    report.failed = reject and values.fail_on_reject
    return report


def distance(values: flags.FlagValues, dataset: Dataset) -> Report:
    if values.certify:
        return _certify(values, dataset)
    x, y = dataset.samples
    key, kernel = jax.random.key(values.seed), _flags.kernel(values)
    found = kms.distance(x, y, kernel=kernel, p=values.p, key=key, rank=values.rank)
    value = finite(found.value)
    verdict = [f"KMS distance (p = {values.p:g}): {value:.4g}."]
    fields = {"value": value, "p": values.p, "converged": bool(found.converged)}
    return _explain(verdict, fields, found.witness, dataset)


def _certify(values: flags.FlagValues, dataset: Dataset) -> Report:
    if values.p != 2 or values.rank is not None:
        raise ValueError("--certify needs --p=2 and the exact kernel, without --rank.")
    x, y = dataset.samples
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
    return _explain(verdict, fields, found.witness, dataset)


def monitor(values: flags.FlagValues, dataset: Dataset) -> Report:
    (reference, stream), row_numbers = dataset.samples, dataset.row_numbers[1]
    detector = kms.monitor.calibrate(
        reference,
        key=jax.random.key(values.seed),
        window=values.window,
        run_length=values.run_length,
        false_alarm_rate=values.false_alarm_rate,
        statistic=kms.monitor.KMS(_flags.kernel(values)),
        block_size=values.block_size,
    )
    threshold, trace = finite(detector.threshold), jax.tree.map(np.asarray, detector.run(stream))
    if (usable := int((~trace.skipped).sum())) < values.window:
        raise ValueError(
            f"{dataset.labels[1]} is too small: it has {usable} usable rows, and --window is "
            f"{values.window}."
        )
    alarms, skipped = row_numbers[trace.alarm].tolist(), row_numbers[trace.skipped].tolist()
    verdict = f"No alarm in {len(stream):,} rows."
    if alarms:
        verdict = f"First alarm at row {alarms[0]} of {dataset.labels[1]}; {len(alarms)} in all."
    spacing = values.run_length or 1 / (values.false_alarm_rate or 1e-3)
    lines = [verdict, f"Without any change, expect one alarm in {spacing:,.0f} rows."]
    if skipped:
        lines.append(f"Skipped rows with a missing or non-finite value: {listing(skipped)}.")
    fields = {
        "alarm_rows": alarms,
        "skipped_rows": skipped,
        "threshold": threshold,
        "statistic": trace.statistic.tolist(),
        "alarm": trace.alarm.tolist(),
        "window": values.window,
        "block_size": int(detector.block_size),
        "n_reference": len(reference),
        "n_stream": len(stream),
        "dim": len(dataset.sources),
    }

    def plot(path: str) -> None:
        from kms_jax._report import plots

        full = np.cumsum(~trace.skipped) >= values.window
        shown = row_numbers[full], trace.statistic[full], trace.alarm[full]
        plots.save(plots.stream(verdict, *shown, threshold), path)

    return Report(lines, fields, plot, failed=bool(alarms) and values.fail_on_reject)
