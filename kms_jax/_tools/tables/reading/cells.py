"""What one cell of text can be: a number however spelled, a gap, a truth value or a time."""

import re

import numpy as np

_ALWAYS_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "?"}
# In a column of text these can be categories.
_MISSING_NUMBER = _ALWAYS_MISSING | {"none", "-", "--", ".", "\N{EN DASH}", "\N{EM DASH}"}
_TRUTH_VALUES = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}

# A look at so many cells rules out most columns of text, without a pass over all.
_FIRST_CELLS = 100

# East Asian forms of digits and signs, which lie at a fixed offset from ASCII.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
CURRENCY = "$€£¥₹"
_THREE_DECIMALS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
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


def read_plain(cells: np.ndarray, decimal: str = ".") -> np.ndarray | None:
    """The quick way, for text that holds only plain numbers and blanks."""
    if len(cells) > _FIRST_CELLS and read_plain(cells[:_FIRST_CELLS], decimal) is None:
        return None
    if decimal == ",":
        if (np.strings.find(cells, ".") >= 0).any():
            return None
        cells = np.strings.replace(cells, ",", ".")
    try:
        values = np.where(cells == "", "nan", cells).astype(np.float64)
    except ValueError:
        return None
    # Python would read the code 1_2 as 12.
    return None if (np.strings.find(cells, "_") >= 0).any() else values
