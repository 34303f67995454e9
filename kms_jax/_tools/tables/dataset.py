"""Turns one or two tables into two samples of typed columns, and records what it did."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from kms_jax._boundary.precision import coarser_type, round_like
from kms_jax._tools.tables import grouping
from kms_jax._tools.tables.matching import choose_columns, find_column, is_named
from kms_jax._tools.tables.reading.table import Table, counted, listing
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.typing.pooled import Typing
from kms_jax._tools.tables.variables import Variable, make_variable, suspected_code

_WIDE = 3


@dataclasses.dataclass
class Dataset:
    labels: list[str]
    # Each sample's rows, as the user counts them.
    row_numbers: list[np.ndarray]
    variables: list[Variable]
    left_out: dict[str, str]
    dropped_rows: list[int]
    notes: list[str]
    # Whether either sample was a plain array, and both arrays if they needed no work.
    has_array: bool = False
    arrays: list[np.ndarray] | None = None
    # Codes for the pooled rows.
    clusters: np.ndarray | None = None
    strata: np.ndarray | None = None

    @property
    def n(self) -> int:
        return len(self.row_numbers[0])

    def take(self, rows: Sequence[np.ndarray]) -> "Dataset":
        """The data set whose two samples are these pooled rows."""
        both, numbers = np.concatenate(rows), np.concatenate(self.row_numbers)
        return dataclasses.replace(
            self,
            row_numbers=[numbers[kept] for kept in rows],
            variables=[variable.take(both) for variable in self.variables],
            arrays=None,
            clusters=None if self.clusters is None else self.clusters[both],
            strata=None if self.strata is None else self.strata[both],
        )


def _whole_arrays(tables: Sequence[Table], selection: Selection) -> Dataset | None:
    """Two arrays that need no work on their columns."""
    arrays = [table.array for table in tables if table.array is not None]
    if len(arrays) != 2 or selection.chooses_columns or grouping.names_columns(selection):
        return None
    if not all(np.isfinite(array).all() for array in arrays):
        return None
    rows = [array.reshape(len(array), -1) for array in arrays]
    if rows[0].shape[1] != rows[1].shape[1] or (
        min(a.ndim for a in arrays) > 2 and arrays[0].shape[1:] != arrays[1].shape[1:]
    ):
        raise ValueError(
            f"{tables[0].path} and {tables[1].path} must have the same dimension, but their rows "
            f"have shapes {arrays[0].shape[1:]} and {arrays[1].shape[1:]}."
        )
    narrow = coarser_type(*(array.dtype for array in arrays))
    pooled = np.concatenate([round_like(sample, narrow) for sample in rows])
    first = 1 if selection.flags else 0
    variables = [
        Variable(f"column {index}", values) for index, values in enumerate(pooled.T, first)
    ]
    labels, numbers = [t.path for t in tables], [t.row_numbers for t in tables]
    return Dataset(labels, numbers, variables, {}, [0, 0], [], True, arrays)


def _from_columns(tables: Sequence[Table], selection: Selection) -> Dataset:
    typing = Typing(tables, selection)
    files = typing.files
    for option in ("categorical", "numeric", "na_values"):
        for name in filter(None, getattr(selection, option)):
            if not any(is_named(column, [name]) for columns in files for column in columns):
                find_column(tables[0], files[0], name, selection.option(option))
    roles = grouping.find_roles(tables, typing, selection)
    chosen, skipped = choose_columns(tables, typing, roles.reasons, selection)
    named = next((index for index, table in enumerate(tables) if table.is_named), None)

    dataset = Dataset(
        labels=[table.path for table in tables],
        row_numbers=[table.row_numbers for table in tables],
        variables=[],
        left_out={name: skip.reason for name, skip in skipped.items()},
        dropped_rows=[0, 0],
        notes=[note for table in tables for note in table.notes],
        has_array=any(table.array is not None for table in tables),
        clusters=roles.clusters,
        strata=roles.strata,
    )
    for parts in chosen:
        leading = parts[named or 0]
        as_numbers, as_text = (
            is_named(leading, names) for names in (selection.numeric, selection.categorical)
        )
        if as_numbers and as_text:
            raise ValueError(f"Column {leading.name!r} cannot be both numeric and categorical.")
        name = leading.name or f"column {leading.position + 1}"
        name = f"column {name}" if named is None and not selection.flags else name
        wanted = as_numbers if as_numbers or as_text else None
        column = typing.pool(parts)
        variable, notes = make_variable(name, tables, column, wanted, selection)
        dataset.variables.append(
            dataclasses.replace(variable, position=leading.position, notation=column.notation)
        )
        dataset.notes += notes
    if len({table.is_named for table in tables}) == 2:
        dataset.notes.append("Only one table names its columns, so they were matched by position.")
    if selection.flags and tables[0].is_named and _looks_transposed(tables[0], dataset):
        dataset.notes.append(
            "Each row was taken as one sample. If each column is one, pass --transpose."
        )

    rows = np.split(np.arange(sum(map(len, dataset.row_numbers))), [dataset.n])
    if roles.groups is not None:
        rows, dataset.labels = list(roles.groups.values()), list(roles.groups)
        dataset = dataset.take(rows)
    dataset.notes += roles.notes
    if not selection.stream:
        dataset.notes += grouping.dependence_notes(skipped, typing, rows, selection)
    return dataset


def _looks_transposed(table: Table, dataset: Dataset) -> bool:
    is_wide = len(table.columns) > _WIDE * len(table.row_numbers)
    return is_wide and all(variable.levels is None for variable in dataset.variables[1:])


def _drop_incomplete(dataset: Dataset, selection: Selection) -> Dataset:
    size = sum(map(len, dataset.row_numbers))
    gaps = {v.name: np.isnan(v.values) for v in dataset.variables}
    incomplete = np.any(list(gaps.values()), axis=0)
    if not incomplete.any():
        return dataset
    counts = collections.Counter(
        {name: int(is_gap.sum()) for name, is_gap in gaps.items() if is_gap.any()}
    )
    causes = ", ".join(f"{name!r} in {count:,}" for name, count in counts.most_common(8))
    causes += f" and {len(counts) - 8} more columns" * (len(counts) > 8)
    rows = np.split(np.arange(size), [dataset.n])[: len(dataset.labels)]
    kept = dataset.take([kept[~incomplete[kept]] for kept in rows])
    kept.dropped_rows = [int(incomplete[kept].sum()) for kept in rows]
    for label, numbers in zip(kept.labels, kept.row_numbers, strict=True):
        if len(numbers) < 2:
            raise ValueError(
                f"{label} has {counted(len(numbers), 'row')} without a missing value. Missing are "
                f"{causes}. Leave such columns out with {selection.option('exclude')}, or keep "
                f"the rows with {selection.option('missing', 'keep')}."
            )
    lost = " and ".join(
        f"{counted(count, 'row')} of {label}"
        for label, count in zip(kept.labels, kept.dropped_rows, strict=True)
        if count
    )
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
    dataset = _whole_arrays(tables, selection) or _from_columns(tables, selection)
    sizes = list(map(len, dataset.row_numbers))
    for option in ("clusters", "strata"):
        if (codes := grouping.given_labels(option, getattr(selection, option), sizes)) is not None:
            setattr(dataset, option, codes)
    if selection.block_size is not None:
        if dataset.clusters is not None:
            raise ValueError("Give clusters or block_size, not both.")
        dataset.clusters = grouping.blocks(dataset.labels, sizes, selection)
    if dataset.arrays is None:
        if selection.missing == "drop":
            dataset = _drop_incomplete(dataset, selection)
        dataset.notes += _code_notes(dataset, selection)
    dataset.notes = list(dict.fromkeys(dataset.notes))
    return dataset
