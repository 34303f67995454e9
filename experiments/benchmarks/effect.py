"""`compare`'s share of rows that differ, on shifts and flags whose total variation is known."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

import kms_jax as kms
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run

_COLUMNS, _FEW_ROWS = 10, 200


def _shifted(run: Run, cell: Cell, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    truth, moved = cell["truth"], cell["moved"]
    x, y = rng.normal(size=(2, run["n"], _COLUMNS))
    return x, y + 2 * ndtri((1 + truth) / 2) / np.sqrt(moved) * (np.arange(_COLUMNS) < moved)


def _flagged(cell: Cell, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A flag and a column that did not change, with 100 times as many rows in x."""
    x, y = (
        np.column_stack([rng.random(n) < share, rng.normal(size=n)])
        for n, share in ((100 * _FEW_ROWS, cell["x_share"]), (_FEW_ROWS, cell["y_share"]))
    )
    return x, y


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    rng, truth, is_flag, effects = run.rng(cell), cell["truth"], "x_share" in cell, []
    for trial in range(run["flag_trials" if is_flag else "trials"]):
        x, y = _flagged(cell, rng) if is_flag else _shifted(run, cell, rng)
        found = kms.compare(x, y, key=run.key(cell, trial), num_permutations=19).effect
        effects.append((found.value, found.lower))
    values, lowers = np.transpose(effects)
    yield {"value": values.mean(), "lower": lowers.mean(), "covered": np.mean(lowers <= truth)}


def _cells(run: Run) -> list[Cell]:
    shifts = [{"truth": truth, "moved": moved} for truth, moved in run["shifts"]]
    return shifts + [
        {"table": "flags", "x_share": a, "y_share": b, "truth": abs(a - b)} for a, b in run["flags"]
    ]


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    return {"effect" if name == "results" else name: table for name, table in tables.items()}


EXPERIMENT = Experiment(
    "benchmark_effect",
    {
        "paper": {
            # The total variation, and the number of columns that share the shift.
            "shifts": [[0, 1], [0.1, 10], [0.2, 1], [0.2, 10], [0.5, 10], [0.8, 1]],
            "n": 2000,
            "trials": 100,
            "flags": [[0.08, 0.022], [0.022, 0.08]],
            "flag_trials": 400,
        },
        "quick": {"trials": 10, "flag_trials": 10},
        "smoke": {"shifts": [[0.5, 1]], "n": 60, "trials": 1, "flags": []},
    },
    _cells,
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
