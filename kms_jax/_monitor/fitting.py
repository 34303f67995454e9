"""Fits a detector to a reference, and finds its threshold."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.pytree import STATIC, pytree_dataclass
from kms_jax._compiling.programs import program
from kms_jax._monitor.dependence import Persistence, measure_dependence
from kms_jax._monitor.guard import Guard, fit_fences, least_guard
from kms_jax._monitor.profile import fit_profile, is_measured
from kms_jax._monitor.replay import find_threshold, replay_windows
from kms_jax._monitor.scan import Scan, replay_features
from kms_jax._monitor.statistics import Statistic
from kms_jax._monitor.wandering import as_judged, find_wandering, shows_drift
from kms_jax._numerics.arithmetic import nan_unless

# So many simulated false alarms give the run length to about a tenth.
NUM_ALARMS = 100
# Each one's statistic is kept, and these take 400 MB.
MAX_SIMULATED_ROWS = 10**8


@pytree_dataclass
class Plan:
    """The checked arguments of `calibrate`."""

    statistic: Statistic | Scan
    window: int = dataclasses.field(metadata=STATIC)
    # The rows from one alarm to the earliest next one, and to the expected next false one.
    pause: int = dataclasses.field(metadata=STATIC)
    spacing: float = dataclasses.field(metadata=STATIC)
    num_alarms: int = dataclasses.field(default=NUM_ALARMS, metadata=STATIC)
    # None leaves each to the reference. Calibration replaces the names by [d] flags.
    block_size: Any = None
    wandering: Any = None

    @property
    def may_move(self) -> bool:
        """An empty list of wandering columns holds all levels fixed."""
        return self.wandering is None or bool(self.wandering)


@program("light")
def survey_reference(rows: Array, plan: Plan) -> tuple[Array, Array, Persistence, Array, Array]:
    """The wandering columns, the rows as judged, their dependence, the rows needed, any drift."""
    wanders = find_wandering(rows) if plan.wandering is None else plan.wandering
    found = measure_dependence(judged := as_judged(rows, wanders), plan.window)
    # Shuffled rows form new windows, but shuffled blocks mostly repeat those that were seen.
    runs = jnp.where(found.correlation > 0, 4, 1 if isinstance(plan.statistic, Scan) else 0.5)
    needed = jnp.maximum(runs * plan.spacing, 40 * found.correlation / (1.001 - found.correlation))
    return wanders, judged, found, jnp.maximum(needed, 10 * plan.window), shows_drift(rows)


@program()
def fit_detector(
    reference: Array, key: Array, plan: Plan, origin: Array, counts: Array, follows: Array
) -> Any:
    statistic, window, pause, block_size = plan.statistic, plan.window, plan.pause, plan.block_size
    count = min(int(plan.num_alarms * plan.spacing), MAX_SIMULATED_ROWS)
    rows = jnp.where(valid := jnp.isfinite(reference).all(), reference, 0)
    profile, guard = fit_profile(rows), least_guard(abs(rows + origin[0]).max(axis=0), counts)
    if isinstance(statistic, Scan):
        judged = as_judged(rows, plan.wandering)
        fitted, summary, paths = replay_features(judged, key, block_size, window, count)
        # A baseline that follows the stream averages over about as many rows as the reference has.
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
