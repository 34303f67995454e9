import functools

import jax
import numpy as np
import pytest
from scipy.stats import binom

import kms_jax as kms
from experiments.common.methods import TESTS
from tests.helpers import KEY, optimized_jit, slow

TRIALS = 1000
MOST_REJECTIONS = binom.ppf(0.9995, TRIALS, 0.05)
KINDS = ("rare flags", "sorted", "binary", "mostly repeated", "Cauchy", "offset", "normal")


def null_samples(kind, rng, n, m, d):
    rows = rng.normal(size=(TRIALS, n + m, d))
    rows = {
        "normal": rows,
        "sorted": rows,
        "rare flags": rng.random(rows.shape) < 0.03 / d,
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


def batched(test):
    def one(trial):
        result = test(*trial[:2], key=trial[2], num_permutations=19)
        return result.pvalue, result.reject

    keys = jax.random.split(KEY, TRIALS)
    return optimized_jit(lambda x, y: kms.sharded_map(one, (x, y, keys), batch_size=50))


def lighter(name):
    return functools.partial(TESTS[name], num_directions=3) if "SW" in name else TESTS[name]


def test_these_tests_can_tell_a_level_of_10_percent():
    assert binom.cdf(MOST_REJECTIONS, TRIALS, 0.1) < 0.005


@pytest.mark.parametrize(
    ("test", "n", "m"),
    [
        *(
            (pytest.param if name in ("KMS", "KMS pooled", "MMD") else slow)(
                lighter(name), 21, 9, id=name
            )
            for name in TESTS
        ),
        slow(functools.partial(TESTS["KMS pooled"], rank=6), 21, 9, id="low rank"),
    ],
)
def test_level_holds_and_a_plain_difference_is_found(test, n, m):
    trials, rng = batched(test), np.random.default_rng(0)
    for kind in KINDS:
        x, y = null_samples(kind, rng, n, m, 3)
        pvalues, rejected = trials(x, y)
        assert np.isfinite(pvalues).all(), kind
        assert rejected.sum() <= MOST_REJECTIONS, kind
    assert 0.48 < pvalues.mean() < 0.58

    y[0, 0, 0] = np.nan
    pvalues, rejected = trials(x, y + 4)
    assert np.isnan(pvalues[0])
    assert not rejected[0]
    assert rejected.mean() > 0.7


@pytest.mark.slow
def test_the_split_test_on_one_rare_flag():
    # At this size a product's last rows round differently from the rest.
    x, y = null_samples("rare flags", np.random.default_rng(0), 30, 30, 1)
    assert batched(TESTS["KMS"])(x, y)[1].sum() <= MOST_REJECTIONS
