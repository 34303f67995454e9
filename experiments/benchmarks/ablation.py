"""What each ingredient of the pooled test adds in power.

`--set 'problems=["time"]'` measures instead what each costs.
"""

import functools
from collections.abc import Iterable, Mapping

import jax
import numpy as np
import pandas as pd

import kms_jax as kms
from experiments.benchmarks.ingredients import ALL, ablate, all_scores, summarize
from experiments.benchmarks.problems import development
from experiments.common import problems, style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run, time_calls
from experiments.common.methods import map_trials, rejection_rate
from experiments.common.problems import Draw


def _problems(run: Run) -> dict[str, Draw]:
    return development.synthetic() | (development.real(run.data) if run["real"] else {})


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    def scores(x: np.ndarray, y: np.ndarray, key: jax.Array) -> dict[str, jax.Array]:
        return all_scores(kms.two_sample_test(x, y, key=key, num_permutations=run["permutations"]))

    if cell["problem"] == "time":
        x, y = problems.named("CIFAR-10", run.data)(run.rng(), run["timing_rows"])
        names = list(jax.eval_shape(scores, x, y, run.key()))
        for dropped in [ALL, *names]:
            # The compiler removes whatever only the dropped ingredient needs.
            kept = [name for name in names if name != dropped]
            call = jax.jit(lambda *trial, kept=kept: list(map(scores(*trial).get, kept)))
            timing = time_calls(functools.partial(call, x, y, run.key()), 7)
            yield {"table": "time", "without": dropped} | timing
        return
    draw, label = _problems(run)[cell["problem"]], cell["problem"]
    found = map_trials(run, scores, draw, run["n"], run["trials"], label)
    yield from ablate(found)
    yield {
        "without": "MMD test",
        "power": rejection_rate(run, "MMD", draw, run["n"], label)["rate"],
    }


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    outputs: dict[str, pd.DataFrame] = {}
    if "results" in tables:
        power = style.wide(tables["results"], "problem", "without", "power")
        outputs |= {"power": power.reset_index(), "summary": summarize(power)}
    if "time" in tables:
        times = tables["time"].drop(columns="problem")
        outputs["time"] = times.assign(saved=1 - times.seconds / times.seconds[0])
    return outputs


EXPERIMENT = Experiment(
    "benchmark_ablation",
    {
        "paper": {
            "n": 150,
            "trials": 150,
            "permutations": 199,
            "real": True,
            "timing_rows": 1000,
            "problems": [],
        },
        "quick": {"trials": 20, "problems": ["mean, d = 20", "spike, d = 20", "chain, d = 20"]},
        "smoke": {"trials": 2, "real": False, "problems": ["mean, d = 20"]},
    },
    lambda run: [{"problem": name} for name in run["problems"] or _problems(run)],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
