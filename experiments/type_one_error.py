"""The type-I error on the Gaussian mixture, at level 0.05."""

from collections.abc import Iterable, Mapping

import pandas as pd

from experiments.common import problems, style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run
from experiments.common.methods import POOLED, rejection_rate


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    yield rejection_rate(run, cell["method"], problems.mixture(0), cell["n"], cell["n"])


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    table = tables["results"]
    text = [
        f"{rate:.3f} ± {error:.3f}" for rate, error in zip(table.rate, table.error, strict=True)
    ]
    return {
        "type_one_error": style.wide(table.assign(text=text), "method", "n", "text").reset_index()
    }


EXPERIMENT = Experiment(
    "type_one_error",
    {
        "paper": {
            "methods": ["KMS", POOLED],
            "sizes": [20, 40, 80, 160, 180, 200],
            "trials": 1000,
            "permutations": 499,
        },
        "quick": {"sizes": [20, 80], "trials": 100, "permutations": 99},
        "smoke": {"methods": ["MMD"], "sizes": [8], "trials": 2},
    },
    lambda run: [{"method": method, "n": n} for method in run["methods"] for n in run["sizes"]],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
