"""Whether `1,234` and `1.234` are fractions or thousands. Any other number says so itself."""

import functools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from kms_jax._tools.tables.reading.cells import read_number
from kms_jax._tools.tables.reading.table import Column
from kms_jax._tools.tables.typing.quantities import split_quantity

_OTHER = {".": ",", ",": "."}
_LIKE_A_NUMBER = re.compile(r"\D{0,4}\d[\d.,'\u2019\s]*(?:[eE][+-]?\d+)?\D{0,9}")
# Cells that differ only in these digits prove the same, so one of them stands for all.
_TO_OUTLINE = str.maketrans("23456789", "11111111")


class Marks(NamedTuple):
    """What some cells prove, and the cells that prove nothing: one for each mark."""

    decimal: frozenset[str] = frozenset()
    grouping: frozenset[str] = frozenset()
    unclear: frozenset[str] = frozenset()

    def groups(self, mark: str) -> bool | None:
        """Whether it stands between thousands in an unclear cell. None if nothing tells."""
        if mark in self.grouping or mark in self.decimal:
            return mark in self.grouping
        return _OTHER[mark] in self.decimal if self.decimal or self.grouping else None


def _union(parts: Iterable[Marks]) -> Marks:
    return Marks(*(frozenset[str]().union(*sets) for sets in zip(Marks(), *parts, strict=True)))


def _telling_cells(column: Column, mark: str) -> Iterable[str]:
    """A few of the cells with this mark, which prove all that the others do."""
    cells = column.plain.marked if column.plain else column.distinct.texts
    numbers = filter(_LIKE_A_NUMBER.fullmatch, (cell for cell in cells if mark in cell))
    return {cell.translate(_TO_OUTLINE): cell for cell in numbers}.values()


def _marks_in(column: Column) -> Marks:
    decimal, grouping, unclear = set[str](), set[str](), dict[str, str]()
    for mark in ".," * column.is_text:
        for cell in _telling_cells(column, mark):
            amount = cell if (quantity := split_quantity(cell)) is None else quantity.amount
            if not isinstance(amount, str):
                continue
            as_decimal, as_grouping = (read_number(amount, m) for m in (mark, _OTHER[mark]))
            if (as_decimal is None) != (as_grouping is None):
                (grouping if as_decimal is None else decimal).add(mark)
            elif as_decimal != as_grouping:
                unclear.setdefault(mark, cell)
    return Marks(frozenset(decimal), frozenset(grouping), frozenset(unclear.values()))


class Conventions:
    """The marks in all columns of all tables. A column that proves nothing follows the others."""

    def __init__(self, columns: Sequence[Column], decimal: str | None, is_doubtful: bool) -> None:
        """`is_doubtful` says that even a point need not be a decimal mark, as beside semicolons."""
        self._decimal, self._is_doubtful = decimal, is_doubtful
        self._columns, self._marks_in = columns, functools.cache(_marks_in)

    @functools.cached_property
    def _of_all(self) -> Marks:
        return _union(map(self._marks_in, self._columns))

    def thousands(self, parts: Sequence[Column]) -> tuple[str, str | None]:
        """The marks that stand between thousands in a column, and a cell that is still in doubt."""
        marks = _union(map(self._marks_in, parts))
        guide = marks
        if marks.groups(".") is None:
            guide = Marks(frozenset(self._decimal)) if self._decimal else self._of_all
        if guide is marks or not (guide.groups(".") is None or guide.decimal & guide.grouping):
            return "".join(filter(guide.groups, ".,")), None
        doubts = [cell for cell in marks.unclear if "," in cell or self._is_doubtful]
        return ",", min(doubts, default=None)
