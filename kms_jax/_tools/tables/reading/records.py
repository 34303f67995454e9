"""JSON: lines of records, an array of records or of rows, or an object of columns."""

import json
import re
from typing import Any

import numpy as np

from kms_jax._tools.tables.reading.in_memory import read_frame
from kms_jax._tools.tables.reading.table import Table, check_size

_START = re.compile(r'\s*(?:\{\s*["}]|\[\s*[\[{"]|\[\s*-?\d[^\]]*\]\s*(?:\Z|\[)|\[[\s\d.,eE+-]*\Z)')


def is_json(head: list[str]) -> bool:
    return _START.match("".join(head)[:4000]) is not None


def _values(path: str, text: str) -> tuple[list[Any], list[int]]:
    """Every top-level value, and the line on which it starts."""
    decoder, values, lines = json.JSONDecoder(), [], []
    position, line, space = 0, 1, re.compile(r"\s*")
    while (start := space.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        line += text.count("\n", position, start)
        try:
            value, position = decoder.raw_decode(text, start)
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"{path} is not well-formed JSON: {error}.") from None
        values.append(value)
        lines.append(line)
        line += text.count("\n", start, position)
    return values, lines


def flatten_record(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        name = prefix + key
        flat |= flatten_record(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


def _columns_of_rows(path: str, rows: list[Any], names: list[Any] | None = None) -> dict[Any, Any]:
    if all(isinstance(row, dict) for row in rows):
        records = list(map(flatten_record, rows))
        keys = dict.fromkeys(name for record in records for name in record)
        check_size(path, rows=len(records), columns=len(keys))
        return {name: [record.get(name) for record in records] for name in keys}
    rows = [row if isinstance(row, list) else [row] for row in rows]
    are_texts = [all(isinstance(cell, str) for cell in row) for row in rows[:2]]
    if names is None and are_texts == [True, False]:
        names, *rows = rows
    names = names or list(range(len(rows[0])))
    if any(len(row) != len(names) for row in rows) or len(set(map(str, names))) < len(names):
        raise ValueError(f"{path} is JSON, but its rows differ in length or its names repeat.")
    return dict(zip(map(str, names), map(list, zip(*rows, strict=True)), strict=True))


def _columns_of_object(path: str, whole: dict[str, Any], notes: list[str]) -> dict[Any, Any]:
    if isinstance(whole.get("columns"), list) and isinstance(whole.get("data"), list):
        return _columns_of_rows(path, whole["data"], whole["columns"])
    parts = list(whole.values())
    holders = [n for n, p in whole.items() if isinstance(p, list) and p and isinstance(p[0], dict)]
    if len(holders) == 1:
        notes.append(f"{path}: read the records under {holders[0]!r}.")
        return _columns_of_rows(path, whole[holders[0]])
    if parts and not holders and all(isinstance(part, list) for part in parts):
        return whole
    if parts and all(isinstance(part, dict) for part in parts):
        # pandas writes {column: {row: value}}, or {row: {column: value}}.
        if all(name.isdigit() for name in parts[0]):
            rows = dict.fromkeys(row for part in parts for row in part)
            return {name: [part.get(row) for row in rows] for name, part in whole.items()}
        if all(name.isdigit() for name in whole):
            return _columns_of_rows(path, parts)
    raise ValueError(
        f"{path} is JSON, but no table: it needs a record on each line, an array of records, or an "
        "object of columns."
    )


def read_json(path: str, text: str) -> Table:
    values, lines = _values(path, text)
    notes: list[str] = []
    if len(values) == 1 and isinstance(values[0], dict):
        columns = _columns_of_object(path, values[0], notes)
    else:
        columns = _columns_of_rows(path, values[0] if len(values) == 1 else values)
    table = read_frame(path, columns)
    table.notes += notes
    is_one_per_line = len(lines) == len(table.row_numbers)
    table.row_numbers = np.array(lines) if is_one_per_line else table.row_numbers + 1
    return table
