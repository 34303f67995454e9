"""Reads delimited text or JSON Lines as it arrives, without waiting for its end.

A file's layout is judged by many rows. Here the first must do, so the reference's columns decide.
"""

import codecs
import csv
import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from kms_jax._tools.method import column_key
from kms_jax._tools.tables.reading.decoding import check_encoding
from kms_jax._tools.tables.reading.in_memory import read_frame
from kms_jax._tools.tables.reading.layout import is_word
from kms_jax._tools.tables.reading.records import flatten_record
from kms_jax._tools.tables.reading.splitting import Line, preview, split_rows
from kms_jax._tools.tables.reading.table import Column, ReadOptions, Table
from kms_jax._tools.tables.reading.text import DELIMITERS

_T = TypeVar("_T")

# These bound the memory that one read takes, and an input without line breaks.
_CHUNK_BYTES, _LONGEST_ROW = 2**18, 2**24


def _arrivals(label: str, source: Any, options: ReadOptions) -> Iterator[list[Line]]:
    """The whole rows that have come so far, as numbered lines, without blanks and comments."""
    decoder = codecs.getincrementaldecoder(check_encoding(options.encoding or "utf-8-sig"))()
    numbers, rest, is_open, fault = itertools.count(1), "", True, None
    while is_open:
        is_open = bool(data := source.read1(_CHUNK_BYTES))
        try:
            text = rest + decoder.decode(data, not is_open) + "\n" * (not is_open)
        except UnicodeError as error:
            # The rows before it still count.
            decoder.errors = "replace"
            text = (rest + decoder.decode(data)).partition("\N{REPLACEMENT CHARACTER}")[0]
            is_open, fault = False, f"{label} cannot be decoded ({error}): pass --encoding."
        *lines, rest = text.split("\n")
        if len(rest) > _LONGEST_ROW:
            raise ValueError(f"{label} has a row of more than {_LONGEST_ROW:,} characters.")
        yield [
            (number, line.replace("\r", ""))
            for line, number in zip(lines, numbers, strict=False)
            if number > options.skip_rows
            and line.strip()
            and not (options.tidy and line[:2] == "# ")
        ]
    if fault:
        raise ValueError(fault)


def _records(label: str, lines: list[Line], names: Sequence[str]) -> Table:
    records = []
    for number, line in lines:
        try:
            record = json.loads(line)
        except ValueError:
            record = None
        if not isinstance(record, dict):
            raise ValueError(f"{label}, row {number}: this is not a JSON object.")
        # A key that is left out is a missing value.
        known = set(map(column_key, record := flatten_record(record)))
        records.append(record | {name: None for name in names if column_key(name) not in known})
    table = read_frame(label, records)
    table.row_numbers = np.array([number for number, _ in lines])
    return table


def _layout(
    first: Line, options: ReadOptions, names: Sequence[str], widths: Sequence[int]
) -> tuple[str, list[str], bool]:
    """The delimiter, the first row's cells, and whether they are names."""
    known = set(map(column_key, names)) - {""}
    splits = {d: next(preview([first], d))[1] for d in options.delimiter or DELIMITERS}

    def num_names(cells: list[str]) -> int:
        return len(known & set(map(column_key, cells)))

    delimiter = max(splits, key=lambda d: (num_names(splits[d]), len(splits[d]) in widths))
    cells = [cell.strip() for cell in splits[delimiter]]
    is_header = 2 * num_names(cells) > min(widths) if known else all(map(is_word, cells))
    return delimiter, cells, is_header if options.header is None else options.header


def _up_to_fault(read: Callable[[list[Line]], _T], lines: list[Line]) -> Iterator[_T]:
    """`read(lines)`. If one of them is bad, all before it come first."""
    try:
        yield read(lines)
    except (ValueError, csv.Error):
        if len(lines) == 1:
            raise
        for half in lines[: len(lines) // 2], lines[len(lines) // 2 :]:
            yield from _up_to_fault(read, half)


def follow(
    label: str,
    source: Any,
    options: ReadOptions,
    names: Sequence[str],
    widths: Sequence[int],
    encode: Callable[[Table], _T],
) -> Iterator[tuple[Table, _T]]:
    """Tables of the rows as they come, one to a line, each with what `encode` makes of it."""
    if options.transpose:
        raise ValueError(f"--transpose needs a file, and not {label}.")
    arrivals = filter(None, _arrivals(label, source, options))
    if not (start := next(arrivals, None)):
        return
    are_records = start[0][1].lstrip().startswith("{") and not options.delimiter

    def read(lines: list[Line]) -> tuple[Table, _T]:
        if are_records:
            return (table := _records(label, lines, names)), encode(table)
        data, numbers = "\n".join(line for _, line in lines), np.array([own for own, _ in lines])
        columns, numbers = split_rows(label, data.encode(), numbers, delimiter, len(cells), bool)
        header = cells if is_header else None
        table = Table(label, header, list(map(Column, columns)), numbers, delimiter=delimiter)
        return table, encode(table)

    try:
        if not are_records:
            delimiter, cells, is_header = _layout(start[0], options, names, widths)
            start = start[is_header:]
        for lines in filter(None, itertools.chain([start], arrivals)):
            yield from _up_to_fault(read, lines)
    except csv.Error as error:
        raise ValueError(f"{label} is not a well-formed table: {error}.") from None
