"""Names the period of each date in a column, so that the names sort in time order."""

import datetime
import re

from kms_jax._tools.tables.reading.cells import is_missing_number
from kms_jax._tools.tables.reading.table import Column, Kind
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.typing.dates import COUNTS, day_part, read_dates, readings

# Each one's name, and the codes of `strptime` of which a format needs one to tell it.
PERIODS = {
    "day": ("{:%Y-%m-%d}", "djUVWcx"),
    "week": ("{:%G-W%V}", "djUVWcx"),
    "month": ("{:%Y-%m}", "djUVWcxmbB"),
    "quarter": ("{:%Y}-Q{}", "djUVWcxmbBq"),
    "year": ("{:%Y}", "YyGcx"),
}


def _names(dates: list[datetime.date], form: str, period: str) -> list[str]:
    """They are empty if the format does not tell the period."""
    tells = form in COUNTS or all(re.search(f"%[{PERIODS[p][1]}]", form) for p in ("year", period))
    names = {day: PERIODS[period][0].format(day, (day.month + 2) // 3) for day in set(dates)}
    return [names[day] * tells for day in dates]


def period_names(column: Column, period: str, selection: Selection, notes: list[str]) -> list[str]:
    """For each of its distinct cells. A missing date gives an empty name."""
    cells = [text for text in column.distinct.texts if not is_missing_number(text)]
    if not cells:
        return [""] * len(column.distinct.texts)
    name, option, keys = column.name, selection.option, list(map(day_part, cells))
    given = written = None if column.kind is Kind.TIMES else selection.date_format
    if given and read_dates(keys[:1], of_day := given.replace("%B", "%b")):
        given = of_day
    elif given:
        # The format has the time too.
        keys = cells
    # One cell for each day.
    days, shown = zip(*dict(zip(keys, cells, strict=True)).items(), strict=True)
    found = {given: read_dates(days, given)} if given else readings(days)
    fits = {f: _names(dates, f, period) for f, dates in found.items() if len(dates) == len(days)}
    if not fits:
        place = max(map(len, found.values()))
        unlike = f", which is not {written!r}" if given else f" after {shown[0]!r}" * (place > 0)
        raise ValueError(
            f"A period needs dates in one format, but column {name!r} has {shown[place]!r}"
            f"{unlike}. Pass the day's format, as in {option('date_format', '%d/%m/%Y')}, or "
            f"{option('na_values')} for a cell that means no date."
        )
    for cell, *own in zip(shown, *fits.values(), strict=True):
        if len(set(own)) > 1:
            options = " or ".join(option("date_format", form) for form in fits)
            raise ValueError(f"Column {name!r}: {cell!r} fits several formats. Pass {options}.")
    form, names = next(iter(fits.items()))
    first, last, taken = min(found[form]), max(found[form]), option("date_format", form)
    if not names[0]:
        raise ValueError(f"Column {name!r}: with {taken}, {shown[0]!r} does not say its {period}.")
    if not given and "%y" in form and last.year > datetime.date.today().year:
        raise ValueError(
            f"Column {name!r} could end in {last.year - 100} or {last.year}. Write the years in "
            f"full, or pass {taken} for the later one."
        )
    if not given and (form in COUNTS or "%y" in form):
        notes.append(f"Read {name!r} with {taken}, as {first} to {last}.")
    name_of, key_of = dict(zip(days, names, strict=True)), dict(zip(cells, keys, strict=True))
    return [name_of[key_of[text]] if text in key_of else "" for text in column.distinct.texts]
