"""Recognises the columns that say which row this is, and not what was measured.

Values outrank names. The pooled cells do not say where a table ends, so a pattern such as counting
up or down may break once for each further table.
"""

import re
from collections.abc import Mapping

import numpy as np

from kms_jax._tools.method import column_key
from kms_jax._tools.tables.reading.cells import is_timestamp
from kms_jax._tools.tables.reading.table import Kind
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.typing.dates import FIRST_YEAR, dates_of
from kms_jax._tools.tables.typing.pooled import Pooled

IDENTIFIERS, DISTINCT_TEXT = "identifiers", "identifiers or free text"
# These may be a measurement that the rows were sorted by. The samples decide.
SORTED_NUMBERS = "serial numbers"

_INDEX_NAME = re.compile(
    r"|#|index|idx|level_0|row|\.\.\.1|unnamed: ?\d+|__index_level_\d+__|rownames?"
    r"|row[ _]?(id|number|num|no)"
)
# These may also name a measurement, so their values must count.
_COUNTER_NAME = re.compile(r"obs|n[or]\.?|number|key")
_KEY_NAME = re.compile(r".*[ _.-](n[or]\.?|number|key)")
_ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|uuid|guid)|id[ _.-].*"
    r"|(record|user|customer|client|patient|subject|person|case|order|sample|item)id"
    r"|patient|subject|participant|person|user|customer|client)"
    r"|.*[a-z](Id|ID)|[A-Z]ID"
)
_TIMESTAMP_NAME = re.compile(
    r"(.*[ _.-])?(time[ _]?stamp|date[ _]?time|date)|ts|.*ed_(at|on)|created|updated|modified"
)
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
_YEARS = 1900, 2100
# In hours. Times of day lie mostly after the second.
_DAY, _EARLY_MORNING = 24, 6


def bookkeeping_role(
    column: Pooled, selection: Selection, *, alone: bool, unmatched: bool
) -> str | None:
    """Why a column is not worth comparing, if it is not.

    `alone` says that there is no other column, and `unmatched` that some table lacks this one.
    """
    if Kind.TIMES in column.kinds:
        return "timestamps"
    if Kind.OTHER in column.kinds:
        return "neither numbers nor text"
    if column.vectors is not None:
        return "vectors" if unmatched else None
    names = [part.name for part in column.parts]
    if any(map(_ID_NAME.fullmatch, names)) and (unmatched or _could_identify(column)):
        return IDENTIFIERS
    if _is_named(column, _TIMESTAMP_NAME) and (unmatched or _could_be_dates(column, selection)):
        return "timestamps"
    if column.is_numeric:
        if _is_time_of_day(column, selection) or _are_days_in_digits(column):
            return "timestamps"
        return None if alone else _numeric_role(column, selection)
    return _text_role(column, selection.sparse_text)


def _is_named(column: Pooled, pattern: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(column_key(part.name)) for part in column.parts)


def _finite(column: Pooled) -> np.ndarray:
    return column.values[np.isfinite(column.values)]


def _turns(values: np.ndarray) -> int:
    steps = np.diff(values)
    return int(np.sum(np.diff(steps[steps != 0] > 0)))


def _is_sorted(column: Pooled, values: np.ndarray, selection: Selection) -> bool:
    """Whether they rise or fall in each table. Only a stream is sure to be oldest first."""
    steps = np.diff(values)
    moves = int(np.sum(steps > 0 if selection.stream else steps != 0))
    return _turns(values) <= 2 * (len(column.parts) - 1) and 2 * moves > len(steps)


def _could_identify(column: Pooled) -> bool:
    values = _finite(column)
    if column.is_numeric and (values != values.round()).any():
        return False
    count = len(np.unique(values)) + len(column.words)
    return count > _MOST_KINDS or _LEAST_REPEATS * count > len(values) + column.words.total()


def _could_be_dates(column: Pooled, selection: Selection) -> bool:
    if not column.is_numeric:
        return 2 * sum(bool(re.search(r"\d", word)) for word in column.words) > len(column.words)
    values = _finite(column)
    # Years, serial days and epochs all lie far from 0 for their spread.
    is_far = len(values) and FIRST_YEAR <= values.min() > values.max() / 2
    return bool(is_far or _is_sorted(column, values, selection))


