import functools
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import pdist

import kms_jax as kms
from kms_jax._estimate.errors import student_tail
from tests.helpers import KEY, SEEDS, approx, optimized_jit

ROWS, COLUMNS = 100, 10
AXES = np.eye(COLUMNS)


def normal(seed, *sizes):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=(*np.atleast_1d(n), COLUMNS)).astype(np.float32) for n in sizes]


@optimized_jit
def linear_trials(reference, a, b, *clusters):
    def one(arguments):
        *samples, key = arguments
        options = {"kernel": kms.Linear(), "clusters": clusters or None}
        found = kms.relative_test(*samples, key=key, **options)
        return found.reject, found.lower, found.upper, found.a.upper < found.b.lower

    return jax.lax.map(one, (reference, a, b, jax.random.split(KEY, len(a))))


# Under the linear kernel, each of these is exactly `size` from the standard normal distribution.
FAULTS = {
    "shift": lambda rows, size: rows + size * AXES[0],
    "stretch": lambda rows, size: rows * (1 + size * AXES[1]),
    "squeeze": lambda rows, size: rows * (1 - size * AXES[1]),
    "widen": lambda rows, size: rows * (1 + size),
    "shrink": lambda rows, size: rows * (1 - size),
}


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(40, 200), (200, 40)], ids=str)
def test_equally_far_models_are_seldom_told_apart(sizes):
    reference, a, b = normal(0, (100, 200), *((100, n) for n in sizes))
    for first, second, size, most in [
        # The known weak case: among 40 rows, the search can miss a dead direction.
        ("squeeze", "shift", 1, 0.12 if sizes[0] == 40 else 0.08),
        ("stretch", "widen", 0.5, 0.08),
        ("shift", "shrink", 0.5, 0.08),
    ]:
        models = FAULTS[first](a, size), FAULTS[second](b, size)
        assert linear_trials(reference, *models)[0].mean() <= most, (first, second)


@pytest.mark.slow
def test_the_interval_covers_the_gap_and_beats_two_intervals():
    reference, a, b = normal(1, (100, 200), (100, 40), (100, 200))
    reject, lower, upper, apart = linear_trials(reference, a + AXES[0], b + 1.8 * AXES[0])
    assert np.mean((lower <= 0.8) & (upper >= 0.8)) >= 0.95
    np.testing.assert_array_equal(reject, lower > 0)
    assert reject.mean() > max(0.7, 2 * apart.mean())


def test_the_noise_of_the_reference_cancels_if_the_models_err_alike():
    reference, a, b = normal(2, ROWS, 10 * ROWS, 10 * ROWS)
    test = functools.partial(kms.relative_test, reference, key=KEY, kernel=kms.Linear())
    alike, opposite = (test(a + 3 * AXES[0], b + 3 * sign * AXES[0]) for sign in (1, -1))
    margin = (alike.upper - alike.lower) / 2
    assert 1 < margin / (1.96 * np.sqrt(2 / len(a))) < 1.5
    assert (opposite.upper - opposite.lower) / 2 == approx(1.96 * 2 / np.sqrt(ROWS), rel=0.25)


def test_swapping_the_models_mirrors_the_result():
    reference, a, b = normal(3, ROWS, ROWS, ROWS)
    found, swapped = (
        kms.relative_test(reference, *own, key=KEY) for own in ((a, b + 1), (b + 1, a))
    )
    assert found.reject and 0 < found.lower < found.difference < found.upper
    mirrored = -swapped.difference, -swapped.upper, swapped.pvalue
    np.testing.assert_allclose((found.difference, found.lower, found.pvalue), mirrored, rtol=1e-5)
    assert found.kernel.bandwidth == approx(np.median(pdist(reference)), rel=1e-5)
    alone = kms.estimate(reference, b + 1, key=KEY, kernel=found.kernel)
    assert (found.b.value, found.b.upper) == (alone.value, alone.upper)
    np.testing.assert_array_equal(found.b.y_scores, alone.y_scores)


def test_the_pvalue_is_the_level_at_which_the_interval_reaches_0():
    reference, a, b = normal(4, ROWS, ROWS, ROWS)
    test = functools.partial(kms.relative_test, reference, a + 0.2, b + 0.45, key=KEY)
    assert 1e-4 < (pvalue := test().pvalue) < 0.5
    assert test(alpha=pvalue).lower == approx(0, abs=1e-5)


@pytest.mark.parametrize("freedom", [1.0, 4.0, 1000.0])
def test_student_tails_are_scipys(freedom):
    points = np.array([0, 0.3, 2, 5], np.float32)
    found = student_tail(points, np.float32(freedom))
    np.testing.assert_allclose(found, stats.t.sf(points, freedom), rtol=0.03)


