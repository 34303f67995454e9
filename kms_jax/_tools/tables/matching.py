"""Chooses the columns to compare, and lines them up across tables."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kms_jax._boundary.frames import column_key, column_order, match_by_position
from kms_jax._tools.tables.reading.table import Table, listing
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.typing.column import Column
from kms_jax._tools.tables.typing.pooled import Typing
from kms_jax._tools.tables.typing.roles import bookkeeping_role


def is_named(column: Column, names: Sequence[str]) -> bool:
    keys = {column_key(name) for name in names}
    is_numbered = column.name == f"column {column.position + 1}"
    spellings = {column_key(column.name), str(column.position + 1) if is_numbered else None}
    return bool(keys & (spellings | {f"column {column.name}" if column.name.isdigit() else None}))


def find_column(table: Table, columns: Sequence[Column], name: str, flag: str) -> Column:
    found = [column for column in columns if is_named(column, [name])]
    if len(found) != 1:
        problem = "two columns named" if found else "no column"
        available = listing([column.name for column in columns])
        raise ValueError(f"{flag}: {table.path} has {problem} {name!r}. It has {available}.")
    return found[0]


class LeftOut(NamedTuple):
    reason: str
    parts: list[Column]


def choose_columns(
    tables: Sequence[Table],
    typing: Typing,
    taken: Mapping[str, str | None],
    selection: Selection,
) -> tuple[list[tuple[Column, ...]], dict[str, LeftOut]]:
    """Each compared column's part in every table, and those that were left out, by name.

    `taken` has the keys of the columns that serve another purpose, and the reason to report.
    """
    files, include, exclude = typing.files, selection.columns, selection.exclude
    for name in exclude:
        if not any(is_named(column, [name]) for columns in files for column in columns):
            find_column(tables[0], files[0], name, selection.option("exclude"))
    if include:
        wanted, flag = dict.fromkeys(map(column_key, include)), selection.option("columns")
        files = [
            [find_column(table, columns, name, flag) for name in wanted]
            for table, columns in zip(tables, files, strict=True)
        ]
    unspoken = {key for key, reason in taken.items() if reason is None}
    files = [
        [column for column in columns if column_key(column.name) not in unspoken]
        for columns in files
    ]

    names = [table.names or [] for table in tables]
    by_name = all(table.is_named for table in tables)
    by_name |= (
        all(names)
        and all(t.array is None for t in tables)
        and not match_by_position(names[0], names[-1])
    )
    aligned = not by_name and len({len(columns) for columns in files}) == 1

    def identity(file: int, index: int, column: Column) -> object:
        if by_name:
            return column_key(column.name) or (file, index)
        return index if aligned else (file, index)

    same: dict[object, list[Column]] = {}
    for file, columns in enumerate(files):
        for index, column in enumerate(columns):
            same.setdefault(identity(file, index, column), []).append(column)

    def reason_for(parts: list[Column]) -> str | None:
        def is_among(names: Sequence[str]) -> bool:
            return any(is_named(part, names) for part in parts)

        if is_among(exclude):
            return "excluded"
        if purpose := taken.get(column_key(parts[0].name)):
            return purpose
        if (column := typing.pool(parts)).is_empty:
            return "empty"
        if selection.stream and column.vectors is not None:
            return "vectors, which a monitor takes only as an array"
        is_asked_for = include or is_among(selection.numeric) or is_among(selection.categorical)
        if is_asked_for or all(table.array is not None for table in tables):
            return None
        return bookkeeping_role(
            column,
            alone=len(same) == 1,
            unmatched=by_name and len(parts) < len(tables),
            sparse_text=selection.sparse_text,
        )

    reasons = {key: reason_for(parts) for key, parts in same.items()}
    left_out: dict[str, LeftOut] = {}
    for key, (first, *_) in same.items():
        if reason := reasons[key]:
            left_out.setdefault(
                first.name or f"column {first.position + 1}", LeftOut(reason, same[key])
            )
    kept = [
        [
            column
            for index, column in enumerate(columns)
            if not reasons[identity(file, index, column)]
        ]
        for file, columns in enumerate(files)
    ]
    if not all(kept):
        described = listing([f"{name}: {skip.reason}" for name, skip in left_out.items()])
        raise ValueError(
            f"No column is left to compare ({described}). {selection.option('columns')} keeps any."
        )
    return _line_up(tables, kept, by_name, selection), left_out


def _line_up(
    tables: Sequence[Table], files: list[list[Column]], by_name: bool, selection: Selection
) -> list[tuple[Column, ...]]:
    if len(files) == 1:
        return [(column,) for column in files[0]]
    (first, second), (a, b) = files, (table.path for table in tables)
    if by_name:
        try:
            order = column_order([c.name for c in second], [c.name for c in first], (b, a))
        except ValueError as error:
            guessed = any(table.guessed_encoding for table in tables)
            hint = f"{selection.option('exclude')} leaves columns out"
            hint += "; --encoding may help" if guessed else ""
            raise ValueError(f"{error} {hint}.") from None
        second = [second[index] for index in order]
    elif len(first) != len(second):
        raise ValueError(
            f"The tables must have the same dimension, but {a} has {len(first)} columns to compare "
            f"and {b} has {len(second)}."
        )
    return list(zip(first, second, strict=True))
