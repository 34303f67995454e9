"""A column over both samples, as numbers or codes of categories. Nothing here sees the labels."""

import dataclasses
import functools
import re
from collections.abc import Sequence

import numpy as np

from kms_jax._base.precision import coarser_type, round_like
from kms_jax._tables.reading.cells import is_truth, read_number
from kms_jax._tables.reading.columns import Column, categories, is_numeric
from kms_jax._tables.reading.table import TEXT, Kind, Table, counted, listing
from kms_jax._tables.selection import Selection

_CODE = re.compile(r"-?9{2,}[789]?(\.9*)?|-9(\.9+)?|-?(32767|32768|65535|2147483647|2147483648)")


@dataclasses.dataclass(frozen=True)
class Variable:
    name: str
    # The first sample's and then the second's, with NaN where they are missing.
    values: np.ndarray
    # For categories, the key of each code.
    levels: list[str] | None = None
    # How the user wrote each code, or the 0 and 1 of a column of yes and no.
    spellings: list[str] | None = None
    # Its place among its table's columns, and the unit that stood after its numbers.
    position: int = 0
    unit: str | None = None
    is_date: bool = False

    def spell(self, value: float) -> str:
        """One value, as the user knows it."""
        if self.spellings is not None:
            return repr(self.spellings[int(value)])
        return f"{value:.0f}" if value == round(value) and abs(value) < 1e15 else f"{value:.7g}"


def refuse_cell(table: Table, part: Column, row: int, selection: Selection) -> ValueError:
    cell = str(part.cells[row])
    is_gap = np.isnan(part.numbers.values[row]) and not part.numbers.is_word[row]
    shown = f" ({cell})" if cell else ""
    problem = f"missing value{shown}" if is_gap else f"{cell!r} is not a finite number"
    return ValueError(
        f"{table.path}, row {table.row_numbers[row]}, column {part.name!r}: {problem}. Mend it, "
        f"drop such rows with {selection.option('missing', 'drop')}, or leave the column out with "
        f"{selection.option('exclude')}."
    )


def _as_categories(name: str, tables: Sequence[Table], parts: Sequence[Column]) -> Variable:
    found = categories(parts)
    first, last = found.codes[: len(parts[0].cells)], found.codes[-len(parts[-1].cells) :]
    if any(table.guessed_encoding for table in tables):
        alone = [np.setdiff1d(a, [*b, -1]) for a, b in ((first, last), (last, first))]
        foreign = [[found.keys[i] for i in codes if not found.keys[i].isascii()] for codes in alone]
        if all(foreign):
            raise ValueError(
                f"Column {name!r} has {foreign[0][0]!r} in one file and {foreign[1][0]!r} in the "
                "other, which a wrong guess of the code page would explain. Pass --encoding."
            )
    values = np.where(found.codes < 0, np.nan, found.codes)
    return Variable(name, values, found.keys, found.spellings)


def _as_numbers(name: str, parts: Sequence[Column]) -> Variable:
    values = np.concatenate([part.numbers.values for part in parts])
    types = [np.dtype(float) if part.cells.dtype == TEXT else part.cells.dtype for part in parts]
    values = round_like(values, functools.reduce(coarser_type, types)).astype(float, copy=False)
    values[np.isinf(values)] = np.nan
    if not (
        any(part.has_truth_values() for part in parts)
        and set(np.unique(values[~np.isnan(values)])) <= {0, 1}
    ):
        return Variable(name, values)
    texts = sorted(set().union(*(part.distinct_texts() for part in parts)))
    spelled = {read_number(text, "."): text for text in texts if is_truth(text)}
    return Variable(name, values, None, [spelled.get(0, "no"), spelled.get(1, "yes")])


def _as_days(name: str, parts: Sequence[Column]) -> Variable | None:
    try:
        cells = np.concatenate([part.cells for part in parts])
        times = np.array(cells.tolist(), "datetime64[s]")
    except ValueError:
        return None
    days = (times - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    return Variable(f"{name} (days since 1970)", days, is_date=True)


def make_variable(
    name: str,
    tables: Sequence[Table],
    parts: Sequence[Column],
    as_numbers: bool | None,
    selection: Selection,
) -> tuple[Variable, list[str]]:
    """The variable, and notes on its guesses. `as_numbers` is the user's choice, if any."""
    is_time = all(part.kind is Kind.TIMES for part in parts) or as_numbers
    no_numbers = all(np.isnan(part.numbers.values).all() for part in parts)
    if as_numbers is not False and is_time and no_numbers and (days := _as_days(name, parts)):
        return days, []
    numeric = is_numeric(parts) if as_numbers is None else as_numbers
    if numeric and no_numbers:
        raise ValueError(f"{selection.option('numeric')}: column {name!r} holds no number.")
    variable = _as_numbers(name, parts) if numeric else _as_categories(name, tables, parts)

    gaps = np.split(np.isnan(variable.values), np.cumsum([len(p.cells) for p in parts])[:-1])
    for table, part, bad in zip(tables, parts, gaps, strict=True):
        if selection.missing == "error" and bad.any():
            raise refuse_cell(table, part, int(np.argmax(bad)), selection)
    if not numeric:
        mostly = (
            sum((~np.isnan(part.numbers.values)).sum() for part in parts) > len(variable.values) / 2
        )
        is_guess = (
            as_numbers is None and mostly and not any(p.kind or p.has_truth_values() for p in parts)
        )
        note = (
            f"Took {name!r} as categories. {selection.option('numeric', name)} takes its numbers."
        )
        return variable, [note] * bool(is_guess)
    return variable, _notes_on_numbers(variable, parts, as_numbers is None, selection)


def _notes_on_numbers(
    variable: Variable, parts: Sequence[Column], is_guess: bool, selection: Selection
) -> list[str]:
    name, notes = variable.name, []
    unreadable = [
        str(cell)
        for part in parts
        for cell in part.cells[part.numbers.is_word | np.isinf(part.numbers.values)]
    ]
    if unreadable:
        other_way = f" {selection.option('categorical', name)} takes them as categories."
        notes.append(
            f"In {name!r}, took {counted(len(unreadable), 'cell')} without a finite number as "
            f"missing: {listing(list(dict.fromkeys(unreadable)), 3)}.{other_way * is_guess}"
        )
    if units := sorted({part.unit for part in parts if part.unit}):
        unlike = " They were not converted." * (len(units) > 1)
        notes.append(f"Read {name!r} as numbers in {listing(units)}.{unlike}")
    return notes


def suspected_code(variable: Variable) -> float | None:
    """An extreme value that looks like a code for "missing", such as -999."""
    ends = np.fmin.reduce(variable.values), np.fmax.reduce(variable.values)
    if variable.spellings is not None or not any(
        end == np.round(end) or _CODE.fullmatch(f"{end:.7g}") for end in ends
    ):
        return None
    values, counts = np.unique(variable.values[~np.isnan(variable.values)], return_counts=True)
    if len(values) < 4:
        return None
    for end, rest in ((0, values[1:]), (-1, values[:-1])):
        value, gap, spread = values[end], abs(values[end] - rest[end]), np.ptp(rest)
        is_usual = _CODE.fullmatch(variable.spell(value)) is not None
        is_repeated = counts[end] > 1 and value == round(value)
        is_common = is_repeated and counts[end] > 3
        stands_apart = gap > 5 * spread / len(rest)
        if (is_usual and gap > spread / 2) or (is_common and value != 0 and gap > 3 * spread):
            return value
        if (is_usual or is_repeated) and value < 0 <= rest[0] and stands_apart:
            return value
    return None
