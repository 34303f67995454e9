"""False findings on dependent rows under the defaults, and what the rule costs sorted rows."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import kms_jax as kms
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run

_COLUMNS, _BURN_IN, _VISITS = 4, 300, 5
# Each fault run of the plant begins with so many normal rows.
_NORMAL_ROWS = 160
_PERIODS = "2024-01-15", "2024-02-15", "2024-03-15"

Draw = Callable[[Run, np.random.Generator, int], list[np.ndarray]]


def _filtered(moving: Any, recursive: Any) -> Draw:
    def draw(run: Run, rng: np.random.Generator, count: int) -> list[np.ndarray]:
        noise = rng.normal(size=(count, _BURN_IN + run["rows"], _COLUMNS))
        return list(lfilter(moving, recursive, noise, axis=1)[:, _BURN_IN:])

    return draw


def _subjects(run: Run, rng: np.random.Generator, count: int) -> list[np.ndarray]:
    means = rng.normal(size=(count, run["few_rows"] // _VISITS, _COLUMNS)).repeat(_VISITS, axis=1)
    return list(means + rng.normal(size=means.shape))


def _copied(run: Run, rng: np.random.Generator, count: int) -> list[np.ndarray]:
    return [
        rng.choice(own, len(own)) for own in rng.normal(size=(count, run["few_rows"], _COLUMNS))
    ]


def _plant(run: Run, rng: np.random.Generator, count: int) -> list[np.ndarray]:
    normal = run.data.plant(0)
    runs = [run.data.plant(fault)[:_NORMAL_ROWS] for fault in range(1, 22, 2)]
    runs += np.split(normal, len(normal) // _NORMAL_ROWS)
    chosen = rng.choice(len(runs), count, replace=False)
    return [(runs[index] - normal.mean(axis=0)) / normal.std(axis=0) for index in chosen]


_DEPENDENT: dict[str, Draw] = {
    **{f"AR(1) {rho}": _filtered([1], [1, -rho]) for rho in (0.3, 0.6, 0.9)},
    "moving average of 5": _filtered(np.ones(5), [1]),
    "subjects": _subjects,
    "copied rows": _copied,
    "plant": _plant,
}


def _sorted(order: str, run: Run, rng: np.random.Generator, shift: float) -> np.ndarray:
    """Ten classes, and a factor that all columns share."""
    classes = rng.integers(10, size=run["few_rows"])
    rows = rng.normal(size=(len(classes), _COLUMNS)) + rng.normal(size=(len(classes), 1))
    rows += np.random.default_rng(0).normal(size=(10, _COLUMNS))[classes]
    rows[:, 0] = rows[:, 0].round()
    rows[:, -1] += shift
    keys: dict = {
        "as drawn": [],
        "one key": [rows[:, 1]],
        "two keys": rows.T[1::-1],
        "class": [classes],
    }
    return rows[np.lexsort([np.arange(len(rows)), *keys[order]])]


def _as_table(problem: str, samples: list[np.ndarray], rng: np.random.Generator) -> pd.DataFrame:
    table = pd.DataFrame(np.concatenate(samples)).add_prefix("v")
    table["day"] = np.repeat(_PERIODS[: len(samples)], len(samples[0]))
    if problem != "subjects":
        return table
    # Only their identifier then shows who is who.
    return table.assign(patient_id=table.index // _VISITS).sample(frac=1, random_state=rng)


def _finds(run: Run, cell: Cell, rng: np.random.Generator, key: Any) -> bool:
    problem, method, options = cell["problem"], cell["method"], {"key": key}
    samples = _DEPENDENT[problem](run, rng, 2 + (method == "groups"))
    if method == "estimate":
        return bool(kms.estimate(*samples, **options).lower > 0)
    options["num_permutations"] = run["permutations"]
    if method == "test":
        return bool(kms.two_sample_test(*samples, **options).reject)
    table = _as_table(problem, samples, rng)
    if method == "groups":
        return kms.compare_groups(table, "day", period="month", **options).reject
    return kms.compare(*(own for _, own in table.groupby("day")), **options).reject


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    rng, keys = run.rng(cell), [run.key(cell, trial) for trial in range(run["trials"])]
    if cell["table"] == "level":
        yield {"share": np.mean([_finds(run, cell, rng, key) for key in keys])}
        return
    found: list[Any] = []
    for key in keys:
        x, y = (_sorted(cell["order"], run, rng, shift) for shift in (0, run["shift"]))
        test = functools.partial(
            kms.two_sample_test, x, y, key=key, num_permutations=run["permutations"]
        )
        result = test()
        is_same = result.block_size + result.num_copies == 1
        found.append(
            (not is_same, result.reject, (result if is_same else test(block_size=1)).reject)
        )
    yield dict(
        zip(("rule applied", "power", "as independent"), np.mean(found, axis=0), strict=True)
    )


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    level = tables["level"].pivot_table("share", "problem", "method", sort=False)
    return dict(tables) | {"level": level.reset_index()}


EXPERIMENT = Experiment(
    "benchmark_dependence",
    {
        "paper": {
            "problems": list(_DEPENDENT),
            "methods": ["test", "estimate", "compare", "groups"],
            "orders": ["as drawn", "one key", "two keys", "class"],
            "rows": 1000,
            "few_rows": 300,
            "shift": 0.3,
            "trials": 200,
            "permutations": 199,
        },
        "quick": {"trials": 20},
        "smoke": {"problems": ["subjects"], "methods": ["test"], "orders": ["class"], "trials": 2},
    },
    lambda run: [
        *(
            {"table": "level", "problem": problem, "method": method}
            for method in run["methods"]
            for problem in run["problems"]
        ),
        *({"table": "sorted", "order": order} for order in run["orders"]),
    ],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
