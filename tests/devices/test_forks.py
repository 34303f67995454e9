"""An accelerator's side of each fork, run on the CPU against NumPy and the CPU's own side."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.spatial.distance import cdist

import kms_jax as kms
from kms_jax._kernels.geometry import distances
from kms_jax._numerics import linalg, ordering
from kms_jax._numerics.arithmetic import expm1
from kms_jax._numerics.segments import add_by
from tests.devices.imitation import as_on
from tests.helpers import KEY, SEEDS, approx, gaussian_gram, line_distance, pair, slow

AWKWARD = [0.0, -0.0, 1.0, -1.0, 1 + 2**-23, 1e-30, -3e38, np.inf]


@pytest.fixture(scope="class", params=["cpu", "cuda", "tpu"])
def platform(request):
    with as_on(request.param):
        yield request.param


@pytest.mark.usefixtures("platform")
class TestEachSide:
    @given(SEEDS, st.sampled_from([1, 37]))
    def test_sorting(self, seed, size):
        rng = np.random.default_rng(seed)
        values = rng.choice([*AWKWARD, *rng.normal(size=9)], size).astype(np.float32)
        is_last = rng.random(size) < 0.4
        ordered, order = ordering.sort(values)
        np.testing.assert_array_equal(order, np.argsort(values, kind="stable"))
        np.testing.assert_array_equal(ordered, np.sort(values))
        np.testing.assert_array_equal(ordering.unsort(ordered, order), values)
        np.testing.assert_array_equal(
            ordering.sort(values, is_last)[1], np.lexsort((values, is_last))
        )

    def test_selection(self):
        values = np.random.default_rng(0).integers(9, size=30, dtype=np.int32)
        found = jax.vmap(ordering.kth_smallest, (None, 0))(values, np.arange(30))
        np.testing.assert_array_equal(found, np.sort(values))

    @given(SEEDS, st.sampled_from([1, 32, 33]), st.integers(1, 7), st.booleans())
    def test_sums(self, seed, size, spread, is_sorted):
        rng = np.random.default_rng(seed)
        values, index = rng.standard_cauchy((size, 2)), rng.integers(spread, size=size)
        index, expected = np.sort(index) if is_sorted else index, np.zeros((7, 2))
        np.add.at(expected, index, values)
        found = add_by(np.ones((5, 2)), values, index, is_sorted=is_sorted)
        np.testing.assert_allclose(found, 1 + expected[:5], atol=1e-6 * (1 + np.abs(values).sum()))

    def test_close_pairs_keep_their_digits(self):
        rng = np.random.default_rng(0)
        rows = rng.normal(size=(60, 400)) * 10.0 ** rng.integers(-4, 1, (60, 1))
        rows = np.float32(np.tile(rows + 50 * rng.integers(2, size=(60, 1)), (9, 1)))
        np.testing.assert_allclose(jax.jit(distances)(rows), cdist(rows, rows), rtol=2e-4)

    @pytest.mark.parametrize("size", [7, slow(301)])
    def test_eigenvectors(self, size):
        rows = np.random.default_rng(0).normal(size=(size, 2))
        matrix = gaussian_gram(rows, rows, 1.0) - 0.5
        values, vectors = map(np.float64, linalg.eigh(matrix))
        truth = np.linalg.eigvalsh(matrix)
        np.testing.assert_allclose(values, truth, atol=4e-6 * np.abs(truth).max())
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(size), atol=1e-5)
        np.testing.assert_allclose((vectors * values) @ vectors.T, matrix, atol=1e-4)
        assert linalg.largest_eigenvalue(matrix) == approx(truth[-1], rel=1e-5)

    @pytest.mark.parametrize("scale", [0, 0.1, 30])
    def test_matrix_exponential(self, scale):
        root = np.random.default_rng(0).normal(size=(9, 8))
        matrix = -scale * root @ root.T
        np.testing.assert_allclose(linalg.exponential(matrix), expm(matrix), atol=3e-4)


def main_jobs():
    x, y = (own.astype(np.float32) for own in pair(shift=0.4, d=12))
    test = {"key": KEY, "num_permutations": 99}
    # Three columns leave the fourth witness no room.
    flat = kms.distance(x[:, :3], y[:, :3], kernel=lambda a, b: a @ b, num_witnesses=4)
    found = kms.estimate(x, y, key=KEY)
    return jax.device_get(
        {
            "distance": jax.value_and_grad(lambda x: kms.distance(x, y).value)(x),
            "several": (kms.distance(x, y, num_witnesses=3).value, flat.value, flat.values[3]),
            "estimate": (found.lower, found.value, found.upper),
            "pooled": kms.two_sample_test(x, y, **test).null_distribution,
            "split": kms.two_sample_test(x, y, method="split", **test).null_distribution,
            "refit": kms.two_sample_test(x, y, method="refit", **test).pvalue,
        }
    )


@pytest.fixture(scope="module")
def on_cpu():
    return main_jobs()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tpu", "cuda"])
def test_the_main_jobs_agree_with_the_cpu(name, on_cpu):
    with as_on(name):
        found = main_jobs()
    for job, expected in on_cpu.items():
        for a, b in zip(jax.tree.leaves(found[job]), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(a, b, atol=0.02 * np.abs(b).max(), err_msg=job)


@pytest.mark.slow
def test_a_large_pooled_test_agrees_with_the_cpu():
    x, y = pair(scale=1.03, n=700, m=500, d=20)
    expected = kms.two_sample_test(x, y, key=KEY)
    with as_on("tpu"):
        found = kms.two_sample_test(x, y, key=KEY)
    np.testing.assert_allclose(found.null_distribution, expected.null_distribution, atol=0.05)
    assert found.pvalue == approx(expected.pvalue, abs=0.005)


def in_float64(witness, *samples):
    points, weights = (np.float64(own) for own in (witness.points, witness.coefficients))
    values = [
        gaussian_gram(own, points, witness.kernel.bandwidth) @ weights for own in (points, *samples)
    ]
    return weights @ values[0], values[1:]


def overshoot_on_near_copies():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 3))
    x, y = np.float32([x, x + 1e-3 * rng.normal(size=x.shape)])
    found = kms.distance(x, y)
    squared_norm, values = in_float64(found.witness, x, y)
    return float(found.value) / (line_distance(*values) / squared_norm**0.5)


def test_a_tpus_inexact_exponential_does_not_reach_the_distance():
    values = -np.geomspace(1e-8, 30, 500).astype(np.float32)
    with as_on("tpu"):
        np.testing.assert_allclose(expm1(values), np.expm1(np.float64(values)), rtol=1e-6)
        assert 0.5 < overshoot_on_near_copies() < 1.001
    with as_on("cpu", with_errors_of="tpu"):
        assert overshoot_on_near_copies() > 1.05


@pytest.mark.slow
def test_certify_allows_for_a_tpus_exponential_in_a_users_kernel():
    x = np.random.default_rng(0).normal(size=(20, 1)).astype(np.float32)
    y = x + np.float32(2e-3)
    truth = kms.certify(x, y, kernel=kms.Gaussian(1.0))
    with as_on("tpu"):
        found = kms.certify(x, y, kernel=lambda a, b: jnp.exp(-jnp.sum((a - b) ** 2) / 2))
    assert found.lower <= truth.upper
    assert found.upper >= truth.lower


@pytest.mark.slow
def test_a_tpus_early_stop_of_eigh_leaves_a_witness_no_longer_than_1():
    def squared_norm():
        rng = np.random.default_rng(0)
        x = rng.normal(size=(150, 2))
        with jax.enable_x64(True):
            found = kms.distance(x, x + 1e-3 * rng.normal(size=x.shape), rank=120)
            return in_float64(found.witness)[0]

    with as_on("tpu"):
        assert 0.5 < squared_norm() <= 1 + 1e-6
    with as_on("cpu", with_errors_of="tpu"):
        assert not squared_norm() <= 1.01
