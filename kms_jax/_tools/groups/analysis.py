"""Compares the groups of one table, from its cells to the verdict."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from kms_jax._testing.settings import Settings
from kms_jax._tools.changes.recipe import RankedTable
from kms_jax._tools.groups import distances
from kms_jax._tools.groups.members import Members, find_members, label_column
from kms_jax._tools.groups.pairs import GroupedRows
from kms_jax._tools.groups.result import Group, GroupVerdict, Setting
from kms_jax._tools.groups.tests import adjust, run_tests
from kms_jax._tools.tables import encoding
from kms_jax._tools.tables.dataset import Dataset, prepare
from kms_jax._tools.tables.dependence import serial_notes
from kms_jax._tools.tables.grouping import block_codes
from kms_jax._tools.tables.reading.table import Table, counted, listing
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.ties import without_rounding


def _given_codes(option: str, table: Table, selection: Selection) -> np.ndarray | None:
    """Codes for clusters or strata that were given as a label for each row, and not by name."""
    given = getattr(selection, option)
    if given is None or isinstance(given, str | int):
        return None
    is_text = isinstance(given, list | tuple) and all(isinstance(name, str) for name in given)
    if is_text and len(given) != len(table.row_numbers):
        return None
    texts, places = label_column(option, given, table, selection).distinct
    if {"", "nan"} & set(texts):
        raise ValueError(f"{option} has a missing label: give every row one.")
    return places


def _typed(table: Table, members: Members, selection: Selection) -> tuple[Dataset, np.ndarray]:
    """The rows that have a group, and their groups."""
    if selection.block_size is not None and selection.clusters is not None:
        raise ValueError("Give clusters or block_size, not both.")
    given = {name: _given_codes(name, table, selection) for name in ("clusters", "strata")}
    labels: dict[str, Any] = {name: codes for name, codes in given.items() if codes is not None}
    unnamed: dict[str, Any] = dict.fromkeys(["block_size", *labels])
    dataset = prepare([table], dataclasses.replace(selection, **unnamed))
    kept = np.searchsorted(table.row_numbers, dataset.row_numbers[0])
    dataset = dataclasses.replace(dataset, **{name: codes[kept] for name, codes in labels.items()})
    codes = members.codes[kept]
    if lost := int(np.sum(codes < 0)):
        dataset.notes.append(f"Left out {counted(lost, 'row')} with no {members.by!r}.")
        dataset, codes = dataset.take([np.flatnonzero(codes >= 0)]), codes[codes >= 0]
    if selection.block_size is not None:
        dataset.clusters = np.zeros(len(codes), int)
        for code in range(len(members.names)):
            blocks = block_codes(int(np.sum(codes == code)), selection.block_size)
            dataset.clusters[codes == code] = dataset.clusters.max() + 1 + blocks
    dataset.variables = list(map(without_rounding, dataset.variables))
    return dataset, codes


def _choose_control(grouped: GroupedRows, members: Members) -> int | None:
    if members.control is None and members.period is not None:
        usable = (c for c in range(len(members.names)) if not grouped.lack(grouped.rows_of(c)))
        return next(usable, 0)
    if members.control is not None and (lack := grouped.lack(grouped.rows_of(members.control))):
        raise ValueError(f"The control {members.names[members.control]!r} has only {lack}.")
    return members.control


def _matrix(codes: list[int], estimates: dict[distances.Comparison, np.ndarray]) -> np.ndarray:
    matrix = np.zeros((len(codes), len(codes)))
    for (i, a), (j, b) in itertools.combinations(enumerate(codes), 2):
        matrix[i, j] = matrix[j, i] = estimates.get((min(a, b), max(a, b)), [np.nan])[0]
    return matrix


def analyse_groups(
    table: Table,
    by: Any,
    control: Any,
    period: str | None,
    selection: Selection,
    settings: Settings,
    standardize: bool | None,
) -> GroupVerdict:
    """`compare_groups`, once the table is read. The command line enters here."""
    members = find_members(table, by, control, period, selection)
    (dataset, of_rows), names = _typed(table, members, selection), members.names
    rng = np.random.default_rng(np.asarray(jax.random.key_data(settings.key)).tolist())
    grouped, alpha = GroupedRows.of(dataset, of_rows, rng), float(settings.alpha)  # type: ignore[arg-type]
    reference = _choose_control(grouped, members)
    obstacles = {c: grouped.obstacle(c, reference) for c in range(len(names)) if c != reference}
    untested = {names[code]: obstacle for code, obstacle in obstacles.items() if obstacle}
    if not (codes := [code for code, obstacle in obstacles.items() if not obstacle]):
        reasons = [f"{name}: {reason}" for name, reason in untested.items()]
        raise ValueError(f"No group can be tested ({listing(reasons, 3)}).")

    # As in `compare`, the test ranks all columns but pixels. A distance keeps any array's units.
    has_pixels = table.array is not None and table.array.ndim > 2
    ranks, scales = (
        (not has_pixels, table.array is None) if standardize is None else [standardize] * 2
    )
    ranked = RankedTable.of(dataset)
    tests = run_tests(grouped, codes, reference, ranked, settings, ranks)
    comparisons: list[distances.Comparison] = [(code, reference) for code in codes]
    if reference is None:
        comparisons += [
            pair for pair in itertools.combinations(codes, 2) if not grouped.obstacle(*pair)
        ]
    plain = encoding.plain(dataset, standardize=scales).rows
    estimates, kernel = distances.estimate_all(grouped, plain, comparisons, settings)

    sizes = np.bincount(of_rows, minlength=len(names))
    adjusted = adjust(np.array([test.pvalue for test in tests]))
    groups = {}
    for code, test, pvalue in zip(codes, tests, adjusted.tolist(), strict=True):
        value, lower, upper = estimates[code, reference].tolist()
        size, pvalue = int(sizes[code]), float(f"{pvalue:.12g}")
        groups[code] = Group(
            names[code], size, test.pvalue, pvalue, value, lower, upper, test.columns
        )
    codes.sort(key=lambda c: (groups[c].adjusted_pvalue, -groups[c].lower, groups[c].pvalue))

    # Within one group, as a file that is sorted by group says nothing of its rows' dependence.
    sides = [np.flatnonzero(of_rows == code) for code in np.argsort(-sizes)[:2]]
    notes = dataset.notes + serial_notes(*ranked.take(sides)[:2], selection)
    if any(test.is_trimmed for test in tests):
        notes.append(
            "Clusters differ in size, so random rows of the larger ones sat out of the tests."
        )
    if sizes[codes].max() > distances.MOST_ROWS:
        notes.append(f"Each estimate took at most {distances.MOST_ROWS:,} random rows of a group.")
    pvalue = groups[codes[0]].adjusted_pvalue
    control_size = 0 if reference is None else int(sizes[reference])
    return GroupVerdict(
        groups=[groups[code] for code in codes],
        pvalue=pvalue,
        reject=pvalue <= alpha,
        control=None if reference is None else names[reference],
        matrix=_matrix(codes, estimates) if reference is None else None,
        untested=untested,
        kernel=kernel,
        left_out=dataset.left_out,
        notes=notes,
        _setting=Setting(members.by, period, alpha, control_size, len(dataset.variables), names),
    )
