"""Tests two typed tables, and finds what changed."""

import collections
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from kms_jax._changes.effect import Units, find_units, separate, warm_up
from kms_jax._changes.findings import find_changes
from kms_jax._changes.verdict import Evidence, Verdict
from kms_jax._tables import encoding
from kms_jax._tables.dataset import Dataset
from kms_jax._tables.dependence import serial_notes
from kms_jax._tables.selection import Selection
from kms_jax._tables.value_cells import Cell, CellKind, choose_cells, layout_of
from kms_jax._testing.api import Settings
from kms_jax._testing.pooled.geometry import is_adaptive

_UNUSUAL_ROWS = 5
_MOST_RESIDUALS, _LEAST_DEVIATION = 8, 0.15
_KINDS = {
    "mean": "typical rows differ, a little in many columns",
    "local": "one table has clumps of similar rows that the other lacks",
    "detail": "groups of similar rows have changed their shape",
    "density": "one table's rows are more spread out",
    "novelty": "one table's rows follow the usual patterns less closely",
    "spread": "some columns vary together more in one table",
    "covariance": "many columns go together differently",
    "whitened": "a combination of columns has shifted",
    "column": "many columns have changed a little",
    "relation": "the columns predict each other better in one table",
    "value": "some values have become more or less common",
}


class Analysis(NamedTuple):
    verdict: Verdict
    # The rows that the test saw.
    encoded: encoding.Encoded


def _effect_features(
    encoded: encoding.Encoded, cells: list[Cell], details: dict[str, Any]
) -> np.ndarray:
    """The encoded columns, and what a smooth function of them would miss."""
    rows = encoded.rows
    sharp = [cell for cell in cells if cell.kind in (CellKind.REPEATED, CellKind.FAR)]
    flags = [(rows[:, c.column] >= c.low) & (rows[:, c.column] <= c.high) for c in sharp]
    columns, slopes, priors = (np.asarray(part) for part in details["relations"])
    residuals, spreads = [], np.abs(rows - rows.mean(axis=0)).mean(axis=0)
    for target in np.flatnonzero(priors[:_MOST_RESIDUALS] > 0):
        used = columns[target][slopes[target] != 0]
        residuals.append(
            encoding.normal_scores(
                rows[:, used] @ (slopes[target][slopes[target] != 0] / spreads[used])
            )
        )
    features = np.column_stack([rows, *flags, *residuals]).astype(np.float32)
    return features / np.maximum(features.std(axis=0), _LEAST_DEVIATION)


def _highest(values: np.ndarray, others: np.ndarray, count: int) -> np.ndarray:
    """The places of the highest values, as far as they are above most of the others."""
    places = np.argsort(-values, kind="stable")[:count]
    margin = 1e-4 * np.ptp(np.r_[values, others])
    return places[values[places] > np.quantile(others, 0.75) + margin]


def analyse(
    dataset: Dataset, selection: Selection, settings: Settings, standardize: bool
) -> Analysis:
    """`compare`, once the tables are read. The command line enters here."""
    for label, numbers in zip(dataset.labels, dataset.row_numbers, strict=True):
        if len(numbers) < 2:
            raise ValueError(
                f"{label} is too small: a test needs 2 rows, but it has {len(numbers)}."
            )
    n, alpha = dataset.n, float(settings.alpha)  # type: ignore[arg-type]
    clusters, strata = (
        None if codes is None else (codes[:n], codes[n:])
        for codes in (dataset.clusters, dataset.strata)
    )
    warm_up()
    tested = ranked = encoding.ranked(dataset)
    cells = choose_cells(dataset, ranked)
    layout = layout_of(dataset, ranked, cells)
    if standardize and settings.method == "pooled" and is_adaptive(settings.kernel):
        test, details = settings.run(ranked.rows[:n], ranked.rows[n:], clusters, strata, layout)
    else:
        tested = encoding.plain(dataset, standardize=standardize)
        x, y = dataset.arrays if dataset.arrays and not standardize else np.split(tested.rows, [n])
        test, _ = settings.run(x, y, clusters, strata)
        details = settings.details(ranked.rows[:n], ranked.rows[n:], clusters, strata, layout)
    if not np.isfinite(test.pvalue):
        raise ValueError(
            "The kernel overflows on these values: rescale them, or change the kernel."
        )

    pvalue, reject = float(f"{float(test.pvalue):.6g}"), bool(test.reject)
    findings = find_changes(dataset, ranked, np.asarray(layout.is_measured), cells, details, alpha)
    units = find_units(n, len(ranked.rows), dataset.clusters, dataset.strata)
    effect, values, is_held_out = separate(
        _effect_features(ranked, cells, details), units, alpha, settings.key
    )
    effect = effect if reject else dataclasses.replace(effect, lower=0.0)
    count = _UNUSUAL_ROWS * reject
    unusual = _highest(values[:n], values[n:], count), n + _highest(-values[n:], -values[:n], count)
    numbers = np.concatenate(dataset.row_numbers)
    notes = (
        dataset.notes
        + serial_notes(dataset, ranked, selection)
        + _design_notes(units, dataset, alpha)
    )
    evidence = Evidence(
        labels=(dataset.labels[0], dataset.labels[1]),
        sizes=(n, len(numbers) - n),
        alpha=alpha,
        variables=[dataset.variables[index] for index, _ in findings],
        held_out=(values[:n][is_held_out[:n]], values[n:][is_held_out[n:]]),
        unusual=(unusual[0].tolist(), unusual[1].tolist()),
        kind=_KINDS.get(test.ingredient or ""),
    )
    rows = numbers[unusual[0]].tolist(), numbers[unusual[1]].tolist()
    columns = [finding for _, finding in findings]
    verdict = Verdict(
        pvalue, reject, test, columns, effect, rows, dataset.left_out, notes, evidence
    )
    return Analysis(verdict, tested)


def _design_notes(units: Units, dataset: Dataset, alpha: float) -> list[str]:
    """Says what clusters and strata left to compare."""
    sizes, in_x = np.bincount(units.strata), np.bincount(units.strata, units.in_x).astype(int)
    notes = []
    if dataset.clusters is not None or dataset.strata is not None:
        unmatched = np.isin(
            units.strata[units.of_row], np.flatnonzero((in_x == 0) | (in_x == sizes))
        )
        if unmatched.any():
            notes.append(
                f"{unmatched.sum():,} rows have no counterpart in the other table's clusters or "
                "strata, so the test could not use them."
            )
    is_mixed = (in_x > 0) & (in_x < sizes)
    kinds = collections.Counter(zip(sizes[is_mixed].tolist(), in_x[is_mixed].tolist(), strict=True))
    log_ways = sum(
        count * (math.lgamma(a + 1) - math.lgamma(b + 1) - math.lgamma(a - b + 1))
        for (a, b), count in kinds.items()
    )
    # With equal sizes, swapping all labels gives the same statistic.
    log_ways -= math.log(2) * (2 * in_x == sizes)[is_mixed].all()
    if log_ways < -math.log(alpha) - 1e-9:
        what = "rows" if dataset.clusters is None else "clusters"
        notes.append(
            f"With so few {what}, no difference could be told from chance at level {alpha:g}."
        )
    return notes
