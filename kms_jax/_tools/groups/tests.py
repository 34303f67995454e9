"""Each group's p-value against the control or the rest, and the columns that changed most."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from kms_jax._arrays.pytree import replace
from kms_jax._boundary.inputs import as_sample
from kms_jax._boundary.progress import progress_of
from kms_jax._kernels.kernels import Gaussian
from kms_jax._testing.pooled.geometry import is_adaptive
from kms_jax._testing.pooled.recipe import Recipe
from kms_jax._testing.settings import Settings
from kms_jax._tools.changes.analysis import check_overflow
from kms_jax._tools.changes.findings import Finding, find_changes
from kms_jax._tools.changes.recipe import ColumnsRecipe, RankedTable, TableRecipe
from kms_jax._tools.groups.features import KEPT_ROWS, Pair, SharedTest
from kms_jax._tools.groups.pairs import GroupedRows
from kms_jax._tools.tables import encoding

# So many fit a line of the report.
_COLUMNS = 3
# Further permutations put the least adjusted p-value this far below the level.
_ROOM = 2.5


class Tested(NamedTuple):
    pvalue: float
    columns: list[Finding]
    # Whether rows of large clusters sat out.
    is_trimmed: bool


def adjust(pvalues: np.ndarray) -> np.ndarray:
    """For the false discovery rate, by the method of Benjamini and Hochberg (1995)."""
    from scipy.stats import false_discovery_control

    return false_discovery_control(pvalues)


def run_tests(
    grouped: GroupedRows,
    codes: Sequence[int],
    control: int | None,
    table: RankedTable,
    settings: Settings,
    standardize: bool,
) -> list[Tested]:
    alpha = float(settings.alpha)  # type: ignore[arg-type]
    busiest = grouped.order[np.argsort(grouped.codes[grouped.order] != control, kind="stable")]
    ranked = table.encoded.rows, grouped.fitted, busiest
    if standardize and is_adaptive(settings.kernel):
        for_test = for_columns = SharedTest(*ranked, settings, table.recipe(TableRecipe))
    else:
        plain = encoding.plain(grouped.dataset, standardize=standardize).rows
        plain = as_sample("the table", plain, recentre=settings.kernel.ignores_origin)[0]
        for_test = SharedTest(plain, grouped.fitted, busiest, settings, Recipe())
        default = replace(settings, kernel=Gaussian())
        for_columns = SharedTest(*ranked, default, table.recipe(ColumnsRecipe))

    def pairs(codes: Sequence[int], activity: str) -> Iterator[tuple[tuple[int, bool], Pair]]:
        for code in progress_of(codes, activity):
            places, sides = grouped.to_test(code, control)
            places, n = places[sides.is_tested], int(sides.is_tested[: sides.n].sum())
            pair = Pair(
                places, n, grouped.grouping(places, n), jax.random.fold_in(settings.key, code)
            )
            yield (code, not sides.is_tested.all()), pair

    def pvalues_of(codes: Sequence[int], count: int, activity: str) -> dict[int, float]:
        found = for_test.run(pairs(codes, activity), count, with_details=False)
        return {code: _exact(pvalue, count) for (code, _), (pvalue, _) in found}

    count, results = settings.num_permutations, {}
    apart = {} if for_test is for_columns else pvalues_of(codes, count, "Testing")
    outcomes = for_columns.run(pairs(codes, "Testing"), count, with_details=True)
    for (code, is_trimmed), (pvalue, details) in outcomes:
        # More rows than the test needs, so that a control has the same figures for every group.
        places, sides = grouped.pair(
            grouped.reference(code, control), grouped.rows_of(code), KEPT_ROWS
        )
        part = table.take(np.split(places, [sides.n]))
        findings, _ = find_changes(part, details, sides, alpha, _COLUMNS)
        columns = [finding for _, finding in findings]
        results[code] = Tested(apart.get(code) or _exact(pvalue, count), columns, is_trimmed)

    # A p-value at its floor may be far smaller. A longer test then gives a second one, and the less
    # of the two is valid: it is below the floor only if the second is, and else at most the first.
    pvalues, more = np.array([results[code].pvalue for code in codes]), _ROOM * len(codes) / alpha
    is_held_back = (pvalues <= 1 / (count + 1)) & (adjust(pvalues) > alpha / _ROOM)
    held_back = [code for code, is_held in zip(codes, is_held_back, strict=True) if is_held]
    longer = (count + 1) * 2 ** max(math.ceil(math.log2(more / (count + 1))), 1) - 1
    for code, second in pvalues_of(held_back, longer, "Permuting further").items():
        results[code] = results[code]._replace(pvalue=min(second, results[code].pvalue))
    return [results[code] for code in codes]


def _exact(pvalue: np.ndarray, num_permutations: int) -> float:
    check_overflow(pvalue)
    return round(float(pvalue) * (num_permutations + 1)) / (num_permutations + 1)
