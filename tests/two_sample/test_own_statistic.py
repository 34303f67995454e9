"""`kms.permutation_test`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kms_jax as kms
from tests.helpers import KEY, approx, pair
from tests.streaming.test_scaling import exported

TRIALS = 2000


def mean_gap(x, y):
    return x.mean() - y.mean()


def paired_t(x, y):
    return (x - y).mean() / (x - y).std()


def several(x, y):
    return jnp.array([abs(mean_gap(x, y)), 1e6 * abs(x.std() - y.std()), x[0] - y[-1], 7])


@pytest.mark.parametrize(
    ("statistic", "kind", "x", "y"),
    [
        (mean_gap, "independent", [1.2, 3.1, 2.5, 0.4, 4.0, 2.2], [0.3, 2.4, 1.1, 1.9]),
        (mean_gap, "independent", [1, 2, 2, 1, 0, 2], [0, 1, 2, 0]),
        (paired_t, "samples", [1.2, 30.1, 2.5, 10.4, 4.0, 7.0], [1.0, 30.3, 2.0, 10.1, 4.1, 6.4]),
    ],
    ids=["plain", "ties", "pairs"],
)
def test_agrees_with_scipy_over_all_permutations(statistic, kind, x, y):
    exact = stats.permutation_test(
        (x, y), statistic, permutation_type=kind, n_resamples=np.inf, alternative="greater"
    )
    strata = (np.arange(6),) * 2 if kind == "samples" else None
    found = kms.permutation_test(statistic, x, y, key=KEY, num_permutations=19_999, strata=strata)
    assert found.statistic == approx(exact.statistic, rel=1e-4)
    assert found.pvalue == approx(exact.pvalue, abs=3 * (exact.pvalue / 20_000) ** 0.5)
    assert found.witness is None


@pytest.mark.parametrize("statistic", [lambda x, y: x[-1] - y[0], several], ids=["one", "vector"])
def test_level_with_ties_strata_and_sorted_rows(statistic):
    # The sites differ, and so does each sample's share of them.
    sites = np.repeat([0, 1], [3, 17]), np.repeat([0, 1], [5, 2])
    rng = np.random.default_rng(0)
    x, y = (np.sort(rng.poisson(3, (TRIALS, len(site))) + 20.0 * site) for site in sites)

    def test(x, y, key):
        return kms.permutation_test(statistic, x, y, key=key, num_permutations=39, strata=sites)

    found = jax.vmap(test)(x, y, jax.random.split(KEY, TRIALS))
    assert 0.02 * TRIALS < found.reject.sum() <= stats.binom.ppf(0.995, TRIALS, 0.05)


def test_entries_are_joined_whatever_their_units():
    x, y = pair(shift=1.5, d=1)
    found = kms.permutation_test(several, x[:, 0], y[:, 0], key=KEY)
    assert found.pvalue < 0.01
    assert np.argmax(found.scores["entries"]) == 0
    named = kms.permutation_test(
        lambda x, y: {"mean": abs(mean_gap(x, y)), "spread": y.std(0) - x.std(0)},
        *pair(scale=4),
        key=KEY,
    )
    assert named.ingredient == "spread"
    assert named.null_scores["spread"].shape == (499, 3)


def test_rows_keep_their_shape_and_a_closure_may_be_traced():
    images = np.arange(48).reshape(12, 2, 2)

    def test(sign):
        table = sign * jnp.arange(48.0)
        gap = lambda x, y: mean_gap(table[x[:, 1, 0]], table[y[:, 1, 0]])  # noqa: E731
        return kms.permutation_test(gap, images[:6], images[6:], key=KEY)

    found = jax.vmap(test)(jnp.array([1.0, -1.0]))
    assert found.statistic.tolist() == [-24, 24]
    assert found.reject.tolist() == [False, True]


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (lambda x, y: jnp.log(mean_gap(y, x)), r"NaN or infinity on \d+ of the 499"),
        (lambda x, y: jnp.array([1, jnp.log(mean_gap(x, y))]), "on the observed samples"),
        (lambda x, y: x[x > 0], "no shape and no Python"),
        (lambda x, y: np.median(x), "written in jax.numpy"),
        (lambda x, y: x.T @ x, "a real number, a vector"),
        (lambda x, y: None, "a real number, a vector"),
        ("mean", "must be a function"),
    ],
)
def test_bad_statistics(statistic, message):
    with pytest.raises(ValueError, match=message):
        kms.permutation_test(statistic, *pair(shift=2), key=KEY)


def test_nan_under_jit_and_lowering():
    def test(x, y):
        both = lambda x, y: jnp.array([x.std(), jnp.log(mean_gap(y, x))])  # noqa: E731
        return kms.permutation_test(
            both, x, y, key=KEY, strata=(np.arange(24) % 2, np.arange(18) % 2)
        )

    found = jax.jit(test)(*pair(shift=2))
    assert np.isnan(found.pvalue)
    assert not found.reject
    exported(lambda x, y: test(x, y).pvalue, *pair())
    with pytest.raises(ValueError, match="too large"):
        kms.permutation_test(mean_gap, [2**40, 1], [1, 2], key=KEY)
