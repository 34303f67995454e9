"""The default test's power on twelve published problems, beside the best published figure."""

from collections.abc import Iterable, Mapping

import jax
import numpy as np
import pandas as pd

import kms_jax as kms
from experiments.benchmarks.ingredients import ablate, all_scores, summarize
from experiments.benchmarks.problems.published import PUBLISHED
from experiments.common import style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run
from experiments.common.methods import map_trials


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    def test(x: np.ndarray, y: np.ndarray, key: jax.Array) -> tuple:
        result = kms.two_sample_test(x, y, key=key, num_permutations=run["permutations"])
        return result.reject, all_scores(result)

    draw, rows, record = PUBLISHED[cell["problem"]]
    rejects, scores = map_trials(run, test, draw, rows, run["trials"], cell["problem"])
    yield {"rows": rows, "record": record, "ours": rejects.mean()}
    yield from ({"table": "ablation"} | row for row in ablate(scores))


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    power = tables["results"].set_index("problem")[["record", "ours"]]
    power["lead"] = power.ours - power.record
    power.loc["mean"] = power.mean()
    return {
        "power": power.map("{:.2f}".format).reset_index(),
        "ablation": summarize(style.wide(tables["ablation"], "problem", "without", "power")),
    }


EXPERIMENT = Experiment(
    "benchmark_published",
    {
        "paper": {"problems": list(PUBLISHED), "trials": 500, "permutations": 199},
        "quick": {"trials": 20},
        "smoke": {"problems": ["blob"], "trials": 2},
    },
    lambda run: [{"problem": name} for name in run["problems"]],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
