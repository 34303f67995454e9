"""`compare`'s share of rows that differ, on normal shifts whose total variation is known."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

import kms_jax as kms
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run

_COLUMNS = 10


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    rng, truth, moved = run.rng(cell), cell["truth"], cell["moved"]
    shift = 2 * ndtri((1 + truth) / 2) / np.sqrt(moved) * (np.arange(_COLUMNS) < moved)
    effects = []
    for trial in range(run["trials"]):
        x, y = rng.normal(size=(2, run["n"], _COLUMNS))
        found = kms.compare(x, y + shift, key=run.key(cell, trial), num_permutations=19).effect
        effects.append((found.value, found.lower))
    values, lowers = np.transpose(effects)
    yield {"value": values.mean(), "lower": lowers.mean(), "covered": np.mean(lowers <= truth)}


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    return {"effect": tables["results"]}


EXPERIMENT = Experiment(
    "benchmark_effect",
    {
        "paper": {
            # The total variation, and the number of columns that share the shift.
            "shifts": [[0, 1], [0.1, 10], [0.2, 1], [0.2, 10], [0.5, 10], [0.8, 1]],
            "n": 2000,
            "trials": 100,
        },
        "quick": {"trials": 10},
        "smoke": {"shifts": [[0.5, 1]], "n": 60, "trials": 1},
    },
    lambda run: [{"truth": truth, "moved": moved} for truth, moved in run["shifts"]],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
