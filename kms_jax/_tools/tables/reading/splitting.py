"""Splits delimited text into columns of strings, and knows each row's line."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from kms_jax._tools.tables.reading.cells import as_strings
from kms_jax._tools.tables.reading.table import check_size

# Each begins with its number in the file.
Line = tuple[int, str]
Row = tuple[int, list[str]]

# A quoted cell but for its closing quote, after the delimiter that fills the blank.
_QUOTED = rb'(?<![^%b\n])"(?:[^"]++|"")*+'


def preview(lines: list[Line], delimiter: str) -> Iterator[Row]:
    """A few rows of any lengths, to judge a layout by. Arrow takes only one length."""
    texts = (line.replace("\t", " ").strip() if delimiter == " " else line for _, line in lines)
    reader, start = csv.reader(texts, delimiter=delimiter, skipinitialspace=delimiter != "\t"), 0
    for cells in reader:
        yield lines[start][0], cells
        start = reader.line_num


def _without_padding(data: bytes, delimiter: bytes) -> bytes:
    """Arrow takes each space for a delimiter, or a quote after one for text."""
    if delimiter == b" ":
        return re.sub(rb'(?m)((?<!\S)"[^"]*")|(?<![^ \n]) +| +$', rb"\1", data.replace(b"\t", b" "))
    if delimiter == b"\t" or b'"' not in data or b' "' not in data:
        return data
    own = re.escape(delimiter)
    return re.sub(rb'(?<![^%b\n]) *("(?:[^"]++|"")*+")' % own, rb"\1", data)


def _lines_without_row(data: bytes, delimiter: bytes, refuse: Callable) -> Iterable[int]:
    """The blank ones, and those that go on with a quoted cell."""
    own, line, end = re.escape(delimiter), 0, 0
    for found in re.finditer(_QUOTED % own + rb'(" *(?![^%b\n]))?|(?<![^\n])\n' % own, data):
        if breaks := found[0].count(b"\n"):
            line, end = line + data.count(b"\n", end, found.start()), found.start()
            if found[0] != b"\n" and not found[1]:
                refuse(line)
            yield from [line] if found[0] == b"\n" else range(line + 1, line + 1 + breaks)


def split_rows(
    path: str, data: bytes, lines: np.ndarray, delimiter: str, width: int, is_kept: Callable
) -> tuple[list[Any], np.ndarray]:
    """The columns of UTF-8 text whose `lines` have these numbers, and the number of each row.

    `is_kept` may excuse a `Row` of another width.
    """

    def refuse_quote(line: int) -> None:
        raise ValueError(f"{path}: the quote opened in row {lines[line]} is not closed.")

    if b'"' not in data:
        # The last row may be a total.
        check_size(path, rows=len(lines) - 1, columns=width)
    mark = delimiter.encode() if delimiter.isascii() else b"\x1f"
    data = _without_padding(data.replace(delimiter.encode(), mark), mark)
    names, odd = list(map(str, range(width))), list[Any]()
    table = pa.csv.read_csv(
        pa.py_buffer(data or b"\n"),
        pa.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**20 + 2000 * width),
        pa.csv.ParseOptions(
            delimiter=mark.decode(),
            newlines_in_values=True,
            invalid_row_handler=lambda row: odd.append(row) or "skip",  # type: ignore[func-returns-value]
        ),
        pa.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
    )
    if table.num_rows + len(odd) < len(lines):
        lines = np.delete(lines, np.fromiter(_lines_without_row(data, mark, refuse_quote), int))
    places, columns = np.array([row.number - 1 for row in odd], int), table.columns
    rows = (next(preview([(lines[row.number - 1], row.text)], mark.decode())) for row in odd)
    numbers, longer = (
        np.delete(lines[: table.num_rows + len(odd)], places),
        list(filter(is_kept, rows)),
    )
    for number, cells in longer:
        if len(cells) < width or "".join(cells[width:]).strip():
            raise ValueError(
                f"{path}, row {number}: {len(cells)} cells where the table has {width}. "
                "Mend the row, or pass --delimiter if the file was split wrongly."
            )
    if not longer:
        return columns, numbers
    # These only have further delimiters at their ends.
    order = np.argsort(numbers := np.append(numbers, [number for number, _ in longer]))
    more = map(as_strings, zip(*(cells for _, cells in longer), strict=False))
    joined = (pa.chunked_array(a.chunks + b.chunks) for a, b in zip(columns, more, strict=False))
    return [column.take(order) for column in joined], numbers[order]
