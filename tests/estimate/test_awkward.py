"""`estimate` on samples that are nearly constant, skewed, weighted or copied."""

import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kms_jax as kms
from tests.estimate.test_estimate import LINEAR, trials
from tests.helpers import KEY, SEEDS, approx, pair, slow

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# Between two rows that are one bandwidth apart.
APART = np.sqrt(2 - 2 * np.exp(-0.5))

KINDS = {
    "constant": lambda rng, n: np.full((n, 3), rng.integers(2)),
    "nearly constant": lambda rng, n: rng.integers(2) + (rng.random((n, 3)) < 0.02),
    "almost equal": lambda rng, n: rng.integers(2) + 1e-6 * rng.normal(size=(n, 3)),
    "discrete": lambda rng, n: rng.poisson(rng.uniform(0.1, 3), (n, 3)),
    "skewed": lambda rng, n: rng.lognormal(rng.normal(), 3, (n, 3)),
    "far apart": lambda rng, n: rng.normal(1e4 * rng.integers(2), 1, (n, 3)),
}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kernel": kms.Gaussian(1e-3)},
        {"kernel": LINEAR},
        slow({"num_witnesses": 3}),
        slow({"proved": True}),
        slow({"rank": 8}),
    ],
    ids=str,
)
@settings(max_examples=60)
@given(
    SEEDS,
    st.lists(st.sampled_from(list(KINDS)), min_size=2, max_size=2),
    st.sampled_from([5, 6, 33, 64]),
)
def test_the_ends_are_finite_in_order_and_within_reach(options, seed, kinds, n):
    rng = np.random.default_rng(seed)
    x, y = (np.float32(KINDS[kind](rng, size)) for kind, size in zip(kinds, (n, 64), strict=True))
    found = kms.estimate(x, y, key=jax.random.key(seed), **options)
    assert 0 <= found.lower <= found.value <= found.upper
    assert ((found.lowers >= 0) & (found.lowers <= found.values)).all()
    assert all(np.isfinite(own).all() for own in (found.x_scores, found.y_scores, found.y_parts))
    if options.get("kernel") is not LINEAR:
        assert found.upper <= np.float32(2**0.5)
    elif np.ptp(np.r_[x, y], axis=0).any():
        assert np.isfinite(found.upper)


@pytest.mark.parametrize("sizes", [(64, 64), (5, 64), slow((100, 100))])
def test_all_ones_against_all_zeros(sizes):
    # A constant x has no scale, so the bandwidth is 1.
    apart = np.sqrt(2 - 2 * np.exp(-3 / 2))
    for seed in range(10):
        found = kms.estimate(
            np.ones((sizes[0], 3)), np.zeros((sizes[1], 3)), key=jax.random.key(seed)
        )
        assert found.value == approx(apart, rel=1e-3)
        # Either sample may have missed a few rows like the other's, or further off.
        assert 0.3 < found.lower < apart * np.sqrt(0.05 ** (1 / sizes[0]))
        assert apart + 0.01 < found.upper <= np.float32(2**0.5)


def test_refit_tells_two_constants_apart():
    for seed in range(5):
        options = {"key": jax.random.key(seed), "method": "refit", "num_permutations": 19}
        found = kms.two_sample_test(np.ones((21, 3)), np.zeros((19, 3)), **options)
        assert (found.statistic, found.pvalue) == (approx(APART, rel=1e-3), approx(0.05))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "truth", "kernel", "widest"),
    [
        (
            lambda r: r.random((2, 64)) < [[0.99], [0.01]],
            0.98**0.5 * APART,
            kms.Gaussian(1.0),
            0.12,
        ),
        (lambda r: (r.random(10) < 0.9, np.zeros(64)), 0.9**0.5, LINEAR, 1),
        (lambda r: (3 * r.exponential(size=30), r.exponential(size=40)), 8**0.5, LINEAR, 7),
    ],
    ids=["flags in nearly all", "a flag in few rows", "exponential"],
)
def test_the_interval_covers_and_is_not_trivial(draw, truth, kernel, widest):
    _, lower, upper = trials(draw, 300, kernel=kernel)
    assert np.mean((lower > truth) | (upper < truth)) <= 0.05
    assert np.mean(upper - lower) < widest


