import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import kms_jax as kms
from kms_jax._distance.objective import Objective
from kms_jax._estimate import errors, folds
from kms_jax._estimate.potential import kantorovich, potential
from kms_jax._inputs.samples import as_samples
from tests.helpers import KEY, SEEDS, D, M, N, approx, line_distance, ot, pair

LINEAR = kms.Linear()
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def trials(draw, count=120, **options):
    """[3, count] values, lower and upper ends. All draws pad to one shape, and share a program."""
    rng, found = np.random.default_rng(1), []
    for seed in range(count):
        x, y, *clusters = draw(rng)
        one = kms.estimate(x, y, key=jax.random.key(seed), clusters=clusters or None, **options)
        found.append([float(one.value), float(one.lower), float(one.upper)])
    return np.transpose(found)


def test_a_known_shift_is_estimated_alike_at_two_sizes_and_covered():
    for n in (8, 60):
        value, lower, upper = trials(
            lambda rng, n=n: (rng.normal(size=(n, D)) + np.eye(D)[0] * 2, rng.normal(size=(64, D))),
            kernel=LINEAR,
        )
        assert value.mean() == approx(2, rel=0.1)
        assert np.mean((lower <= 2) & (upper >= 2)) >= 0.93
    assert np.mean(upper - lower) < 1.5


def test_rare_far_rows_are_covered_even_when_none_is_drawn():
    # Between two points, the distance is the root of the moved share times their distance.
    truth, kernel = np.sqrt(0.04 * (2 - 2 * np.exp(-0.5))), kms.Gaussian(1.0)
    _, lower, upper = trials(lambda rng: (rng.random(50) < 0.04, np.zeros(64)), kernel=kernel)
    assert np.mean((lower <= truth) & (truth <= upper)) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        lambda rng, n: rng.normal(size=(n, D)),
        lambda rng, n: rng.standard_cauchy((n, D)),
        lambda rng, n: rng.integers(2, size=(n, 2)),
        lambda rng, n: rng.normal(size=(n, D)) + 50 * (rng.random((n, 1)) < 0.1),
    ],
    ids=["normal", "heavy", "ties", "far mode"],
)
def test_one_source_is_seldom_said_to_differ_from_itself(source):
    value, lower, upper = trials(lambda rng: (source(rng, 6), source(rng, 64)))
    assert np.mean(lower > 0) <= 0.05
    assert value.mean() < 0.2 * upper.mean()


def test_clusters_keep_the_interval_honest():
    def draw(rng):
        labels = np.repeat(np.arange(8), [2, 4, 6, 8, 8, 10, 10, 12])
        x, y = rng.normal(size=(2, 8, D))[:, labels] + 0.2 * rng.normal(size=(2, len(labels), D))
        return x, y, labels, labels + 8

    assert np.mean(trials(draw)[1] > 0) <= 0.05
    assert np.mean(trials(lambda rng: draw(rng)[:2], 30)[1] > 0) > 0.5


@given(SEEDS, st.integers(5, 64), st.sampled_from([1e-20, 1, 1e20]), st.sampled_from([0, 1e4]))
def test_results_are_ordered_and_follow_the_units(seed, n, unit, offset):
    x, y = (np.round(part) for part in pair(seed, shift=seed % 4, n=n, m=64))
    plain = kms.estimate(x, y, key=KEY, kernel=LINEAR)
    moved = kms.estimate(unit * (x + offset), unit * (y + offset), key=KEY, kernel=LINEAR)
    assert 0 <= moved.lower <= moved.value <= moved.upper
    assert moved.upper / unit == approx(plain.upper, rel=0.1)
    assert plain.upper > kms.distance(x, y, kernel=LINEAR).value
    assert (moved.x_scores.shape, moved.y_scores.shape) == ((n,), (64,))


def test_scores_find_junk_and_what_the_other_sample_lacks():
    x, y = pair(n=64, m=64)
    y[:6] = [9, 0, 0] + y[:6] / 10
    found = kms.estimate(x, y, key=KEY)
    assert set(np.argsort(-found.y_scores)[:6].tolist()) == set(range(6))
    assert set(np.argsort(-kms.estimate(y, x, key=KEY).x_scores)[:6].tolist()) == set(range(6))
    assert len(set(found.y_scores.tolist())) > 60


def test_no_score_comes_from_a_witness_that_saw_its_row():
    (x, y), kernel = pair(shift=1, n=60, m=60), kms.Gaussian(2.0)
    before = kms.estimate(x, y, key=KEY, kernel=kernel).x_scores
    x[0] += 1
    is_same = np.isclose(before, kms.estimate(x, y, key=KEY, kernel=kernel).x_scores, atol=2e-5)
    # Only the rows of its own fold were scored without it.
    assert is_same.sum() == 60 // folds.NUM_FOLDS - 1


