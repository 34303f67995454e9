"""Which rows make each group, and which group is the control."""

import dataclasses
import unicodedata
from typing import Any, NamedTuple

import numpy as np

from kms_jax._tools.groups.periods import PERIODS, period_names
from kms_jax._tools.spelling import listing, natural
from kms_jax._tools.tables.matching import find_parts
from kms_jax._tools.tables.reading.cells import is_missing_text, is_number
from kms_jax._tools.tables.reading.in_memory import read_frame
from kms_jax._tools.tables.reading.table import Column, Kind, Table
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.typing.pooled import Typing, category_key

# Each group costs a test and an estimate, and each pair of groups an estimate.
MAX_GROUPS, MAX_PAIRED_GROUPS = 1000, 50
# An error lists so many groups: enough to find a misspelt one.
_LISTED_NAMES = 100


class Members(NamedTuple):
    # In natural order, which for periods is that of time.
    names: list[str]
    # [rows] each one's index into `names`, or -1.
    codes: np.ndarray
    control: int | None
    # What the groups go by, for messages.
    by: str
    period: str | None
    notes: list[str]


def label_column(option: str, labels: Any, table: Table, selection: Selection) -> Column:
    """A label for each row, given apart from the table."""
    column = read_frame(selection.option(option), {option: labels}).columns[0]
    if len(column.cells) != len(table.row_numbers) or column.kind is Kind.VECTORS:
        raise ValueError(
            f"{selection.option(option)} must name a column or have one label for each of the "
            f"{len(table.row_numbers):,} rows, but has shape {np.shape(labels)}."
        )
    return dataclasses.replace(column, name="label")


def _names(column: Column) -> list[str]:
    """Of its distinct cells. Text stays as it is: `NA`, `007` and `7` are three groups."""
    # Spellings that look the same on any screen are one name.
    texts = [unicodedata.normalize("NFC", t.replace("\xa0", " ")) for t in column.distinct.texts]
    if not column.is_text:
        texts = [text.removesuffix(".0") for text in texts]
    # Only among numbers does NA stand for no group.
    are_numbers = all(is_missing_text(text) or is_number(text) for text in texts)
    return ["" if are_numbers and is_missing_text(text) else text for text in texts]


def _find_control(control: Any, names: list[str], by: str, selection: Selection) -> int:
    wanted = str(control).strip()
    alike = [name for name in names if category_key(name) == category_key(wanted)]
    if wanted not in names and len(alike) != 1:
        raise ValueError(
            f"{selection.option('control')} must be one of the groups of {by!r}, but is "
            f"{wanted!r}. They are {listing(names, _LISTED_NAMES)}."
        )
    return names.index(wanted if wanted in names else alike[0])


def find_members(table: Table, by: Any, control: Any, selection: Selection) -> Members:
    """Raises at once on too many groups, before any column is typed."""
    option, period, notes = selection.option, selection.period, list[str]()
    if period is not None and period not in PERIODS:
        raise ValueError(f"period must be one of {', '.join(PERIODS)}, but is {period!r}.")
    if selection.date_format is not None and period is None:
        raise ValueError(f"{option('date_format')} needs a period: pass {option('period')}.")
    if selection.by is None:
        column = label_column("by", by, table, selection)
    else:
        column = find_parts(Typing([table], selection), selection.by, option("by"))[0]
    of_texts = period_names(column, period, selection, notes) if period else _names(column)
    names = sorted(set(of_texts) - {""}, key=lambda name: (natural(name), name))
    has_control = control is not None or period is not None
    if not 2 <= len(names) <= (MAX_GROUPS if has_control else MAX_PAIRED_GROUPS):
        raise ValueError(_bad_count(column, names, period, selection))
    code_of = {name: code for code, name in enumerate(names)}
    codes = np.array([code_of.get(name, -1) for name in of_texts])[column.distinct.places]
    found = None if control is None else _find_control(control, names, column.name, selection)
    return Members(names, codes, found, column.name, period, notes)


def _bad_count(column: Column, names: list[str], period: str | None, selection: Selection) -> str:
    if len(names) < 2:
        only = f"only {names[0]!r}" if names else "none"
        return f"At least two groups are needed, but {column.name!r} gives {only}."
    way_on = "Merge some, or take a part of the rows."
    if period is not None:
        way_on = "Choose a longer period, or take a part of the rows."
    elif len(names) <= MAX_GROUPS:
        way_on = f"Name a control with {selection.option('control')}."
    dates = f" If it holds dates, pass {selection.option('period', 'month')}." * (period is None)
    return (
        f"{column.name!r} gives {len(names):,} groups. The limit is {MAX_GROUPS:,} against a "
        f"control, and {MAX_PAIRED_GROUPS} for all pairs. {way_on}{dates}"
    )
