import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kms_jax as kms
from kms_jax import sdr
from tests.helpers import (
    KEY,
    REFERENCE,
    SEEDS,
    D,
    M,
    N,
    approx,
    cvxpy,
    line_distance,
    pair,
    reference_kernel,
    rkhs_norm,
    slow,
)


@pytest.mark.parametrize(
    "problem", [REFERENCE[3], slow(REFERENCE[4])], ids=lambda problem: problem["name"]
)
def test_reference_problems(problem):
    found = kms.certify(problem["x"], problem["y"], kernel=reference_kernel(problem))
    assert found.converged
    assert found.lower == approx(problem["best_known_kms2"], rel=0.005)
    assert (
        found.relaxation * (1 - 1e-4)
        <= problem["sqrt_sdr"]
        <= found.upper
        <= 1.01 * found.relaxation
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [sdr.Factored(max_steps=2), sdr.MirrorAscent(max_steps=2)],
    ids=["factored", "mirror"],
)
@given(seed=SEEDS, shift=st.floats(0, 2))
def test_bounds_hold_after_two_steps(solver, seed, shift):
    x, y = pair(seed, shift, d=2)
    a, b = (np.random.default_rng(seed).integers(0, 3, size) + np.eye(size)[0] for size in (N, M))
    found = kms.certify(x, y, kernel=kms.Linear(), solver=solver, x_weights=a, y_weights=b)
    angles = np.linspace(0, np.pi, 90)
    scanned = max(
        line_distance(x @ u, y @ u, 2, a, b) for u in np.c_[np.cos(angles), np.sin(angles)]
    )
    assert found.lower <= found.relaxation <= found.upper
    assert found.lower / 1.01 <= scanned <= found.upper


@given(SEEDS, st.floats(0, 2), st.booleans())
def test_default_converges_and_its_witness_attains_the_lower_bound(seed, shift, repeats):
    x, y = (sample.round(0 if repeats else 9) for sample in pair(seed, shift))
    found = kms.certify(x, y)
    assert found.converged
    # Rounding decides how tied rows are matched, which near the null can lead to another maximum.
    value, allowance = kms.distance(x, y).value, 0.05 if repeats else 1e-3
    assert value * (1 - allowance) <= found.lower <= found.relaxation <= found.upper
    assert value <= found.upper
    assert rkhs_norm(found.witness) <= 1 + 1e-4
    assert line_distance(found.witness(x), found.witness(y)) == approx(found.lower, rel=1e-3)


def test_equal_samples():
    constant = kms.certify(np.ones((N, D)), np.ones((M, D)))
    x = pair()[0][:6]
    for found in (constant, kms.certify(np.tile(x, (4, 1)), np.tile(x, (3, 1)))):
        assert 0 <= found.lower <= found.upper < 5e-3


@pytest.mark.slow
def test_vmap_batches_no_factorisation_on_a_cpu():
    # Two batched ones at once hang a machine with two cores.
    def everything(x, y):
        detector = kms.monitor.calibrate(x, key=KEY, window=4, run_length=10)
        return kms.certify(x, y), kms.two_sample_test(x, y, key=KEY), detector.threshold

    batches = (np.stack([own] * 7) for own in pair())
    text = jax.jit(jax.vmap(everything)).lower(*batches).as_text()
    operands = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)f32", text)
    assert len(operands) > 5
    assert all(own.count("x") == 2 for own in operands)


@pytest.mark.slow
def test_vmap_float64_and_nan():
    x, y = pair(shift=1, n=6, m=5)
    with jax.enable_x64():
        found = jax.vmap(lambda x: kms.certify(x, y, rtol=1e-3))(np.stack([x, x * np.nan]))
    assert found.upper.dtype == np.float64
    assert np.asarray(found.converged).tolist() == [True, False]
    assert np.isnan(np.asarray(found.upper)[1])


def test_refusals():
    with pytest.raises(ValueError, match="at most 5,000"):
        kms.certify(np.zeros(3000), np.zeros(3000))
    with pytest.raises(ValueError, match="at most 160"):
        kms.certify(np.zeros(90), np.zeros(90), solver=sdr.InteriorPoint())
    with pytest.raises(ValueError, match="equal size"):
        kms.certify(*pair(), solver=sdr.MirrorAscent(kms.transport.Exact()))
    with pytest.raises(ValueError, match="rtol"):
        kms.certify(*pair(), rtol=0)
    with pytest.raises(ValueError, match="solver"):
        kms.certify(*pair(), solver=sdr.Factored)
    with pytest.raises(ValueError, match="step_scale"):
        sdr.MirrorAscent(step_scale=None)


def test_a_failed_interior_point_method_gives_wide_bounds(monkeypatch):
    def fail(*arguments, **options):
        raise cvxpy.SolverError

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    own = REFERENCE[0]
    problem = sdr.relax(own["x"], own["y"], kernel=reference_kernel(own))
    with pytest.warns(UserWarning, match="interior point method failed"):
        lower, upper = map(float, sdr.bounds(problem, sdr.InteriorPoint().solve(problem)))
    assert lower < own["sqrt_sdr"] < upper
