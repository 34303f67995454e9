"""The choices that Python and the command line share."""

import dataclasses
import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from kms_jax._tools.method import check_block_size

MISSING = ("keep", "error", "drop")

Names = str | int | Iterable[str | int]


@dataclasses.dataclass(frozen=True)
class Selection:
    """Which rows and columns to compare, and how to read them. `compare` explains each."""

    columns: Sequence[str] | None = None
    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()
    numeric: Sequence[str] = ()
    missing: str = "keep"
    # By column, with None for all columns.
    na_values: Mapping[str | None, Sequence[str]] = dataclasses.field(default_factory=dict)
    decimal: str | None = None
    # Each is some columns' names, or a tuple of both samples' labels.
    clusters: Any = None
    strata: Any = None
    block_size: int | None = None
    group_by: str | None = None
    groups: Sequence[str] | None = None
    # Instead, the column of any number of groups, which is not compared.
    by: str | None = None
    period: str | None = None
    date_format: str | None = None
    # Whether the rows are sorted by those periods, oldest or newest first.
    is_by_time: bool = False
    # Whether to compare a column of text in which most values occur only once or twice.
    sparse_text: bool = True
    # The one table is a monitor's reference, and there is no second sample.
    stream: bool = False
    # Whether messages name flags, and not Python's arguments.
    flags: bool = False

    def __post_init__(self) -> None:
        check_block_size(self.block_size, self.clusters)

    @property
    def chooses_columns(self) -> bool:
        chosen = self.columns, self.exclude, self.categorical, self.numeric
        return any(chosen) or any(self.na_values.values())

    def names_in(self, option: str) -> list[str]:
        """The columns that an option such as `clusters` names. There are none if it has labels."""
        given = getattr(self, option)
        if isinstance(given, str | int):
            return [str(given)]
        is_list = isinstance(given, list | tuple) and all(isinstance(name, str) for name in given)
        return list(given) if is_list else []

    def option(self, name: str, value: object = None) -> str:
        """An option as the user would write it."""
        if self.flags:
            return f"--{name}" if value is None else f"--{name}={shlex.quote(str(value))}"
        return f"{name}=" if value is None else f"{name}={value!r}"


def as_texts(given: Any) -> list[str]:
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    return [str(given)] if is_one else list(map(str, given))


def select(
    columns: Names | None,
    exclude: Names,
    categorical: Names,
    numeric: Names,
    na_values: Any,
    **others: Any,
) -> Selection:
    """From Python's arguments, each of which may be one name or many."""
    by_column = na_values if isinstance(na_values, Mapping) else {None: na_values}
    codes = {None if name is None else str(name): as_texts(c) for name, c in by_column.items()}
    chosen = None if columns is None else as_texts(columns)
    texts = as_texts(exclude), as_texts(categorical), as_texts(numeric)
    selection = Selection(chosen, *texts, na_values=codes, **others)
    if selection.missing not in MISSING:
        choices = ", ".join(MISSING)
        raise ValueError(f"missing must be one of {choices}, but is {selection.missing!r}.")
    if selection.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {selection.decimal!r}.")
    if selection.columns == []:
        raise ValueError("columns is empty: name some, or leave it as None for all.")
    return selection
