"""The figure of many groups: their intervals, and the heat map of all pairs."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from kms_jax._tools.groups.result import Group, GroupVerdict, setting_of
from kms_jax._tools.report.charts import GREY, ORANGE
from kms_jax._tools.report.groups import text
from kms_jax._tools.report.plots import NotebookFigure, finish
from kms_jax._tools.report.text import shorten
from kms_jax._tools.spelling import confidence

_PER_PANEL, _MOST_PANELS, _MOST_DATES = 50, 3, 24


def _name_ticks(axes: Axes, names: Mapping[int, str], *, below: bool) -> None:
    # Tick labels are made anew at each drawing, and would then be read as mathematics.
    style: dict[str, Any] = {"fontsize": 8, "textcoords": "offset points", "annotation_clip": False}
    (axes.set_xticks if below else axes.set_yticks)(list(names), [""] * len(names))
    for place, name in names.items():
        if below:
            where: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "rotation": 90}
            axes.annotate(
                shorten(name, 24), (place, 0), (0, -6), ha="center", va="top", **where, **style
            )
        else:
            where = {"xycoords": ("axes fraction", "data")}
            axes.annotate(
                shorten(name, 24), (0, place), (-6, 0), ha="right", va="center", **where, **style
            )


def _ends(verdict: GroupVerdict, groups: list[Group]) -> tuple[np.ndarray, list[str]]:
    ends = np.array([[g.value, g.lower, g.upper] for g in groups]).T
    return ends, [ORANGE if text.differs(verdict, group) else GREY for group in groups]


def _intervals(axes: Axes, verdict: GroupVerdict, groups: list[Group], count: int) -> None:
    ((values, lower, upper), colours), places = _ends(verdict, groups), range(len(groups))
    axes.hlines(places, lower, upper, colours)
    axes.scatter(values, places, 16, colours, clip_on=False, zorder=3)
    axes.set(ylim=(count - 0.4, -0.6), xlabel=f"distance from {text.reference(verdict)}")
    _name_ticks(axes, dict(enumerate(group.name for group in groups)), below=False)


def _over_time(axes: Axes, verdict: GroupVerdict) -> None:
    names, groups = setting_of(verdict).names, text.in_order(verdict)
    (values, lower, upper), colours = _ends(verdict, groups)
    places = [names.index(group.name) for group in groups]
    axes.plot(places, values, color="0.85", linewidth=1, zorder=1)
    axes.vlines(places, lower, upper, colours, linewidth=min(1.5, 200 / len(names)))
    axes.scatter(places, values, min(16, 2000 / len(names)), colours, clip_on=False, zorder=3)
    axes.scatter(
        [names.index(verdict.control or "")], [0], 30, "black", marker="s", clip_on=False, zorder=3
    )
    axes.set(ylim=(0, None), ylabel=f"distance from {text.reference(verdict)}")
    _name_ticks(axes, dict(list(enumerate(names))[:: -(-len(names) // _MOST_DATES)]), below=True)


def _heat_map(figure: Figure, axes: Axes, matrix: np.ndarray, names: list[str]) -> None:
    order = text.clustered(matrix)
    image = axes.imshow(matrix[np.ix_(order, order)], "Blues", vmin=0, vmax=np.nanmax(matrix) or 1)
    for below in (False, True):
        _name_ticks(axes, {place: names[index] for place, index in enumerate(order)}, below=below)
    axes.set_title("All pairs, with like groups together", fontsize=10)
    figure.colorbar(image, ax=axes, label="distance", shrink=0.7)


def overview(verdict: GroupVerdict) -> Figure:
    setting, groups, title = setting_of(verdict), verdict.groups, text.headline(verdict)
    if setting.period:
        figure = NotebookFigure(figsize=(10, 4.4), layout="constrained")
        _over_time(figure.subplots(), verdict)
    else:
        shown = groups[: _PER_PANEL * _MOST_PANELS]
        title += f" These are the {len(shown)} clearest." * (len(shown) < len(groups))
        num_panels, has_map = -(-len(shown) // _PER_PANEL), verdict.matrix is not None
        count = -(-len(shown) // num_panels)
        height = max(1.6 + 0.16 * count, 4.8 if has_map else 2.6)
        width = 4.6 * num_panels + (1.15 * height if has_map else 2.4)
        figure = NotebookFigure(figsize=(width, height), layout="constrained")
        ratios = [3.4] * num_panels + [height] * has_map
        panels = figure.subplots(1, len(ratios), squeeze=False, width_ratios=ratios)[0]
        largest = max((g.upper for g in shown if 0 < g.upper < np.inf), default=1)
        for index, axes in enumerate(panels[:num_panels]):
            _intervals(axes, verdict, shown[index * count : (index + 1) * count], count)
            axes.set_xlim(0, 1.02 * largest)
        if verdict.matrix is not None:
            _heat_map(figure, panels[-1], verdict.matrix, [group.name for group in groups])
    figure.suptitle(textwrap.fill(title, 90), fontsize=11)
    keys = [Line2D([], [], color=colour, marker="o", markersize=4) for colour in (ORANGE, GREY)]
    labels = [f"differs, with its {confidence(setting.alpha)} interval", "could be chance"]
    figure.legend(keys, labels, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return finish(figure)
