"""A comparison as HTML with inline SVG. Everything that a user wrote goes through `escape`."""

import numpy as np

from kms_jax._tools.changes.verdict import Verdict, evidence_of
from kms_jax._tools.report import markup, text
from kms_jax._tools.report.charts import BLUE, ORANGE, Bars, bars, score_bars
from kms_jax._tools.report.markup import escape
from kms_jax._tools.spelling import numbers, percent

_MOST_CHARTS, _MOST_LISTED, _ROW_COLUMNS = 11, 200, 4
_WIDTH, _HEIGHT, _ROW = 280, 90, 20


def _rectangle(x: float, y: float, width: float, height: float, colour: str) -> str:
    return (
        f'<rect x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}" fill="{colour}"/>'
    )


def _label(x: float, y: float, content: str, anchor: str = "start") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{content}</text>'


def _chart(drawn: Bars, ends: list[str] | None = None) -> str:
    shapes, top = [], 0.0
    if len(drawn.edges):
        step, tallest = _WIDTH / drawn.shares.shape[1], drawn.shares.max() or 1
        for shares, colour in zip(drawn.shares, (BLUE, ORANGE), strict=True):
            steps = "".join(
                f"V{_HEIGHT * (1 - share / tallest):.1f}h{step:.2f}" for share in shares
            )
            shapes.append(
                f'<path d="M0 {_HEIGHT}{steps}V{_HEIGHT}z" fill="{colour}" opacity=".55"/>'
            )
        low, high = drawn.edges[0], drawn.edges[-1]
        # Bins of whole numbers end half-way between two.
        low, high = (low + 0.5, high - 0.5) if low % 1 == high % 1 == 0.5 else (low, high)
        first, middle, last = ends or numbers(low, (low + high) / 2, high)
        for x, content, anchor in (
            (0, first, "start"),
            (_WIDTH / 2, middle, "middle"),
            (_WIDTH, last, "end"),
        ):
            shapes.append(_label(x, _HEIGHT + 12, escape(content, 24), anchor))
        top = _HEIGHT + 20
    longest = max(drawn.named_shares.max(initial=0), drawn.shares.max(initial=0)) or 1
    for name, shares in zip(drawn.names, drawn.named_shares.T, strict=True):
        shapes.append(_label(96, top + 12, escape(name, 16), "end"))
        for index, (share, colour) in enumerate(zip(shares, (BLUE, ORANGE), strict=True)):
            shapes.append(_rectangle(100, top + 1 + 8 * index, 105 * share / longest, 7, colour))
        shapes.append(_label(_WIDTH, top + 12, " → ".join(map(percent, shares)), "end"))
        top += _ROW
    return f'<svg viewBox="0 0 {_WIDTH} {top:.0f}" role="img">{"".join(shapes)}</svg>'


def _card(title: str, aside: str, caption: str, chart: str) -> str:
    heading = f"<b>{title}</b> <small>{aside}</small>"
    return f"<figure><figcaption>{heading}<br>{caption}</figcaption>{chart}</figure>"


def _table(header: list[str], rows: list[list[str]]) -> str:
    return markup.table(header, [[escape(cell, 100) for cell in row] for row in rows])


def _cards(comparison: Verdict) -> str:
    evidence, cards = evidence_of(comparison), []
    for finding, variable in zip(
        text.changed(comparison)[:_MOST_CHARTS], evidence.variables, strict=False
    ):
        chart = _chart(bars(variable, evidence.sides))
        caption = escape(finding.description, 120).replace(" -&gt; ", " → ")
        cards.append(
            _card(
                escape(finding.name, 60), f"p = {text.smaller_pvalue(finding):.3g}", caption, chart
            )
        )
    ends = [f"← like {evidence.labels[0]}", "", f"like {evidence.labels[1]} →"]
    chart = _chart(score_bars(evidence.log_odds, evidence.sides), ends)
    cards.append(_card("All columns in one score", "", "on rows that it was not fitted to", chart))
    keys = (
        f'<span class="key" style="background:{colour}"></span>{escape(label, 80)}'
        for colour, label in zip((BLUE, ORANGE), evidence.labels, strict=True)
    )
    return f'<p>Share of rows in {" and ".join(keys)}</p><div class="cards">{"".join(cards)}</div>'


def _unusual_rows(comparison: Verdict) -> str:
    evidence = evidence_of(comparison)
    variables = [v for v in evidence.variables if v.vectors is None][:_ROW_COLUMNS]
    rows = [
        [
            label,
            str(number),
            *(
                "missing" if np.isnan(v.values[place]) else v.spell(v.values[place])
                for v in variables
            ),
        ]
        for label, row_numbers, places in zip(
            evidence.labels, comparison.unusual_rows, evidence.unusual, strict=True
        )
        for number, place in zip(row_numbers, places, strict=True)
    ]
    table = _table(["sample", "row", *(variable.name for variable in variables)], rows)
    return f"<h2>The rows least like the other sample</h2>{table}" if rows else ""


def _all_columns(comparison: Verdict) -> str:
    rows = [
        [
            finding.name,
            finding.description,
            f"{finding.pvalue:.3g}",
            f"{finding.relation_pvalue:.3g}",
        ]
        for finding in comparison.columns[:_MOST_LISTED]
    ]
    title = (
        "All columns" if len(rows) == len(comparison.columns) else f"The first {len(rows)} columns"
    )
    table = _table(["column", "largest change", "p, by itself", "p, beside the others"], rows)
    return (
        f"<details><summary>{title}</summary><p><small>A p-value above "
        f"{evidence_of(comparison).alpha:g} means that the change could be chance. "
        f"All allow for the number of columns.</small></p>{table}</details>"
    )


def fragment(comparison: Verdict) -> str:
    heading = text.columns_heading(comparison)
    if heading and text.changed(comparison):
        heading = heading.split(" (")[0]
    parts = [
        f"<h2>{escape(heading)}</h2>" if heading else "",
        _cards(comparison),
        _unusual_rows(comparison),
        markup.listed("Notes", text.left_out_lines(comparison.left_out) + comparison.notes),
        _all_columns(comparison),
    ]
    return markup.fragment(text.headline(comparison), text.summary(comparison), parts)


def document(comparison: Verdict) -> str:
    return markup.document(" and ".join(evidence_of(comparison).labels), fragment(comparison))
