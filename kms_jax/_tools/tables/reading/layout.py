"""Finds where a table begins in rows of text: skips titles and units, and recognises the header."""

import collections
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kms_jax._tools.spelling import listing
from kms_jax._tools.tables.reading.cells import (
    is_missing_number,
    is_number,
    is_timestamp,
    is_truth,
    read_number,
)
from kms_jax._tools.tables.reading.splitting import Row
from kms_jax._tools.tables.reading.table import ReadOptions, check_size

# The layout is judged by so many rows: enough to outvote titles, and few enough to be quick.
HEAD_ROWS = 200
KEEP = "--notidy keeps such rows."
COMMENT_MARKS = ("#", "%", "//")
# In words. More are a sentence of a title.
_LONGEST_NAME = 4
_UNIT = re.compile(r"[^\W\d_]|[%°$€£¥]")


def filled_cells(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def is_word(cell: str) -> bool:
    return not (is_number(cell) or is_missing_number(cell) or is_timestamp(cell))


def usual_width(rows: Iterable[list[str]]) -> int:
    """The most common number of cells in a row. Of equally common ones, the latest."""
    return collections.Counter(map(len, reversed(list(rows)))).most_common(1)[0][0]


def _is_title(cells: list[str], following: list[Row], width: int) -> bool:
    filled = filled_cells(cells)
    if len(following) == 0 or all(map(is_number, filled)):
        return False
    if len(cells) != width:
        return any(map(is_word, filled)) or len(filled) == 1
    below = [filled_cells(row) for _, row in following[:20]]
    table_width = max(map(len, below))
    if table_width == 1:
        mostly_numbers = 2 * sum(any(map(is_number, row)) for row in below) > len(below)
        return mostly_numbers and any(map(is_word, below[0]))
    # A spreadsheet pads its titles with empty cells. Below them stands a full row of names.
    is_short = len(filled) < table_width and len(filled) <= 2
    if not cells[0].strip():
        # A header may lack its first name too, so this needs a better one right below.
        are_words = [all(map(is_word, row)) for row in below]
        return is_short and len(below[0]) > len(filled) and are_words[0] and not any(are_words[1:])
    header_follows = any(len(row) >= table_width - 1 and all(map(is_word, row)) for row in below)
    return is_short and (header_follows or (len(filled) == 1 and table_width > 2))


def _restore_header(cells: list[str], following: list[Row], width: int) -> list[str]:
    """Mends the headers of NumPy (`# a b`), of R (no cell above the row names), and those whose
    last name has no cells below it.
    """
    if not following or sum(map(is_word, following[0][1])) > max(1, width // 2):
        return cells
    if cells[0].startswith("#") and cells[0].strip() != "#":
        return [cells[0][1:], *cells[1:]] if len(cells) == width else cells
    if cells[0] == "#" and len(cells) == width + 1:
        return cells[1:]
    row_names = [row[0] for _, row in following]
    are_labels = len(set(row_names)) == len(row_names) and all(
        name.strip().isdigit() or is_word(name) for name in row_names
    )
    if len(cells) == width - 1 > 1 and are_labels and all(map(is_word, cells)):
        return ["", *cells]
    is_name = [is_word(cell) and len(cell.split()) <= _LONGEST_NAME for cell in cells]
    has_values = not all(map(is_word, following[0][1]))
    return cells[:-1] if len(cells) == width + 1 > 2 and all(is_name) and has_values else cells


def _is_scale(first: list[str], columns: list[list[str]]) -> bool:
    """Whether a row's numbers are years, wavelengths or the like, and those below it are not."""
    places = [i for i, c in enumerate(first[: len(columns)]) if re.fullmatch(r"\d+(\.\d+)?", c)]

    def is_scale(cells: list[str]) -> bool:
        values = np.array([read_number(cell, ".") or 0 for cell in cells])
        steps = np.diff(values)
        are_years = all(re.fullmatch(r"(1[89]|20)\d\d", cell) for cell in cells)
        is_even = len(cells) >= 4 and np.allclose(steps, steps[0], rtol=1e-6)
        return bool((are_years or is_even) and ((steps > 0).all() or (steps < 0).all()))

    def is_near(cell: str, column: list[str]) -> bool:
        below = [value for cell in column[:30] if (value := read_number(cell, ".")) is not None]
        spread = max(below, default=0) - min(below, default=0)
        return bool(below) and min(below) - spread <= float(cell) <= max(below) + spread

    has_words = any(map(is_word, first))
    if len(places) < 2 - has_words or not is_scale([first[i] for i in places]):
        return False
    if len(places) + sum(is_word(cell) or not cell for cell in first) < len(first):
        return False
    rows_below = zip(*(columns[i][:5] for i in places), strict=True)
    # Counts may look like years, but then so do the cells below them.
    fits_in = all(is_near(first[i], columns[i]) for i in places) and len(places) < 4
    return not fits_in and not any(is_scale(list(row)) for row in rows_below)


def has_header(path: str, number: int, first: list[str], body: list[list[str]]) -> bool:
    first = [cell.strip() for cell in first]
    columns = [[cell.strip() for cell in column] for column in zip(*body, strict=False)]
    if not columns:
        return any(map(is_word, first))
    above_numbers, above_text, whole_numbers = [], [], False
    if _is_scale(first, columns):
        return True
    for cell, column in zip(first, columns, strict=False):
        present = [value for value in column[:30] if not is_missing_number(value)]
        if present and 2 * sum(not is_word(value) for value in present) > len(present):
            # NO is a gas, unless it stands above yes and no.
            is_name = is_truth(cell) and not any(map(is_truth, present))
            above_numbers.append("name" if is_name else cell)
            whole_numbers |= bool(cell) and all(value.lstrip("-").isdigit() for value in present)
        elif present:
            above_text.append((cell, column))
    words = [cell for cell in above_numbers if is_word(cell)]
    values = [cell for cell in above_numbers if not (is_word(cell) or is_missing_number(cell))]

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


def _is_units(cells: list[str], body: list[Row]) -> bool:
    """Whether a row has words above columns of numbers, and no number at all."""
    above_numbers = []
    columns = zip(*(row for _, row in body[:30]), strict=False)
    for cell, column in zip(
        map(str.strip, cells), map(filled_cells, map(list, columns)), strict=False
    ):
        if column and not any(map(is_word, column)) and any(map(is_number, column)):
            above_numbers.append(cell if _UNIT.search(cell) else "")
        elif any(map(is_word, column)) and is_word(cell) and cell[0] not in "([":
            # It has a value in a column of text, and its numbers were withheld.
            return False
    # One word is as likely a stray value.
    enough = min(2, len(above_numbers))
    has_values = any(is_number(cell) or is_timestamp(cell) for cell in filled_cells(cells))
    is_alone = len(above_numbers) == 1 and len(filled_cells(cells)) > 1
    return sum(map(is_word, above_numbers)) >= enough > 0 and not has_values and not is_alone


def _skip_titles(path: str, head: list[Row], width: int, notes: list[str]) -> None:
    titles = []
    while _is_title(_restore_header(head[0][1], head[1:], width), head[1:], width):
        titles.append(head.pop(0))
    if not titles:
        return
    (first, cells), (last, last_cells) = titles[0], titles[-1]
    rows = f"row {first} as a title" if first == last else f"rows {first} to {last} as titles"
    notes.append(f"{path}: skipped {rows}: {' '.join(filled_cells(cells))[:60]!r}. {KEEP}")
    if width / 2 < len(filled_cells(last_cells)) != width and not all(
        map(is_word, filled_cells(head[0][1]))
    ):
        notes.append(
            f"{path}: row {last} has {len(last_cells)} names for {width} columns, so the columns "
            "go by their numbers."
        )


class Top(NamedTuple):
    names: list[str] | None
    width: int
    # The number of the line at which the rows begin.
    start: int
    notes: list[str]


def find_top(path: str, head: list[Row], options: ReadOptions) -> Top:
    """From the first rows that a `Tidying` keeps."""
    if not head:
        raise ValueError(f"{path} is empty.")
    width, end = usual_width(cells for _, cells in head), head[-1][0] + 1
    check_size(path, columns=width)
    if not any(filled_cells(cells[width - 1 :]) for _, cells in head):
        # Every row ends in a delimiter, which the header may lack.
        head[0] = (head[0][0], head[0][1] + [""] * (len(head[0][1]) == width - 1))

    notes: list[str] = []
    if options.tidy:
        _skip_titles(path, head, width, notes)
    number, cells = head[0][0], _restore_header(head[0][1], head[1:], width)
    names, header = None, options.header
    if header is None:
        header = has_header(path, number, cells, [row for _, row in head[1:]])
        if header and any(is_number(cell) and not is_truth(cell) for cell in cells):
            notes.append(f"{path}: took row {number} as names. --noheader takes it as data.")
    if header:
        if len(cells) != width:
            raise ValueError(
                f"{path}, row {number}: {len(cells)} names for {width} columns. --skip_rows skips "
                "lines above the table."
            )
        names = [cell.strip() for cell in cells]
        *_, last = head.pop(0)[1]
        if last != cells[-1] and not last.startswith("#"):
            notes.append(f"{path}: the last name, {last.strip()!r}, has no cells below it.")
        if options.tidy and len(head) > 2 and _is_units(head[0][1], head[1:]):
            number, cells = head.pop(0)
            units = listing(filled_cells(cells), 4)
            notes.append(f"{path}: skipped row {number} as units: {units}. {KEEP}")
    return Top(names, width, head[0][0] if head else end, notes)
