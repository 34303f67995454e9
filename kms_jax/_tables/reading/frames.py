"""Tables that are already in memory: data frames, dicts of columns, arrays, sparse matrices."""

import datetime
import numbers
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from kms_jax._base.frames import frame_columns, is_frame
from kms_jax._tables.reading.table import TEXT, Kind, Table, check_size


def _is_missing(cell: Any) -> bool:
    # pandas' NA and NaT, by name, as pandas need not be installed.
    return (
        cell is None
        or type(cell).__name__ in ("NAType", "NaTType")
        or (isinstance(cell, float | np.floating) and cell != cell)
    )


def _from_objects(cells: list[Any]) -> tuple[np.ndarray, Kind | None]:
    missing = list(map(_is_missing, cells))
    types = {type(cell) for cell, gap in zip(cells, missing, strict=True) if not gap}

    def all_are(*wanted: Any) -> bool:
        return bool(types) and all(issubclass(kind, wanted) for kind in types)

    if all_are(datetime.timedelta):
        cells = [
            0 if gap else cell.total_seconds() for cell, gap in zip(cells, missing, strict=True)
        ]
        return np.where(missing, np.nan, cells), None
    if all_are(numbers.Number) and not any(issubclass(kind, bool | complex) for kind in types):
        narrow = next(iter(types)) if all_are(np.floating) and len(types) == 1 else float
        return np.array(
            [np.nan if gap else cell for cell, gap in zip(cells, missing, strict=True)], narrow
        ), None
    kind = Kind.TIMES if all_are(datetime.date, datetime.time) else None
    if any(
        issubclass(kind, list | tuple | dict | set | bytes | complex | np.ndarray) for kind in types
    ):
        kind = Kind.OTHER
    texts = ["" if gap else str(cell) for cell, gap in zip(cells, missing, strict=True)]
    return np.strings.strip(np.array(texts, TEXT)), kind


def _read_column(column: Any) -> tuple[np.ndarray, Kind | None]:
    """Numbers with NaN where they are missing, or text with blanks; and any declared kind."""
    declared = str(getattr(column, "dtype", "")).lower()
    if declared.startswith(("categor", "enum", "dictionary")):
        return _from_objects(column.to_list())[0], Kind.CATEGORIES
    if np.ma.isMaskedArray(column):
        column = column.tolist()
    if isinstance(column, list | tuple):
        return _from_objects(list(column))
    if hasattr(column, "to_list") and declared.startswith(("list", "array", "struct", "binary")):
        return _from_objects(column.to_list())
    values = np.asarray(column.to_numpy() if hasattr(column, "to_list") else column)
    if values.ndim != 1:
        raise ValueError(f"has shape {values.shape}, where one value per row is needed")
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s"), None
    if values.dtype.kind == "M":
        return np.where(np.isnat(values), "", values.astype(str)).astype(TEXT), Kind.TIMES
    if values.dtype.kind in "iu" or jnp.issubdtype(values.dtype, jnp.floating):
        return values, None
    if values.dtype.kind == "b":
        return np.array(["False", "True"], TEXT)[values.astype(int)], None
    if values.dtype.kind == "S":
        values = np.strings.decode(values, "utf-8")
    return _from_objects(values.tolist())


def _named_columns(data: Any) -> list[tuple[str, Any]] | None:
    if is_frame(data):
        return list(frame_columns(data))
    if isinstance(data, Mapping):
        return [(str(name), column) for name, column in data.items()]
    if hasattr(data, "to_frame"):
        return list(frame_columns(data.to_frame()))
    if fields := getattr(getattr(data, "dtype", None), "names", None):
        return [(name, data[name]) for name in fields]
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        keys = dict.fromkeys(name for row in data for name in row)
        return [(str(name), [row.get(name) for row in data]) for name in keys]
    return None


def _as_array(label: str, data: Any) -> np.ndarray:
    if hasattr(data, "toarray"):
        check_size(label, rows=data.shape[0], columns=data.shape[-1])
        data = data.toarray()
    if np.ma.isMaskedArray(data):
        data = data.tolist()
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{label} must have rows of one length: {error}") from None
    if array.ndim == 0:
        hint = " To compare files, use the kms-jax command." if isinstance(data, str) else ""
        raise ValueError(
            f"{label} must be a table or an array, but is {type(data).__name__}.{hint}"
        )
    if array.size == 0:
        raise ValueError(f"{label} is empty: it has shape {array.shape}.")
    return array


def read_frame(label: str, data: Any) -> Table:
    """Any table in memory. Its rows are numbered from 0, and `label` names it in messages."""
    named = _named_columns(data)
    if named is None:
        array = _as_array(label, data)
        if array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating):
            return Table(label, None, [], np.arange(len(array)), array=array)
        named = [
            (str(index), values) for index, values in enumerate(array.reshape(len(array), -1).T)
        ]
    table = Table(label, [name.strip() for name, _ in named], [], np.arange(0))
    for position, (name, column) in enumerate(named):
        try:
            cells, kind = _read_column(column)
        except ValueError as error:
            raise ValueError(f"{label}, column {name!r}: {error}.") from None
        table.columns.append(cells)
        table.kinds |= {position: kind} if kind else {}
        if len(cells) != len(table.columns[0]):
            raise ValueError(
                f"{label}: column {name!r} has {len(cells)} rows, but {named[0][0]!r} has "
                f"{len(table.columns[0])}."
            )
    if not named or not len(table.columns[0]):
        raise ValueError(f"{label} is empty.")
    table.row_numbers = np.arange(len(table.columns[0]))
    return table
