"""What a user waits for: the first call, new sample sizes, and a whole command."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

import kms_jax as kms
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run, timed
from experiments.common.processes import in_new_process, peak_gib

_COLUMNS = 30
TASKS: dict[str, Callable[..., Any]] = {
    "two_sample_test": kms.two_sample_test,
    "distance": kms.distance,
    "compare": kms.compare,
}


def _calls(task: str, sizes: list[tuple[int, int]]) -> Row:
    jax.config.update("jax_enable_compilation_cache", False)
    rng, key = np.random.default_rng(0), jax.random.key(0)

    def seconds(n: int, m: int) -> float:
        x, y = rng.normal(size=(n, _COLUMNS)), rng.normal(size=(m, _COLUMNS))
        return timed(lambda: TASKS[task](x, y, key=key))[1]

    first, before = seconds(*sizes[0]), peak_gib()
    later = sum(seconds(*pair) for pair in sizes[1:])
    return {
        "first": first,
        "later": later,
        "ratio": later / first,
        "added_gib": peak_gib() - before,
    }


def _start_up(run: Run) -> Iterable[Row]:
    """The tasks take turns, so that a slow spell of the machine falls on all alike."""
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}

        def python(*arguments: str) -> float:
            command = [sys.executable, *arguments]
            options: dict[str, Any] = {"env": env, "check": True, "capture_output": True}
            return timed(lambda: subprocess.run(command, **options))[1]

        def command(n: int) -> float:
            paths = [f"{folder}/{name}.csv" for name in "xy"]
            for path in paths:
                np.savetxt(path, run.rng(path[-5:], n).normal(size=(n, _COLUMNS)), "%.4f", ",")
            return python("-m", "kms_jax", "test", *paths)

        n, cold = run["n"], command(run["n"] * 9 // 10)
        for _ in range(run["repeats"]):
            yield {"task": "import jax", "seconds": python("-c", "import jax")}
            first = in_new_process(_calls, "two_sample_test", [(n, n)])["first"]
            yield {"task": "first two_sample_test", "seconds": first}
            yield {"task": "kms-jax test, cache of another size", "seconds": command(n)}
        yield {"task": "kms-jax test, empty cache", "seconds": cold}


def sweep(task: str, count: int) -> Row:
    """A first call on 300 rows a sample, and then 300 rows against so many other sizes."""
    others = np.linspace(40, max(400, 40 + count), count).astype(int).tolist()
    return in_new_process(_calls, task, [(300, m) for m in (300, *others)])


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    return _start_up(run) if cell["table"] == "start_up" else [sweep(cell["task"], cell["sizes"])]


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    outputs = dict(tables)
    if "start_up" in tables:
        medians = tables["start_up"].groupby("task", sort=False, as_index=False).seconds.median()
        outputs["start_up"] = medians.assign(ratio=medians.seconds / medians.seconds[0])
    return outputs


EXPERIMENT = Experiment(
    "benchmark_start",
    {
        "paper": {
            "sweeps": [*([task, 40] for task in TASKS), ["two_sample_test", 1000]],
            "n": 500,
            "repeats": 7,
        },
        "quick": {"sweeps": [["two_sample_test", 40]], "repeats": 3},
        "smoke": {"sweeps": [["distance", 2]], "repeats": 0},
    },
    lambda run: [
        *[{"table": "start_up"}] * bool(run["repeats"]),
        *({"table": "sizes", "task": task, "sizes": count} for task, count in run["sweeps"]),
    ],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
