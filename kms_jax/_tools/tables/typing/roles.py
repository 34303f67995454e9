"""Recognises the columns that say which row this is, and not what was measured.

Values outrank names. The pooled cells do not say where a table ends, so a pattern such as counting
up may break once for each further table.
"""

import re

import numpy as np

from kms_jax._boundary.frames import column_key
from kms_jax._tools.tables.reading.cells import is_timestamp
from kms_jax._tools.tables.reading.table import Kind
from kms_jax._tools.tables.typing.pooled import Pooled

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
_DURATION_NAME = re.compile(r".*(dur|elapsed|length|lap|pace|wait|delay|latency|spent|taken).*")
# Fewer rows rise or differ too often by chance.
_MIN_PATTERN_ROWS = 5
# For speed: the rows that can rule out a counter at once, and the words that are tried as dates.
_FIRST_ROWS, _SAMPLE_WORDS = 100, 2000
# Identifiers may have a few duplicates.
NEARLY_ALL = 0.95
# So few values, each of them repeated, are categories whatever their name.
_MOST_KINDS, _LEAST_REPEATS = 10, 4
# In hours. Times of day lie mostly after the second.
_DAY, _EARLY_MORNING = 24, 6
# A smaller number is too early for a year, and too small for a serial day of our times.
_FIRST_YEAR = 1800


def bookkeeping_role(
    column: Pooled, *, alone: bool, unmatched: bool, sparse_text: bool
) -> str | None:
    """Why a column is not worth comparing, if it is not.

    `alone` says that there is no other column, and `unmatched` that some table lacks this one.
    """
    if column.is_declared(Kind.TIMES):
        return "timestamps"
    if column.is_declared(Kind.OTHER):
        return "neither numbers nor text"
    if column.vectors is not None:
        return "vectors" if unmatched else None
    names = [part.name for part in column.parts]
    if any(map(_ID_NAME.fullmatch, names)) and (unmatched or _could_identify(column)):
        return IDENTIFIERS
    if _is_named(column, _TIMESTAMP_NAME) and (unmatched or _could_be_dates(column)):
        return "timestamps"
    if column.is_numeric:
        if _is_time_of_day(column):
            return "timestamps"
        return None if alone else _numeric_role(column)
    return _text_role(column, sparse_text)


def _is_named(column: Pooled, pattern: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(column_key(part.name)) for part in column.parts)


def _finite(column: Pooled) -> np.ndarray:
    return column.values[np.isfinite(column.values)]


def _rises(column: Pooled, values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(np.sum(steps < 0) < len(column.parts) and 2 * np.sum(steps > 0) > len(steps))


def _could_identify(column: Pooled) -> bool:
    values = _finite(column)
    if column.is_numeric and (values != values.round()).any():
        return False
    count = len(np.unique(values)) + len(column.words)
    return count > _MOST_KINDS or _LEAST_REPEATS * count > len(values) + column.words.total()


def _could_be_dates(column: Pooled) -> bool:
    if not column.is_numeric:
        return 2 * sum(bool(re.search(r"\d", word)) for word in column.words) > len(column.words)
    values = _finite(column)
    # Years, serial days and epochs all lie far from 0 for their spread.
    is_far = len(values) and _FIRST_YEAR <= values.min() > values.max() / 2
    return bool(is_far or _rises(column, values))


def _is_time_of_day(column: Pooled) -> bool:
    """A cell such as 9:30 could also be a duration."""
    if column.notation.units != ("s",) or _is_named(column, _DURATION_NAME):
        return False
    texts = column.texts()
    hours = [int(text.split(":")[0]) for text in texts if re.match(r"\d+:\d\d", text)]
    if 2 * len(hours) < len(texts) or max(*hours, _finite(column).max() / 3600) > _DAY:
        return False
    return bool(np.median(hours) >= _EARLY_MORNING or _rises(column, _finite(column)))


def _text_role(column: Pooled, sparse_text: bool) -> str | None:
    words, total = column.words, column.words.total()
    sample = sorted(words)[:: -(-len(words) // _SAMPLE_WORDS) or 1]
    if 2 * sum(words[word] for word in sample if is_timestamp(word)) > sum(map(words.get, sample)):  # type: ignore[arg-type]
        return "timestamps"
    if column.is_declared(Kind.CATEGORIES):
        return None
    # Each table may name the same things once.
    most = max(words.values(), default=1)
    is_distinct = len(words) >= NEARLY_ALL * total or most <= len(column.parts)
    if is_distinct and len(words) >= 2 * _MIN_PATTERN_ROWS:
        return DISTINCT_TEXT
    return DISTINCT_TEXT if len(words) > max(total / 2, 20) and not sparse_text else None


def _numeric_role(column: Pooled) -> str | None:
    start, num_tables = column.values[:_FIRST_ROWS], len(column.parts)
    start = start[np.isfinite(start)]
    if np.sum(np.diff(start) < 0) >= num_tables and (start != start.round()).any():
        # Neither a clock nor a counter, whatever follows.
        return None
    values = _finite(column)
    is_index, is_counter = _is_named(column, _INDEX_NAME), _is_named(column, _COUNTER_NAME)
    if len(values) < (1 if is_index else 2 if is_counter else _MIN_PATTERN_ROWS * num_tables):
        return None
    rises = _rises(column, values)
    is_epoch = any(
        1e9 * unit <= values.min() <= values.max() < 3e9 * unit for unit in (1, 1e3, 1e6, 1e9)
    )
    if rises and (is_epoch or _is_named(column, _TIME_NAME)):
        return "timestamps"
    if (values != values.round()).any():
        return None
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() > num_tables:
        return None
    # Each table's numbers run without a gap, so their counts change only where one starts or ends.
    edges = np.sum(np.diff(counts) != 0) + 2 * np.sum(np.diff(distinct) != 1)
    has_no_gaps, is_long = edges <= 2 * (num_tables - 1), len(distinct) >= 2 * _MIN_PATTERN_ROWS
    # A random part of a numbered table has gaps, but few.
    is_dense = np.ptp(values) < (4 if is_long else 1) * len(values)
    is_first = any(part.position == 0 for part in column.parts)
    is_numbering = (has_no_gaps and (rises or is_long)) or (rises and is_long and is_first)
    is_numbering |= is_index or (is_counter and (rises or is_dense))
    return "row numbers" if is_numbering else None
