"""Text files: tells their format, and reads those that are delimited."""

import codecs
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator

import numpy as np

from kms_jax._tools.tables.reading import layout
from kms_jax._tools.tables.reading.arrow import pa
from kms_jax._tools.tables.reading.cells import is_number, is_timestamp
from kms_jax._tools.tables.reading.decoding import as_utf8
from kms_jax._tools.tables.reading.formats import refuse_other_text
from kms_jax._tools.tables.reading.layout import HEAD_ROWS, find_top
from kms_jax._tools.tables.reading.records import (
    is_json,
    is_word2vec,
    read_arff,
    read_json,
    read_word2vec,
)
from kms_jax._tools.tables.reading.splitting import Line, Row, preview, split_rows
from kms_jax._tools.tables.reading.table import ReadOptions, Table
from kms_jax._tools.tables.reading.tidying import Tidying

DELIMITERS = ("\t", ";", "|", ",", " ")
# So much shows the delimiter, whose search is slow.
_SAMPLE_LINES, _LONGEST_LINE = 20, 2000


def _find_delimiter(path: str, head: list[Line], decimal: str | None) -> str:
    # What stands between quotes says nothing of it.
    unquoted = re.sub(r'(?<![^\s,;|])"(?:[^"]++|"")*+"', '""', "".join(line for _, line in head))
    lines = [line.strip() for line in unquoted.split("\n") if line.strip()]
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
    sample = [re.sub(" +", " ", line[:_LONGEST_LINE]) for line in body[:_SAMPLE_LINES]]
    present = [own for own in DELIMITERS if 2 * sum(own in line for line in sample) >= len(sample)]
    values = (is_number(own) or is_timestamp(own) for own in " ".join(sample).split())
    # Spaces between bare words are part of the text.
    if " " in present and '"" ""' not in sample[0] and not any(values):
        present.remove(" ")
    if len(present) > 1:
        import clevercsv

        dialect = clevercsv.Detector().detect("\n".join(sample), present)
        present = [dialect.delimiter] if dialect and dialect.delimiter else []
    return present[0] if present else ","


def _leading_comments(lines: Iterator[Line]) -> tuple[list[Line], list[Line]]:
    """The comment lines at the top, and the first lines after them."""
    comments: list[Line] = []
    for row in lines:
        line = row[1].lstrip().removeprefix('"')
        if line.startswith(layout.COMMENT_MARKS):
            comments.append(row)
        elif line:
            head = [row, *itertools.islice(lines, HEAD_ROWS)]
            marked = sum(line.startswith(layout.COMMENT_MARKS) for _, line in head)
            # Cells may begin with such a mark, as colours and hashtags do.
            return ([], comments + head) if 2 * marked > len(head) else (comments, head)
    return [], comments


def _is_part_of_table(path: str, comment: Line, head: list[Line], delimiter: str) -> bool:
    """Whether a marked line is the header, as NumPy writes it, or even a row."""
    (_, cells), *_ = preview([comment], delimiter)
    rows = [cells for _, cells in preview(head, delimiter) if any(cells)]
    if len(cells) - (cells[0] == "#" and delimiter == " ") != layout.usual_width(rows):
        return False
    try:
        return not layout.has_header(path, 0, rows[0], rows[1:])
    except ValueError:
        return False


def _read_delimited(
    path: str, data: bytes, comments: list[Line], head: list[Line], options: ReadOptions
) -> Table:
    # Excel's own way to name the delimiter.
    if declared := re.fullmatch(r'"?sep=(.)"?\n', head[0][1]):
        del head[0]
    named = options.delimiter or (declared and declared[1])
    delimiter = named or _find_delimiter(path, head, options.decimal)
    # Beside comments at the top, marked lines further down are comments too.
    marks = tuple({line.lstrip()[:2] for _, line in comments if line.lstrip()[1:2].isspace()})
    while comments and (not options.tidy or _is_part_of_table(path, comments[-1], head, delimiter)):
        head.insert(0, comments.pop())
        if options.tidy and all(map(layout.is_word, next(preview(head, delimiter))[1])):
            break

    has_columns = delimiter != " " and 4 * sum(delimiter in line for _, line in head) > len(head)

    def is_comment(row: Row) -> bool:
        number, cells = row
        is_remark = has_columns and len(cells) == 1 and cells[0].startswith("#")
        return number > head[0][0] and (is_remark or delimiter.join(cells).startswith(marks))

    tidying = Tidying(rows := list(preview(head, delimiter)), options.tidy, is_comment)
    tidying.comments.update(number for number, _ in comments)
    top = find_top(path, list(filter(tidying.is_kept, rows)), options)
    start = sum(map(len, itertools.islice(io.BytesIO(data), top.start - 1)))
    count = np.count_nonzero(np.frombuffer(data, np.uint8)[start:-1] == ord("\n")) + 1
    lines = top.start + np.arange(count)
    body = split_rows(path, data, lines, delimiter, top.width, tidying.is_kept, start)
    return dataclasses.replace(tidying.table(path, top, *body), delimiter=delimiter)


def _read_utf8(path: str, data: bytes, options: ReadOptions) -> Table:
    def lines() -> Iterator[Line]:
        numbered = enumerate((line.decode().replace("\r", "") for line in io.BytesIO(data)), 1)
        return itertools.islice(numbered, options.skip_rows, None)

    comments, head = _leading_comments(lines())
    if not (texts := [line for _, line in head]):
        raise ValueError(f"{path} is empty.")
    if texts[0].lstrip().lower().startswith(("@relation", "@attribute")):
        return read_arff(path, list(lines()))
    if not options.delimiter:
        if is_json(texts) and not comments:
            return read_json(path, "".join(line for _, line in lines()))
        if is_word2vec(texts):
            return read_word2vec(path, [own for own in lines() if own[1].strip()])
        refuse_other_text(path, [line for _, line in comments[:5]] + texts)
    try:
        return _read_delimited(path, data, comments, head, options)
    except (csv.Error, pa.ArrowInvalid) as error:
        raise ValueError(f"{path} is not a well-formed table: {error}.") from None


def read_text(path: str, data: bytes, options: ReadOptions) -> Table:
    data, guess = as_utf8(path, data, options.encoding)
    # Old Macs end their lines otherwise, and joined files have a byte-order mark each.
    data = re.sub(rb"\r(?!\n)", b"\n", data) if b"\r" in data else data
    data = data.replace(codecs.BOM_UTF8, b"") if b"\xef" in data else data
    # DOS ends a file with Ctrl-Z, and some programs pad one with zeros.
    table = _read_utf8(path, data.rstrip(b"\x1a\0"), options)
    if guess:
        table.guessed_encoding = True
        table.notes.append(f"{path}: not UTF-8, so read as {guess}; --encoding overrides that.")
    return table
