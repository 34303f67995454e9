import jax
import numpy as np
import pytest

import kms_jax as kms
from tests import oracle
from tests.helpers import D, M, N, approx, pair, slow


@pytest.mark.parametrize(
    "options",
    [
        {},
        *map(slow, [{"kernel": kms.Linear()}, {"rank": 12}, {"p": 1, "kernel": kms.Laplace(2.0)}]),
    ],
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


@pytest.mark.slow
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


@pytest.mark.parametrize("kernel", [None, slow(kms.Laplace())])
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


def test_a_kernel_may_close_over_a_parameter():
    x, y = pair(shift=1)

    def value(scale):
        kernel = lambda a, b: jax.numpy.exp(-scale * ((a - b) ** 2).sum())  # noqa: E731
        return kms.distance(x, y, kernel=kernel, solver=kms.Ascent(4, 60)).value

    def exact(scale):
        features = oracle.features("Gaussian", (2 * scale) ** -0.5, np.vstack([x, y]))
        return oracle.bracket(features[:N], features[N:])[0]

    slope = (exact(0.101) - exact(0.099)) / 0.002
    for gradient in (jax.grad(value), jax.jit(jax.grad(value))):
        assert gradient(0.1) == approx(slope, rel=0.01)


def test_a_scan_starts_from_the_zero_witness():
    (x, y), options = pair(shift=1), {"solver": kms.Ascent(1, 3)}

    def step(witness, _):
        found = kms.distance(x, y, init=witness, **options)
        return found.witness, found.value

    start = kms.zero_witness(x, y, **options)
    assert not start(x).any()
    _, values = jax.lax.scan(step, start, length=4)
    assert values[-1] == approx(kms.distance(x, y).value, rel=1e-3)


def test_a_warm_start_makes_a_short_search_good():
    x, y = pair(n=N, m=M, d=D)
    x, y = (x - x.mean(axis=0)) * [3, 1, 1], y - y.mean(axis=0) + [0, 0.1, 0]
    short = {"kernel": kms.Linear(), "solver": kms.Ascent(1, 3)}
    best = kms.distance(x, y, kernel=kms.Linear())
    warm = kms.distance(x, y, init=best.witness, **short)
    assert warm.value == approx(best.value, rel=1e-3)
    assert warm.value > kms.distance(x, y, **short).value


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"kernel": kms.Gaussian(2.0)},
        {"kernel": kms.Linear()},
        {"kernel": kms.Laplace(3.0), "rank": 12},
    ],
    ids=["Gaussian", "linear", "low rank"],
)
def test_float32_gradient_matches_finite_differences(options):
    x, y = pair(shift=0.7, scale=1.5)
    both = jax.jit(jax.value_and_grad(lambda y: kms.distance(x, y, **options).value))
    gradient = np.asarray(both(y)[1], float)
    for direction in (gradient, np.ones_like(y), y):
        step = 3e-3 * direction / np.linalg.norm(direction)
        measured = (both(y + step)[0] - both(y - step)[0]) / 2
        assert np.sum(gradient * step) == approx(
            measured, abs=0.02 * 3e-3 * np.linalg.norm(gradient)
        )


def test_gradient_of_a_short_search_along_a_shift():
    x, short = pair(n=200, d=1)[0], kms.Ascent(2, 9)
    slope = jax.grad(lambda t: kms.distance(x, x + t, kernel=kms.Linear(), solver=short).value)
    assert slope(0.5) == approx(1, rel=1e-4)


@pytest.mark.slow
def test_gradient_of_a_warm_started_search():
    (x, y), kernel = pair(n=200, m=200, d=2), kms.Gaussian(2.0)
    old = kms.distance(x, y + 0.9, kernel=kernel, solver=kms.Ascent(2, 9)).witness

    def short(t):
        return kms.distance(x, y + t, kernel=kernel, solver=kms.Ascent(2, 9), init=old).value

    def exact(t):
        return oracle.bracket(*np.split(oracle.features("Gaussian", 2, np.vstack([x, y + t])), 2))[
            0
        ]

    assert jax.grad(short)(1.0) == approx((exact(1.01) - exact(0.99)) / 0.02, rel=0.01)


def test_gradient_beside_an_outlier():
    x, y = pair(shift=0.5, n=2000, m=2000)
    x[0, 0] = y[0, 0] = 1e6

    def found(x):
        result = kms.distance(x, y, kernel=kms.Linear())
        return result.value, result.witness

    (value, witness), gradient = jax.value_and_grad(found, has_aux=True)(x)
    direction = np.asarray(witness.points[0], float)
    i, j, mass = oracle.quantile_plan(x @ direction, y @ direction)
    exact = np.outer(np.bincount(i, mass * ((x[i] - y[j]) @ direction)), direction) / value
    assert value == approx(oracle.bracket(x[1:], y[1:])[0], rel=0.01)
    assert np.linalg.norm(gradient - exact) < 0.02 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    "function",
    [lambda x, y: kms.distance(x, y).value, kms.baselines.sinkhorn_divergence],
    ids=["KMS", "Sinkhorn"],
)
def test_a_second_derivative_is_refused(function):
    x, y = pair()
    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.eval_shape(jax.hessian(lambda t: function(x, y + t)), 1.0)
