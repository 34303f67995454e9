"""Tables that are already in memory: data frames, dicts of columns, arrays, sparse matrices."""

import datetime
import json
import numbers
import sys
from collections.abc import Mapping
from types import NoneType
from typing import Any

import jax.numpy as jnp
import numpy as np

from kms_jax._inputs.frames import frame_columns, from_torch, is_arrow, is_frame
from kms_jax._inputs.samples import JOIN_BATCHES, is_list_of_tables, refuse_batches
from kms_jax._tools.tables.reading.cells import spell_cell
from kms_jax._tools.tables.reading.table import EXACT, TEXT, Column, Kind, Table, check_size

# NumPy's units for the periods of pandas, old spellings included.
_PERIOD_UNITS = {"A": "Y", "H": "h", "T": "m", "min": "m", "S": "s", "L": "ms"}
_WEEKDAYS = "SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"


def _plain_cell(cell: Any) -> Any:
    """The cell's own value, or None if it is missing."""
    if getattr(cell, "ndim", None) == 0 and not isinstance(cell, np.generic):
        # One row of an array or a tensor holds its numbers as arrays without axes.
        cell = np.asarray(from_torch(cell))[()]
    is_nan = isinstance(cell, float | np.floating) and cell != cell
    # pandas' NA and NaT go by name, as pandas need not be installed.
    return None if is_nan or type(cell).__name__ in ("NAType", "NaTType") else cell


def _as_vectors(cells: list[Any]) -> Column | None:
    vectors = np.full(len(cells), None, object)
    for row, cell in enumerate(cells):
        try:
            vector = np.asarray([] if cell is None else from_torch(cell))
            # A null among numbers makes objects of them, and so does a list of lists.
            vector = np.array(vector.tolist(), float) if vector.dtype == object else vector
        except (TypeError, ValueError):
            return None
        if not _holds_numbers(vector):
            return None
        vectors[row] = vector.ravel() if vector.size else None
    return Column(vectors, Kind.VECTORS)


def _holds_numbers(array: np.ndarray) -> bool:
    return array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)


def _from_objects(cells: list[Any]) -> Column:
    if set(map(type, cells)) <= {str, NoneType}:
        return Column(np.strings.strip(np.array([cell or "" for cell in cells], TEXT)))
    cells = list(map(_plain_cell, cells))
    types = set(map(type, cells)) - {NoneType}

    def all_are(*wanted: Any) -> bool:
        return bool(types) and all(issubclass(kind, wanted) for kind in types)

    if all_are(datetime.timedelta):
        return Column(np.array([np.nan if c is None else c.total_seconds() for c in cells]))
    is_long = all_are(numbers.Integral) and any(abs(int(cell or 0)) >= EXACT for cell in cells)
    has_others = any(issubclass(kind, bool | complex) for kind in types)
    if all_are(numbers.Number) and not (is_long or has_others):
        narrow = next(iter(types)) if all_are(np.floating) and len(types) == 1 else float
        return Column(np.array(cells, narrow))
    has_lists = any(hasattr(held, "__len__") and not issubclass(held, str) for held in types)
    if has_lists and (vectors := _as_vectors(cells)):
        return vectors
    kind = Kind.TIMES if all_are(datetime.date, datetime.time) else None
    texts = np.array(["" if cell is None else spell_cell(cell) for cell in cells], TEXT)
    return Column(np.strings.strip(texts), Kind.OTHER if has_lists or complex in types else kind)