def test_under_jit_and_vmap_it_is_the_same_and_bad_values_give_nan():
    (x, y), labels = pair(shift=1), (np.arange(N) // 3, np.arange(M) // 2)
    few = labels[0] % 4

    def estimate(x, x_labels):
        return kms.estimate(x, y, key=KEY, clusters=(x_labels, labels[1]), alpha=0.1)

    batch = np.stack([x, x * np.nan, x]), np.stack([labels[0], labels[0], few])
    found, alone = jax.jit(jax.vmap(estimate))(*batch), estimate(x, labels[0])
    for name in ("value", "lower", "upper", "x_scores", "y_scores"):
        np.testing.assert_allclose(getattr(found, name)[0], getattr(alone, name), atol=2e-3)
        assert np.isnan(getattr(found, name)[1:]).all()


@pytest.mark.slow
def test_a_low_rank_keeps_a_smooth_difference():
    x, y = pair(shift=1, n=64, m=64)
    exact = kms.estimate(x, y, key=KEY)
    assert kms.estimate(x, y, key=KEY, rank=40).value == approx(exact.value, rel=0.05)


def test_equal_rows_prove_nothing_about_unseen_ones():
    x, y = np.ones((2, 40, D))
    found = kms.estimate(x, y, key=KEY)
    assert (found.value, found.lower) == (0, 0)
    assert 0 < found.upper < 2**0.5
    assert kms.estimate(x, y, key=KEY, kernel=LINEAR).upper == np.inf


def test_bad_input():
    x, y = pair()
    with pytest.raises(ValueError, match="y is too small for an estimate: it needs 5 rows"):
        kms.estimate(x, y[:4], key=KEY)
    with pytest.raises(ValueError, match=r"needs 5 clusters.*has 2"):
        kms.estimate(x, y, key=KEY, clusters=(np.arange(N) % 2, np.arange(M)))
    with pytest.raises(ValueError, match="alpha"):
        kms.estimate(x, y, key=KEY, alpha=1)
    with pytest.raises(NotImplementedError, match=r"train on kms\.distance"):
        jax.grad(lambda x: kms.estimate(x, y, key=KEY).value)(x)


@given(SEEDS)
def test_potentials_give_the_distance_as_a_difference_of_means(seed):
    x, y = (np.round(part[:, 0], 1) for part in pair(seed, shift=0.3, scale=2, m=17))
    objective, values = Objective.between(as_samples(x, y), 2), np.float32(np.r_[x, y])
    heights = potential(objective, values, objective(values)[1])
    assert heights[:N].mean() - heights[N:].mean() == approx(line_distance(x, y), rel=1e-3)
    # Kantorovich's lie below the cost everywhere, and touch it along the optimal plan.
    scores, cost = np.asarray(kantorovich(objective, values)[1]), (x[:, None] - y) ** 2
    slack = cost - (scores[:N, None] - scores[N:])
    plan = ot.emd([], [], cost)
    assert np.sum(plan * slack) == approx(slack.min(), abs=1e-3)


def test_errors_are_those_of_welch_and_of_pairs():
    x, y = (part[:, 0] for part in pair(scale=3))
    weights = np.stack([np.arange(N + M) < N, np.arange(N + M) >= N]) / np.array([[N], [M]])
    found = errors.error_of_difference(np.r_[x, y], weights, np.arange(N + M))
    welch = stats.ttest_ind(x, y, equal_var=False)
    assert (x.mean() - y.mean()) / found.standard == approx(welch.statistic, rel=1e-4)
    assert found.freedom == approx(welch.df, rel=1e-4)
    found = errors.error_of_difference(
        np.r_[x[:M], y], np.repeat(np.eye(2), M, 1) / M, np.r_[:M, :M]
    )
    assert found.standard == approx(stats.sem(x[:M] - y), rel=1e-4)


@pytest.mark.parametrize("tail", [0.4, 0.025, 1e-6])
def test_student_quantiles_are_scipys(tail):
    freedoms = np.array([0.6, 1, 1.3, 2, 3, 9, 1e6], np.float32)
    found = jax.vmap(errors.student_quantile, (None, 0))(tail, freedoms)
    np.testing.assert_allclose(found, stats.t.isf(tail, freedoms), rtol=0.005)


@pytest.mark.slow
def test_weights_on_one_sample_alone_count_under_jit():
    x, y = np.random.default_rng(0).normal(size=(2, 400, 1)).astype(np.float32)
    # These tilt a standard normal distribution into one with a mean of 1.
    call = jax.jit(
        lambda y: kms.estimate(x, y, key=KEY, kernel=LINEAR, y_weights=jax.numpy.exp(y[:, 0]))
    )
    assert call(y).value == pytest.approx(1, abs=0.2)
