"""Encodes a reference, and builds the parts of its detector."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._boundary.checks import check_count, check_key, check_number, check_probability
from kms_jax._boundary.inputs import check_finite
from kms_jax._boundary.precision import find_origin, float_type, subtract_origin
from kms_jax._boundary.programs import program
from kms_jax._boundary.tracing import is_traced, refuse_traced
from kms_jax._kernels.kernels import as_kernel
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
from kms_jax._tools.monitor.scan import Scan
from kms_jax._tools.monitor.statistics import KMS, MMD, Divergence, Statistic
from kms_jax._tools.monitor.wandering import as_judged, find_wandering, named_columns
from kms_jax._tools.tables.dataset import prepare
from kms_jax._tools.tables.fixed import Encoder, fix_encoding
from kms_jax._tools.tables.reading.table import Table, listing
from kms_jax._tools.tables.selection import Names, Selection, as_texts

NUM_ALARMS = 100
_DEFAULT_RUN_LENGTH = 1000
_MIN_WINDOWS = 4
_MAX_SIMULATED_ROWS = 10**8


class Plan(NamedTuple):
    """The checked arguments of `calibrate`."""

    statistic: Statistic | Scan
    window: int
    # The rows from one alarm to the earliest next one, and to the expected next false one.
    pause: int
    spacing: float
    block_size: int | None
    num_alarms: int
    wandering: Sequence[str] | None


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
    return Plan(statistic, window, pause, float(spacing), block_size, int(num_alarms), names)


def build_from_table(
    table: Table, selection: Selection, plan: Plan, key: Array, *, standardize: bool, start: int = 0
) -> dict[str, Any]:
    """`build` for a table's rows from `start` on."""
    dataset = prepare([table], selection)
    if start:
        dataset = dataset.take([np.flatnonzero(dataset.row_numbers[0] >= table.row_numbers[start])])
        blank = {v.name: "empty" for v in dataset.variables if np.isnan(v.values).all()}
        dataset.variables = [
            variable for variable in dataset.variables if variable.name not in blank
        ]
        dataset.left_out |= blank
    encoder, rows = fix_encoding(table, dataset, selection, standardize=standardize)
    return build(rows, encoder, plan, key)


def recalibrate(
    runner: Runner, run_length: float, table: Table, start: int, key: Array
) -> dict[str, Any]:
    """`build_from_table` with the settings and the columns of an earlier detector."""
    detector, encoder = runner.detector, runner.encoder
    watched = encoder.watched_part(table)
    selection = Selection(
        columns=watched.names,
        categorical=[
            field.name for field in encoder.fields if field.keys and not field.is_yes_or_no
        ],
        na_values={
            name: codes
            for name, codes in encoder.na_values
            if name is None or name in (watched.names or ())
        },
        stream=True,
    )
    count = max(min(NUM_ALARMS, int(_MAX_SIMULATED_ROWS / run_length)), 1)
    plan = Plan(detector.statistic, detector.window, detector.pause, run_length, None, count, None)
    standardize = any(field.scale != 1 for field in encoder.fields)
    parts = build_from_table(watched, selection, plan, key, standardize=standardize, start=start)
    return parts | {"encoder": parts["encoder"].in_place_of(encoder)}


def build(rows: Any, encoder: Encoder, plan: Plan, key: Array) -> dict[str, Any]:
    """The fields of the monitor for a reference that `encoder` has encoded."""
    statistic, window = plan.statistic, plan.window
    if len(rows) < _MIN_WINDOWS * window or rows.size == 0:
        raise ValueError(
            f"reference is too small: a window of {window} needs {_MIN_WINDOWS * window} rows, "
            f"but it has shape {rows.shape}."
        )
    names = tuple(field.name for field, _ in encoder.dimensions())
    check_finite("reference", rows, encoder.names and names)
    origin = find_origin([rows], float_type(rows), always=True)
    # A function of the user's own may care where the origin is.
    if isinstance(statistic, Divergence) or not (
        isinstance(statistic, Scan) or as_kernel(statistic.kernel).ignores_origin
    ):
        origin = 0 * origin
    rows = subtract_origin(rows, origin)
    check_finite("reference", rows, names, f"a value too large for {origin.dtype}")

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
    blocks = choose_block_size(dependence, len(rows), window)
    if not is_traced(blocks):
        _warn(judged, names, plan, jax.device_get(dependence), int(blocks))
    parts = _calibrate(
        rows,
        wanders,
        statistic,
        check_key(key),
        blocks if plan.block_size is None else np.int32(plan.block_size),
        window=window,
        pause=plan.pause,
        spacing=plan.spacing,
        num_alarms=plan.num_alarms,
    )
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
def _calibrate(
    reference: Array,
    wanders: Array,
    statistic: Statistic | Scan,
    key: Array,
    block_size: Array,
    *,
    window: int,
    pause: int,
    spacing: float,
    num_alarms: int,
) -> dict[str, Any]:
    valid, count = jnp.isfinite(reference).all(), int(num_alarms * spacing)
    rows = jnp.where(valid, reference, 0)
    profile = fit_profile(rows)
    if isinstance(statistic, Scan):
        judged = as_judged(rows, wanders)
        fitted, summary, paths = statistic.calibrate(judged, key, block_size, window, count)
        # Under a rate, every row of a false alarm's window counts towards it.
        guard = fit_guard(rows, profile, wanders, forgets=pause > 1)
    else:
        fitted, summary, paths = replay_windows(
            statistic, rows, key, block_size, window, pause, count
        )
        guard = blanks_only(rows[0])
    return {
        "threshold": nan_unless(valid, find_threshold(paths, pause, spacing)),
        "block_size": block_size,
        "statistic": statistic,
        "fitted": fitted,
        "summary": summary,
        "profile": profile,
        "guard": guard,
    }
