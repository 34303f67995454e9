import functools

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from kms_jax import sdr, transport
from kms_jax._arrays.pytree import replace
from tests.helpers import REFERENCE, approx, reference_kernel, slow

# Each solver, and the relative gap that it must reach.
SOLVERS = {
    "factored": (sdr.Factored(), 0.01),
    "mirror": (sdr.MirrorAscent(), 0.01),
    "mirror, entropic": (sdr.MirrorAscent(transport.Entropic(500)), 0.01),
    "mirror, Katyusha": (sdr.MirrorAscent(transport.Katyusha(100), max_steps=100), 0.1),
    "interior point": (sdr.InteriorPoint(), 5e-4),
    "block coordinate": (sdr.BlockCoordinate(), np.inf),
}


@functools.cache
def relaxed(index):
    own = REFERENCE[index]
    problem = sdr.relax(own["x"], own["y"], kernel=reference_kernel(own))
    # Solvers need only the features, so problems of one size can share a compiled program.
    samples = replace(problem.samples, x=problem.x_features, y=problem.y_features, origin=None)
    return replace(problem, samples=samples, _embedding=None)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(
    "index",
    [0, 3, *map(slow, [1, 2, *range(4, len(REFERENCE))])],
    ids=lambda i: REFERENCE[i]["name"],
)
def test_bounds_bracket_the_reference(name, index):
    solver, gap = SOLVERS[name]
    lower, upper = sdr.bounds(relaxed(index), solver.solve(relaxed(index)))
    assert lower * (1 - 1e-4) <= REFERENCE[index]["sqrt_sdr"] <= upper * (1 + 1e-4)
    assert np.isinf(gap) or upper <= (1 + gap) * lower


@pytest.mark.parametrize("name", ["factored", "mirror", "mirror, entropic", "block coordinate"])
def test_stepping_by_hand_equals_solve(name):
    (solver, _), problem, optimum = SOLVERS[name], relaxed(0), REFERENCE[0]["sqrt_sdr"] ** 2
    state = solver.init(problem)
    while not state.done:
        state, info = solver.step(problem, state)
        assert info.lower * (1 - 1e-4) <= optimum <= info.upper * (1 + 1e-4)
    assert info.lower > 0.9 * optimum
    found, solved = solver.solution(problem, state), solver.solve(problem)
    assert found.num_steps == solved.num_steps
    np.testing.assert_allclose(
        found.factor @ found.factor.T, solved.factor @ solved.factor.T, atol=1e-4
    )
    np.testing.assert_allclose(found.plan, solved.plan, atol=1e-4)


def test_the_first_mirror_step_reports_the_transport_cost_of_the_identity():
    solver, problem = sdr.MirrorAscent(), relaxed(0)
    cost = cdist(problem.x_features, problem.y_features, "sqeuclidean") / 24
    _, info = solver.step(problem, solver.init(problem))
    assert info.lower == approx(cost[linear_sum_assignment(cost)].mean(), rel=1e-4)


@pytest.mark.parametrize("index", [0, 1])
def test_bounds_under_a_rank_hold_for_the_exact_kernel(index):
    own = REFERENCE[index]
    problem = sdr.relax(own["x"], own["y"], kernel=reference_kernel(own), rank=2)
    assert problem.x_features.shape[1] == 2
    lower, upper = sdr.bounds(problem, sdr.MirrorAscent().solve(problem))
    assert 0 < lower < own["sqrt_sdr"] < upper


def test_block_coordinate_finds_a_clear_witness():
    own = REFERENCE[0]
    problem = sdr.relax(own["x"], own["y"], kernel=reference_kernel(own))
    factor = sdr.BlockCoordinate().solve(problem).factor
    found = sdr.round_to_witness(problem, factor, num_draws=0, num_steps=0)
    assert found.value == approx(own["best_known_kms2"], rel=0.01)


def test_supergradient_and_cost_against_the_explicit_vectors():
    problem, rng = relaxed(0), np.random.default_rng(0)
    pairs = np.asarray(problem.x_features)[:, None] - np.asarray(problem.y_features)
    plan, factor = rng.random((12, 12)), rng.normal(size=(24, 2))
    np.testing.assert_allclose(
        problem.supergradient(plan), np.einsum("ij,ijk,ijl->kl", plan, pairs, pairs), atol=1e-4
    )
    np.testing.assert_allclose(
        problem.cost(factor).cost, ((pairs @ factor) ** 2).sum(-1), atol=1e-4
    )


def test_bounds_hold_for_a_nonsensical_solution():
    junk = sdr.Solution(50 * np.ones((24, 2)), np.full(12, np.nan), np.zeros((12, 12)), 0)
    lower, upper = sdr.bounds(relaxed(0), junk)
    assert lower <= REFERENCE[0]["sqrt_sdr"] <= upper


def test_the_step_of_theorem_4_4_is_far_too_short():
    problem, optimum = relaxed(1), REFERENCE[1]["sqrt_sdr"] ** 2
    assert sdr.MirrorAscent.from_theorem(problem, 0.01 * optimum).max_steps > 10**8
    # The precision for which the theorem asks 200 steps.
    largest = float(problem.cost(np.eye(30)).cost.max())
    printed = sdr.MirrorAscent.from_theorem(
        problem, largest * np.sqrt(16 * np.log(30) / 199.5), transport.Exact()
    )
    assert printed.max_steps == 200
    solution = printed.solve(problem)
    assert solution.num_steps == 200
    adaptive = sdr.MirrorAscent(max_steps=200).solve(problem)
    assert sdr.bounds(problem, solution)[0] ** 2 < 0.75 * optimum
    assert sdr.bounds(problem, adaptive)[0] ** 2 > 0.97 * optimum


def test_a_huge_constant_step_stays_finite():
    solution = sdr.MirrorAscent(max_steps=20, step_size=1e5).solve(relaxed(1))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution))
