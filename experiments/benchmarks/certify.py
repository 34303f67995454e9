"""The certificate against tuned mirror ascent, and `distance` against the paper's pipeline."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import kms_jax as kms
from experiments.common import problems
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run, time_calls, timed
from kms_jax import sdr

_RTOL = 0.01
_PIPELINE_STEPS = 200


def _gap(problem: sdr.Problem, solution: sdr.Solution) -> float:
    lower, upper = sdr.bounds(problem, solution)
    return float(upper / lower)


def _compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[[], Any], float]:
    """The call, compiled ahead so that a long one need not run twice, and the time to compile."""
    program, seconds = timed(lambda: jax.jit(function).lower(*arguments).compile())
    return functools.partial(program, *arguments), seconds


def _race(run: Run, x: np.ndarray, y: np.ndarray) -> Row:
    row = time_calls(lambda: kms.certify(x, y), 3)
    certificate = kms.certify(x, y)
    row |= {
        "gap": certificate.upper / certificate.relaxation,
        "width": certificate.upper / certificate.lower,
    }
    # Mirror ascent is not charged for the features, nor for finding a witness.
    problem, attempts, cap = sdr.relax(x, y), [], run["max_steps"]
    for scale in run["step_scales"]:
        solve, _ = _compiled(sdr.MirrorAscent(max_steps=cap, step_scale=scale).solve, problem)
        solution, seconds = timed(solve)
        gap = _gap(problem, solution)
        attempts.append((gap > 1 + _RTOL, seconds, gap, int(solution.num_steps), scale))
        cap = min(cap, int(solution.num_steps))
    names = ("mirror_capped", "mirror_seconds", "mirror_gap", "mirror_steps", "mirror_step_scale")
    return row | dict(zip(names, min(attempts), strict=True))


def _pipeline(x: np.ndarray, y: np.ndarray) -> Row:
    problem = sdr.relax(x, y)
    # A hundred times Theorem 4.4's step: with a constant step, all steps are taken and averaged.
    step_size = float(100 * np.log(2 * len(x)) / np.sqrt(_PIPELINE_STEPS))
    solver = sdr.MirrorAscent(max_steps=_PIPELINE_STEPS, step_size=step_size)
    solution, mirror_seconds = timed(_compiled(solver.solve, problem)[0])
    row: Row = {"mirror_seconds": mirror_seconds}
    for name, tolerance in {"safeguarded": 0.01, "printed": None}.items():
        reduce = functools.partial(sdr.reduce_rank, tolerance=tolerance)
        reduced, row[f"{name}_seconds"] = timed(_compiled(reduce, problem, solution.factor)[0])
        row |= {f"{name}_rank": reduced.rank, f"{name}_kept": reduced.after / reduced.before}
    leading = sdr.round_to_witness(problem, reduced.factor, num_draws=0, num_steps=0).value
    seconds = time_calls(lambda: kms.distance(x, y), 3)["seconds"]
    return row | {
        "start_rank": jnp.sum(reduced.spectra[0] > 1e-6),
        "distance_seconds": seconds,
        "speed_up": (mirror_seconds + row["printed_seconds"]) / seconds,
        "value_ratio": kms.distance(x, y).value / leading,
    }


def _cells(run: Run) -> list[Cell]:
    tasks = [
        *(("race", n) for n in run["sizes"]),
        *(("pipeline", n) for n in run["pipeline_sizes"]),
    ]
    return [
        {"table": table, "n": n, "problem": name} for table, n in tasks for name in run["problems"]
    ]


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    x, y = problems.named(cell["problem"], run.data)(run.rng(cell["problem"]), cell["n"])
    jax.clear_caches()
    yield _race(run, x, y) if cell["table"] == "race" else _pipeline(x, y)


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    race = tables["race"].assign(speed_up=lambda table: table.mirror_seconds / table.seconds)
    means = np.exp(np.log(race.speed_up).groupby(race.n).mean()).reset_index()
    means = means.astype({"n": object})
    means.loc[len(means)] = ["all", np.exp(np.log(race.speed_up).mean())]
    for column in ("gap", "width", "mirror_gap"):
        race[column] = race[column].map("{:.3f}".format)
    return {**tables, "race": race, "geometric_means": means}


EXPERIMENT = Experiment(
    "benchmark_certify",
    {
        "paper": {
            "problems": ["circles", "covariance shift", "mixture", "MNIST", "CIFAR-10", "null"],
            "sizes": [200, 500],
            "pipeline_sizes": [500],
            "step_scales": [1.0, 0.5],
            "max_steps": 120,
        },
        "quick": {"sizes": [100], "pipeline_sizes": [], "step_scales": [1.0]},
        "smoke": {"problems": ["null"], "sizes": [8], "max_steps": 10},
    },
    _cells,
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
