"""Delimited text: finds the encoding and the delimiter, and splits the rows."""

import codecs
import csv
import functools
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from kms_jax._tools.tables.reading import layout
from kms_jax._tools.tables.reading.arff import is_arff, read_arff
from kms_jax._tools.tables.reading.bulk import read_in_bulk
from kms_jax._tools.tables.reading.cells import is_number, is_timestamp
from kms_jax._tools.tables.reading.formats import refuse_other_text
from kms_jax._tools.tables.reading.layout import HEAD_ROWS, KEEP, Line, Row, find_table
from kms_jax._tools.tables.reading.records import is_json, read_json
from kms_jax._tools.tables.reading.table import ReadOptions, Table, counted

# In order of preference, where two split a file equally well.
DELIMITERS = ("\t", ";", "|", ",", " ")
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
# A smaller file is not worth the time to import Arrow.
_LARGE_BYTES = 2**21
# DOS ends a file with Ctrl-Z, and some programs pad one with zeros.
_END_OF_FILE = "\x1a\x00"


def check_encoding(name: str) -> str:
    try:
        codecs.lookup(name)
    except LookupError:
        raise ValueError(f"--encoding: there is no encoding {name!r}.") from None
    return name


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
            return check_encoding(named), False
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


def split_lines(lines: Iterable[Line], delimiter: str, *, strict: bool = False) -> Iterator[Row]:
    """A row may take several lines. `strict` refuses an open quote, which would swallow rows."""
    pending: list[Line] = []

    def texts() -> Iterator[str]:
        for number, line in lines:
            pending.append((number, line.replace("\t", " ").strip() if delimiter == " " else line))
            yield pending[-1][1]

    reader = functools.partial(csv.reader, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    for cells in reader(texts()):
        if strict and len(pending) > 1:
            try:
                list(reader((re.sub(r'" +', '"', line) for _, line in pending), strict=True))
            except csv.Error:
                raise csv.Error(f"the quote opened in row {pending[0][0]} is not closed") from None
        yield pending[0][0], cells
        pending.clear()


def _fit(head: list[Line], delimiter: str) -> tuple[int, float] | None:
    """How well the delimiter gives a table, if at all.

    First comes how alike it splits the header and the rows, and then how many cells are values.
    """
    try:
        rows = [cells for _, cells in split_lines(head, delimiter) if any(cells)]
    except csv.Error:
        return None
    width = layout.usual_width(rows) if rows else 1
    if width == 1:
        return None
    sample = [cell.strip() for row in rows[-20:] if len(row) == width for cell in row[:50]]
    values = sum(is_number(cell) or is_timestamp(cell) for cell in sample)
    if delimiter == " " and not values:
        return None
    # R's header has no cell above the row names.
    unlike = sum(len(row) != width for row in rows) - (len(rows[0]) == width - 1 > 1)
    # A comma or a space can stand inside a cell, and the other delimiters hardly ever do.
    is_rare = delimiter not in ", " and values > 0
    return 2 * is_rare - unlike, values / len(sample) + is_rare


def _find_delimiter(path: str, head: list[Line], decimal: str | None) -> str:
    lines = [line.strip() for _, line in head if line.strip()]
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
    fits = {d: fit for d in DELIMITERS if (fit := _fit(head, d)) is not None}
    return max(fits, key=lambda delimiter: fits[delimiter]) if fits else ","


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
    (_, cells), *_ = split_lines([comment], delimiter)
    rows = [cells for _, cells in split_lines(head, delimiter) if any(cells)]
    if len(cells) - (cells[0] == "#" and delimiter == " ") != layout.usual_width(rows):
        return False
    try:
        return not layout.has_header(path, 0, rows[0], rows[1:])
    except ValueError:
        return False


def _read_delimited(path: str, lines: Iterator[Line], options: ReadOptions) -> Table:
    comments, head = _leading_comments(lines)
    if not head:
        raise ValueError(f"{path} is empty.")
    if is_arff(head[0][1]):
        return read_arff(path, itertools.chain(head, lines))
    if not options.delimiter:
        refuse_other_text(path, [line for _, line in comments[:5] + head])
    # Excel's own way to name the delimiter.
    if declared := re.fullmatch(r'"?sep=(.)"?\n', head[0][1]):
        del head[0]
    named = options.delimiter or (declared and declared[1])
    delimiter = named or _find_delimiter(path, head, options.decimal)
    # Beside comments at the top, marked lines further down are comments too.
    marks = tuple({line.lstrip()[:2] for _, line in comments if line.lstrip()[1:2].isspace()})
    while comments and (not options.tidy or _is_part_of_table(path, comments[-1], head, delimiter)):
        head.insert(0, comments.pop())
        if options.tidy and all(map(layout.is_word, next(split_lines(head, delimiter))[1])):
            break

    def content() -> Iterator[Line]:
        is_quoted = False
        for index, (number, line) in enumerate(itertools.chain(head, lines)):
            is_remark = line.startswith("#") and delimiter != " " and delimiter not in line
            is_marked = line.startswith(marks) or (is_remark and delimiter in head[-1][1])
            if is_marked and options.tidy and index and not is_quoted:
                comments.append((number, line))
            else:
                is_quoted ^= line.count('"') % 2 == 1
                yield number, line

    table = find_table(path, split_lines(content(), delimiter, strict=True), options)
    table.delimiter = delimiter
    if comments:
        skipped = counted(len(comments), "comment line")
        table.notes.insert(0, f"{path}: skipped {skipped}, from row {comments[0][0]}. {KEEP}")
    return table


def _read_carefully(path: str, options: ReadOptions, encoding: str, data: bytes) -> Table:
    stream = io.TextIOWrapper(io.BytesIO(data), encoding)
    lines = (line.strip(_END_OF_FILE + "\ufeff") for line in stream)
    texts = itertools.islice(lines, options.skip_rows, None)
    start = list(itertools.islice(texts, HEAD_ROWS))
    whole = itertools.chain(start, texts)
    if not options.delimiter and is_json(start):
        return read_json(path, "".join(whole))
    try:
        return _read_delimited(path, enumerate(whole, options.skip_rows + 1), options)
    except csv.Error as error:
        raise ValueError(f"{path} is not a well-formed table: {error}.") from None


def read_text(path: str, data: bytes, options: ReadOptions) -> Table:
    encoding, guessed = _find_encoding(path, data, options.encoding)
    try:
        table = None
        if len(data) > _LARGE_BYTES and not options.transpose:
            plain = data if encoding == "utf-8" else data.decode(encoding).encode()
            read_top = functools.partial(_read_carefully, path, options, "utf-8")
            table = read_in_bulk(plain, read_top)
        table = table or _read_carefully(path, options, encoding, data)
    except UnicodeError as error:
        raise ValueError(f"{path} is not {encoding} ({error}): pass --encoding.") from None
    table.guessed_encoding = guessed
    if guessed:
        table.notes.append(f"{path}: not UTF-8, so read as {encoding}; --encoding overrides that.")
    return table
