"""Spells shares and numbers for people to read."""

import math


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


def confidence(alpha: float) -> str:
    """`1 - alpha` in per cent, with all its digits."""
    return f"{100 * (1 - alpha):.12g}%"
