"""Turns one or two tables into two samples of typed columns, and records what it did."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from kms_jax._tools.method import Dependence, coarser_type, label_codes, refuse_batches, round_like
from kms_jax._tools.spelling import counted, listing
from kms_jax._tools.tables import grouping
from kms_jax._tools.tables.matching import check_names, choose_columns
from kms_jax._tools.tables.reading.table import Column, Table
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.typing.pooled import Typing
from kms_jax._tools.tables.typing.roles import SORTED_NUMBERS
from kms_jax._tools.tables.variables import Variable, make_variable, set_aside, suspected_code

# A file of numbers with this many columns for each row may have been saved on its side.
_WIDE = 3
_FIRST_TIMES = 1000
_BY_CHOICE = "excluded", "clusters", "strata", "empty"


@dataclasses.dataclass
class Dataset:
    labels: list[str]
    # Each sample's rows, as the user counts them.
    row_numbers: list[np.ndarray]
    variables: list[Variable]
    left_out: dict[str, str] = dataclasses.field(default_factory=dict)
    dropped_rows: list[int] = dataclasses.field(default_factory=lambda: [0, 0])
    notes: list[str] = dataclasses.field(default_factory=list)
    # Whether either sample was a plain array, and both arrays if they needed no work.
    has_array: bool = False
    arrays: list[np.ndarray] | None = None
    # Codes for the pooled rows.
    clusters: np.ndarray | None = None
    strata: np.ndarray | None = None
    # What is kept of the columns that were left out, and whether one shows the rows to be in time.
    set_aside: list[Variable] = dataclasses.field(default_factory=list)
    is_in_time: bool = False
    # What `design.settle` found.
    dependence: Dependence = Dependence()  # noqa: RUF009

    @property
    def n(self) -> int:
        return len(self.row_numbers[0])

    @property
    def sizes(self) -> list[int]:
        return list(map(len, self.row_numbers))

    def rows_by_sample(self) -> list[np.ndarray]:
        return np.split(np.arange(sum(self.sizes)), [self.n])

    def design(self, x: np.ndarray, y: np.ndarray) -> list[Any]:
        """The clusters and the strata of two samples of these rows, as a test takes them."""
        return [None if own is None else (own[x], own[y]) for own in (self.clusters, self.strata)]

    def take(self, rows: Sequence[np.ndarray]) -> "Dataset":
        """The data set whose two samples are these pooled rows."""
        both, numbers = np.concatenate(rows), np.concatenate(self.row_numbers)
        return dataclasses.replace(
            self,
            row_numbers=[numbers[kept] for kept in rows],
            variables=[variable.take(both) for variable in self.variables],
            set_aside=[variable.take(both) for variable in self.set_aside],
            arrays=None,
            clusters=None if self.clusters is None else self.clusters[both],
            strata=None if self.strata is None else self.strata[both],
        )


def _whole_arrays(tables: Sequence[Table], selection: Selection) -> list[np.ndarray] | None:
    """Two arrays whose columns need no typing, which would be slow on thousands of pixels."""
    arrays = [table.array for table in tables if table.array is not None]
    names_columns = selection.names_in("clusters") or selection.names_in("strata")
    if len(arrays) != 2 or selection.chooses_columns or names_columns:
        return None
    return arrays if all(np.isfinite(array).all() for array in arrays) else None


def _array_variables(dataset: Dataset, arrays: list[np.ndarray], first: int) -> list[Variable]:
    rows = [array.reshape(len(array), -1) for array in arrays]
    if rows[0].shape[1] != rows[1].shape[1] or (
        min(a.ndim for a in arrays) > 2 and arrays[0].shape[1:] != arrays[1].shape[1:]
    ):
        raise ValueError(
            f"{' and '.join(dataset.labels)} must have the same dimension, but their rows "
            f"have shapes {arrays[0].shape[1:]} and {arrays[1].shape[1:]}."
        )
    narrow = coarser_type(*(array.dtype for array in arrays))
    pooled = np.concatenate([round_like(sample, narrow) for sample in rows])
    return [Variable(f"column {index}", values) for index, values in enumerate(pooled.T, first)]


def _is_sorted(times: Column) -> bool:
    """By their first cells, as text or as numbers."""
    cells = times.cells[:_FIRST_TIMES]
    cells = np.array(cells.to_pylist(), str) if times.is_text else cells
    rises, falls = (cells[1:] > cells[:-1]).sum(), (cells[1:] < cells[:-1]).sum()
    return bool(min(rises, falls) == 0 < max(rises, falls))


def _with_typed_columns(dataset: Dataset, typing: Typing) -> Dataset:
    tables, selection, grouping_notes = typing.tables, typing.selection, list[str]()
    check_names(typing)
    groups = grouping.split_rows(typing, grouping_notes)
    dataset.clusters = grouping.column_codes(typing, "clusters", grouping_notes)
    dataset.strata = grouping.column_codes(typing, "strata", grouping_notes)
    chosen, left_out = choose_columns(typing)
    dataset.left_out = {
        name: "row numbers" if reason == SORTED_NUMBERS else reason
        for name, (reason, _) in left_out.items()
    }
    dataset.notes = notes = [note for table in tables for note in table.notes]
    dataset.variables = [make_variable(typing.pool(parts), typing, notes) for parts in chosen]
    if len({table.is_named for table in tables}) == 2:
        notes.append("Only one table names its columns, so they were matched by position.")
    is_wide = len(tables[0].columns) > _WIDE * dataset.n
    are_numbers = all(variable.levels is None for variable in dataset.variables[1:])
    if selection.flags and tables[0].is_named and is_wide and are_numbers:
        notes.append("Each row was taken as one sample. If each column is one, pass --transpose.")
    notes += grouping_notes

    for name, (reason, parts) in () if selection.stream else left_out.items():
        if reason not in _BY_CHOICE and len(parts) == len(tables):
            dataset.set_aside.append(set_aside(name, typing.pool(parts), reason))
        dataset.is_in_time |= reason == "timestamps" and all(map(_is_sorted, parts))
    dataset.is_in_time |= selection.is_by_time
    if not groups:
        return dataset
    return dataclasses.replace(dataset.take(list(groups.values())), labels=list(groups))


def _drop_incomplete(dataset: Dataset, selection: Selection) -> Dataset:
    gaps = {v.name: np.isnan(v.values) for v in dataset.variables}
    incomplete = np.any(list(gaps.values()), axis=0)
    if not incomplete.any():
        return dataset
    counts = collections.Counter({name: gap.sum() for name, gap in gaps.items() if gap.any()})
    causes = ", ".join(f"{name!r} in {count:,}" for name, count in counts.most_common(8))
    causes += f" and {len(counts) - 8} more columns" * (len(counts) > 8)
    rows = dataset.rows_by_sample()[: len(dataset.labels)]
    kept = dataset.take([own[~incomplete[own]] for own in rows])
    kept.dropped_rows = [int(incomplete[own].sum()) for own in rows]
    for label, size in zip(kept.labels, kept.sizes, strict=True):
        if size < 2:
            raise ValueError(
                f"{label} has {counted(size, 'row')} without a missing value. Missing are "
                f"{causes}. Leave such columns out with {selection.option('exclude')}, or keep "
                f"the rows with {selection.option('missing', 'keep')}."
            )
    losses = zip(kept.labels, kept.dropped_rows, strict=True)
    lost = " and ".join(f"{counted(count, 'row')} of {label}" for label, count in losses if count)
    kept.notes.append(f"Dropped {lost} with a missing or unreadable value: {causes}.")
    return kept


def _code_notes(dataset: Dataset, selection: Selection) -> list[str]:
    holders = collections.defaultdict(list)
    for variable in dataset.variables:
        if (code := suspected_code(variable)) is not None:
            holders[variable.spell(code)].append(variable.name)
    return [
        f"{code} looks like a code for a missing value in {listing(names, 4)}, but was kept as a "
        f"number. {selection.option('na_values', code)} makes it missing."
        for code, names in holders.items()
    ]


def prepare(tables: Sequence[Table], selection: Selection) -> Dataset:
    """Takes two tables, one that `selection.group_by` splits, or a stream's reference."""
    dataset = Dataset([t.path for t in tables], [t.row_numbers for t in tables], [])
    dataset.has_array = any(table.array is not None for table in tables)
    for table in tables:
        if table.array is not None:
            refuse_batches(table.path, table.array.shape)
    dataset.arrays = _whole_arrays(tables, selection)
    if dataset.arrays:
        # The command line counts columns from 1, and Python from 0.
        dataset.variables = _array_variables(dataset, dataset.arrays, int(selection.flags))
    else:
        dataset = _with_typed_columns(dataset, Typing(tables, selection))
    sizes = dataset.sizes
    for option in ("clusters", "strata"):
        if (labels := getattr(selection, option)) is not None and not selection.names_in(option):
            setattr(dataset, option, label_codes(option, labels, sizes))
    if dataset.arrays is None:
        if selection.missing == "drop":
            dataset = _drop_incomplete(dataset, selection)
        dataset.notes += _code_notes(dataset, selection)
    dataset.notes = list(dict.fromkeys(dataset.notes))
    return dataset
