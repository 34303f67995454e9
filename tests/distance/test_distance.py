import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kms_jax as kms
from tests import helpers, oracle
from tests.helpers import KEY, REFERENCE, SEEDS, D, M, N, approx, line_distance, pair, rkhs_norm


@pytest.mark.parametrize("problem", REFERENCE, ids=lambda problem: problem["name"])
def test_reference_problems(problem):
    value = kms.distance(problem["x"], problem["y"], kernel=helpers.reference_kernel(problem)).value
    assert 0.995 * problem["best_known_kms2"] <= value <= problem["sqrt_sdr"] * (1 + 1e-4)


@given(SEEDS, st.floats(0, 2), st.floats(0.3, 3))
def test_witness_is_in_the_ball_attains_the_value_and_beats_mmd(seed, shift, scale):
    x, y = pair(seed, shift, scale)
    result = kms.distance(x, y)
    witness, bandwidth = result.witness, helpers.median_bandwidth(x, y)
    assert witness.kernel.bandwidth == approx(bandwidth, rel=1e-5)
    gram = helpers.gaussian_gram(witness.points, witness.points, bandwidth)
    assert 0.999 < witness.coefficients @ gram @ witness.coefficients <= 1 + 1e-5
    by_formula = helpers.gaussian_gram(x, witness.points, bandwidth) @ witness.coefficients
    np.testing.assert_allclose(witness(x), by_formula, atol=1e-5)
    assert line_distance(witness(x), witness(y)) == approx(result.value, rel=1e-4)
    assert witness(x).mean() >= witness(y).mean() - 1e-6
    assert result.value >= helpers.mmd(x, y, bandwidth) * (1 - 1e-5)


@given(SEEDS)
def test_symmetry(seed):
    x, y = pair(seed)
    # Near the null, rounding can tip the search into a neighbouring local optimum.
    assert kms.distance(x, y).value == approx(kms.distance(y, x).value, rel=5e-3)


@pytest.mark.parametrize("d", [D, 20])
def test_zero_on_equal_samples(d):
    x, _ = pair(d=d)
    for same in (x, x[::-1]):
        assert kms.distance(x, same).value == approx(0, abs=1e-6)
    assert kms.distance(np.ones((N, d)), np.ones((N, d))).value == 0


def test_kernel_pca_is_the_distance_to_the_mean():
    x = pair()[0] * [3, 1, 0.5]
    result = kms.distance(x, x.mean(axis=0, keepdims=True), kernel=kms.Linear())
    variances, axes = np.linalg.eigh(np.cov(x.T, bias=True))
    assert result.value**2 == approx(variances[-1], rel=1e-4)
    assert abs(result.witness.points[0] @ axes[:, -1]) == approx(1, abs=1e-3)


def test_kernel_pca_is_the_distance_to_zero_in_feature_space():
    # A far point is orthogonal to all rows, and this kernel also gives it no length.
    def kernel(a, b):
        return jnp.exp(-jnp.sum((a - b) ** 2) / 8) * (a[0] < 99) * (b[0] < 99)

    x, _ = pair()
    top = np.linalg.eigvalsh(helpers.gaussian_gram(x, x, 2) / N)[-1]
    assert kms.distance(x, np.full((1, D), 100.0), kernel=kernel).value ** 2 == approx(
        top, rel=1e-4
    )


@pytest.mark.parametrize("p", [1, 3.5, 60])
def test_other_orders_against_a_scan_of_directions(p):
    x, y = pair(scale=2, d=2)
    angles = np.linspace(0, np.pi, 720)
    best = max(line_distance(x @ u, y @ u, p) for u in np.c_[np.cos(angles), np.sin(angles)])
    assert kms.distance(x, y, kernel=kms.Linear(), p=p).value == approx(best, rel=2e-3)


