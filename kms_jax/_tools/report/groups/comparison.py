"""The result of `compare_groups`."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

from kms_jax._tools.groups.result import GroupVerdict, setting_of
from kms_jax._tools.report.groups import page, text
from kms_jax._tools.report.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _for_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _for_json(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_for_json, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GroupComparison(GroupVerdict):
    """Which groups differ, how far, and in which columns. `print` it for the verdict.

    Attributes:
        groups: A `Group` for each that was tested, the clearest difference first.
        pvalue: For whether any group differs at all. It is the least adjusted p-value.
        reject: Whether `pvalue <= alpha`.
        control: The control's name, or None.
        matrix: [groups, groups] the estimated distance of every pair, in the order of `groups`. It
            is None with a control, and NaN for a pair without enough rows in common strata.
        untested: For each group that could not be tested, the reason.
        kernel: The kernel of all distances, with its bandwidth filled in.
        left_out: The reason for each column that was not compared.
        notes: Every guess that was made, and how to override it.
    """

    def to_dict(self) -> dict[str, Any]:
        """Everything but the kernel, as values that `json` takes."""
        setting = setting_of(self)
        fields = {
            "pvalue": self.pvalue,
            "reject": self.reject,
            "alpha": setting.alpha,
            "by": setting.by,
            "period": setting.period,
            "control": self.control,
            "groups": list(map(dataclasses.asdict, self.groups)),
            "matrix": None if self.matrix is None else self.matrix.tolist(),
            "untested": self.untested,
            "left_out": self.left_out,
            "notes": self.notes,
        }
        return _for_json(fields)

    def to_html(self) -> str:
        """One self-contained page, which loads nothing and runs no script."""
        return page.document(self)

    def plot(self) -> "Figure":
        """A matplotlib figure of each group's interval, and without a control of all pairs."""
        from kms_jax._tools.report.groups import plots

        return plots.overview(self)

    def __str__(self) -> str:
        return "\n".join(map(printable, text.verdict(self)))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return page.fragment(self)
