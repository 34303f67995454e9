"""Builds the parts of a monitor from an encoded reference."""

import dataclasses
import warnings
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.pytree import STATIC, pytree_dataclass, replace
from kms_jax._boundary.checks import check_count, check_key, check_number, check_probability
from kms_jax._boundary.inputs import check_finite
from kms_jax._boundary.precision import find_origin, float_type, subtract_origin
from kms_jax._boundary.programs import light_program, program
from kms_jax._boundary.tracing import is_traced, refuse_traced
from kms_jax._kernels.arguments import as_kernel, for_rows
from kms_jax._numerics.arithmetic import nan_unless
from kms_jax._tools.monitor.dependence import Dependence, find_period, measure_dependence
from kms_jax._tools.monitor.guard import Guard, fit_fences, least_guard
from kms_jax._tools.monitor.profile import fit_profile, is_measured
from kms_jax._tools.monitor.replay import find_threshold, replay_windows
from kms_jax._tools.monitor.scan import Scan, replay_features
from kms_jax._tools.monitor.statistics import KMS, MMD, Divergence, Statistic
from kms_jax._tools.monitor.wandering import (
    as_judged,
    find_wandering,
    increments,
    named_columns,
    shows_drift,
)
from kms_jax._tools.tables.reading.table import listing
from kms_jax._tools.tables.selection import as_texts
from kms_jax._tools.tables.stream import Encoder, only_counts

# So many simulated false alarms give the run length to about a tenth.
NUM_ALARMS = 100
# A longer one has fewer false alarms, but later true ones, and needs a longer reference.
_DEFAULT_RUN_LENGTH = 1000
# A replay needs a window of its own, beside the rows that it is compared with.
_MIN_WINDOWS = 4
# Each one's statistic is kept, and these take 400 MB.
_MAX_SIMULATED_ROWS = 10**8
_COUNTS = "The value of {} only counts up or down in the reference, so increments are watched."
_WANDERS = (
    "The level of {} wanders in the reference, so steps and relations count there, and a level "
    "only 20 standard deviations out. The option wandering overrides that."
)
_FOLLOWS = (
    "The reference is short and drifts itself, so a slow drift of up to 4 standard deviations is "
    "taken as normal. A longer reference, or an empty option wandering, holds all levels fixed."
)


@pytree_dataclass
class Plan:
    """The checked arguments of `calibrate`."""

    statistic: Statistic | Scan
    window: int = dataclasses.field(metadata=STATIC)
    # The rows from one alarm to the earliest next one, and to the expected next false one.
    pause: int = dataclasses.field(metadata=STATIC)
    spacing: float = dataclasses.field(metadata=STATIC)
    num_alarms: int = dataclasses.field(default=NUM_ALARMS, metadata=STATIC)
    # None leaves each to the reference. `build` replaces the names by [d] flags.
    block_size: Any = None
    wandering: Any = None


def check_plan(
    window: int, rates: tuple, statistic: Any, block_size: Any, num_alarms: int, wandering: Any
) -> Plan:
    window, (run_length, false_alarm_rate) = check_count("window", window, 2), rates
    if false_alarm_rate is None:
        spacing = _DEFAULT_RUN_LENGTH if run_length is None else run_length
        check_number("run_length", spacing, lambda rows: rows > window, "above the window")
    elif run_length is None:
        check_probability("false_alarm_rate", false_alarm_rate)
        spacing = 1 / false_alarm_rate
    else:
        raise ValueError("Give run_length or false_alarm_rate, not both.")
    refuse_traced("run_length and false_alarm_rate cannot be traced: close over them.", spacing)
    if check_count("num_alarms", num_alarms) * spacing > _MAX_SIMULATED_ROWS:
        raise ValueError(
            f"run_length times num_alarms is the number of rows to simulate, and must be at most "
            f"{_MAX_SIMULATED_ROWS:,}, but is {num_alarms * spacing:,.0f}. Lower either."
        )
    if not isinstance(statistic, KMS | MMD | Divergence):
        statistic = Scan() if statistic is None else Divergence(statistic)
    block_size = None if block_size is None else check_count("block_size", block_size)
    pause = window if false_alarm_rate is None else 1
    names = None if wandering is None else as_texts(wandering)
    if names and not isinstance(statistic, Scan):
        raise ValueError("Only the default statistic can judge wandering columns by their steps.")
    return Plan(statistic, window, pause, float(spacing), int(num_alarms), block_size, names)