@pytest.mark.slow
@settings(max_examples=4)
@given(SEEDS)
def test_weights_equal_repeated_rows(seed):
    rng = np.random.default_rng(seed)
    x, y = pair(seed, shift=1)
    a, b = rng.multinomial(N, np.ones(N) / N), rng.multinomial(M, np.ones(M) / M)
    kernel = kms.Gaussian(2.0)
    weighted = kms.distance(x, y, kernel=kernel, x_weights=a, y_weights=7 * b)
    repeated = kms.distance(x.repeat(a, axis=0), y.repeat(b, axis=0), kernel=kernel)
    assert weighted.value == approx(repeated.value, rel=1e-3)


def test_rows_without_weight_count_for_nothing():
    x, y = pair(shift=1)
    padded = kms.distance(np.vstack([x, np.full((30, D), 1e3)]), y, x_weights=[1] * N + [0] * 30)
    assert padded.value == approx(kms.distance(x, y).value, rel=1e-3)


@pytest.mark.parametrize("d", [D, 20])
@pytest.mark.parametrize(("offset", "unit"), [(1e4, 1), (1e12, 1), (0, 1e-25), (0, 1e25)])
def test_origin_and_unit_do_not_matter(offset, unit, d):
    x, y = pair(shift=1, m=N, d=d)
    plain, moved = kms.distance(x, y), kms.distance(unit * x + offset, unit * y + offset)
    assert moved.value == approx(plain.value, rel=1e-3)
    np.testing.assert_allclose(moved.witness(unit * y + offset), plain.witness(y), atol=5e-3)


def test_a_constant_column_changes_nothing():
    x, y = pair(shift=1, m=N)
    wide = [np.c_[sample, np.full((N, 17), 1e7)].astype(np.float32) for sample in (x, y)]
    assert kms.distance(*wide).value == approx(kms.distance(x, y).value, rel=1e-3)


def test_input_forms():
    x, y = (sample > 0 for sample in pair(shift=1))
    expected = kms.distance(x.astype(np.float32), y.astype(np.float32)).value
    for form in (
        np.asarray,
        np.ndarray.tolist,
        jnp.asarray,
        pd.DataFrame,
        lambda a: a.astype(np.uint8),
        lambda a: a.reshape(-1, 1, D, 1),
    ):
        assert kms.distance(form(x), form(y)).value == approx(expected, rel=1e-4)
    line = kms.distance([0, 1, 2], [5, 6, 7], kernel=kms.Linear())
    assert line.value == approx(5)
    np.testing.assert_allclose(line.witness([1, 2]), [-1, -2])


def test_data_frames_are_matched_by_name():
    x, y = pair(shift=[2, 0, 0])
    named, shuffled = (
        pd.DataFrame(x, columns=["a", "b", "c"]),
        pd.DataFrame(y[:, ::-1], columns=["C", " b", "a"]),
    )
    result, plain = kms.distance(named, shuffled), kms.distance(x, y)
    assert result.value == approx(plain.value, rel=1e-4)
    np.testing.assert_allclose(result.witness(shuffled), plain.witness(y), atol=1e-3)
    assert result.witness.column_shares(named).argmax() == 0
    with pytest.raises(ValueError, match="only x has 'c'; only y has 'd'"):
        kms.distance(named, shuffled.rename(columns={"C": "d"}))


@pytest.mark.slow
def test_float64():
    x, y = pair(shift=1)
    with jax.enable_x64():
        double = kms.distance(x, y)
        assert double.value.dtype == double.witness(x).dtype == np.float64
        assert line_distance(double.witness(x), double.witness(y)) == approx(
            double.value, rel=1e-10
        )
        assert kms.distance(x.astype(np.float32), y.astype(np.float32)).value.dtype == np.float32


def test_jit_and_vmap_with_bad_values_in_some_members():
    (x, y), bandwidths = pair(shift=1), jnp.array([2.0, 2.0, -1.0, 2.0])
    xs, weights = np.stack([x] * 4), np.ones((4, N))
    xs[1, 0, 0], weights[3, 0] = np.inf, -1
    batched = jax.jit(
        jax.vmap(lambda x, s, a: kms.distance(x, y, kernel=kms.Gaussian(s), x_weights=a))
    )
    result = batched(xs, bandwidths, weights)
    assert result.value[0] == approx(kms.distance(x, y, kernel=kms.Gaussian(2.0)).value, rel=1e-3)
    assert np.isnan(result.value[1:]).all()
    assert not result.converged[1:].any()


