"""An estimate is one number for two sources, whatever the sizes, order and form of their rows."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import kms_jax as kms
from kms_jax._kernels.bandwidth import with_bandwidth
from tests.helpers import KEY, SEEDS, approx, line_distance, pair

estimate = functools.partial(kms.estimate, key=KEY)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def bandwidth(rows, weights=None):
    return float(with_bandwidth(kms.Gaussian(), rows, weights).bandwidth)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2400, 2600, 20_000])
def test_a_shift_in_many_columns_has_its_closed_form(n):
    (x, y), width, shift = normal(2, n, 2048), 64.0, 1.5
    y[:, 0] += shift
    # MMD between two normal distributions. A shift adds less than a thousandth to it.
    mmd = np.sqrt(2 * (1 + 2 / width**2) ** -1024 * -np.expm1(-(shift**2) / 2 / (width**2 + 2)))
    found = estimate(x, y, kernel=kms.Gaussian(width))
    assert found.value == approx(mmd, rel=0.05)
    assert found.lower < mmd < found.upper


@pytest.mark.slow
def test_the_ratio_of_the_sizes_does_not_count():
    x, y = normal(2, 2000, 64)
    wide, tall = estimate(x, 0.3 * y[:200]), estimate(x[:200], 0.3 * y)
    assert wide.value == approx(tall.value, rel=0.03)


def test_a_blown_up_model_is_further_than_a_collapsed_one():
    real, a, b = normal(3, 500, 64)
    collapsed, blown_up = estimate(real, 0.1 * a), estimate(real, 3 * b)
    assert collapsed.kernel.bandwidth == blown_up.kernel.bandwidth == approx(np.median(pdist(real)))
    assert (collapsed.value, blown_up.value) == (approx(0.22, abs=0.01), approx(0.67, abs=0.01))


def test_classes_that_take_turns_leave_the_bandwidth_as_it_is():
    real = 3 * normal(10, 16)[np.arange(10_000) % 10] + 0.3 * normal(10_000, 16)
    shuffled = np.random.default_rng(0).permutation(real)
    assert (
        bandwidth(real)
        == bandwidth(shuffled)
        == approx(np.median(pdist(shuffled[:3000])), rel=0.03)
    )


@pytest.mark.slow
def test_all_callers_take_the_bandwidth_of_the_reference():
    x, y = normal(2, 1100, 3)
    found = kms.relative_test(x, 5 * y[:50], y[:50], key=jax.random.key(1))
    traced = jax.jit(lambda x, y: estimate(x, y).kernel.bandwidth)(x, y[:50])
    assert found.kernel.bandwidth == approx(bandwidth(x)) == traced


@given(SEEDS, st.sampled_from([2, 7, 40]), st.booleans())
def test_a_weighted_median_is_that_of_all_pairs(seed, n, has_ties):
    rng = np.random.default_rng(seed)
    rows, weights = normal(n, 2, seed=seed), rng.integers(1, 5, n).astype(np.float32)
    rows = (rows > 1).astype(np.float32) if has_ties else rows
    times = np.outer(weights, weights)[np.triu_indices(n, 1)].astype(int)
    pairs = np.repeat(pdist(rows), times)
    pairs = pairs[pairs > 0] if np.mean(pairs == 0) > 1 / 2 else pairs
    expected = np.median(pairs) if len(pairs) else 1
    assert bandwidth(rows, weights / 4) == approx(expected, rel=1e-5)


def test_the_weights_of_many_rows_count():
    rows = normal(6000, 8) * np.repeat(np.float32([1, 10]), 3000)[:, None]
    weights = np.repeat(np.float32([1, 1e-3]), 3000)
    assert bandwidth(rows, weights) == approx(np.median(pdist(rows[:3000])), rel=0.02)


def test_a_few_rows_give_a_constant_sample_its_scale():
    rows = np.zeros((5000, 2), np.float32)
    assert bandwidth(rows) == 1
    rows[77] = 300, 400
    assert bandwidth(rows) == approx(500)


@pytest.mark.parametrize("function", [estimate, kms.distance])
def test_far_rows_of_negligible_weight_play_no_part(function):
    x, y = normal(2, 300, 3) * np.r_[np.geomspace(3000, 8, 200), np.ones(100)][:, None]
    weights = (np.r_[np.full(200, tiny), np.ones(100)] for tiny in (1e-30, 0))
    light, none = (function(x, y + np.eye(3)[0] * 2, x_weights=w, y_weights=w) for w in weights)
    assert light.value == approx(none.value, rel=0.03)


BATCHES = {
    "a list": lambda rows: np.split(rows, 10),
    "a list of many": lambda rows: np.split(rows, 250),
    "a shorter last one": lambda rows: np.array_split(rows, 7),
    "chains": lambda rows: rows.reshape(4, 250, 8),
    "a few square ones": lambda rows: rows[:40].reshape(5, 8, 8),
}


@pytest.mark.parametrize("form", BATCHES)
@pytest.mark.parametrize("function", [kms.estimate, kms.distance, kms.two_sample_test, kms.compare])
def test_batches_are_not_taken_for_wide_rows(form, function):
    x, y = map(BATCHES[form], normal(2, 1000, 8))
    with pytest.raises(ValueError, match=r"np\.concatenate"):
        function(x, y, key=KEY)


def test_a_monitor_refuses_chains_too():
    with pytest.raises(ValueError, match=r"np\.reshape\(reference, \(4, -1\)\)"):
        kms.monitor.calibrate(normal(4, 250, 8), key=KEY)


@pytest.mark.parametrize("shape", [(3, 1), (5, 5), (1, 3, 20)])
def test_images_and_short_sequences_are_rows(shape):
    x, y = normal(2, 24, *shape)
    flat = kms.distance(x.reshape(24, -1), y.reshape(24, -1))
    assert kms.distance(x, y).value == flat.value


@pytest.mark.slow
def test_distance_finds_a_little_junk_among_many_rows():
    x, y = normal(2, 4000, 8)
    y[:8] = 30 + 0.1 * normal(8, 8)
    found = kms.distance(x, y)
    assert found.value >= line_distance(*(found.witness.kernel(z, y[0]) for z in (x, y))) > 0.044


def test_a_tiny_shift_is_not_lost_in_rounding():
    x = normal(300, 64)
    found = kms.distance(x, x + 1e-4)
    # That of the kernel's derivative at the centre.
    assert found.value == approx(np.exp(-1 / 4) * 8e-4 / np.sqrt(128), rel=0.1)


def test_a_bound_that_cannot_reject_says_how_many_rows_it_needs():
    with pytest.raises(ValueError, match=r"needs (4,8\d\d) in each") as error:
        kms.two_sample_test(*pair(shift=100), key=KEY, method="bound")
    needed = int(error.value.args[0].split("needs ")[1].split()[0].replace(",", ""))
    assert kms.critical_value(needed - 1) > 2**0.5 > kms.critical_value(needed)


@pytest.mark.slow
def test_the_default_gradient_of_four_witnesses_is_the_slope():
    x, y = np.random.default_rng(0).normal(size=(2, 30, 5))
    y = y * [1, 2, 1, 1, 1] + [1, 0, 0, 0, 0]
    options = {"kernel": kms.Gaussian(3.5), "num_witnesses": 4, "solver": kms.Ascent(8, 200)}
    with jax.enable_x64():
        loss = jax.jit(jax.value_and_grad(lambda x: kms.distance(x, y, **options).value))
        slopes = [(loss(x * (1 + h))[0] - loss(x * (1 - h))[0]) / 0.02 for h in 0.01 * np.eye(5)]
        found = np.sum(loss(x)[1] * x, axis=0)
    assert np.linalg.norm(found - np.array(slopes)) < 0.03 * np.linalg.norm(slopes)


def test_witnesses_in_order_have_no_derivative():
    def loss(x, count):
        options = {"num_witnesses": count, "ordered": True, "solver": kms.Ascent(1, 3)}
        return kms.distance(x, pair()[1], **options).value

    with pytest.raises(NotImplementedError, match="leave out ordered=True"):
        jax.eval_shape(jax.grad(functools.partial(loss, count=2)), pair()[0])
    assert jax.eval_shape(jax.grad(functools.partial(loss, count=1)), pair()[0]).shape == (24, 3)
