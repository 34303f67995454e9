"""Decides whether each column of a table holds numbers or categories."""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kms_jax._base.frames import column_key
from kms_jax._tables.reading.cells import (
    Numbers,
    decimal_marks,
    distinct_cells,
    is_missing_text,
    is_truth,
    read_column,
    read_number,
)
from kms_jax._tables.reading.table import TEXT, Distinct, Kind, Table

SAMPLE_CELLS = 2000

_QUANTITY = re.compile(r"([+-]?\d[\d.,]*) ?([^\d\s.,]{1,6})")
_MIN_QUANTITIES = 20
_MAX_CODES, _CODE_LENGTH, _CODE_SHARE = 30, 3, 0.1


class Categories(NamedTuple):
    # Each row's index into `keys`, or -1 where it is missing.
    codes: np.ndarray
    # Each category without letter case or a final full stop, and its first spelling.
    keys: list[str]
    spellings: list[str]


def category_key(text: str) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", column_key(text).rstrip(".") or text)


@dataclasses.dataclass(frozen=True)
class Column:
    """One column of one table."""

    name: str
    position: int
    cells: np.ndarray
    numbers: Numbers
    kind: Kind | None = None
    # The unit that stood after every number.
    unit: str | None = None
    spelling: Callable[[], np.ndarray] | None = None
    known_distinct: Distinct | None = None

    def texts(self) -> np.ndarray:
        if self.spelling is None:
            return self.cells.astype(TEXT)
        return np.where(np.isnan(self.cells), "", self.spelling())

    @functools.cached_property
    def distinct(self) -> Distinct:
        return self.known_distinct or distinct_cells(self.texts().tolist())

    def distinct_texts(self) -> set[str]:
        return set(self.distinct.texts) if self.cells.dtype == TEXT else set()

    def has_truth_values(self) -> bool:
        values = self.numbers.values
        if self.cells.dtype != TEXT or np.isnan(values).all():
            return False
        is_binary = bool(np.all((values == 0) | (values == 1) | np.isnan(values)))
        return is_binary and any(map(is_truth, self.distinct_texts()))


def categories(parts: Sequence[Column]) -> Categories:
    """The categories of a column over all tables, in sorted order."""
    texts = dict.fromkeys(text for part in parts for text in part.distinct.texts)
    key_of = {text: category_key(text) for text in texts if not is_missing_text(text)}
    spelling = {key: text for text, key in reversed(key_of.items())}
    code_of = {key: code for code, key in enumerate(sorted(spelling))}
    codes = np.concatenate(
        [
            np.array([code_of[key_of[text]] if text in key_of else -1 for text in part_texts])[
                places
            ]
            for part_texts, places in (part.distinct for part in parts)
        ]
    )
    shown = [key if re.fullmatch(r"-?\d+", key) else spelling[key] for key in code_of]
    return Categories(codes, list(code_of), shown)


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


def _without_unit(cells: np.ndarray, words: frozenset[str]) -> tuple[np.ndarray, str | None]:
    """The cells less their unit, if many are numbers with one and the same, such as `12 kg`."""
    if len(words) <= _MIN_QUANTITIES:
        return cells, None
    first = _QUANTITY.fullmatch(next(iter(words)))
    if not first or not all(
        (match := _QUANTITY.fullmatch(w)) and match[2] == first[2] for w in words
    ):
        return cells, None
    return np.strings.strip(np.strings.replace(cells, first[2], "")), first[2]


def read_columns(
    table: Table, decimal: str | None, missing_codes: Callable[[str], Sequence[str]]
) -> list[Column]:
    """Reads every column with the decimal mark that it, or else the rest of its table, proves."""
    evidence = [
        decimal_marks(np.array(table.distinct[i].texts, TEXT) if i in table.distinct else cells)
        for i, cells in enumerate(table.columns)
    ]
    file_marks = table.decimal_marks.union(*(proven for proven, _ in evidence))

    def read(
        name: str,
        cells: np.ndarray,
        distinct: Distinct | None,
        proven: set[str],
        ambiguous: str | None,
    ) -> Numbers:
        marks = proven or (set(decimal) if decimal else file_marks)
        if ambiguous and len(marks) != 1 and ("," in ambiguous or table.delimiter == ";"):
            flag = "--decimal=. or --decimal=," if table.delimiter else "decimal '.' or ','"
            raise ValueError(
                f"{table.path}, column {name!r}: {ambiguous!r} could be a fraction or thousands. "
                f"Pass {flag}."
            )
        readings = [
            read_column(cells, mark, distinct) for mark in sorted(marks or ".", reverse=True)
        ]
        return min(readings, key=lambda reading: reading.is_word.sum())

    columns = []
    for position, cells in enumerate(table.columns):
        name = table.names[position] if table.names else f"column {position + 1}"
        distinct = table.distinct.get(position)
        if codes := missing_codes(name):
            cells, distinct = _blank(cells, codes), None
        numbers = read(name, cells, distinct, *evidence[position])
        distinct = distinct or numbers.distinct
        bare, unit = _without_unit(cells, numbers.words)
        if unit:
            numbers = read(name, bare, None, *decimal_marks(bare))
        kind, spelling = table.kinds.get(position), table.spellings.get(position)
        columns.append(Column(name, position, cells, numbers, kind, unit, spelling, distinct))
    return columns


def is_numeric(parts: Sequence[Column]) -> bool:
    """Whether a column, over all tables, holds numbers with at most some stray words."""
    num_words = sum(int(part.numbers.is_word.sum()) for part in parts)
    if any(part.has_truth_values() for part in parts):
        # Beside yes and no, `none` or a dash is a third answer.
        texts = set().union(*(part.distinct_texts() for part in parts))
        return all(is_missing_text(text) or read_number(text, ".") is not None for text in texts)
    if any(part.kind is Kind.CATEGORIES for part in parts):
        return False
    if not num_words:
        return True
    values = np.concatenate([part.numbers.values for part in parts])
    values = values[~np.isnan(values)]
    if not len(values):
        return False
    distinct, words = np.unique(values), set().union(*(part.numbers.words for part in parts))
    if len(distinct) <= _MAX_CODES and (distinct == distinct.round()).all():
        # Such as the chromosomes 1 to 22, X and Y, or 2, 3 and "4 or more".
        are_short = all(len(word) <= _CODE_LENGTH and word.isalnum() for word in words)
        if are_short or num_words >= max(2, _CODE_SHARE * (num_words + len(values))):
            return False
    return len(values) >= num_words or len(distinct) > len(words)
