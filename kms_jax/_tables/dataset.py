"""The one reader: turns one or two files into two numeric samples, and says what it did."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kms_jax._tables.matching import choose_columns, find_column
from kms_jax._tables.reading.columns import Column, is_numeric, read_columns
from kms_jax._tables.reading.files import read_file
from kms_jax._tables.reading.table import TEXT, ReadOptions, Table, check_size, listing

MAX_CATEGORIES = 200


@dataclasses.dataclass(frozen=True)
class Selection:
    """The flags that choose and prepare rows and columns."""

    group_by: str | None = None
    columns: Sequence[str] | None = None
    exclude: Sequence[str] = ()
    drop_missing: bool = False
    standardize: bool = True
    # The second sample is a stream: its gaps stay as NaN, and it has no say in the scaling.
    stream: bool = False


@dataclasses.dataclass
class Dataset:
    labels: list[str]
    samples: list[np.ndarray]
    # Each sample's rows, as numbered in its file.
    row_numbers: list[np.ndarray]
    # The column that each dimension comes from. One of categories gives several.
    sources: list[str]
    left_out: dict[str, str]
    encoded: dict[str, list[str]]
    dropped_rows: list[int]
    standardized: bool
    notes: list[str]


class _Encoded(NamedTuple):
    # For each file, [rows, dimensions] with NaN in the rows that cannot be used.
    blocks: list[np.ndarray]
    categories: list[str] | None


def _refuse(table: Table, row: int, column: str, cell: object, is_word: bool) -> ValueError:
    is_gap = not is_word and not np.isinf(float(cell) if isinstance(cell, np.number) else 0)
    shown = f" ({cell!s})" if str(cell) else ""
    problem = f"missing value{shown}" if is_gap else f"{str(cell)!r} is not a finite number"
    return ValueError(
        f"{table.path}, row {table.row_numbers[row]}, column {column!r}: {problem}. "
        "Mend it, drop such rows with --missing=drop, or leave the column out with --exclude."
    )


def _encode(tables: Sequence[Table], parts: Sequence[Column], selection: Selection) -> _Encoded:
    numeric = is_numeric(parts)
    if numeric:
        encoded = _Encoded([part.numbers.values[:, None] for part in parts], None)
    else:
        encoded = _encode_categories(tables, parts)
    for index, (table, part, block) in enumerate(zip(tables, parts, encoded.blocks, strict=True)):
        is_word = part.numbers.is_word & numeric
        bad = is_word if selection.stream and index == 1 else ~np.isfinite(block[:, 0])
        if bad.any() and not selection.drop_missing:
            row = int(np.argmax(bad))
            is_text = bool(is_word[row] or np.isinf(block[row, 0]))
            raise _refuse(table, row, part.name, part.cells[row], is_text)
    return encoded


def _encode_categories(tables: Sequence[Table], parts: Sequence[Column]) -> _Encoded:
    name, cells = parts[0].name, [part.categories() for part in parts]
    seen = [{cell for cell in own if cell is not None} for own in cells]
    levels = sorted(set().union(*seen))
    if len(levels) > MAX_CATEGORIES:
        raise ValueError(
            f"Column {name!r} has {len(levels)} categories, more than the limit of "
            f"{MAX_CATEGORIES}: leave it out with --exclude."
        )
    one_sided = [sorted(seen[0] - seen[-1]), sorted(seen[-1] - seen[0])]
    foreign = [[level for level in own if not level.isascii()] for own in one_sided]
    if all(foreign) and any(table.guessed_encoding for table in tables):
        raise ValueError(
            f"Column {name!r} has {foreign[0][0]!r} in one file and {foreign[1][0]!r} in the "
            "other, which a wrong guess of the code page would explain. Pass --encoding."
        )
    codes: dict[str | None, int] = {level: code for code, level in enumerate(levels)}
    indicators = np.vstack([np.eye(len(levels)), np.full(len(levels), np.nan)]).astype(np.float32)
    check_size(tables[0].path, rows=max(map(len, cells)), columns=len(levels))
    return _Encoded([indicators[[codes.get(cell, -1) for cell in own]] for own in cells], levels)


def _standardize(samples: list[np.ndarray], numeric: np.ndarray, stream: bool) -> None:
    basis = samples[0] if stream else np.concatenate(samples)
    # Subtracting a row first makes a constant column exactly 0, and dividing avoids overflow.
    first = basis[0].copy()
    reach = np.abs(basis - first).max(axis=0)
    reach[reach == 0] = 1
    scaled = (basis - first) / reach
    centre, spread = first + reach * scaled.mean(axis=0), reach * scaled.std(axis=0)
    for sample in samples:
        sample -= np.where(numeric, centre, 0)
        sample /= np.where(numeric & (spread > 0), spread, 1)


def _groups(table: Table, column: Column, selection: Selection) -> dict[str, np.ndarray]:
    """The rows of each of the two groups, in order of appearance."""
    keys = column.categories()
    if is_numeric([column]) and not column.numbers.is_word.any():
        keys = [None if np.isnan(value) else repr(value) for value in column.numbers.values]
    if None in keys and not selection.drop_missing:
        raise _refuse(table, keys.index(None), column.name, "", False)
    levels = [key for key in dict.fromkeys(keys) if key is not None]
    shown = [str(column.cells[keys.index(level)]) for level in levels[:9]]
    if len(levels) != 2:
        raise ValueError(
            f"--group_by: column {column.name!r} must have two values, but has {len(levels)}: "
            f"{', '.join(map(repr, shown))}."
        )
    as_text = np.array([key or "" for key in keys], TEXT)
    return {
        f"{column.name} = {label}": as_text == level
        for label, level in zip(shown, levels, strict=True)
    }


def _whole_arrays(tables: Sequence[Table], selection: Selection) -> Dataset | None:
    """Two arrays that need no work on their columns."""
    arrays = [table.array for table in tables if table.array is not None]
    if len(arrays) != 2 or selection.columns or selection.exclude:
        return None
    for index, (table, array) in enumerate(zip(tables, arrays, strict=True)):
        flat = array.reshape(len(array), -1)
        may_have_gaps = selection.drop_missing or (selection.stream and index == 1)
        if not may_have_gaps and not np.isfinite(flat).all():
            row, column = np.argwhere(~np.isfinite(flat))[0]
            raise _refuse(table, row, f"column {column + 1}", flat[row, column], False)
    return Dataset(
        labels=[table.path for table in tables],
        samples=arrays,
        row_numbers=[table.row_numbers for table in tables],
        sources=[f"column {index + 1}" for index in range(arrays[0][0].size)],
        left_out={},
        encoded={},
        dropped_rows=[0, 0],
        standardized=False,
        notes=[],
    )


def _from_columns(tables: Sequence[Table], selection: Selection, decimal: str | None) -> Dataset:
    for table in tables:
        if table.array is not None:
            table.columns = list(table.array.reshape(len(table.array), -1).T)
    files = [read_columns(table, decimal) for table in tables]
    groups = None
    if selection.group_by is not None:
        grouping = find_column(tables[0], files[0], selection.group_by, "--group_by")
        groups = _groups(tables[0], grouping, selection)
        files = [[column for column in files[0] if column is not grouping]]
    chosen, left_out = choose_columns(tables, files, selection.columns, selection.exclude)
    named = next((index for index, table in enumerate(tables) if table.is_named), 0)
    names = [parts[named].name or f"column {parts[named].position + 1}" for parts in chosen]
    encodings = [_encode(tables, parts, selection) for parts in chosen]

    notes = [note for table in tables for note in table.notes]
    for name, (blocks, levels) in zip(names, encodings, strict=True):
        present = [np.nan_to_num(block).any(axis=0) for block in blocks]
        if levels and (alone := [levels[i] for i in np.flatnonzero(present[0] != present[-1])]):
            notes.append(f"In column {name!r}, only one file has {listing(alone)}.")
    if len({table.is_named for table in tables}) == 2:
        notes.append("Only one file names its columns, so they were matched by position.")
    dataset = Dataset(
        labels=[table.path for table in tables],
        samples=[
            np.concatenate([encoded.blocks[index] for encoded in encodings], axis=1, dtype=float)
            for index in range(len(tables))
        ],
        row_numbers=[table.row_numbers for table in tables],
        sources=[n for n, e in zip(names, encodings, strict=True) for _ in e.blocks[0].T],
        left_out=left_out,
        encoded={n: e.categories for n, e in zip(names, encodings, strict=True) if e.categories},
        dropped_rows=[0, 0],
        standardized=selection.standardize and all(table.array is None for table in tables),
        notes=list(dict.fromkeys(notes)),
    )
    if groups:
        dataset.labels = list(groups)
        dataset.samples = [dataset.samples[0][rows] for rows in groups.values()]
        dataset.row_numbers = [tables[0].row_numbers[rows] for rows in groups.values()]
        if ungrouped := len(tables[0].row_numbers) - sum(map(len, dataset.samples)):
            dataset.notes.append(f"Dropped {ungrouped} rows that are in neither group.")
    return dataset


def load(paths: Sequence[str], options: Sequence[ReadOptions], selection: Selection) -> Dataset:
    """Reads two files, or one that `selection.group_by` splits."""
    tables = [read_file(path, own) for path, own in zip(paths, options, strict=True)]
    dataset = _whole_arrays(tables, selection) or _from_columns(
        tables, selection, options[0].decimal
    )
    for index, sample in enumerate(dataset.samples[: 1 if selection.stream else 2]):
        complete = np.isfinite(sample).reshape(len(sample), -1).all(axis=1)
        if not complete.any():
            raise ValueError(f"{dataset.labels[index]} has no row without a missing value.")
        if not complete.all():
            dataset.dropped_rows[index] = int((~complete).sum())
            dataset.samples[index] = sample[complete]
            dataset.row_numbers[index] = dataset.row_numbers[index][complete]
    if dataset.standardized:
        numeric = np.array([source not in dataset.encoded for source in dataset.sources])
        _standardize(dataset.samples, numeric, selection.stream)
    return dataset


def describe(dataset: Dataset) -> list[str]:
    """What was done to the files, in sentences."""
    lines = list(dataset.notes)
    for reason in dict.fromkeys(dataset.left_out.values()):
        names = [name for name, own in dataset.left_out.items() if own == reason]
        lines.append(f"Left out {listing(names)} ({reason}).")
    lines += [
        f"Encoded {name!r} as {len(levels)} categories: {listing(levels)}."
        for name, levels in dataset.encoded.items()
    ]
    lines += [
        f"Dropped {count} rows of {label} with a missing or unreadable value."
        for label, count in zip(dataset.labels, dataset.dropped_rows, strict=True)
        if count
    ]
    if dataset.standardized:
        lines.append("Standardised the numeric columns; --nostandardize keeps their units.")
    return lines
