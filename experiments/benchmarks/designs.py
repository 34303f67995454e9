"""`compare` under clusters, strata, pairs and blocks: its level, and its effect's coverage."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

import kms_jax as kms
from experiments.benchmarks.problems.designs import DESIGNS
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run

_LEVEL = 0.05


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    rng, share, outcomes = run.rng(cell), cell["share"], []
    for trial in range(run["trials" if share else "null_trials"]):
        before, after, options = DESIGNS[cell["design"]](rng, share)
        key, count = run.key(cell, trial), run["permutations"]
        found = kms.compare(before, after, key=key, num_permutations=count, **options)
        smallest = min(min(column.pvalue, column.relation_pvalue) for column in found.columns)
        effect = found.effect
        outcomes.append(
            (found.reject, smallest <= _LEVEL, effect.value, effect.lower, effect.lower <= share)
        )
    names = "rejected", "any column", "value", "lower", "covered"
    yield dict(zip(names, np.mean(outcomes, axis=0), strict=True))


def _cells(run: Run) -> list[Cell]:
    cells = [{"design": name, "share": share} for share in run["shares"] for name in run["designs"]]
    # Other benchmarks have the level of rows that are not grouped.
    return [cell for cell in cells if cell["share"] or not cell["design"].startswith("rows")]


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    results = tables["results"]
    return {
        "level": results[results.share == 0][["design", "rejected", "any column"]],
        "effect": results[results.share > 0].drop(columns="any column"),
    }


EXPERIMENT = Experiment(
    "benchmark_designs",
    {
        "paper": {
            "designs": list(DESIGNS),
            # Of the second table's rows that have changed.
            "shares": [0, 0.3],
            "null_trials": 1000,
            "trials": 300,
            "permutations": 99,
        },
        "quick": {"null_trials": 100, "trials": 20},
        "smoke": {"designs": ["blocks, equal"], "null_trials": 1, "trials": 1},
    },
    _cells,
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
