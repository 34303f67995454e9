"""How one column writes its numbers. Given that, each cell's value depends on that cell alone."""

import re
from typing import NamedTuple

import numpy as np

from kms_jax._tools.tables.reading.cells import is_missing_number, read_number
from kms_jax._tools.tables.reading.table import Column, Kind
from kms_jax._tools.tables.typing.quantities import conversion, split_quantity

_NOT_FINITE = re.compile(r"[+-]?(inf|infinity|nan)", re.IGNORECASE)


class Notation(NamedTuple):
    # The marks that stand between thousands in a cell such as `1,234`, which could be either.
    thousands: str = ","
    # The unit of the values, where "" takes `1.2M`, and then units that are not converted to it.
    units: tuple[str, ...] = ()
    takes_any_unit: bool = False

    def _number(self, cell: str) -> float | None:
        mark, other = (",", ".") if "," in cell else (".", ",")
        first, second = (other, mark) if mark in self.thousands else (mark, other)
        value = read_number(cell, first)
        return read_number(cell, second) if value is None and mark in cell else value

    def read(self, cell: str) -> float | None:
        """A cell's value, NaN if it is missing, or None if it is a word."""
        if is_missing_number(cell):
            return np.nan
        if (value := self._number(cell)) is not None:
            return value
        if _NOT_FINITE.fullmatch(cell):
            return float(cell)
        if not self.units or (quantity := split_quantity(cell)) is None:
            return None
        amount, unit = quantity
        is_kept = self.takes_any_unit or unit in self.units
        factor = conversion(unit, self.units[0]) or (1.0 if is_kept else None)
        value = self._number(amount) if isinstance(amount, str) else amount
        # The last digits of a product would set 1.1K apart from 1100.
        return None if factor is None or value is None else float(f"{value * factor:.15g}")

    def numbers(self, column: Column) -> tuple[np.ndarray, dict[str, int]]:
        """Each cell's value, with NaN if it is missing or a word, and the count of each word."""
        if column.kind is Kind.VECTORS:
            return np.array([np.nan if cell is None else 0 for cell in column.cells]), {}
        if not column.is_text:
            return column.cells.astype(np.float64, copy=False), {}
        if column.plain and set(self.thousands).isdisjoint("".join(column.plain.marked)):
            return column.plain.values, {}
        texts, places = column.distinct
        read, counts = list(map(self.read, texts)), np.bincount(places).tolist()
        words = {text: counts[i] for i, text in enumerate(texts) if read[i] is None}
        return np.array(read, np.float64)[places], words
