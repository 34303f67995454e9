"""`estimate` on pairs with a known distance: its coverage and error, its scores, and its cost."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import kms_jax as kms
from experiments.benchmarks.images import digit_features
from experiments.benchmarks.problems import distributions
from experiments.common.datasets import CONTROL
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run, time_calls
from experiments.common.processes import in_new_process, peak_gib

_PAIRS = distributions.SETTLED_ON | distributions.HELD_OUT
_CONTROL_CELLS, _IMAGES, _NOISE_IMAGES = 600, 1000, 20
_DROPPED_DIGITS, _JUNK_SHARE, _WITNESSES = 3, 0.03, 4
# Trials of more pooled rows take about a second each.
_MANY_ROWS = 2000


@functools.cache
def _known(run: Run, name: str) -> tuple[distributions.KnownPair, kms.Kernel, float]:
    pair = _PAIRS[name](run.data)
    return pair, pair.kernel(), pair.distance(kms.Ascent(*run["search"]))


def _coverage(run: Run, cell: Cell) -> Iterable[Row]:
    (pair, kernel, truth), rng = _known(run, cell["pair"]), run.rng(cell)
    estimates, distances, proved = [], [], []
    share = run["large_share"] if cell["n"] + cell["m"] > _MANY_ROWS else 1
    trials, compared = (math.ceil(share * run[name]) for name in ("trials", "compared_trials"))
    for trial in range(trials):
        drawn = pair.draw(rng, cell["n"], cell["m"])
        estimate = functools.partial(kms.estimate, **drawn, key=run.key(cell, trial), kernel=kernel)
        # Rows are drawn from finitely many, and so repeat.
        with warnings.catch_warnings(action="ignore"):
            found = estimate()
            if trial < compared and drawn["x_weights"] is None:
                proved.append(jax.device_get(estimate(proved=True)))
        estimates.append([float(part) for part in (found.value, found.lower, found.upper)])
        if trial < compared:
            distances.append(float(kms.distance(**drawn, kernel=kernel).value))
    value, lower, upper = np.transpose(estimates)
    if proved:
        width, bounds = np.mean((upper - lower)[:compared]), np.array([e.lower for e in proved])
        yield {
            "table": "proved",
            "misses": np.sum(bounds > truth),
            "trials": len(bounds),
            "widening": (np.mean(upper[:compared]) - bounds.mean()) / width,
        }
    yield {
        "held_out": cell["pair"] in distributions.HELD_OUT,
        "truth": truth,
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
        "too_high": np.mean(lower > truth),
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


def _witnesses(run: Run, cell: Cell) -> Iterable[Row]:
    """A model drops some digits, other ones each time, and makes junk. Under the null, neither."""
    (features, labels, junk), rng, n = digit_features(run), run.rng(cell), cell["n"]
    aucs, false_findings = [], []
    for trial in range(run["witness_trials"]):
        estimate = functools.partial(
            kms.estimate, key=run.key(cell, trial), num_witnesses=cell["witnesses"]
        )
        real, rest = np.split(rng.permutation(len(labels)), [n])
        false_findings.append(estimate(features[real], features[rest[:n]]).lowers.any())
        dropped = rng.choice(10, _DROPPED_DIGITS, replace=False)
        made = features[rest[~np.isin(labels[rest], dropped)][:n]]
        is_junk = np.arange(len(made)) < _JUNK_SHARE * len(made)
        made[is_junk] = rng.permutation(junk)[: is_junk.sum()]
        found, is_kept = estimate(features[real], made), ~np.isin(labels[real], dropped)
        scores, rivals = np.asarray(found.x_scores), (labels[real] == dropped[:, None]) | is_kept
        of_digits = sorted(roc_auc_score(~is_kept[own], scores[own]) for own in rivals)
        aucs.append([*of_digits, roc_auc_score(is_junk, found.y_scores)])
    names = "hardest_digit", "middle_digit", "easiest_digit", "junk"
    yield dict(zip(names, np.mean(aucs, axis=0), strict=True)) | {
        "all_above_0.85": np.mean(np.min(aucs, axis=1) >= 0.85),
        "false_findings": np.mean(false_findings),
    }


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
    "witnesses": _witnesses,
    "cost": _cost,
}


def _cells(run: Run) -> list[Cell]:
    cells: dict[str, list[Any]] = {
        "coverage": [
            {"pair": name, "n": n, "m": m} for n, m in run["sizes"] for name in run["pairs"]
        ],
        "knockout": [{"target": t, "n": n} for t in (CONTROL, "JAK2") for n in (15, 400)],
        "scores": [{}],
        "witnesses": [{"n": n, "witnesses": k} for n in run["digits"] for k in (1, _WITNESSES)],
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
    if "proved" in tables:
        rows = tables["proved"]
        rows = outputs["proved_cells"] = rows.assign(
            size=rows.n.astype(str) + " v " + rows.m.astype(str)
        )
        outputs["proved"] = rows.pivot_table("widening", "pair", "size", sort=False).reset_index()
    return outputs


EXPERIMENT = Experiment(
    "benchmark_estimate",
    {
        "paper": {
            "tables": list(_TABLES),
            "pairs": list(_PAIRS),
            "sizes": [[10, 500], [30, 30], [100, 100], [500, 500], [2000, 2000]],
            "trials": 400,
            # `distance` and the proved bound run on the first of the trials only.
            "compared_trials": 50,
            # The largest samples get this share of both.
            "large_share": 0.25,
            # The starts and steps that find the pairs' own distance.
            "search": [64, 300],
            "shuffles": 100,
            "digits": [1000],
            "witness_trials": 60,
            "classifier_epochs": 10,
            "shapes": [[1000, 30], [1000, 784], [100_000, 100]],
        },
        "quick": {
            "sizes": [[100, 100]],
            "trials": 50,
            "search": [16, 60],
            "shuffles": 5,
            "witness_trials": 3,
        },
        "smoke": {
            "tables": ["coverage", "scores"],
            "pairs": ["null: digits", "dropped digit"],
            "sizes": [[40, 40]],
            "trials": 2,
            "digits": [150],
            "witness_trials": 1,
            "classifier_epochs": 1,
            "shuffles": 1,
        },
    },
    _cells,
    lambda run, cell: _TABLES[cell["table"]](run, cell),
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
