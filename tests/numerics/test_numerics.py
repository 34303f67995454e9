"""Inputs on which float32 is easily wrong, each against a float64 answer."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

import kms_jax as kms
from kms_jax._kernels import geometry
from kms_jax._numerics.ordering import argsort, kth_smallest
from tests import helpers, oracle
from tests.helpers import KEY, SEEDS, approx, ot, pair, slow

SHAPE = {"n": 100, "m": 100, "d": 12}
select = jax.jit(jax.vmap(kth_smallest, (None, 0, None)))


def near_copies():
    x, z = pair(**SHAPE)
    return x, x + 0.02 * z


def far_quarter(samples, offset):
    for sample in samples:
        sample[:25, 0] += offset
    return samples


def true_bracket(x, y, bandwidth):
    return oracle.bracket(*np.split(oracle.features("Gaussian", bandwidth, np.vstack([x, y])), 2))


@pytest.mark.slow
@pytest.mark.parametrize("code", [9999, 999_999_999])
def test_certificate_beside_a_missing_value_code(code):
    x, y = pair(**SHAPE)
    y[:25] += 2
    x[:25, 0] = y[:25, 0] = code
    found, bandwidth = kms.certify(x, y), helpers.median_bandwidth(x, y)
    lower, upper = true_bracket(x, y, bandwidth)
    assert found.converged
    assert helpers.mmd(x, y, bandwidth) <= found.lower <= upper
    assert lower <= found.upper <= 1.02 * upper


@pytest.mark.slow
@pytest.mark.parametrize(
    ("samples", "kernel"),
    [(far_quarter(near_copies(), 2000), kms.Gaussian(5.0)), (near_copies(), kms.Gaussian(1000.0))],
    ids=["far quarter", "wide kernel"],
)
def test_certificate_of_near_copies(samples, kernel):
    found = kms.certify(*samples, kernel=kernel)
    lower, upper = true_bracket(*samples, kernel.bandwidth)
    assert 0.7 * lower <= found.lower <= upper
    assert lower <= found.upper <= 1.3 * upper
    assert oracle.judge_witness("Gaussian", found.witness, *samples)[0] <= 1.001


@pytest.mark.parametrize("rank", [None, slow(64)])
def test_distance_with_a_far_quarter(rank):
    x, y = far_quarter(pair(**SHAPE), 3000)
    found = kms.distance(x, y, rank=rank)
    norm, along = oracle.judge_witness("Gaussian", found.witness, x, y)
    assert 0.99 < norm <= 1.0001
    assert found.value == approx(along, rel=1e-3)
    assert found.value > 0.8 * true_bracket(x, y, found.witness.kernel.bandwidth)[0]


def test_the_monitor_sees_a_change_within_a_far_cluster():
    rows = np.random.default_rng(0).normal(size=(1000, 12))
    rows[::4, 0] = 99_999
    options = {"window": 20, "run_length": 100, "num_alarms": 5, "block_size": 4}
    statistic = kms.monitor.MMD(kms.Gaussian(4.0), rank=32)
    detector = kms.monitor.calibrate(rows[:900], key=KEY, statistic=statistic, **options)
    stream = rows[900:]
    stream[48::4, 1:] += 3
    trace = detector.run(stream)
    exact = helpers.mmd(rows[:900], stream[-20:], 4.0)
    assert 0.4 * exact < trace.statistic[-1] <= 1.05 * exact
    assert trace.statistic[19:48].max() < trace.statistic[-1]


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-20, 1e12, 1e30])
def test_linear_certificate_at_any_size(size):
    x, y = pair(shift=1, d=2)
    angles = np.linspace(0, np.pi, 720)
    best = max(oracle.wasserstein(x @ u, y @ u) for u in np.c_[np.cos(angles), np.sin(angles)])
    found = kms.certify(size * x, size * y, kernel=kms.Linear())
    assert found.converged
    assert 0.999 * best <= float(found.lower) / size <= 1.0001 * best
    assert best <= float(found.upper) / size <= 1.02 * best


@pytest.mark.slow
def test_a_certificate_is_for_the_float64_rows_that_float32_merges():
    x, y = pair(**SHAPE)
    y[:25, 0] += 3
    far_quarter((x, y), 1e9)
    with pytest.raises(ValueError, match="column 0, float32 cannot tell apart"):
        kms.distance(x, y)
    found = kms.certify(x, y, kernel=kms.Gaussian(5.0))
    lower, upper = true_bracket(x, y, 5.0)
    assert found.lower <= upper
    assert lower <= found.upper


@given(SEEDS, st.integers(0, 9), st.sampled_from([2, 30, 60]))
def test_close_rows_far_from_the_centre_and_their_gradients(seed, exponent, count):
    rng = np.random.default_rng(seed)
    rows, weights = rng.normal(size=(61, 12)).astype(np.float32), rng.normal(size=(61, 61))
    rows[rng.permutation(61)[:count], 3] = 10.0**exponent
    rows[7] = rows[0]
    exact = cdist(rows, rows)
    gradient, found = weighted_distances(rows, weights)
    np.testing.assert_allclose(found, exact, rtol=1e-4)
    pulls = np.divide(weights + weights.T, exact, out=np.zeros_like(exact), where=exact > 0)
    expected = np.einsum("ij,ijk->ik", pulls, rows[:, None].astype(float) - rows)
    np.testing.assert_allclose(gradient, expected, atol=2e-3)


@jax.jit
def weighted_distances(rows, weights):
    def total(rows):
        found = geometry.distances(rows)
        return jnp.sum(weights * found), found

    return jax.grad(total, has_aux=True)(rows)


@pytest.mark.parametrize(
    "kernel",
    [kms.Gaussian(1.0), kms.Matern(1.0), kms.Matern(1.0, nu=2.5), kms.InverseMultiquadric(1.0)],
    ids=repr,
)
def test_a_kernel_keeps_its_digits_near_its_level(kernel):
    r = np.geomspace(1e-4, 30, 200, dtype=np.float32)
    with jax.enable_x64():
        exact = np.asarray(kernel.profile(jnp.asarray(r, float))) - 1
    np.testing.assert_allclose(kernel.fall(jnp.asarray(r)), exact, rtol=1e-6)


@pytest.mark.parametrize("count", [1, 777, 70_000])
def test_argsort_is_exact_beside_an_outlier(count):
    values = np.random.default_rng(0).normal(size=count).round(4).astype(np.float32)
    values[count // 2] = -1e30
    np.testing.assert_array_equal(jax.jit(argsort)(values), np.argsort(values, kind="stable"))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_selection_matches_sorting(dtype):
    values = np.r_[0, 0, 10.0 ** np.random.default_rng(0).uniform(-30, 30, 40), np.inf].astype(
        dtype
    )
    with jax.enable_x64():
        found = jax.jit(jax.vmap(kth_smallest, (None, 0)))(values, np.arange(42))
    np.testing.assert_array_equal(found, np.sort(values)[:42])


@given(SEEDS, st.sampled_from([1, 3, 10**9]), st.sampled_from([1e-4, 1, 10]))
def test_selection_is_exact_with_ties_and_any_guesses(seed, levels, spread):
    rng = np.random.default_rng(seed)
    values = (np.round(levels * rng.lognormal(0, spread, 2000)) / levels).astype(np.float32)
    places, guesses = rng.integers(2000, size=20), rng.choice([0, 1, 1e30, np.inf, np.nan], 2)
    np.testing.assert_array_equal(select(values, places, guesses), np.sort(values)[places])


def test_the_median_of_very_many_rows_counts_within_int32(monkeypatch):
    assert geometry._MAX_MEDIAN_ROWS**2 < 2**31
    monkeypatch.setattr(geometry, "_MAX_MEDIAN_ROWS", 10)
    rows = pair()[0]
    found = geometry.median_distance(jnp.asarray(cdist(rows, rows)))
    assert found == approx(np.median(pdist(rows[::3])), rel=1e-6)


def test_sinkhorn_at_a_tiny_regularization_is_near_the_exact_cost():
    x, y = pair(shift=1, n=30, m=30)
    exact = np.sqrt(ot.solve(cdist(x, y, "sqeuclidean")).value)
    far = 30 * (np.arange(30)[:, None] < [[[3]], [[9]]])
    with pytest.warns(UserWarning, match="did not converge"):
        kms.baselines.sinkhorn_divergence(
            *(far + np.stack([x, y])), regularization=1e-3, num_steps=1
        )
    # Whether this converges depends on rounding.
    with warnings.catch_warnings(action="ignore"):
        value = kms.baselines.sinkhorn_divergence(x, y, regularization=1e-9)
    assert value == approx(exact, rel=0.02)
    test = kms.baselines.sinkhorn_test(x, y, key=KEY, regularization=1e-4, num_permutations=19)
    assert test.reject
    assert test.statistic == approx(exact, rel=0.02)


def test_sinkhorn_says_when_far_clusters_keep_it_from_converging():
    x, y = pair(n=30, m=30)
    x[:9] += 1e3
    y[:3] += 1e3
    with pytest.warns(UserWarning, match="did not converge"):
        kms.baselines.sinkhorn_divergence(x, y)
