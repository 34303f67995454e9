"""What every file is read into, the options of reading, and its limits."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kms_jax._inputs.frames import are_positions

TEXT = np.dtypes.StringDType()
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


class Parsed(NamedTuple):
    """A column of text whose cells were all plain numbers under one decimal mark.

    The numbers only save time. The typing goes back to the text wherever that could matter.
    """

    mark: str
    first_cells: np.ndarray
    # Reads the file again, for this one column.
    as_text: Callable[[], list["Column"]]


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """One column of one table, before it has a type."""

    # Numbers, vectors, or text without surrounding spaces.
    cells: np.ndarray
    kind: Kind | None = None
    # What the bulk reader found on its way.
    parsed: Parsed | None = None
    known_distinct: Distinct | None = None
    # The typing fills these in.
    name: str = ""
    position: int = 0

    @property
    def is_text(self) -> bool:
        return self.cells.dtype == TEXT

    @functools.cached_property
    def texts(self) -> np.ndarray:
        if self.parsed is not None:
            return np.where(np.isnan(self.cells), "", self.parsed.as_text()[0].cells)
        if self.kind is Kind.VECTORS:
            return np.array(["" if c is None else str(c.tolist()) for c in self.cells], TEXT)
        return self.cells.astype(TEXT, copy=False)

    @functools.cached_property
    def distinct(self) -> Distinct:
        return self.known_distinct or Distinct.of(self.texts.tolist())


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


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(names: Sequence[object], most: int = 8) -> str:
    """A short, quoted list for a message."""
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
