"""One look for all figures, and one colour for each method."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_LOOKS = {
    "KMS pooled": ("#000000", "*"),
    "KMS": ("#D55E00", "o"),
    "KMS plain": ("#F0A070", "o"),
    "KMS pipeline": ("#7F2704", "<"),
    "KMS refit": ("#332288", ">"),
    "KMS subspaces": ("#777777", "d"),
    "Sinkhorn": ("#E69F00", "s"),
    "MMD": ("#0072B2", "^"),
    "SW": ("#009E73", "v"),
    "GSW": ("#56B4E9", "D"),
    "MS": ("#CC79A7", "P"),
    "MS random": ("#882255", "X"),
    "ME": ("#999933", "h"),
    "KMS monitor": ("#332288", "*"),
    "SDR-Efficient": ("#AA4499", "s"),
    "SDR-IPM": ("#117733", "D"),
    "BCD": ("#6699CC", "v"),
}
NEUTRAL = ("#444444", "#4477AA", "#66CCEE", "#CCBB44")


def colour(method: str) -> str:
    return _LOOKS[method][0]


def grid(
    rows: int, columns: int, width: float = 3.1, height: float = 2.7, **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure and its flat array of axes."""
    figure = Figure(figsize=(width * columns, height * rows + 0.4), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def curve(axes: Axes, method: str, x: Any, y: Any, error: Any = None) -> None:
    shade, marker = _LOOKS[method]
    axes.errorbar(
        x,
        y,
        error,
        color=shade,
        marker=marker,
        markersize=5,
        linewidth=1.2,
        capsize=2,
        label=method,
    )


def legend(figure: Figure, columns: int | None = None) -> None:
    """One legend below all the panels."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=columns or len(entries),
        frameon=False,
    )


def wide(table: pd.DataFrame, rows: str, columns: str, values: str) -> pd.DataFrame:
    """A pivot that keeps the order in which the cells ran."""
    pivot = table.pivot(index=rows, columns=columns, values=values)
    return pivot.reindex(index=table[rows].unique(), columns=table[columns].unique()).rename_axis(
        rows
    )


def log_sizes(axes: Axes, sizes: pd.Series) -> None:
    """A logarithmic x axis with a plain tick at each size."""
    axes.set_xscale("log")
    axes.set_xticks(sizes.unique(), [str(size) for size in sizes.unique()])
    axes.set_xticks([], minor=True)
