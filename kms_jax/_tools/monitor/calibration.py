"""Builds the parts of a monitor from an encoded reference."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.pytree import STATIC, pytree_dataclass, replace
from kms_jax._boundary.checks import check_count, check_key, check_number, check_probability
from kms_jax._boundary.inputs import check_finite
from kms_jax._boundary.precision import find_origin, float_type, subtract_origin
from kms_jax._boundary.programs import program
from kms_jax._boundary.tracing import is_traced, refuse_traced
from kms_jax._kernels.arguments import as_kernel, for_rows
from kms_jax._numerics.arithmetic import nan_unless
from kms_jax._tools.monitor.dependence import (
    Dependence,
    choose_block_size,
    find_period,
    measure_dependence,
)
from kms_jax._tools.monitor.guard import blanks_only, fit_guard
from kms_jax._tools.monitor.profile import fit_profile
from kms_jax._tools.monitor.replay import find_threshold, replay_windows
from kms_jax._tools.monitor.running import Runner
from kms_jax._tools.monitor.scan import Scan, replay_features
from kms_jax._tools.monitor.statistics import KMS, MMD, Divergence, Statistic
from kms_jax._tools.monitor.wandering import as_judged, find_wandering, named_columns
from kms_jax._tools.tables.reading.table import Table, listing
from kms_jax._tools.tables.selection import Names, as_texts
from kms_jax._tools.tables.stream import Encoder

# So many simulated false alarms give the run length to about a tenth.
NUM_ALARMS = 100
# A longer one has fewer false alarms, but later true ones, and needs a longer reference.
_DEFAULT_RUN_LENGTH = 1000
# A replay needs a window of its own, beside the rows that it is compared with.
_MIN_WINDOWS = 4
# Each one's statistic is kept, and these take 400 MB.
_MAX_SIMULATED_ROWS = 10**8


@pytree_dataclass
class Plan:
    """The checked arguments of `calibrate`."""

    statistic: Statistic | Scan
    window: int = dataclasses.field(metadata=STATIC)
    # The rows from one alarm to the earliest next one, and to the expected next false one.
    pause: int = dataclasses.field(metadata=STATIC)
    spacing: float = dataclasses.field(metadata=STATIC)
    num_alarms: int = dataclasses.field(metadata=STATIC)
    # None leaves each to `build`, which replaces the names by [d] flags.
    block_size: Any = None
    wandering: Any = None


def check_plan(
    window: int,
    run_length: float | None,
    false_alarm_rate: float | None,
    statistic: Any,
    block_size: int | None,
    num_alarms: int,
    wandering: Names | None,
) -> Plan:
    window = check_count("window", window, 2)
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


def recalibrate(
    runner: Runner, run_length: float, table: Table, start: int, key: Array
) -> dict[str, Any]:
    """`build` for a table's rows from `start` on, with another monitor's settings and columns."""
    old, count = runner.detector, int(np.clip(_MAX_SIMULATED_ROWS / run_length, 1, NUM_ALARMS))
    plan = Plan(old.statistic, old.window, old.pause, run_length, count)
    return build(*runner.encoder.refit(table, start), plan, key)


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
    origin = find_origin([rows], float_type(rows), always=True)
    # A function of the user's own may care where the origin is, as some kernels do.
    kernel = as_kernel(statistic.kernel) if isinstance(statistic, KMS | MMD) else None
    if isinstance(statistic, Divergence) or (kernel and not kernel.ignores_origin):
        origin = 0 * origin
    rows = subtract_origin(rows, origin)
    check_finite("reference", rows, names, f"a value too large for {origin.dtype}")
    if kernel is not None:
        for_rows(kernel, rows)

    wanders: Any = np.zeros(rows.shape[1], bool)
    if plan.wandering is not None:
        wanders = named_columns(plan.wandering, encoder)
    elif isinstance(statistic, Scan):
        wanders = find_wandering(rows)
    if not is_traced(wanders):
        wanders = np.asarray(wanders)
        if plan.wandering is None and wanders.any():
            note = (
                f"The level of {listing(np.array(names)[wanders].tolist())} wanders in the "
                "reference, so only steps and relations count there. The option wandering "
                "overrides that."
            )
            encoder = dataclasses.replace(encoder, notes=(*encoder.notes, note))
    judged = as_judged(rows, wanders)
    dependence = measure_dependence(judged)
    blocks: Any = choose_block_size(dependence, len(rows), window)
    if not is_traced(blocks):
        _warn(judged, names, plan, jax.device_get(dependence), int(blocks))
    blocks = blocks if plan.block_size is None else np.int32(plan.block_size)
    parts = _calibrate(rows, check_key(key), replace(plan, block_size=blocks, wandering=wanders))
    settings = {"window": window, "run_length": plan.spacing, "pause": plan.pause}
    return parts | settings | {"origin": jnp.asarray(origin), "encoder": encoder}


def _warn(rows: Any, names: tuple[str, ...], plan: Plan, found: Dependence, blocks: int) -> None:
    correlation, given, name = float(found.correlation), plan.block_size, names[found.column]
    if correlation and (given is None or 2 * given < blocks):
        what = f"the spread of {name!r}" if found.is_in_spread else repr(name)
        cause = f"{what} has a correlation of {correlation:.2f} between nearby rows"
        if period := find_period(rows[:, found.column]):
            cause = f"{name!r} repeats about every {period} rows"
        used = f"Calibrating with blocks of {blocks} rows."
        if given is not None:
            used = f"Blocks of {given} rows will give too many false alarms; {blocks} would suit."
        warnings.warn(f"The reference looks serially dependent: {cause}. {used}", stacklevel=4)
    # Shuffled rows form new windows, but shuffled blocks mostly repeat those that were seen.
    wanted = max(
        10 * plan.window,
        plan.spacing * (4 if correlation else 1 if isinstance(plan.statistic, Scan) else 0.5),
        40 * correlation / (1.001 - correlation),
    )
    if len(rows) < wanted:
        warnings.warn(
            f"The reference is too short to trust the false-alarm rate: it has {len(rows)} rows, "
            f"and about {wanted:.0f} are needed.",
            stacklevel=4,
        )


@program
def _calibrate(reference: Array, key: Array, plan: Plan) -> dict[str, Any]:
    statistic, window, pause, block_size = plan.statistic, plan.window, plan.pause, plan.block_size
    valid, count = jnp.isfinite(reference).all(), int(plan.num_alarms * plan.spacing)
    rows = jnp.where(valid, reference, 0)
    profile = fit_profile(rows)
    if isinstance(statistic, Scan):
        judged = as_judged(rows, plan.wandering)
        fitted, summary, paths = replay_features(judged, key, block_size, window, count)
        # Under a rate, every row of a false alarm's window counts towards it.
        guard = fit_guard(rows, profile, plan.wandering, forgets=pause > 1)
    else:
        fitted, summary, paths = replay_windows(
            statistic, rows, key, block_size, window, pause, count
        )
        guard = blanks_only(rows[0])
    return {
        "threshold": nan_unless(valid, find_threshold(paths, pause, plan.spacing)),
        "block_size": block_size,
        "statistic": statistic,
        "fitted": fitted,
        "summary": summary,
        "profile": profile,
        "guard": guard,
    }
