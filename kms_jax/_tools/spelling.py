"""Spells shares, numbers and lists for people to read, and results for JSON."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any


def percent(share: float, decimals: int = 0) -> str:
    """A share, which is never rounded to none or all unless it is."""
    while decimals < 6 and 0 < share < 1 and round(100 * share, decimals) in (0, 100):
        decimals += 1
    return f"{share:.{decimals}%}"


def percents(a: float, b: float) -> tuple[str, str]:
    """Two shares, with up to three decimals if that tells them apart."""
    decimals = next((places for places in range(4) if percent(a, places) != percent(b, places)), 0)
    return percent(a, decimals), percent(b, decimals)


def numbers(*values: float) -> list[str]:
    """The values to three digits, or as many as tell them apart."""

    def spell(value: float, digits: int) -> str:
        if value == 0 or not 1e-4 <= abs(value) < 1e15:
            return f"{value + 0:.{digits}g}"
        decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
        text = f"{value:.{decimals}f}"
        return text.rstrip("0").rstrip(".") if decimals else text

    spellings = ([spell(value, digits) for value in values] for digits in range(3, 18))
    return next(spelled for spelled in spellings if len(set(spelled)) == len(set(values)))


def at_least(value: float, lower: float) -> str:
    """An estimate with its lower bound."""
    return f"{value:.3g} ({f'at least {lower:.3g}' if lower > 0 else 'could be chance'})"


def confidence(alpha: float) -> str:
    """`1 - alpha` in per cent, with all its digits."""
    return f"{100 * (1 - alpha):.12g}%"


def for_json(value: Any) -> Any:
    """A copy of plain dicts and lists, with None for NaN and infinity, which JSON lacks."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {name: for_json(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(for_json, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(names: Sequence[object], most: int = 8) -> str:
    """A short, quoted list for a message."""
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def natural(name: str) -> list[tuple[int, str]]:
    """A key that sorts 2 before 10."""
    return [(int(digits or -1), text) for digits, text in re.findall(r"(\d+)|(\D+)", name)]
