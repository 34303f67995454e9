"""Leaves out what stands among a table's rows, and is none of them."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from kms_jax._tools.spelling import counted
from kms_jax._tools.tables.reading.arrow import as_numpy, as_strings, pc, take_strings
from kms_jax._tools.tables.reading.cells import is_number
from kms_jax._tools.tables.reading.layout import KEEP, Top, filled_cells
from kms_jax._tools.tables.reading.splitting import Row
from kms_jax._tools.tables.reading.table import Column, Table, check_size

_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
_DASHES = "-=_\N{EN DASH}\N{EM DASH} \t"


class Tidying:
    """Tells a table's rows from comments, rules and empty rows, and reports those."""

    def __init__(
        self, head: list[Row], is_on: bool, is_comment: Callable = lambda _: False
    ) -> None:
        self._is_on, self._is_comment = is_on, is_comment
        self._is_narrow = all(len(cells) <= 1 for _, cells in head)
        has_numbers = any(is_number(cell) for _, cells in head for cell in cells[:50])
        # Single dashes are values in a table of one column, or of marks such as + and -.
        self._shortest_rule = 1 if has_numbers and not self._is_narrow else 3
        self.comments, self._rules, self._empty = set[int](), set[int](), set[int]()

    def is_kept(self, row: Row) -> bool:
        (number, cells), filled = row, filled_cells(row[1])
        if not filled:
            self._empty.update([number] * (len(cells) > 1))
            # A table of one column writes a missing value as a pair of quotes.
            return (len(cells) == 1 and self._is_narrow) or (len(cells) > 1 and not self._is_on)
        is_rule = not "".join(cells).strip(_DASHES)
        if self._is_on and self._is_comment(row):
            self.comments.add(number)
        elif self._is_on and is_rule and max(map(len, filled)) >= self._shortest_rule:
            self._rules.add(number)
        else:
            return True
        return False

    def _doubtful(self, columns: list[Any]) -> np.ndarray:
        """The places of the few rows that `is_kept` must see."""
        starts = pc.utf8_slice_codeunits(columns[0], 0, 1)
        marked = pc.indices_nonzero(pc.is_in(starts, as_strings("#%/").chunk(0)))
        places = np.arange(len(starts))
        for column in columns:
            if not len(places):
                break
            some = column if len(places) == len(column) else take_strings(column, places)
            places = places[as_numpy(pc.binary_length(pc.utf8_trim(some, _DASHES))) == 0]
        return np.union1d(places, as_numpy(marked).astype(int))

    def table(self, path: str, top: Top, columns: list[Any], numbers: np.ndarray) -> Table:
        check_size(path, rows=len(numbers) - 1, columns=len(columns))
        is_kept, notes = np.ones(len(numbers), bool), top.notes
        if len(numbers) and len(places := self._doubtful(columns)):
            cells = zip(
                *(take_strings(column, places).to_pylist() for column in columns), strict=True
            )
            rows = zip(numbers[places].tolist(), map(list, cells), strict=True)
            is_kept[places] = list(map(self.is_kept, rows))
        if not len(kept := np.flatnonzero(is_kept)):
            raise ValueError(f"{path} has names but no rows of data.")
        last = columns[0][int(kept[-1])].as_py().strip()
        may_be_total = self._is_on and len(kept) > 1 and _SUMMARY.fullmatch(last)
        if may_be_total and Column(columns[0]).texts.count(last) == 1:
            notes.append(f"{path}: skipped row {numbers[kept[-1]]} as a summary: {last!r}. {KEEP}")
            kept = kept[:-1]
        check_size(path, rows=len(kept), columns=len(columns))
        if len(kept) < len(numbers):
            columns, numbers = [take_strings(column, kept) for column in columns], numbers[kept]
        inside = sum(bool(numbers[0] < place < numbers[-1]) for place in self._empty)
        if self._is_on and inside:
            notes.append(f"{path}: skipped {counted(inside, 'row')} with no value at all. {KEEP}")
        if self._rules:
            notes.append(f"{path}: skipped {counted(len(self._rules), 'row')} of dashes. {KEEP}")
        if self.comments:
            skipped = counted(len(self.comments), "comment line")
            notes.insert(0, f"{path}: skipped {skipped}, from row {min(self.comments)}. {KEEP}")
        # Margins and trailing delimiters leave columns with neither a name nor a value.
        names = top.names or [""] * len(columns)
        used = [i for i, c in enumerate(columns) if names[i] or _has_value(c)]
        names = top.names and [names[i] for i in used]  # type: ignore[assignment]
        return Table(path, names, [Column(columns[i]) for i in used], numbers, notes)


def _has_value(column: Any) -> bool:
    return any(cell.as_py().strip() for cell in column)
