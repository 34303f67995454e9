"""What every file is read into, the options of reading, and its limits."""

import dataclasses
import enum
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from kms_jax._tools.method import are_positions
from kms_jax._tools.tables.reading.arrow import as_numpy, as_strings, pc
from kms_jax._tools.tables.reading.cells import Plain, read_plain

# From here on a float cannot tell whole numbers apart, so they are kept as text.
EXACT = 2**53

# A table is held whole, so a larger one gets a message before it exhausts the memory.
MAX_ROWS = 10_000_000
MAX_COLUMNS = 200_000
MAX_CELLS = 200_000_000
MAX_UNPACKED_BYTES = 2 * 2**30


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The flags that settle how a file is read. None means: detect it."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    array: str | None = None
    skip_rows: int = 0
    # Whether to skip titles, comments, a row of units and a row of totals.
    tidy: bool = True
    transpose: bool = False


class Kind(enum.Enum):
    """What a file or a data frame says that a column holds."""

    CATEGORIES = enum.auto()
    TIMES = enum.auto()
    # Each cell is an array of numbers, or None.
    VECTORS = enum.auto()
    # Other lists, bytes and the like.
    OTHER = enum.auto()


class Distinct(NamedTuple):
    """A column's distinct cells in order of appearance, and each row's place among them."""

    texts: list[str]
    places: np.ndarray

    @classmethod
    def of(cls, cells: list[str]) -> "Distinct":
        place_of = {text: place for place, text in enumerate(dict.fromkeys(cells))}
        return cls(list(place_of), np.fromiter(map(place_of.__getitem__, cells), int, len(cells)))


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """One column of one table, before it has a type."""

    # Numbers or vectors in NumPy, or Arrow's chunks of strings.
    cells: Any
    kind: Kind | None = None
    # The typing fills these in.
    name: str = ""
    position: int = 0

    @classmethod
    def of_texts(cls, texts: Iterable[str], kind: Kind | None = None) -> "Column":
        return cls(as_strings(texts), kind)

    @property
    def is_text(self) -> bool:
        return not isinstance(self.cells, np.ndarray)

    @functools.cached_property
    def plain(self) -> Plain | None:
        return read_plain(self.cells) if self.is_text else None

    @functools.cached_property
    def distinct(self) -> Distinct:
        """Of its cells as text, without surrounding spaces."""
        if self.kind is Kind.VECTORS:
            return Distinct.of(["" if c is None else str(c.tolist()) for c in self.cells])
        if not self.is_text:
            return Distinct.of(self.cells.astype(np.dtypes.StringDType()).tolist())
        encoded = pc.utf8_trim_whitespace(self.cells).dictionary_encode().combine_chunks()
        return Distinct(encoded.dictionary.to_pylist(), as_numpy(encoded.indices))

    @property
    def texts(self) -> list[str]:
        return np.array(self.distinct.texts, object)[self.distinct.places].tolist()


@dataclasses.dataclass
class Table:
    """The cells of one file or data frame."""

    path: str
    # None if the file does not name its columns.
    names: list[str] | None
    columns: list[Column]
    # The number under which the user sees each row.
    row_numbers: np.ndarray
    notes: list[str] = dataclasses.field(default_factory=list)
    # For a plain array of numbers, the array in its own shape.
    array: np.ndarray | None = None
    delimiter: str | None = None
    guessed_encoding: bool = False

    @classmethod
    def of_array(cls, path: str, array: np.ndarray, first_row: int) -> "Table":
        columns = list(map(Column, array.reshape(len(array), -1).T))
        return cls(path, None, columns, first_row + np.arange(len(array)), array=array)

    @property
    def is_named(self) -> bool:
        """Whether the columns have names, other than the 0, 1, 2, ... that pandas writes."""
        return not are_positions([name for name in self.names or () if name])


def check_size(path: str, *, rows: int = 0, columns: int = 0, unpacked: int = 0) -> None:
    for count, limit, unit in (
        (unpacked, MAX_UNPACKED_BYTES, "bytes when unpacked"),
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise ValueError(f"{path} has more than {limit:,} {unit}: take a part of it.")
