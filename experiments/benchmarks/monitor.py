"""The detector's run length against the one asked for, its delay beside others', and its speed."""

import bisect
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats
from scipy.signal import lfilter

import kms_jax as kms
from experiments.benchmarks.rivals import charts
from experiments.common import style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run, time_calls
from experiments.common.processes import in_new_process, peak_gib

_DIMENSION = 10
_BURN_IN = 50
_OURS = "default"
_FAULT_ROW, _LONGEST_DELAY = 160, 100
_RIG_REFERENCE, _RIG_RUN, _NORMAL_REFERENCE = 400, 1150, 4000
_EPISODE_SHIFT = 3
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


def _sticky_flag(rng: np.random.Generator, count: int) -> np.ndarray:
    """The first column is on 70% of the time, and is drawn anew about every 20 rows."""
    rows, last_draw = _rows(rng, count), np.arange(count) * (rng.random(count) < 0.05)
    rows[:, 0] = (rng.random(count) < 0.7)[np.maximum.accumulate(last_draw)]
    return rows


def _garch(rng: np.random.Generator, count: int) -> np.ndarray:
    rows, variances = _rows(rng, count), np.ones(_DIMENSION)
    for row in rows:
        row *= np.sqrt(variances)
        variances = 0.05 + 0.1 * row**2 + 0.85 * variances
    return rows


def _daily_cycle(rng: np.random.Generator, count: int) -> np.ndarray:
    days = np.arange(count)[:, None] / 24 + np.arange(_DIMENSION) / 7
    return _rows(rng, count) + np.sin(2 * np.pi * days)


def _counting(rng: np.random.Generator, count: int) -> np.ndarray:
    """Elapsed time and two running totals. Each draw starts at another value."""
    rows, start = _rows(rng, count), rng.integers(10**9)
    increments = np.full(count, 0.1), rng.poisson(5, count), -rng.exponential(size=count)
    rows[:, :3] = start + np.cumsum(increments, axis=1).T
    return rows


# The rows, the block size (None detects it), and the reference in run lengths.
_REGIMES: dict[str, tuple[Callable[..., np.ndarray], int | None, int]] = {
    "independent": (_rows, None, 2),
    "independent, t with 2 degrees": (lambda rng, n: rng.standard_t(2, (n, _DIMENSION)), None, 2),
    "three counters": (_counting, None, 2),
    "AR(1) 0.8, blocks": (lambda rng, n: _rows(rng, n, 0.8), None, 10),
    "AR(1) 0.8, rows shuffled singly": (lambda rng, n: _rows(rng, n, 0.8), 1, 10),
    "sticky flag": (_sticky_flag, None, 10),
    "GARCH(1, 1)": (_garch, None, 10),
    "daily cycle": (_daily_cycle, None, 10),
}


def _calibrate(
    run: Run, reference: np.ndarray, key: jax.Array, method: str, **options: Any
) -> kms.monitor.Monitor:
    statistic = None if method == _OURS else getattr(kms.monitor, method)()
    options |= {"window": run["window"], "run_length": run["run_length"], "statistic": statistic}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return kms.monitor.calibrate(reference, key=key, **options)


def _chart(run: Run, method: str, reference: np.ndarray) -> charts.Chart:
    """Any method's statistic, on standardised columns."""
    if method in ("Hotelling", "EWMA"):
        return (charts.weighted_chart if method == "EWMA" else charts.hotelling_chart)(reference)
    mean, deviation = reference.mean(axis=0), reference.std(axis=0)
    detector = _calibrate(run, (reference - mean) / deviation, run.key(), method, num_alarms=1)
    return lambda stream: np.asarray(detector.run((stream - mean) / deviation).statistic)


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
    chart = _chart(run, name, _rows(rng, 2 * length))
    quiet = chart(_rows(rng, run["alarms"] * length * 4))
    threshold = _threshold_for(quiet, 4 * run["alarms"], window)
    for change, apply in _CHANGES.items():
        streams = [
            np.vstack([_rows(rng, window), apply(_rows(rng, 8 * window))])
            for _ in range(run["streams"])
        ]
        above = np.stack(list(map(chart, streams)))[:, window:] > threshold
        delays = np.where(above.any(axis=1), above.argmax(axis=1) + 1, 8 * window)
        yield {
            "change": change,
            "delay": f"{delays.mean():.0f} ± {delays.std() / np.sqrt(len(delays)):.1f}",
        }


