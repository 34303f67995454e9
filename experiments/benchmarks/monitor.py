"""The detector's run length against the one asked for, and its delay beside MMD's."""

import bisect
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import kms_jax as kms
from experiments.common import style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run

_DIMENSION = 10
_BURN_IN = 50
# The AR(1) coefficient, the block size (None detects it), and the reference in run lengths.
_REGIMES = {
    "independent": (0.0, None, 2),
    "AR(1) 0.8, blocks": (0.8, None, 10),
    "AR(1) 0.8, rows shuffled singly": (0.8, 1, 10),
}
_CHANGES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "mean 0.25": lambda rows: rows + 0.25,
    "mean 0.5": lambda rows: rows + 0.5,
    "scale 1.3": lambda rows: 1.3 * rows,
    "one column's scale 2": lambda rows: rows * np.append(2, np.ones(_DIMENSION - 1)),
    "correlation 0.3": lambda rows: rows @ np.linalg.cholesky(0.7 * np.eye(_DIMENSION) + 0.3).T,
}


def _rows(rng: np.random.Generator, count: int, coefficient: float = 0) -> np.ndarray:
    noise = rng.normal(size=(count + _BURN_IN, _DIMENSION))
    return lfilter([np.sqrt(1 - coefficient**2)], [1, -coefficient], noise, axis=0)[_BURN_IN:]


def _calibrate(
    run: Run, reference: np.ndarray, key: jax.Array, **options: Any
) -> kms.monitor.Monitor:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return kms.monitor.calibrate(
            reference, key=key, window=run["window"], run_length=run["run_length"], **options
        )


def _threshold_for(statistic: np.ndarray, alarms: int, window: int) -> float:
    """The lowest threshold that gives at most that many alarms on this very stream."""

    def count(threshold: float) -> int:
        total, armed_from = 0, 0
        for row in np.flatnonzero(statistic > threshold).tolist():
            if row >= armed_from:
                total, armed_from = total + 1, row + window
        return total

    levels = np.sort(statistic)
    return levels[bisect.bisect_left(levels, True, key=lambda level: count(level) <= alarms)]


def _delays(run: Run, name: str) -> Iterable[Row]:
    rng, window, length = run.rng("delay"), run["window"], run["run_length"]
    statistic = kms.monitor.KMS() if name == "KMS" else kms.monitor.MMD()
    detector = _calibrate(run, _rows(rng, 2 * length), run.key(), statistic=statistic, num_alarms=1)
    quiet = np.asarray(detector.run(_rows(rng, run["alarms"] * length * 4)).statistic)
    threshold = _threshold_for(quiet, 4 * run["alarms"], window)
    for change, apply in _CHANGES.items():
        streams = [
            np.vstack([_rows(rng, window), apply(_rows(rng, 8 * window))])
            for _ in range(run["streams"])
        ]
        above = (
            np.stack([detector.run(stream).statistic for stream in streams])[:, window:] > threshold
        )
        delays = np.where(above.any(axis=1), above.argmax(axis=1) + 1, 8 * window)
        yield {
            "change": change,
            "delay": f"{delays.mean():.0f} ± {delays.std() / np.sqrt(len(delays)):.1f}",
        }


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    if cell["table"] == "delay":
        yield from _delays(run, cell["method"])
        return
    coefficient, block_size, multiple = _REGIMES[cell["regime"]]
    rng, length = run.rng(cell), run["run_length"]
    detector = _calibrate(
        run, _rows(rng, multiple * length, coefficient), run.key(cell), block_size=block_size
    )
    stream = _rows(rng, run["alarms"] * length, coefficient)
    yield {
        "ratio": run["alarms"] / max(int(detector.run(stream).alarm.sum()), 1),
        "block_size": detector.block_size,
    }


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    ratios = (
        tables["run_length"]
        .groupby("regime", sort=False)
        .agg(
            block_size=("block_size", "median"),
            measured_over_asked=("ratio", lambda ratio: 1 / (1 / ratio).mean()),
            lowest=("ratio", "min"),
            highest=("ratio", "max"),
        )
    )
    return {
        "run_length": ratios.reset_index(),
        "delay": style.wide(tables["delay"], "change", "method", "delay").reset_index(),
    }


EXPERIMENT = Experiment(
    "benchmark_monitor",
    {
        "paper": {
            "window": 50,
            "run_length": 1000,
            "references": 8,
            "alarms": 80,
            "streams": 100,
            "regimes": list(_REGIMES),
            "methods": ["KMS", "MMD"],
        },
        "quick": {"references": 2, "alarms": 20, "streams": 20},
        "smoke": {
            "window": 5,
            "run_length": 20,
            "references": 1,
            "regimes": ["independent"],
            "methods": ["KMS"],
        },
    },
    lambda run: [
        *(
            {"table": "run_length", "regime": regime, "trial": trial}
            for regime in run["regimes"]
            for trial in range(run["references"])
        ),
        *({"table": "delay", "method": method} for method in run["methods"]),
    ],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
