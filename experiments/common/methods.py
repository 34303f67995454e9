"""The tests and divergences that the experiments compare, under the paper's names."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import kms_jax as kms
from experiments.common.harness import Row, Run
from experiments.common.problems import Draw
from experiments.common.subspace_test import subspace_test
from kms_jax import baselines

POOLED, SEVERAL = "KMS pooled", "KMS several"
LOSSES = [SEVERAL, "KMS", "Sinkhorn", "MMD", "SW", "GSW", "MS", "MS several"]
# Chosen by FID with `--seed=1`.
LOSS_SETTINGS = {"witnesses": 64, "search_steps": 3, "regularization": 0.25}
# The paper's MS is a maximum over random directions, of which POT takes 50 by default.
_RANDOM_DIRECTIONS = 50
# Each test already vmaps its permutations, so vmapping trials too pays only on small samples.
_SMALL_SAMPLE, _SMALL_BATCH = 50, 25

TESTS: dict[str, Callable[..., kms.TwoSampleResult]] = {
    POOLED: kms.two_sample_test,
    "KMS": functools.partial(kms.two_sample_test, method="split"),
    "Sinkhorn": baselines.sinkhorn_test,
    "MMD": baselines.mmd_test,
    "SW": baselines.sliced_test,
    "GSW": baselines.generalized_sliced_test,
    "MS": baselines.max_sliced_test,
    "MS random": functools.partial(baselines.max_sliced_test, num_directions=_RANDOM_DIRECTIONS),
    "ME": baselines.mean_embedding_test,
}

# The same distance in other ways. The pipeline takes seconds for each trial.
VARIANTS: dict[str, Callable[..., kms.TwoSampleResult]] = {
    "KMS plain": functools.partial(TESTS["KMS"], solver=kms.Ascent(num_starts=8, num_steps=45)),
    "KMS pipeline": functools.partial(TESTS["KMS"], solver=kms.sdr.MirrorAscent(max_steps=100)),
    "KMS refit": functools.partial(kms.two_sample_test, method="refit"),
    "KMS subspaces": subspace_test,
}

_SHORT_SEARCH = kms.Ascent(num_starts=2, num_steps=9)

Divergence = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


def divergences(kernel: kms.Kernel | None = None) -> dict[str, Divergence]:
    """Functions of `(x, y, key)`, with an effort that suits thousands of calls."""
    search = functools.partial(kms.distance, solver=_SHORT_SEARCH)
    return {
        "KMS": lambda x, y, key: search(x, y, key=key, kernel=kernel).value,
        "Sinkhorn": lambda x, y, key: baselines.sinkhorn_divergence(x, y, num_steps=10),
        "MMD": lambda x, y, key: baselines.mmd(x, y, kernel=kernel),
        "SW": lambda x, y, key: baselines.sliced_wasserstein(x, y, key=key),
        "GSW": lambda x, y, key: baselines.generalized_sliced_wasserstein(x, y, key=key),
        "MS": lambda x, y, key: search(x, y, key=key, kernel=kms.Linear()).value,
    }


def training_losses(run: Run, kernel: kms.Kernel) -> dict[str, Divergence]:
    """The paper's divergences with a tuned Sinkhorn, and the distance along several witnesses."""
    several = functools.partial(
        kms.distance, num_witnesses=run["witnesses"], solver=kms.Ascent(1, run["search_steps"])
    )
    sinkhorn = functools.partial(
        baselines.sinkhorn_divergence, regularization=run["regularization"], num_steps=10
    )
    return divergences(kernel) | {
        "Sinkhorn": lambda x, y, key: sinkhorn(x, y),
        SEVERAL: lambda x, y, key: several(x, y, key=key, kernel=kernel).value,
        "MS several": lambda x, y, key: several(x, y, key=key, kernel=kms.Linear()).value,
    }


def map_trials(
    run: Run, function: Callable[..., Any], draw: Draw, n: int, trials: int, label: object
) -> Any:
    """`function(x, y, key)` on every trial, stacked. One `label` always gives the same samples."""
    rng, keys = run.rng(label), jax.random.split(run.key(label), trials)
    pairs = (tuple(sample.astype(np.float32) for sample in draw(rng, n)) for _ in range(trials))
    batch_size = _SMALL_BATCH if 0 < n <= _SMALL_SAMPLE else 1
    if batch_size == 1 and run.mesh is None:
        results = [function(*pair, key) for pair, key in zip(pairs, keys, strict=True)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    @jax.jit
    def together(*inputs: Any) -> Any:
        return kms.sharded_map(
            lambda trial: function(*trial), inputs, batch_size=batch_size, mesh=run.mesh
        )

    return jax.device_get(together(*map(np.stack, zip(*pairs, strict=True)), keys))


def rejection_rate(run: Run, method: str, draw: Draw, n: int, label: object, **options: Any) -> Row:
    def rejects(x: np.ndarray, y: np.ndarray, key: jax.Array) -> jax.Array:
        test = (TESTS | VARIANTS)[method]
        return test(x, y, key=key, num_permutations=run["permutations"], **options).reject

    rate = float(map_trials(run, rejects, draw, n, run["trials"], label).mean())
    return {"rate": rate, "error": (rate * (1 - rate) / run["trials"]) ** 0.5}
