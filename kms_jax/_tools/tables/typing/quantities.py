"""Numbers with a unit, such as `70 kg`, `$1.2M`, `1h 30m` or `0 days 00:05:00`."""

import collections
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kms_jax._tools.tables.reading.cells import CURRENCY, is_number


def _family(sizes: Mapping[str, float]) -> dict[str, float]:
    return {name: size for names, size in sizes.items() for name in names.split("|")}


_SECONDS = _family(
    {
        "ns": 1e-9,
        "us|μs": 1e-6,
        "ms": 1e-3,
        "s|sec|secs|second|seconds": 1,
        "m|min|mins|minute|minutes": 60,
        "h|hr|hrs|hour|hours": 3600,
        "d|day|days": 86_400,
        "w|week|weeks": 604_800,
    }
)
_MULTIPLES = _family({"": 1, "k|thousand": 1e3, "m|mn|million": 1e6, "b|bn|billion": 1e9})
_FAMILIES = (
    _MULTIPLES,
    _SECONDS,
    _family({"mg": 1e-3, "g": 1, "kg": 1e3, "t": 1e6, "oz": 28.349523125, "lb|lbs": 453.59237}),
    _family({"mm": 1e-3, "cm": 1e-2, "m": 1, "km": 1e3, "in": 0.0254, "ft": 0.3048}),
    _family({"ml": 1e-3, "cl": 1e-2, "l": 1}),
    _family({"b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12})
    | _family({"kib": 2**10, "mib": 2**20, "gib": 2**30, "tib": 2**40}),
)

_WITH_UNIT = re.compile(r"(.*\d)\s?([^\d\s.,]{1,8})")
_CLOCK = re.compile(r"(?:(-?\d+) days?,? \+?)?(-?)(\d+(?::[0-5]\d){1,2})(?:[.,](\d+))?")
_TERM = re.compile(r"(\d+(?:\.\d+)?) ?([a-z]+),? ?")
_ISO = re.compile(r"p(\d+d)?(?:t((?:[\d.]+[hms])+))?")

# Fewer values than this, all of them whole, are labels such as `3 rooms` or `4K`.
_MOST_LABELS = 12
# A rarer unit is taken for a slip. With more unrelated units than this, the cells are codes.
_STRAY_SHARE, _MOST_UNITS = 0.05, 3


class Quantity(NamedTuple):
    # As it was written, or for a duration of several parts, its seconds.
    amount: str | float
    unit: str


def _seconds(cell: str) -> float | None:
    if clock := _CLOCK.fullmatch(cell):
        days, sign, parts, fraction = clock.groups("0")
        whole = sum(int(part) * 60**power for power, part in enumerate(parts.split(":")[::-1]))
        return int(days) * _SECONDS["d"] + float(f"{sign}{whole}.{fraction}")
    iso = _ISO.fullmatch(cell)
    terms = _TERM.findall(cell := "".join(iso.groups("")) if iso else cell)
    if len(terms) < (1 if iso else 2) or _TERM.sub("", cell):
        return None
    if all(unit in _SECONDS for _, unit in terms):
        return sum(float(amount) * _SECONDS[unit] for amount, unit in terms)
    return None


def split_quantity(cell: str) -> Quantity | None:
    if (found := _WITH_UNIT.fullmatch(cell)) and is_number(found[1]):
        return Quantity(found[1], found[2])
    seconds = _seconds(cell.casefold())
    return None if seconds is None else Quantity(seconds, "s")


def conversion(unit: str, base: str) -> float | None:
    """How many of `base` make one `unit`, if that is known."""
    unit, base = unit.casefold(), base.casefold()
    if unit == base:
        return 1.0
    sizes = (family for family in _FAMILIES if unit in family and base in family)
    return next((family[unit] / family[base] for family in sizes), None)


def _is_known(unit: str) -> bool:
    return any(unit.casefold() in family for family in _FAMILIES)


def choose_units(words: Mapping[str, int], numbers: np.ndarray) -> tuple[str, ...]:
    """The unit of a column's values, and then any that cannot be converted to it.

    Takes the count of each cell that is no plain number, and the plain numbers. There is no unit
    unless most such cells are quantities.
    """
    quantities = {word: found for word in words if (found := split_quantity(word))}
    counts: collections.Counter[str] = collections.Counter()
    for word, quantity in quantities.items():
        counts[quantity.unit] += words[word]
    has_duration = any(isinstance(amount, float) for amount, _ in quantities.values())
    is_measured = has_duration or any(re.search("[.,]", str(q.amount)) for q in quantities.values())
    has_many = len(quantities) + len(np.unique(numbers)) > _MOST_LABELS
    if 2 * counts.total() <= sum(words.values()) or not (is_measured or has_many):
        return ()
    units = [unit for unit in counts if counts[unit] >= _STRAY_SHARE * counts.total()]
    units.sort(key=lambda unit: (-counts[unit], unit))
    if not units:
        return ()
    if has_duration:
        units.insert(0, "s")
    elif all(unit.casefold() in _MULTIPLES for unit in units) and (
        # Alone, `5 m` is a length and `300 K` a temperature.
        len({unit.casefold() for unit in units}) > 1
        or any(re.search(rf"[{CURRENCY}]|\d[kKM]$|n$", word) for word in quantities)
    ):
        units.insert(0, "")
    others = [unit for unit in units if conversion(unit, units[0]) is None]
    # Unknown letters right after a number tend to make a code, such as 12A or 1.5Fin. They are a
    # unit only if they are the only ones, and follow most numbers of many.
    spaced = {unit for word, (_, unit) in quantities.items() if word.endswith(f" {unit}")}
    doubtful = [
        unit
        for unit in (units[0], *others)
        if unit.isalpha() and unit not in spaced and not (_is_known(unit) and len(unit) > 1)
    ]
    is_sure = _is_known(units[0]) or (has_many and counts.total() >= len(numbers))
    is_code = doubtful and (others or not is_sure)
    return () if is_code or len(others) >= _MOST_UNITS else (units[0], *others)
