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
from matplotlib.text import Text

from kms_jax._tools.report.charts import BLUE, GREY, ORANGE
from kms_jax._tools.report.text import shorten

_RED = "#D55E00"
_TALL = 10
_FONT = "DejaVu Sans"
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


def _histogram(axes: Axes, values: np.ndarray, extent: np.ndarray, **style: Any) -> Any:
    count = int(np.clip(np.sqrt(len(extent)) * 1.5, 10, 60))
    low, high = float(extent.min()), float(extent.max())
    pad = max(1e-6 * abs(high), 1e-30) if high > low else max(abs(high), 1) / 2
    bins = np.linspace(low - pad, high + pad, count + 1)
    shares = np.full(len(values), 1 / len(values))
    axes.hist(values.astype(float), bins.tolist(), weights=shares, **style)
    return axes.patches[-1]


def witness(
    title: str,
    labels: Sequence[str],
    values: Sequence[np.ndarray],
    ranking: Sequence[tuple[str, float]],
) -> Figure:
    """Both samples along a witness, and the columns that it uses most."""
    figure = Figure(figsize=(8.6, 3.7), layout="constrained")
    figure.suptitle(textwrap.fill(title, 100))
    along, columns = figure.subplots(1, 2)

    bars = [
        _histogram(along, sample, np.concatenate(values), color=colour, alpha=0.6)
        for sample, colour in zip(values, (BLUE, ORANGE), strict=True)
    ]
    along.legend(bars, [shorten(label) for label in labels], frameon=False)
    along.set(title="Along the witness", xlabel="witness value", ylabel="share of rows")
    along.margins(y=0.25)

    columns.barh(range(len(ranking)), [share for _, share in ranking], color=BLUE)
    columns.set(title="Columns that the witness uses", xlabel="share of its sensitivity", yticks=[])
    columns.invert_yaxis()
    for row, (name, _) in enumerate(ranking):
        # Tick labels are made anew at each drawing, which would undo `_keep_as_text`.
        place = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
        columns.annotate(shorten(name), (0, row), (-4, 0), ha="right", va="center", **place)  # type: ignore[arg-type]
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
    figure = Figure(figsize=(9, 3.2 + 1.3 * len(columns)), layout="constrained")
    figure.suptitle(textwrap.fill(title, 90))
    heights = [2, *[1] * len(columns)]
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    top, *others = panels[:, 0]
    top.plot(rows, statistic, color=BLUE, linewidth=1, label="statistic")
    top.axhline(threshold, color=GREY, linestyle="--", label="threshold")
    is_alarm = np.isin(rows, [row for row, _, _ in episodes])
    top.plot(rows[is_alarm], statistic[is_alarm], "o", color=_RED, markersize=4, label="alarm")
    # A gross change would flatten all that came before it.
    if statistic.max() > _TALL * threshold > 0:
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


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        drawn = io.BytesIO()
        self.savefig(drawn, format="png", dpi=90)
        return drawn.getvalue()


def finish(figure: Figure) -> Figure:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    for text in figure.findobj(Text):
        if text.get_text():
            _keep_as_text(text)
    return figure


def save(figure: Figure, path: str) -> None:
    kind = Path(path).suffix[1:].lower()
    # An SVG's viewer has fonts of its own.
    for text in figure.findobj(Text) if kind == "svg" else ():
        text.set_text(_ORIGINALS.get(text, text.get_text()))
    drawn = io.BytesIO()
    with rc_context({"svg.fonttype": "none"}), warnings.catch_warnings(action="ignore"):
        figure.savefig(drawn, format=kind, dpi=130)
    Path(path).write_bytes(drawn.getvalue())
