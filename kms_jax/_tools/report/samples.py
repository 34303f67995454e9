"""The verdict on two samples in plain words."""

import math

from kms_jax._tools.changes.verdict import Verdict
from kms_jax._tools.report import text
from kms_jax._tools.report.text import printable, shorten, smaller_pvalue
from kms_jax._tools.spelling import confidence, counted, listing, percent

_MOST_COLUMNS = 8  # So that the verdict fits one screen.
_ROW_COLUMNS = 4


class SampleReport:
    """What the text, the page and the plot all say."""

    def __init__(self, verdict: Verdict) -> None:
        self.verdict, self.evidence = verdict, verdict._evidence
        self.dataset, alpha = self.evidence.dataset, self.evidence.alpha
        (a, b), (n, m) = self.dataset.labels, self.dataset.sizes
        self.changed = [column for column in verdict.columns if smaller_pvalue(column) <= alpha]
        found = "The samples differ" if verdict.reject else "No difference found"
        self.headline = f"{found}: p-value {verdict.pvalue:.3g} at level {alpha:g}."
        columns = counted(len(verdict.columns), "column")
        self.summary = [f"Compared {a} ({n:,} rows) with {b} ({m:,} rows) in {columns}."]
        if verdict.reject:
            self.summary.append(self._effect())

    def _effect(self) -> str:
        value, lower = self.verdict.effect.value, self.verdict.effect.lower
        if self.verdict.test.ingredient == "strata" and lower == 0:
            return "The strata differ in opposite ways, which cancel over all rows."
        if lower > 0:
            bound = f"at least {percent(lower)} with {confidence(self.evidence.alpha)} confidence"
            return f"About {percent(value)} of rows differ, and {bound}."
        if value > 0:
            doubt = "more rows would have to confirm it"
            return f"Perhaps {percent(value)} of rows differ, but {doubt}."
        return "The share of rows that differ is too small to measure on this many rows."

    def unusual_cells(self) -> list[list[dict[str, str]]]:
        """For either sample's unusual rows, the cells of the leading columns."""
        shown = [v for v in self.dataset.variables if v.vectors is None][:_ROW_COLUMNS]

        def cells(row: int) -> dict[str, str]:
            values = ((variable, variable.values[row]) for variable in shown)
            return {
                v.name: "missing" if math.isnan(value) else v.spell(value) for v, value in values
            }

        return [list(map(cells, rows)) for rows in self.evidence.unusual]

    def columns_heading(self, aside: str = "") -> str:
        if self.changed:
            return ("Changed" if self.verdict.reject else "Still worth a look") + aside
        kind = self.evidence.kind or "the rows differ as a whole"
        return f"No single column stands out: {kind}." if self.verdict.reject else ""

    def lines(self, rest: str = ".notes") -> list[str]:
        """The verdict to print. `rest` says where the notes that do not fit can be read."""
        verdict, lines = self.verdict, [self.headline, *self.summary]
        a, b = labels = list(map(shorten, self.dataset.labels))
        if heading := self.columns_heading(f" ({a} -> {b}):"):
            lines += ["", heading]
        rows = []
        for column in self.changed[:_MOST_COLUMNS]:
            name, how = printable(column.name), printable(column.description)
            rows.append([shorten(name, 28), shorten(how, 64), f"p = {smaller_pvalue(column):.3g}"])
        lines += text.aligned(rows)
        if more := [shorten(column.name, 20) for column in self.changed[_MOST_COLUMNS:]]:
            lines.append(f"  and {listing(more, 3)}")
        if any(verdict.unusual_rows):
            lines.append("")
        for label, own in zip(labels, verdict.unusual_rows, strict=True):
            if own:
                lines.append(f"Rows of {label} least like the other: {', '.join(map(str, own))}.")
        return lines + text.remarks(text.left_out_lines(verdict.left_out), verdict.notes, rest)
