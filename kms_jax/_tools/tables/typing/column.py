"""Gives a table's columns their names, and blanks the user's codes for a missing value."""

from collections.abc import Mapping, Sequence

import numpy as np

from kms_jax._inputs.frames import column_key
from kms_jax._tools.tables.reading.cells import is_truth, read_number
from kms_jax._tools.tables.reading.table import EXACT, TEXT, Column, Kind


def _blank(cells: np.ndarray, codes: Sequence[str]) -> np.ndarray:
    """Makes the cells that hold one of the codes missing."""
    values = [value for code in codes if (value := read_number(code, ".")) is not None]
    if cells.dtype.kind in "iu" and np.abs(cells).max() >= EXACT:
        cells = cells.astype(TEXT)
    if cells.dtype != TEXT:
        # In float32, the code was rounded too.
        rounded = np.array(values).astype(cells.dtype if cells.dtype.kind == "f" else float)
        return np.where(np.isin(cells, rounded), np.nan, cells)
    keys = set(map(column_key, codes))
    gone = [
        text
        for text in set(cells.tolist())
        if column_key(text) in keys
        or (not is_truth(text) and read_number(text, "." if "." in text else ",") in values)
    ]
    return np.where(np.isin(cells, np.array(gone, TEXT)), "", cells)


def named_column(
    column: Column, name: str, position: int, na_values: Mapping[str | None, Sequence[str]]
) -> Column:
    """`na_values` has codes for missing by column, and under None for all columns."""
    holders = [key for key in na_values if key is None or column_key(key) == column_key(name)]
    codes = [code for holder in holders for code in na_values[holder]]
    cells, distinct = column.cells, column.known_distinct
    if codes and column.kind is not Kind.VECTORS:
        cells, distinct = _blank(cells, codes), None
    return Column(cells, column.kind, column.parsed, distinct, name, position)
