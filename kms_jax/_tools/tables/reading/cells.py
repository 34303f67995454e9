"""What one cell of text can be: a number however spelled, a gap, a truth value or a time."""

import contextlib
import re
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from kms_jax._tools.tables.reading.arrow import as_numpy, as_strings, pa, pc

_ALWAYS_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "?"}
# In a column of text these can be categories.
_MISSING_NUMBER = _ALWAYS_MISSING | {"none", "-", "--", ".", "\N{EN DASH}", "\N{EM DASH}"}
_TRUTH_VALUES = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}

# A look at so many cells rules out most columns of text, without a pass over all.
_FIRST_CELLS = 100
# So many are worth a thread.
_PART = 2**16

# East Asian forms of digits and signs, which lie at a fixed offset from ASCII.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
CURRENCY = "$€£¥₹"
_THREE_DECIMALS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_UNCLEAR = r"^\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*$"
_GROUPING = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\u2019"


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    mark = f"[{grouping}{_GROUPING}]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{mark}\d{{2,3}})*{mark}\d{{3}}|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_NOT_DIGITS = {mark: re.compile(rf"[^\d{mark}eE+-]") for mark in ".,"}
_CURRENCY_SIGN = re.compile(rf"^([+-]?)[{CURRENCY}]\s*|\s*[{CURRENCY}]$")
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[+-]\d\d:?\d\d)?"
MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH = rf"(?:{MONTHS})[a-z]*\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d{4}-\d\d"
    rf"|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
_TIMESTAMP = re.compile(rf"(?:{_DATE})(?:[t, ]+{_CLOCK})?|{_CLOCK}", re.IGNORECASE)


def is_missing_text(cell: str) -> bool:
    return cell.casefold() in _ALWAYS_MISSING


def is_missing_number(cell: str) -> bool:
    return cell.casefold() in _MISSING_NUMBER


def is_truth(cell: str) -> bool:
    return cell.strip().casefold() in _TRUTH_VALUES


def is_timestamp(cell: str) -> bool:
    return _TIMESTAMP.fullmatch(cell) is not None


def read_number(cell: str, decimal: str) -> float | None:
    """The value of a cell such as `1,234.5`, `(3)`, `3-`, `$4`, `12%` or `true`, if it has one."""
    if cell.casefold() in _TRUTH_VALUES:
        return _TRUTH_VALUES[cell.casefold()]
    text = cell if cell.isascii() else cell.translate(_FULL_WIDTH).replace("\N{MINUS SIGN}", "-")
    text = text.removeprefix("'")
    sign, exponent = 1, ""
    if text.startswith("(") and text.endswith(")"):
        sign, text = -1, text[1:-1]
    elif text.endswith("-") and text[:1].isdigit():
        sign, text = -1, text[:-1]
    if text.endswith("%") and "e" not in text.casefold():
        exponent, text = "e-2", text[:-1]
    text = (_CURRENCY_SIGN.sub(r"\1", text) if _CURRENCY_SIGN.search(text) else text).strip()
    if not _NUMBER[decimal].fullmatch(text):
        return None
    digits = _NOT_DIGITS[decimal].sub("", text)
    return sign * float(digits.replace(",", ".") + exponent)


def is_number(cell: str) -> bool:
    return read_number(cell, ".") is not None or read_number(cell, ",") is not None


def spell_cell(cell: object) -> str:
    """A typed cell as text. A number gets a fourth decimal where three could pass for thousands."""
    text = str(cell)
    return text + "0" * (not isinstance(cell, str) and _THREE_DECIMALS.fullmatch(text) is not None)


class Plain(NamedTuple):
    """A column of gaps and of numbers that have at most a decimal mark."""

    values: np.ndarray
    # A cell that has the mark, if any does, and one in which it cannot group thousands.
    marked: list[str]


# Arrow matches exactly, so these are the usual spellings of what is always a missing value.
_GAPS = "", "NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "?"


def _floats(cells: Any, mark: str) -> np.ndarray:
    if mark == ",":
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "_"), ",", ".")
    # A cast that fails takes as long as one that works.
    if pc.min(pc.binary_length(cells)).as_py():
        with contextlib.suppress(pa.ArrowInvalid):
            return as_numpy(cells.cast(pa.float64()))
    cells, gaps = pc.ascii_trim_whitespace(cells), as_strings(_GAPS).chunk(0)
    return as_numpy(
        pc.if_else(pc.is_in(cells, gaps), as_strings(["nan"])[0], cells).cast(pa.float64())
    )


def _marked(cells: Any, mark: str) -> list[str]:
    found: list[str] = []
    for chunk in cells[:_FIRST_CELLS], cells:
        marked = chunk.filter(pc.match_substring(chunk, mark))
        found = found or marked[:1].to_pylist()
        if clear := marked.filter(pc.invert(pc.match_substring_regex(marked, _UNCLEAR))):
            return found + clear[:1].to_pylist()
    return found


def read_plain(cells: Any) -> Plain | None:
    """The quick way, for Arrow's strings. Its kernels let other threads run."""
    parts = [cells[start : start + _PART] for start in range(0, len(cells), _PART)]
    for mark in ".,":
        with contextlib.suppress(pa.ArrowInvalid), ThreadPoolExecutor() as threads:
            _floats(cells[:_FIRST_CELLS], mark)
            values = (threads.map if len(parts) > 1 else map)(_floats, parts, [mark] * len(parts))
            return Plain(np.concatenate(list(values)), [*map(str.strip, _marked(cells, mark))])
    return None
