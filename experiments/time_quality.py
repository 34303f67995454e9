"""Time and held-out distance of the paper's three solvers, and of `kms.distance`."""

import functools
import warnings
from collections.abc import Iterable, Mapping
from multiprocessing.connection import Connection
from typing import Any

import jax
import numpy as np
import pandas as pd

import kms_jax as kms
from experiments.common import problems, style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run, timed
from experiments.common.processes import worker
from kms_jax import sdr, transport

# The interior point method refuses more.
_MAX_INTERIOR_ROWS = 80
_MEASURES = ["seconds", "fitted", "held_out"]


def _witness(method: str, steps: int, x: jax.Array, y: jax.Array, key: jax.Array) -> kms.Witness:
    if method == "KMS":
        return kms.distance(x, y, key=key).witness
    problem = sdr.relax(x, y)
    solvers: dict[str, sdr.Solver] = {
        "SDR-Efficient": sdr.MirrorAscent(max_steps=steps),
        "SDR-IPM": sdr.InteriorPoint(),
        "BCD": sdr.BlockCoordinate(),
    }
    factor = solvers[method].solve(problem, key=key).factor
    if method == "SDR-Efficient":
        factor = sdr.reduce_rank(problem, factor, tolerance=None).factor
    return sdr.round_to_witness(problem, factor, num_draws=0, num_steps=0).witness


def _serve(connection: Connection, method: str, steps: int) -> None:
    """For each trial, says when the compiled solver starts, and then sends its row."""
    # The time of a solver that gave up must not be drawn.
    warnings.filterwarnings("error", "The interior point method failed")
    fit, programs = jax.jit(functools.partial(_witness, method, steps)), dict[int, Any]()
    while True:
        (x, x_test), (y, y_test), seed = connection.recv()
        key = jax.random.key(seed)
        if not programs:
            # The first run also loads the solver's libraries.
            programs[len(x)] = fit.lower(x, y, key).compile()
            connection.send("started")
            jax.block_until_ready(programs[len(x)](x, y, key))
        elif len(x) not in programs:
            programs[len(x)] = fit.lower(x, y, key).compile()
        connection.send("started")
        witness, seconds = timed(functools.partial(programs[len(x)], x, y, key))
        connection.send("finished")
        held_out = float(transport.wasserstein_1d(witness(x_test), witness(y_test)))
        fitted = float(transport.wasserstein_1d(witness(x), witness(y)))
        connection.send({"seconds": seconds, "held_out": held_out, "fitted": fitted})


def _await_trial(connection: Connection, budget: float) -> Row | None:
    """The trial's row, or None if the solver is still running after `budget` seconds."""
    while isinstance(message := connection.recv(), str):
        if message == "started" and not connection.poll(budget):
            return None
    return message


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    """Goes up through the sizes, until a trial has to be stopped. Larger sizes get no row."""
    method, draw = cell["method"], problems.named(cell["problem"], run.data)
    sizes = [n for n in run["sizes"] if method != "SDR-IPM" or n <= _MAX_INTERIOR_ROWS]
    with worker(_serve, method, run["mirror_steps"]) as connection:
        for n in sizes:
            rng, spent = run.rng(cell["problem"], n), 0.0
            for trial in range(run["trials"]):
                both = draw(rng, n + run["held_out"])
                parts = (np.split(sample.astype(np.float32), [n]) for sample in both)
                connection.send((*parts, int(rng.integers(2**31))))
                if (row := _await_trial(connection, run["budget_seconds"])) is None:
                    yield {
                        "n": n,
                        "seconds": run["budget_seconds"],
                        "trial": trial,
                        "overrun": True,
                    }
                    return
                yield {"n": n, "trial": trial, "overrun": False} | row
                if (spent := spent + row["seconds"]) > run["seconds_per_size"]:
                    break


def _on_shared_trials(finished: pd.DataFrame) -> pd.DataFrame:
    """Distances vary more between samples than between solvers, so all get the same samples."""
    # Folders of format 1 ran every trial, and did not number them.
    if "trial" not in finished:
        return finished
    # The interior point method solves the same relaxation as mirror ascent, in too few trials.
    others = finished[finished.method != "SDR-IPM"]
    counts = others.groupby(["problem", "n", "trial"]).method.transform("nunique")
    return others[counts == others.groupby(["problem", "n"]).method.transform("nunique")]


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    # A run in which every trial was stopped has no distances.
    table = tables["results"].reindex(columns=tables["results"].columns.union(_MEASURES))
    finished, count = table[~table.overrun], table.problem.nunique()
    shared = _on_shared_trials(finished)
    figure, axes = style.grid(2, count, sharex=True)
    for column, (name, of_problem) in enumerate(table.groupby("problem", sort=False)):
        top, bottom = axes[column], axes[count + column]
        for panel, rows, value in ((top, finished, "seconds"), (bottom, shared, "held_out")):
            for method, part in rows[rows.problem == name].groupby("method", sort=False):
                values = part.groupby("n")[value]
                style.curve(panel, method, list(values.groups), values.mean(), values.sem())
        for method, rows in of_problem[of_problem.overrun].groupby("method", sort=False):
            # Folders of format 1 do not tell an overrun that was seen from one that was foreseen.
            label = f"{method}, " + ("stopped" if "trial" in table else "stopped or not run")
            top.plot(rows.n, rows.seconds, "x", color=style.colour(method), ms=8, label=label)
        top.set(title=name, yscale="log", ylabel="seconds")
        bottom.set(xlabel="rows per sample", ylabel="held-out $W_2$")
        style.log_sizes(bottom, of_problem.n)
    style.legend(figure)

    def summarize(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
        groups = rows.groupby(keys, sort=False)
        return groups[_MEASURES].mean().assign(trials=groups.size()).reset_index()

    return {
        "time_quality": figure,
        "largest_size": summarize(shared[shared.n == table.n.max()], ["problem", "method"]),
        "all_sizes": summarize(finished, ["problem", "n", "method"]),
    }


EXPERIMENT = Experiment(
    "time_quality",
    {
        "paper": {
            "problems": ["Gaussian", "MNIST", "CIFAR-10"],
            "methods": ["SDR-Efficient", "SDR-IPM", "BCD", "KMS"],
            "sizes": [10, 20, 40, 80, 200, 500],
            "trials": 20,
            "held_out": 1000,
            "mirror_steps": 100,
            "budget_seconds": 3600,
            # Once a solver has spent this long on one size, it begins no further trial there.
            "seconds_per_size": 3600,
        },
        "quick": {"sizes": [10, 80], "trials": 2, "budget_seconds": 5, "mirror_steps": 40},
        "smoke": {
            "problems": ["MNIST"],
            "methods": ["BCD", "SDR-IPM"],
            "sizes": [6],
            "held_out": 6,
        },
    },
    lambda run: [
        {"problem": name, "method": method} for name in run["problems"] for method in run["methods"]
    ],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
