"""The figure of two samples: the leading columns in their own units, beside all rows' scores."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from kms_jax._tools.report.charts import COLOURS, Bars, bars, score_bars
from kms_jax._tools.report.plots import add_legend, finish, name_tick, new_figure
from kms_jax._tools.report.samples import SampleReport
from kms_jax._tools.report.text import shorten, smaller_pvalue

_PER_ROW = 3  # Panels that are wide enough for their titles.


def _show_shares(axis: Axis) -> None:
    axis.set_major_formatter(PercentFormatter(1, decimals=0))
    axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))


def _histogram(axes: Axes, drawn: Bars) -> None:
    """With the named bars to its right."""
    low, high, span = drawn.edges[0], drawn.edges[-1], np.ptp(drawn.edges)
    places, width = high + span * (0.2 + 0.3 * np.arange(len(drawn.names))), 0.05 * span
    for side, colour in enumerate(COLOURS):
        axes.stairs(drawn.shares[side], drawn.edges, fill=True, color=colour, alpha=0.55)
        axes.bar(places + width * (side - 0.5), drawn.named_shares[side], width, color=colour)
    for place, name in zip(places, drawn.names, strict=True):
        name_tick(axes, place, name, below=True, gap=16, fontsize=8)
    ticks = MaxNLocator(4 if len(places) < 2 else 3).tick_values(low, high)
    axes.set_xticks([tick for tick in ticks if low <= tick <= high])
    _show_shares(axes.yaxis)


def _categories(axes: Axes, drawn: Bars) -> None:
    places = np.arange(len(drawn.names))
    for side, colour in enumerate(COLOURS):
        axes.barh(places + 0.38 * (side - 0.5), drawn.named_shares[side], 0.38, color=colour)
    for place, name in enumerate(drawn.names):
        name_tick(axes, place, shorten(name, 18), below=False, gap=4, fontsize=9)
    axes.set(yticks=[], ylim=(len(places) - 0.5, -0.5))
    _show_shares(axes.xaxis)


def overview(report: SampleReport, most_rows: int = 2) -> Figure:
    evidence = report.evidence
    # With the scores, the columns that changed fill whole rows of panels.
    most_panels = _PER_ROW * min(len(report.changed) // _PER_ROW + 1, most_rows)
    columns = report.verdict.columns[: most_panels - 1]
    num_rows = len(columns) // _PER_ROW + 1
    figure = new_figure(11, 2.9 * num_rows + 0.9)
    figure.suptitle(" ".join([report.headline, *report.summary[1:]]), fontsize=11)
    grid = num_rows, -(-(len(columns) + 1) // num_rows)
    *panels, last = (figure.add_subplot(*grid, 1 + index) for index in range(len(columns) + 1))
    for axes, column, variable in zip(panels, columns, report.dataset.variables, strict=False):
        drawn, pvalue = bars(variable, evidence.sides), smaller_pvalue(column)
        (_histogram if len(drawn.edges) else _categories)(axes, drawn)
        said = column.description if pvalue <= evidence.alpha else "no change found"
        said = textwrap.fill(shorten(said, 80), 34)
        axes.set_title(f"{shorten(column.name, 30)} (p = {pvalue:.2g})\n{said}", fontsize=10)
    _histogram(last, score_bars(evidence.log_odds, evidence.sides))
    last.set_title("All columns in one score\non rows that it was not fitted to", fontsize=10)
    (a, b), (n, m) = report.dataset.labels, report.dataset.sizes
    last.set(xticks=[], xlabel=f"← like {shorten(a, 30)}\nlike {shorten(b, 30)} →")
    labels = [f"{shorten(a)}: share of {n:,} rows", f"{shorten(b)}: share of {m:,} rows"]
    add_legend(figure, labels, COLOURS, linewidth=7, solid_capstyle="butt")
    return finish(figure)
