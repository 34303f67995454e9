"""How fast the KMS distance between two samples of one source falls with their size."""

import itertools
from collections.abc import Iterable, Mapping

import jax
import numpy as np
import pandas as pd

import kms_jax as kms
from experiments.common import style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run
from experiments.common.methods import map_trials
from experiments.common.problems import Pair

# The paper's worst case, in which the bound's rate is attained.
_TWO_POINTS = 0


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    dimension, n = cell["dimension"], cell["n"]

    def draw(rng: np.random.Generator, n: int) -> Pair:
        x, y = rng.normal(size=(2, n, dimension or 2))
        return (x, y) if dimension else (np.sign(x[:, [0, 0]]), np.sign(y[:, [0, 0]]))

    # The theorem is about a fixed kernel, so this is the source's scale, not the sample's.
    kernel = kms.Gaussian(float(np.sqrt(2 * (dimension or 2))))

    def distance(x: np.ndarray, y: np.ndarray, key: jax.Array) -> jax.Array:
        return kms.distance(x, y, kernel=kernel, p=cell["p"], key=key).value

    values = map_trials(run, distance, draw, n, run["trials"], (dimension, n))
    yield {"value": values.mean(), "error": values.std() / np.sqrt(len(values))}


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    table, slopes = tables["results"], []
    figure, axes = style.grid(1, table.p.nunique(), width=4.2, height=3.2, sharey=True)
    for panel, (p, of_order) in zip(axes, table.groupby("p"), strict=True):
        for (dimension, rows), colour in zip(
            of_order.groupby("dimension"), itertools.cycle(style.NEUTRAL)
        ):
            law = "two points" if dimension == _TWO_POINTS else f"normal, d = {dimension}"
            slope = np.polyfit(np.log(rows.n), np.log(rows.value), 1)[0]
            slopes.append({"law": law, "p": f"p = {p}", "slope": f"{slope:.2f}"})
            panel.errorbar(
                rows.n,
                rows.value,
                rows.error,
                color=colour,
                marker="o",
                markersize=4,
                capsize=2,
                label=f"{law}: {slope:.2f}",
            )
        sizes = of_order.n.unique()
        guide = 1.4 * of_order.value.max() * (sizes / sizes[0]) ** (-0.5 / p)
        panel.plot(sizes, guide, "--", color="0.6", label=f"slope of the bound: {-0.5 / p:.2f}")
        panel.set(title=f"$p = {p}$", xlabel="rows per sample", yscale="log")
        panel.legend(frameon=False, fontsize="small", loc="lower left")
        style.log_sizes(panel, of_order.n)
    axes[0].set(ylabel="KMS distance", ylim=(table.value.min() / 3, None))
    return {
        "convergence": figure,
        "slopes": style.wide(pd.DataFrame(slopes), "law", "p", "slope").reset_index(),
    }


EXPERIMENT = Experiment(
    "convergence",
    {
        "paper": {
            "orders": [1, 2],
            "dimensions": [_TWO_POINTS, 2, 10, 100],
            "sizes": [60, 125, 250, 500, 1000],
            "trials": 30,
        },
        "quick": {"dimensions": [_TWO_POINTS, 2, 100], "sizes": [60, 250], "trials": 10},
        "smoke": {"orders": [2], "dimensions": [2], "sizes": [6, 8], "trials": 2},
    },
    lambda run: [
        {"p": p, "dimension": d, "n": n}
        for p in run["orders"]
        for d in run["dimensions"]
        for n in run["sizes"]
    ],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