def _plant(run: Run) -> Iterable[Row]:
    """Ours runs at its defaults. Each other threshold is the lowest with as few early alarms."""
    if not run["faults"]:
        return
    reference, streams = run.data.plant(0), list(map(run.data.plant, run["faults"]))
    detector = _calibrate(run, reference, run.key(), _OURS)
    above = {
        _OURS: np.array([detector.run(stream).statistic > detector.threshold for stream in streams])
    }
    allowed = above[_OURS][:, :_FAULT_ROW].any(axis=1).sum()
    for method in (method for method in run["methods"] if method != _OURS):
        statistics = np.array(list(map(_chart(run, method, reference), streams)))
        above[method] = statistics > np.sort(statistics[:, :_FAULT_ROW].max(axis=1))[-1 - allowed]
    for method, is_above in above.items():
        late = is_above[:, _FAULT_ROW : _FAULT_ROW + _LONGEST_DELAY]
        delays = np.where(late.any(axis=1), late.argmax(axis=1) + 1, _LONGEST_DELAY)
        early = is_above[:, :_FAULT_ROW].any(axis=1).sum()
        by_fault = dict(zip(map(str, run["faults"]), delays, strict=True))
        yield {"method": method} | by_fault | {"mean": delays.mean(), "early": early}


def _rig(run: Run) -> Iterable[Row]:
    """As SKAB does it: each run's first rows are its reference, and the rest are scored."""

    def flagged(method: str, sensors: np.ndarray, key: jax.Array) -> np.ndarray:
        reference, stream = np.split(sensors, [_RIG_REFERENCE])
        if method == _OURS:
            detector = _calibrate(run, reference, key, _OURS)
            return np.asarray(detector.run(stream).statistic > detector.threshold)
        # The chart's limit for a new row of a normal distribution, at the same run length.
        n, d = reference.shape
        limit = d * (n * n - 1) / (n * (n - d)) * stats.f.isf(1 / run["run_length"], d, n - d)
        return charts.hotelling_chart(reference)(stream) > limit

    normal = run.data.rig("anomaly-free").to_numpy()
    for parity, half in enumerate(("design", "held out")):
        tables = {i: run.data.rig(f"valve1/{i}") for i in run["rig_runs"] if i % 2 == parity}
        truth = np.concatenate(
            [table.pop("anomaly")[_RIG_REFERENCE:] > 0 for table in tables.values()]
        )
        runs = {i: table.drop(columns="changepoint").to_numpy() for i, table in tables.items()}
        # Overlapping stretches of the normal run, each as long as a run with a fault.
        quiet = sliding_window_view(np.array_split(normal, 2)[parity], _RIG_RUN, axis=0)
        for method, trial in [*((_OURS, trial) for trial in range(run["keys"])), ("Hotelling", 0)]:
            found = np.concatenate([flagged(method, runs[i], run.key(i, trial)) for i in runs])
            false = [flagged(method, rows.T, run.key(trial)) for rows in quiet[::_RIG_REFERENCE]]
            yield {
                "method": method,
                "half": half,
                "F1": 2 * np.sum(found & truth) / (found.sum() + truth.sum()),
                "normal_flagged": found[~truth].mean(),
                "faulty_flagged": found[truth].mean(),
                "flagged_in_normal_run": np.mean(false),
            }
    detector = _calibrate(run, normal[:_NORMAL_REFERENCE], run.key(), _OURS)
    yield {"table": "normal_run", "episodes": len(detector.episodes(normal[_NORMAL_REFERENCE:]))}


def _peak_of_calibrating(shape: list[int]) -> float:
    detector = kms.monitor.calibrate(
        np.random.default_rng(0).normal(size=shape), key=jax.random.key(0)
    )
    jax.block_until_ready(detector)
    return peak_gib()


def _memory(run: Run) -> Iterable[Row]:
    rows, columns = shape = run["long_reference"]
    yield {
        "rows": rows,
        "columns": columns,
        "peak_gib": in_new_process(_peak_of_calibrating, shape),
    }


