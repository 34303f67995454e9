"""Compares the groups of one table, from its cells to the verdict."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from kms_jax._tools.changes.analysis import host_generator
from kms_jax._tools.changes.ranked import RankedTable
from kms_jax._tools.groups import distances
from kms_jax._tools.groups.members import Members, find_members, label_column
from kms_jax._tools.groups.pairs import GroupedRows
from kms_jax._tools.groups.pvalues import column_level, run_tests
from kms_jax._tools.groups.result import Group, GroupVerdict, Setting
from kms_jax._tools.method import MOST_ROWS, Settings
from kms_jax._tools.spelling import counted, listing
from kms_jax._tools.tables import encoding
from kms_jax._tools.tables.dataset import Dataset, prepare
from kms_jax._tools.tables.design import settle
from kms_jax._tools.tables.reading.table import Table
from kms_jax._tools.tables.selection import Selection


def _given_labels(option: str, table: Table, selection: Selection) -> Any:
    """Clusters or strata as `prepare` takes them: names, or the one sample's labels."""
    given, names = getattr(selection, option), selection.names_in(option)
    if given is None or isinstance(given, str | int) or 0 < len(names) != len(table.row_numbers):
        return given
    texts, places = label_column(option, given, table, selection).distinct
    if {"", "nan"} & set(texts):
        raise ValueError(f"{option} has a missing label: give every row one.")
    return (np.unique(texts, return_inverse=True)[1][places],)


def _typed(table: Table, members: Members, selection: Selection) -> tuple[Dataset, np.ndarray]:
    """The rows that have a group, with periods oldest first, and their groups."""
    steps = np.diff(members.codes[members.codes >= 0])
    is_by_time = members.period is not None and not steps.min() < 0 < steps.max()
    labels = {name: _given_labels(name, table, selection) for name in ("clusters", "strata")}
    selection = dataclasses.replace(selection, is_by_time=is_by_time, **labels)
    dataset = prepare([table], selection)
    codes = members.codes[np.searchsorted(table.row_numbers, dataset.row_numbers[0])]
    if lost := int(np.sum(codes < 0)):
        dataset.notes.append(f"Left out {counted(lost, 'row')} with no {members.by!r}.")
    if (is_reversed := members.period and steps.sum() < 0) or lost:
        kept = np.flatnonzero(codes >= 0)[:: -1 if is_reversed else 1]
        dataset, codes = dataset.take([kept]), codes[kept]
    order = np.argsort(codes, kind="stable")
    samples = np.split(order, 1 + np.flatnonzero(np.diff(codes[order])))
    settle(dataset, samples, selection, tests=True, estimates=True)
    dataset.notes += members.notes
    return dataset, codes


def _choose_control(grouped: GroupedRows, members: Members, selection: Selection) -> int | None:
    if members.control is not None and (lack := grouped.lack(grouped.rows_of(members.control))):
        raise ValueError(f"The control {members.names[members.control]!r} has only {lack}.")
    if members.control is not None or members.period is None:
        return members.control
    # Data often begins late in a period, and a small control would weaken every comparison.
    sizes = np.bincount(grouped.codes)
    full = np.flatnonzero(2 * sizes >= np.median(sizes)).tolist()
    if control := next((code for code in full if not grouped.lack(grouped.rows_of(code))), 0):
        grouped.dataset.notes.append(
            f"The control is {members.names[control]!r}, as earlier periods have few rows. "
            f"{selection.option('control')} chooses another."
        )
    return control


def analyse_groups(
    table: Table, by: Any, control: Any, selection: Selection, settings: Settings, standardize: Any
) -> GroupVerdict:
    """`compare_groups`, once the table is read. The command line enters here."""
    members = find_members(table, by, control, selection)
    (dataset, of_rows), names = _typed(table, members, selection), members.names
    ranked, alpha = RankedTable.of(dataset), float(settings.alpha)  # type: ignore[arg-type]
    dataset, rng = ranked.dataset, host_generator(settings.key)
    grouped = GroupedRows(dataset, of_rows, ranked.encoded.rows, rng)
    reference = _choose_control(grouped, members, selection)
    obstacles = {c: grouped.obstacle(c, reference) for c in range(len(names)) if c != reference}
    untested = {names[code]: obstacle for code, obstacle in obstacles.items() if obstacle}
    if not (codes := [code for code, obstacle in obstacles.items() if not obstacle]):
        reasons = [f"{name}: {reason}" for name, reason in untested.items()]
        raise ValueError(f"No group can be tested ({listing(reasons, 3)}).")

    # As in `compare`, the test ranks all columns but pixels. A distance keeps any array's units.
    has_pixels = table.array is not None and table.array.ndim > 2
    ranks = not has_pixels if standardize is None else standardize
    scales = table.array is None if standardize is None else standardize
    tests = run_tests(grouped, codes, reference, ranked, settings, ranks)
    pairs = [] if reference is not None else list(itertools.combinations(codes, 2))
    comparisons = [(code, reference) for code in codes]
    comparisons += [pair for pair in pairs if not grouped.obstacle(*pair)]
    plain = encoding.plain(dataset, standardize=scales).rows
    estimates, kernel = distances.estimate_all(grouped, plain, comparisons, settings)

    sizes, groups = np.bincount(of_rows, minlength=len(names)).tolist(), {}
    for code, (pvalue, adjusted, columns) in tests.items():
        value, low, high = estimates[code, reference].tolist()
        groups[code] = Group(names[code], sizes[code], pvalue, adjusted, value, low, high, columns)
    codes.sort(key=lambda c: (groups[c].adjusted_pvalue, -groups[c].lower, groups[c].pvalue))
    matrix = np.zeros((len(names), len(names)))
    for a, b in pairs:
        matrix[a, b] = matrix[b, a] = estimates.get((a, b), [np.nan])[0]

    notes = list(dataset.notes)
    unknown = [f"{names[a]} against {names[b]}" for a, b in pairs if np.isnan(matrix[a, b])]
    if unknown := [group.name for group in groups.values() if np.isnan(group.value)] + unknown:
        cause = "too few rows share strata, or the kernel overflows"
        notes.append(f"There is no distance for {listing(unknown, 4)}: {cause}.")
    if faint := [g.name for g in groups.values() if g.value == 0 and g.adjusted_pvalue <= alpha]:
        notes.append(f"The difference in {listing(faint, 4)} is too faint to give a distance.")
    if max(sizes[code] for code in codes) > MOST_ROWS:
        notes.append(f"Each estimate took at most {MOST_ROWS:,} random rows of a group.")
    pvalue, width = groups[codes[0]].adjusted_pvalue, len(dataset.variables)
    control_size = 0 if reference is None else sizes[reference]
    return GroupVerdict(
        groups=[groups[code] for code in codes],
        pvalue=pvalue,
        reject=pvalue <= alpha,
        control=None if reference is None else names[reference],
        matrix=matrix[np.ix_(codes, codes)] if reference is None else None,
        untested=untested,
        kernel=kernel,
        left_out=dataset.left_out,
        notes=notes,
        _setting=Setting(members, alpha, column_level(settings), control_size, width),
    )
