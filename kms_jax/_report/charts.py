"""Bins a column for drawing. The plot and the page draw the same bars."""

from typing import NamedTuple

import numpy as np

from kms_jax._base.spelling import numbers
from kms_jax._tables.value_cells import FEW_VALUES
from kms_jax._tables.variables import Variable

BLUE, ORANGE = "#0072B2", "#E69F00"
_MOST_CATEGORIES = 7
# The histogram reaches this many spans of the middle 80% beyond it. Farther values get a bar.
_REACH = 1.5


class Bars(NamedTuple):
    """Each sample's share of rows in the bins of a histogram, and in some named groups."""

    # [bins + 1], and [2, bins]. There are no bins for categories.
    edges: np.ndarray
    shares: np.ndarray
    # Categories, or the missing and the far values; and [2, names].
    names: list[str]
    named_shares: np.ndarray


def _shares(rows: np.ndarray, n: int) -> list[float]:
    return [rows[:n].mean() if n else 0, rows[n:].mean() if len(rows) > n else 0]


def _categories(variable: Variable, distinct: np.ndarray, n: int) -> dict[str, np.ndarray]:
    values = variable.values
    if len(distinct) > (FEW_VALUES if variable.levels is None else _MOST_CATEGORIES + 1):
        counts = [
            np.bincount(sample[~np.isnan(sample)].astype(int), minlength=int(distinct[-1]) + 1)
            / len(sample)
            for sample in np.split(values, [n])
        ]
        distinct = np.argsort(-np.abs(counts[0] - counts[1]), kind="stable")[:_MOST_CATEGORIES]
    spell = variable.spell if variable.spellings is None else lambda v: variable.spellings[int(v)]  # type: ignore[index]
    groups = {spell(value): values == value for value in distinct}
    return groups | {"(other)": ~np.isnan(values) & ~np.isin(values, distinct)}


def bars(variable: Variable, n: int) -> Bars:
    values = variable.values.astype(float)
    present = values[~np.isnan(values)]
    distinct = np.unique(present)
    edges, shares = np.zeros(0), np.zeros((2, 0))
    if variable.spellings is not None or len(distinct) <= FEW_VALUES:
        groups = _categories(variable, distinct, n)
    else:
        # Among distinct values, a code cannot stretch the axis however often it occurs.
        low, high = np.quantile(distinct, [0.1, 0.9])
        inside = distinct[np.abs(distinct - (low + high) / 2) <= (_REACH + 0.5) * (high - low)]
        count = int(np.clip(np.sqrt(min(n, len(values) - n)) * 1.5, 8, 30))
        edges = np.linspace(inside[0], inside[-1], count + 1)
        if (inside == inside.round()).all():
            # Bins of whole numbers must hold equally many, or they form a comb.
            step = np.ceil((np.ptp(inside) + 1) / count)
            edges = np.arange(inside[0] - 0.5, inside[-1] + step, step)
        shares = np.array(
            [
                np.histogram(sample[~np.isnan(sample)], edges)[0] / max(len(sample), 1)
                for sample in np.split(values, [n])
            ]
        )
        first, last = numbers(inside[0], inside[-1])
        groups = {f"< {first}": values < inside[0], f"> {last}": values > inside[-1]}
    groups = {
        name: rows
        for name, rows in (groups | {"(missing)": np.isnan(values)}).items()
        if rows.any()
    }
    named_shares = np.array([_shares(rows, n) for rows in groups.values()]).reshape(-1, 2).T
    return Bars(edges, shares, list(groups), named_shares)


def witness_bars(held_out: tuple[np.ndarray, np.ndarray]) -> Bars:
    """With the first sample on the left."""
    values = -np.concatenate(held_out).astype(float)
    edges = np.histogram_bin_edges(values, int(np.clip(np.sqrt(len(values)), 8, 30)))
    shares = [
        np.histogram(-sample.astype(float), edges)[0] / max(len(sample), 1) for sample in held_out
    ]
    return Bars(edges, np.array(shares), [], np.zeros((2, 0)))
