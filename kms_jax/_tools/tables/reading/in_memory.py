"""Tables that are already in memory: data frames, dicts of columns, arrays, sparse matrices."""

import datetime
import json
import numbers
import re
from collections.abc import Mapping
from types import NoneType
from typing import Any

import jax.numpy as jnp
import numpy as np

from kms_jax._tools.method import (
    JOIN_BATCHES,
    frame_columns,
    from_torch,
    is_arrow,
    is_frame,
    is_list_of_tables,
    refuse_batches,
)
from kms_jax._tools.tables.reading.arrow import pa, pc
from kms_jax._tools.tables.reading.cells import spell_cell
from kms_jax._tools.tables.reading.table import EXACT, Column, Kind, Table, check_size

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
        return Column.of_texts(cell or "" for cell in cells)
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
    texts = ("" if cell is None else spell_cell(cell) for cell in cells)
    return Column.of_texts(texts, Kind.OTHER if has_lists or complex in types else kind)


def _from_arrow(cells: Any, field: Any) -> Column:
    kind, is_a, stored = cells.type, pa.types, field.metadata or {}
    # Where pandas is not loaded, a column's field alone says that it holds periods.
    frequency = getattr(kind, "freq", None)
    if stored.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(stored[b"ARROW:extension:metadata"])["freq"]
    if frequency not in (None, "B"):  # NumPy has no unit for business days.
        counts = cells.cast(pa.int64()).to_pylist()
        return _from_objects([None if n is None else _spell_period(n, frequency) for n in counts])
    if is_a.is_dictionary(kind):
        return Column(_from_objects(cells.to_pylist()).cells, Kind.CATEGORIES)
    if is_a.is_duration(kind):
        return Column(cells.to_numpy() / np.timedelta64(1, "s"))
    if is_a.is_temporal(kind):
        # A day is spelled alike whatever its library's resolution.
        texts = pc.replace_substring_regex(cells.cast(pa.string()), r"( 00:00:00)?(\.0+)?Z?$", "")
        return Column(texts.fill_null(""), Kind.TIMES)
    if is_a.is_boolean(kind):
        return Column(pc.if_else(cells, "True", "False").fill_null(""))
    if "string" in str(kind) and not is_a.is_nested(kind):
        return Column(cells.cast(pa.string()).fill_null(""))
    # A gap would make floats of whole numbers, and round long ones.
    if is_a.is_floating(kind) or is_a.is_integer(kind):
        values = cells.to_numpy()
        if not (is_a.is_integer(kind) and cells.null_count and (np.abs(values) >= EXACT).any()):
            return Column(values)
    return _from_objects(list(cells.to_numpy()) if "list<" in str(kind) else cells.to_pylist())


def _read_column(column: Any) -> Column:
    """Numbers with NaN where they are missing, or text with blanks."""
    declared = str(getattr(column := from_torch(column), "dtype", ""))
    if declared == "category":
        return Column(_from_objects(list(column)).cells, Kind.CATEGORIES)
    column = column.tolist() if np.ma.isMaskedArray(column) else column
    if isinstance(column, list | tuple):
        return _from_objects(list(column))
    if is_arrow(column) or hasattr(column, "to_arrow"):
        cells = pa.table({"cells": column if is_arrow(column) else column.to_arrow()})
        return _from_arrow(cells[0], cells.field(0))
    # pandas' own types, such as times with a zone, would lose their meaning in NumPy.
    if hasattr(column, "iloc") and re.match(
        "datetime|period|U?Int|Float|str|bool|.*arrow", declared
    ):
        return _read_column(pa.array(column))
    if (values := np.asarray(column)).ndim > 1 and _holds_numbers(values):
        return _from_objects(list(values))
    if values.ndim != 1:
        raise ValueError(f"has shape {values.shape}, where one value per row is needed")
    if values.dtype.kind in "Mm":
        return _read_column(pa.array(values.astype(f"{values.dtype.kind}8[us]")))
    if _holds_numbers(values) and values.dtype != bool:
        return Column(values)
    return _from_objects(
        (np.strings.decode(values) if values.dtype.kind == "S" else values).tolist()
    )


def _spell_period(count: int, frequency: str) -> str:
    """As pandas does. Arrow holds only how many have passed since 1970."""
    unit, _, end = frequency.lstrip("0123456789").partition("-")
    if unit == "Q":
        return f"{1970 + count // 4}Q{count % 4 + 1}"
    if unit == "W":
        start = np.datetime64(7 * count - 10 + _WEEKDAYS.index(end), "D")
        return f"{start}/{start + 6}"
    return str(np.datetime64(count, _PERIOD_UNITS.get(unit, unit)))  # type: ignore[call-overload]


def _named_columns(data: Any) -> list[tuple[str, Any]] | None:
    if is_arrow(data) and is_frame(data):
        pairs = zip(data.schema, pa.table(data).columns, strict=True)
        return [(field.name, _from_arrow(cells, field)) for field, cells in pairs]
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
            columns.append(column if isinstance(column, Column) else _read_column(column))
        except ValueError as error:
            raise ValueError(f"{label}, column {name!r}: {error}.") from None
        if (count := len(columns[-1].cells)) != (first := len(columns[0].cells)):
            raise ValueError(
                f"{label}: column {name!r} has {count} rows, but {named[0][0]!r} has {first}."
            )
    if not named or not count:
        raise ValueError(f"{label} is empty.")
    return Table(label, [name.strip() for name, _ in named], columns, np.arange(count))
