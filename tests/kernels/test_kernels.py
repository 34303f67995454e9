import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from sklearn.gaussian_process import kernels as reference

import kms_jax as kms
from kms_jax._kernels.geometry import distances, median_distance
from tests.helpers import approx, pair


@pytest.mark.parametrize("d", [3, 12])
@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (kms.Gaussian(1.5), reference.RBF(1.5)),
        (kms.Laplace(1.5), reference.Matern(1.5, nu=0.5)),
        (kms.Matern(1.5), reference.Matern(1.5, nu=1.5)),
        (kms.Matern(1.5, nu=2.5), reference.Matern(1.5, nu=2.5)),
        (kms.InverseMultiquadric(1.5), reference.RationalQuadratic(1.5, alpha=0.5)),
        (kms.Linear(), reference.DotProduct(0)),
        (kms.Polynomial(3, offset=4.0), reference.DotProduct(2) ** 3),
        (kms.Custom(lambda a, b: jnp.exp(-jnp.sum((a - b) ** 2) / 2)), reference.RBF(1)),
    ],
)
def test_kernel_matches_scikit_learn(kernel, expected, d):
    x, y = pair(d=d)
    np.testing.assert_allclose(kernel(x, y), expected(x, y), rtol=1e-4, atol=1e-4)


def test_a_single_point_drops_its_axis():
    x, y = pair()
    kernel = kms.Gaussian(2.0)
    np.testing.assert_allclose(kernel(x, y[3]), kernel(x, y)[:, 3], rtol=1e-5)
    assert kernel(x[0], y[0]).shape == ()


def test_blocked_distances_far_from_the_origin_with_a_repeat_and_an_outlier():
    rows = (np.random.default_rng(0).normal(size=(503, 400)) + 1e4).astype(np.float32)
    rows[400], rows[0] = rows[7], 1e9
    found = jax.jit(distances)(rows)
    np.testing.assert_allclose(found, cdist(rows, rows), rtol=1e-4)
    assert found[7, 400] == 0


@pytest.mark.parametrize("count", [2, 3, 6, 7, 41])
def test_median_matches_numpy(count):
    rows = np.random.default_rng(count).normal(size=(count, 2))
    found = jax.jit(median_distance)(jnp.asarray(cdist(rows, rows)))
    assert found == approx(np.median(pdist(rows)), rel=1e-6)


def test_median_when_most_or_all_rows_repeat():
    rows = np.array([[0.0]] * 6 + [[3.0]])
    assert jax.jit(median_distance)(jnp.asarray(cdist(rows, rows))) == 3
    assert jax.jit(median_distance)(jnp.zeros((7, 7))) == 1


@pytest.mark.parametrize("bandwidth", [0, -1.0, np.nan, np.inf, "wide", [1.0, 2.0]])
def test_bad_bandwidth(bandwidth):
    with pytest.raises(ValueError, match="bandwidth must be"):
        kms.Gaussian(bandwidth)


def test_other_bad_settings():
    for build, name in [
        (lambda: kms.Matern(nu=2), "nu"),
        (lambda: kms.Polynomial(degree=1.5), "degree"),
        (lambda: kms.Polynomial(offset=-1), "offset"),
        (lambda: kms.Gaussian()(*pair()), "bandwidth is not set"),
        (lambda: kms.Custom(jnp.multiply)(*pair()), "to a scalar"),
    ]:
        with pytest.raises(ValueError, match=name):
            build()
