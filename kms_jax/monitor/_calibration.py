"""Sets a detector's threshold by replaying shuffled parts of the reference as streams."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._base.checks import check_count, check_key, check_number, check_probability, is_traced
from kms_jax._base.frames import Columns, column_names
from kms_jax._base.inputs import Data, as_rows, check_finite
from kms_jax._base.numerics import epsilon, nan_unless
from kms_jax._base.precision import find_origin, float_type, subtract_origin
from kms_jax._base.programs import program
from kms_jax._base.rounding import tie_tolerance
from kms_jax._base.sharding import sharded_map
from kms_jax._kernels.kernels import as_kernel
from kms_jax.monitor._dependence import block_shuffle, choose_block_size, serial_correlation
from kms_jax.monitor._detector import Monitor, sound
from kms_jax.monitor._statistics import KMS, MMD, Divergence, Statistic

_DEFAULT_RUN_LENGTH = 1000
_MIN_WINDOWS = 4
_MAX_REPLAY_WINDOWS = 20
_MAX_SIMULATED_ROWS = 10**8
_BATCH_SIZE = 64


def calibrate(
    reference: Data,
    *,
    key: Array,
    window: int = 50,
    run_length: float | None = None,
    false_alarm_rate: float | None = None,
    statistic: Statistic | Callable[[Array, Array], Array] | None = None,
    block_size: int | None = None,
    num_alarms: int = 100,
) -> Monitor:
    """Builds a detector that compares the latest rows of a stream with a reference.

    Args:
        reference: [n, d] rows from before any change, in their order, with `n >= 4 * window`.
        key: Draws the shuffles.
        window: The number of latest rows to compare.
        run_length: The expected number of rows from one false alarm to the next; by default 1000.
        false_alarm_rate: Instead, the share of windows that raise a false alarm, as in the paper.
        statistic: `KMS()` by default, `MMD()`, or any function as in `Divergence`.
        block_size: Rows that stay together in a shuffle. By default it follows from the
            reference's serial correlation, and is 1 for independent rows.
        num_alarms: The number of false alarms to simulate. Time grows with it, and the relative
            error of the simulation is about one over its root.

    Warns:
        UserWarning: If the reference looks dependent, or is too short for the run length.

    >>> import jax, numpy as np, kms_jax as kms
    >>> rows = np.random.default_rng(0).normal(size=(700, 2))
    >>> detector = kms.monitor.calibrate(rows[:600], key=jax.random.key(0), window=20)
    >>> bool(detector.run(rows[600:] + 3).alarm.any())
    True
    """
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
        statistic = KMS() if statistic is None else Divergence(statistic)

    rows = as_rows("reference", reference)
    if len(rows) < _MIN_WINDOWS * window or rows.size == 0:
        raise ValueError(
            f"reference is too small: a window of {window} needs {_MIN_WINDOWS * window} rows, "
            f"but it has shape {rows.shape}."
        )
    columns = column_names(reference)
    check_finite("reference", rows, columns)
    origin = find_origin([rows], float_type(rows), always=True)
    # A function of the user's own may care where the origin is.
    if isinstance(statistic, Divergence) or not as_kernel(statistic.kernel).ignores_origin:
        origin = 0 * origin
    rows = subtract_origin(rows, origin)
    check_finite("reference", rows, columns, f"a value too large for {origin.dtype}")

    correlation = serial_correlation(rows)
    blocks = choose_block_size(correlation, len(rows))
    if not is_traced(correlation):
        _warn(len(rows), window, spacing, float(correlation), int(blocks), block_size)
    return _calibrate(
        rows,
        origin,
        statistic,
        check_key(key),
        blocks if block_size is None else jnp.int32(check_count("block_size", block_size)),
        window=window,
        pause=window if false_alarm_rate is None else 1,
        spacing=float(spacing),
        num_alarms=int(num_alarms),
        columns=columns,
    )


def _warn(
    count: int, window: int, spacing: float, correlation: float, blocks: int, given: int | None
) -> None:
    if correlation:
        used = f"Calibrating with blocks of {blocks} rows."
        if given is not None:
            used = f"Blocks of {given} rows will give too many false alarms; {blocks} would suit."
        if given is None or 2 * given < blocks:
            warnings.warn(
                f"The reference looks serially dependent (correlation {correlation:.2f} between "
                f"consecutive rows). {used}",
                stacklevel=3,
            )
    # Shuffled rows form new windows, but shuffled blocks mostly repeat those that were seen.
    wanted = int(
        max(
            10 * window,
            spacing * (4 if correlation else 0.5),
            40 * correlation / (1.001 - correlation),
        )
    )
    if count < wanted:
        warnings.warn(
            f"The reference is too short to trust the false-alarm rate: it has {count} rows, and "
            f"about {wanted} are needed.",
            stacklevel=3,
        )


def _threshold(paths: Array, pause: int, spacing: float) -> Array:
    """The lowest threshold at which [streams, steps] statistics alarm once in `spacing` rows."""
    ordered = jnp.sort(paths.ravel())

    def is_rare_enough(threshold: Array) -> Array:
        def advance(muted: Array, above: Array) -> tuple[Array, Array]:
            after, alarm = sound(muted, above, pause)
            return after, jnp.stack([alarm, muted == 0])

        start = jnp.zeros(len(paths), jnp.int32)
        alarms, armed = lax.scan(advance, start, threshold < paths.T)[1].sum(axis=(0, 2))
        return alarms * (spacing - pause + 1) <= armed

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) // 2
        rare = is_rare_enough(ordered[middle])
        return jnp.where(rare, low, middle), jnp.where(rare, middle, high)

    ends = jnp.array(0), jnp.array(paths.size - 1)
    threshold = ordered[lax.fori_loop(0, paths.size.bit_length(), bisect, ends)[1]]
    # Rounding alone must not lift a tied statistic over it.
    return nan_unless(~jnp.isnan(paths).any(), threshold + tie_tolerance(threshold))


@program
def _calibrate(
    reference: Array,
    origin: Array,
    statistic: Statistic,
    key: Array,
    block_size: Array,
    *,
    window: int,
    pause: int,
    spacing: float,
    num_alarms: int,
    columns: Columns,
) -> Monitor:
    valid = jnp.isfinite(reference).all()
    fitted, unseen = statistic.fit(jnp.where(valid, reference, 0))
    rows = statistic.embed(fitted, unseen)
    length = min(max(len(rows) // 4, min(3 * window, len(rows) // 2)), _MAX_REPLAY_WINDOWS * window)
    num_anchors = min(len(rows) - length, statistic.max_anchors() or len(rows))
    anchor_key, replay_key = jax.random.split(key)
    order = block_shuffle(anchor_key, len(rows), block_size)
    summary = statistic.summarize(rows[order[:num_anchors]])
    # Few anchors are far from typical in their own way, so the replays keep those very ones.
    # Many leave too few other rows to stand for the future, so each replay draws its own.
    keep_anchors = 2 * num_anchors <= len(rows)
    if keep_anchors:
        rows = rows[jnp.sort(order[num_anchors:])]

    # Under a rate, overlapping windows say little that is new.
    stride = 1 if pause > 1 else max(window // 4, 1)
    starts = jnp.arange(0, length - window + 1, stride)

    def replay(key: Array) -> Array:
        order = block_shuffle(key, len(rows), block_size)
        stream = rows[order[:length]]
        own: Any = summary if keep_anchors else statistic.summarize(rows[order[-num_anchors:]])

        def compare(start: Array) -> Array:
            return statistic.compare(own, lax.dynamic_slice_in_dim(stream, start, window))

        return sharded_map(compare, starts, batch_size=_BATCH_SIZE)

    num_replays = -(-int(num_alarms * spacing) // len(starts))
    paths = lax.map(replay, jax.random.split(replay_key, num_replays))
    threshold = nan_unless(valid, _threshold(paths, pause, spacing))
    if not isinstance(statistic, Divergence):
        # After a constant reference, the features' rounding alone would raise alarms.
        threshold = jnp.maximum(threshold, jnp.sqrt(epsilon(rows) * jnp.sum(rows**2) / len(rows)))
    return Monitor(
        threshold, block_size, statistic, fitted, summary, origin, window, pause, columns
    )
