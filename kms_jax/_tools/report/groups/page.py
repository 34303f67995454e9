"""The verdict on many groups as HTML with inline SVG."""

import numpy as np

from kms_jax._tools.groups.result import Group, GroupVerdict, setting_of
from kms_jax._tools.report import markup
from kms_jax._tools.report.charts import BLUE, GREY, ORANGE
from kms_jax._tools.report.groups import text
from kms_jax._tools.report.markup import escape
from kms_jax._tools.report.text import left_out_lines

_BAR, _MAP, _MARGIN = 160, 360, 110
_MOST_NUMBERED = 12


def _interval(group: Group, largest: float, colour: str) -> str:
    lower, value, upper = (
        4 + (_BAR - 8) * min(np.nan_to_num(end) / largest, 1)
        for end in (group.lower, group.value, group.upper)
    )
    return (
        f'<svg viewBox="0 0 {_BAR} 12" role="img"><path d="M4 0v12" stroke="{GREY}"/>'
        f'<path d="M{lower:.1f} 6H{upper:.1f}" stroke="{colour}" stroke-width="2"/>'
        f'<circle cx="{value:.1f}" cy="6" r="3.5" fill="{colour}"/></svg>'
    )


def _groups(verdict: GroupVerdict) -> str:
    largest, rows = max((g.upper for g in verdict.groups if 0 < g.upper < np.inf), default=1), []
    for group in text.in_order(verdict):
        cells = [escape(cell, 32) for cell in text.cells(verdict, group)]
        cells.insert(3, _interval(group, largest, ORANGE if text.differs(verdict, group) else GREY))
        changes = (
            f"{escape(name, 40)} <small>{escape(how, 120).replace(' -&gt; ', ' → ')}</small>"
            for name, how in text.changes(verdict, group)
        )
        rows.append([*cells, "<br>".join(changes)])
    header, against = text.header(verdict), escape(text.reference(verdict))
    return (
        f"<h2>Distance from {against}</h2><p><small>Orange differs, and grey could be chance. "
        f"Changes read from {against} to the group.</small></p>"
        + markup.table([*header[:3], "", *header[3:]], rows, "groups")
    )


def _heat_map(matrix: np.ndarray, names: list[str]) -> str:
    order, step, largest = text.clustered(matrix), _MAP / len(names), np.nanmax(matrix) or 1
    shapes, size = [], min(step, 10)
    for i, a in enumerate(order):
        middle, name = _MARGIN + (i + 0.5) * step + size / 3, escape(names[a], 20)
        shapes.append(f'<text x="{_MARGIN - 4}" y="{middle:.1f}" text-anchor="end">{name}</text>')
        shapes.append(
            f'<text transform="translate({middle:.1f} {_MARGIN - 4})rotate(-90)">{name}</text>'
        )
        for j, b in enumerate(order):
            x, y, value = _MARGIN + j * step, _MARGIN + i * step, matrix[a, b]
            fill = f'fill="{BLUE}" opacity="{0.03 + 0.72 * value / largest:.2f}"'
            shapes.append(
                f'<rect x="{x:.1f}" y="{y:.1f}" width="{step - 0.5:.1f}" height="{step - 0.5:.1f}" '
                f"""{'fill="none"' if np.isnan(value) else fill}>"""
                f"<title>{name} and {escape(names[b], 20)}: {value:.3g}</title></rect>"
            )
            if len(names) <= _MOST_NUMBERED and a != b and not np.isnan(value):
                place = f'x="{x + step / 2:.1f}" y="{y + step / 2 + 3:.1f}" text-anchor="middle"'
                shapes.append(f"<text {place}>{value:.2g}</text>")
    side = _MARGIN + _MAP
    return (
        f"<h2>All pairs</h2><p><small>Like groups stand together. The strongest blue is "
        f'{largest:.3g} apart.</small></p><svg class="map" viewBox="0 0 {side} {side}" role="img">'
        f'<g font-size="{size:.1f}">{"".join(shapes)}</g></svg>'
    )


def fragment(verdict: GroupVerdict) -> str:
    names = [group.name for group in verdict.groups]
    parts = [
        _groups(verdict),
        "" if verdict.matrix is None else _heat_map(verdict.matrix, names),
        markup.listed("Not tested", [f"{name}: {why}" for name, why in verdict.untested.items()]),
        markup.listed("Notes", left_out_lines(verdict.left_out) + verdict.notes),
    ]
    return markup.fragment(text.headline(verdict), text.summary(verdict), parts)


def document(verdict: GroupVerdict) -> str:
    return markup.document(f"Groups by {setting_of(verdict).by}", fragment(verdict))
