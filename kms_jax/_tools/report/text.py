"""What both verdicts share in plain words."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence

from kms_jax._tools.changes.findings import Finding
from kms_jax._tools.spelling import listing

# A verdict should fit one screen.
_WIDTH, _MOST_NOTES = 100, 5


def printable(text: str) -> str:
    """Spells out line breaks and control codes, with which a name could rewrite the screen."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def shorten(name: str, most: int = 36) -> str:
    half = most // 2
    return name if len(name) <= most else f"{name[: half - 1]}…{name[-half:]}"


def smaller_pvalue(finding: Finding) -> float:
    return min(finding.pvalue, finding.relation_pvalue)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def by_reason(reasons: Mapping[str, str], most: int) -> list[str]:
    """For each reason, the first names that have it, as in `'a', 'b' (row numbers)`."""
    return [
        f"{listing([name for name in reasons if reasons[name] == reason], most)} ({reason})"
        for reason in dict.fromkeys(reasons.values())
    ]


def left_out_lines(left_out: Mapping[str, str]) -> list[str]:
    return [f"Left out {', '.join(by_reason(left_out, 4))}."] if left_out else []


def remarks(omissions: Iterable[str], notes: Iterable[str], rest: str) -> list[str]:
    """The closing lines of a verdict. `rest` says where the notes that do not fit can be read."""
    # Doubts about the p-values come first.
    notes = sorted(notes, key=lambda note: "p-values" not in note)
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES - 1 :] = [f"{len(notes) - _MOST_NOTES + 1} more notes are in {rest}."]
    wrapper = textwrap.TextWrapper(
        _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    lines = [line for said in (*omissions, *notes) for line in wrapper.wrap(printable(said))]
    return ["", *lines] if lines else []
