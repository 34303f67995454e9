"""The running time of every method in testing, change detection and generation."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from experiments.common import detection, networks, problems, style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run, time_calls
from experiments.common.methods import LOSS_SETTINGS, LOSSES, TESTS

_DETECTION, _GENERATION = "detection, one person", "generation, one epoch"


def _cells(run: Run) -> list[Cell]:
    tasks = {n: list(TESTS) for n in run["sizes"]} | {
        _DETECTION: detection.METHODS,
        _GENERATION: LOSSES,
    }
    return [
        {"task": task, "method": method}
        for task, methods in tasks.items()
        for method in methods
        if method in (run["methods"] or methods)
    ]


def _call(run: Run, task: Any, method: str) -> Callable[[], Any]:
    if task == _DETECTION:
        rows = detection.frames(run, 1)
        return lambda: detection.calibrate(run, method, rows, None).run(rows[run["reference"] :])
    if task == _GENERATION:
        return networks.generator_epochs(run, method, 0).__next__
    x, y = problems.named("CIFAR-10", run.data)(run.rng(task), task)
    return lambda: TESTS[method](x, y, key=run.key(), num_permutations=run["permutations"])


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    yield time_calls(_call(run, cell["task"], cell["method"]), run["repeats"])


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    table = tables["results"].assign(
        compile_seconds=lambda timings: timings.first_seconds - timings.seconds
    )
    table["task"] = [
        f"CIFAR-10 test, n = {task}" if str(task).isdigit() else task for task in table.task
    ]
    return {
        value: style.wide(table, "task", "method", value)
        .map(lambda t: "" if pd.isna(t) else f"{t:.2f}")
        .reset_index()
        for value in ("seconds", "compile_seconds")
    }


EXPERIMENT = Experiment(
    "running_time",
    {
        "paper": {
            "sizes": list(range(400, 1001, 100)),
            "methods": [],
            "permutations": 499,
            "repeats": 3,
            "batch_size": 200,
        }
        | detection.SETTINGS
        | LOSS_SETTINGS,
        "quick": {"sizes": [400], "repeats": 1, "alarms": 5},
        "smoke": {"sizes": [8], "methods": ["MMD"]} | detection.SMOKE_SETTINGS,
    },
    _cells,
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
