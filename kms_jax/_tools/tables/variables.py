"""A column over both samples, as numbers, codes of categories or vectors."""

import collections
import dataclasses
import functools
import re
import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from kms_jax._tools.method import coarser_type, round_like
from kms_jax._tools.spelling import counted, listing
from kms_jax._tools.tables.matching import is_named
from kms_jax._tools.tables.reading.cells import is_timestamp, read_number
from kms_jax._tools.tables.reading.table import Distinct, Kind, Table, check_size
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.typing.dates import dates_of
from kms_jax._tools.tables.typing.notation import Notation
from kms_jax._tools.tables.typing.pooled import Pooled, Typing
from kms_jax._tools.tables.typing.roles import IDENTIFIERS, SORTED_NUMBERS

# The usual codes for a missing value: nines, and the limits of 16-bit and 32-bit integers.
_CODE = re.compile(r"-?9{2,}[789]?(\.9*)?|-9(\.9+)?|-?(32767|32768|65535|2147483647|2147483648)")
# A category of fewer rows could name a person, so no report spells it out.
FEWEST_NAMED, RARE = 10, "a rare value"
PRESENT = ["present"]
_MARK = re.compile(r"-?inf|#.*|[\W_]*(\d{0,3}\.?\d{0,3})")


@dataclasses.dataclass(frozen=True)
class Variable:
    name: str
    # The first sample's and then the second's, with NaN where they are missing.
    values: np.ndarray
    # For categories, the key of each code.
    levels: list[str] | None = None
    # How the user wrote each code, or the 0 and 1 of a column of yes and no.
    spellings: list[str] | None = None
    # Its place among its table's columns, and how its numbers were written.
    position: int = 0
    notation: Notation = Notation()  # noqa: RUF009
    is_date: bool = False
    # [rows, k] for a column of vectors, with 0 where one is missing. `values` are their lengths.
    vectors: np.ndarray | None = None

    @property
    def is_measurement(self) -> bool:
        """Whether it holds plain numbers, and not codes, answers or vectors."""
        return self.spellings is None and self.vectors is None

    def take(self, rows: np.ndarray) -> "Variable":
        vectors = None if self.vectors is None else self.vectors[rows]
        return dataclasses.replace(self, values=self.values[rows], vectors=vectors)

    @functools.cached_property
    def is_rare(self) -> np.ndarray:
        """For each category."""
        codes = self.values[~np.isnan(self.values)].astype(int)
        return np.bincount(codes, minlength=len(self.levels or ())) < FEWEST_NAMED

    def common_levels(self, codes: Iterable[float] | None = None) -> list[str]:
        """The keys of these categories, or of all, but for the rare ones.

        Where many are rare, the others may be names too, so there is no list.
        """
        levels = self.levels or []
        if self.is_rare.sum() >= FEWEST_NAMED:
            return []
        chosen = range(len(levels)) if codes is None else map(int, codes)
        return [levels[code] for code in chosen if not self.is_rare[code]]

    def spell(self, value: float) -> str:
        """One value, as the user knows it."""
        if self.levels is not None and self.is_rare[int(value)]:
            return RARE
        if self.spellings is not None:
            return repr(self.spellings[int(value)])
        return f"{value:.0f}" if value == round(value) and abs(value) < 1e15 else f"{value:.7g}"


def presence(name: str, gaps: np.ndarray) -> Variable:
    """A column of which only the gaps are compared."""
    return Variable(name, np.where(gaps, np.nan, 0), spellings=PRESENT)


def with_rare(common: Sequence[str], count: int, most: int = 8) -> str:
    """Lists the `common` ones of so many categories, and counts the rest."""
    rare = count - len(common)
    return " and ".join(
        filter(None, [listing(common, most), counted(rare, "unnamed value") * bool(rare)])
    )


def _locate(tables: Sequence[Table], column: Pooled, row: int) -> tuple[str, str]:
    """A pooled row's place as the user knows it, and its cell."""
    for table, part in zip(tables, column.parts, strict=True):
        if row < len(part.cells):
            place = f"{table.path}, row {table.row_numbers[row]}, column {part.name!r}"
            return place, part.distinct.texts[part.distinct.places[row]]
        row -= len(part.cells)
    raise IndexError(row)


