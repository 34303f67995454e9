"""The choices that Python and the command line share."""

import dataclasses
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

MISSING = ("keep", "error", "drop")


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
    # Whether to compare a column of text in which most values occur only once or twice.
    sparse_text: bool = True
    # The second sample is a stream: its gaps stay as NaN, and it has no say in the scaling.
    stream: bool = False
    # Whether messages name flags, and not Python's arguments.
    flags: bool = False

    def option(self, name: str, value: object = None) -> str:
        """An option as the user would write it."""
        if self.flags:
            return f"--{name}" if value is None else f"--{name}={shlex.quote(str(value))}"
        return f"{name}=" if value is None else f"{name}={value!r}"
