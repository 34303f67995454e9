"""The verdict in plain words, for one screen."""

import textwrap
from collections.abc import Mapping

from kms_jax._tools.changes.findings import Finding
from kms_jax._tools.changes.verdict import Verdict, evidence_of
from kms_jax._tools.spelling import confidence, percent
from kms_jax._tools.tables.reading.table import counted, listing

_WIDTH = 100
_MOST_COLUMNS, _MOST_NOTES = 8, 5
_LONGEST_NAME = 36


def printable(text: str) -> str:
    """Spells out line breaks and control codes, with which a name could rewrite the screen."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def shorten(name: str, most: int = _LONGEST_NAME) -> str:
    half = most // 2
    return name if len(name) <= most else f"{name[: half - 1]}…{name[-half:]}"


def smaller_pvalue(finding: Finding) -> float:
    return min(finding.pvalue, finding.relation_pvalue)


def changed(comparison: Verdict) -> list[Finding]:
    return [
        finding
        for finding in comparison.columns
        if smaller_pvalue(finding) <= evidence_of(comparison).alpha
    ]


def headline(comparison: Verdict) -> str:
    finding = "The samples differ" if comparison.reject else "No difference found"
    return f"{finding}: p-value {comparison.pvalue:.3g} at level {evidence_of(comparison).alpha:g}."


def summary(comparison: Verdict) -> list[str]:
    """What was compared, and the size of the difference."""
    (a, b), (n, m) = evidence_of(comparison).labels, evidence_of(comparison).sizes
    columns = counted(len(comparison.columns), "column")
    lines = [f"Compared {a} ({n:,} rows) with {b} ({m:,} rows) in {columns}."]
    value, lower = comparison.effect.value, comparison.effect.lower
    if comparison.reject and lower > 0:
        lines.append(
            f"About {percent(value)} of rows differ, and at least {percent(lower)} with "
            f"{confidence(evidence_of(comparison).alpha)} confidence."
        )
    elif comparison.reject and value > 0:
        lines.append(
            f"Perhaps {percent(value)} of rows differ, but more rows would have to confirm it."
        )
    elif comparison.reject:
        lines.append("The share of rows that differ is too small to measure on this many rows.")
    return lines


def columns_heading(comparison: Verdict) -> str | None:
    evidence, found = evidence_of(comparison), changed(comparison)
    if not found:
        return (
            f"No single column stands out: {evidence.kind or 'the rows differ as a whole'}."
            if comparison.reject
            else None
        )
    lead = "Changed" if comparison.reject else "Still worth a look"
    return f"{lead} ({shorten(evidence.labels[0])} -> {shorten(evidence.labels[1])}):"


def left_out_lines(left_out: Mapping[str, str]) -> list[str]:
    parts = [
        f"{listing([name for name, cause in left_out.items() if cause == reason], 4)} ({reason})"
        for reason in dict.fromkeys(left_out.values())
    ]
    return [f"Left out {', '.join(parts)}."] if parts else []


def verdict(comparison: Verdict, rest: str = ".notes") -> list[str]:
    """The lines to print. `rest` says where the notes that do not fit can be read."""
    lines, found = [headline(comparison), *summary(comparison)], changed(comparison)
    if heading := columns_heading(comparison):
        lines += ["", heading]
    shown = found[:_MOST_COLUMNS]
    names = [shorten(printable(finding.name), 28) for finding in shown]
    texts = [shorten(printable(finding.description), 64) for finding in shown]
    for name, text, changed_column in zip(names, texts, shown, strict=True):
        widths = max(map(len, names)), max(map(len, texts))
        lines.append(
            f"  {name:{widths[0]}}  {text:{widths[1]}}  p = {smaller_pvalue(changed_column):.3g}"
        )
    if more := [shorten(finding.name, 20) for finding in found[_MOST_COLUMNS:]]:
        lines.append(f"  and {listing(more, 3)}")
    unusual = [
        f"Rows of {shorten(label)} least like the other: {', '.join(map(str, rows))}."
        for label, rows in zip(evidence_of(comparison).labels, comparison.unusual_rows, strict=True)
        if rows
    ]
    lines += ["", *unusual] * bool(unusual)
    return lines + remarks([], comparison.left_out, comparison.notes, rest)


def remarks(
    first: list[str], left_out: Mapping[str, str], notes: list[str], rest: str
) -> list[str]:
    """The closing lines of a verdict, after a blank one."""
    # Doubts about the p-values come first.
    notes = sorted(notes, key=lambda note: "p-values" not in note)
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES - 1 :] = [f"{len(notes) - _MOST_NOTES + 1} more notes are in {rest}."]
    wrapper = textwrap.TextWrapper(
        _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    sentences = map(printable, first + left_out_lines(left_out) + notes)
    lines = [line for sentence in sentences for line in wrapper.wrap(sentence)]
    return ["", *lines] if lines else []
