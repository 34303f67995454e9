"""Power on nine fixed problems, and the type-I error on awkward nulls, for every test."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from experiments.common import problems, style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run
from experiments.common.methods import TESTS, rejection_rate
from experiments.common.problems import Draw, Pair


def _blobs(rng: np.random.Generator, n: int) -> Pair:
    x, y = rng.normal(size=(2, n, 2))
    y[:, 1] = 0.8 * y[:, 0] + 0.6 * y[:, 1]
    return x + 10 * rng.integers(3, size=(n, 2)), y + 10 * rng.integers(3, size=(n, 2))


def _normal(dimension: int, shift: float = 0, scale: float = 1) -> Draw:
    return lambda rng, n: (
        rng.normal(size=(n, dimension)),
        rng.normal(shift, scale, (n, dimension)),
    )


# The problem, or its name; and its size as a multiple of the setting `n`.
_ALTERNATIVES: dict[str, tuple[Draw | str, float]] = {
    "covariance shift 0.01": (problems.covariance_shift(0.01), 1),
    "covariance shift 0.03": (problems.covariance_shift(0.03), 1),
    "mixture": ("mixture", 1),
    "mixture, twice the rows": ("mixture", 2),
    "MNIST, half the rows": ("MNIST", 0.5),
    "MNIST": ("MNIST", 1),
    "mean shift 0.05, d = 100": (_normal(100, shift=0.05), 1),
    "scale 1.03, d = 50": (_normal(50, scale=1.03), 1),
    "blobs": (_blobs, 1),
}


def _null(name: str) -> Draw:
    def draw(rng: np.random.Generator, _: int) -> Pair:
        n, m = {"90 against 17": (90, 17), "5 against 5": (5, 5)}.get(name, (40, 40))
        rows: np.ndarray = rng.normal(size=(n + m, 5))
        if name == "binary":
            rows = 1.0 * (rows > 0.8)
        elif name == "mostly repeated":
            rows *= rng.random((n + m, 1)) < 0.15
        elif name == "Cauchy":
            rows = rng.standard_cauchy(rows.shape)
        elif name == "offset 1e5":
            rows += 1e5
        x, y = rows[:n], rows[n:]
        return (x[x[:, 0].argsort()], y[(-y[:, 0]).argsort()]) if name == "sorted" else (x, y)

    return draw


_NULLS = [
    "binary",
    "mostly repeated",
    "sorted",
    "Cauchy",
    "offset 1e5",
    "90 against 17",
    "5 against 5",
]


def _cells(run: Run) -> list[Cell]:
    names = [name for name in (*_ALTERNATIVES, *_NULLS) if name in (run["problems"] or [name])]
    return [{"method": method, "problem": name} for method in run["methods"] for name in names]


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    name = cell["problem"]
    if name in _NULLS:
        run = run.with_settings(trials=run["null_trials"])
        yield {"table": "level"} | rejection_rate(run, cell["method"], _null(name), 0, name)
        return
    draw, size = _ALTERNATIVES[name]
    draw = problems.named(draw, run.data) if isinstance(draw, str) else draw
    yield {"table": "power"} | rejection_rate(run, cell["method"], draw, int(size * run["n"]), name)


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    outputs = {}
    for name, table in tables.items():
        rates = style.wide(table, "problem", "method", "rate")
        rates.loc["mean"] = rates.mean()
        outputs[name] = rates.map(("{:.2f}" if name == "power" else "{:.3f}").format).reset_index()
    return outputs


EXPERIMENT = Experiment(
    "benchmark_power",
    {
        "paper": {
            "n": 200,
            "trials": 200,
            "null_trials": 1000,
            "permutations": 199,
            "methods": [*TESTS, "KMS plain", "KMS subspaces"],
            "problems": [],
        },
        "quick": {"trials": 10, "null_trials": 50},
        "smoke": {
            "n": 16,
            "trials": 2,
            "null_trials": 2,
            "permutations": 19,
            "methods": ["MMD"],
            "problems": ["blobs", "binary"],
        },
    },
    _cells,
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
