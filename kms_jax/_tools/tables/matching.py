"""Chooses the columns to compare, and lines them up across tables."""

from collections.abc import Sequence

from kms_jax._tools.method import column_key, column_order, match_by_position
from kms_jax._tools.spelling import listing
from kms_jax._tools.tables.reading.table import Column
from kms_jax._tools.tables.typing.pooled import Typing
from kms_jax._tools.tables.typing.roles import bookkeeping_role


def is_named(column: Column, names: Sequence[str]) -> bool:
    if not (keys := set(map(column_key, names))):
        return False
    is_numbered = column.name == f"column {column.position + 1}"
    spellings = {column_key(column.name), str(column.position + 1) if is_numbered else None}
    return bool(keys & (spellings | {f"column {column.name}" if column.name.isdigit() else None}))


def find_parts(typing: Typing, name: str, flag: str) -> list[Column]:
    """The column of this name in each table."""
    parts = []
    for table, columns in zip(typing.tables, typing.files, strict=True):
        parts += (found := [column for column in columns if is_named(column, [name])])
        if len(found) != 1:
            problem = "two columns named" if found else "no column"
            available = listing([column.name for column in columns])
            raise ValueError(f"{flag}: {table.path} has {problem} {name!r}. It has {available}.")
    return parts


def check_names(typing: Typing) -> None:
    """Each column that an option names must be in at least one table."""
    for option in ("categorical", "numeric", "na_values", "exclude"):
        for name in filter(None, getattr(typing.selection, option)):
            if not any(is_named(column, [name]) for columns in typing.files for column in columns):
                find_parts(typing, name, typing.selection.option(option))


def _reason_to_leave_out(
    parts: list[Column], typing: Typing, *, alone: bool, unmatched: bool
) -> str | None:
    selection = typing.selection

    def is_in(option: str) -> bool:
        return any(is_named(part, selection.names_in(option)) for part in parts)

    if option := next(filter(is_in, ("exclude", "clusters", "strata")), None):
        return "excluded" if option == "exclude" else option
    if (column := typing.pool(parts)).is_empty:
        return "empty"
    if selection.stream and column.vectors is not None:
        return "vectors, which a monitor takes only as an array"
    is_asked_for = selection.columns or is_in("numeric") or is_in("categorical")
    if is_asked_for or all(table.array is not None for table in typing.tables):
        return None
    return bookkeeping_role(column, selection, alone=alone, unmatched=unmatched)


def choose_columns(
    typing: Typing,
) -> tuple[list[tuple[Column, ...]], dict[str, tuple[str, list[Column]]]]:
    """Each compared column's part in every table. By name, each other one's reason and parts."""
    tables, files, selection = typing.tables, typing.files, typing.selection
    if selection.columns:
        wanted = dict.fromkeys(map(column_key, selection.columns))
        found = [find_parts(typing, name, selection.option("columns")) for name in wanted]
        files = list(map(list, zip(*found, strict=True)))
    # That the column of the groups is not compared needs no mention.
    of_groups = selection.names_in("group_by") + selection.names_in("by")
    files = [[c for c in columns if not is_named(c, of_groups)] for columns in files]

    names = [table.names or [] for table in tables]
    by_name = all(table.is_named for table in tables)
    by_name |= all(names) and not match_by_position(names[0], names[-1])
    aligned = not by_name and len({len(columns) for columns in files}) == 1
    matched: dict[object, list[Column]] = {}
    for columns in files:
        for index, column in enumerate(columns):
            # A column that can have no partner is its own key.
            key = (column_key(column.name) or column) if by_name else index if aligned else column
            matched.setdefault(key, []).append(column)

    left_out, unused = dict[str, tuple[str, list[Column]]](), set[Column]()
    for parts in matched.values():
        alone, unmatched = len(matched) == 1, by_name and len(parts) < len(tables)
        if reason := _reason_to_leave_out(parts, typing, alone=alone, unmatched=unmatched):
            left_out.setdefault(parts[0].name or f"column {parts[0].position + 1}", (reason, parts))
            unused.update(parts)
    kept = [[column for column in columns if column not in unused] for columns in files]
    if not all(kept):
        described = listing([f"{name}: {reason}" for name, (reason, _) in left_out.items()])
        raise ValueError(
            f"No column is left to compare ({described}). {selection.option('columns')} keeps any."
        )
    if len(kept) == 2:
        kept[1] = _line_up(typing, kept[0], kept[1], by_name)
    return list(zip(*kept, strict=True)), left_out


def _line_up(
    typing: Typing, first: list[Column], second: list[Column], by_name: bool
) -> list[Column]:
    """The second table's columns in the first one's order."""
    a, b = (table.path for table in typing.tables)
    if by_name:
        try:
            order = column_order([c.name for c in second], [c.name for c in first], (b, a))
        except ValueError as error:
            guessed = any(table.guessed_encoding for table in typing.tables)
            hint = f"{typing.selection.option('exclude')} leaves columns out"
            raise ValueError(f"{error} {hint}{'; --encoding may help' * guessed}.") from None
        return [second[index] for index in order]
    if len(first) != len(second):
        raise ValueError(
            f"The tables must have the same dimension, but {a} has {len(first)} columns to compare "
            f"and {b} has {len(second)}."
        )
    return second
