import functools

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from kms_jax import baselines
from kms_jax.baselines._sliced import random_directions
from tests import helpers
from tests.helpers import KEY, approx, line_distance, ot, pair

X, Y = pair(shift=0.5, scale=1.5)
DIRECTIONS = np.asarray(random_directions(KEY, 100, jax.numpy.asarray(X)), float)


def test_mmd_and_its_test_match_the_closed_form():
    expected = helpers.mmd(X, Y, helpers.median_bandwidth(X, Y))
    result = baselines.mmd_test(X, Y, key=KEY)
    assert baselines.mmd(X, Y) == approx(expected, rel=1e-4)
    assert result.statistic == approx(expected, rel=1e-4)
    assert result.witness(X).mean() - result.witness(Y).mean() == approx(expected, rel=1e-4)


def test_sinkhorn_and_its_test_match_pot():
    epsilon = 0.25 * helpers.median_bandwidth(X, Y) ** 2

    def entropic(x, y):
        return ot.solve(cdist(x, y, "sqeuclidean"), reg=epsilon, reg_type="KL", max_iter=9999).value

    expected = np.sqrt(entropic(X, Y) - (entropic(X, X) + entropic(Y, Y)) / 2)
    assert baselines.sinkhorn_divergence(X, Y) == approx(expected, rel=1e-3)
    assert baselines.sinkhorn_test(X, Y, key=KEY).statistic == approx(expected, rel=0.01)


def test_sliced_and_random_max_sliced_match_pot():
    shared = {"projections": DIRECTIONS.T, "p": 2}
    assert baselines.sliced_wasserstein(X, Y, key=KEY) == approx(
        ot.sliced_wasserstein_distance(X, Y, **shared), rel=1e-4
    )
    random = baselines.max_sliced_wasserstein(X, Y, key=KEY, num_directions=100)
    assert random == approx(ot.max_sliced_wasserstein_distance(X, Y, **shared), rel=1e-4)
    assert random <= baselines.max_sliced_wasserstein(X, Y) <= 1.05 * random


def test_sliced_test_on_the_line_is_the_wasserstein_distance():
    assert baselines.sliced_test(X[:, 0], Y[:, 0], key=KEY).statistic == approx(
        line_distance(X[:, 0], Y[:, 0]), rel=1e-4
    )


def test_generalized_sliced_matches_its_definition():
    pooled = np.vstack([X, Y])
    centres = pooled.mean(axis=0) + np.sqrt(pooled.var(axis=0).sum()) * DIRECTIONS
    squares = [
        line_distance(x, y) ** 2 for x, y in zip(cdist(centres, X), cdist(centres, Y), strict=True)
    ]
    assert baselines.generalized_sliced_wasserstein(X, Y, key=KEY) == approx(
        np.sqrt(np.mean(squares)), rel=1e-4
    )


def test_mean_embedding_has_a_chi_square_null():
    result = baselines.mean_embedding_test(*pair(n=100, m=100, d=20), key=KEY, num_steps=0)
    # Each half has 50 rows, so 25 times the square has about as mean the 5 degrees of freedom.
    assert np.mean(25 * result.null_distribution**2) == approx(5, rel=0.12)


@pytest.mark.parametrize(
    "divergence",
    [
        baselines.mmd,
        baselines.sinkhorn_divergence,
        functools.partial(baselines.sliced_wasserstein, key=KEY),
        functools.partial(baselines.generalized_sliced_wasserstein, key=KEY),
        functools.partial(baselines.max_sliced_wasserstein, key=KEY, num_directions=9),
    ],
    ids=["MMD", "Sinkhorn", "SW", "GSW", "MS"],
)
def test_gradients(divergence):
    x, y = pair(shift=0.5, n=9, m=9)
    step = 1e-6 * pair(1, n=9)[0]
    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(divergence))
        measured = (both(x + step, y)[0] - both(x - step, y)[0]) / 2
        assert np.sum(both(x, y)[1] * step) == approx(measured, rel=1e-3)
        assert np.isfinite(both(x, x)[1]).all()
