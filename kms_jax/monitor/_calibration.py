"""`calibrate`: checks its arguments, encodes the reference, and builds the detector."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._base.checks import check_count, check_key, check_number, check_probability, is_traced
from kms_jax._base.frames import column_names, is_frame
from kms_jax._base.inputs import as_rows, check_finite
from kms_jax._base.numerics import nan_unless
from kms_jax._base.precision import find_origin, float_type, subtract_origin
from kms_jax._base.programs import program
from kms_jax._base.pytree import replace
from kms_jax._kernels.kernels import as_kernel
from kms_jax._tables.dataset import prepare
from kms_jax._tables.fixed import Encoder, fix_encoding
from kms_jax._tables.reading.frames import read_frame
from kms_jax._tables.selection import Names, Selection, select
from kms_jax.monitor._dependence import (
    Dependence,
    choose_block_size,
    find_period,
    measure_dependence,
)
from kms_jax.monitor._detector import Monitor
from kms_jax.monitor._profile import fit_profile
from kms_jax.monitor._replay import find_threshold, replay_windows
from kms_jax.monitor._scan import Scan
from kms_jax.monitor._statistics import KMS, MMD, Divergence, Statistic

_DEFAULT_RUN_LENGTH = 1000
_MIN_WINDOWS = 4
_MAX_SIMULATED_ROWS = 10**8


def calibrate(
    reference: Any,
    *,
    key: Array,
    window: int = 50,
    run_length: float | None = None,
    false_alarm_rate: float | None = None,
    statistic: Statistic | Callable[[Array, Array], Array] | None = None,
    block_size: int | None = None,
    num_alarms: int = 100,
    columns: Names | None = None,
    exclude: Names = (),
    categorical: Names = (),
    numeric: Names = (),
    na_values: Any = (),
) -> Monitor:
    """Builds a detector that compares the latest rows of a stream with a reference.

    Args:
        reference: At least `4 * window` rows from before any change, in their order: an array, or
            any table that `compare` takes. It fixes how all later rows are encoded.
        key: Draws the shuffles.
        window: The most rows that are looked back on.
        run_length: The expected number of rows from one false alarm to the next; by default 1000.
        false_alarm_rate: Instead, the share of windows that raise a false alarm, as in the paper.
        statistic: The default is free of units, and looks back over several lengths. Instead,
            `KMS()`, `MMD()` or any function as in `Divergence` compares the whole window.
        block_size: Rows that stay together in a shuffle. By default it follows from the
            reference's serial dependence, and is 1 for independent rows.
        num_alarms: The number of false alarms to simulate. Time grows with it, and the relative
            error of the simulation is about one over its root.
        columns: As in `compare`.
        exclude: As in `compare`.
        categorical: As in `compare`.
        numeric: As in `compare`.
        na_values: As in `compare`.

    Warns:
        UserWarning: If the reference looks dependent, or is too short for the run length.

    >>> import jax, numpy as np, kms_jax as kms
    >>> rows = np.random.default_rng(0).normal(size=(700, 2))
    >>> detector = kms.monitor.calibrate(rows[:600], key=jax.random.key(0), run_length=500)
    >>> bool(detector.run(rows[600:] + 3).alarm.any())
    True
    """
    plan = check_plan(window, run_length, false_alarm_rate, statistic, block_size, num_alarms)
    selection = select(columns, exclude, categorical, numeric, na_values, stream=True)
    rows = _as_array(reference, selection, plan)
    if rows is not None:
        return build(rows, Encoder.for_array(rows.shape, column_names(reference)), plan, key)
    table = read_frame("reference", reference)
    standardize = table.array is None and not isinstance(plan.statistic, Scan)
    encoder, rows = fix_encoding(
        table, prepare([table], selection), selection, standardize=standardize
    )
    return build(rows, encoder, plan, key)


class Plan(NamedTuple):
    """The checked arguments of `calibrate`."""

    statistic: Statistic | Scan
    window: int
    # The rows from one alarm to the earliest next one, and to the expected next false one.
    pause: int
    spacing: float
    block_size: int | None
    num_alarms: int


def check_plan(
    window: int,
    run_length: float | None,
    false_alarm_rate: float | None,
    statistic: Any,
    block_size: int | None,
    num_alarms: int,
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
    if is_traced(spacing):
        raise ValueError("run_length and false_alarm_rate cannot be traced: close over them.")
    if check_count("num_alarms", num_alarms) * spacing > _MAX_SIMULATED_ROWS:
        raise ValueError(
            f"run_length times num_alarms is the number of rows to simulate, and must be at most "
            f"{_MAX_SIMULATED_ROWS:,}, but is {num_alarms * spacing:,.0f}. Lower either."
        )
    if not isinstance(statistic, KMS | MMD | Divergence):
        statistic = Scan() if statistic is None else Divergence(statistic)
    block_size = None if block_size is None else check_count("block_size", block_size)
    pause = window if false_alarm_rate is None else 1
    return Plan(statistic, window, pause, float(spacing), block_size, int(num_alarms))


def _as_array(reference: Any, selection: Selection, plan: Plan) -> Any:
    """The reference's rows if they are used as they are, or None if they need encoding."""
    if not is_frame(reference) and any(map(is_traced, jax.tree.leaves(reference))):
        if selection.chooses_columns:
            raise ValueError("Columns cannot be chosen or typed under jit or vmap.")
        return as_rows("reference", reference)
    if selection.chooses_columns or (is_frame(reference) and isinstance(plan.statistic, Scan)):
        return None
    try:
        rows = as_rows("reference", reference)
    except ValueError:
        return None
    return None if np.isnan(rows).any() else rows


def build(rows: Any, encoder: Encoder, plan: Plan, key: Array) -> Monitor:
    """The detector for a reference that `encoder` has encoded."""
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

    dependence = measure_dependence(rows)
    blocks = choose_block_size(dependence, len(rows), window)
    if not is_traced(blocks):
        _warn(rows, names, plan, jax.device_get(dependence), int(blocks))
    monitor = _calibrate(
        rows,
        origin,
        statistic,
        check_key(key),
        blocks if plan.block_size is None else np.int32(plan.block_size),
        window=window,
        pause=plan.pause,
        spacing=plan.spacing,
        num_alarms=plan.num_alarms,
    )
    return replace(monitor, _encoder=encoder)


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
    origin: Array,
    statistic: Statistic | Scan,
    key: Array,
    block_size: Array,
    *,
    window: int,
    pause: int,
    spacing: float,
    num_alarms: int,
) -> Monitor:
    valid, count = jnp.isfinite(reference).all(), int(num_alarms * spacing)
    rows = jnp.where(valid, reference, 0)
    if isinstance(statistic, Scan):
        fitted, summary, paths = statistic.calibrate(rows, key, block_size, window, count)
    else:
        fitted, summary, paths = replay_windows(
            statistic, rows, key, block_size, window, pause, count
        )
    threshold = nan_unless(valid, find_threshold(paths, pause, spacing))
    parts = statistic, fitted, summary, fit_profile(rows), origin
    return Monitor(threshold, block_size, *parts, window, spacing, pause)
