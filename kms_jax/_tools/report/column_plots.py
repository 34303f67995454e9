"""The figure of a comparison: the leading columns in their own units, beside all rows' scores."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from kms_jax._tools.changes.verdict import Verdict, evidence_of
from kms_jax._tools.report import text
from kms_jax._tools.report.charts import BLUE, ORANGE, Bars, bars, score_bars
from kms_jax._tools.report.plots import NotebookFigure, finish

_PANELS, _PER_ROW = 6, 3


def _histogram(axes: Axes, drawn: Bars) -> None:
    span, count = np.ptp(drawn.edges), len(drawn.names)
    places = drawn.edges[-1] + span * (0.2 + 0.3 * np.arange(count))
    for index, colour in enumerate((BLUE, ORANGE)):
        axes.stairs(drawn.shares[index], drawn.edges, fill=True, color=colour, alpha=0.55)
        axes.bar(
            places + span * 0.05 * (index - 0.5),
            drawn.named_shares[index],
            span * 0.05,
            color=colour,
        )
    ticks = MaxNLocator(4 if count < 2 else 3).tick_values(drawn.edges[0], drawn.edges[-1])
    axes.set_xticks([tick for tick in ticks if drawn.edges[0] <= tick <= drawn.edges[-1]])
    for place, name in zip(places, drawn.names, strict=True):
        where = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        axes.annotate(name, (place, 0), (0, -16), ha="center", va="top", fontsize=8, **where)  # type: ignore[arg-type]
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))


def _categories(axes: Axes, drawn: Bars) -> None:
    places = np.arange(len(drawn.names))
    for index, colour in enumerate((BLUE, ORANGE)):
        axes.barh(places + 0.38 * (index - 0.5), drawn.named_shares[index], 0.38, color=colour)
    axes.set(yticks=[], ylim=(len(places) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    for place, name in zip(places, drawn.names, strict=True):
        # Tick labels are made anew at each drawing, and would then be read as mathematics.
        axes.annotate(
            text.shorten(name, 18),
            (0, place),
            (-4, 0),
            ha="right",
            va="center",
            fontsize=9,
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
        )


def overview(comparison: Verdict) -> Figure:
    evidence = evidence_of(comparison)
    count = min(max(len(text.changed(comparison)), 2), _PANELS - 1, len(comparison.columns))
    count = min(_PANELS - 1, len(comparison.columns)) if count > 2 else count
    num_rows = count // _PER_ROW + 1
    figure = NotebookFigure(figsize=(11, 2.9 * num_rows + 0.9), layout="constrained")
    figure.suptitle(
        " ".join([text.headline(comparison), *text.summary(comparison)[1:]]), fontsize=11
    )
    panels = figure.subplots(num_rows, -(-(count + 1) // num_rows), squeeze=False).ravel()
    for axes, finding, variable in zip(
        panels[:count], comparison.columns, evidence.variables, strict=False
    ):
        drawn, pvalue = bars(variable, evidence.sides), text.smaller_pvalue(finding)
        (_histogram if len(drawn.edges) else _categories)(axes, drawn)
        said = finding.description if pvalue <= evidence.alpha else "no change found"
        said = textwrap.fill(text.shorten(said, 80), 34)
        axes.set_title(f"{text.shorten(finding.name, 30)} (p = {pvalue:.2g})\n{said}", fontsize=10)
    _histogram(panels[count], score_bars(evidence.log_odds, evidence.sides))
    panels[count].set_title(
        "All columns in one score\non rows that it was not fitted to", fontsize=10
    )
    first, second = (text.shorten(label, 30) for label in evidence.labels)
    panels[count].set(xticks=[], xlabel=f"← like {first}\nlike {second} →")
    for axes in panels[count + 1 :]:
        axes.remove()
    labels = [
        f"{text.shorten(label)}: share of {size:,} rows"
        for label, size in zip(evidence.labels, evidence.sizes, strict=True)
    ]
    figure.legend(
        [Patch(color=BLUE), Patch(color=ORANGE)],
        labels,
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )
    return finish(figure)