def build(encoder: Encoder, rows: Any, plan: Plan, key: Array) -> dict[str, Any]:
    """The fields of the monitor for a reference that `encoder` has encoded."""
    statistic, window = plan.statistic, plan.window
    if len(rows) < _MIN_WINDOWS * window or rows.size == 0:
        raise ValueError(
            f"reference is too small: a window of {window} needs {_MIN_WINDOWS * window} rows, "
            f"but it has shape {rows.shape}."
        )
    names = tuple(field.name for field, _ in encoder.dimensions)
    check_finite("reference", rows, encoder.names and names)
    dtype, counts = float_type(rows), np.zeros(len(names), bool)
    may_move = plan.wandering is None or bool(plan.wandering)
    if may_move and not is_traced(rows):
        totals = (rows + encoder.gaps(rows)).T
        if (counts := np.array(list(map(only_counts, totals)))).any():
            rows = np.array(rows, float)
            rows.T[counts] = list(map(increments, totals[counts]))
    origin = find_origin([rows], dtype, always=True)
    # A function of the user's own may care where the origin is, as some kernels do.
    kernel = as_kernel(statistic.kernel) if isinstance(statistic, KMS | MMD) else None
    if isinstance(statistic, Divergence) or (kernel and not kernel.ignores_origin):
        origin = 0 * origin
    rows = subtract_origin(rows, origin)
    check_finite("reference", rows, names, f"a value too large for {origin.dtype}")
    if kernel is not None:
        for_rows(kernel, rows)

    is_given = plan.wandering is not None or not isinstance(statistic, Scan)
    named = named_columns(plan.wandering or (), encoder) & ~counts if is_given else None
    wanders, judged, found, needed, drifts = _survey(rows, replace(plan, wandering=named))
    blocks = found.block_size if plan.block_size is None else np.int32(plan.block_size)
    may_follow = may_move and isinstance(statistic, Scan)
    follows = (blocks > 1) & (len(rows) < needed) & drifts & may_follow
    if not is_traced(needed):
        _warn(np.asarray(judged), found, names, plan.block_size, float(needed))
        listed = (_COUNTS, counts), (_WANDERS, np.asarray(wanders) & (not is_given))
        notes = [note.format(listing([*compress(names, at)])) for note, at in listed if at.any()]
        notes += [_FOLLOWS] * bool(follows)
        encoder = dataclasses.replace(encoder, notes=(*encoder.notes, *notes))
    plan = replace(plan, block_size=blocks, wandering=wanders)
    parts = _calibrate(rows, check_key(key), plan, origin, counts, follows)
    settings = {"window": window, "run_length": plan.spacing, "pause": plan.pause}
    return parts | settings | {"origin": jnp.asarray(origin), "encoder": encoder}


@light_program
def _survey(rows: Array, plan: Plan) -> tuple[Array, Array, Dependence, Array, Array]:
    """The wandering columns, the rows as judged, their dependence, the rows needed, any drift."""
    wanders = find_wandering(rows) if plan.wandering is None else plan.wandering
    found = measure_dependence(judged := as_judged(rows, wanders), plan.window)
    # Shuffled rows form new windows, but shuffled blocks mostly repeat those that were seen.
    runs = jnp.where(found.correlation > 0, 4, 1 if isinstance(plan.statistic, Scan) else 0.5)
    needed = jnp.maximum(runs * plan.spacing, 40 * found.correlation / (1.001 - found.correlation))
    return wanders, judged, found, jnp.maximum(needed, 10 * plan.window), shows_drift(rows)


def _warn(
    rows: Any, found: Dependence, names: tuple[str, ...], given: int | None, needed: float
) -> None:
    correlation, column, is_in_spread, blocks = jax.device_get(found)
    if correlation and (given is None or 2 * given < blocks):
        what = "the spread of " * bool(is_in_spread) + repr(names[column])
        cause = f"{what} has a correlation of {correlation:.2f} between nearby rows"
        if period := find_period(rows[:, column]):
            cause = f"{names[column]!r} repeats about every {period} rows"
        used = f"Calibrating with blocks of {blocks} rows."
        if given is not None:
            used = f"Blocks of {given} rows will give too many false alarms; {blocks} would suit."
        warnings.warn(f"The reference looks serially dependent: {cause}. {used}", stacklevel=4)
    if len(rows) < needed:
        warnings.warn(
            f"The reference is too short to trust the false-alarm rate: it has {len(rows)} rows, "
            f"and about {needed:.0f} are needed.",
            stacklevel=4,
        )


@program
def _calibrate(
    reference: Array, key: Array, plan: Plan, origin: Array, counts: Array, follows: Array
) -> Any:
    statistic, window, pause, block_size = plan.statistic, plan.window, plan.pause, plan.block_size
    count = min(int(plan.num_alarms * plan.spacing), _MAX_SIMULATED_ROWS)
    rows = jnp.where(valid := jnp.isfinite(reference).all(), reference, 0)
    profile, guard = fit_profile(rows), least_guard(abs(rows + origin[0]).max(axis=0), counts)
    if isinstance(statistic, Scan):
        judged = as_judged(rows, plan.wandering)
        fitted, summary, paths = replay_features(judged, key, block_size, window, count)
        # At this pace, the rows behind a baseline stay as old as the reference's were at its end.
        paces = (follows & is_measured(rows) & ~plan.wandering).astype(rows.dtype) * 2 / len(rows)
        # Under a rate, every row of a false alarm's window counts towards it.
        forgets, fences = jnp.array(pause > 1), jnp.minimum(guard.fences, fit_fences(rows, profile))
        guard = Guard(plan.wandering, fences, forgets, counts, paces)
    else:
        fitted, summary, paths = replay_windows(
            statistic, rows, key, block_size, window, pause, count
        )
    threshold = nan_unless(valid, find_threshold(paths, pause, plan.spacing))
    parts = {"statistic": statistic, "fitted": fitted, "summary": summary, "profile": profile}
    return parts | {"guard": guard, "threshold": threshold, "block_size": block_size}
