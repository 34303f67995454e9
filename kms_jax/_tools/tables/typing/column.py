"""Gives a table's columns their names, and blanks the user's codes for a missing value."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kms_jax._tools.method import column_key
from kms_jax._tools.tables.reading.arrow import as_strings
from kms_jax._tools.tables.reading.cells import is_truth, read_number
from kms_jax._tools.tables.reading.table import EXACT, Column, Kind


def _blank(column: Column, codes: Sequence[str]) -> Any:
    """Its cells, of which those that hold one of the codes are missing."""
    cells, keys = column.cells, set(map(column_key, codes))
    values = [value for code in codes if (value := read_number(code, ".")) is not None]
    if not column.is_text and not (cells.dtype.kind in "iu" and np.abs(cells).max() >= EXACT):
        # In float32, the code was rounded too.
        rounded = np.array(values).astype(cells.dtype if cells.dtype.kind == "f" else float)
        return np.where(np.isin(cells, rounded), np.nan, cells)

    def is_code(text: str) -> bool:
        value = None if is_truth(text) else read_number(text, "." if "." in text else ",")
        return column_key(text) in keys or value in values

    texts, places = column.distinct
    return as_strings("" if is_code(text) else text for text in texts).take(places)


def named_column(
    column: Column, name: str, position: int, na_values: Mapping[str | None, Sequence[str]]
) -> Column:
    """`na_values` has codes for missing by column, and under None for all columns."""
    holders = [key for key in na_values if key is None or column_key(key) == column_key(name)]
    codes = [code for holder in holders for code in na_values[holder]]
    cells = _blank(column, codes) if codes and column.kind is not Kind.VECTORS else column.cells
    return Column(cells, column.kind, name, position)