def test_one_large_cluster_gives_no_false_finding():
    def draw(rng):
        labels = np.repeat(np.arange(5), [56, 2, 2, 2, 2])
        x, y = rng.normal(size=(2, 5, 3))[:, labels] + 0.2 * rng.normal(size=(2, 64, 3))
        return x, y, labels, labels + 5

    assert np.mean(trials(draw, 200)[1] > 0) <= 0.02


@pytest.mark.slow
def test_weights_that_undo_a_shift_leave_no_difference():
    rng, found = np.random.default_rng(0), []
    for seed in range(150):
        x, y = rng.normal(size=(2, 64, 3))
        x[:, 0] += 0.8
        # These make x a sample of y's distribution, and of that moved by 1.6.
        for weights in (np.exp(-0.8 * x[:, 0]), np.exp(0.8 * x[:, 0])):
            one = kms.estimate(x, y, key=jax.random.key(seed), x_weights=weights, kernel=LINEAR)
            found.append([one.lower, one.value, one.upper])
    (lower, value, _), moved = np.reshape(found, (-1, 2, 3)).transpose(1, 2, 0)
    assert np.mean(lower > 0) <= 0.07
    assert value.mean() < 0.25
    assert moved[1].mean() == approx(1.6, rel=0.1)
    assert np.mean((moved[0] <= 1.6) & (moved[2] >= 1.6)) >= 0.93


def test_equal_weights_change_nothing_and_rows_without_weight_play_no_part():
    (x, y), kernel = pair(shift=1, n=50, m=60), kms.Gaussian(2.0)
    plain = kms.estimate(x, y, key=KEY, kernel=kernel)
    padded, weights = np.r_[x, 9 + x[:10]], np.r_[np.full(50, 1e-30), np.zeros(10)]
    found = kms.estimate(
        padded, y, key=KEY, kernel=kernel, x_weights=weights, y_weights=np.ones(60)
    )
    for name in ("value", "lower", "upper"):
        assert getattr(found, name) == approx(getattr(plain, name), rel=0.01)
    assert found.x_scores.shape == (60,)


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (-np.ones(40), "must not be negative"),
        (np.full(40, np.nan), "must be finite"),
        (np.zeros(40), "all zero"),
        (np.ones(39), "one per row"),
        (np.arange(40) < 4, "5 rows with weight"),
    ],
)
def test_bad_weights(weights, cause):
    with pytest.raises(ValueError, match=cause):
        kms.estimate(*pair(n=40, m=40), key=KEY, y_weights=weights)


def cautions(function, *samples, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*samples, key=KEY, **options)
    return " ".join(str(warning.message) for warning in caught if warning.category is UserWarning)


def test_dominant_weights_and_rows_are_warned_of():
    x, y = pair(shift=1, n=64, m=64)
    assert not cautions(kms.estimate, x, y, x_weights=np.linspace(0, 1, 64), kernel=LINEAR)
    assert "weights of x dominate" in cautions(kms.estimate, x, y, x_weights=0.5 ** np.arange(64))
    x[0] *= 100
    assert "of the variance" in cautions(kms.estimate, x, y, kernel=LINEAR)
    assert not cautions(kms.estimate, x, y)


@pytest.mark.slow
@pytest.mark.parametrize("function", [kms.estimate, kms.two_sample_test])
def test_copied_rows_are_kept_together_and_discrete_ones_are_not(function):
    rng, labels = np.random.default_rng(0), np.tile(np.arange(20), 3)
    for width in (1, 3):
        x, y = rng.normal(size=(2, 20, width))[:, labels]
        assert function(x, y, key=KEY).num_copies == 80
        assert function(x, y, key=KEY, clusters=(labels, labels + 20)).num_copies == 0
    for _ in range(10):
        for x, y in (
            rng.poisson(2, (2, 60, 3)),
            (rng.poisson(5, 60), 0.5 + rng.poisson(30, 60)),
            (rng.integers(12, size=60) / 7, 3 + rng.integers(12, size=60) / 7),
            np.maximum(rng.normal(size=(2, 60, 1)), 0),
            rng.normal(size=(15, 3))[rng.integers(15, size=(2, 60))],
            rng.zipf(1.5, (2, 60)),
        ):
            assert function(x, y, key=KEY).num_copies == 0
