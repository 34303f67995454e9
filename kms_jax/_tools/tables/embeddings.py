"""Takes saved embeddings out of tables: their columns of vectors, or else those of numbers.

The first table decides which columns those are, and the others are matched to it by name.
"""

import collections
import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from kms_jax._tools.method import column_key, column_order
from kms_jax._tools.spelling import listing
from kms_jax._tools.tables.dataset import Dataset, prepare
from kms_jax._tools.tables.reading.table import Table
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.variables import Variable

# So many rows show which columns are wide.
_EXAMINED_ROWS = 2048


def _stem(name: str) -> str:
    return re.sub(r"\d+", "#", column_key(name))


def _coordinates(variables: list[Variable], is_chosen: bool) -> list[Variable]:
    """The vectors; or else the numbers, and of those a run such as `e0, e1, ...` if most are."""
    if vectors := [v for v in variables if v.vectors is not None]:
        return vectors
    numbers = [v for v in variables if v.levels is None]
    stems = collections.Counter(_stem(v.name) for v in numbers).most_common(1)
    if is_chosen or not stems or 2 * stems[0][1] <= len(numbers):
        return numbers
    return [v for v in numbers if _stem(v.name) == stems[0][0]]


def _refuse_stray(path: str, rows: np.ndarray, names: Sequence[str], selection: Selection) -> None:
    """A label among the coordinates would decide the distance alone."""
    rows = rows[:: -(-len(rows) // _EXAMINED_ROWS)].astype(float)
    variances, is_whole = rows.var(axis=0), (rows == rows.round()).all(axis=0)
    widest = int(np.argmax(variances))
    is_unlike = is_whole[widest] and is_whole[variances > 0].mean() <= 1 / 2
    is_unlike |= len(set(map(_stem, names))) > 1
    if len(names) > 2 and is_unlike and 2 * variances[widest] > variances.sum():
        raise ValueError(
            f"In {path}, {names[widest]!r} varies more than all other columns together, as a label "
            f"would. Which are the embedding? Leave it out with {selection.option('exclude')}, or "
            f"name them all with {selection.option('columns')}."
        )


def _embedding(table: Table, selection: Selection, wanted: list[str]) -> Dataset:
    """`wanted` has the first table's names, if it has any."""
    if table.array is not None and not selection.chooses_columns and np.isfinite(table.array).all():
        return Dataset([table.path], [table.row_numbers], [], arrays=[table.array])
    # A gap in a column that is not used is no matter.
    dataset = prepare([table], dataclasses.replace(selection, missing="keep", sparse_text=False))
    keys = set(map(column_key, wanted))
    kept = [v for v in dataset.variables if column_key(v.name) in keys and v.levels is None]
    if not kept or len(kept) < len(wanted):
        kept = _coordinates(dataset.variables, selection.columns is not None)
    if not kept:
        raise ValueError(f"{table.path} has no column of numbers or of vectors.")
    names = [v.name for v in kept]
    unused = {v.name: "no part of the embedding" for v in dataset.variables if v.name not in names}
    left_out, notes = dataset.left_out | unused, list(table.notes)
    if any(np.isnan(v.values).any() for v in kept):
        # A filled-in coordinate would be junk of our own making.
        missing = "drop" if selection.missing == "drop" else "error"
        numeric = [v.name for v in kept if v.vectors is None]
        strict = dataclasses.replace(selection, columns=names, numeric=numeric, missing=missing)
        kept = (dataset := prepare([table], strict)).variables
        notes = dataset.notes
    else:
        notes += [note for note in dataset.notes if not any(repr(name) in note for name in unused)]
    rows = np.column_stack([v.values if v.vectors is None else v.vectors for v in kept])
    changes: dict = {"left_out": left_out, "notes": list(dict.fromkeys(notes)), "arrays": [rows]}
    return dataclasses.replace(dataset, variables=kept, **changes)


def _in_order(dataset: Dataset, wanted: list[str], first: str) -> np.ndarray:
    names = [v.name for v in dataset.variables]
    try:
        order = column_order(names, wanted, (dataset.labels[0], first))
    except ValueError as error:
        empty = [name for name, reason in dataset.left_out.items() if reason == "empty"]
        raise ValueError(f"{error}{f' Empty there: {listing(empty)}.' * bool(empty)}") from None
    ordered = (dataset.variables[index] for index in order)
    return np.column_stack([v.values if v.vectors is None else v.vectors for v in ordered])


def read_embeddings(
    tables: Sequence[Table], selection: Selection
) -> tuple[list[np.ndarray], list[Dataset]]:
    """Each table's rows, with columns in the order of the first, and how they were read."""
    first = _embedding(tables[0], selection, [])
    wanted = [v.name for v in first.variables] if tables[0].is_named else []
    datasets = [first, *(_embedding(table, selection, wanted) for table in tables[1:])]
    arrays = []
    for table, dataset in zip(tables, datasets, strict=True):
        assert dataset.arrays
        (rows,), names = dataset.arrays, [v.name for v in dataset.variables]
        # One column of vectors is the embedding, whatever it is called.
        if table.is_named and len(wanted) > 1 and len(names) > 1:
            rows = _in_order(dataset, wanted, tables[0].path)
        elif len(wanted) == 1 < len(names) and dataset.variables[0].vectors is not None:
            _in_order(dataset, wanted, tables[0].path)
        arrays.append(rows)
    if selection.columns is None and arrays[0].ndim == 2:
        numbered = [f"column {index + 1}" for index in range(arrays[0].shape[1])]
        names = [v.name for v in first.variables if v.vectors is None]
        _refuse_stray(tables[0].path, arrays[0], names or numbered, selection)
    return arrays, datasets
