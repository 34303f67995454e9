"""All that `compare_groups` has computed, from which the text, the plots and the page are made."""

import dataclasses

import numpy as np

from kms_jax._tools.changes.findings import Finding
from kms_jax._tools.groups.members import Members
from kms_jax._tools.method import Kernel


@dataclasses.dataclass(frozen=True)
class Group:
    """One group, against the control or else against all other groups.

    Attributes:
        name: Its label, as text.
        size: Its number of rows.
        pvalue: The chance of so large a difference, if it had the same source.
        adjusted_pvalue: That, adjusted for the false discovery rate among all groups.
        value: The estimated KMS distance between the two distributions, as from `estimate`.
        lower: The lower end of its confidence interval, which is not adjusted.
        upper: The upper end.
        columns: A `Finding` for each of the three columns that changed most.
    """

    name: str
    size: int
    pvalue: float
    adjusted_pvalue: float
    value: float
    lower: float
    upper: float
    columns: list[Finding]


@dataclasses.dataclass(frozen=True)
class Setting:
    """What is shown, but is no part of the public result."""

    members: Members
    alpha: float
    # The p-value up to which a column counts as changed.
    column_level: float
    control_size: int
    num_columns: int


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GroupVerdict:
    """The fields of a `GroupComparison`, which describes them."""

    groups: list[Group]
    pvalue: float
    reject: bool
    control: str | None
    matrix: np.ndarray | None
    untested: dict[str, str]
    kernel: Kernel
    left_out: dict[str, str]
    notes: list[str]
    _setting: Setting