def refuse_cell(
    tables: Sequence[Table], column: Pooled, row: int, selection: Selection
) -> ValueError:
    place, cell = _locate(tables, column, row)
    is_gap = np.isnan(column.values[row]) and cell not in column.words
    shown = f" ({cell})" if cell else ""
    problem = f"missing value{shown}" if is_gap else f"{cell!r} is not a finite number"
    return ValueError(
        f"{place}: {problem}. Mend it, drop such rows with {selection.option('missing', 'drop')}, "
        f"or leave the column out with {selection.option('exclude')}."
    )


def _check_code_pages(name: str, column: Pooled) -> None:
    """Refuses two files whose words differ just in the letters that a code page decides."""
    codes, keys, _ = column.categories
    ends = codes[: len(column.parts[0].cells)], codes[-len(column.parts[-1].cells) :]
    used = ({keys[code] for code in np.unique(part) if code >= 0} for part in ends)
    first, last = ({key for key in own if not key.isascii()} for own in used)
    outlines = [{re.sub(r"[^\x00-\x7f]+", "?", key): key for key in keys} for keys in (first, last)]
    if not first & last and (alike := outlines[0].keys() & outlines[1].keys()):
        a, b = (spelled[min(alike)] for spelled in outlines)
        raise ValueError(
            f"Column {name!r} has {a!r} in one file and {b!r} in the other, which a wrong guess of "
            "the code page would explain. Pass --encoding."
        )


def _as_categories(name: str, column: Pooled, typing: Typing) -> Variable:
    if any(table.guessed_encoding for table in typing.tables):
        _check_code_pages(name, column)
    codes, keys, spellings = column.categories
    return Variable(name, np.where(codes < 0, np.nan, codes), keys, spellings)


def _as_numbers(name: str, column: Pooled) -> Variable:
    types = [np.dtype(float) if part.is_text else part.cells.dtype for part in column.parts]
    values = round_like(column.values, functools.reduce(coarser_type, types))
    values = values.astype(float, copy=False)
    if (is_infinite := np.isinf(values)).any():
        values = np.where(is_infinite, np.nan, values)
    spelled = {read_number(text, "."): text for text in column.answers}
    spellings = [spelled.get(0, "no"), spelled.get(1, "yes")] if spelled else None
    return Variable(name, values, None, spellings)


