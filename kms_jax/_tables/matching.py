"""Chooses the columns to compare, and lines them up across files."""

from collections.abc import Sequence

import numpy as np

from kms_jax._base.frames import column_key, column_order
from kms_jax._tables.reading.columns import Column, bookkeeping_role
from kms_jax._tables.reading.table import Table, listing


def _is_named(column: Column, names: Sequence[str]) -> bool:
    keys = {column_key(name) for name in names}
    is_numbered = column.name == f"column {column.position + 1}"
    return column_key(column.name) in keys or (is_numbered and str(column.position + 1) in keys)


def find_column(table: Table, columns: Sequence[Column], name: str, flag: str) -> Column:
    found = [column for column in columns if _is_named(column, [name])]
    if len(found) != 1:
        problem = "two columns named" if found else "no column"
        available = listing([column.name for column in columns])
        raise ValueError(f"{flag}: {table.path} has {problem} {name!r}. It has {available}.")
    return found[0]


def _is_empty(column: Column) -> bool:
    return bool(np.isnan(column.numbers.values).all() and not column.numbers.is_word.any())


def choose_columns(
    tables: Sequence[Table],
    files: Sequence[list[Column]],
    include: Sequence[str] | None,
    exclude: Sequence[str],
) -> tuple[list[tuple[Column, ...]], dict[str, str]]:
    """Each compared column's part in every file, and the reason for each that was left out."""
    for name in exclude:
        if not any(_is_named(column, [name]) for columns in files for column in columns):
            find_column(tables[0], files[0], name, "--exclude")
    if include:
        wanted = dict.fromkeys(map(column_key, include))
        files = [
            [find_column(table, columns, name, "--columns") for name in wanted]
            for table, columns in zip(tables, files, strict=True)
        ]

    by_name = all(table.is_named for table in tables)
    aligned = not by_name and len({len(columns) for columns in files}) == 1

    def identity(file: int, index: int, column: Column) -> object:
        if by_name:
            return column_key(column.name) or (file, index)
        return index if aligned else (file, index)

    # A column that is bookkeeping in one file is that in all of them.
    reasons: dict[object, str] = {}
    empty: dict[object, bool] = {}
    for file, columns in enumerate(files):
        for index, column in enumerate(columns):
            key = identity(file, index, column)
            empty[key] = empty.get(key, True) and _is_empty(column)
            if _is_named(column, exclude):
                reasons[key] = "excluded"
            elif not include and (role := bookkeeping_role(column, alone=len(columns) == 1)):
                reasons.setdefault(key, role)
    reasons = {key: "empty" for key, is_empty in empty.items() if is_empty} | reasons

    left_out: dict[str, str] = {}
    kept: list[list[Column]] = [[] for _ in files]
    for file, columns in enumerate(files):
        for index, column in enumerate(columns):
            if reason := reasons.get(identity(file, index, column)):
                left_out.setdefault(column.name or f"column {column.position + 1}", reason)
            else:
                kept[file].append(column)
    if not all(kept):
        described = listing([f"{name}: {reason}" for name, reason in left_out.items()])
        raise ValueError(f"No column is left to compare ({described}). --columns keeps any.")
    return _line_up(tables, kept, by_name), left_out


def _line_up(
    tables: Sequence[Table], files: list[list[Column]], by_name: bool
) -> list[tuple[Column, ...]]:
    if len(files) == 1:
        return [(column,) for column in files[0]]
    (first, second), (a, b) = files, (table.path for table in tables)
    if by_name:
        try:
            order = column_order([c.name for c in second], [c.name for c in first], (b, a))
        except ValueError as error:
            guessed = any(table.guessed_encoding for table in tables)
            hint = "--exclude leaves columns out" + ("; --encoding may help" if guessed else "")
            raise ValueError(f"{error} {hint}.") from None
        second = [second[index] for index in order]
    elif len(first) != len(second):
        raise ValueError(
            f"The files must have the same dimension, but {a} has {len(first)} columns to compare "
            f"and {b} has {len(second)}."
        )
    return list(zip(first, second, strict=True))
