import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

from kms_jax import transport
from tests.helpers import SEEDS, ot


def random_problem(seed, n, m, weighted):
    rng = np.random.default_rng(seed)
    cost, weights = rng.random((n, m)), [rng.random(size) for size in (n, m)]
    weights[0][0] = weights[1][1] = 0
    problem = transport.Problem(cost, *(w / w.sum() for w in weights if weighted))
    a, b = (np.asarray(w, float) for w in problem.marginals)
    return problem, ot.emd2(a / a.sum(), b / b.sum(), cost)


def check_feasible(problem, solution, optimum):
    rows, columns = problem.marginals
    assert solution.plan.min() >= 0
    np.testing.assert_allclose(solution.plan.sum(axis=1), rows, atol=2e-7)
    np.testing.assert_allclose(solution.plan.sum(axis=0), columns, atol=2e-7)
    assert (
        solution.row_potential[:, None] + solution.column_potential <= problem.cost + 1e-6
    ).all()
    assert solution.lower - 1e-5 <= optimum <= solution.upper + 1e-5


@given(SEEDS)
def test_exact_has_no_gap(seed):
    problem, optimum = random_problem(seed, 15, 15, weighted=False)
    solution = transport.Exact().solve(problem)
    check_feasible(problem, solution, optimum)
    assert solution.upper - solution.lower < 1e-6


@pytest.mark.parametrize("solver", [transport.Entropic(), transport.Katyusha()], ids=repr)
@pytest.mark.parametrize(("m", "weighted"), [(15, False), (9, True)])
def test_plans_meet_their_accuracy(solver, m, weighted):
    for seed, accuracy in enumerate([0.1, 0.03, 0.01, 0.01]):
        problem, optimum = random_problem(seed, 15, m, weighted)
        solution = solver.solve(problem, accuracy)
        check_feasible(problem, solution, optimum)
        assert np.sum(solution.plan * problem.cost) <= optimum + accuracy


@pytest.mark.parametrize("solver", [transport.Entropic(1), transport.Katyusha(1)], ids=repr)
def test_stopping_early_or_a_constant_cost_stays_feasible(solver):
    problem, optimum = random_problem(0, 15, 15, weighted=False)
    check_feasible(problem, solver.solve(problem, 1e-3), optimum)
    for level in (0.0, 2.0):
        flat = transport.Problem(jnp.full((15, 15), level, jnp.float32))
        check_feasible(flat, solver.solve(flat, 1e-3), level)


@given(SEEDS)
def test_rounding_moves_at_most_twice_the_marginal_error(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.dirichlet(np.ones(6)), rng.dirichlet(np.ones(4))
    plan = np.outer(a, b) * rng.uniform(0.5, 1.5, (6, 4))
    plan[0] = 0
    rounded = np.asarray(transport.round_plan(plan, a, b))
    np.testing.assert_allclose(rounded.sum(axis=1), a, atol=2e-7)
    np.testing.assert_allclose(rounded.sum(axis=0), b, atol=2e-7)
    error = np.abs(plan.sum(axis=1) - a).sum() + np.abs(plan.sum(axis=0) - b).sum()
    assert np.abs(rounded - plan).sum() <= 2 * error


def test_rounding_keeps_a_feasible_plan():
    uniform = np.full(4, 0.25)
    np.testing.assert_array_equal(
        transport.round_plan(np.eye(4) / 4, uniform, uniform), np.eye(4) / 4
    )


def test_bad_problems():
    with pytest.raises(ValueError, match="equal size"):
        transport.Exact().solve(transport.Problem(np.ones((2, 3))))
    with pytest.raises(ValueError, match="row_weights"):
        transport.Problem(np.ones((2, 3)), np.ones(3))


def test_entropic_plan_and_its_derivative():
    rng, uniform = np.random.default_rng(0), np.full(6, 1 / 6)
    cost, change = rng.random((6, 6)), 1e-4 * rng.normal(size=(6, 6))

    def solve(cost, strength):
        return transport.Entropic(threshold=1e-6).solve(
            transport.Problem(cost), strength * np.log(7)
        )

    def exact(cost, strength):
        return ot.sinkhorn(
            uniform, uniform, cost, strength, "sinkhorn_log", 10**4, 1e-12, warn=False
        )

    # At the smaller strength, most of `exp(-cost / strength)` underflows in float32.
    for strength in (0.1, 0.003):
        np.testing.assert_allclose(solve(cost, strength).plan, exact(cost, strength), atol=3e-4)
    slope = jax.jit(jax.grad(lambda cost: solve(cost, 0.1).upper))(cost)
    above, below = (np.sum(moved * exact(moved, 0.1)) for moved in (cost + change, cost - change))
    assert np.sum(slope * change) == pytest.approx((above - below) / 2, rel=0.01)


@pytest.mark.parametrize("strength", [0.3, 0.02])
def test_entropic_derivative_by_weights_and_costs_of_unequal_sizes(strength):
    rng = np.random.default_rng(1)
    point = rng.random((7, 5)), rng.dirichlet(np.ones(7)), np.r_[rng.dirichlet(np.ones(4)), 0]
    change = [1e-5 * rng.normal(size=own.shape) for own in point]
    change[1:] = [
        (own - own[at > 0].mean()) * (at > 0) for own, at in zip(change[1:], point[1:], strict=True)
    ]
    probe = rng.normal(size=(7, 5))

    def found(*problem):
        solver = transport.Entropic(threshold=1e-6)
        return (probe * solver.solve(transport.Problem(*problem), strength * np.log(6)).plan).sum()

    def exact(sign):
        cost, rows, columns = (own + sign * step for own, step in zip(point, change, strict=True))
        plan = ot.sinkhorn(rows, columns[:4], cost[:, :4], strength, "sinkhorn_log", 10**4, 1e-14)
        return np.sum(probe[:, :4] * plan)

    slopes = jax.jit(jax.grad(found, (0, 1, 2)))(*point)
    along = sum(np.sum(slope * step) for slope, step in zip(slopes, change, strict=True))
    assert along == pytest.approx((exact(1) - exact(-1)) / 2, rel=0.01)