def _episodes(run: Run) -> Iterable[Row]:
    """One column moves for good, and later another. A chance alarm beside them counts as a miss."""
    rng = run.rng("episodes")
    for regime, coefficient, count in (("independent", 0, 2000), ("AR(1) 0.8", 0.8, 10_000)):
        exact, among = [], []
        for trial in range(run["references"]):
            detector = _calibrate(
                run, _rows(rng, count, coefficient), run.key(regime, trial), _OURS
            )
            for _ in range(run["streams"] // 4):
                stream, (a, b) = _rows(rng, 350, coefficient), rng.permutation(_DIMENSION)[:2]
                stream[50:, a] += _EPISODE_SHIFT
                stream[200:, b] += _EPISODE_SHIFT
                found = [list(episode.columns) for episode in detector.episodes(stream)]
                wanted = [[f"column {a}"], [f"column {b}"]]
                exact.append(found == wanted)
                among.append(all(columns in found for columns in wanted))
        yield {
            "regime": regime,
            "trials": len(exact),
            "just_those": np.mean(exact),
            "both": np.mean(among),
        }


def _speed(run: Run) -> Iterable[Row]:
    rng = run.rng()
    for num_reference, num_stream in run["speeds"]:
        detector = _calibrate(run, _rows(rng, num_reference), run.key(), _OURS)
        stream, state = _rows(rng, num_stream), detector.init()
        # In turns, as the machine's speed drifts.
        batches, singles = zip(
            *(
                (
                    time_calls(functools.partial(detector.update, state, stream), 1),
                    time_calls(functools.partial(detector.step, state, stream[0]), 500),
                )
                for _ in range(5)
            ),
            strict=True,
        )
        batch, single = (np.median([t["seconds"] for t in times]) for times in (batches, singles))
        yield {
            "reference": num_reference,
            "stream": num_stream,
            "rows_per_second": round(num_stream / batch),
            "steps_per_second": round(1 / single),
            "step_over_update": single * num_stream / batch,
            "compiling_seconds": batches[0]["first_seconds"] - batch,
        }


_WHOLE_TABLES = {
    "rig": _rig,
    "plant": _plant,
    "episodes": _episodes,
    "memory": _memory,
    "speed": _speed,
}


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    if cell["table"] != "run_length":
        whole = _WHOLE_TABLES.get(cell["table"])
        yield from whole(run) if whole else _delays(run, cell["method"])
        return
    draw, block_size, multiple = _REGIMES[cell["regime"]]
    rng, length = run.rng(cell["regime"], cell["trial"]), run["run_length"]
    reference = draw(rng, multiple * length)
    detector = _calibrate(run, reference, run.key(cell), cell["method"], block_size=block_size)
    alarms = int(detector.run(draw(rng, run["alarms"] * length)).alarm.sum())
    yield {"ratio": run["alarms"] / max(alarms, 1), "block_size": detector.block_size}


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    outputs = dict(tables)
    if (lengths := tables.get("run_length")) is not None:
        # Folders of format 1 have one statistic, and do not name it.
        groups = lengths.groupby(
            [column for column in ("method", "regime") if column in lengths], sort=False
        )
        outputs["run_length"] = groups.agg(
            block_size=("block_size", "median"),
            measured_over_asked=("ratio", lambda ratio: 1 / (1 / ratio).mean()),
            lowest=("ratio", "min"),
            highest=("ratio", "max"),
        ).reset_index()
    if "half" in tables.get("rig", ()):
        halves = tables["rig"].groupby(["method", "half"], sort=False)
        means = halves.mean().assign(lowest_F1=halves.F1.min(), highest_F1=halves.F1.max())
        outputs["rig"] = means.reset_index()
    if "delay" in tables:
        outputs["delay"] = style.wide(tables["delay"], "change", "method", "delay").reset_index()
    return outputs


def _cells(run: Run) -> list[Cell]:
    cells: list[Cell] = [
        {"table": "run_length", "method": method, "regime": regime, "trial": trial}
        for method in run["calibrated"]
        for regime in run["regimes"]
        for trial in range(run["references"])
    ]
    cells += [{"table": "delay", "method": method} for method in run["methods"]]
    cells += [{"table": name} for name in _WHOLE_TABLES]
    return [cell for cell in cells if cell["table"] in run["tables"]]


EXPERIMENT = Experiment(
    "benchmark_monitor",
    {
        "paper": {
            "tables": ["run_length", "delay", *_WHOLE_TABLES],
            "window": 50,
            "run_length": 1000,
            "references": 8,
            "alarms": 80,
            "streams": 100,
            "regimes": list(_REGIMES),
            "calibrated": [_OURS, "KMS"],
            "methods": [_OURS, "KMS", "MMD", "Hotelling", "EWMA"],
            "faults": list(range(1, 22, 2)),
            "rig_runs": list(range(16)),
            "keys": 5,
            "long_reference": [300_000, 20],
            "speeds": [[2000, 10_000], [50_000, 10_000], [2000, 50_000]],
        },
        "quick": {"references": 2, "alarms": 20, "streams": 20, "keys": 1, "speeds": []},
        "smoke": {
            "window": 5,
            "run_length": 20,
            "references": 1,
            "regimes": ["independent"],
            "calibrated": [_OURS],
            "methods": [_OURS, "EWMA"],
            "tables": ["run_length", "delay", "episodes"],
            "streams": 4,
        },
    },
    _cells,
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
