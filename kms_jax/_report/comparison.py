"""The result of `compare`."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from kms_jax._report.effect import Effect
from kms_jax._report.findings import Finding
from kms_jax._tables.variables import Variable
from kms_jax._testing.result import TwoSampleResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What the text, the plot and the page are made from."""

    labels: tuple[str, str]
    sizes: tuple[int, int]
    alpha: float
    # In the order of the findings.
    variables: list[Variable]
    # The witness on the held-out rows of each sample.
    held_out: tuple[np.ndarray, np.ndarray]
    # The places of each sample's unusual rows among the pooled rows.
    unusual: tuple[list[int], list[int]]
    # The kind of difference that the test saw best, in plain words.
    kind: str | None


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Whether two tables differ, where, how and how much. `print` it for the verdict.

    Attributes:
        pvalue: The chance of so large a difference between two samples from one source.
        reject: Whether `pvalue <= alpha`.
        test: The test on the encoded rows.
        columns: A `Finding` for each compared column, the strongest first.
        effect: The share of rows that differ.
        unusual_rows: For each table, the rows that are most unlike the other table, counted from 0.
            There are at most five, and none unless the test rejects.
        left_out: The reason for each column that was not compared.
        notes: Every guess that was made, and how to override it.
    """

    pvalue: float
    reject: bool
    test: TwoSampleResult
    columns: list[Finding]
    effect: Effect
    unusual_rows: tuple[list[int], list[int]]
    left_out: dict[str, str]
    notes: list[str]
    _evidence: Evidence

    def to_dict(self) -> dict[str, Any]:
        """Everything but the test's arrays, as values that `json` takes."""
        return {
            "pvalue": self.pvalue,
            "reject": self.reject,
            "alpha": self._evidence.alpha,
            "samples": list(self._evidence.labels),
            "n_x": self._evidence.sizes[0],
            "n_y": self._evidence.sizes[1],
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
        from kms_jax._report import page

        return page.document(self)

    def plot(self) -> "Figure":
        """A matplotlib figure of the leading columns, and of the rows along the witness."""
        from kms_jax._report import column_plots

        return column_plots.overview(self)

    def __str__(self) -> str:
        from kms_jax._report import text

        return "\n".join(map(text.printable, text.verdict(self)))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from kms_jax._report import page

        return page.fragment(self)
