"""Rank reduction on CIFAR-10: the spectra on the way, the rank table, and the rank bound."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from experiments.common import problems, style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run
from kms_jax import sdr

_RANK_TOLERANCE = 1e-6


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    n, steps = cell["n"], run["mirror_steps"]
    problem = sdr.relax(*problems.named("CIFAR-10", run.data)(run.rng(n), n))
    # Algorithm 1 as printed, at a hundred times the step of Theorem 4.4.
    solver = sdr.MirrorAscent(
        max_steps=steps, step_size=float(100 * np.log(2 * n) / np.sqrt(steps))
    )
    factor = solver.solve(problem).factor
    printed = sdr.reduce_rank(problem, factor, tolerance=None)
    safeguarded = sdr.reduce_rank(problem, factor)
    spectra = np.asarray(printed.spectra)
    yield {
        "rank from Algorithm 1": np.sum(spectra[0] > _RANK_TOLERANCE),
        "bound": printed.bound,
        "rank, printed": printed.rank,
        "F kept, printed": printed.after / printed.before,
        "rank, safeguarded": safeguarded.rank,
        "F kept, safeguarded": safeguarded.after / safeguarded.before,
    }
    if n == run["sizes"][0]:
        for step in np.linspace(0, len(spectra) - 1, 4).astype(int):
            for index, value in enumerate(spectra[step], 1):
                yield {"table": "spectra", "step": step, "index": index, "eigenvalue": value}


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    spectra, axes = style.grid(1, 4, width=2.6, height=2.3, sharex=True, sharey=True)
    for panel, (step, spectrum) in zip(axes, tables["spectra"].groupby("step"), strict=False):
        kept = spectrum[spectrum.eigenvalue > _RANK_TOLERANCE]
        panel.fill_between(
            kept["index"],
            _RANK_TOLERANCE,
            kept.eigenvalue,
            step="mid",
            color=style.colour("SDR-Efficient"),
        )
        panel.set(
            title=f"step {step}: rank {len(kept)}",
            xlabel="eigenvector",
            yscale="log",
            ylim=(_RANK_TOLERANCE, 1),
        )
    axes[0].set_ylabel("eigenvalue of $S$")

    bound, (panel,) = style.grid(1, 1, width=4.4)
    sizes, results = np.arange(10, 1001, 10), tables["results"]
    lines = {
        "trivial, $2n$": 2 * sizes,
        "Theorem 4.5": [sdr.rank_bound(int(n)) for n in sizes],
        "ideal, 1": np.ones(len(sizes)),
    }
    for (label, ranks), colour in zip(lines.items(), style.NEUTRAL, strict=False):
        panel.plot(sizes, ranks, color=colour, label=label)
    panel.plot(
        results.n,
        results["rank, safeguarded"],
        "s",
        markersize=4,
        color=style.colour("SDR-Efficient"),
        label="reached",
    )
    panel.set(xlabel="rows per sample $n$", ylabel="rank", yscale="log")
    style.legend(bound, 2)
    return {"spectra": spectra, "rank_bound": bound, "ranks": results}


EXPERIMENT = Experiment(
    "rank_reduction",
    {
        "paper": {"sizes": list(range(200, 501, 50)), "mirror_steps": 50},
        "quick": {"sizes": [200]},
        "smoke": {"sizes": [8]},
    },
    lambda run: [{"n": n} for n in run["sizes"]],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
