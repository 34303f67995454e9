"""What all HTML pages share. Everything that a user wrote goes through `escape`."""

import html
from collections.abc import Sequence

from kms_jax._tools.report import text

# The browser then loads nothing and runs no script, whatever the page holds.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
# It has no colours of its own for text and background, so it suits a dark notebook too.
_STYLE = """
.kms{font:15px/1.45 system-ui,sans-serif;max-width:62em;margin:auto;overflow-wrap:anywhere}
.kms h1{font-size:1.45em;margin:.5em 0}.kms h2{font-size:1.1em;margin:1.3em 0 .5em}
.kms p{margin:.3em 0}.kms small,.kms th{opacity:.75}.kms summary{cursor:pointer;margin:1em 0 .4em}
.kms .cards{display:grid;gap:12px;
grid-template-columns:repeat(auto-fill,minmax(min(17em,100%),1fr))}
.kms figure{margin:0;padding:10px 12px;border:1px solid #8885;border-radius:6px;display:flex;
flex-direction:column;justify-content:space-between;gap:6px}
.kms svg{width:100%;max-width:24em;font-size:10px}.kms svg text{fill:currentColor}
.kms .key{display:inline-block;width:.8em;height:.8em;margin-right:.3em}
.kms .scroll{overflow-x:auto}
.kms table{border-collapse:collapse;font-size:.92em;overflow-wrap:normal}
.kms td,.kms th{padding:3px 14px 3px 0;text-align:left;border-bottom:1px solid #8884}
.kms .groups td:not(:last-child),.kms .groups th{white-space:nowrap}
.kms .groups td{vertical-align:top}
.kms .groups svg{width:12em;display:block;margin-top:.3em}.kms svg.map{max-width:44em}
"""


def escape(value: object, most: int = 400) -> str:
    return html.escape(text.shorten(text.printable(str(value)), most))


def description(change: str) -> str:
    return escape(change, 120).replace(" -&gt; ", " → ")


def shape(name: str, content: str | None = None, **attributes: str | float) -> str:
    """An SVG element, with its numbers to one decimal. `text_anchor` gives `text-anchor`."""
    start = name
    for key, value in attributes.items():
        spelled = value if isinstance(value, str) else f"{value:.1f}"
        start += f' {key.replace("_", "-")}="{spelled}"'
    return f"<{start}/>" if content is None else f"<{start}>{content}</{name}>"


def table(header: Sequence[str], rows: Sequence[Sequence[str]], kind: str = "") -> str:
    """The header is text, and the rows' cells are HTML."""
    lines = ["".join(f"<th>{escape(cell, 40)}</th>" for cell in header)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in rows]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="scroll {kind}"><table>{body}</table></div>'


def listed(title: str, entries: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(entry, 1000)}</li>" for entry in entries)
    return f"<h2>{title}</h2><ul>{items}</ul>" if entries else ""


def fragment(headline: str, summary: Sequence[str], parts: Sequence[str]) -> str:
    top = f'<div class="kms"><style>{_STYLE}</style><h1>{escape(headline)}</h1>'
    return "\n".join([top, *(f"<p>{escape(line)}</p>" for line in summary), *parts, "</div>"])


def document(title: str, content: str) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        '<meta name="color-scheme" content="light dark">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(title, 80)}</title></head>"
        f'<body style="margin:16px">\n{content}\n</body></html>\n'
    )
