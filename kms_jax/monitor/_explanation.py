"""Says of an alarm which columns moved, how, and since when."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from kms_jax._base.spelling import numbers, percent
from kms_jax._tables.fixed import Encoder, Field
from kms_jax.monitor._profile import Profile

_MOST_COLUMNS, _FALLBACK_COLUMNS = 8, 3
# A column is named from this evidence on, beyond the log of the number of columns, and only if it
# has this share of the strongest one's.
_NOTABLE, _SHARE = 5.0, 0.3
_CERTAIN = 30.0


@dataclasses.dataclass(frozen=True)
class Alarm:
    """An alarm, described. Rows count from 0 at the start of the batch.

    Attributes:
        row: Where it sounded.
        began: About where the change began, at most a window back. It is negative if that was in
            an earlier batch. Rows that were skipped in earlier batches do not count.
        columns: How each column that stands out has changed, by name, the strongest first.
    """

    row: int
    began: int
    columns: dict[str, str]

    def __str__(self) -> str:
        changes = "; ".join(f"{name!r} {how}" for name, how in self.columns.items())
        return f"Alarm at row {self.row}, for a change since about row {self.began}: {changes}."


def _describe(
    field: Field, label: str | None, kind: str, sign: float, values: np.ndarray, usual: np.ndarray
) -> str:
    """`usual` has the reference's quartiles and then its mean."""
    if label is not None:
        return f"{label} {percent(float(np.clip(usual[3], 0, 1)))} -> {percent(values.mean())}"
    values, (low, median, high, mean) = (
        field.centre + field.scale * encoded for encoded in (values, usual)
    )
    if kind == "level":
        if low == high and np.median(values) == median:
            return "mean {} -> {}".format(*numbers(mean, values.mean()))
        return "median {} -> {}".format(*numbers(median, np.median(values)))
    if len(values) > 2 and np.ptp(values[1:]) == 0:
        return f"stuck at {numbers(values[-1])[0]}"
    if kind == "residual":
        return f"{'higher' if sign > 0 else 'lower'} than the other columns and its past imply"
    ends = np.quantile(values, [0.25, 0.75])
    if len(values) > 3 and sign * math.log((np.ptp(ends) + 1e-30) / (high - low + 1e-30)) > 0.3:
        return "middle half {} to {} -> {} to {}".format(*numbers(low, high, *ends))
    return "more erratic than usual" if sign > 0 else "steadier than usual"


def explain_window(
    encoder: Encoder,
    profile: Profile,
    origin: np.ndarray,
    rows: np.ndarray,
    evidence: Mapping[str, np.ndarray],
) -> tuple[int, dict[str, str]]:
    """For how many of the latest `rows` the change has lasted, and the columns that changed."""
    kinds, signed = list(evidence), np.stack([by_row[: len(rows)] for by_row in evidence.values()])
    has_moved = profile.is_constant & (rows[::-1] != profile.quartiles[1])
    lengths = np.arange(1, len(rows) + 1)[:, None]
    signed[0] += (
        max(_CERTAIN, 2 * np.abs(signed[:, 0]).max()) * np.cumsum(has_moved, axis=0) ** 2 / lengths
    )
    strengths, chance = np.abs(signed), math.log(rows.shape[1])
    # Strong columns count in full, and many weak ones by their sum.
    totals = np.logaddexp(0, strengths - 1 - chance / 2).sum(axis=2).max(axis=0)
    length = int(np.argmax(totals)) + 1
    strengths, signed = strengths[:, length - 1], signed[:, length - 1]

    # A column that changed makes its neighbours harder to predict, which is no change of theirs.
    is_direct = np.isin(kinds, ["level", "step"])[:, None] | ("residual" not in kinds)
    is_leader = strengths.max(axis=0) == strengths.max()
    is_explained = (strengths * is_direct)[:, is_leader].max() > _NOTABLE + chance
    strengths = strengths * (is_direct | is_leader | ~is_explained)
    best = strengths.max(axis=0)
    count = np.sum(best > max(_NOTABLE + chance, _SHARE * min(best.max(), 3 * _CERTAIN)))
    count = count or min(np.sum(best > best.max() / 2), _FALLBACK_COLUMNS)
    dimensions, found = list(encoder.dimensions()), dict[str, str]()
    usual = np.vstack([profile.quartiles, profile.means]) + origin
    for index in np.argsort(-best, kind="stable")[:count]:
        (field, label), by_kind = dimensions[index], strengths[:, index]
        # A change of level is the plainest account, if it is one.
        values, (low, median, high, _) = rows[-length:, index] + origin[index], usual[:, index]
        is_plain = by_kind[0] > _NOTABLE and abs(np.median(values) - median) > high - low
        kind = 0 if is_plain or by_kind[0] > by_kind.max() / 2 else int(np.argmax(by_kind))
        how = _describe(field, label, kinds[kind], signed[kind, index], values, usual[:, index])
        found.setdefault(field.name, how)
    return length, dict(list(found.items())[:_MOST_COLUMNS])