def _read_column(column: Any) -> Column:
    """Numbers with NaN where they are missing, or text with blanks."""
    if is_arrow(column):
        # On its own, an Arrow array of categories would lose its nulls.
        (_, column), *_ = frame_columns(sys.modules["pyarrow"].table({"cells": column}))
    column = from_torch(column)
    declared = str(getattr(column, "dtype", "")).lower()
    if declared.startswith(("categor", "enum", "dictionary")):
        return Column(_from_objects(list(column)).cells, Kind.CATEGORIES)
    if np.ma.isMaskedArray(column):
        column = column.tolist()
    # NumPy would turn times with a zone into UTC.
    has_zone = getattr(getattr(column, "dtype", None), "time_zone", None) not in (None, "UTC")
    if isinstance(column, list | tuple) or has_zone or declared.startswith(("struct", "binary")):
        return _from_objects(column.to_list() if hasattr(column, "to_list") else list(column))
    if hasattr(column, "is_null") and declared.startswith(("list", "array")):
        cells = zip(column.to_numpy(), column.is_null().to_numpy(), strict=True)
        return _from_objects([None if is_null else cell for cell, is_null in cells])
    values = np.asarray(column.to_numpy() if hasattr(column, "to_list") else column)
    if values.ndim > 1 and _holds_numbers(values):
        return _from_objects(list(values))
    if values.ndim != 1:
        raise ValueError(f"has shape {values.shape}, where one value per row is needed")
    if values.dtype.kind == "f" and "int" in declared and (np.abs(values) >= EXACT).any():
        # A gap has made floats of whole numbers, and rounded them.
        return _from_objects(list(column))
    if values.dtype.kind == "m":
        return Column(values / np.timedelta64(1, "s"))
    if values.dtype.kind == "M":
        # A day is spelled alike whatever its library's resolution.
        texts = np.datetime_as_string(values, None if np.can_cast(values, "M8[D]") else "auto")
        return Column(np.where(np.isnat(values), "", texts).astype(TEXT), Kind.TIMES)
    if values.dtype.kind == "b":
        return Column(np.array(["False", "True"], TEXT)[values.astype(int)])
    if _holds_numbers(values):
        return Column(values)
    if values.dtype.kind == "S":
        values = np.strings.decode(values, "utf-8")
    return _from_objects(values.tolist())


def _spell_period(count: int, frequency: str) -> str:
    """As pandas does. Arrow holds only how many have passed since 1970."""
    unit, _, end = frequency.lstrip("0123456789").partition("-")
    if unit == "Q":
        return f"{1970 + count // 4}Q{count % 4 + 1}"
    if unit == "W":
        start = np.datetime64(7 * count - 10 + _WEEKDAYS.index(end), "D")
        return f"{start}/{start + 6}"
    return str(np.datetime64(count, _PERIOD_UNITS.get(unit, unit)))  # type: ignore[call-overload]


def _with_periods(column: Any, field: Any) -> Any:
    """Where pandas is not loaded, a column's field alone says that it holds periods."""
    frequency, stored = getattr(field.type, "freq", None), field.metadata or {}
    if stored.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(stored[b"ARROW:extension:metadata"])["freq"]
    if frequency in (None, "B"):  # NumPy has no unit for business days.
        return column
    return [None if own is None else _spell_period(own, frequency) for own in column.to_list()]


def _named_columns(data: Any) -> list[tuple[str, Any]] | None:
    if is_frame(data) and (is_arrow(data) or hasattr(data, "to_arrow")):
        fields = data.schema if is_arrow(data) else data.head(0).to_arrow().schema
        pairs = zip(frame_columns(data), fields, strict=True)
        return [(name, _with_periods(column, field)) for (name, column), field in pairs]
    if is_frame(data) or hasattr(data, "to_frame"):
        return list(frame_columns(data if is_frame(data) else data.to_frame()))
    if isinstance(data, Mapping):
        return [(str(name), column) for name, column in data.items()]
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
        array = np.asarray(from_torch(data))
    except ValueError as error:
        hint = f" {JOIN_BATCHES.format(name=label)}" * is_list_of_tables(data)
        raise ValueError(f"{label} must have rows of one length: {error}{hint}") from None
    if is_list_of_tables(data):
        refuse_batches(label, array.shape, data)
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
        if _holds_numbers(array):
            return Table.of_array(label, array, 0)
        named = [(str(i), values) for i, values in enumerate(array.reshape(len(array), -1).T)]
    columns = []
    for name, column in named:
        try:
            columns.append(_read_column(column))
        except ValueError as error:
            raise ValueError(f"{label}, column {name!r}: {error}.") from None
        if (count := len(columns[-1].cells)) != (first := len(columns[0].cells)):
            raise ValueError(
                f"{label}: column {name!r} has {count} rows, but {named[0][0]!r} has {first}."
            )
    if not named or not count:
        raise ValueError(f"{label} is empty.")
    return Table(label, [name.strip() for name, _ in named], columns, np.arange(count))
