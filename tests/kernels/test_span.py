"""The functions that stand in for the exact kernel on many rows, against that kernel."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import kms_jax as kms
from tests import oracle
from tests.helpers import KEY, SEEDS, approx, line_distance, pair, slow

KERNELS = kms.Gaussian, kms.Laplace, kms.Matern, kms.InverseMultiquadric
FAULTS = {
    "shift": lambda rows, rng: rows + np.eye(rows.shape[1])[0],
    "stretch": lambda rows, rng: rows * (1 + np.eye(rows.shape[1])[1]),
    "scale": lambda rows, rng: 0.7 * rows,
    "far junk": lambda rows, rng: rows + 30 * (np.arange(len(rows)) % 100 == 0)[:, None],
    "collapse": lambda rows, rng: np.where(rng.random((len(rows), 1)) < 0.2, rows[0], rows),
}


def draw(seed, fault, n, columns):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, n, columns))
    return x.astype(np.float32), FAULTS[fault](y, rng).astype(np.float32)


@pytest.mark.parametrize("kind", [kms.Gaussian, kms.Laplace, *map(slow, KERNELS[2:])])
@pytest.mark.parametrize("scale", [1, 1e-3])
def test_a_witness_keeps_a_shift_in_more_columns_than_landmarks(kind, scale):
    x, _ = draw(0, "shift", 500, 100)
    x, y = scale * x, scale * (x + 2 * np.eye(100, dtype=np.float32)[0])
    kernel = kind(14.0 * (scale if kind is kms.Laplace else 1))
    found = kms.distance(x, y, kernel=kernel, rank=16)
    # No function is further apart on two rows than they are, and each row has moved by 2 in 14.
    exact = kms.distance(x, y, kernel=kernel).value
    assert 0.93 * exact < found.value < 1.01 * max(exact, 2 * 3**0.5 * scale / kernel.bandwidth)
    witness = found.witness
    rows = [np.pad(z, ((0, 0), (0, witness.points.shape[1] - 100))) for z in (x, y)]
    by_formula = [witness.kernel(z, witness.points) @ witness.coefficients for z in rows]
    assert line_distance(witness(x), witness(y)) == approx(found.value, rel=1e-3)
    if scale == 1:
        np.testing.assert_allclose(by_formula[0], witness(x), atol=1e-3)


@pytest.mark.parametrize("name", ["Gaussian", slow("Laplace")])
@given(seed=SEEDS, width=st.sampled_from([1e-2, 1, 1e3]), fault=st.sampled_from(list(FAULTS)))
def test_its_norm_on_the_rows_is_at_most_one(name, seed, width, fault):
    """By the least norm that takes its values there, which needs no formula of the span."""
    x, y = draw(seed, fault, 30, 50)
    kernel = getattr(kms, name)(10.0 * width)
    found = kms.distance(x, y, kernel=kernel, rank=16)
    norm, attained = oracle.judge_witness(name, found.witness, x.astype(float), y.astype(float))
    assert norm <= 1 + 1e-4
    assert attained == approx(found.value, rel=2e-3)
    if width == 1:
        rows = np.unique(np.vstack([x, y]), axis=0).astype(float)
        values, gram = np.float64(found.witness(rows)), 1 + oracle.gram(name, 10.0, rows, rows)
        assert values @ np.linalg.solve(gram, values) <= 1 + 1e-3


# Rows a sample on either side of: the bandwidth's sample, the exact kernel, the parts of the
# chunks and fewer long steps, and the fewest long steps.
SWITCHES = [slow(1024), 2500, slow(12_288), slow(40_960)]


@pytest.mark.slow
@pytest.mark.parametrize("n", SWITCHES)
@settings(max_examples=3, phases=[Phase.generate])
@given(seed=SEEDS, fault=st.sampled_from(list(FAULTS)))
def test_the_estimate_does_not_jump_at_a_switch_by_size(n, seed, fault):
    x, y = draw(seed, fault, n + 1, 70)
    below, above = (kms.estimate(x[:size], y[:size], key=KEY) for size in (n, n + 1))
    noise = float(below.upper - below.lower) / 4
    assert above.value == approx(below.value, abs=noise)
    assert above.upper == approx(below.upper, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [64, 256])
@pytest.mark.parametrize("fault", FAULTS)
def test_nor_at_a_switch_by_columns(columns, fault):
    x, y = draw(1, fault, 2600, columns)
    wider = (np.pad(z, ((0, 0), (0, 1))) for z in (x, y))
    assert kms.estimate(*wider, key=KEY).value == approx(
        kms.estimate(x, y, key=KEY).value, rel=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_nor_does_the_distance(fault):
    x, y = draw(2, fault, 2501, 70)
    assert kms.distance(x, y).value == approx(kms.distance(x[1:], y[1:]).value, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kms.Gaussian, kms.Laplace])
def test_a_clump_within_the_bulk_gets_a_landmark(kind):
    x, y = draw(3, "shift", 2600, 70)
    y[:, 0] -= 1
    y[:40] = y[0] + 0.2 * y[:40]
    estimate = functools.partial(kms.estimate, x, y, key=KEY, kernel=kind(4.0))
    assert estimate().value == approx(estimate(rank=5200).value, rel=0.05)


@pytest.mark.slow
def test_upper_allows_for_a_move_that_the_landmarks_miss():
    # A fifth of the rows lie far from the centre, and only they move.
    (x, y), kernel = draw(4, "shift", 2600, 70), kms.Gaussian(12.0)
    y[:, 0] -= 1
    x[:520, 1:], y[:520, 1:] = x[:520, 1:] + 20, y[:520, 1:] + 20
    y[:520, 0] += 4
    bell = [kernel(z, x[:520].mean(axis=0)) * z[:, 0] / 12 for z in (x, y)]
    found = kms.estimate(x, y, key=KEY, kernel=kernel, rank=4)
    assert found.value < 0.8 * line_distance(*bell) and line_distance(*bell) < found.upper


@pytest.mark.slow
@pytest.mark.parametrize("method", ["split", "refit"])
def test_the_tests_see_a_shift_that_a_few_landmarks_cannot(method):
    x, y = pair(n=300, m=300, d=400)
    y[:, 0] += 1.5
    found = kms.two_sample_test(x, y, key=KEY, method=method, rank=4, num_permutations=99)
    assert found.pvalue == approx(0.01)
    assert found.witness.kernel.bandwidth == approx(np.median(pdist(np.vstack([x, y]))), rel=0.01)


@pytest.mark.slow
def test_a_batch_of_witnesses_has_points_too():
    x, y = pair(shift=1)
    found = jax.vmap(lambda y: kms.distance(x, y, rank=8).witness)(np.stack([y, 2 * y]))
    assert (found.points.shape, found.coefficients.shape) == ((2, 10, 3), (2, 10))
