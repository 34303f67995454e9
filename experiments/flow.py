"""Moves particles toward a target by gradient descent on each loss, and reports how near they get.

The targets are two moons, and the cells of Sachs et al. (2005), where the particles start as the
cells of another condition. Both are standardised.
"""

import functools
from collections.abc import Callable, Iterable, Mapping

import jax
import numpy as np
import optax
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist, pdist
from sklearn.datasets import make_moons

import kms_jax as kms
from experiments.common import style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run
from experiments.common.methods import Divergence

_LEARNING_RATE = 0.05
_CONDITIONS = "cd3_cd28", "pma"


def _several(kernel: kms.Kernel, count: int) -> Divergence:
    solver = kms.Ascent(1, 3) if count > 1 else kms.Ascent(2, 9)
    search = functools.partial(kms.distance, kernel=kernel, num_witnesses=count, solver=solver)
    return lambda x, y, key: search(x, y, key=key).value


def _bandwidths(width: float) -> kms.Kernel:
    def kernel(a: jax.Array, b: jax.Array) -> jax.Array:
        squared = ((a - b) ** 2).sum() / width**2
        return sum(
            share * jax.numpy.exp(-squared / (2 * share**2)) for share in (1 / 16, 1 / 4, 1, 4)
        )  # type: ignore[return-value]

    return kms.Custom(kernel)


# Each takes the target's median distance.
LOSSES: dict[str, Callable[[float], Divergence]] = {
    "Gaussian, 1": lambda width: _several(kms.Gaussian(width), 1),
    "Gaussian, 32": lambda width: _several(kms.Gaussian(width), 32),
    "four Gaussians, 32": lambda width: _several(_bandwidths(width), 32),
    "inverse multiquadric, 32": lambda width: _several(kms.InverseMultiquadric(width), 32),
    "Matern, 32": lambda width: _several(kms.Matern(width), 32),
    "Laplace, 32": lambda width: _several(kms.Laplace(width), 32),
    "sliced": lambda _: lambda x, y, key: kms.baselines.sliced_wasserstein(x, y, key=key),
}


def _problem(run: Run, name: str, trial: int) -> tuple[np.ndarray, np.ndarray]:
    """The start and the target."""
    rng, n = run.rng(name, trial), run["n"]
    if name == "moons":
        target = make_moons(n, noise=0.05, random_state=int(rng.integers(2**31)))[0]
        start = target.mean(axis=0) + target.std(axis=0) * rng.normal(size=(n, 2))
    else:
        start, target = (
            rng.permutation(np.log(run.data.proteins(condition)))[:n] for condition in _CONDITIONS
        )
    centre, spread = target.mean(axis=0), target.std(axis=0)
    return ((start - centre) / spread).astype(np.float32), ((target - centre) / spread).astype(
        np.float32
    )


def exact_distance(x: np.ndarray, y: np.ndarray) -> float:
    cost = cdist(x, y, "sqeuclidean")
    return float(cost[linear_sum_assignment(cost)].mean() ** 0.5)


def descend(
    loss: Divergence, start: np.ndarray, target: np.ndarray, key: jax.Array, num_steps: int
) -> np.ndarray:
    optimizer = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, num_steps))

    def step(carry: tuple, key: jax.Array) -> tuple[tuple, None]:
        particles, state = carry
        updates, state = optimizer.update(jax.grad(loss)(particles, target, key), state)
        return (particles + updates, state), None

    keys = jax.random.split(key, num_steps)
    return np.asarray(jax.lax.scan(step, (start, optimizer.init(start)), keys)[0][0])


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    start, target = _problem(run, cell["problem"], cell["trial"])
    loss = LOSSES[cell["loss"]](float(np.median(pdist(target))))
    end = descend(loss, start, target, run.key(cell["problem"], cell["trial"]), run["steps"])
    yield {"start": exact_distance(start, target), "end": exact_distance(end, target)}


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    results = tables["results"]
    results = pd.concat([results.assign(loss="at the start", end=results.start), results])
    means = results.groupby(["loss", "problem"], sort=False).end.mean().reset_index()
    return {
        "distance": style.wide(means, "loss", "problem", "end").map("{:.3f}".format).reset_index()
    }


EXPERIMENT = Experiment(
    "flow",
    {
        "paper": {
            "problems": ["moons", "cells"],
            "losses": list(LOSSES),
            "n": 200,
            "steps": 1000,
            "trials": 3,
        },
        "quick": {"losses": ["Gaussian, 1", "Laplace, 32", "sliced"], "steps": 300, "trials": 1},
        "smoke": {"problems": ["moons"], "losses": ["sliced"], "n": 10, "steps": 2},
    },
    lambda run: [
        {"trial": trial, "problem": problem, "loss": loss}
        for trial in range(run["trials"])
        for problem in run["problems"]
        for loss in run["losses"]
    ],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
