"""Delimited text: finds the encoding and the delimiter, and splits the rows."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from kms_jax._tables.reading.cells import is_number, is_timestamp
from kms_jax._tables.reading.layout import HEAD_ROWS, Row, find_table, usual_width
from kms_jax._tables.reading.table import ReadOptions, Table

# In order of preference, where two split a file equally well.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
_END_OF_FILE = "\x1a\x00"


def _find_encoding(path: str, data: bytes, named: str | None) -> tuple[str, bool]:
    """The encoding, and whether it is a guess."""
    for marks, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(marks):
            return encoding, False
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if 4 * max(even, odd) > len(start) > 40 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be", False
    if 0 in start.rstrip(b"\0"):
        raise ValueError(f"{path} is not text, xlsx, Parquet, .npy or .npz.")
    try:
        data.isascii() or data.decode("utf-8")
        return "utf-8", False
    except UnicodeDecodeError as error:
        if named:
            return named, False
        letters = re.findall(r"[^\x00-\x7f]", data[: 2**20].decode("utf-8", "replace"))
        if 4 * letters.count("\ufffd") < len(letters):
            row = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"{path}, row {row}: a damaged character in UTF-8. Mend it, or pass --encoding."
            ) from None

    import charset_normalizer

    # Digits say nothing of the code page, so show the detector only the cells with other letters.
    cells = (match.group() for match in re.finditer(rb"[^,;\t\r\n]+", data))
    telling = itertools.islice((cell for cell in cells if not cell.isascii()), 2000)
    sample = b"\n".join(telling)
    # Western text has accents here and there, and is too often mistaken when there are few.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252", True
    guess = charset_normalizer.from_bytes(sample, cp_exclusion=["utf_16_le", "utf_16_be"]).best()
    if guess is None:
        raise ValueError(f"{path} is in an unknown encoding: name it with --encoding.")
    return guess.encoding, True


def _split(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    previous = 0
    for cells in reader:
        # An unclosed quote would swallow the rows below it without a word.
        if strict and reader.line_num > previous + 1:
            breaks = [cell.count("\n") for cell in cells]
            swallowed = cells[breaks.index(max(breaks))]
            if swallowed.endswith("\n") and delimiter in swallowed:
                raise csv.Error(f"the quote opened in row {previous + 1} is not closed")
        yield previous + 1, cells
        previous = reader.line_num


def _fit(head: list[str], delimiter: str) -> float | None:
    """The share of cells that the delimiter turns into values, if it gives a table at all."""
    try:
        rows = [cells for _, cells in _split(head, delimiter) if any(cells)]
    except csv.Error:
        return None
    width = usual_width(rows) if rows else 1
    if width == 1:
        return None
    sample = [cell.strip() for row in rows[-20:] if len(row) == width for cell in row[:50]]
    values = sum(is_number(cell) or is_timestamp(cell) for cell in sample)
    if delimiter == " " and not values:
        return None
    # A comma or a space can stand inside a cell, and the other delimiters hardly ever do.
    return values / len(sample) + (delimiter not in ", " and values > 0)


def _find_delimiter(path: str, head: list[str], decimal: str | None) -> str:
    lines = [line.strip() for line in head if line.strip()]
    body = lines[len(lines) // 2 :]
    if all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", line) for line in body):
        named_pair = any(re.fullmatch(r"[^,]*,\s*[^,\d+-][^,]*", line) for line in lines[:5])
        if decimal == "," or not any("," in line for line in body):
            return "," if named_pair else ";"
        if not named_pair:
            raise ValueError(
                f"{path}: a row like {max(body, key=len)!r} could be two columns or one number. "
                "Pass --delimiter=, or --decimal=,."
            )
    fits = {d: fit for d in _DELIMITERS if (fit := _fit(head, d)) is not None}
    return max(fits, key=lambda delimiter: fits[delimiter]) if fits else ","


def read_text(path: str, data: bytes, options: ReadOptions) -> Table:
    encoding, guessed = _find_encoding(path, data, options.encoding)
    try:
        stream = io.TextIOWrapper(io.BytesIO(data), encoding)
        lines = (line.strip(_END_OF_FILE + "\ufeff") for line in stream)
        head = list(itertools.islice(lines, HEAD_ROWS))
        # Excel's own way to name the delimiter.
        declared = re.fullmatch(r'"?sep=(.)"?\n', head[0]) if head else None
        if declared:
            head[0] = "\n"
        delimiter = options.delimiter or (
            declared[1] if declared else _find_delimiter(path, head, options.decimal)
        )
        rows = _split(itertools.chain(head, lines), delimiter, strict=True)
        table = find_table(path, rows, options.header)
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"{path} is not {encoding} ({error}): pass --encoding.") from None
    except csv.Error as error:
        raise ValueError(f"{path} is not a well-formed table: {error}.") from None
    table.delimiter, table.guessed_encoding = delimiter, guessed
    if guessed:
        table.notes.append(f"{path}: not UTF-8, so read as {encoding}; --encoding overrides that.")
    return table
