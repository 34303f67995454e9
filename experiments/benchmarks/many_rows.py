"""How much of the distance `estimate` keeps where it takes landmarks, and whether it covers it.

Each source weights finitely many rows, so the exact kernel gives its true distance from a model.
"""

import functools
import warnings
from collections.abc import Iterable, Mapping

import jax
import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

import kms_jax as kms
from experiments.benchmarks.problems import domains, embeddings
from experiments.benchmarks.problems.faults import FAULTS, Source
from experiments.common.datasets import Store
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run

_KERNELS = {"Gaussian": kms.Gaussian, "Matern": kms.Matern, "Laplace": kms.Laplace}
_EMBEDDED = {
    "DINOv2": ("photos", embeddings.IMAGE_MODEL),
    "ResNet-50": ("photos", embeddings.WIDE_IMAGE_MODEL),
    "MiniLM": ("sentences", embeddings.IMAGE_MODEL),
}
# Their columns, and the spread of ten classes' centres.
_NORMAL = {"normal, 384": (384, 0), "normal, 2,048": (2048, 0), "far clusters, 8": (8, 10)}
_STRENGTHS = {
    "shift": 0.3,
    "stretch": 0.25,
    "junk": 0.01,
    "rare classes": 0.9,
    "truncation": 0.2,
    "tilt": 0.3,
    "collapse": 0.1,
}


@functools.cache
def _source(name: str, data: Store, size: int) -> Source:
    if name in _EMBEDDED:
        kind, encoder = _EMBEDDED[name]
        domain = domains.load(kind, data, 5 * size // 2, encoder)
        return Source(domain.real[:size], domain.labels[:size], domain)
    (columns, spread), rng, labels = _NORMAL[name], np.random.default_rng(0), np.arange(size) % 10
    rows, junk = rng.standard_normal((2, size, columns), np.float32)
    rows += spread * rng.standard_normal((10, columns), np.float32)[labels]
    junk = 0.3 * junk[: size // 10] + 2 * rows.std()
    return Source(rows, labels, domains.Domain(rows, rows, labels, rows, junk, rows, {}))


def _cells(run: Run) -> list[Cell]:
    return [
        {"source": source, "kernel": kernel, "fault": fault}
        for source in run["sources"]
        for kernel in run["kernels"]
        for fault in run["faults"]
    ]


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    source = _source(cell["source"], run.data, run["rows"])
    real, model = source.even(), FAULTS[cell["fault"]](source, _STRENGTHS[cell["fault"]])
    kernel = _KERNELS[cell["kernel"]](float(np.median(pdist(source.rows[:500]))))
    exact = {"kernel": kernel, "rank": 10**9}
    truth = float(kms.distance(real.rows, model.rows, y_weights=model.weights, **exact).value)
    for size in run["sizes"]:
        for trial in range(run["trials"]):
            rng, key = run.rng(cell, size, trial), run.key(cell, size, trial)
            x, y = (own.draw(rng, size)[0] for own in (real, model))
            # Draws from finitely many rows repeat, but are independent.
            with warnings.catch_warnings(action="ignore"):
                found = jax.device_get(kms.estimate(x, y, key=key, kernel=kernel))
                row = {"size": size, "truth": truth, "value": found.value, "upper": found.upper}
                yield row | {"covers": found.lower <= truth <= found.upper}
                if size == run["sizes"][0] and trial < run["exact_trials"]:
                    whole = kms.estimate(x, y, key=key, **exact).value
                    yield row | {"table": "exact", "exact": whole}


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    cell, trials, exact = ["source", "kernel", "fault"], tables["results"], tables["exact"]
    largest = trials[trials["size"] == trials["size"].max()].groupby(cell, sort=False)
    means = exact.groupby(cell, sort=False)[["value", "exact"]].mean()
    shares = pd.DataFrame(
        {
            "of the exact kernel's estimate": means.value / means.exact.clip(lower=1e-9),
            "of the truth": largest.value.mean() / largest.truth.mean(),
        }
    )
    by = ["source", "kernel"]
    summary = shares.groupby(by, sort=False).agg(["mean", "min"])
    summary.columns = [f"{how} share {name}" for name, how in summary.columns]
    covered = trials.pivot_table("covers", by, "size").add_prefix("coverage at ")
    return {"shares": shares.reset_index(), "summary": summary.join(covered).reset_index()}


EXPERIMENT = Experiment(
    "benchmark_many_rows",
    {
        "paper": {
            "sources": [*_EMBEDDED, *_NORMAL],
            "kernels": list(_KERNELS),
            "faults": list(_STRENGTHS),
            "rows": 2000,
            "sizes": [2600, 20_000],
            "trials": 4,
            "exact_trials": 1,
        },
        "quick": {"kernels": ["Gaussian"], "trials": 1},
        "smoke": {
            "sources": ["far clusters, 8"],
            "faults": ["shift"],
            "rows": 100,
            "sizes": [2600],
        },
    },
    _cells,
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
