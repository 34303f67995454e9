"""`compare_groups` and its result: which of many groups differ, how far, and in what."""

import dataclasses
from typing import TYPE_CHECKING, Any

from jax import Array
from jax.sharding import Mesh

from kms_jax._tools.groups.analysis import analyse_groups
from kms_jax._tools.groups.pvalues import check_settings
from kms_jax._tools.groups.result import GroupVerdict
from kms_jax._tools.method import KernelLike, refuse_traced
from kms_jax._tools.report.groups import GroupReport
from kms_jax._tools.report.text import printable
from kms_jax._tools.spelling import for_json
from kms_jax._tools.tables.reading.in_memory import read_frame
from kms_jax._tools.tables.selection import Names, select

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GroupComparison(GroupVerdict):
    """Which groups differ, how far, and in which columns. `print` it for the verdict.

    Attributes:
        groups: A `Group` for each that was tested, the clearest difference first.
        pvalue: For whether any group differs at all. It is the least adjusted p-value.
        reject: Whether `pvalue <= alpha`.
        control: The control's name, or None.
        matrix: [groups, groups] the estimated distance of every pair, in the order of `groups`. It
            is None with a control, and NaN for a pair without enough rows in common strata.
        untested: For each group that could not be tested, the reason.
        kernel: The kernel of all distances, with its bandwidth filled in.
        left_out: The reason for each column that was not compared.
        notes: Every guess that was made, and how to override it.
    """

    def to_dict(self) -> dict[str, Any]:
        """Everything but the kernel, as values that `json` takes."""
        fields = {
            "pvalue": self.pvalue,
            "reject": self.reject,
            "alpha": self._setting.alpha,
            "by": self._setting.members.by,
            "period": self._setting.members.period,
            "control": self.control,
            "groups": self.groups,
            "matrix": None if self.matrix is None else self.matrix.tolist(),
            "untested": self.untested,
            "left_out": self.left_out,
            "notes": self.notes,
        }
        return for_json(fields)

    def to_html(self) -> str:
        """One self-contained page, which loads nothing and runs no script."""
        return self._repr_html_(title=f"Groups by {self._setting.members.by}")

    def plot(self) -> "Figure":
        """A matplotlib figure of each group's interval, and without a control of all pairs."""
        from kms_jax._tools.report import group_plots

        return group_plots.overview(GroupReport(self))

    def __str__(self) -> str:
        return "\n".join(map(printable, GroupReport(self).lines()))

    __repr__ = __str__

    def _repr_html_(self, title: str = "") -> str:
        from kms_jax._tools.report.page import render

        (figure := self.plot()).suptitle("")
        untested = [f"{name}: {why}" for name, why in self.untested.items()]
        return render("groups.html", GroupReport(self), figure, title=title, untested=untested)


def compare_groups(
    table: Any,
    by: Any,
    *,
    key: Array,
    control: Any = None,
    period: str | None = None,
    date_format: str | None = None,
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
) -> GroupComparison:
    """Finds which groups of rows differ from a control or from the rest, how far, and in what.

    It takes up to 1,000 groups with a control, and 50 without. It runs on the host. The arguments
    that are not described here are those of `compare`.

    Args:
        table: Any table or array that `compare` takes.
        by: The column that holds each row's group, or a label for each row.
        key: Draws the permutations and the folds.
        control: The group that each other is compared with. Without one, each group is compared
            with all the others together, and every pair's distance is estimated.
        period: `"day"`, `"week"`, `"month"`, `"quarter"` or `"year"`, if `by` holds dates. The
            control is then the first full period by default, or one such as `"2024-03"`.
        date_format: How they are written, where that is unclear: as for `strptime`, such as
            `"%d/%m/%y"`, or `"excel"` for a spreadsheet's days, or `"unix"` for time since 1970.
        num_permutations: For each group. One gets more where that could decide its verdict.
        alpha: The false discovery rate, and the chance that an interval misses.
        clusters: As in `compare`, or a label for each row.
        strata: Likewise.
        standardize: Whether the columns' units are ignored. By default the tests do so except in
            images, and the distances do so except in arrays.
        kernel: One for all groups. By default Gaussian, with the median distance between all rows.
        mesh: Devices to share the groups among. The result does not depend on it.
    """
    reason = "compare_groups runs on the host: under jit or vmap, use estimate."
    refuse_traced(reason, table, by, key, alpha)
    settings = check_settings(key, kernel, num_permutations, alpha, rank, mesh)
    options = dict(clusters=clusters, strata=strata, block_size=block_size)
    options |= dict(missing=missing, decimal=decimal, period=period, date_format=date_format)
    options["by"] = str(by) if isinstance(by, str | int) else None
    selection = select(columns, exclude, categorical, numeric, na_values, **options)
    if isinstance(by, str) and hasattr(table, "iloc") and by in table.index.names:
        # As in pandas' own `groupby`, the name may be that of the index.
        table = table.reset_index(by, drop=by in table)
    cells = read_frame("the table", table)
    verdict = analyse_groups(cells, by, control, selection, settings, standardize)
    return GroupComparison(**vars(verdict))
