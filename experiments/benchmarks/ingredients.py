"""The pooled test's power without each of its ingredients, from the scores of one run."""

from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import logsumexp

import kms_jax as kms
from experiments.common.harness import Row

ALL = "all ingredients"


def all_scores(result: kms.TwoSampleResult) -> dict[str, jax.Array]:
    """Each ingredient's score under every permutation, the observed one first."""
    return {
        name: jnp.append(observed, result.null_scores[name])
        for name, observed in result.scores.items()
    }


def ablate(scores: Mapping[str, np.ndarray]) -> Iterator[Row]:
    """Takes [trials, permutations] scores by name."""
    for dropped in [ALL, *scores]:
        statistics = logsumexp([score for name, score in scores.items() if name != dropped], axis=0)
        pvalues = np.mean(statistics >= statistics[:, :1] - 1e-5, axis=1)
        yield {"without": dropped, "power": np.mean(pvalues <= 0.05)}


def summarize(power: pd.DataFrame) -> pd.DataFrame:
    """Takes a row for each problem, and a column for each ingredient that was left out."""
    # An ingredient that does not apply to a problem is no loss there.
    power = power.where(power.notna(), power[ALL], axis=0)
    losses = power.rsub(power[ALL], axis=0)
    summary = {
        "mean power": power.mean(),
        "largest loss": losses.max(),
        "on": losses.idxmax(),
        "largest gain": losses.min().clip(upper=0).abs(),
    }
    return pd.DataFrame(summary).reset_index()