def _as_days(name: str, column: Pooled) -> Variable | None:
    try:
        cells = [text for part in column.parts for text in part.texts]
        with warnings.catch_warnings(action="ignore"):  # That times with a zone become UTC.
            times = np.array(cells, "datetime64[s]")
    except ValueError:
        texts, places = Distinct.of(cells)
        if not (dates := dates_of([text for text in texts if text])):
            return None
        # Two readings that both fit would give two answers.
        if any(other != dates[0] for other in dates):
            raise ValueError(
                f"The dates of {name!r} fit several formats: write the year first."
            ) from None
        each = iter(dates[0])
        times = np.array([next(each) if text else None for text in texts], "datetime64[s]")[places]
    days = (times - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    return Variable(f"{name} (days since 1970)", days, is_date=True)


def _as_vectors(name: str, column: Pooled, typing: Typing, notes: list[str]) -> Variable:
    cells, tables, selection = column.vectors or [], typing.tables, typing.selection
    rows = [row for row, cell in enumerate(cells) if cell is not None]
    present = [cell for cell in cells if cell is not None]
    lengths = np.array(list(map(len, present)))
    usual = int(np.argmax(np.bincount(lengths)))
    if (odd := np.flatnonzero(lengths != usual)).size:
        raise ValueError(
            f"{_locate(tables, column, rows[odd[0]])[0]}: a vector of length {lengths[odd[0]]}, "
            f"where most have {usual}. Give them one length, or leave the column out with "
            f"{selection.option('exclude')}."
        )
    check_size(f"Column {name!r}", rows=len(cells), columns=usual)
    narrow = functools.reduce(coarser_type, {cell.dtype for cell in present})
    vectors = np.full((len(cells), usual), np.nan)
    vectors[rows] = present
    is_whole = np.isfinite(vectors).all(axis=1)
    vectors = np.where(is_whole[:, None], round_like(vectors, narrow).astype(float), 0)
    values = np.where(is_whole, np.linalg.norm(vectors, axis=1), np.nan)
    if spoiled := len(rows) - int(is_whole.sum()):
        taken = counted(spoiled, "vector")
        notes.append(f"In {name!r}, took {taken} with a gap or infinity as missing.")
    return Variable(name, values, vectors=vectors)


def make_variable(column: Pooled, typing: Typing, notes: list[str]) -> Variable:
    """Types a column as the user chose, or else as its cells suggest. Adds notes on its guesses."""
    selection, are_named = typing.selection, [table.is_named for table in typing.tables]
    leading = column.parts[int(np.argmax(are_named))]
    name = leading.name or f"column {leading.position + 1}"
    name = name if any(are_named) or selection.flags else f"column {name}"
    as_numbers = is_named(leading, selection.numeric)
    as_text = is_named(leading, selection.categorical)
    if as_numbers and as_text:
        raise ValueError(f"Column {leading.name!r} cannot be both numeric and categorical.")
    num_numbers = np.count_nonzero(~np.isnan(column.values))
    may_be_dates = as_numbers or column.kinds == {Kind.TIMES}
    if not selection.stream and Kind.CATEGORIES not in column.kinds:
        may_be_dates |= all(map(is_timestamp, column.words))

    if as_text:
        variable = _as_categories(name, column, typing)
    elif column.vectors is not None:
        variable = _as_vectors(name, column, typing, notes)
    elif may_be_dates and not num_numbers and (days := _as_days(name, column)):
        variable = days
    elif as_numbers or column.is_numeric:
        if not num_numbers:
            raise ValueError(f"{selection.option('numeric')}: column {name!r} holds no number.")
        variable = _as_numbers(name, column)
        notes += _notes_on_numbers(name, column, not as_numbers, selection)
    else:
        variable = _as_categories(name, column, typing)
        is_declared = any(column.kinds) or column.answers
        if not is_declared and 2 * num_numbers > len(variable.values):
            other_way = selection.option("numeric", name)
            notes.append(f"Took {name!r} as categories. {other_way} takes its numbers.")
    is_strict = selection.missing == "error" and not variable.is_date
    if is_strict and (gaps := np.isnan(variable.values)).any():
        raise refuse_cell(typing.tables, column, int(np.argmax(gaps)), selection)
    return dataclasses.replace(variable, position=leading.position, notation=column.notation)


def _notes_on_numbers(name: str, column: Pooled, is_guess: bool, selection: Selection) -> list[str]:
    notes, infinite = [], column.values[np.isinf(column.values)]
    if unreadable := column.words + collections.Counter(map(str, infinite)):
        other_way = f" {selection.option('categorical', name)} takes them as categories."
        # A mark such as `?` or `<5` names nobody.
        said = [w for w, count in unreadable.items() if count >= FEWEST_NAMED or _MARK.fullmatch(w)]
        notes.append(
            f"In {name!r}, took {counted(unreadable.total(), 'cell')} without a finite number as "
            f"missing: {with_rare(said, len(unreadable), 3)}.{other_way * is_guess}"
        )
    if len(thousands := column.notation.thousands) != 1:
        meaning = "thousands" if thousands else "fractions"
        notes.append(f"{name!r} mixes two ways to write numbers. Took any like 1,234 as {meaning}.")
    if units := column.notation.units:
        meanings = {"": "with K, M and B as multiples", "s": "of seconds"}
        how = meanings.get(units[0], f"in {units[0]!r}")
        unlike = f" Those in {listing(units[1:])} were not converted." * (len(units) > 1)
        notes.append(f"Read {name!r} as numbers {how}.{unlike}")
    return notes


def suspected_code(variable: Variable) -> float | None:
    """An extreme value that looks like a code for "missing", such as -999."""
    ends = np.fmin.reduce(variable.values), np.fmax.reduce(variable.values)
    could_be_code = any(end == np.round(end) or _CODE.fullmatch(f"{end:.7g}") for end in ends)
    if not (variable.is_measurement and could_be_code):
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


def set_aside(name: str, column: Pooled, reason: str) -> Variable:
    """What must be kept of a column that is left out, for `bookkeeping.reconsider`."""
    if reason.startswith(IDENTIFIERS):
        codes, keys, spellings = column.labels
        return Variable(name, np.where(codes < 0, np.nan, codes), keys, spellings)
    if reason == SORTED_NUMBERS:
        return _as_numbers(name, column)
    return presence(name, column.gaps)
