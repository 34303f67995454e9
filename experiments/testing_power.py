"""Testing power on the paper's four data sets."""

from collections.abc import Iterable, Mapping

import pandas as pd

from experiments.common import problems, style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run
from experiments.common.methods import TESTS, rejection_rate

_SHIFT = "covariance shift"
_SLOW = ["KMS pipeline", "KMS subspaces"]


def _cells(run: Run) -> list[Cell]:
    points = [(_SHIFT, rho) for rho in run["rhos"]]
    points += [(name, n) for name in ("mixture", "MNIST", "CIFAR-10") for n in run[name]]
    return [
        {"method": method, "problem": name, "x": x}
        for method in run["methods"]
        for name, x in points
        if method not in _SLOW or (run["n"] if name == _SHIFT else x) <= run["slow_rows"]
    ]


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    name, x = cell["problem"], cell["x"]
    draw, n = (
        (problems.covariance_shift(x), run["n"])
        if name == _SHIFT
        else (problems.named(name, run.data), x)
    )
    if cell["method"] in _SLOW:
        run = run.with_settings(trials=min(run["trials"], run["slow_trials"]))
    yield rejection_rate(run, cell["method"], draw, n, (name, x))


def _means(table: pd.DataFrame) -> pd.DataFrame:
    means = table.groupby(["problem", "method"], sort=False).rate.mean().reset_index()
    return style.wide(means, "problem", "method", "rate").map("{:.2f}".format).reset_index()


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    table = tables["results"]
    figure, axes = style.grid(1, table.problem.nunique(), width=2.8, height=3, sharey=True)
    for panel, (name, of_problem) in zip(axes, table.groupby("problem", sort=False), strict=True):
        panel.axhline(0.05, color="0.7", linewidth=0.8, linestyle=":")
        for method, rows in of_problem.groupby("method", sort=False):
            style.curve(panel, method, rows.x, rows.rate, rows.error)
        panel.set(title=name, xlabel="$\\rho$" if name == _SHIFT else "rows per sample")
    axes[0].set(ylabel="power", ylim=(0, 1.04))
    style.legend(figure, min(table.method.nunique(), 6))
    changed = table[table.x > 0]
    counts = table.method.value_counts()
    is_partial = changed.method.isin(counts.index[counts < counts.max()])
    outputs = {"testing_power": figure, "mean_power": _means(changed[~is_partial])}
    points = changed[is_partial][["problem", "x"]].drop_duplicates()
    if len(points):
        outputs["mean_power_where_all_ran"] = _means(changed.merge(points))
    return outputs


EXPERIMENT = Experiment(
    "testing_power",
    {
        "paper": {
            "methods": [*TESTS, "KMS refit", *_SLOW],
            # The most rows per sample, and trials, for the two methods that take longest.
            "slow_rows": 1000,
            "slow_trials": 200,
            "n": 200,
            "rhos": [0, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06],
            "mixture": [100, 300, 500, 700],
            "MNIST": [100, 200, 400],
            "CIFAR-10": [200, 400, 600, 1000],
            "trials": 200,
            "permutations": 499,
        },
        "quick": {
            "slow_rows": 100,
            "n": 100,
            "rhos": [0, 0.03, 0.06],
            "mixture": [50, 100, 200],
            "MNIST": [50, 100, 200],
            "CIFAR-10": [50, 100, 200],
            "trials": 10,
            "permutations": 99,
        },
        "smoke": {
            "methods": ["MMD"],
            "n": 8,
            "rhos": [0.06],
            "mixture": [],
            "MNIST": [],
            "CIFAR-10": [8],
            "trials": 2,
        },
    },
    _cells,
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
