"""The verdict on two samples as HTML with inline SVG."""

from kms_jax._tools.report import markup
from kms_jax._tools.report.charts import COLOURS, Bars, bars, score_bars
from kms_jax._tools.report.markup import escape, shape
from kms_jax._tools.report.samples.text import SampleReport
from kms_jax._tools.report.text import left_out_lines, smaller_pvalue
from kms_jax._tools.spelling import numbers, percent

# These keep the page small and readable, however many columns there are.
_MOST_CHARTS, _MOST_LISTED = 11, 200
# In the SVG's units, in which text is 10 high: a chart, its histogram, and a named pair of bars.
_WIDTH, _HEIGHT, _ROW = 280, 90, 20


def _histogram(drawn: Bars, labels: list[str] | None) -> str:
    shapes, step, tallest = "", _WIDTH / drawn.shares.shape[1], drawn.shares.max() or 1
    for shares, colour in zip(drawn.shares, COLOURS, strict=True):
        steps = "".join(f"V{_HEIGHT * (1 - share / tallest):.1f}h{step:.2f}" for share in shares)
        shapes += shape("path", d=f"M0 {_HEIGHT}{steps}V{_HEIGHT}z", fill=colour, opacity=".55")
    low, high = drawn.edges[0], drawn.edges[-1]
    # Bins of whole numbers end half-way between two.
    low, high = (low + 0.5, high - 0.5) if low % 1 == high % 1 == 0.5 else (low, high)
    labels = labels or numbers(low, (low + high) / 2, high)
    for index, anchor in enumerate(("start", "middle", "end")):
        label = escape(labels[index], 24)
        shapes += shape("text", label, x=index * _WIDTH / 2, y=_HEIGHT + 12, text_anchor=anchor)
    return shapes


def _chart(drawn: Bars, labels: list[str] | None = None) -> str:
    """The histogram, if there is one, above the named bars."""
    shapes, top = (_histogram(drawn, labels), _HEIGHT + _ROW) if len(drawn.edges) else ("", 0)
    longest = max(drawn.named_shares.max(initial=0), drawn.shares.max(initial=0)) or 1
    for name, shares in zip(drawn.names, drawn.named_shares.T, strict=True):
        shapes += shape("text", escape(name, 16), x=96, y=top + 12, text_anchor="end")
        for y, width, fill in zip((1, 9), 105 * shares / longest, COLOURS, strict=True):
            shapes += shape("rect", x=100, y=top + y, width=width, height=7, fill=fill)
        change = " → ".join(map(percent, shares))
        shapes += shape("text", change, x=_WIDTH, y=top + 12, text_anchor="end")
        top += _ROW
    return shape("svg", shapes, viewBox=f"0 0 {_WIDTH} {top}", role="img")


def _card(title: str, aside: str, caption: str, chart: str) -> str:
    heading = f"<b>{escape(title, 60)}</b> <small>{aside}</small><br>{markup.description(caption)}"
    return f"<figure><figcaption>{heading}</figcaption>{chart}</figure>"


def _cards(report: SampleReport) -> str:
    evidence, cards = report.evidence, ""
    labels, variables = report.dataset.labels, report.dataset.variables[:_MOST_CHARTS]
    for column, variable in zip(report.changed, variables, strict=False):
        chart = _chart(bars(variable, evidence.sides))
        cards += _card(column.name, f"p = {smaller_pvalue(column):.3g}", column.description, chart)
    ends = [f"← like {labels[0]}", "", f"like {labels[1]} →"]
    chart = _chart(score_bars(evidence.log_odds, evidence.sides), ends)
    cards += _card("All columns in one score", "", "on rows that it was not fitted to", chart)
    keys = (
        f'<span class="key" style="background:{colour}"></span>{escape(label, 80)}'
        for colour, label in zip(COLOURS, labels, strict=True)
    )
    return f'<p>Share of rows in {" and ".join(keys)}</p><div class="cards">{cards}</div>'


def _unusual_rows(report: SampleReport, show_rows: bool) -> str:
    rows, names = [], list[str]()
    samples = report.dataset.labels, report.verdict.unusual_rows, report.unusual_cells()
    for label, row_numbers, records in zip(*samples, strict=True):
        for row, record in zip(row_numbers, records, strict=True):
            names = list(record) * show_rows
            rows.append([escape(cell, 100) for cell in (label, row, *map(record.get, names))])
    table = markup.table(["sample", "row", *names], rows)
    return f"<h2>The rows least like the other sample</h2>{table}" if rows else ""


def _all_columns(report: SampleReport) -> str:
    columns, rows = report.verdict.columns, []
    for column in columns[:_MOST_LISTED]:
        name, how = escape(column.name, 100), escape(column.description, 100)
        rows.append([name, how, f"{column.pvalue:.3g}", f"{column.relation_pvalue:.3g}"])
    title = "All columns" if len(rows) == len(columns) else f"The first {len(rows)} columns"
    table = markup.table(["column", "largest change", "p, by itself", "p, beside the others"], rows)
    return (
        f"<details><summary>{title}</summary><p><small>A p-value above "
        f"{report.evidence.alpha:g} means that the change could be chance. "
        f"All allow for the number of columns.</small></p>{table}</details>"
    )


def fragment(report: SampleReport, show_rows: bool = False) -> str:
    verdict, heading = report.verdict, report.columns_heading()
    parts = [
        f"<h2>{escape(heading)}</h2>" if heading else "",
        _cards(report),
        _unusual_rows(report, show_rows),
        markup.listed("Notes", left_out_lines(verdict.left_out) + verdict.notes),
        _all_columns(report),
    ]
    return markup.fragment(report.headline, report.summary, parts)
