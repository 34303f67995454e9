"""The split and refit tests, with the ascent and with the paper's pipeline."""

import functools
import itertools

import jax
import numpy as np
import pytest
from scipy.stats import binom

import kms_jax as kms
from tests import oracle
from tests.helpers import KEY, approx, line_distance, pair, rkhs_norm, slow
from tests.streaming.test_scaling import exported

MIRROR = kms.sdr.MirrorAscent(kms.transport.Entropic(30), max_steps=10)
SOLVERS = pytest.mark.parametrize("solver", [None, MIRROR], ids=["ascent", "mirror"])
ROWS, TRIALS = 8, 400


def refit(solver, **options):
    options = {"method": "refit", "solver": solver, "num_permutations": 19} | options
    return functools.partial(kms.two_sample_test, **options)


@pytest.mark.parametrize("solver", [None, slow(MIRROR)], ids=["ascent", "mirror"])
def test_refit_is_the_distance_and_holds_its_level(solver):
    test = refit(solver, rank=solver and 10)
    for changes in ({"shift": 2}, {"scale": 4}):
        x, y = (own.astype(np.float32) for own in pair(n=ROWS, m=ROWS, **changes))
        found = test(x, y, key=KEY)
        assert found.reject
        assert found.statistic == approx(kms.distance(x, y).value, rel=0.05)
        assert found.statistic == approx(line_distance(*map(found.witness, (x, y))), rel=1e-2)
        assert rkhs_norm(found.witness) == approx(1, abs=1e-2)
    rows = np.random.default_rng(0).standard_cauchy((TRIALS, 2, ROWS, 3)).round().astype(np.float32)
    found = [test(*own, key=jax.random.key(i)).pvalue for i, own in enumerate(rows)]
    assert np.sum(np.less(found, 0.051)) <= binom.ppf(0.995, TRIALS, 0.05)
    assert 0.48 < np.mean(found) < 0.58


def test_the_short_search_finds_the_distance_under_every_permutation():
    # Two rows against eight have 45 permutations, whose distances must make up the null.
    rows = np.random.default_rng(0).standard_t(2, (10, 2)).astype(np.float32)
    found = refit(None, kernel=kms.Linear(), num_permutations=299)(rows[:2], rows[2:], key=KEY)
    angles = np.linspace(0, np.pi, 120)
    along = rows @ [np.cos(angles), np.sin(angles)]
    exact = np.array(
        [
            max(oracle.wasserstein(line[[*two]], np.delete(line, two)) for line in along.T)
            for two in itertools.combinations(range(10), 2)
        ]
    )
    assert found.statistic == approx(exact[0], rel=0.01)
    errors = np.abs(np.asarray(found.null_distribution)[:, None] / exact - 1).min(axis=1)
    assert np.quantile(errors, 0.9) < 0.002
    assert found.null_distribution.mean() == approx(exact.mean(), rel=0.05)


def test_refit_keeps_pairs_together():
    x, noise = pair(n=ROWS, m=ROWS)
    pairs = {"strata": (np.arange(ROWS),) * 2, "num_permutations": 199}
    assert refit(None, **pairs)(x, x + 0.3 + 0.01 * noise, key=KEY).reject
    assert not refit(None)(x.astype(np.float32), (x + 0.3).astype(np.float32), key=KEY).reject


@pytest.mark.slow
def test_two_components_find_a_faint_factor_that_the_plain_search_misses():
    rng, found = np.random.default_rng(0), []
    for seed in range(24):
        x, y = rng.normal(size=(2, 128, 48))
        y[:, 0] *= 2
        split = functools.partial(
            kms.two_sample_test, x, y, key=jax.random.key(seed), method="split"
        )
        results = split(), split(solver=kms.Ascent(8, 45))
        assert rkhs_norm(results[0].witness) == approx(1, rel=1e-2)
        found.append([own.reject for own in results])
    regularized, plain = np.mean(found, axis=0)
    # A search from the mean's change and from random starts alone finds 0.46 of these.
    assert regularized > 0.46 + 0.15
    assert regularized > plain + 0.1


def test_split_with_the_papers_pipeline():
    x, y = pair(shift=3, n=20, m=20)
    found = kms.two_sample_test(x, y, key=KEY, method="split", solver=kms.sdr.MirrorAscent())
    fitted_on = np.split(np.asarray(found.witness.points), 2)
    assert found.reject
    along = line_distance(*map(found.witness, fitted_on))
    assert along == approx(kms.distance(*fitted_on).value, rel=0.02)


@SOLVERS
def test_refit_lowers_for_accelerators(solver):
    exported(lambda x, y: refit(solver)(x, y, key=KEY), *pair(n=ROWS, m=ROWS))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": kms.Ascent()}, "solver is for"),
        ({"method": "split", "solver": "mirror"}, "solver must be"),
        ({"method": "refit", "solver": MIRROR, "p": 1}, "needs p=2"),
    ],
)
def test_bad_solvers(options, message):
    with pytest.raises(ValueError, match=message):
        kms.two_sample_test(*pair(), key=KEY, **options)
