"""One row through a detector, as pure functions of its arrays."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kms_jax._arrays.pytree import STATIC, pytree_dataclass
from kms_jax._compiling.programs import program
from kms_jax._monitor import scan
from kms_jax._monitor.features import fill_in
from kms_jax._monitor.guard import Counters, Guard, count_row
from kms_jax._monitor.profile import REACH, Profile, plain_evidence
from kms_jax._monitor.scan import Scan
from kms_jax._monitor.statistics import KMS, MMD, Statistic
from kms_jax._monitor.wandering import tick_rounding
from kms_jax._numerics.arithmetic import largest_in_batch, select

# A column makes a change of its own if it alone is this far above the threshold. Other statistics
# have no scale for one column, and take the second number and the log of the columns for it.
_CLEAR, _PLAIN_EVIDENCE = 3.0, 12.0


class State(NamedTuple):
    """What a detector remembers of a stream. Its size does not grow."""

    # [window, d + k] the latest rows and then their features, the oldest first.
    rows: Array
    # The rows still to come before the window is full, and before an alarm may sound.
    missing: Array
    muted: Array
    statistic: Array


@pytree_dataclass
class Trace:
    """What happened at one row, or along a stream with a leading axis.

    Attributes:
        statistic: Of the rows up to this one. Except for the default statistic, it is 0 until the
            first window is full. A run of blanks or a gross jump lifts it above the threshold.
        alarm: Whether an alarm sounds. Under a run length, one alarm mutes the next until the
            window has been replaced; `statistic > threshold` shows how long a change lasts.
        skipped: Whether the row held no value at all. It then leaves the window as it was.
    """

    statistic: Array
    alarm: Array
    skipped: Array


@pytree_dataclass
class Detector:
    """All of a monitor that a program needs, so that other names compile nothing anew."""

    threshold: Array
    statistic: Statistic | Scan
    fitted: Any
    summary: Any
    profile: Profile
    guard: Guard
    origin: Array
    window: int = dataclasses.field(metadata=STATIC)
    # The rows from one alarm to the earliest next one.
    pause: int = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, parts: Mapping[str, Any]) -> "Detector":
        return cls(*(parts[field.name] for field in dataclasses.fields(cls)))

    @property
    def dimension(self) -> int:
        return self.origin.shape[-1]

    @property
    def width(self) -> int:
        """Of a row in the state: the row, its features, and the guard's counters."""
        if isinstance(self.statistic, Scan):
            count = self.summary.means.shape[-1]
        else:
            count = self.dimension if self.fitted is None else self.fitted.basis.shape[-1]
        return count + (1 + len(Counters._fields)) * self.dimension

    def split(self, rows: Any) -> tuple[Any, Any, Counters]:
        """The state's rows, as the rows themselves, their features and the latest counters."""
        end = rows.shape[1] - len(Counters._fields) * self.dimension
        counters = Counters(*rows[-1, end:].reshape(-1, self.dimension))
        return rows[:, : self.dimension], rows[:, self.dimension : end], counters


def sound(muted: Array, above: Array, pause: int) -> tuple[Array, Array]:
    """The alarm rule, which calibration shares: the new count of muted rows, and the alarm."""
    alarm = above & (muted == 0)
    return jnp.where(alarm, pause - 1, jnp.maximum(muted - 1, 0)), alarm


@program("light")
def initial_state(detector: Detector) -> State:
    rows = jnp.zeros((detector.window, detector.width), detector.origin.dtype)
    return State(rows, jnp.int32(detector.window), jnp.int32(0), jnp.zeros((), rows.dtype))


def _read(detector: Detector, state: State, given: Array) -> tuple[Array, Counters]:
    """The row with each counter's increment. `given` may have residues too, NaN for a gap."""
    (low, usual, high), counts = detector.profile.quartiles, detector.guard.counts
    total, residue = given.reshape(2, -1) if len(given) > len(usual) else (given, 0 * given)
    last, origin = detector.split(state.rows)[2], detector.origin.sum(axis=0)
    before = jnp.where(counts & (state.missing == detector.window), jnp.nan, last.total)
    # The increment after a gap is unknown, but a reset within the gap still shows.
    tick, mean = usual + origin, detector.profile.means + origin
    went_back = (total - before) * jnp.where(jnp.isclose(usual, -origin, atol=0), mean, tick) < 0
    lost = residue - jnp.where(went_back, jnp.nan_to_num(last.residue), last.residue)
    row = jnp.where(counts, (total - before) + lost - origin, total)
    # A constant stays one, whichever float type it comes in, and so does a clock's tick.
    is_float32 = (residue == 0) & (total.astype(jnp.float32) == total)
    rounding = tick_rounding(jnp.where(counts, total, 0), is_float32, tick)
    is_steady = detector.profile.is_constant | counts & (low == high)
    # An unknown tick is the usual one: a lost tick or a reset may have moved the mean far from it.
    is_usual = (jnp.abs(row - usual) <= rounding) | counts & ~jnp.isfinite(row)
    row = jnp.where(is_steady & is_usual, usual, row)
    counters = count_row(detector.guard, last, row - usual, ~jnp.isfinite(total))
    total = jnp.where(jnp.isfinite(total + residue), total, before)
    return row, counters._replace(total=total, residue=residue)


