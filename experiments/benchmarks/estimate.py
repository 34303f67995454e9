"""`estimate` on pairs of laws with a known distance: its coverage, its error, and its cost."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

import kms_jax as kms
from experiments.common import laws
from experiments.common.datasets import CONTROL
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run, time_calls
from experiments.common.processes import in_new_process, peak_gib

_PAIRS = laws.SETTLED_ON | laws.HELD_OUT
_CONTROL_CELLS, _IMAGES, _NOISE_IMAGES = 600, 1000, 20


@functools.cache
def _known(run: Run, name: str) -> tuple[laws.Laws, kms.Kernel, float]:
    pair = _PAIRS[name](run.data)
    return pair, pair.kernel(), pair.distance(kms.Ascent(*run["search"]))


def _coverage(run: Run, cell: Cell) -> Iterable[Row]:
    (pair, kernel, truth), rng = _known(run, cell["pair"]), run.rng(cell)
    estimates, distances = [], []
    for trial in range(run["trials"]):
        x, y = pair.draw(rng, cell["n"], cell["m"])
        found = kms.estimate(x, y, key=run.key(cell, trial), kernel=kernel)
        estimates.append([float(part) for part in (found.value, found.lower, found.upper)])
        if trial < run["compared_trials"]:
            distances.append(float(kms.distance(x, y, kernel=kernel).value))
    value, lower, upper = np.transpose(estimates)
    yield {
        "held_out": cell["pair"] in laws.HELD_OUT,
        "truth": truth,
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
        "value": value.mean(),
        "lower": lower.mean(),
        "upper": upper.mean(),
        "distance": np.mean(distances),
        "width_ratio": np.mean((upper - lower)[: len(distances)]) / np.mean(distances),
        "error": np.sqrt(np.mean((value - truth) ** 2)),
        "distance_error": np.sqrt(np.mean((np.array(distances) - truth) ** 2)),
    }


def _knockout(run: Run, cell: Cell) -> Iterable[Row]:
    """Other cells each time, and the default kernel."""
    (cells, _, targets), rng, found = run.data.screen, run.rng(cell), []
    for trial in range(run["shuffles"]):
        control = rng.permutation(cells[targets == CONTROL])
        y, rest = np.split(control, [min(_CONTROL_CELLS, len(control) // 2)])
        source = rest if cell["target"] == CONTROL else cells[targets == cell["target"]]
        x = rng.permutation(source)[: cell["n"]]
        one = kms.estimate(x, y, key=run.key(cell, trial))
        found.append([kms.distance(x, y).value, one.value, one.lower, one.upper])
    yield dict(zip(("distance", "value", "lower", "upper"), np.mean(found, axis=0), strict=True))


def _scores(run: Run, cell: Cell) -> Iterable[Row]:
    rng, counts = run.rng(cell), []
    for trial in range(run["shuffles"]):
        real, mixed = np.array_split(rng.permutation(run.data.mnist.pixels)[: 2 * _IMAGES], 2)
        places = rng.choice(len(mixed), _NOISE_IMAGES, replace=False)
        mixed[places] = rng.random(mixed[places].shape)
        scores = np.asarray(kms.estimate(real, mixed, key=run.key(cell, trial)).y_scores)
        counts.append(np.isin(np.argsort(-scores)[:_NOISE_IMAGES], places).sum())
    yield {"noise_among_highest": np.mean(counts), "fewest": min(counts)}


def _measure(n: int, columns: int, repeats: int) -> Row:
    x, y = np.random.default_rng(0).standard_normal((2, n, columns), np.float32)
    y += 0.1
    timing = time_calls(lambda: kms.estimate(x, y, key=jax.random.key(0)), repeats)
    timing["peak_gib"] = peak_gib()
    unit = time_calls(lambda: kms.distance(x, y), repeats)["seconds"]
    return timing | {"times_distance": timing["seconds"] / unit}


def _cost(run: Run, cell: Cell) -> Iterable[Row]:
    yield in_new_process(_measure, cell["n"], cell["columns"], 9 if cell["n"] < 10_000 else 1)


_TABLES: dict[str, Callable[[Run, Cell], Iterable[Row]]] = {
    "coverage": _coverage,
    "knockout": _knockout,
    "scores": _scores,
    "cost": _cost,
}


def _cells(run: Run) -> list[Cell]:
    cells: dict[str, list[Any]] = {
        "coverage": [
            {"pair": name, "n": n, "m": m} for n, m in run["sizes"] for name in run["pairs"]
        ],
        "knockout": [{"target": t, "n": n} for t in (CONTROL, "JAK2") for n in (15, 400)],
        "scores": [{}],
        "cost": [{"n": n, "columns": columns} for n, columns in run["shapes"]],
    }
    return [{"table": table} | cell for table in run["tables"] for cell in cells[table]]


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    outputs = dict(tables)
    if "coverage" in tables:
        cells = outputs["cells"] = tables["coverage"]
        errors = cells.error.map("{:.3f}".format) + cells.distance_error.map(" / {:.3f}".format)
        cells = cells.assign(size=cells.n.astype(str) + " v " + cells.m.astype(str), errors=errors)
        null = cells[cells.truth == 0].assign(value_ratio=cells.value / cells.distance)
        shown = {"coverage": cells, "errors": cells, "value_ratio": null, "width_ratio": null}
        for name, rows in shown.items():
            wide = rows.pivot_table(
                name, ["held_out", "pair", "truth"], "size", "first", sort=False
            )
            outputs[name] = wide.reset_index()
    return outputs


EXPERIMENT = Experiment(
    "benchmark_estimate",
    {
        "paper": {
            "tables": list(_TABLES),
            "pairs": list(_PAIRS),
            "sizes": [[10, 500], [30, 30], [100, 100], [500, 500], [2000, 2000]],
            "trials": 400,
            # `distance` runs on the first of the trials only.
            "compared_trials": 50,
            # The starts and steps that find the laws' own distance.
            "search": [64, 300],
            "shuffles": 100,
            "shapes": [[1000, 30], [1000, 784], [100_000, 100]],
        },
        "quick": {"sizes": [[100, 100]], "trials": 50, "search": [16, 60], "shuffles": 5},
        "smoke": {
            "tables": ["coverage", "scores"],
            "pairs": ["null: digits", "dropped digit"],
            "sizes": [[40, 40]],
            "trials": 2,
            "shuffles": 1,
        },
    },
    _cells,
    lambda run, cell: _TABLES[cell["table"]](run, cell),
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
