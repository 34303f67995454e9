"""The verdict on many groups as HTML with inline SVG."""

import numpy as np

from kms_jax._tools.groups.result import Group
from kms_jax._tools.report import markup
from kms_jax._tools.report.charts import BLUE, GREY
from kms_jax._tools.report.groups.text import GroupReport, clustered
from kms_jax._tools.report.markup import description, escape, shape
from kms_jax._tools.report.text import left_out_lines

# In the SVG's units, in which text is 10 high: an interval, the heat map, and room for its names.
_BAR, _MAP, _MARGIN = 160, 360, 110
_MOST_NUMBERED = 12  # With more groups, a number would not fit its cell.


def _interval(group: Group, largest: float, colour: str) -> str:
    shares = np.nan_to_num([group.lower, group.value, group.upper]).clip(max=largest) / largest
    lower, value, upper = 4 + (_BAR - 8) * shares
    zero = shape("path", d="M4 0v12", stroke=GREY)
    line = shape("path", d=f"M{lower:.1f} 6H{upper:.1f}", stroke=colour, stroke_width="2")
    dot = shape("circle", cx=value, cy="6", r=3.5, fill=colour)
    return shape("svg", zero + line + dot, viewBox=f"0 0 {_BAR} 12", role="img")


def _groups(report: GroupReport) -> str:
    header, against, rows = report.header, escape(report.reference), []
    for group in report.groups:
        cells = [escape(cell, 32) for cell in (group.name, *report.cells(group))]
        cells.insert(3, _interval(group, report.largest, report.colour(group)))
        found = report.changes(group)
        changes = (f"{escape(name, 40)} <small>{description(how)}</small>" for name, how in found)
        rows.append([*cells, "<br>".join(changes)])
    return (
        f"<h2>Distance from {against}</h2><p><small>Orange differs, and grey could be chance. "
        f"Changes read from {against} to the group.</small></p>"
        + markup.table([*header[:3], "", *header[3:]], rows, "groups")
    )


def _heat_map(matrix: np.ndarray, names: list[str]) -> str:
    order, step, largest = clustered(matrix), _MAP / len(names), np.nanmax(matrix) or 1
    shapes, size, side, edge = "", min(step, 10), _MARGIN + _MAP, str(_MARGIN - 4)
    for i, a in enumerate(order):
        middle, name = _MARGIN + (i + 0.5) * step + size / 3, names[a]
        shapes += shape("text", name, x=edge, y=middle, text_anchor="end")
        shapes += shape("text", name, transform=f"translate({middle:.1f} {edge})rotate(-90)")
        for j, b in enumerate(order):
            x, y, value = _MARGIN + j * step, _MARGIN + i * step, matrix[a, b]
            blue = {"fill": BLUE, "opacity": f"{0.03 + 0.72 * value / largest:.2f}"}
            fill = {"fill": "none"} if np.isnan(value) else blue
            title = shape("title", f"{name} and {names[b]}: {value:.3g}")
            shapes += shape("rect", title, x=x, y=y, width=step - 0.5, height=step - 0.5, **fill)
            if len(names) <= _MOST_NUMBERED and a != b and not np.isnan(value):
                x, y = x + step / 2, y + step / 2 + 3
                shapes += shape("text", f"{value:.2g}", x=x, y=y, text_anchor="middle")
    return (
        f"<h2>All pairs</h2><p><small>Like groups stand together. The strongest blue is "
        f'{largest:.3g} apart.</small></p><svg class="map" viewBox="0 0 {side} {side}" role="img">'
        f"{shape('g', shapes, font_size=size)}</svg>"
    )


def fragment(report: GroupReport) -> str:
    verdict = report.verdict
    names = [escape(group.name, 20) for group in verdict.groups]
    parts = [
        _groups(report),
        "" if verdict.matrix is None else _heat_map(verdict.matrix, names),
        markup.listed("Not tested", [f"{name}: {why}" for name, why in verdict.untested.items()]),
        markup.listed("Notes", left_out_lines(verdict.left_out) + verdict.notes),
    ]
    return markup.fragment(report.headline(), report.summary(), parts)
