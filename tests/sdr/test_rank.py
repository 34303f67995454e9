import functools

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from kms_jax import sdr
from tests.helpers import approx, optimized_jit, pair

SIZE = 30


@functools.cache
def solved(seed, max_steps=40):
    problem = sdr.relax(*pair(seed, n=SIZE, m=SIZE, d=25))
    return problem, sdr.MirrorAscent(max_steps=max_steps).solve(problem).factor


def objective(problem, factor):
    cost = np.asarray(problem.cost(factor).cost, float)
    return cost[linear_sum_assignment(cost)].mean()


def test_rank_bound_matches_the_papers_table():
    assert [sdr.rank_bound(n) for n in range(200, 501, 50)] == [19, 21, 24, 26, 27, 29, 31]
    assert all(sdr.rank_bound(n) == 1 + int(np.sqrt(2 * n + 2.25) - 1.5) for n in range(1, 300))


def test_printed_form_keeps_one_assignment_but_loses_the_objective():
    problem, factor = solved(0)
    result = sdr.reduce_rank(problem, factor, tolerance=None)
    before, after = (np.asarray(problem.cost(own).cost) for own in (factor, result.factor))
    assignment = linear_sum_assignment(before)
    np.testing.assert_allclose(after[assignment], before[assignment], rtol=2e-3)
    assert np.linalg.matrix_rank(result.factor, 1e-3) == result.rank <= sdr.rank_bound(SIZE)
    np.testing.assert_allclose(result.spectra.sum(axis=1), 1, atol=1e-4)
    np.testing.assert_allclose(result.spectra[-1], np.linalg.svd(result.factor)[1] ** 2, atol=1e-5)
    assert result.before == approx(objective(problem, factor), rel=1e-4)
    assert result.after == approx(objective(problem, result.factor), rel=1e-4)
    assert result.after < 0.98 * result.before


@pytest.mark.parametrize("tolerance", [0.01, 0.0])
def test_safeguard_keeps_the_objective(tolerance):
    for seed in range(3):
        problem, factor = solved(seed)
        result = sdr.reduce_rank(problem, factor, tolerance=tolerance)
        assert objective(problem, result.factor) >= (1 - tolerance - 1e-5) * objective(
            problem, factor
        )
        assert np.sum(result.factor**2) == approx(1, abs=1e-4)


@pytest.mark.slow
def test_safeguard_says_when_it_stops_above_the_bound():
    # No solution of so low a rank comes this close to the optimum.
    problem = sdr.relax(*pair(1, n=SIZE, m=SIZE, d=25))
    factor = optimized_jit(lambda own: sdr.MirrorAscent().solve(own, 1e-3).factor)(problem)
    result = sdr.reduce_rank(problem, factor, tolerance=1e-4)
    assert not result.reached_bound
    assert result.rank > result.bound
    assert result.after >= (1 - 1e-4) * result.before


def test_unequal_sizes_are_refused():
    problem = sdr.relax(*pair())
    with pytest.raises(ValueError, match="equal size"):
        sdr.reduce_rank(problem, np.eye(42))


def test_the_printed_step_length_leaves_the_cone():
    # `Lambda`, and a traceless `Delta` that does not commute with it.
    values = np.array([0.6, 0.3, 0.1])
    direction = np.array([[0.0, 2.0, 0.0], [2.0, 1.0, 0.0], [0.0, 0.0, -1.0]])
    own = np.linalg.eigvalsh(direction)[::-1]
    printed = np.max(-values[own < 0] / own[own < 0])
    right = -1 / np.linalg.eigvalsh(direction / np.sqrt(np.outer(values, values)))[0]
    assert np.linalg.eigvalsh(np.diag(values) + printed * direction)[0] < -0.1
    assert np.linalg.eigvalsh(np.diag(values) + right * direction)[0] == approx(0, abs=1e-12)