def _is_time_of_day(column: Pooled, selection: Selection) -> bool:
    """A cell such as 9:30 could also be a duration."""
    if column.notation.units != ("s",) or _is_named(column, _DURATION_NAME):
        return False
    texts = column.texts()
    hours = [int(text.split(":")[0]) for text in texts if re.match(r"\d+:\d\d", text)]
    if 2 * len(hours) < len(texts) or max(*hours, _finite(column).max() / 3600) > _DAY:
        return False
    return bool(
        np.median(hours) >= _EARLY_MORNING or _is_sorted(column, _finite(column), selection)
    )


def _are_dates(words: Mapping[str, int]) -> bool:
    sample = sorted(words)[:: -(-len(words) // _SAMPLE_WORDS) or 1]
    if 2 * sum(words[w] for w in sample if is_timestamp(w)) > sum(words[w] for w in sample):
        return True
    return bool(dates_of(sample))


def _are_days_in_digits(column: Pooled) -> bool:
    """Such as 20240131 or 202401. Other numbers are hardly ever all dates of our times."""
    first = column.values[:_FIRST_ROWS]
    if not (100 * _YEARS[0] <= np.fmin.reduce(first)) or (first % 1 > 0).any():
        return False
    distinct = np.unique(_finite(column))
    cells = [f"{value:.17g}" for value in distinct[:: -(-len(distinct) // _SAMPLE_WORDS)]]
    # The year must come first and in full, or many counts would fit.
    years = [int(cell[:4]) for cell in cells]
    is_recent = _YEARS[0] <= min(years) and max(years) <= _YEARS[1] and len(cells) > 1
    return is_recent and any([day.year for day in own] == years for own in dates_of(cells))


def _text_role(column: Pooled, sparse_text: bool) -> str | None:
    if _are_dates(column.words):
        return "timestamps"
    if Kind.CATEGORIES in column.kinds:
        return None
    counts = [*column.words.values(), *np.unique(_finite(column), return_counts=True)[1]]
    kinds, total = len(counts), sum(counts)
    # Each table may name the same things once.
    is_distinct = kinds >= NEARLY_ALL * total or max(counts) <= len(column.parts)
    if is_distinct and kinds >= 2 * _MIN_PATTERN_ROWS:
        return DISTINCT_TEXT
    return DISTINCT_TEXT if kinds > max(total / 2, 20) and not sparse_text else None


def _numeric_role(column: Pooled, selection: Selection) -> str | None:
    start, num_tables = column.values[:_FIRST_ROWS], len(column.parts)
    start = start[np.isfinite(start)]
    if _turns(start) > 2 * num_tables and (start != start.round()).any():
        # Neither a clock nor a counter, whatever follows.
        return None
    values = _finite(column)
    is_index, is_counter = _is_named(column, _INDEX_NAME), _is_named(column, _COUNTER_NAME)
    if len(values) < (1 if is_index else 2 if is_counter else _MIN_PATTERN_ROWS * num_tables):
        return None
    is_sorted = _is_sorted(column, values, selection)
    is_epoch = any(
        1e9 * unit <= values.min() <= values.max() < 3e9 * unit for unit in (1, 1e3, 1e6, 1e9)
    )
    if is_sorted and (is_epoch or _is_named(column, _TIME_NAME)):
        return "timestamps"
    distinct, counts = np.unique(values, return_counts=True)
    if (values != values.round()).any() or counts.max() > num_tables:
        return None
    # Each table's numbers run without a gap, so their counts change only where one starts or ends.
    edges = np.sum(np.diff(counts) != 0) + 2 * np.sum(np.diff(distinct) != 1)
    has_no_gaps, is_long = edges <= 2 * (num_tables - 1), len(distinct) >= 2 * _MIN_PATTERN_ROWS
    # A random part of a numbered table has gaps, but few.
    is_dense = np.ptp(values) < (4 if is_long else 1) * len(values)
    # Elsewhere it may be the measurement that the rows were sorted by.
    is_key = selection.is_by_time or (_is_named(column, _KEY_NAME) and not selection.stream)
    leads = is_sorted and is_long and (is_key or any(part.position == 0 for part in column.parts))
    is_numbering = (has_no_gaps and (is_sorted or is_long)) or (leads and (is_key or is_dense))
    if is_numbering or is_index or (is_counter and (is_sorted or is_dense)):
        return "row numbers"
    return SORTED_NUMBERS if leads else None
