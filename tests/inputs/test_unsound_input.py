"""Input that would give a confident, wrong number: it gets the right one, a warning or an error."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kms_jax as kms
from tests.helpers import KEY, approx, pair


def euclidean(a, b):
    return jnp.linalg.norm(a - b)


@pytest.mark.parametrize(
    "kernel", [euclidean, lambda a, b: jnp.tanh(a @ b), lambda a, b: a[0] * b[1]]
)
@pytest.mark.parametrize("function", [kms.distance, kms.estimate, kms.two_sample_test, kms.certify])
def test_a_kernel_that_is_not_positive_definite_is_refused(function, kernel):
    with pytest.raises(ValueError, match="not positive definite"):
        function(*pair(), key=KEY, kernel=kernel)


def test_under_jit_it_gives_nan_and_a_kernel_of_the_energy_distance_passes():
    x, y = pair(shift=1)
    assert np.isnan(jax.jit(lambda x: kms.baselines.mmd(x, y, kernel=euclidean))(x))
    with pytest.raises(ValueError, match="not positive definite"):
        kms.features(x, euclidean)
    with pytest.raises(ValueError, match="not positive definite"):
        kms.monitor.calibrate(x, key=KEY, window=2, statistic=kms.monitor.KMS(euclidean))
    means = [np.linalg.norm(a[:, None] - b, axis=2).mean() for a, b in ((x, y), (x, x), (y, y))]
    found = kms.baselines.mmd(x, y, kernel=lambda a, b: -euclidean(a, b))
    assert found**2 == approx(np.dot(means, [2, -1, -1]), rel=1e-4)


def mean_gap(x, y):
    return abs(x.mean() - y.mean())


def test_digits_that_are_lost_without_an_origin_are_refused():
    x = 1.7e9 + np.arange(20.0)
    with pytest.raises(ValueError, match="cannot tell apart"):
        kms.permutation_test(mean_gap, x, x + 30, key=KEY)
    with pytest.raises(ValueError, match="cannot tell apart"):
        kms.baselines.mmd(x, x + 30, kernel=kms.Polynomial(1))
    with warnings.catch_warnings(action="error"):
        whole = np.int64(x)
        found = kms.permutation_test(lambda a, b: b.min() - a.max(), whole, whole + 30, key=KEY)
    assert found.pvalue == approx(0.002)


def test_ties_of_a_statistic_survive_an_offset():
    x, y = np.random.default_rng(9).integers(0, 4, (2, 8))
    sums = np.sum(list(itertools.combinations(np.r_[x, y], 8)), axis=1)
    exact = np.mean(abs(2 * sums - x.sum() - y.sum()) >= abs(x.sum() - y.sum()))
    for offset in (0, 37, 1000):
        samples = offset + x / 10, offset + y / 10
        found = kms.permutation_test(mean_gap, *samples, key=KEY, num_permutations=4999)
        assert found.pvalue == approx(exact, abs=0.015)


@pytest.mark.parametrize("function", [kms.distance, kms.estimate, kms.two_sample_test])
def test_values_below_the_range_of_float32_are_refused(function):
    x, y = pair()
    with pytest.raises(ValueError, match="too small for float32"):
        function(1e-50 * x, 1e-50 * y, key=KEY)


@pytest.mark.parametrize("count", [1, 2])
def test_the_gradient_follows_the_units(count):
    def value(x, y):
        return kms.distance(x, y, num_witnesses=count, solver=kms.Ascent(1, 3)).value

    gradient, (x, y) = jax.jit(jax.grad(value)), map(np.float32, pair(shift=1))
    for unit in np.float32([2.0**-66, 2.0**66]):
        np.testing.assert_allclose(unit * gradient(unit * x, unit * y), gradient(x, y), atol=1e-5)


def test_a_test_has_no_gradient_but_a_loss_may_report_one():
    x, y = map(np.float32, pair(shift=3))
    with pytest.raises(NotImplementedError, match=r"train on kms\.distance"):
        jax.grad(lambda x: kms.two_sample_test(x, y, key=KEY).statistic)(x)

    def loss(x):
        return x.sum(), kms.two_sample_test(x, y, key=KEY)

    gradient, reported = jax.jit(jax.grad(loss, has_aux=True))(x)
    assert (gradient == 1).all()
    assert reported.reject
