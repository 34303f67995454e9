"""`compare`: encodes two tables on the host, tests them, and says what changed."""

import collections
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.sharding import Mesh

from kms_jax._base.checks import check_count, is_traced
from kms_jax._kernels.kernels import KernelLike
from kms_jax._report.comparison import Comparison, Evidence
from kms_jax._report.effect import Units, find_units, separate, warm_up
from kms_jax._report.findings import find_changes
from kms_jax._tables import encoding
from kms_jax._tables.dataset import Dataset, prepare
from kms_jax._tables.dependence import serial_notes
from kms_jax._tables.reading.frames import read_frame
from kms_jax._tables.selection import MISSING, Names, Selection, select
from kms_jax._tables.value_cells import Cell, CellKind, choose_cells, layout_of
from kms_jax._testing.api import Settings, check_test
from kms_jax._testing.scene import is_adaptive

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


def compare(
    before: Any,
    after: Any,
    *,
    key: Array,
    num_permutations: int = 499,
    alpha: float = 0.05,
    columns: Names | None = None,
    exclude: Names = (),
    clusters: Any = None,
    strata: Any = None,
    block_size: int | None = None,
    categorical: Names = (),
    numeric: Names = (),
    missing: str = "keep",
    na_values: Any = (),
    decimal: str | None = None,
    standardize: bool | None = None,
    kernel: KernelLike = None,
    rank: int | None = None,
    mesh: Mesh | None = None,
) -> Comparison:
    """Tests whether two tables come from one source, and says which columns changed and how.

    Columns are matched by name, and may hold numbers in any units, categories and missing values.
    Row numbers, identifiers, timestamps and free text are left out. The result reports every such
    guess. It runs on the host, so not under `jit`; for arrays there, see `two_sample_test`.

    Args:
        before: A pandas, polars or Arrow table, a dict of columns, an array or a sparse matrix.
        after: The other table.
        key: Draws the permutations.
        num_permutations: The smallest possible p-value is `1 / (1 + num_permutations)`.
        alpha: The largest chance of a false finding.
        columns: Compare these alone, whatever they look like.
        exclude: Leave these out.
        clusters: The column, such as a patient, whose rows belong together and are not independent.
            Several names are combined. A pair of vectors gives the labels directly.
        strata: Likewise, the column within whose values to compare, such as a site or a pair.
        block_size: Instead of `clusters`, for time series: keep so many consecutive rows together.
        categorical: Take these columns as categories.
        numeric: Take these as numbers. Cells that hold none are missing.
        missing: `"keep"` makes missing a value like any other, `"drop"` drops such rows, and
            `"error"` refuses them.
        na_values: Codes that mean missing, such as `[-999]`, or a dict of them by column.
        decimal: `"."` or `","`, for numbers in text that could be read either way.
        standardize: Whether the test ignores the columns' units. By default it does, except for
            arrays of images. The findings and the effect always do.
        kernel: As in `two_sample_test`. It then acts on standardised columns, and not on ranks.
        rank: As in `two_sample_test`.
        mesh: As in `two_sample_test`.

    >>> import jax, kms_jax as kms
    >>> before = {"size": [1.2, 3.4, 2.2, 1.9] * 10, "colour": ["red", "blue"] * 20}
    >>> after = {"size": [2.2, 1.2, 1.9, 3.4] * 10, "colour": ["red", None] * 20}
    >>> found = kms.compare(before, after, key=jax.random.key(0))
    >>> found.reject, found.columns[0].name
    (True, 'colour')
    """
    if any(map(is_traced, (before, after, key, alpha))):
        raise ValueError("compare runs on the host: under jit or vmap, use two_sample_test.")
    if missing not in MISSING:
        raise ValueError(f"missing must be one of {', '.join(MISSING)}, but is {missing!r}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {decimal!r}.")
    settings = check_test(key, "pooled", kernel, 2, num_permutations, alpha, rank, mesh)
    selection = select(
        columns,
        exclude,
        categorical,
        numeric,
        na_values,
        missing=missing,
        decimal=decimal,
        clusters=clusters,
        strata=strata,
        block_size=None if block_size is None else check_count("block_size", block_size),
    )
    tables = [read_frame("before", before), read_frame("after", after)]
    if standardize is None:
        standardize = all(table.array is None or table.array.ndim <= 2 for table in tables)
    return analyse(prepare(tables, selection), selection, settings, standardize).comparison


class Analysis(NamedTuple):
    comparison: Comparison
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
    comparison = Comparison(
        pvalue, reject, test, columns, effect, rows, dataset.left_out, notes, evidence
    )
    return Analysis(comparison, tested)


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