def test_new_data_does_not_compile(caplog):
    kms.distance(*pair(), kernel=kms.Gaussian(2.0), key=KEY)
    other_key = jax.random.key(1)
    with jax.log_compiles():
        kms.distance(*pair(1), kernel=kms.Gaussian(3.0), key=other_key)
        assert "Compiling" not in caplog.text
        kms.distance(*pair(n=2, m=2, d=1), solver=kms.Ascent(1, 3))
        assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": [[0, 1, np.nan]]}, "x must be finite, but has NaN at row 0, column 2"),
        ({"y": [[np.inf, 0, 0]]}, "y must be finite, but has infinity"),
        ({"y": np.full((2, D), 1e300)}, "too large for float32"),
        ({"x": np.zeros((0, D))}, "x is empty"),
        ({"y": np.zeros((4, 2))}, "same dimension"),
        ({"x": np.zeros((7, 2, 3)), "y": np.zeros((7, 3, 2))}, "same dimension"),
        ({"x": [["a", "b", "c"]]}, "x must hold real numbers"),
        ({"x": [[1, 2, 3], [1]]}, "x must be a rectangular array"),
        ({"x": np.ones((2, D), complex)}, "x must hold real numbers"),
        ({"x": np.ma.masked_equal(np.eye(D), 0)}, "x has masked values"),
        ({"x_weights": -np.ones(N)}, "x_weights must not be negative"),
        ({"y_weights": np.zeros(M)}, "y_weights must have a positive sum"),
        ({"y_weights": np.ones(N)}, "y_weights must have shape"),
        ({"p": 0.5}, "p must be"),
        ({"key": 3}, "key must be"),
        ({"rank": 0}, "rank must be"),
        ({"kernel": "gaussian"}, "kernel must be"),
        ({"init": 1.0}, "init must be"),
    ],
)
def test_bad_input(changes, message):
    x, y = pair()
    with pytest.raises(ValueError, match=message):
        kms.distance(**{"x": x, "y": y} | changes)


@pytest.mark.slow
def test_low_rank_witness_is_a_true_unit_function_close_to_the_dense_one():
    x, y = pair(shift=0.8, n=1300, m=900)
    low = kms.distance(x, y, rank=64)
    dense = kms.distance(x, y, kernel=low.witness.kernel)
    assert low.witness.points.shape == (64 + 2, D)
    gram = helpers.gaussian_gram(*[low.witness.points] * 2, low.witness.kernel.bandwidth)
    coefficients = np.asarray(low.witness.coefficients, float)
    assert 0.98 < coefficients @ gram @ coefficients <= 1 + 1e-4
    assert line_distance(low.witness(x), low.witness(y)) == approx(low.value, rel=1e-3)
    assert low.value == approx(dense.value, rel=0.02)


def test_linear_witness_has_unit_norm():
    assert rkhs_norm(kms.distance(*pair(d=2), kernel=kms.Linear(), p=1).witness) == approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [9, 24])
def test_converged_means_that_a_longer_search_gains_little(steps):
    verdicts = []
    for seed in range(30):
        x, y = pair(seed, shift=seed % 3 / 2)
        found = kms.distance(x, y, solver=kms.Ascent(2, steps))
        features = oracle.features("Gaussian", found.witness.kernel.bandwidth, np.vstack([x, y]))
        start = features.T @ np.asarray(found.witness.coefficients)
        verdicts.append(bool(found.converged))
        if found.converged:
            assert oracle.climb(features[:N], features[N:], start, 0.2)[0] < 1.01 * found.value
        assert kms.distance(x, y).converged
    assert (sum(verdicts) > 10) == (steps > 20)
