"""The figure of many groups: their intervals, and the heat map of all pairs."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kms_jax._tools.groups.result import Group
from kms_jax._tools.report.charts import GREY, ORANGE
from kms_jax._tools.report.groups import GroupReport, clustered, largest_bound
from kms_jax._tools.report.plots import add_legend, finish, name_tick, new_figure
from kms_jax._tools.report.text import shorten

# More names than these would overlap, or make the figure larger than a screen.
_PER_PANEL, _MOST_PANELS, _MOST_DATES = 50, 3, 24


def _name_ticks(axes: Axes, names: Sequence[str], *, below: bool, step: int = 1) -> None:
    places = range(0, len(names), step)
    (axes.set_xticks if below else axes.set_yticks)(places, [""] * len(places))
    for i in places:
        name_tick(axes, i, shorten(names[i], 24), below, gap=6, fontsize=8, rotation=90 * below)


def _intervals(axes: Axes, report: GroupReport, groups: list[Group]) -> None:
    values, lower, upper = np.transpose([[g.value, g.lower, g.upper] for g in groups])
    places, colours = range(len(groups)), list(map(report.colour, groups))
    axes.hlines(places, lower, upper, colours)
    axes.scatter(values, places, 16, colours, clip_on=False, zorder=3)
    axes.set_xlabel(f"distance from {report.reference}")
    _name_ticks(axes, [group.name for group in groups], below=False)


def _over_time(report: GroupReport) -> Figure:
    figure, names, groups = new_figure(10, 4.4), report.members.names, report.groups
    values, lower, upper = np.transpose([[g.value, g.lower, g.upper] for g in groups])
    places, colours = [names.index(g.name) for g in groups], list(map(report.colour, groups))
    axes, control = figure.subplots(), names.index(report.verdict.control or "")
    axes.plot(places, values, color="0.85", linewidth=1, zorder=1)
    axes.vlines(places, lower, upper, colours, linewidth=min(1.5, 200 / len(names)))
    axes.scatter(places, values, min(16, 2000 / len(names)), colours, clip_on=False, zorder=3)
    axes.scatter([control], [0], 30, "black", marker="s", clip_on=False, zorder=3)
    axes.set(ylim=(0, None), ylabel=f"distance from {report.reference}")
    _name_ticks(axes, names, below=True, step=-(-len(names) // _MOST_DATES))
    return figure


def _side_by_side(report: GroupReport, shown: list[Group]) -> Figure:
    num_panels, matrix = -(-len(shown) // _PER_PANEL), report.verdict.matrix
    count, has_map = -(-len(shown) // num_panels), matrix is not None
    height = max(1.6 + 0.16 * count, 4.8 if has_map else 2.6)
    figure = new_figure(4.6 * num_panels + (1.15 * height if has_map else 2.4), height)
    ratios = [3.4] * num_panels + [height] * has_map
    panels = figure.subplots(1, len(ratios), squeeze=False, width_ratios=ratios)[0]
    for index, axes in enumerate(panels[:num_panels]):
        _intervals(axes, report, shown[index * count : (index + 1) * count])
        axes.set(xlim=(0, 1.02 * largest_bound(shown)), ylim=(count - 0.4, -0.6))
    if matrix is not None:
        axes, order, largest = panels[-1], clustered(matrix), np.nanmax(matrix) or 1
        image = axes.imshow(matrix[np.ix_(order, order)], "Blues", vmin=0, vmax=largest)
        for below in (False, True):
            _name_ticks(axes, [report.groups[index].name for index in order], below=below)
        axes.set_title("All pairs, with like groups together", fontsize=10)
        figure.colorbar(image, ax=axes, label="distance", shrink=0.7)
    return figure


def overview(report: GroupReport) -> Figure:
    title, shown = report.headline, report.groups[: _PER_PANEL * _MOST_PANELS]
    if report.members.period:
        figure = _over_time(report)
    else:
        figure = _side_by_side(report, shown)
        title += f" These are the {len(shown)} clearest." * (len(shown) < len(report.groups))
    figure.suptitle(textwrap.fill(title, 90), fontsize=11)
    labels = [f"differs, with its {report.interval}", "could be chance"]
    add_legend(figure, labels, (ORANGE, GREY), marker="o", markersize=4)
    return finish(figure)
