"""`estimate` along several witnesses, and its proved lower bound."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import kms_jax as kms
from kms_jax._distance.objective import Objective
from kms_jax._estimate import folds, proof
from kms_jax._inputs.samples import as_samples
from kms_jax._kernels.embedding import embed
from tests.estimate.test_estimate import LINEAR, trials
from tests.helpers import KEY, SEEDS, M, N, approx, line_distance, pair, slow

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_each_witness_finds_the_next_difference():
    # Along the axes of two normals, W_2 is the change of the mean or that of the spread.
    x, y = np.random.default_rng(0).normal(size=(2, 500, 4))
    found = kms.estimate(
        x, y * [1, 3, 1, 1] + [3, 0, 0, 0], key=KEY, kernel=LINEAR, num_witnesses=6
    )
    np.testing.assert_allclose(found.values, [3, 2, 0, 0, 0, 0], atol=0.2)
    assert (found.lowers > 0).tolist() == [True, True] + [False] * 4
    assert found.value == approx(np.linalg.norm(found.values))
    assert 3.2 < found.lower < 13**0.5 < found.upper < 4.2
    assert found.x_parts.shape == found.y_parts.shape == (500, 6)
    assert np.corrcoef(found.y_parts[:, 0], y[:, 0])[0, 1] > 0.9
    assert np.corrcoef(found.y_parts[:, 1], y[:, 1] ** 2)[0, 1] > 0.9


def test_one_witness_has_the_same_fields():
    found = kms.estimate(*pair(shift=2), key=KEY)
    assert (found.values.tolist(), found.lowers.tolist()) == ([found.value], [found.lower])
    np.testing.assert_array_equal(found.y_parts, found.y_scores[:, None])


def test_junk_shows_beside_a_dropped_mode():
    x, y = np.random.default_rng(0).normal(size=(2, 500, 16))
    x[:50, 0] += 10
    y[:15, 1] += 10

    def auc(scores, count):
        return stats.mannwhitneyu(scores[:count], scores[count:])[0] / count / (500 - count)

    found = kms.estimate(x, y, key=KEY, num_witnesses=3)
    assert min(auc(found.x_scores, 50), auc(found.y_scores, 15)) > 0.98
    assert auc(found.y_parts[:, 0], 15) < 0.7


@pytest.mark.slow
def test_no_entry_of_lowers_is_a_false_finding_and_two_constants_have_one():
    rng, findings = np.random.default_rng(0), 0
    for seed in range(200):
        x, y = rng.normal(size=(2, 64, 3))
        findings += kms.estimate(x, y, key=jax.random.key(seed), num_witnesses=3).lowers.any()
    assert findings <= 10
    found = kms.estimate(1 + 0 * x, 0 * y, key=KEY, num_witnesses=3)
    assert (found.values > 0).tolist() == (found.lowers > 0).tolist() == [True, False, False]


@pytest.mark.parametrize("kernel", [kms.Gaussian(2.0), slow(LINEAR)], ids=str)
def test_the_witnesses_of_a_fold_are_orthonormal_or_zero(kernel):
    @jax.jit
    def products(x, y):
        embedding, samples = embed(kernel, jax.numpy.vstack([x, y]), None), as_samples(x, y)
        found, _ = folds.fit(embedding, Objective.between(samples, 2), KEY, (N, M), 3)
        return embedding.inner(*found, found.parameters)

    x, y = pair(shift=1, scale=2)
    np.testing.assert_allclose(products(x, y), np.eye(3), atol=2e-3)
    # Rows on one line leave no second direction.
    assert np.linalg.eigvalsh(products(x[:, :1] * [1, 2, 3], y[:, :1] * [1, 2, 3]))[-1] < 1.002


@given(SEEDS, st.sampled_from([0, 1, 5]), st.sampled_from([0.35, 1.0]))
def test_the_dual_pair_never_exceeds_the_cost_and_attains_the_distance(seed, digits, shrinkage):
    x, y = (np.round(own[:, 0], digits) for own in pair(seed, shift=seed % 3, scale=2))
    is_fitted, values = np.random.default_rng(seed).random(N + M) < 0.6, np.float32(np.r_[x, y])
    objective = folds.objective_on(as_samples(x, y), is_fitted)
    (phi, psi), floors = map(np.asarray, proof.dual_pair(objective, values, shrinkage))
    assert (phi[:, None] + psi <= (values[:, None] - values) ** 2 + 1e-4).all()
    assert (np.stack([phi, psi]) >= floors - 1e-5).all()
    if shrinkage == 1:
        attained = phi @ objective.x_weights + psi @ objective.y_weights
        truth = line_distance(x[is_fitted[:N]], y[is_fitted[N:]])
        assert attained == approx(truth**2, rel=1e-3, abs=1e-5)


@pytest.mark.slow
def test_the_proved_bound_holds_at_a_lax_level_and_is_not_trivial():
    # At alpha = 0.5 it may fail in a quarter of the trials.
    def draw(rng):
        return rng.random((2, 64)) < [[0.95], [0.05]]

    _, lower, _ = trials(draw, 200, kernel=LINEAR, proved=True, alpha=0.5)
    assert np.mean(lower > 0.9**0.5) <= 0.25
    assert lower.mean() > 0.85
    _, lower, _ = trials(lambda rng: rng.pareto(1, (2, 64)), 200, kernel=LINEAR, proved=True)
    assert np.mean(lower > 0) <= 0.025


def test_the_proof_takes_no_clusters_or_weights():
    with pytest.raises(ValueError, match="independent rows"):
        kms.estimate(*pair(), key=KEY, proved=True, x_weights=np.ones(N))
    with pytest.raises(ValueError, match="num_witnesses must be"):
        kms.estimate(*pair(), key=KEY, num_witnesses=0)
