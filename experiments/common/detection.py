"""The paper's change detection task on MSRC-12: throwing, and then lifting."""

import functools
import warnings

import jax
import numpy as np

import kms_jax as kms
from experiments.common.datasets import LIFT, THROW
from experiments.common.downloads import DataError
from experiments.common.harness import Run
from experiments.common.methods import Divergence, divergences
from kms_jax import baselines

METHODS = ["KMS", "Sinkhorn", "MMD", "SW", "GSW", "MS", "ME", "KMS monitor"]
SETTINGS = {"before": 600, "after": 300, "reference": 300, "window": 50, "rate": 0.05, "alarms": 25}
SMOKE_SETTINGS = {"before": 40, "after": 10, "reference": 24, "window": 5, "alarms": 1}


def frames(run: Run, person: int) -> np.ndarray:
    parts = [
        run.data.gesture(person, THROW)[: run["before"]],
        run.data.gesture(person, LIFT)[: run["after"]],
    ]
    if [len(part) for part in parts] != [run["before"], run["after"]]:
        raise DataError(f"Person {person}'s recordings are cut short: fetch MSRC-12 again.")
    return np.concatenate(parts)


def _mean_embedding(x: jax.Array, y: jax.Array, key: jax.Array) -> jax.Array:
    return baselines.mean_embedding_test(x, y, key=key, num_steps=15, num_permutations=19).statistic


@functools.cache
def _statistic(method: str) -> kms.monitor.Divergence | None:
    if method == "KMS monitor":
        return None
    function: Divergence = _mean_embedding if method == "ME" else divergences()[method]
    return kms.monitor.Divergence(lambda x, y: function(x, y, jax.random.key(0)), num_rows=100)


def calibrate(
    run: Run, method: str, rows: np.ndarray, block_size: int | None, *labels: object
) -> kms.monitor.Monitor:
    # The frames are dependent and few, and the experiment measures what that does.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return kms.monitor.calibrate(
            rows[: run["reference"]],
            key=run.key(*labels),
            window=run["window"],
            false_alarm_rate=run["rate"],
            statistic=_statistic(method),
            block_size=block_size,
            num_alarms=run["alarms"],
        )
