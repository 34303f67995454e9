"""Says of an alarm which columns moved, how, and since when."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from kms_jax._tools.method import COLUMN_KINDS, Detector, State, state_evidence
from kms_jax._tools.spelling import numbers, percents
from kms_jax._tools.tables.stream import Encoder

# An alarm is one line of text.
_MOST_COLUMNS = 8
# A column is named from this evidence on, beyond the log of the number of columns, and only if it
# has this share of the strongest one's.
_NOTABLE, _SHARE = 10.0, 0.3
# Less will do over the very rows that raised the alarm, if it is so many times the other columns'.
_CAUSE, _LEAD = 4.5, 2.0
# The least evidence that a gross jump or a moved constant gets: enough to be named.
_CERTAIN = 30.0
# Values this close differ only by float32's rounding.
_ROUNDING = 1e-6


@dataclasses.dataclass(frozen=True)
class Alarm:
    """An alarm, described. Rows count from 0 at the start of the batch.

    Attributes:
        row: Where it sounded.
        began: About where the change began, at most a window back. It is negative if that was in
            an earlier batch. Rows that were skipped in earlier batches do not count.
        columns: How each column that stands out has changed, by name, the strongest first. It
            is empty if none stands out from chance.
    """

    row: int
    began: int
    columns: dict[str, str]

    def __str__(self) -> str:
        changes = "; ".join(f"{name!r} {how}" for name, how in self.columns.items())
        changes = changes or "no single column stands out"
        return f"Alarm at row {self.row}, for a change since about row {self.began}: {changes}."


def _describe(kind: str, sign: float, values: np.ndarray, usual: np.ndarray) -> str:
    """`usual` has the reference's quartiles and then its mean."""
    low, median, high, mean = usual
    if kind == "level" and not math.isclose(np.median(values), median, rel_tol=_ROUNDING):
        return "median {} -> {}".format(*numbers(median, np.median(values)))
    if len(values) > 2 and np.ptp(values[1:]) == 0:
        return f"stuck at {numbers(values[-1])[0]}"
    if kind == "level":
        return "mean {} -> {}".format(*numbers(mean, values.mean()))
    if kind == "residual":
        return f"{'higher' if sign > 0 else 'lower'} than the other columns and its past imply"
    ends = np.quantile(values, [0.25, 0.75])
    is_comparable = len(values) > 3 and kind != "wandering"
    if is_comparable and sign * math.log((np.ptp(ends) + 1e-30) / (high - low + 1e-30)) > 0.3:
        return "middle half {} to {} -> {} to {}".format(*numbers(low, high, *ends))
    return "more erratic than usual" if sign > 0 else "steadier than usual"


class Account(NamedTuple):
    # For how many of the latest rows the change has lasted.
    length: int
    # By name, and [d] which dimensions those columns have.
    columns: dict[str, str]
    dimensions: np.ndarray


