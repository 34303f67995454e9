"""A verdict as HTML, with its figure inside. The templates escape all that a user wrote."""

from typing import Any

import jinja2
from matplotlib.figure import Figure

from kms_jax._tools.report.plots import draw
from kms_jax._tools.report.text import left_out_lines, printable, shorten

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__), autoescape=True, trim_blocks=True
)
_TEMPLATES.filters["short"] = lambda text, most=400: shorten(printable(text), most)


def render(template: str, report: Any, figure: Figure, **more: Any) -> str:
    """With a `title` it is a whole page, and otherwise a part of one."""
    svg, verdict = draw(figure, "svg").decode(), report.verdict
    notes = left_out_lines(verdict.left_out) + verdict.notes
    page = _TEMPLATES.get_template(template)
    return page.render(report=report, figure=svg[svg.index("<svg") :], notes=notes, **more).strip()
