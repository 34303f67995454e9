"""Finds the table in rows of text: skips titles and blank rows, and recognises the header."""

import collections
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from kms_jax._tables.reading.cells import is_missing_number, is_number, is_timestamp
from kms_jax._tables.reading.table import TEXT, Table, check_size

Row = tuple[int, list[str]]
"""A row's number in its file, and its cells."""

HEAD_ROWS = 200
_CHUNK_CELLS = 1_000_000
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


def _filled(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _is_word(cell: str) -> bool:
    return not (is_number(cell) or is_missing_number(cell) or is_timestamp(cell))


def usual_width(rows: Iterable[list[str]]) -> int:
    """The most common number of cells in a row. Of equally common ones, the latest."""
    return collections.Counter(map(len, reversed(list(rows)))).most_common(1)[0][0]


def _is_title(cells: list[str], following: list[Row], width: int) -> bool:
    filled = _filled(cells)
    if len(following) == 0 or all(map(is_number, filled)):
        return False
    if len(cells) != width:
        return any(map(_is_word, filled)) or len(filled) == 1
    below = [_filled(row) for _, row in following[:20]]
    table_width = max(map(len, below))
    if table_width == 1:
        mostly_numbers = 2 * sum(is_number(row[0]) for row in below) > len(below)
        return mostly_numbers and _is_word(below[0][0])
    # A spreadsheet pads its titles with empty cells. Below them stands a full row of names.
    is_short = len(filled) < table_width and len(filled) <= 2 and bool(cells[0].strip())
    header_follows = any(len(row) >= table_width - 1 and all(map(_is_word, row)) for row in below)
    return is_short and (header_follows or (len(filled) == 1 and table_width > 2))


def _restore_header(cells: list[str], following: list[Row], width: int) -> list[str]:
    """Mends the headers of NumPy (`# a b`) and of R (no cell above the row names)."""
    if not following or sum(map(_is_word, following[0][1])) > max(1, width // 2):
        return cells
    if cells[0].startswith("#") and cells[0].strip() != "#":
        return [cells[0][1:], *cells[1:]] if len(cells) == width else cells
    if cells[0] == "#" and len(cells) == width + 1:
        return cells[1:]
    row_names = [row[0] for _, row in following]
    are_labels = len(set(row_names)) == len(row_names) and all(
        name.strip().isdigit() or _is_word(name) for name in row_names
    )
    if len(cells) == width - 1 > 1 and are_labels and all(map(_is_word, cells)):
        return ["", *cells]
    return cells


def _has_header(path: str, number: int, first: list[str], body: list[list[str]]) -> bool:
    first = [cell.strip() for cell in first]
    columns = [[cell.strip() for cell in column] for column in zip(*body, strict=False)]
    if not columns:
        return any(map(_is_word, first))
    above_numbers, above_text, whole_numbers = [], [], False
    for cell, column in zip(first, columns, strict=False):
        present = [value for value in column[:30] if not is_missing_number(value)]
        if present and 2 * sum(not _is_word(value) for value in present) > len(present):
            above_numbers.append(cell)
            whole_numbers |= bool(cell) and all(value.lstrip("-").isdigit() for value in present)
        elif present:
            above_text.append((cell, column))
    words = [cell for cell in above_numbers if _is_word(cell)]
    values = [cell for cell in above_numbers if not (_is_word(cell) or is_missing_number(cell))]

    # pandas names columns 0, 1, 2, ... by default.
    counts_up = bool(values) and values == [str(index) for index in range(len(values))]
    if counts_up and (not whole_numbers or first[0] == "" or len(values) >= 8):
        return True
    if not above_numbers:
        return not any(cell in column for cell, column in above_text)
    if not values:
        return bool(words) or not all(cell in column for cell, column in above_text)
    odd_category = any(
        cell not in column and 5 * len(set(column)) <= len(column) for cell, column in above_text
    )
    if words or odd_category or (counts_up and len(values) >= 3):
        shown = (words or first)[0]
        raise ValueError(
            f"{path}, row {number}: this row, with {shown!r} and numbers, could be names or data. "
            "Pass --header or --noheader."
        )
    return False


def _collect(path: str, rows: Iterator[Row], width: int) -> tuple[np.ndarray, np.ndarray]:
    """Packs the rows into an array a chunk at a time, as Python's strings are large."""
    chunks, numbers, count = [np.zeros((0, width), TEXT)], [np.zeros(0, int)], 0
    while chunk := list(itertools.islice(rows, max(1, _CHUNK_CELLS // width))):
        for number, cells in chunk:
            if len(cells) < width or _filled(cells[width:]):
                raise ValueError(
                    f"{path}, row {number}: {len(cells)} cells where the table has {width}. "
                    "Mend the row, or pass --delimiter if the file was split wrongly."
                )
        count += len(chunk)
        check_size(path, rows=count, columns=width)
        chunks.append(np.strings.strip(np.array([cells[:width] for _, cells in chunk], TEXT)))
        numbers.append(np.array([number for number, _ in chunk]))
    return np.concatenate(chunks), np.concatenate(numbers)


def find_table(path: str, rows: Iterable[Row], header: bool | None) -> Table:
    rows = (row for row in rows if any(cell.strip() for cell in row[1]))
    head = list(itertools.islice(rows, HEAD_ROWS))
    if not head:
        raise ValueError(f"{path} is empty.")
    width = usual_width(cells for _, cells in head)
    check_size(path, columns=width)
    if not any(_filled(cells[width - 1 :]) for _, cells in head):
        # Every row ends in a delimiter, which the header may lack.
        head[0] = (head[0][0], head[0][1] + [""] * (len(head[0][1]) == width - 1))

    notes, names = [], None
    while True:
        number, cells = head[0]
        cells = _restore_header(cells, head[1:], width)
        if not _is_title(cells, head[1:], width):
            break
        notes.append(f"{path}: skipped row {number} as a title: {' '.join(_filled(cells))[:60]!r}.")
        del head[0]
    if header is None:
        header = _has_header(path, number, cells, [row for _, row in head[1:]])
    if header:
        if len(cells) != width:
            raise ValueError(f"{path}, row {number}: {len(cells)} names for {width} columns.")
        names = [cell.strip() for cell in cells]
        del head[0]

    grid, numbers = _collect(path, itertools.chain(head, rows), width)
    if len(grid) > 1 and _SUMMARY.fullmatch(label := grid[-1, 0]) and label not in grid[:-1, 0]:
        notes.append(f"{path}: skipped row {numbers[-1]} as a summary: {label!r}.")
        grid, numbers = grid[:-1], numbers[:-1]
    if len(grid) == 0:
        raise ValueError(f"{path} has names but no rows of data.")
    # Margins and trailing delimiters leave columns with neither a name nor a value.
    kept = [i for i in range(width) if (names and names[i]) or (grid[:, i] != "").any()]
    return Table(
        path, names and [names[i] for i in kept], [grid[:, i] for i in kept], numbers, notes
    )