def _embed(detector: Detector, state: State, row: Array) -> Array:
    """The row with its blanks filled in, and then its features."""
    method, is_blank = detector.statistic, ~jnp.isfinite(row)
    if not isinstance(method, Scan):
        row = jnp.where(is_blank, detector.profile.quartiles[1], row)
        return jnp.concatenate([row, method.embed(detector.fitted, row[None])[0]])
    (rows, _, counters), wanders = detector.split(state.rows), detector.guard.wanders
    model, seen = detector.fitted, detector.window - state.missing
    # The model sees a wandering column's steps, which a counter has one row later.
    before, known = jnp.where(wanders, rows[-1], counters.baseline), seen - detector.guard.counts
    last_step = jnp.where(known > 1, rows[-1] - rows[-2], model.typical)
    last = jnp.where(wanders, last_step, rows[-1] - before)
    is_unknown = is_blank | wanders & ((known < 1) | (counters.blanks > 0))
    given = model, row - before, last, is_unknown
    judged = lax.cond(largest_in_batch(is_unknown.any()), fill_in, lambda *same: same[1], *given)
    features = scan.centred_features(model, detector.summary, judged, last, seen == 0, is_unknown)
    return jnp.concatenate([jnp.where(is_blank, judged + before, row), features])


def _score(detector: Detector, state: State) -> tuple[Array, Array]:
    """The statistic, and [2, d] the columns that stand out: beyond doubt, and about enough."""
    (rows, features, _), method = detector.split(state.rows), detector.statistic
    profile, threshold = detector.profile, detector.threshold
    if isinstance(method, Scan):
        statistic, (level, *related, step) = scan.score(detector.fitted, detector.summary, features)
        # A changed column makes its neighbours harder to predict, which is no change of theirs.
        is_new = jnp.maximum(level, step) > threshold + _CLEAR
        goes_on = jnp.stack([level, *related, step]).max(axis=0) > threshold - 1
        return statistic, jnp.stack([is_new, goes_on])
    statistic = method.compare(detector.summary, features)
    if isinstance(method, KMS | MMD):
        # A kernel has no scale for a column that never varied.
        has_moved = jnp.any(profile.is_constant & (rows[-1] != profile.quartiles[1]))
        statistic = jnp.maximum(statistic, 2 * threshold * (profile.trusts_constants & has_moved))
    evidence = jnp.abs(plain_evidence(profile, rows)).max(axis=(0, 1))
    limits = _PLAIN_EVIDENCE + math.log(detector.dimension) + jnp.array([[_CLEAR], [-_CLEAR]])
    return jnp.where(state.missing == 0, statistic, 0), evidence > limits


def _forget(detector: Detector, rows: Array, is_due: Array) -> Array:
    def without_ended(rows: Array) -> Array:
        features, start = detector.split(rows)[1], detector.dimension
        left = select(is_due, scan.forget(detector.summary, features), features)
        return rows.at[:, start : start + left.shape[1]].set(left)

    return lax.cond(largest_in_batch(is_due), without_ended, lambda rows: rows, rows)


def _follow(detector: Detector, levels: Array, baseline: Array, is_held: Array) -> Array:
    """Moves towards the latest row, but only so far in all that a long drift still shows."""
    deviations, paces = detector.fitted.deviations, detector.guard.paces
    reach = REACH * deviations
    moved = jnp.clip(baseline + paces * deviations * levels, -reach, reach)
    return jnp.where((paces > 0) & ~is_held, moved, baseline)


def take_row(detector: Detector, state: State, given: Array) -> tuple[State, tuple[Trace, Array]]:
    threshold, is_scan = detector.threshold, isinstance(detector.statistic, Scan)
    row, counters = _read(detector, state, given)
    count, latest = len(row), _embed(detector, state, row)
    is_usable = jnp.isfinite(given[:count]).any() & jnp.isfinite(latest).all()
    moved = jnp.roll(state.rows, -1, axis=0).at[-1, : len(latest)].set(latest)
    if is_scan:
        moved = _forget(detector, moved, detector.guard.forgets & (state.statistic > threshold))
    rows, missing = select(is_usable, (moved, jnp.maximum(state.missing - 1, 0)), state[:2])
    statistic, standing = _score(detector, state._replace(rows=rows, missing=missing))

    is_plain = counters.is_blank | counters.is_gross
    standing |= is_plain
    # Some way above the threshold, whatever its sign.
    lifted = threshold + jnp.where(threshold == 0, 1, jnp.abs(threshold))
    statistic = jnp.where(is_plain.any() & ~(statistic > threshold), lifted, statistic)
    is_heard = is_usable | counters.is_blank.any()
    above = is_heard & ((missing == 0) | is_scan | is_plain.any()) & (statistic > threshold)
    muted, alarm = sound(state.muted, above, detector.pause)
    if is_scan:
        # A change must not become the normal: it holds its own columns, or all if it has none.
        is_held = standing[1] | above & ~standing[1].any() | ~is_usable
        baseline = _follow(detector, latest[count : 2 * count], counters.baseline, is_held)
        counters = counters._replace(baseline=baseline)
    rows = rows.at[-1, len(latest) :].set(jnp.concatenate(counters))
    state = State(rows, missing, jnp.where(is_heard, muted, state.muted), statistic)
    return state, (Trace(statistic, alarm, ~is_usable), standing)


@program("light")
def state_evidence(detector: Detector, state: State) -> tuple[Array, Array]:
    """Each column's by kind, and the number of latest rows that the statistic rests on."""
    rows, features, _ = detector.split(state.rows)
    if isinstance(detector.statistic, Scan):
        return scan.column_evidence(detector.fitted, detector.summary, features)
    return plain_evidence(detector.profile, rows), jnp.array(detector.window)
