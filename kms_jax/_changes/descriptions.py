"""How a column changed, in its own units and in a few words."""

from collections.abc import Sequence

import numpy as np

from kms_jax._base.spelling import numbers, percent
from kms_jax._tables.value_cells import Cell, CellKind
from kms_jax._tables.variables import Variable

Aspect = Cell | str
"""A cell, or "shift", "width" or "categories"."""

# A second aspect is worth mentioning from this evidence on.
_STRONG = 8.0
# A median that moved by less than this share of the middle half's span is not.
_VISIBLE = 0.1


def _shares(a: float, b: float) -> str:
    decimals = next((places for places in range(4) if percent(a, places) != percent(b, places)), 0)
    return f"{percent(a, decimals)} -> {percent(b, decimals)}"


def _change(name: str, a: float, b: float) -> str:
    return f"{name} {' -> '.join(numbers(a, b))}"


def _value(variable: Variable, value: float, n: int) -> str:
    rows, spelled = variable.values == value, variable.spell(value)
    a, b = rows[:n].mean(), rows[n:].mean()
    if a == 0:
        return f"new value {spelled}: {percent(b)}"
    return f"{spelled if variable.spellings else f'value {spelled}:'} {_shares(a, b)}"


def _most_changed(variable: Variable, rows: np.ndarray, n: int, count: int) -> list[float]:
    """The values among `rows` whose shares changed most, a rise first."""
    values, inverse = np.unique(variable.values[rows], return_inverse=True)
    changes = np.bincount(
        inverse, np.where(np.arange(len(rows)) < n, -1 / n, 1 / (len(rows) - n))[rows]
    )
    order = np.lexsort((-changes, -np.abs(changes).round(9)))[:count]
    return values[order].tolist()


def _categories(variable: Variable, n: int) -> str:
    present = ~np.isnan(variable.values)
    x, y = (sample[~np.isnan(sample)] for sample in np.split(variable.values, [n]))
    leading = [_value(variable, value, n) for value in _most_changed(variable, present, n, 2)]
    new, unseen = np.setdiff1d(y, x), np.isin(y, x, invert=True).sum() / (len(present) - n)
    if len(new) > 2 and unseen > 0.2:
        return f"{len(new)} new values: {percent(unseen)} of rows; {leading[0]}"
    return ", ".join(leading)


def _location(x: np.ndarray, y: np.ndarray) -> tuple[str, bool]:
    """How the values moved, and whether by enough to see."""
    a, b = (np.quantile(sample, [0.25, 0.5, 0.75]) for sample in (x, y))
    is_visible = bool(abs(a[1] - b[1]) > _VISIBLE * (a[2] - a[0]))
    # With few distinct values, a median jumps or stays put, and the mean says more.
    if a[1] == b[1] or (len(np.unique(x)) <= 5 and len(np.unique(y)) <= 5 < len(x)):
        return _change("mean", x.mean(), y.mean()), is_visible
    return _change("median", a[1], b[1]), is_visible


def _width(x: np.ndarray, y: np.ndarray) -> str:
    for name, share in (("middle half", 0.25), ("middle 90%", 0.05), ("range", 0)):
        ends = np.concatenate([np.quantile(sample, [share, 1 - share]) for sample in (x, y)])
        if (ends[:2] != ends[2:]).any():
            return "{} {} to {} -> {} to {}".format(name, *numbers(*ends))
    return _change("standard deviation", x.std(), y.std())


def _cell(variable: Variable, cell: Cell, encoded: np.ndarray, n: int) -> str:
    rows = (encoded[:, cell.column] >= cell.low) & (encoded[:, cell.column] <= cell.high)
    if cell.kind is CellKind.MISSING:
        return f"missing {_shares(rows[:n].mean(), rows[n:].mean())}"
    if cell.kind in (CellKind.CATEGORY, CellKind.REPEATED):
        return _value(variable, _most_changed(variable, rows, n, 1)[0], n)
    inside = variable.values[rows]
    is_high = inside.max() == np.nanmax(variable.values)
    edge = (
        f"{variable.spell(inside.min())} or more"
        if is_high
        else f"{variable.spell(inside.max())} or less"
    )
    if inside.min() == inside.max():
        return _value(variable, inside[0], n)
    return f"{edge} in {_shares(rows[:n].mean(), rows[n:].mean())}"


def describe(
    variable: Variable, ranking: Sequence[tuple[Aspect, float]], encoded: np.ndarray, n: int
) -> str:
    """The leading change, and perhaps one more. `ranking` has the evidence, the strongest first."""
    x, y = (sample[~np.isnan(sample)].astype(float) for sample in np.split(variable.values, [n]))
    if not len(x) or not len(y):
        return f"missing {_shares(1 - len(x) / n, 1 - len(y) / (len(variable.values) - n))}"
    if not ranking and min(x.min(), y.min()) == max(x.max(), y.max()):
        return f"always {variable.spell(x[0])}"
    is_number = variable.spellings is None
    location, is_visible = _location(x, y) if is_number else ("", False)
    if not ranking:
        return location if is_number else _categories(variable, n)

    def kind_of(aspect: Aspect) -> CellKind | str:
        return aspect.kind if isinstance(aspect, Cell) else aspect

    def spell(aspect: Aspect) -> str:
        if isinstance(aspect, Cell):
            return _cell(variable, aspect, encoded, n)
        if aspect == "categories":
            return _categories(variable, n)
        return location if aspect == "shift" else _width(x, y)

    best: dict[CellKind | str, tuple[Aspect, float]] = {}
    for aspect, evidence in ranking:
        best.setdefault(kind_of(aspect), (aspect, evidence))
    first, top = ranking[0]
    # A tail or a single value also changes when the whole column moves or widens.
    for whole in ("width", "shift") if kind_of(first) in (CellKind.TAIL, CellKind.CATEGORY) else ():
        is_apt = kind_of(first) is CellKind.TAIL if whole == "width" else is_visible
        if whole in best and is_apt and best[whole][1] > top / 2:
            first = whole
    # And the reverse: a block of equal or far values moves the rest's ranks.
    for part in (CellKind.FAR, CellKind.REPEATED, CellKind.MISSING):
        if (
            isinstance(first, str)
            and not (first == "shift" and is_visible)
            and part in best
            and best[part][1] > top / 2 > 0
        ):
            first = best[part][0]
    others = [
        CellKind.MISSING,
        *(["shift"] * is_visible),
        *([CellKind.REPEATED] * (first != "shift")),
    ]
    extra = [best[kind][0] for kind in others if kind in best and best[kind][1] > _STRONG]
    return "; ".join(list(dict.fromkeys(map(spell, [first, *extra])))[:2])
