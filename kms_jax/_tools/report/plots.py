"""Figures, and how they are saved. Users' names are drawn as they are, never as mathematics."""

import functools
import io
import textwrap
import warnings
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import font_manager, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from kms_jax._tools.report.charts import BLUE, COLOURS, GREY, ORANGE, RED
from kms_jax._tools.report.text import shorten
from kms_jax.files import write_atomically

_FONT = "DejaVu Sans"  # It comes with matplotlib, so every machine has it.
# Each text as it was before its characters without a font were spelled out.
_ORIGINALS: weakref.WeakKeyDictionary[Text, str] = weakref.WeakKeyDictionary()


@functools.cache
def _font_with(char: str) -> str | None:
    """An installed font that has the character, the default one if possible."""
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: font.name != _FONT)
    for font in fonts:
        usable = font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
        if usable and font_manager.get_font(font.fname).get_char_index(ord(char)):
            return font.name
    return None


def _keep_as_text(text: Text) -> None:
    chars = [char if char.isprintable() or char == "\n" else " " for char in text.get_text()]
    fonts = {char: _font_with(char) for char in chars if not char.isascii()}
    # An empty box would hide which name is meant, and a code point does not.
    unknown = {char for char, font in fonts.items() if font is None}
    if unknown:
        _ORIGINALS[text] = "".join(chars)
    text.set_text("".join(ascii(char)[1:-1] if char in unknown else char for char in chars))
    text.set_fontfamily([_FONT, *sorted({font for font in fonts.values() if font})])
    text.set_parse_math(False)
    text.set_usetex(False)


class _NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return draw(self, "png")


def new_figure(width: float, height: float) -> Figure:
    return _NotebookFigure(figsize=(width, height), layout="constrained")


def name_tick(axes: Axes, place: float, name: str, below: bool, gap: int, **style: Any) -> None:
    """Writes a name below or left of the axes. A true tick label would undo `_keep_as_text`."""
    if below:
        style |= {"xy": (place, 0), "xytext": (0, -gap), "ha": "center", "va": "top"}
    else:
        style |= {"xy": (0, place), "xytext": (-gap, 0), "ha": "right", "va": "center"}
    along = axes.get_xaxis_transform() if below else axes.get_yaxis_transform()
    axes.annotate(name, xycoords=along, textcoords="offset points", **style)


def add_legend(figure: Figure, labels: Sequence[str], colours: Sequence[str], **key: Any) -> None:
    keys = [Line2D([], [], color=colour, **key) for colour in colours]
    figure.legend(keys, labels, loc="outside lower center", ncols=2, frameon=False)


def witness(
    title: str,
    labels: Sequence[str],
    values: Sequence[np.ndarray],
    ranking: Sequence[tuple[str, float]],
) -> Figure:
    """Both samples along a witness, and the columns that it uses most."""
    figure = new_figure(8.6, 3.7)
    figure.suptitle(textwrap.fill(title, 100))
    along, columns = figure.subplots(1, 2)

    pooled, bars = np.concatenate(values), []
    low, high = float(pooled.min()), float(pooled.max())
    # The bins need a width even if the witness is constant, or varies only by rounding.
    pad = max(1e-6 * abs(high), 1e-30) if high > low else max(abs(high), 1) / 2
    count = int(np.clip(np.sqrt(len(pooled)) * 1.5, 10, 60))
    bins = np.linspace(low - pad, high + pad, count + 1).tolist()
    for sample, colour in zip(values, COLOURS, strict=True):
        shares = np.full(len(sample), 1 / len(sample))
        along.hist(sample.astype(float), bins, weights=shares, color=colour, alpha=0.6)
        bars.append(along.patches[-1])
    along.legend(bars, [shorten(label) for label in labels], frameon=False)
    along.set(title="Along the witness", xlabel="witness value", ylabel="share of rows")
    along.margins(y=0.25)

    columns.barh(range(len(ranking)), [share for _, share in ranking], color=BLUE)
    columns.set(title="Columns that the witness uses", xlabel="share of its sensitivity", yticks=[])
    columns.invert_yaxis()
    for row, (name, _) in enumerate(ranking):
        name_tick(columns, row, shorten(name), below=False, gap=4)
    return finish(figure)


def stream(
    title: str,
    rows: np.ndarray,
    statistic: np.ndarray,
    threshold: float,
    episodes: Sequence[tuple[int, int, int]],
    columns: Sequence[tuple[str, np.ndarray]],
) -> Figure:
    """A detector's statistic along a stream, above the columns that its episodes name.

    Each episode is the rows at which it was noticed, began and ended.
    """
    figure = new_figure(9, 3.2 + 1.3 * len(columns))
    figure.suptitle(textwrap.fill(title, 90))
    heights = [2, *[1] * len(columns)]
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    top, *others = panels[:, 0]
    top.plot(rows, statistic, color=BLUE, linewidth=1, label="statistic")
    top.axhline(threshold, color=GREY, linestyle="--", label="threshold")
    is_alarm = np.isin(rows, [row for row, _, _ in episodes])
    top.plot(rows[is_alarm], statistic[is_alarm], "o", color=RED, markersize=4, label="alarm")
    # A change of over ten thresholds would flatten all that came before it.
    if statistic.max() > 10 * threshold > 0:
        top.set_yscale("symlog", linthresh=threshold)
        top.yaxis.set_major_formatter("{x:g}")
    top.set(ylabel="statistic", ylim=(0, None))
    for axes, (name, values) in zip(others, columns, strict=True):
        axes.plot(rows, values, color="0.3", linewidth=0.7)
        axes.set_title(shorten(name, 100), fontsize=9, loc="left")
    for axes in figure.axes:
        for index, (_, began, ended) in enumerate(episodes):
            label = None if index else "change"
            axes.axvspan(began - 0.5, ended - 0.5, color=ORANGE, alpha=0.25, label=label)
    figure.axes[-1].set_xlabel("row of the stream")
    top.legend(frameon=False, fontsize=9)
    return finish(figure)


def finish(figure: Figure) -> Figure:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    for text in figure.findobj(Text):
        if text.get_text():
            _keep_as_text(text)
    return figure


def draw(figure: Figure, kind: str) -> bytes:
    # An SVG's viewer has fonts of its own.
    for text in figure.findobj(Text) if kind == "svg" else ():
        text.set_text(_ORIGINALS.get(text, text.get_text()))
    drawn, undated = io.BytesIO(), {"Date": None} if kind == "svg" else None
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "kms"}
    with rc_context(style), warnings.catch_warnings(action="ignore"):
        figure.savefig(drawn, format=kind, dpi=130, metadata=undated)
    return drawn.getvalue()


def save(figure: Figure, path: str) -> None:
    write_atomically(path, draw(figure, Path(path).suffix[1:].lower()))
