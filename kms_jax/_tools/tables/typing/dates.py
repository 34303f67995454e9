"""Proposes the formats that a column's dates could have. Python's `strptime` reads and judges them.

A parser that guesses cell by cell would read `12/01/24` and `13/01/24` in two ways.
"""

import contextlib
import datetime
import decimal
import itertools
import re
from collections.abc import Iterable, Sequence

from kms_jax._tools.tables.reading.cells import MONTHS

# A smaller number is too early for a year, and too small for a serial day of our times.
FIRST_YEAR = 1800
# A two-digit year lies at most so far ahead, as in Java's and Unicode's date formats.
_YEARS_AHEAD = 20
# The numbers that are taken for counts unasked. Days since 1960 or 1970 are still below 30,000.
COUNTS = {"excel": r"[3-5]\d{4}([.,]\d+)?", "unix": r"\d{9,10}(\d{3}){0,3}([.,]\d+)?|\d\.\d+e\+1\d"}

_LEADING_DAY = re.compile(r"(\d+[-/.]\d+[-/.]\d+|\d{8})[t ,_/].*")
_TRIMMINGS = re.compile(
    r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)(st|nd|rd|th)\b|^'|^(?P<whole>\d+)\.0$"
    # The time and its zone end the cell, or stand before its year.
    r"|((?<= \d{4})|(?<=[a-z]-\d{4})),? \d.*"
    rf"|(,? at |(?<=\d)t|[ ,:]+)\d\d?:\d\d.*?(?= \d{{4}}$|$)|(?P<month>{MONTHS})[a-z]*\.?"
)
# The orders that are in use, by the letters between a date's fields and by a run's digits.
_ORDERS = {
    "": "Ymd dmY mdY dmy mdy ymd Ybd dbY bdY dby bdy Ym mY Yb bY by",
    "m": "Ym",
    "q": "Yq qY",
    "w": "GV VG GVu",
}
_RUNS = {4: "Y", 6: "Ym ymd dmy mdy", 8: "Ymd dmY mdY", 10: "YmdH", 12: "YmdHM", 14: "YmdHMS"}
# Nobody puts the month first before a dot, and `Jan 15` is a day where `Jan-15` is a month.
_UNUSED = re.compile(r"%m\. ?%d.*|%b %y")


def day_part(cell: str) -> str:
    """Without weekday, time and zone, so it is the day in that zone. Months have three letters."""
    text = cell.casefold()
    found = _LEADING_DAY.fullmatch(text)
    return found[1] if found else _TRIMMINGS.sub(r"\g<whole>\g<month>", text)


def _from_count(text: str, form: str) -> datetime.date:
    count = decimal.Decimal(text.replace(",", "."))
    # Even nanoseconds have fewer digits. Spelling out a huge exponent would never end.
    if not count.is_finite() or count.adjusted() > 20:
        raise ValueError(text)
    if form == "excel":
        return datetime.date(1899, 12, 30) + datetime.timedelta(int(count))
    # As seconds, that would be after the year 2286. So it is a finer unit.
    while abs(int(count)) >= 10**10:
        count /= 1000
    return datetime.date(1970, 1, 1) + datetime.timedelta(seconds=int(count))


def _parse(text: str, form: str) -> datetime.date:
    if form in COUNTS:
        return _from_count(text, form)
    if "%q" in form:
        text = re.sub(r"(?<=q)\d", lambda quarter: str(3 * int(quarter[0])), text)
        form = form.replace("%q", "%m")
    if text.isdigit() and len(text) + 1 == len(datetime.date(2000, 1, 1).strftime(form)):
        # A column of numbers has lost the first zero of 01022024.
        text = "0" + text
    # A week belongs to the month and the year of its Thursday.
    is_week = bool(re.search("%[UVW]", form)) and not re.search("%[aAuw]", form)
    date = datetime.datetime.strptime(text + " 4" * is_week, form + " %u" * is_week)
    # `strptime` would split 2024115 somehow, and take a week 53 for the next year's first.
    if re.fullmatch(r"\d+\.?\d*", text) and date.strftime(form) != text:
        raise ValueError(text)
    if "%V" in form and f"{date:%G}" not in text:
        raise ValueError(text)
    is_last_century = "%y" in form and date.year > datetime.date.today().year + _YEARS_AHEAD
    return date.date().replace(year=date.year - 100 * is_last_century)


def read_dates(texts: Iterable[str], form: str) -> list[datetime.date]:
    """As far as the texts have this format."""
    dates = []
    with contextlib.suppress(ValueError, ArithmeticError, re.error):
        for text in texts:
            dates.append(_parse(text, form))
    return dates


def readings(days: Sequence[str]) -> dict[str, list[datetime.date]]:
    """Of day parts, under each format that the longest could have, and as far as that fits."""
    cell = max(days, key=len)
    template, count = re.subn(rf"\d+|{MONTHS}", "%{}", cell)
    letters = re.sub(rf"\d|{MONTHS}|[-/., ']", "", cell)
    forms = [template.format(*own) for own in _ORDERS.get(letters, "").split() if len(own) == count]
    found = {form: read_dates(days, form) for form in forms if not _UNUSED.fullmatch(form)}
    for order in _RUNS.get(len(cell), "").split() if cell.isdigit() else ():
        dates = read_dates(days, form := "%" + "%".join(order))
        if order == "Y" or all(date.year >= FIRST_YEAR for date in dates):
            found[form] = dates
    # Counts are hardly ever all dates of the calendar, but any such date is also some count.
    if all(len(dates) < len(days) for dates in found.values()):
        for form, pattern in COUNTS.items():
            found[form] = read_dates(itertools.takewhile(re.compile(pattern).fullmatch, days), form)
    return found


def dates_of(cells: Sequence[str]) -> list[list[datetime.date]]:
    """The cells' days, under each format that fits them all."""
    found = readings(list(map(day_part, cells))).values() if cells else []
    return [own for own in found if len(own) == len(cells) and min(own).year >= FIRST_YEAR]
