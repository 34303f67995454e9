"""Time, memory, accuracy, level and power on the low-rank path."""

import functools
from collections.abc import Iterable, Mapping

import jax
import numpy as np
import pandas as pd

import kms_jax as kms
from experiments.common import problems
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run, time_calls
from experiments.common.methods import POOLED, rejection_rate
from experiments.common.problems import Draw, Pair
from experiments.common.processes import in_new_process, peak_gib

_DIMENSION, _NARROW = 100, 30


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


def _faint(name: str, n: int) -> Draw:
    """The changes shrink with the sample, so that they stay about as hard to see."""
    unit = n**-0.5
    sizes = {
        "mean": (0.5 * unit, 1, 0),
        "scale": (0, 1 + 0.3 * unit, 0),
        "spike": (0, 1, 0.2 * unit),
    }
    return _normal(*sizes.get(name, ()))


def _measure(task: str, n: int, columns: int) -> Row:
    x, y = np.random.default_rng(0).standard_normal((2, n, columns), np.float32)
    y += 0.1
    call = (
        kms.distance
        if task == "distance"
        else functools.partial(kms.two_sample_test, key=jax.random.key(0))
    )
    timing = time_calls(lambda: call(x, y), 1 if task == "distance" else 3)
    return timing | {"peak_gib": peak_gib()}


def _cells(run: Run) -> list[Cell]:
    costs = [(task, n, _DIMENSION) for task in ("distance", "test") for n in run["sizes"]]
    costs += [("test", n, _NARROW) for n in run["narrow_sizes"]]
    cells: list[Cell] = [
        {"table": "cost", "task": task, "n": n, "columns": columns} for task, n, columns in costs
    ]
    cells += [{"table": "accuracy", "problem": name} for name in [*_CLEAR, *run["problems"]]]
    cells += [
        {"table": "power", "n": n, "path": path, "problem": name}
        for n, path in run["paths"]
        for name in run["faint"]
    ]
    return [cell for cell in cells if cell["table"] in run["tables"]]


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    if cell["table"] == "cost":
        yield in_new_process(_measure, cell["task"], cell["n"], cell["columns"])
        return
    name, n, rank = cell["problem"], run["n"], run["rank"]
    if cell["table"] == "accuracy":
        x, y = (_CLEAR.get(name) or problems.named(name, run.data))(run.rng(name), n)
        dense = kms.distance(x, y, rank=2 * n).value
        yield {"dense": dense, "share_kept": kms.distance(x, y, rank=rank).value / dense}
        return
    run = run.with_settings(trials=run["null_trials" if name == "null" else "trials"])
    n, draw = cell["n"], _faint(name, cell["n"])
    yield rejection_rate(
        run, POOLED, draw, n, name, rank=2 * n if cell["path"] == "dense" else None
    )


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    outputs = dict(tables)
    # Folders of format 1 have one number of columns, and their rates side by side already.
    if "path" in tables.get("power", ()):
        rates = tables["power"].pivot(index=["n", "path"], columns="problem", values="rate")
        outputs["power"] = rates.reset_index()
    if "cost" in tables:
        cost = tables["cost"].assign(columns=tables["cost"].get("columns", _DIMENSION))
        outputs["cost"] = cost.assign(
            ratio=cost.seconds / cost.groupby(["task", "columns"]).seconds.transform("first")
        )
    return outputs


EXPERIMENT = Experiment(
    "benchmark_scale",
    {
        "paper": {
            "tables": ["cost", "accuracy", "power"],
            "sizes": [10_000, 100_000],
            "narrow_sizes": [100_000, 1_000_000],
            "paths": [[600, "dense"], [600, "bins"], [20_000, "bins"]],
            "faint": ["null", "mean", "scale", "spike"],
            "problems": ["circles", "covariance shift", "MNIST", "CIFAR-10"],
            "n": 2000,
            "rank": 512,
            "trials": 100,
            "null_trials": 1000,
            "permutations": 99,
        },
        "quick": {"tables": ["cost", "accuracy"], "sizes": [3000, 10_000], "narrow_sizes": []},
        "smoke": {"tables": ["accuracy"], "problems": [], "n": 20, "rank": 8},
    },
    _cells,
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
