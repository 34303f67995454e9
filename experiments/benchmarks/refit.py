"""The time of the refit test, in units of one NumPy MMD test on 300 rows and 30 columns."""

import functools
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

import kms_jax as kms
from experiments.benchmarks.speed import numpy_mmd_pvalue
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run, time_calls


def _mirror_loop(x: np.ndarray, y: np.ndarray, solver: Any, count: int) -> Callable[[], Any]:
    """What a user could write instead: one compiled pipeline, called for each permutation."""

    @jax.jit
    def pipeline(rows: jax.Array) -> jax.Array:
        problem = kms.sdr.relax(rows[: len(x)], rows[len(x) :])
        reduced = kms.sdr.reduce_rank(problem, solver.solve(problem).factor, tolerance=None)
        return kms.sdr.round_to_witness(problem, reduced.factor, num_draws=0, num_steps=0).value

    rng, pooled = np.random.default_rng(0), np.concatenate([x, y])
    return lambda: [float(pipeline(rng.permutation(pooled))) for _ in range(count + 1)]


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    """One cell times all, so that every ratio is within one run."""
    x, y = run.rng().normal(size=(2, run["n"], 30)).astype(np.float32)
    count, few = run["permutations"], run["mirror_permutations"]
    small = x[: run["mirror_n"]], y[: run["mirror_n"]]
    solver = kms.sdr.MirrorAscent(kms.transport.Entropic(), run["mirror_steps"])
    refit = functools.partial(kms.two_sample_test, key=run.key(), method="refit")
    mirror = functools.partial(refit, *small, solver=solver, num_permutations=few)
    calls: dict[str, tuple[Callable[[], Any], int]] = {
        "NumPy MMD": (lambda: numpy_mmd_pvalue(x, y, count), 5 * run["repeats"]),
        "refit": (lambda: refit(x, y, num_permutations=count), run["repeats"]),
        "mirror, rank 32": (lambda: mirror(rank=32), 1),
        "mirror": (mirror, 1),
        "mirror, in a Python loop": (_mirror_loop(*small, solver, few), 1),
    }
    for name, (call, repeats) in calls.items():
        # BLAS threads spin for a while after a call, which would slow the next method.
        time.sleep(0.5)
        yield {"method": name} | time_calls(call, repeats)


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    table = tables["results"]
    table = table.assign(ratio=table.seconds / table.seconds[0])
    return {"refit": table[["method", "seconds", "ratio", "first_seconds"]]}


EXPERIMENT = Experiment(
    "benchmark_refit",
    {
        "paper": {
            "n": 300,
            "permutations": 499,
            "mirror_n": 100,
            "mirror_permutations": 99,
            "mirror_steps": 50,
            "repeats": 7,
        },
        "quick": {"mirror_permutations": 19, "repeats": 3},
        "smoke": {"n": 8, "permutations": 19, "mirror_n": 8, "mirror_steps": 2, "repeats": 1},
    },
    lambda run: [{"n": run["n"]}],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
