"""The result of `compare`."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from kms_jax._tools.changes.verdict import Verdict, evidence_of
from kms_jax._tools.report import page, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Verdict):
    """Whether two tables differ, where, how and how much. `print` it for the verdict.

    Attributes:
        pvalue: The chance of so large a difference between two samples from one source.
        reject: Whether `pvalue <= alpha`.
        test: The test on the encoded rows.
        columns: A `Finding` for each compared column, the strongest first.
        effect: The share of rows that differ.
        unusual_rows: For each table, the rows that are most unlike the other table, counted from 0.
            There are at most five, and none unless the test rejects.
        row_scores: For each table, how unlike the other each of its rows is. Only their order
            has a meaning. A row that was dropped has NaN.
        left_out: The reason for each column that was not compared.
        notes: Every guess that was made, and how to override it.
    """

    @property
    def row_scores(self) -> tuple[np.ndarray, np.ndarray]:
        evidence = evidence_of(self)
        parts = np.split(evidence.scores, evidence.sizes[:1])
        whole = [
            np.full(len(p) + d, np.nan) for p, d in zip(parts, evidence.dropped_rows, strict=True)
        ]
        for scores, rows, part in zip(whole, evidence.row_numbers, parts, strict=True):
            scores[rows] = part
        return whole[0], whole[1]

    def to_dict(self) -> dict[str, Any]:
        """Everything but the test's arrays and the rows' scores, as values that `json` takes."""
        evidence = evidence_of(self)
        return {
            "pvalue": self.pvalue,
            "reject": self.reject,
            "alpha": evidence.alpha,
            "samples": list(evidence.labels),
            "n_x": evidence.sizes[0],
            "n_y": evidence.sizes[1],
            "findings": [
                dataclasses.asdict(finding) | {"related": list(finding.related)}
                for finding in self.columns
            ],
            "effect": dataclasses.asdict(self.effect),
            "unusual_rows": list(map(list, self.unusual_rows)),
            "left_out": dict(self.left_out),
            "notes": list(self.notes),
        }

    def to_html(self) -> str:
        """One self-contained page, which loads nothing and runs no script."""
        return page.document(self)

    def plot(self) -> "Figure":
        """A matplotlib figure of the leading columns, and of all rows' scores."""
        from kms_jax._tools.report import column_plots

        return column_plots.overview(self)

    def __str__(self) -> str:
        return "\n".join(map(text.printable, text.verdict(self)))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return page.fragment(self)
