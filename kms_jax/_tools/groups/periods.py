"""Names the day, week, month or year of a date, so that the names sort in time order."""

import datetime
import re
from collections.abc import Sequence

from kms_jax._tools.tables.reading.cells import is_missing_text

PERIODS = {"day": "{:%Y-%m-%d}", "week": "{:%G-W%V}", "month": "{:%Y-%m}", "year": "{:%Y}"}

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAME = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_END = r"(?:[t ,].*)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})(?:[-/.](\d\d?)(?:[-/.](\d\d?){_END})?)?(?:\.0)?")
_DIGITS = re.compile(r"(\d{4})(\d\d)(\d\d)?(?:\.0|t.*)?")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d){_END}")
_NAMED = re.compile(rf"(?:(\d\d?)[- ])?{_NAME}[- ](?:(\d\d?),? )?(\d{{4}}|\d\d){_END}")
_WEEK = re.compile(r"(\d{4})[- ]?w(\d\d?)")
# Seconds since 1970, or thousandths of them down to nanoseconds.
_EPOCH = re.compile(r"(\d{9,10})(?:\d{3}){0,3}(?:\.\d+)?")
# Two-digit years turn at 69, as in POSIX.
_LAST_MONTH, _CENTURY_PIVOT = 12, 69


def _year(text: str) -> int:
    return (
        int(text) if len(text) > 2 else int(text) + (1900 if int(text) >= _CENTURY_PIVOT else 2000)
    )


def _is_day_first(texts: Sequence[str], name: str) -> bool:
    found = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    day_first = any(int(match[1]) > _LAST_MONTH or match[2] == "." for match in found)
    month_first = any(int(match[3]) > _LAST_MONTH for match in found)
    unclear = [match[0] for match in found if int(match[1]) != int(match[3])]
    if unclear and day_first == month_first:
        raise ValueError(
            f"Column {name!r}: {unclear[0]!r} could have the day or the month first. Write the "
            "dates as 2024-12-31."
        )
    return day_first


def _parts(text: str, is_day_first: bool) -> tuple[int, int | None, int | None]:
    """The year, month and day, as far as the text has them."""
    if match := _YEAR_FIRST.fullmatch(text) or _DIGITS.fullmatch(text):
        year, month, day = (part and int(part) for part in match.groups())
        return int(year), month or None, day or None  # type: ignore[return-value]
    if match := _YEAR_LAST.fullmatch(text):
        day, month = (int(match[i]) for i in ((1, 3) if is_day_first else (3, 1)))
        return _year(match[4]), month, day
    if match := _NAMED.fullmatch(text):
        return _year(match[4]), _MONTHS.index(match[2]) + 1, int(match[1] or match[3] or 0) or None
    if match := _WEEK.fullmatch(text):
        # A week belongs to the month and the year of its Thursday.
        return datetime.date.fromisocalendar(int(match[1]), int(match[2]), 4).timetuple()[:3]
    if match := _EPOCH.fullmatch(text):
        return datetime.datetime.fromtimestamp(int(match[1]), datetime.UTC).timetuple()[:3]
    raise ValueError(text)


def period_names(texts: Sequence[str], period: str, name: str) -> list[str]:
    """For each text of the column `name`. A missing date gives an empty name."""
    keys = [text.casefold() for text in texts]
    is_day_first = _is_day_first(keys, name)

    def name_of(text: str, key: str) -> str:
        if is_missing_text(text):
            return ""
        try:
            year, month, day = _parts(key, is_day_first)
            date = datetime.date(year, month or 1, day or 1)
        except ValueError:
            raise ValueError(f"A period needs dates, but column {name!r} has {text!r}.") from None
        if not {"year": year, "month": month}.get(period, day):
            raise ValueError(f"Column {name!r} has {text!r}, which does not say its {period}.")
        return PERIODS[period].format(date)

    return list(map(name_of, texts, keys))
