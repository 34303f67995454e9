"""`distance(num_witnesses=k)`. Most tests share one shape, and so their compiled programs."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.transform import Rotation

import kms_jax as kms
from tests import oracle
from tests.helpers import KEY, SEEDS, M, N, approx, line_distance, median_bandwidth, ot, pair, slow

SHORT = kms.Ascent(2, 24)
linear = functools.partial(kms.distance, kernel=kms.Linear())


def check_attained(found, x, y, name="Gaussian"):
    """Orthonormal or 0, with the distances that were reported. One alone may be short."""
    products = oracle.expansion(name, found.witnesses)[2]
    is_present = np.diagonal(products) > 0
    assert np.linalg.eigvalsh(products)[-1] <= 1 + 1e-3
    if is_present.sum() > 1:
        np.testing.assert_allclose(products, np.diag(is_present), atol=2e-3)
    a, b = (np.asarray(found.witnesses(sample), float).T for sample in (x, y))
    along = list(map(oracle.wasserstein, a, b))
    # Below 0.001, the allowance for rounding may take a part of the distance, but never adds to it.
    errors, tolerance = found.values - np.array(along), 1e-3 * found.value + 1e-5
    assert errors.max() <= tolerance
    assert errors.min() >= -tolerance - 2e-4 * (found.value < 1e-3)
    assert (np.diff(found.values) <= 0).all()
    assert found.value == approx(np.linalg.norm(found.values), rel=1e-5)


def test_normal_samples_under_the_linear_kernel():
    # For normals, along each axis, W_2^2 is the squared change of mean plus that of spread.
    rows = stats.norm.ppf(stats.qmc.Sobol(5, seed=0).random(1024))
    turn = stats.ortho_group.rvs(5, random_state=0)
    x, y = rows[:512] @ turn, (rows[512:] * [1, 3, 1, 0.3, 1] + [3, 0, 0, 0, 0]) @ turn
    found = linear(x, y, num_witnesses=4, ordered=True)
    np.testing.assert_allclose(found.values, [3, 2, 0.7, 0], atol=0.1)
    assert found.value == approx(np.linalg.norm([3, 2, 0.7]), rel=0.01)
    directions = np.asarray(found.witnesses.points)[:3] @ turn.T
    np.testing.assert_allclose(np.abs(directions[range(3), [0, 1, 3]]), 1, atol=0.01)
    np.testing.assert_allclose(found.witness(x), found.witnesses(x)[:, 0], atol=1e-5)


@pytest.mark.parametrize("p", [2, slow(1), slow(3)])
def test_brute_force_over_rotations(p):
    frames = Rotation.random(100_000, random_state=0).as_matrix()[:, :2]
    for seed in range(4):
        x, y = pair(seed, n=5, m=5, scale=[1, 2, 0.5])
        gaps = np.sort(frames @ x.T) - np.sort(frames @ y.T)
        best = (np.abs(gaps) ** p).mean(axis=2).sum(axis=1).max() ** (1 / p)
        assert 0.997 * best <= linear(x, y, num_witnesses=2, p=p).value <= 1.01 * best
        # At p = 1, five rows have many local maxima.
        first = (np.abs(gaps) ** p).mean(axis=2).max() ** (1 / p)
        assert linear(x, y, num_witnesses=2, p=p, ordered=True).values[0] == approx(
            first, rel=0.01 if p > 1 else 0.06
        )


@pytest.mark.slow
def test_the_first_witness_takes_a_whole_shift():
    x, y = pair(shift=[3, 0, 0, 0, 0], n=250, m=250, d=5)
    for kernel in (kms.Gaussian(), kms.Linear()):
        alone = kms.distance(x, y, kernel=kernel).value
        for key in jax.random.split(KEY, 3):
            several = kms.distance(x, y, kernel=kernel, num_witnesses=2, key=key, ordered=True)
            assert several.values[0] == approx(alone, rel=0.01)


@pytest.mark.slow
def test_the_value_grows_with_the_witnesses_up_to_the_distance_in_feature_space():
    x, y = pair(shift=0.5, scale=1.5)
    found = [
        kms.distance(x, y, kernel=kms.Gaussian(2.0), num_witnesses=count, solver=SHORT)
        for count in (1, 12, 50)
    ]
    assert (np.diff([result.value for result in found]) > 0).all()
    assert found[0].values.tolist() == [found[0].value]
    assert found[0].witnesses(x).shape == (N, 1)
    features = oracle.features("Gaussian", found[0].witness.kernel.bandwidth, np.vstack([x, y]))
    cost = ot.dist(features[:N], features[N:])
    assert found[-1].value <= ot.emd2([], [], cost) ** 0.5
    assert found[-1].witnesses(y).shape == (M, 50)
    assert not found[-1].values[N + M - 1 :].any()


AWKWARD = {
    "equal samples": lambda x, y: (x, x[::-1]),
    "one point": lambda x, y: (0 * x, 0 * y),
    "repeated rows": lambda x, y: (np.sign(x), np.sign(y)),
    "one column": lambda x, y: (x * [1, 0, 0], y * [2, 0, 0]),
    "near copies": lambda x, y: (x, x + 1e-3 * y[0]),
    "a code": lambda x, y: (np.where(x > 1, 9999, x), np.where(y > 1, 9999, y)),
    "heavy tails": lambda x, y: (x / x[::-1], y / y[::-1]),
    "far away": lambda x, y: (x + 1e8, y + 1e8 + 1),
    "two rows": lambda x, y: (x, y[:2]),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", AWKWARD)
@settings(max_examples=5, phases=[Phase.generate])
@given(seed=SEEDS, width=st.sampled_from([None, 1e-2, 1e3]))
def test_orthonormal_on_awkward_data(case, seed, width):
    x, y = AWKWARD[case](*pair(seed))
    kernel = kms.Gaussian((median_bandwidth(x, y) or 1) * (width or 1))
    found = kms.distance(x, y, kernel=kernel, num_witnesses=12, solver=SHORT)
    check_attained(found, x, y)
    assert found.value >= 0.99 * kms.distance(x, y, kernel=kernel, solver=SHORT).value - 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "name"), [({"rank": 9}, "Gaussian"), ({"kernel": kms.Linear()}, "Linear")]
)
def test_more_witnesses_than_dimensions(options, name):
    for case in ("repeated rows", "one column", "equal samples", "heavy tails"):
        x, y = AWKWARD[case](*pair())
        found = kms.distance(x, y, num_witnesses=14, solver=SHORT, **options)
        check_attained(found, x, y, name)
        assert not found.values[options.get("rank", 0) + 3 :].any()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"kernel": kms.Linear(), "p": 3}, {"rank": 12}], ids=str)
def test_gradient_matches_finite_differences(options):
    inputs = *pair(shift=0.7, scale=1.5), np.linspace(1, 2, N)

    def value(x, y, weights):
        return kms.distance(x, y, x_weights=weights, num_witnesses=2, **options).value

    with jax.enable_x64():
        both, rng = jax.jit(jax.value_and_grad(value, (0, 1, 2))), np.random.default_rng(1)
        middle, gradients = both(*inputs)

        def moved(index, step):
            return both(*(part + step if i == index else part for i, part in enumerate(inputs)))[0]

        for index, gradient in enumerate(gradients):
            direction = gradient / np.linalg.norm(gradient) + 0.1 * rng.normal(size=gradient.shape)
            # One search in several ends on a neighbouring maximum.
            slopes = [(moved(index, h * direction) - middle) / h for h in (-3e-4, 1e-4, 1e-3)]
            assert np.sum(gradient * direction) == approx(np.median(slopes), rel=0.05)


@pytest.mark.slow
def test_vmap_of_gradients_stays_finite_and_shows_nan():
    x, y = pair(m=N)
    cases = [AWKWARD[name](x, y) for name in ("equal samples", "one point", "repeated rows")]
    xs, ys = map(np.stack, zip(*cases, (x * np.nan, y), strict=True))
    loss = jax.value_and_grad(
        lambda x, y: kms.distance(x, y, num_witnesses=10, solver=kms.Ascent(1, 5)).value
    )
    values, gradients = jax.jit(jax.vmap(loss))(xs, ys)
    assert np.isfinite(gradients[:3]).all()
    assert values[0] == values[1] == 0 < values[2]
    assert not gradients[:2].any()
    assert np.isnan(values[3])


@pytest.mark.slow
def test_weights_and_a_warm_start():
    x, y = pair(scale=[1, 2, 3])
    weights = np.arange(N) % 3
    best = linear(np.repeat(x, weights, axis=0), y, num_witnesses=2, ordered=True)
    options = {
        "num_witnesses": 2,
        "x_weights": weights,
        "solver": kms.Ascent(1, 2),
        "ordered": True,
    }
    cold = linear(x, y, init=kms.zero_witness(x, y, kernel=kms.Linear(), **options), **options)
    warm = linear(x, y, init=best.witnesses, **options)
    assert cold.value < warm.value == approx(best.value, rel=3e-3)
    assert warm.values[1] == approx(
        line_distance(warm.witnesses(x)[:, 1], warm.witnesses(y)[:, 1], a=weights), rel=1e-3
    )
    assert best.witnesses.column_shares(y)[0] < 0.1


@pytest.mark.parametrize("count", [0, -1, 2.0, True, None, 10**6])
def test_a_bad_count(count):
    with pytest.raises(ValueError, match="num_witnesses must be"):
        kms.distance(*pair(), num_witnesses=count)


def test_the_picture_has_held_out_rows_and_keeps_names_as_text():
    x, y = pair(n=48, m=36, d=100)
    figure = kms.plot_witnesses(x, y, key=KEY, labels=("$\\frac{", "b"))
    (points,) = figure.axes[0].collections
    along, is_x = points.get_offsets()[:, 0], points.get_facecolors()[:, 0] == 0
    assert (is_x.sum(), len(along)) == (24, 42)
    # In so many columns, fitted rows would not overlap at all.
    assert stats.ks_2samp(along[is_x], along[~is_x]).statistic < 0.5
    assert figure._repr_png_().startswith(b"\x89PNG")