class Window:
    """A state's rows on the host, relative to the origin, and the evidence in them."""

    def __init__(self, detector: Detector, encoder: Encoder, state: State) -> None:
        rows, _, self.counters = detector.split(np.asarray(state.rows, float))
        self.rows, self.encoder = rows[int(state.missing) :], encoder
        self.origin = np.asarray(detector.origin, float).sum(axis=0)
        self.profile, self.guard = jax.device_get((detector.profile, detector.guard))
        self.evidence, self.leading_length = jax.device_get(state_evidence(detector, state))

    def account(self, among: np.ndarray | bool = True) -> Account:
        """Of the dimensions `among`, those that stand out from chance."""
        names = np.array([field.name for field, _ in self.encoder.dimensions])
        is_blank = self.counters.is_blank & among
        length, changes = self._changes(among & ~is_blank) if len(self.rows) else (0, [])
        found = dict.fromkeys(names[is_blank].tolist(), "blank")
        for index, how in changes:
            found.setdefault(
                str(names[index]), "increments: " * int(self.guard.counts[index]) + how
            )
        if set(found.values()) == {"blank"}:
            length = int(self.counters.blanks[is_blank].max())
        columns = dict(list(found.items())[:_MOST_COLUMNS])
        return Account(max(length, 1), columns, np.isin(names, list(found)))

    def _with_certainties(self) -> np.ndarray:
        """[kinds, rows, d] the evidence, with any gross jump and any constant that moved."""
        signed = self.evidence[:, : len(self.rows)].copy()
        offsets = self.rows[::-1] - self.profile.quartiles[1]
        has_strayed = self.guard.wanders & (np.abs(offsets[0]) > self.guard.fences[1])
        gaps = np.abs(offsets - self.counters.baseline * ~has_strayed)
        has_moved = self.profile.is_constant & (offsets != 0)
        has_moved |= self.counters.is_gross & (gaps > gaps[0] / 2)
        certain = max(_CERTAIN, 2 * np.abs(signed[:, 0]).max())
        added = certain * np.cumsum(has_moved, axis=0) ** 2 / np.arange(1, len(gaps) + 1)[:, None]
        signed[0] += np.where(signed[0] < 0, -added, added)
        return signed

    def _how(self, index: int, kind: str, sign: float, length: int) -> str:
        field, label = self.encoder.dimensions[index]
        shown = np.r_[self.profile.quartiles[:, index], self.profile.means[index]]
        values, usual = (part + self.origin[index] for part in (self.rows[:, index], shown))
        values[abs(values) < _ROUNDING * abs(self.origin[index])] = 0
        if label is not None:
            before, after = percents(float(np.clip(usual[3], 0, 1)), values[-length:].mean())
            return f"{label} {before} -> {after}" if before != after else f"{label} in other runs"
        values, usual = (field.centre + field.scale * encoded for encoded in (values, usual))
        if not self.guard.wanders[index]:
            return _describe(kind, sign, values[-length:], usual)
        start = values[max(len(values) - length - 1, 0)]
        if self.counters.is_gross[index]:
            baseline = self.counters.baseline[index]
            offset = self.rows[-1, index] - self.profile.quartiles[1, index]
            has_jumped = abs(offset - baseline) > abs(offset) / 2
            start = usual[1] + field.scale * baseline * has_jumped
        if kind == "level" and start != values[-1]:
            return "moved {} -> {}".format(*numbers(start, values[-1]))
        return _describe(kind if kind == "residual" else "wandering", sign, values[-length:], usual)

    def _changes(self, among: Any) -> tuple[int, list[tuple[int, str]]]:
        """The length of the change, and how each dimension that stands out has changed."""
        signed = self._with_certainties() * among
        kinds = COLUMN_KINDS if len(signed) == len(COLUMN_KINDS) else ("level", "width")
        strengths, chance = np.abs(signed), math.log(len(self.encoder.fields))
        # Strong columns count in full, and many weak ones by their sum.
        totals = np.logaddexp(0, strengths - 1 - chance / 2).sum(axis=2).max(axis=0)
        length = int(np.argmax(totals)) + 1
        alarming = strengths[:, min(self.leading_length, len(self.rows)) - 1].max(axis=0)
        rest = alarming.max(where=alarming <= _CAUSE + chance, initial=0)
        strengths, signed = strengths[:, length - 1], signed[:, length - 1]
        leads = np.maximum(alarming, strengths.max(axis=0)) > _LEAD * rest
        is_cause = leads & (alarming > _CAUSE + chance)

        # A changed column makes its neighbours harder to predict, which is no change of theirs.
        is_direct = np.isin(kinds, ["level", "step"])[:, None] | ("residual" not in kinds)
        is_leader = (strengths.max(axis=0) == strengths.max()) & among.all()
        has_direct_cause = (strengths * is_direct * is_leader).max() > _CAUSE + chance
        if has_direct_cause or not among.all():
            strengths = strengths * (is_direct | is_leader)
        best, changes = strengths.max(axis=0), []
        best *= (best > _NOTABLE + chance) | (is_cause & (best > _CAUSE))
        count = np.sum(best > _SHARE * min(best.max(), 3 * _CERTAIN))
        for index in np.argsort(-best, kind="stable")[:count].tolist():
            by_kind, (low, median, high) = strengths[:, index], self.profile.quartiles[:, index]
            # A change of level is the plainest account, if it is one.
            has_left = abs(np.median(self.rows[-length:, index]) - median) > high - low
            is_plain = by_kind[0] > _CAUSE and has_left and not self.guard.wanders[index]
            kind = 0 if is_plain or by_kind[0] > by_kind.max() / 2 else int(np.argmax(by_kind))
            changes.append((index, self._how(index, kinds[kind], signed[kind, index], length)))
        return length, changes
