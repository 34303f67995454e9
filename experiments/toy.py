"""The paper's toy example: two circles, which no linear projector separates."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.stats import gaussian_kde

import kms_jax as kms
from experiments.common import problems, style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run

_GROUPS = {"outer": style.NEUTRAL[1], "inner": style.NEUTRAL[3]}


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    x, y = problems.circles(run.rng(), run["n"])
    found = {"MS": kms.distance(x, y, kernel=kms.Linear()), "KMS": kms.distance(x, y)}
    for method, result in found.items():
        yield {"table": "distances", "method": method, "value": result.value}
    axis = np.linspace(-1.2, 1.2, 41)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    for group, points in {"outer": x, "inner": y, "grid": grid}.items():
        values = {method: np.asarray(result.witness(points)) for method, result in found.items()}
        yield from pd.DataFrame(
            {"group": group, "u": points[:, 0], "v": points[:, 1], **values}
        ).to_dict("records")


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    points, distances = tables["results"], tables["distances"].set_index("method").value
    figure, axes = style.grid(2, 3)
    for group, colour in _GROUPS.items():
        circle = points[points.group == group]
        axes[0].scatter(circle.u, circle.v, s=6, color=colour, label=f"{group} circle")
        for panel, method in zip(axes[1:3], ("MS", "KMS"), strict=True):
            values = points[points.group != "grid"][method]
            margin = 0.2 * np.ptp(values)
            line = np.linspace(values.min() - margin, values.max() + margin, 300)
            panel.fill_between(line, gaussian_kde(circle[method])(line), color=colour, alpha=0.6)
            panel.set(
                title=f"{method} Wasserstein: {distances[method]:.2f}",
                xlabel="projection",
                ylabel="density",
                ylim=(0, None),
            )
            panel.autoscale(axis="y")
    axes[0].set(title="Samples", xlabel="$z_1$", ylabel="$z_2$", aspect="equal")
    grid = points[points.group == "grid"]
    surfaces = {
        "Ideal projector $\\|z\\|$": np.hypot(grid.u, grid.v),
        "Fitted KMS projector": grid.KMS,
    }
    for panel, (title, surface) in zip(axes[3:5], surfaces.items(), strict=True):
        figure.colorbar(panel.tricontourf(grid.u, grid.v, surface, 14), ax=panel, shrink=0.8)
        panel.set(title=title, xlabel="$z_1$", ylabel="$z_2$", aspect="equal")
    axes[5].scatter(np.hypot(grid.u, grid.v), grid.KMS, s=2, color=style.colour("KMS"))
    axes[5].set(title="Fitted against ideal", xlabel="$\\|z\\|$", ylabel="KMS projector")
    style.legend(figure)
    return {"toy": figure, "distances": distances.reset_index()}


EXPERIMENT = Experiment(
    "toy",
    {"paper": {"n": 200}, "quick": {}, "smoke": {"n": 20}},
    lambda run: [{"part": "all"}],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
