"""The verdict on many groups in plain words, and the orders in which they are shown."""

import numpy as np

from kms_jax._tools.groups.result import Group, GroupVerdict, setting_of
from kms_jax._tools.report.text import printable, remarks, shorten, smaller_pvalue
from kms_jax._tools.spelling import confidence
from kms_jax._tools.tables.reading.table import counted, listing

_MOST_GROUPS, _MOST_UNTESTED = 24, 8


def differs(verdict: GroupVerdict, group: Group) -> bool:
    return group.adjusted_pvalue <= setting_of(verdict).alpha


def in_order(verdict: GroupVerdict) -> list[Group]:
    """Periods in time order, and other groups with the clearest difference first."""
    setting = setting_of(verdict)
    return sorted(verdict.groups, key=lambda g: g.name) if setting.period else verdict.groups


def clustered(matrix: np.ndarray) -> list[int]:
    """An order in which like groups stand together."""
    from scipy.cluster import hierarchy
    from scipy.spatial.distance import squareform

    if len(matrix) < 3:
        return list(range(len(matrix)))
    apart = squareform(np.nan_to_num(matrix, nan=np.nanmax(matrix)))
    return hierarchy.leaves_list(
        hierarchy.linkage(apart, "average", optimal_ordering=True)
    ).tolist()


def reference(verdict: GroupVerdict) -> str:
    return "the rest" if verdict.control is None else repr(shorten(verdict.control))


def headline(verdict: GroupVerdict) -> str:
    setting, count = setting_of(verdict), sum(differs(verdict, group) for group in verdict.groups)
    of_all, against = counted(len(verdict.groups), setting.period or "group"), reference(verdict)
    if not count:
        return f"No difference from {against} found in {of_all}: p-value {verdict.pvalue:.3g}."
    return (
        f"{count:,} of {of_all} {'differs' if count == 1 else 'differ'} from {against}, at a false "
        f"discovery rate of {100 * setting.alpha:.12g}%."
    )


def summary(verdict: GroupVerdict) -> list[str]:
    setting = setting_of(verdict)
    control = f", beside the control's {setting.control_size:,}," * (verdict.control is not None)
    lines = [
        f"Compared {sum(group.size for group in verdict.groups):,} rows by {shorten(setting.by)!r}"
        f"{control} in {counted(setting.num_columns, 'column')}."
    ]
    if verdict.matrix is not None and verdict.reject and len(verdict.groups) > 2:
        pairs = np.where(np.eye(len(verdict.matrix), dtype=bool), np.nan, verdict.matrix)
        for word, find in (("Nearest", np.nanargmin), ("Furthest", np.nanargmax)) * bool(
            np.isfinite(pairs).any()
        ):
            a, b = np.unravel_index(find(pairs), pairs.shape)
            names = (repr(shorten(verdict.groups[i].name)) for i in (a, b))
            lines.append(f"{word} pair: {' and '.join(names)}, {pairs[a, b]:.3g} apart.")
    return lines


def header(verdict: GroupVerdict) -> list[str]:
    setting = setting_of(verdict)
    interval = f"{confidence(setting.alpha)} interval"
    return [setting.period or "group", "rows", "distance", interval, "adjusted p", "changed most"]


def cells(verdict: GroupVerdict, group: Group) -> list[str]:
    """A group's row of the table, but for its columns."""
    largest = max((g.upper for g in verdict.groups if 0 < g.upper < np.inf), default=1)
    decimals = 2 - int(np.floor(np.log10(largest)))
    form = f".{max(decimals, 0)}f" if -4 < decimals < 7 else ".3g"
    interval = f"{group.lower:{form}} to {group.upper:{form}}"
    return [
        group.name,
        f"{group.size:,}",
        f"{group.value:{form}}",
        interval,
        f"{group.adjusted_pvalue:.2g}",
    ]


def changes(verdict: GroupVerdict, group: Group) -> list[tuple[str, str]]:
    """The names and descriptions of the changed columns, if the group differs."""
    alpha = setting_of(verdict).alpha
    found = [column for column in group.columns if smaller_pvalue(column) <= alpha]
    return [(column.name, column.description) for column in found] * differs(verdict, group)


def untested_lines(verdict: GroupVerdict, most: int | None = None) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for name, reason in verdict.untested.items():
        by_reason.setdefault(reason, []).append(name)
    return [
        f"Not tested: {listing(names, most or len(names))} ({reason})."
        for reason, names in by_reason.items()
    ]


def verdict(found: GroupVerdict, rest: str = ".groups and .notes") -> list[str]:
    """The lines to print. `rest` says where all that does not fit can be read."""
    groups = in_order(found) if len(found.groups) <= _MOST_GROUPS else found.groups[:_MOST_GROUPS]
    rows = [header(found)]
    for group in groups:
        name, *figures = cells(found, group)
        changed = ", ".join(shorten(column, 20) for column, _ in changes(found, group))
        rows.append([shorten(printable(name), 24), *figures, changed])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if more := found.groups[len(groups) :]:
        differing = sum(differs(found, group) for group in more)
        table.append(f"  and {len(more):,} more, of which {differing:,} differ: see {rest}.")
    notes = remarks(untested_lines(found, _MOST_UNTESTED), found.left_out, found.notes, rest)
    return [headline(found), *summary(found), "", *table, *notes]
