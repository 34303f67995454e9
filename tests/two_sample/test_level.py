"""Level and power of every test. With 19 permutations, an exact test rejects exactly 5%."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy.stats import binom, chisquare

import kms_jax as kms
from experiments.common.methods import TESTS
from tests.helpers import KEY, optimized_jit, slow

TRIALS = 1000
FEWEST_REJECTIONS, MOST_REJECTIONS = binom.interval(0.999, TRIALS, 0.05)
KINDS = ("rare flags", "sorted", "binary", "mostly repeated", "Cauchy", "offset", "normal")
WITHOUT_TIES = ("sorted", "Cauchy", "normal")
# On a shift of one standard deviation: at least 0.08 below what each test has, so beyond noise.
LEAST_POWER = {"KMS pooled": 0.65, "low rank": 0.6, "MMD": 0.79, "Sinkhorn": 0.79, "ME": 0.2}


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
        return dataclasses.replace(
            test(*trial[:2], key=trial[2], num_permutations=19), witness=None
        )

    keys = jax.random.split(KEY, TRIALS)
    run = optimized_jit(lambda x, y: kms.sharded_map(one, (x, y, keys), batch_size=50))
    return lambda x, y: jax.device_get(run(x, y))


def ranks(found):
    """Each statistic's rank among its 19 permutations, 1 for the largest, with ties at random.

    If the labels are exchangeable it is exactly uniform, whatever the statistic and the ties.
    """
    above, tied = (
        compare(found.null_distribution, found.statistic[:, None]).sum(axis=1)
        for compare in (np.greater, np.equal)
    )
    # Ties, those but for rounding too, count against rejection.
    assert (np.rint(20 * found.pvalue) >= 1 + above + tied).all()
    np.testing.assert_array_equal(found.reject, found.pvalue < 0.051)
    return 1 + above + np.random.default_rng(0).integers(tied + 1)


def assert_uniform(ranks):
    counts = np.bincount(ranks, minlength=21)[1:]
    fewest, most = binom.interval(0.9999, len(ranks), 0.05)
    assert fewest <= counts[0] <= most
    assert chisquare(counts).pvalue > 1e-4


def assert_exact_level(found):
    """For rows without ties, where the p-value is the rank."""
    assert_uniform(ranks(found))
    assert np.mean(np.rint(20 * found.pvalue) == ranks(found)) > 0.95
    assert FEWEST_REJECTIONS <= found.reject.sum() <= MOST_REJECTIONS


def lighter(name):
    if name == "low rank":
        return functools.partial(TESTS["KMS pooled"], rank=6)
    return functools.partial(TESTS[name], num_directions=3) if "SW" in name else TESTS[name]


def test_these_tests_can_tell_a_level_of_1_or_of_10_percent():
    assert binom.sf(FEWEST_REJECTIONS - 1, TRIALS, 0.01) < 0.005
    assert binom.cdf(MOST_REJECTIONS, TRIALS, 0.1) < 0.005


@pytest.mark.parametrize(
    "name",
    [name if name in ("KMS pooled", "MMD") else slow(name) for name in [*TESTS, "low rank"]],
)
def test_level_holds_and_a_plain_difference_is_found(name):
    trials, rng, all_ranks = batched(lighter(name)), np.random.default_rng(0), []
    for kind in KINDS:
        x, y = null_samples(kind, rng, 21, 9, 3)
        found = trials(x, y)
        assert np.isfinite(found.pvalue).all(), kind
        assert found.reject.sum() <= MOST_REJECTIONS, kind
        all_ranks.append(ranks(found))
        if kind in WITHOUT_TIES:
            assert_exact_level(found)
    # Together these put the level between 4% and 6%.
    assert_uniform(np.concatenate(all_ranks))
    assert 0.48 < found.pvalue.mean() < 0.58

    assert trials(x, y + 1).reject.mean() > LEAST_POWER.get(name, 0.45)
    y[0, 0, 0] = np.nan
    found = trials(x, y + 4)
    assert np.isnan(found.pvalue[0])
    assert not found.reject[0]
    assert found.reject.mean() > 0.95


@pytest.mark.slow
def test_the_split_test_on_one_rare_flag():
    # At this size a product's last rows round differently from the rest.
    x, y = null_samples("rare flags", np.random.default_rng(0), 30, 30, 1)
    trials = batched(TESTS["KMS"])
    found = trials(x, y)
    assert found.reject.sum() <= MOST_REJECTIONS
    assert_uniform(ranks(found))
    assert trials(x, 1 - y).reject.mean() > 0.99
