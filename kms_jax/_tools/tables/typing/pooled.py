"""One column's cells from all tables, as numbers, categories or vectors."""

import collections
import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kms_jax._tools.method import column_key
from kms_jax._tools.tables.reading.cells import is_missing_text, is_truth, read_number
from kms_jax._tools.tables.reading.table import EXACT, Column, Kind, Table
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.typing.column import named_column
from kms_jax._tools.tables.typing.marks import Conventions
from kms_jax._tools.tables.typing.notation import Notation
from kms_jax._tools.tables.typing.quantities import choose_units

# So few whole numbers may be codes, as the 22 chromosomes are. Words among them are further codes
# if they are this short, or make up this share of the cells.
_MAX_CODES, _CODE_LENGTH, _CODE_SHARE = 30, 3, 0.1
# A survey has about so many ways to say that there is no answer. More words are values themselves.
_MOST_MARKERS = 5
_LONG_FRACTION = re.compile(r"-?\d+\.\d{4,}(e[+-]\d+)?")
_VECTOR = re.compile(r"\[[\d\s,.eE+-]+\]")


class Categories(NamedTuple):
    # Each row's index into `keys`, or -1 where it is missing.
    codes: np.ndarray
    # Each category without letter case or a final full stop, and its first spelling.
    keys: list[str]
    spellings: list[str]


def category_key(text: str) -> str:
    key = column_key(text).rstrip(".") or text
    if _LONG_FRACTION.fullmatch(key):
        # A computed number keeps its category, whichever float type it went through.
        with np.errstate(over="ignore"):
            value, single = float(key), np.float32(key)
        key = str(single) if float(single) == value else repr(float(f"{value:.14g}"))
    return re.sub(r"^(-?\d+)\.0$", r"\1", key)


class Pooled:
    def __init__(self, parts: Sequence[Column], notation: Notation) -> None:
        self.parts, self.notation = parts, notation
        self.kinds = {part.kind for part in parts}
        values, words = zip(*map(notation.numbers, parts), strict=True)
        # NaN where a cell is missing or a word, and the count of each word.
        self.values: np.ndarray = np.concatenate(values) if len(parts) > 1 else values[0]
        self.words = collections.Counter[str]()
        for counts in words:
            self.words.update(counts)

    @property
    def is_empty(self) -> bool:
        return not self.words and bool(np.isnan(self.values).all())

    def texts(self) -> set[str]:
        return {text for part in self.parts if part.is_text for text in part.distinct.texts}

    @functools.cached_property
    def answers(self) -> list[str]:
        """The spellings of yes and no, in a column with no other numbers than 0 and 1."""
        values, has_text = self.values, any(part.is_text for part in self.parts)
        is_binary = has_text and np.all((values == 0) | (values == 1) | np.isnan(values))
        return sorted(filter(is_truth, self.texts())) if is_binary else []

    @functools.cached_property
    def is_numeric(self) -> bool:
        """Whether it holds numbers, with at most some stray words."""
        if self.answers:
            # Beside yes and no, `none` or a dash is a third answer.
            return all(is_missing_text(t) or read_number(t, ".") is not None for t in self.texts())
        if Kind.CATEGORIES in self.kinds or not self.words:
            return Kind.CATEGORIES not in self.kinds
        values, num_words = self.values[~np.isnan(self.values)], self.words.total()
        if not len(values):
            return False
        distinct = np.unique(values)
        are_whole = (distinct == distinct.round()).all()
        are_common = num_words >= max(2, _CODE_SHARE * (num_words + len(values)))
        # Such as the chromosomes 1 to 22, X and Y, or 2, 3 and "4 or more".
        are_short = all(len(word) <= _CODE_LENGTH and word.isalnum() for word in self.words)
        if are_whole and len(distinct) <= _MAX_CODES and (are_short or are_common):
            return False
        # As missing values, many different words would all be one. A limit such as <0.5 is no word.
        are_varied = sum(any(map(str.isalpha, word)) for word in self.words) > _MOST_MARKERS
        if are_common and are_varied and (are_whole or 2 * len(distinct) <= len(values)):
            return False
        return len(values) >= num_words or len(distinct) > len(self.words)

    @functools.cached_property
    def categories(self) -> Categories:
        """In sorted order."""
        texts = dict.fromkeys(text for part in self.parts for text in part.distinct.texts)
        key_of = {text: category_key(text) for text in texts if not is_missing_text(text)}
        spelling = {key: text for text, key in reversed(key_of.items())}
        code_of = {key: code for code, key in enumerate(sorted(spelling))}
        codes = [
            np.array([code_of[key_of[text]] if text in key_of else -1 for text in texts])[places]
            for texts, places in (part.distinct for part in self.parts)
        ]
        shown = [
            key if re.fullmatch(r"-?\d+", key) or _LONG_FRACTION.fullmatch(text) else text
            for key, text in sorted(spelling.items())
        ]
        return Categories(np.concatenate(codes), list(code_of), shown)

    @property
    def labels(self) -> Categories:
        """Its categories, but 1 and 1.00 are one label."""
        found = self.categories
        present = found.codes >= 0
        # A label such as `none` has no value, and a long identifier has more digits than a float.
        are_exact = (np.abs(self.values[present]) < EXACT).all()
        if not (self.is_numeric and are_exact) or self.notation.units:
            return found
        _, first, inverse = np.unique(self.values, return_index=True, return_inverse=True)
        return found._replace(codes=np.where(present, found.codes[first][inverse], -1))

    @property
    def gaps(self) -> np.ndarray:
        """The rows that hold neither a number nor a word."""
        if not self.words:
            return np.isnan(self.values)
        blanks = (
            np.array(list(map(is_missing_text, own.texts)))[own.places]
            for own in (part.distinct for part in self.parts)
        )
        return np.concatenate(list(blanks))

    @functools.cached_property
    def vectors(self) -> list[np.ndarray | None] | None:
        """Each row's vector, if it holds vectors. In text, they are many and of one length."""
        is_declared = Kind.VECTORS in self.kinds
        are_many = len(self.words) > _MAX_CODES
        if not (is_declared or are_many) or not all(map(_VECTOR.fullmatch, self.words)):
            return None
        try:
            read = {w: np.array(w[1:-1].replace(",", " ").split(), float) for w in self.words}
        except ValueError:
            return None
        if not is_declared and len({len(vector) for vector in read.values()}) > 1:
            return None
        cells: list[Any] = [
            cell if part.kind is Kind.VECTORS else read.get(cell)
            for part in self.parts
            for cell in (part.texts if part.is_text else part.cells.tolist())
        ]
        # A plain number is a vector too, of another length.
        return [
            np.array([value]) if cell is None and not np.isnan(value) else cell
            for cell, value in zip(cells, self.values, strict=True)
        ]


