"""Time, memory, accuracy, level and power on the low-rank path."""

import concurrent.futures
import functools
import multiprocessing
import resource
import sys
from collections.abc import Iterable, Mapping

import jax
import numpy as np
import pandas as pd

import kms_jax as kms
from experiments.common import problems
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run, time_calls
from experiments.common.methods import POOLED, rejection_rate
from experiments.common.problems import Draw, Pair

_DIMENSION = 100


def _normal(shift: float = 0, scale: float = 1, spike: float = 0) -> Draw:
    def draw(rng: np.random.Generator, n: int) -> Pair:
        x, y = problems.covariance_shift(spike, _DIMENSION)(rng, n)
        return x, scale * y + shift

    return draw


_CLEAR = {
    "mean 0.3": _normal(0.3),
    "mean 0.1": _normal(0.1),
    "scale 1.3": _normal(scale=1.3),
    "null": _normal(),
}
_FAINT = {
    "null": _normal(),
    "mean 0.015": _normal(0.015),
    "scale 1.005": _normal(scale=1.005),
    "spike 0.003": _normal(spike=0.003),
}


def _measure(task: str, n: int) -> Row:
    x, y = np.random.default_rng(0).standard_normal((2, n, _DIMENSION), np.float32)
    y += 0.1
    call = (
        kms.distance
        if task == "distance"
        else functools.partial(kms.two_sample_test, key=jax.random.key(0))
    )
    timing = time_calls(lambda: call(x, y), 1 if n > 50_000 else 3)
    # Linux counts in KiB, and macOS in bytes.
    unit = 1 if sys.platform == "darwin" else 2**10
    return timing | {"peak_gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30}


def _cells(run: Run) -> list[Cell]:
    cells: list[Cell] = [
        {"table": "cost", "task": task, "n": n}
        for task in ("distance", "test")
        for n in run["sizes"]
    ]
    cells += [{"table": "accuracy", "problem": name} for name in [*_CLEAR, *run["problems"]]]
    cells += [{"table": "power", "problem": name} for name in _FAINT]
    return [cell for cell in cells if cell["table"] in run["tables"]]


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    if cell["table"] == "cost":
        # Only a new process has a peak of its own.
        context = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
            yield pool.submit(_measure, cell["task"], cell["n"]).result()
        return
    name, n, rank = cell["problem"], run["n"], run["rank"]
    if cell["table"] == "accuracy":
        x, y = (_CLEAR.get(name) or problems.named(name, run.data))(run.rng(name), n)
        dense = kms.distance(x, y, rank=2 * n).value
        yield {"dense": dense, "share_kept": kms.distance(x, y, rank=rank).value / dense}
        return
    low_rank = run.with_settings(trials=run["null_trials" if name == "null" else "trials"])
    yield {
        "low_rank": rejection_rate(low_rank, POOLED, _FAINT[name], n, name, rank=rank)["rate"],
        "dense": None
        if name == "null"
        else rejection_rate(run, POOLED, _FAINT[name], n, name)["rate"],
    }


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    outputs = dict(tables)
    if "cost" in tables:
        cost = tables["cost"]
        outputs["cost"] = cost.assign(
            ratio=cost.seconds / cost.groupby("task").seconds.transform("first")
        )
    return outputs


EXPERIMENT = Experiment(
    "benchmark_scale",
    {
        "paper": {
            "tables": ["cost", "accuracy", "power"],
            "sizes": [10_000, 100_000],
            "problems": ["circles", "covariance shift", "MNIST", "CIFAR-10"],
            "n": 2000,
            "rank": 512,
            "trials": 40,
            "null_trials": 200,
            "permutations": 99,
        },
        "quick": {"tables": ["cost", "accuracy"], "sizes": [3000, 10_000]},
        "smoke": {"tables": ["accuracy"], "problems": [], "n": 20, "rank": 8},
    },
    _cells,
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
