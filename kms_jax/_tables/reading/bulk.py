"""Lets Arrow split a large text file, once the careful reader has understood its top.

Wherever the two could disagree, this gives up, and the careful reader takes the whole file.
"""

import codecs
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from kms_jax._tables.reading.cells import decimal_marks, is_missing_text
from kms_jax._tables.reading.layout import COMMENT_MARKS, HEAD_ROWS, is_summary
from kms_jax._tables.reading.table import TEXT, Table, check_size

_TOP_LINES = 3 * HEAD_ROWS
_BLOCK_BYTES = 2**22


def _after_lines(data: bytes, count: int) -> int | None:
    end = 0
    for _ in range(count):
        if not (end := data.find(b"\n", end) + 1):
            return None
    return end


def _count_rows(body: memoryview) -> int:
    """The lines that are neither empty nor begun inside quotes."""
    count, quotes = 1, 0
    for start in range(0, len(body), _BLOCK_BYTES):
        block = np.frombuffer(body[start : start + _BLOCK_BYTES], np.uint8)
        ends, marks = np.flatnonzero(block == ord("\n")), np.flatnonzero(block == ord('"'))
        before = block[ends - 1 - (block[ends - 1] == ord("\r"))]
        count += int(np.sum(((quotes + marks.searchsorted(ends)) % 2 == 0) & (before != ord("\n"))))
        quotes += len(marks)
    return count


def _as_text(cells: Any) -> np.ndarray:
    coded = cells.dictionary_encode().combine_chunks()
    return np.array(coded.dictionary.to_pylist(), TEXT)[coded.indices.to_numpy()]


def _as_numbers(cells: Any, mark: str) -> np.ndarray | None:
    import pyarrow as pa
    import pyarrow.compute as pc

    def cast(cells: Any) -> np.ndarray | None:
        try:
            return cells.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return None

    if mark == ",":
        if _has(cells, "."):
            return None
        cells = pc.replace_substring(cells, ",", ".")
    if (values := cast(cells)) is not None:
        return values
    short = cells.filter(pc.less_equal(pc.binary_length(cells), 4)).unique().to_pylist()
    gaps = pa.array(list(filter(is_missing_text, short)), pa.string())
    return cast(pc.if_else(pc.is_in(cells, gaps), None, cells))


def _has(cells: Any, text: str) -> bool:
    import pyarrow.compute as pc

    return pc.any(pc.match_substring(cells, text)).as_py()


def _split(body: memoryview, delimiter: str, width: int, block_bytes: int) -> list[Any] | None:
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv

    names = list(map(str, range(width)))
    try:
        table = csv.read_csv(
            pa.py_buffer(body),
            csv.ReadOptions(column_names=names, block_size=block_bytes),
            csv.ParseOptions(delimiter),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return list(map(pc.utf8_trim_whitespace, table.columns))


def _convert(top: Table, columns: list[Any], decimal: str | None) -> dict[int, np.ndarray]:
    """The columns that are plain numbers, where there is no doubt of their decimal mark."""
    proofs = [decimal_marks(cells)[0] for cells in top.columns]
    numbers = {
        index: values
        for index, (cells, proven) in enumerate(zip(columns, proofs, strict=True))
        if (values := _as_numbers(cells, "," if proven == {","} else ".")) is not None
    }
    has_commas = decimal == "," or top.delimiter == ";" or {","} in proofs
    if has_commas or any(_has(own, ",") for i, own in enumerate(columns) if i not in numbers):
        return {i: own for i, own in numbers.items() if proofs[i] or not _has(columns[i], ".")}
    return numbers


def read_in_bulk(
    data: bytes, read_carefully: Callable[[bytes], Table], decimal: str | None
) -> Table | None:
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
    num_rows = _count_rows(body)
    # The last row may be a total.
    check_size(top.path, rows=num_rows - 1, columns=width)

    is_regular = count == _TOP_LINES + 1 - first > HEAD_ROWS + 2
    has_debris = any(data.find(own, 3) >= 0 for own in (b"\0", b"\x1a", codecs.BOM_UTF8))
    if not is_regular or has_debris or top.delimiter == " " or not top.delimiter.isascii():
        return None
    columns = _split(body, top.delimiter, width, max(_BLOCK_BYTES, cut))
    if columns is None or not len(columns[0]) == num_rows == data.count(b"\n", start, end) + 1:
        return None
    if any((_as_text(a[:count]) != b).any() for a, b in zip(columns, top.columns, strict=True)):
        return None

    numbers = _convert(top, columns, decimal)
    cells = [numbers[i] if i in numbers else _as_text(own) for i, own in enumerate(columns)]
    if _needs_tidying(cells):
        return None
    return dataclasses.replace(
        top,
        columns=cells,
        row_numbers=first + np.arange(num_rows),
        decimal_marks=set().union(*(decimal_marks(top.columns[i])[0] for i in numbers)),
        spellings={i: functools.partial(_as_text, columns[i]) for i in numbers},
    )


def _needs_tidying(cells: list[np.ndarray]) -> bool:
    """Whether there are empty rows, comments, a total, or quotes after a space."""
    is_empty = np.ones(len(cells[0]), bool)
    for own in cells:
        is_empty[is_empty] = own[is_empty] == "" if own.dtype == TEXT else np.isnan(own[is_empty])
    marks = [(own, '"') for own in cells] + [(cells[0], mark) for mark in COMMENT_MARKS]
    is_marked = any(np.strings.startswith(*own).any() for own in marks if own[0].dtype == TEXT)
    return is_marked or bool(is_empty.any()) or is_summary(str(cells[0][-1]))