@pytest.mark.slow
def test_clusters_keep_the_level_of_repeated_rows():
    samples = [np.repeat(own, 5, axis=1) for own in normal(5, *[(100, 20)] * 3)]
    samples[1:] = samples[1] + 9 * AXES[0], samples[2] - 9 * AXES[1]
    labels = np.arange(300).reshape(3, -1) // 5
    assert linear_trials(*samples, *labels)[0].mean() <= 0.08
    assert linear_trials(*samples)[0].mean() <= 0.08
    each_its_own = np.arange(300).reshape(3, -1)
    assert linear_trials(*samples, *each_its_own)[0].mean() > 0.15


def test_answers_to_one_prompt_are_paired():
    reference, a, noise = normal(6, ROWS, ROWS, ROWS)
    a, prompts = a + 9 * AXES[0], [f"prompt {i}" for i in range(ROWS)]
    samples = reference, a, a + 0.15 * AXES[0] + 0.01 * noise
    test = functools.partial(kms.relative_test, *samples, key=KEY, kernel=kms.Linear())
    assert not test().reject
    assert test(clusters=(np.arange(ROWS) + 0.5, prompts, prompts)).upper < test().upper - 0.1


def test_a_sample_without_variance_is_no_certainty():
    # One row in 100 at 1 would put `a` as far as `b`, and 100 rows often show none.
    zeros = np.zeros((ROWS, COLUMNS))
    test = functools.partial(kms.relative_test, zeros, zeros, key=KEY, kernel=kms.Gaussian(1.0))
    rare = zeros + AXES[0] * (np.arange(ROWS) < 2)[:, None]
    assert not test(rare).reject
    assert test(zeros + AXES[0]).lower > 0


@settings(max_examples=25, deadline=None)
@given(SEEDS, st.lists(st.sampled_from(["constant", "flags", "skewed"]), min_size=3, max_size=3))
def test_awkward_data_stays_in_range(seed, kinds):
    rng, scale = np.random.default_rng(seed), np.float32(10.0 ** (seed % 13 - 6))
    draw = {"constant": np.ones, "flags": lambda s: rng.random(s) < 0.1}
    samples = [
        scale * draw.get(kind, lambda s: rng.lognormal(0, 2, s))((rng.integers(5, 17), 2))
        for kind in kinds
    ]
    with warnings.catch_warnings(action="ignore"):
        found = kms.relative_test(*(own.astype(np.float32) for own in samples), key=KEY)
    assert -(2**0.5) - 1e-6 <= found.lower <= found.difference <= found.upper <= 2**0.5 + 1e-6
    assert 0 <= found.pvalue <= 1
    assert found.reject == (found.lower > 0 or found.upper < 0)


def test_bad_input_is_named():
    reference, a, b = normal(7, ROWS, ROWS, ROWS)
    test = functools.partial(kms.relative_test, reference, a, key=KEY)
    for bad, message in (
        (b[:, :3], "reference and b must have the same dimension"),
        (b[:4], "b is too small"),
        (b * np.nan, "b must be finite"),
    ):
        with pytest.raises(ValueError, match=message):
            test(bad)
    with pytest.raises(ValueError, match="a label for each row"):
        test(b, clusters=(np.arange(ROWS),) * 2)
    assert test(np.random.default_rng(0).permutation(b[:25].repeat(4, axis=0))).b.num_copies == 75
    frames = [pd.DataFrame(own).add_prefix("c") for own in (reference, a + AXES[0], b)]
    turned = kms.relative_test(frames[0], frames[1].iloc[:, ::-1], frames[2], key=KEY)
    assert turned.difference == kms.relative_test(*frames, key=KEY).difference


def test_bad_traced_values_give_nan():
    reference, a, b = normal(1, (100, 200), (100, 40), (100, 200))
    a[0, 0, 0] = np.nan
    reject, lower, _, _ = linear_trials(reference, a, b + 9 * AXES[0])
    assert np.isnan(lower[0]) and not reject[0] and reject[1:].all()


@pytest.mark.slow
def test_landmarks_do_not_miss_a_little_junk():
    reference, model = normal(8, 1000, 1000)
    model[:5] = 0.1 * model[:5] + 12 * AXES[0]
    options = {"kernel": kms.Gaussian(4.0), "key": KEY}
    exact = kms.distance(reference, model, **options).value
    for key in jax.random.split(KEY, 4):
        found = kms.estimate(reference, model, rank=32, **options | {"key": key})
        assert found.value == approx(exact, rel=0.15)
