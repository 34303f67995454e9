"""`calibrate`: checks its arguments, and reads the reference."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from kms_jax._boundary.frames import column_names, is_frame
from kms_jax._boundary.inputs import as_rows
from kms_jax._boundary.tracing import has_tracers
from kms_jax._tools.monitor.calibration import Plan, build, check_plan
from kms_jax._tools.monitor.detector import Monitor, monitor_of
from kms_jax._tools.monitor.scan import Scan
from kms_jax._tools.monitor.statistics import Statistic
from kms_jax._tools.tables.reading.frames import read_frame
from kms_jax._tools.tables.selection import Names, Selection, select
from kms_jax._tools.tables.stream import Encoder, fit_encoder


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
    wandering: Names | None = None,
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
        wandering: The columns to judge by their steps, and not by their level. By default they are
            those whose level drifts through the reference, and `()` takes none.

    Warns:
        UserWarning: If the reference looks dependent, or is too short for the run length.

    >>> import jax, numpy as np, kms_jax as kms
    >>> rows = np.random.default_rng(0).normal(size=(700, 2))
    >>> detector = kms.monitor.calibrate(rows[:600], key=jax.random.key(0), run_length=500)
    >>> bool(detector.run(rows[600:] + 3).alarm.any())
    True
    """
    plan = check_plan(
        window, run_length, false_alarm_rate, statistic, block_size, num_alarms, wandering
    )
    selection = select(columns, exclude, categorical, numeric, na_values, stream=True)
    if (rows := _as_array(reference, selection, plan)) is not None:
        encoder = Encoder.for_array(rows.shape, column_names(reference))
    else:
        table = read_frame("reference", reference)
        standardize = table.array is None and not isinstance(plan.statistic, Scan)
        encoder, rows = fit_encoder(table, selection, standardize)
    return monitor_of(build(encoder, rows, plan, key))


def _as_array(reference: Any, selection: Selection, plan: Plan) -> Any:
    """The reference's rows if they are used as they are, or None if they need encoding."""
    if not is_frame(reference) and has_tracers(reference):
        if selection.chooses_columns:
            raise ValueError("Columns cannot be chosen or typed under jit or vmap.")
        return as_rows("reference", reference)
    if selection.chooses_columns or (is_frame(reference) and isinstance(plan.statistic, Scan)):
        return None
    try:
        rows = np.asarray(as_rows("reference", reference))
    except ValueError:
        return None
    return None if np.isnan(rows).any() else rows
