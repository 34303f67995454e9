"""Recognises the columns that say which row this is, and not what was measured."""

import re
from collections.abc import Sequence

import numpy as np

from kms_jax._base.frames import column_key
from kms_jax._tables.reading.cells import is_timestamp
from kms_jax._tables.reading.columns import SAMPLE_CELLS, Column, is_numeric
from kms_jax._tables.reading.table import Kind

IDENTIFIERS, DISTINCT_TEXT = "identifiers", "identifiers or free text"

_INDEX_NAME = re.compile(
    r"|#|index|idx|level_0|row|\.\.\.1|unnamed: ?\d+|__index_level_\d+__|rownames?"
    r"|row[ _]?(id|number|num|no)"
)
# These may also name a measurement, so their values must count up.
_COUNTER_NAME = re.compile(r"obs|n[or]\.?|number|key")
_ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|uuid|guid)|id[ _.-].*"
    r"|(record|user|customer|client|patient|subject|person|case|order|sample|item)id)"
    r"|.*[a-z](Id|ID)|[A-Z]ID"
)
_TIMESTAMP_NAME = re.compile(r"(.*[ _.-])?(time[ _]?stamp|date[ _]?time|date)|ts|.*ed_at")
_TIME_NAME = re.compile(r"t|time([ _(\[].*)?|epoch|frame|step")
_MIN_PATTERN_ROWS, _FIRST_ROWS = 5, 100
_NEARLY_ALL = 0.95


def bookkeeping_role(parts: Sequence[Column], *, alone: bool, sparse_text: bool) -> str | None:
    """Why a column, given as its part in each table, is not worth comparing, if it is not."""
    if role := next(filter(None, (_role_in_one_table(part, alone) for part in parts)), None):
        return role
    if is_numeric(parts) or any(part.kind is Kind.CATEGORIES for part in parts):
        return None
    counts = [(len(part.numbers.words), int(part.numbers.is_word.sum())) for part in parts]
    # A small sample of a category may have no repeat by chance, so every table must agree.
    distinct = all(count >= _NEARLY_ALL * total for count, total in counts)
    if distinct and max(total for _, total in counts) >= 2 * _MIN_PATTERN_ROWS:
        return DISTINCT_TEXT
    is_sparse = any(count > max(total / 2, 20) for count, total in counts)
    return DISTINCT_TEXT if is_sparse and not sparse_text else None


def _role_in_one_table(column: Column, alone: bool) -> str | None:
    key = column_key(column.name)
    if _INDEX_NAME.fullmatch(key) and _is_distinct_whole(column.numbers.values) and not alone:
        return "row numbers"
    if _ID_NAME.fullmatch(column.name):
        return IDENTIFIERS
    if _TIMESTAMP_NAME.fullmatch(key) or column.kind is Kind.TIMES:
        return "timestamps"
    if column.kind is Kind.OTHER:
        return "neither numbers nor text"
    if is_numeric([column]):
        return None if alone else _numeric_role(column, key)
    sample = column.cells[np.flatnonzero(column.numbers.is_word)[:SAMPLE_CELLS]].tolist()
    return "timestamps" if 2 * sum(map(is_timestamp, sample)) > len(sample) else None


def _is_distinct_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all()) and len(np.unique(values)) == len(values)


def _numeric_role(column: Column, key: str) -> str | None:
    start = column.numbers.values[:_FIRST_ROWS]
    start = start[np.isfinite(start)]
    if (np.diff(start) < 0).any() and (start != start.round()).any():
        # Neither a clock nor a counter, whatever follows.
        return None
    values = column.numbers.values[np.isfinite(column.numbers.values)]
    is_counter = _COUNTER_NAME.fullmatch(key) is not None
    if len(values) < (2 if is_counter else _MIN_PATTERN_ROWS):
        return None
    steps = np.diff(values)
    rises = bool((steps >= 0).all()) and 2 * np.count_nonzero(steps) > len(steps)
    is_epoch = any(
        1e9 * unit <= values[0] <= values[-1] < 3e9 * unit for unit in (1, 1e3, 1e6, 1e9)
    )
    if rises and (is_epoch or _TIME_NAME.fullmatch(key)):
        return "timestamps"
    if not _is_distinct_whole(values):
        return None
    has_no_gaps = np.ptp(values) == len(values) - 1
    is_long = len(values) >= 2 * _MIN_PATTERN_ROWS
    # A random part of a numbered table has gaps, but few.
    if is_counter and (rises or np.ptp(values) < (4 if is_long else 1) * len(values)):
        return "row numbers"
    if (has_no_gaps and (rises or is_long)) or (rises and is_long and column.position == 0):
        return "row numbers"
    return None
