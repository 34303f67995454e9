"""Decides what each column of a table holds: numbers, categories, or mere bookkeeping."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from kms_jax._base.frames import column_key
from kms_jax._tables.reading.cells import (
    Numbers,
    decimal_marks,
    is_missing_text,
    is_timestamp,
    read_column,
)
from kms_jax._tables.reading.table import TEXT, Table

_INDEX_NAME = re.compile(r"unnamed: ?\d+|__index_level_\d+__|rownames?|row[ _]?(number|num|no)")
_COUNTER_NAME = re.compile(r"|#|index|idx|level_0|row|obs|n[or]\.?|number|key|\.\.\.1")
_ID_NAME = re.compile(r"(?i:(.*[ _.-])?(id|uuid|guid)|id[ _.-].*)|.*[a-z](Id|ID)")
_TIMESTAMP_NAME = re.compile(r"(.*[ _.-])?(time[ _]?stamp|date[ _]?time|date)|ts|.*ed_at")
_TIME_NAME = re.compile(r"t|time([ _(\[].*)?|epoch|frame|step")
_QUANTITY = re.compile(r"[<>~]?[+-]?\d+[.,]?\d* ?[^\d\s]{1,6}")
_MIN_PATTERN_ROWS = 5
_SAMPLE_CELLS = 2000


@dataclasses.dataclass(frozen=True)
class Column:
    """One column of one file."""

    name: str
    position: int
    cells: np.ndarray
    numbers: Numbers

    def words(self) -> list[str]:
        return self.cells[self.numbers.is_word].tolist()

    def categories(self) -> list[str | None]:
        """Each cell without letter case or a final full stop; None where it is missing."""
        texts = self.cells.astype(TEXT).tolist()
        keys = {
            text: None if is_missing_text(text) else (column_key(text).rstrip(".") or text)
            for text in set(texts)
        }
        if self.cells.dtype != TEXT:
            keys = {text: key and key.removesuffix(".0") for text, key in keys.items()}
        return [keys[text] for text in texts]


def read_columns(table: Table, decimal: str | None) -> list[Column]:
    """Reads every column with the decimal mark that it, or else the rest of its file, proves."""
    evidence = [decimal_marks(cells) for cells in table.columns]
    file_marks = set().union(*(proven for proven, _ in evidence))
    columns = []
    for position, cells in enumerate(table.columns):
        name = table.names[position] if table.names else f"column {position + 1}"
        proven, ambiguous = evidence[position]
        marks = proven or (set(decimal) if decimal else file_marks)
        if ambiguous and len(marks) != 1 and ("," in ambiguous or table.delimiter == ";"):
            raise ValueError(
                f"{table.path}, column {name!r}: {ambiguous!r} could be a fraction or thousands. "
                "Pass --decimal=. or --decimal=,."
            )
        readings = [read_column(cells, mark) for mark in sorted(marks or ".", reverse=True)]
        numbers = min(readings, key=lambda reading: reading.is_word.sum())
        columns.append(Column(name, position, cells, numbers))
    return columns


def is_numeric(parts: Sequence[Column]) -> bool:
    """Whether a column, over all files, holds numbers with at most some stray words."""
    words = [word for part in parts for word in part.words()]
    if not words:
        return True
    values = np.concatenate([part.numbers.values for part in parts])
    values = values[~np.isnan(values)]
    has_units = len(set(words)) > 20 and all(map(_QUANTITY.fullmatch, words[:_SAMPLE_CELLS]))
    return has_units or len(values) >= len(words) or len(np.unique(values)) > len(set(words))


def bookkeeping_role(column: Column, *, alone: bool) -> str | None:
    """Why the column says which row this is and not what was measured, if it does."""
    key = column_key(column.name)
    if _INDEX_NAME.fullmatch(key) and _is_distinct_whole(column.numbers.values):
        return "row numbers"
    if _ID_NAME.fullmatch(column.name):
        return "identifiers"
    if _TIMESTAMP_NAME.fullmatch(key):
        return "timestamps"
    if is_numeric([column]):
        return None if alone else _numeric_role(column, key)
    words = column.words()
    sample = words[:_SAMPLE_CELLS]
    if 2 * sum(map(is_timestamp, sample)) > len(sample):
        return "timestamps"
    distinct = len(set(words))
    if distinct == len(words) >= 2 * _MIN_PATTERN_ROWS or distinct > max(len(words) / 2, 20):
        return "identifiers or free text"
    return None


def _is_distinct_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all()) and len(np.unique(values)) == len(values)


def _numeric_role(column: Column, key: str) -> str | None:
    values = column.numbers.values[np.isfinite(column.numbers.values)]
    if _COUNTER_NAME.fullmatch(key) and len(values) and _is_distinct_whole(values):
        return "row numbers"
    if len(values) < _MIN_PATTERN_ROWS:
        return None
    steps = np.diff(values)
    rises = bool((steps >= 0).all()) and 2 * np.count_nonzero(steps) > len(steps)
    is_epoch = any(
        1e9 * unit <= values[0] <= values[-1] < 3e9 * unit for unit in (1, 1e3, 1e6, 1e9)
    )
    if rises and (is_epoch or _TIME_NAME.fullmatch(key)):
        return "timestamps"
    if not _is_distinct_whole(values):
        return None
    has_no_gaps = np.ptp(values) == len(values) - 1
    is_long = len(values) >= 2 * _MIN_PATTERN_ROWS
    if (has_no_gaps and (rises or is_long)) or (rises and is_long and column.position == 0):
        return "row numbers"
    return None
