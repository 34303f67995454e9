"""Each group's p-value against the control or the rest, and the columns that changed most."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from kms_jax._progress import progress_of
from kms_jax._tools.changes.analysis import check_overflow
from kms_jax._tools.changes.findings import Finding, find_changes
from kms_jax._tools.changes.ranked import RankedTable
from kms_jax._tools.groups.pairs import GroupedRows
from kms_jax._tools.method import (
    KEPT_ROWS,
    ColumnsRecipe,
    Gaussian,
    Pair,
    Recipe,
    Settings,
    SharedTest,
    TableRecipe,
    are_roomy,
    as_sample,
    check_grouping,
    check_probability,
    check_rank,
    check_test,
    for_rows,
    is_adaptive,
    replace,
)
from kms_jax._tools.spelling import counted
from kms_jax._tools.tables import encoding

# So many fit a line of the report.
_COLUMNS = 3
# Further permutations put the least adjusted p-value this far below the level.
_ROOM = 2.5
# Every permutation's scores are held at once. So many take about 100 MiB, and seconds for a group.
_MOST_PERMUTATIONS = 2**18 - 1
_TRIMMED = "Clusters differ in size, so random rows of the larger ones sat out of the tests."


def check_settings(key: Any, kernel: Any, count: int, alpha: Any, rank: Any, mesh: Any) -> Settings:
    """As `check_test`, whose warning of too few permutations does not know of further ones."""
    check_probability("alpha", alpha)
    settings = check_test(key, "pooled", kernel, 2, count, 0.5, rank, mesh)
    if alpha * (1 + (most := max(count, _MOST_PERMUTATIONS))) < 1:
        warnings.warn(
            f"A group gets at most {most:,} permutations, so no p-value is as small as "
            f"alpha={alpha} and the test cannot reject. Use a larger alpha.",
            stacklevel=3,
        )
    return replace(settings, alpha=alpha)


def column_level(settings: Settings) -> float:
    """Columns get no further permutations, so their least p-value counts at any `alpha`."""
    return max(float(settings.alpha), 1 / (settings.num_permutations + 1))  # type: ignore[arg-type]


def run_tests(
    grouped: GroupedRows,
    codes: Sequence[int],
    control: int | None,
    table: RankedTable,
    settings: Settings,
    standardize: bool,
) -> dict[int, tuple[float, float, list[Finding]]]:
    """Each group's p-value, that adjusted for the false discovery rate, and its columns."""
    alpha, notes = float(settings.alpha), grouped.dataset.notes  # type: ignore[arg-type]
    busiest = grouped.order[np.argsort(grouped.codes[grouped.order] != control, kind="stable")]
    shared = grouped.fitted, busiest, are_roomy(grouped.dataset.strata)
    ranked = table.encoded.rows, *shared
    check_rank(settings.rank or 1, len(grouped.fitted))
    if standardize and is_adaptive(settings.kernel):
        for_test = for_columns = SharedTest(*ranked, settings, table.recipe(TableRecipe))
    else:
        plain = encoding.plain(grouped.dataset, standardize=standardize).rows
        plain = as_sample("the table", plain, recentre=settings.kernel.ignores_origin)[0]
        checked = replace(settings, kernel=for_rows(settings.kernel, plain))
        for_test = SharedTest(plain, *shared, checked, Recipe())
        default = replace(settings, kernel=Gaussian())
        for_columns = SharedTest(*ranked, default, table.recipe(ColumnsRecipe))

    def pairs(codes: Sequence[int], activity: str) -> Iterator[tuple[int, Pair]]:
        for code in progress_of(codes, activity):
            places, sides = grouped.to_test(code, control)
            if not sides.is_tested.all() and _TRIMMED not in notes:
                notes.append(_TRIMMED)
            places, n = places[sides.is_tested], int(sides.is_tested[: sides.n].sum())
            labels = grouped.dataset.design(places[:n], places[n:])
            grouping = check_grouping(n, len(places) - n, *labels)
            yield code, Pair(places, n, grouping, jax.random.fold_in(settings.key, code))

    def pvalues_of(codes: Sequence[int], count: int, activity: str) -> dict[int, float]:
        found = for_test.run(pairs(codes, activity), count, with_details=False)
        return {code: _exact(pvalue, count) for code, (pvalue, _) in found}

    count, columns = settings.num_permutations, {}
    pvalues = {} if for_test is for_columns else pvalues_of(codes, count, "Testing")
    outcomes = for_columns.run(pairs(codes, "Testing"), count, with_details=True)
    for code, (pvalue, details) in outcomes:
        # More rows than the test needs, so that a control has the same figures for every group.
        reference = grouped.reference(code, control)
        places, sides = grouped.pair(reference, grouped.rows_of(code), KEPT_ROWS)
        part = table.take(np.split(places, [sides.n]))
        findings, _ = find_changes(part, details, sides, column_level(settings), _COLUMNS)
        columns[code] = [finding for _, finding in findings]
        pvalues[code] = pvalues.get(code) or _exact(pvalue, count)

    def adjusted() -> dict[int, float]:
        found = _adjust(np.array([pvalues[code] for code in codes]), control is not None)
        return {code: float(f"{pvalue:.12g}") for code, pvalue in zip(codes, found, strict=True)}

    def held_back(count: int, level: float) -> list[int]:
        return [c for c, p in adjusted().items() if pvalues[c] <= 1 / (count + 1) and p > level]

    # A p-value at its floor may be far smaller. A longer test then gives a second one, and the less
    # of the two is valid: it is below the floor only if the second is, and else at most the first.
    doublings = max(math.ceil(math.log2(_ROOM * len(codes) / (count + 1)) - math.log2(alpha)), 1)
    longer = min((count + 1) * 2**doublings - 1, _MOST_PERMUTATIONS)
    if longer > count and alpha * (longer + 1) >= 1:
        seconds = pvalues_of(held_back(count, alpha / _ROOM), longer, "Permuting further")
        pvalues, count = pvalues | {c: min(p, pvalues[c]) for c, p in seconds.items()}, longer
    if held := held_back(count, alpha):
        notes.append(
            f"The p-values of {counted(len(held), 'group')} are as small as the permutations "
            "allow, but alpha is smaller."
        )
    return {code: (pvalues[code], pvalue, columns[code]) for code, pvalue in adjusted().items()}


def _adjust(pvalues: np.ndarray, has_control: bool) -> np.ndarray:
    """Tests that share a control agree more than independent ones, as Benjamini and Hochberg need.

    Those against the rest may disagree, and Holm's (1979) method holds however they depend.
    """
    from scipy.stats import false_discovery_control

    if has_control:
        return false_discovery_control(pvalues)
    order = np.argsort(pvalues)
    rising = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(rising, 1)[np.argsort(order)]


def _exact(pvalue: np.ndarray, num_permutations: int) -> float:
    check_overflow(pvalue)
    return round(float(pvalue) * (num_permutations + 1)) / (num_permutations + 1)
