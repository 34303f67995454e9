"""Lets Arrow split a large text file, once the careful reader has understood its top.

Wherever the two could disagree, this gives up, and the careful reader takes the whole file.
"""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from kms_jax._tools.tables.reading import table as limits
from kms_jax._tools.tables.reading.cells import read_plain
from kms_jax._tools.tables.reading.layout import COMMENT_MARKS, HEAD_ROWS, is_rule, is_summary
from kms_jax._tools.tables.reading.table import TEXT, Column, Distinct, Parsed, Table

# Even after titles and comments, these leave the careful reader all the rows that it judges by.
_TOP_LINES = 3 * HEAD_ROWS
# Arrow's own default.
_BLOCK_BYTES = 2**20
# Each column with a late word costs another pass. After so many, all are read as text.
_MOST_ATTEMPTS = 6
# Arrow matches exactly, so these are the usual spellings of what is always a missing value.
_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "?"]


def _after_lines(data: bytes, count: int) -> int | None:
    end = 0
    for _ in range(count):
        if not (end := data.find(b"\n", end) + 1):
            return None
    return end


def _blocks(body: memoryview) -> Iterator[np.ndarray]:
    starts = range(0, len(body), _BLOCK_BYTES)
    return (np.frombuffer(body[start : start + _BLOCK_BYTES], np.uint8) for start in starts)


def _count_rows(body: memoryview) -> int:
    """The lines that are neither empty nor begun inside quotes."""
    count, quotes = 1, 0
    for block in _blocks(body):
        ends, marks = np.flatnonzero(block == ord("\n")), np.flatnonzero(block == ord('"'))
        before = block[ends - 1 - (block[ends - 1] == ord("\r"))]
        count += int(np.sum(((quotes + marks.searchsorted(ends)) % 2 == 0) & (before != ord("\n"))))
        quotes += len(marks)
    return count


def _as_column(array: Any) -> Column:
    """Reads an Arrow array's buffers. Its own `to_numpy` would import pandas, which is slow."""
    validity, data = array.buffers()
    if hasattr(array, "dictionary"):
        texts, places = Distinct.of([text.strip() for text in array.dictionary.to_pylist()])
        places = places[np.frombuffer(data, np.int32, len(array))]
        return Column(np.array(texts, TEXT)[places], known_distinct=Distinct(texts, places))
    values = np.frombuffer(data, np.float64, len(array))
    if array.null_count:
        bits = np.unpackbits(np.frombuffer(validity, np.uint8), count=len(array), bitorder="little")
        values = np.where(bits, values, np.nan)
    return Column(values)


def _split(
    body: memoryview, top: Table, mark: str, numeric: set[int], wanted: Iterable[int]
) -> list[Column]:
    """The `wanted` columns, of which the `numeric` ones as numbers and the others as text."""
    import pyarrow as pa
    from pyarrow import csv

    text, width = pa.dictionary(pa.int32(), pa.string()), len(top.columns)
    names, block_size = list(map(str, range(width))), max(_BLOCK_BYTES, 2000 * width)
    table = csv.read_csv(
        pa.py_buffer(body),
        read_options=csv.ReadOptions(column_names=names, block_size=block_size),
        parse_options=csv.ParseOptions(delimiter=top.delimiter),
        convert_options=csv.ConvertOptions(
            column_types={str(i): pa.float64() if i in numeric else text for i in range(width)},
            null_values=_MISSING,
            decimal_point=mark,
            include_columns=list(map(str, wanted)),
        ),
    )
    return [_as_column(column.combine_chunks()) for column in table.columns]


def _plain_columns(top: Table) -> tuple[str, dict[int, np.ndarray]]:
    """The decimal mark under which most columns are plain numbers, and those columns."""
    blanked = [np.where(np.isin(c.cells, _MISSING), "", c.cells) for c in top.columns]

    def under(mark: str) -> tuple[str, dict[int, np.ndarray]]:
        read = enumerate(read_plain(cells, mark) for cells in blanked)
        return mark, {index: values for index, values in read if values is not None}

    return max(map(under, ".,"), key=lambda found: len(found[1]))


def _split_all(body: memoryview, top: Table, mark: str, numeric: set[int]) -> list[Column] | None:
    """Drops from `numeric` each column that turns out to hold something else further down."""
    for attempt in itertools.count():
        try:
            return _split(body, top, mark, numeric, range(len(top.columns)))
        except ValueError as error:
            culprit = re.search(r"column #(\d+)", str(error))
            if not culprit or int(culprit[1]) not in numeric:
                break
            numeric -= {int(culprit[1])} if attempt < _MOST_ATTEMPTS else set(numeric)
    return None


def read_in_bulk(data: bytes, read_carefully: Callable[[bytes], Table]) -> Table | None:
    """Takes UTF-8. Refuses a file that is too large before it splits any cell below the top."""
    if (cut := _after_lines(data, _TOP_LINES)) is None:
        return None
    try:
        top = read_carefully(data[:cut])
    except ValueError:
        return None
    first, count, width = int(top.row_numbers[0]), len(top.row_numbers), len(top.columns)
    if top.delimiter is None or (start := _after_lines(data, first - 1)) is None:
        return None
    end = len(data) - len(data[-4096:]) + len(data[-4096:].rstrip(b"\r\n"))
    body = memoryview(data)[start:end]
    num_lines = sum(np.count_nonzero(block == ord("\n")) for block in _blocks(body)) + 1
    if num_lines > min(limits.MAX_ROWS, limits.MAX_CELLS / width):
        # The last row may be a total.
        limits.check_size(top.path, rows=_count_rows(body) - 1, columns=width)
        return None

    is_regular = count == _TOP_LINES + 1 - first > HEAD_ROWS + 2
    has_debris = b"\0" in data or b"\x1a" in data
    if not is_regular or has_debris or top.delimiter == " " or not top.delimiter.isascii():
        return None
    mark, plain = _plain_columns(top)
    columns = _split_all(body, top, mark, set(plain))
    if columns is None or len(columns[0].cells) != num_lines or _needs_tidying(columns):
        return None
    for index, (column, careful) in enumerate(zip(columns, top.columns, strict=True)):
        expected = careful.cells if column.is_text else plain[index]
        if not np.array_equal(column.cells[:count], expected, equal_nan=not column.is_text):
            return None
        if not column.is_text:
            as_text = functools.partial(_split, body, top, mark, set(), [index])
            columns[index] = Column(column.cells, parsed=Parsed(mark, careful.cells, as_text))
    return dataclasses.replace(top, columns=columns, row_numbers=first + np.arange(num_lines))


def _needs_tidying(columns: list[Column]) -> bool:
    """Whether there are empty rows, rules, comments, a total, spaced quotes, or joined files."""
    empty = np.arange(len(columns[0].cells))
    for index, column in enumerate(columns):
        if not column.is_text:
            empty = empty[np.isnan(column.cells[empty])]
            continue
        texts, places = column.distinct
        starts = '"' if index else ('"', *COMMENT_MARKS, "\ufeff")
        if any(text.startswith(starts) for text in texts):
            return True
        empty = empty[np.array([not text or is_rule([text]) for text in texts])[places[empty]]]
    return len(empty) > 0 or is_summary(str(columns[0].cells[-1]))
