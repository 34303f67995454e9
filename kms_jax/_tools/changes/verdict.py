"""All that `compare` has computed, from which the text, the plot and the page are made."""

import dataclasses

import numpy as np

from kms_jax._tools.changes.effect import Effect
from kms_jax._tools.changes.findings import Finding
from kms_jax._tools.changes.sides import Sides
from kms_jax._tools.method import TwoSampleResult
from kms_jax._tools.tables.dataset import Dataset


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What is shown, but is no part of the public result."""

    # With its variables in the order of the findings.
    dataset: Dataset
    alpha: float
    sides: Sides
    # For each pooled row, from a classifier that never saw it: its log-odds of being from x, and
    # how unlike the other sample it is.
    log_odds: np.ndarray
    scores: np.ndarray
    # The places of each sample's unusual rows among the pooled rows.
    unusual: tuple[list[int], list[int]]
    # The kind of difference that the test saw best, in plain words.
    kind: str | None


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Verdict:
    """The fields of a `Comparison`, which describes them."""

    pvalue: float
    reject: bool
    test: TwoSampleResult
    columns: list[Finding]
    effect: Effect
    unusual_rows: tuple[list[int], list[int]]
    left_out: dict[str, str]
    notes: list[str]
    _evidence: Evidence
