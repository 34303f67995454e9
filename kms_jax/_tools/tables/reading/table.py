"""What every file is read into, the options of reading, and its limits."""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kms_jax._boundary.frames import are_positions

TEXT = np.dtypes.StringDType()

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


class Parsed(NamedTuple):
    """A column of text whose cells were all plain numbers under one decimal mark.

    The numbers only save time. The typing goes back to the text wherever that could matter.
    """

    mark: str
    first_cells: np.ndarray
    all_cells: Callable[[], np.ndarray]


@dataclasses.dataclass
class Table:
    """The cells of one file or data frame."""

    path: str
    # None if the file does not name its columns.
    names: list[str] | None
    # Each holds numbers, vectors, or text without surrounding spaces.
    columns: list[np.ndarray]
    # The number under which the user sees each row.
    row_numbers: np.ndarray
    notes: list[str] = dataclasses.field(default_factory=list)
    # For .npy and .npz, the array itself in place of `columns`.
    array: np.ndarray | None = None
    delimiter: str | None = None
    guessed_encoding: bool = False
    # By position, where the parser made numbers of text.
    parsed: dict[int, Parsed] = dataclasses.field(default_factory=dict)
    # By position, where it is declared.
    kinds: dict[int, Kind] = dataclasses.field(default_factory=dict)
    # By position, where the parser found them on its way.
    distinct: dict[int, Distinct] = dataclasses.field(default_factory=dict)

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
