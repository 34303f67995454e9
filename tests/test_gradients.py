import jax
import numpy as np
import pytest

import kms_jax as kms
from tests.helpers import D, M, N, approx, pair


@pytest.mark.parametrize(
    "options",
    [{}, {"kernel": kms.Linear()}, {"rank": 12}, {"p": 1, "kernel": kms.Laplace(2.0)}],
    ids=["median bandwidth", "linear", "low rank", "p = 1"],
)
def test_gradient_matches_finite_differences(options):
    x, y = pair(shift=0.7, scale=1.5)
    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(lambda x, y: kms.distance(x, y, **options).value, (0, 1)))
        _, gradients = both(x, y)
        size = np.sqrt(sum(np.sum(own**2) for own in gradients))
        for seed in range(3):
            dx, dy = (3e-5 * own for own in pair(seed + 1))
            measured = (both(x + dx, y + dy)[0] - both(x - dx, y - dy)[0]) / 2
            predicted = np.sum(gradients[0] * dx) + np.sum(gradients[1] * dy)
            assert predicted == approx(measured, abs=0.01 * 3e-5 * size)


def test_gradient_by_bandwidth_and_weights():
    x, y = pair(shift=1.5)
    weights, change = np.random.default_rng(0).uniform(0.5, 1.5, (2, N))

    def value(bandwidth, weights):
        return kms.distance(x, y, kernel=kms.Gaussian(bandwidth), x_weights=weights).value

    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(value, (0, 1)))
        _, (by_bandwidth, by_weights) = both(2.0, weights)
        assert by_bandwidth == approx(
            (both(2.001, weights)[0] - both(1.999, weights)[0]) / 0.002, rel=0.01
        )
        step = 1e-4 * (change - 1)
        measured = (both(2.0, weights + step)[0] - both(2.0, weights - step)[0]) / 2
        assert by_weights @ step == approx(measured, rel=0.05)


@pytest.mark.parametrize("kernel", [None, kms.Laplace()])
def test_gradient_is_finite_at_equal_samples_and_repeated_rows(kernel):
    gradient = jax.jit(jax.grad(lambda x, y: kms.distance(x, y, kernel=kernel).value))
    x, y = pair(m=N, d=12)
    assert not gradient(x, x).any()
    assert not gradient(0 * x, 0 * x).any()
    x[:20], y[:9] = x[0], x[0]
    assert np.isfinite(gradient(x, y)).all()
    assert gradient(x, y).any()
    x[0, 0] = np.nan
    assert np.isnan(gradient(x, y)).any()


def test_a_warm_start_makes_a_short_search_good():
    x, y = pair(n=N, m=M, d=D)
    x, y = (x - x.mean(axis=0)) * [3, 1, 1], y - y.mean(axis=0) + [0, 0.1, 0]
    short = {"kernel": kms.Linear(), "solver": kms.Ascent(1, 3)}
    best = kms.distance(x, y, kernel=kms.Linear())
    warm = kms.distance(x, y, init=best.witness, **short)
    assert warm.value == approx(best.value, rel=1e-3)
    assert warm.value > kms.distance(x, y, **short).value
