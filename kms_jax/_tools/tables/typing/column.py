"""One column of one table, as cells without a type."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np

from kms_jax._boundary.frames import column_key
from kms_jax._tools.tables.reading.cells import distinct_cells, is_truth, read_number
from kms_jax._tools.tables.reading.table import TEXT, Distinct, Kind, Parsed, Table


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    name: str
    position: int
    cells: np.ndarray
    kind: Kind | None = None
    parsed: Parsed | None = None
    known_distinct: Distinct | None = None

    @property
    def is_text(self) -> bool:
        return self.cells.dtype == TEXT

    @functools.cached_property
    def texts(self) -> np.ndarray:
        if self.parsed is not None:
            return np.where(np.isnan(self.cells), "", self.parsed.all_cells())
        if self.kind is Kind.VECTORS:
            return np.array(["" if c is None else str(c.tolist()) for c in self.cells], TEXT)
        return self.cells.astype(TEXT, copy=False)

    @functools.cached_property
    def distinct(self) -> Distinct:
        return self.known_distinct or distinct_cells(self.texts.tolist())


def _blank(cells: np.ndarray, codes: Sequence[str]) -> np.ndarray:
    """Makes the cells that hold one of the codes missing."""
    values = [value for code in codes if (value := read_number(code, ".")) is not None]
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


def table_cells(table: Table) -> list[np.ndarray]:
    if table.array is None:
        return table.columns
    return list(table.array.reshape(len(table.array), -1).T)


def column_at(
    table: Table,
    position: int,
    cells: np.ndarray,
    name: str,
    na_values: Mapping[str | None, Sequence[str]],
) -> Column:
    """`na_values` has codes for missing by column, and under None for all columns."""
    kind, distinct = table.kinds.get(position), table.distinct.get(position)
    codes = [
        code
        for holder, listed in na_values.items()
        if holder is None or column_key(holder) == column_key(name)
        for code in listed
    ]
    if codes and kind is not Kind.VECTORS:
        cells, distinct = _blank(cells, codes), None
    return Column(name, position, cells, kind, table.parsed.get(position), distinct)
