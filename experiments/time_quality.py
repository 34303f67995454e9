"""Time and held-out distance of the paper's three solvers, and of `kms.distance`."""

import functools
from collections.abc import Iterable, Mapping

import jax
import numpy as np
import pandas as pd

import kms_jax as kms
from experiments.common import problems, style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run, timed
from kms_jax import sdr, transport

_MAX_INTERIOR_ROWS = 80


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


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    """Goes up through the sizes. One trial over the budget ends that size and the larger ones."""
    method, draw = cell["method"], problems.named(cell["problem"], run.data)
    fit = jax.jit(functools.partial(_witness, method, run["mirror_steps"]))
    overrun, seconds, previous = False, 0.0, 1
    for n in run["sizes"]:
        # The interior point method cannot be interrupted, and grows faster than this forecast.
        forecast = seconds * (n / previous) ** 4
        if method == "SDR-IPM" and (n > _MAX_INTERIOR_ROWS or forecast > run["budget_seconds"]):
            overrun = True
        previous = n
        rng, program = run.rng(cell["problem"], n), None
        for key in [] if overrun else jax.random.split(run.key(n), run["trials"]):
            both = draw(rng, n + run["held_out"])
            (x, x_test), (y, y_test) = (np.split(own.astype(np.float32), [n]) for own in both)
            program = program or fit.lower(x, y, key).compile()
            witness, seconds = timed(functools.partial(program, x, y, key))
            if overrun := seconds > run["budget_seconds"]:
                break
            held_out = transport.wasserstein_1d(witness(x_test), witness(y_test))
            fitted = transport.wasserstein_1d(witness(x), witness(y))
            yield {
                "n": n,
                "seconds": seconds,
                "held_out": held_out,
                "fitted": fitted,
                "overrun": False,
            }
        if overrun:
            yield {"n": n, "seconds": run["budget_seconds"], "overrun": True}


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    table = tables["results"]
    table = table.assign(over=table.groupby(["problem", "method", "n"]).overrun.transform("any"))
    count = table.problem.nunique()
    figure, axes = style.grid(2, count, sharex=True)
    for column, (name, own) in enumerate(table.groupby("problem", sort=False)):
        top, bottom = axes[column], axes[count + column]
        for method, rows in own.groupby("method", sort=False):
            done, over = rows[~rows.over].groupby("n"), rows[rows.overrun]
            for panel, value in ((top, "seconds"), (bottom, "held_out")):
                style.curve(panel, method, list(done.groups), done[value].mean(), done[value].sem())
            if len(over):
                top.plot(
                    over.n,
                    over.seconds,
                    "x",
                    color=style.colour(method),
                    markersize=8,
                    label=f"{method} over budget",
                )
        top.set(title=name, yscale="log", ylabel="seconds")
        bottom.set(xlabel="rows per sample", ylabel="held-out $W_2$")
        style.log_sizes(bottom, own.n)
    style.legend(figure)
    largest = table[~table.over & (table.n == table.n.max())]
    summary = largest.groupby(["problem", "method"], sort=False)[
        ["seconds", "fitted", "held_out"]
    ].mean()
    return {"time_quality": figure, "largest_size": summary.reset_index()}


EXPERIMENT = Experiment(
    "time_quality",
    {
        "paper": {
            "problems": ["Gaussian", "MNIST", "CIFAR-10"],
            "methods": ["SDR-Efficient", "SDR-IPM", "BCD", "KMS"],
            "sizes": [10, 20, 50, 100, 200],
            "trials": 20,
            "held_out": 1000,
            "mirror_steps": 100,
            "budget_seconds": 3600,
        },
        "quick": {"sizes": [10, 100], "trials": 2, "budget_seconds": 5, "mirror_steps": 40},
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
