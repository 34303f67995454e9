"""The verdict on many groups in plain words, and the orders in which they are shown."""

from collections.abc import Iterable

import numpy as np

from kms_jax._tools.groups.result import Group, GroupVerdict
from kms_jax._tools.report import text
from kms_jax._tools.report.charts import GREY, ORANGE
from kms_jax._tools.report.text import printable, shorten, smaller_pvalue
from kms_jax._tools.spelling import confidence, counted

_MOST_GROUPS, _MOST_UNTESTED = 24, 8  # So that the verdict fits one screen.


def clustered(matrix: np.ndarray) -> list[int]:
    """An order in which like groups stand together, by average linkage."""
    from scipy.cluster.hierarchy import leaves_list, linkage
    from scipy.spatial.distance import squareform

    if len(matrix) < 3:
        return list(range(len(matrix)))
    apart = squareform(np.nan_to_num(matrix, nan=np.nanmax(matrix)))
    return leaves_list(linkage(apart, "average", optimal_ordering=True)).tolist()


def largest_bound(groups: Iterable[Group]) -> float:
    return max((group.upper for group in groups if 0 < group.upper < np.inf), default=1)


class GroupReport:
    """What the text, the page and the plot all say."""

    def __init__(self, verdict: GroupVerdict) -> None:
        self.verdict, self.setting, groups = verdict, verdict._setting, verdict.groups
        self.members = self.setting.members
        self.groups = self._in_order(groups)
        self.reference = "the rest" if verdict.control is None else repr(shorten(verdict.control))
        self.largest, self.noun = largest_bound(groups), self.members.period or "group"
        self.interval = f"{confidence(self.setting.alpha)} interval"
        self.header = [self.noun, "rows", "distance", self.interval, "adjusted p", "changed most"]

    def _in_order(self, groups: list[Group]) -> list[Group]:
        """Periods are in time order, and other groups have the clearest difference first."""
        return sorted(groups, key=lambda group: group.name) if self.members.period else groups

    def differs(self, group: Group) -> bool:
        return group.adjusted_pvalue <= self.setting.alpha

    def colour(self, group: Group) -> str:
        return ORANGE if self.differs(group) else GREY

    @property
    def headline(self) -> str:
        of_all, against = counted(len(self.groups), self.noun), f"from {self.reference}"
        if count := sum(map(self.differs, self.groups)):
            rate = f"at a false discovery rate of {100 * self.setting.alpha:.12g}%"
            return f"{count:,} of {of_all} differ{'s' * (count == 1)} {against}, {rate}."
        return f"No difference {against} found in {of_all}: p-value {self.verdict.pvalue:.3g}."

    @property
    def summary(self) -> list[str]:
        verdict, setting, size = self.verdict, self.setting, sum(g.size for g in self.groups)
        beside = f", beside the control's {setting.control_size:,},"
        control = "" if verdict.control is None else beside
        columns = counted(setting.num_columns, "column")
        lines = [f"Compared {size:,} rows by {shorten(self.members.by)!r}{control} in {columns}."]
        if verdict.matrix is None or not verdict.reject or len(verdict.groups) < 3:
            return lines
        pairs = np.where(np.eye(len(verdict.matrix), dtype=bool), np.nan, verdict.matrix)
        if np.isfinite(pairs).any():
            for word, index in ("Nearest", np.nanargmin(pairs)), ("Furthest", np.nanargmax(pairs)):
                a, b = (shorten(verdict.groups[i].name) for i in divmod(index, len(pairs)))
                lines.append(f"{word} pair: {a!r} and {b!r}, {pairs.flat[index]:.3g} apart.")
        return lines

    def cells(self, group: Group) -> list[str]:
        """A group's numbers in the table. All have the decimals that give the largest 3 digits."""
        decimals = 2 - int(np.floor(np.log10(self.largest)))
        form = f".{max(decimals, 0)}f" if -4 < decimals < 7 else ".3g"
        value, interval = f"{group.value:{form}}", f"{group.lower:{form}} to {group.upper:{form}}"
        value = f"{group.value:.1g}" if float(value) == 0 < group.value else value
        return [f"{group.size:,}", value, interval, f"{group.adjusted_pvalue:.2g}"]

    def changes(self, group: Group) -> list[tuple[str, str]]:
        """The names and descriptions of the changed columns, if the group differs."""
        level, first = self.setting.column_level, group.columns[0]
        found = [(c.name, c.description) for c in group.columns if smaller_pvalue(c) <= level]
        return (found or [(f"perhaps {first.name}", first.description)]) * self.differs(group)

    def lines(self, rest: str = ".groups and .notes") -> list[str]:
        """The verdict to print. `rest` says where all that does not fit can be read."""
        verdict, rows, more = self.verdict, [self.header], self.verdict.groups[_MOST_GROUPS:]
        for group in self._in_order(verdict.groups[:_MOST_GROUPS]):
            changed = ", ".join(shorten(column, 20) for column, _ in self.changes(group))
            rows.append([shorten(printable(group.name), 24), *self.cells(group), changed])
        lines = [self.headline, *self.summary, "", *text.aligned(rows)]
        if more:
            differing = sum(map(self.differs, more))
            lines.append(f"  and {len(more):,} more, of which {differing:,} differ: see {rest}.")
        untested = [f"Not tested: {s}." for s in text.by_reason(verdict.untested, _MOST_UNTESTED)]
        omissions = untested + text.left_out_lines(verdict.left_out)
        return lines + text.remarks(omissions, verdict.notes, rest)
