import functools

import jax
import numpy as np
import pytest
from scipy.stats import binom

from experiments.common.methods import TESTS

TRIALS = 300


def null_samples(kind, rng, n, m):
    rows = rng.normal(size=(TRIALS, n + m, 3))
    rows = {
        "normal": rows,
        "sorted": rows,
        "binary": rows > 0.8,
        "mostly repeated": rows * (rng.random((TRIALS, n + m, 1)) < 0.15),
        "Cauchy": rng.standard_cauchy(rows.shape),
        "offset": rows + 1e5,
    }[kind].astype(np.float32)
    if kind == "sorted":
        rows[:, :n], rows[:, n:] = (
            np.stack([own[np.argsort(sign * own[:, 0])] for own in part])
            for part, sign in ((rows[:, :n], 1), (rows[:, n:], -1))
        )
    return rows[:, :n], rows[:, n:]


@pytest.mark.parametrize(
    ("test", "n", "m"),
    [
        *(pytest.param(test, 21, 8, id=name) for name, test in TESTS.items()),
        pytest.param(TESTS["KMS pooled"], 5, 5, id="pooled, 5 against 5"),
        pytest.param(functools.partial(TESTS["KMS pooled"], rank=6), 21, 8, id="low rank"),
    ],
)
def test_level_holds_and_a_plain_difference_is_found(test, n, m):
    def one(x, y, key):
        result = test(x, y, key=key, num_permutations=39)
        return result.pvalue, result.reject

    trials = jax.jit(lambda *inputs: jax.lax.map(lambda trial: one(*trial), inputs))
    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), TRIALS)
    for kind in ("sorted", "binary", "mostly repeated", "Cauchy", "offset", "normal"):
        x, y = null_samples(kind, rng, n, m)
        pvalues, rejected = trials(x, y, keys)
        assert np.isfinite(pvalues).all(), kind
        assert rejected.sum() <= binom.ppf(0.9995, TRIALS, 0.05), kind
    assert 0.44 < pvalues.mean() < 0.6

    y[0, 0, 0] = np.nan
    pvalues, rejected = trials(x, y + 4, keys)
    assert np.isnan(pvalues[0])
    assert not rejected[0]
    assert rejected.mean() > 0.7
