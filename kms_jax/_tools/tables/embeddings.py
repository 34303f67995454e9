"""Takes saved embeddings out of tables: their columns of vectors, or else those of numbers."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from kms_jax._boundary.frames import column_order
from kms_jax._tools.tables.dataset import Dataset, prepare
from kms_jax._tools.tables.reading.table import Table
from kms_jax._tools.tables.selection import Selection


def _embedding(table: Table, selection: Selection) -> Dataset:
    if table.array is not None and not selection.chooses_columns and np.isfinite(table.array).all():
        return Dataset([table.path], [table.row_numbers], [], arrays=[table.array])
    # A filled-in coordinate would be junk of our own making.
    missing = "drop" if selection.missing == "drop" else "error"
    dataset = prepare([table], dataclasses.replace(selection, missing=missing, sparse_text=False))
    vectors = [v for v in dataset.variables if v.vectors is not None]
    kept = vectors or [v for v in dataset.variables if v.levels is None]
    if not kept:
        raise ValueError(f"{table.path} has no column of numbers or of vectors.")
    names, reason = {v.name for v in kept}, "beside the vectors" if vectors else "text"
    dataset.left_out |= {v.name: reason for v in dataset.variables if v.name not in names}
    rows = np.column_stack([v.values if v.vectors is None else v.vectors for v in kept])
    return dataclasses.replace(dataset, variables=kept, arrays=[rows])


def read_embeddings(
    tables: Sequence[Table], selection: Selection
) -> tuple[list[np.ndarray], list[Dataset]]:
    """Each table's rows, with columns in the order of the first, and how they were read."""
    datasets, arrays = [_embedding(table, selection) for table in tables], []
    wanted = [v.name for v in datasets[0].variables if v.vectors is None and tables[0].is_named]
    for table, dataset in zip(tables, datasets, strict=True):
        assert dataset.arrays
        (rows,), names = dataset.arrays, [v.name for v in dataset.variables]
        if table.is_named and len(wanted) == len(names) == rows.shape[1]:
            rows = rows[:, column_order(names, wanted, (table.path, tables[0].path))]
        arrays.append(rows)
    return arrays, datasets