class Typing:
    """The columns of some tables, and their types once they are matched."""

    def __init__(self, tables: Sequence[Table], selection: Selection) -> None:
        def name(table: Table, position: int) -> str:
            if table.array is not None and not selection.flags:
                # Python counts from 0.
                return str(position)
            return table.names[position] if table.names else f"column {position + 1}"

        self.tables, self.selection, codes = tables, selection, selection.na_values
        self.files = [
            [named_column(c, name(table, i), i, codes) for i, c in enumerate(table.columns)]
            for table in tables
        ]
        self._pooled: dict[tuple[Column, ...], Pooled] = {}

    @functools.cached_property
    def _conventions(self) -> Conventions:
        columns = [column for columns in self.files for column in columns]
        is_doubtful = any(table.delimiter == ";" for table in self.tables)
        return Conventions(columns, self.selection.decimal, is_doubtful)

    def pool(self, parts: Sequence[Column]) -> Pooled:
        if tuple(parts) not in self._pooled:
            self._pooled[tuple(parts)] = self._read(parts)
        return self._pooled[tuple(parts)]

    def _read(self, parts: Sequence[Column]) -> Pooled:
        thousands, doubt = self._conventions.thousands(parts)
        if doubt:
            options = (self.selection.option("decimal", mark) for mark in ".,")
            raise ValueError(
                f"Column {parts[0].name!r}: {doubt!r} could be a fraction or thousands. "
                f"Pass {' or '.join(options)}."
            )
        pooled = Pooled(parts, Notation(thousands))
        if not pooled.words or Kind.TIMES in pooled.kinds:
            return pooled
        units = choose_units(pooled.words, pooled.values[~np.isnan(pooled.values)])
        return Pooled(parts, Notation(thousands, units)) if units else pooled
