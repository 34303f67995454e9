"""`distance` and `certify` in float32 against float64 code, on data that users really have.

`python -m tests.inputs.test_awkward_data 2000` runs that many cases, on more shapes.
"""

import sys
import warnings

import numpy as np
import pytest
from hypothesis import given
from scipy.spatial.distance import pdist

import kms_jax as kms
from tests import oracle
from tests.helpers import SEEDS

# `distance`, unlike `certify`, promises its bound only up to the rounding of values near 1.
RESOLUTION = 1e-6


def awkward_pair(rng, n, m, d):
    rows = rng.standard_t(rng.choice([1, 2, 100, 100]), (n + m, d))
    difference = rng.choice(["none", "shift", "scale", "paired"])
    partners = np.arange(m) % n
    if difference == "paired":
        rows[n:] = rows[partners] + 10 ** rng.uniform(-4, -1) * rng.normal(size=(m, d))
    rows[n:] = rows[n:] * (1.5 if difference == "scale" else 1) + (difference == "shift") * 0.7

    def some_rows():
        chosen = rng.random(n + m) < rng.random()
        return np.r_[chosen[:n], chosen[partners]] if rng.random() < 0.6 else chosen

    if rng.random() < 0.25:
        rows = rows.round()
    if rng.random() < 0.25:
        rows[some_rows()] = rows[rng.integers(n)]
    if rng.random() < 0.3:
        rows *= 10 ** rng.uniform(-4, 4, d)
    for _ in range(rng.choice(3, p=[0.6, 0.3, 0.1])):
        direction = rng.normal(size=d) if rng.random() < 0.5 else np.eye(d)[0]
        rows[some_rows()] += 10 ** rng.uniform(0.5, 6) * direction
    for _ in range(rng.choice(3, p=[0.4, 0.4, 0.2])):
        rows[some_rows(), rng.integers(d)] = rng.choice([-1, 1]) * (10 ** rng.integers(2, 10) - 1)
    return np.split(rows, [n])


def check_case(seed, name, n, m, d, rank):
    """Asserts every bound, and returns the norm and the shares of the oracle's value."""
    rng = np.random.default_rng(seed)
    rows = np.vstack(awkward_pair(rng, n, m, d)).astype(rng.choice(["f4", "f8"]))
    exact = np.split(rows.astype(float), [n])
    rounded = np.split(rows.astype(np.float32), [n])
    apart = pdist(rows)
    width = np.quantile(apart[apart > 0], rng.choice([0.1, 0.5])) if apart.any() else 1.0
    width *= rng.choice([1, 1, 10 ** rng.uniform(-3, 0), 10 ** rng.uniform(0, 5)])
    kernel = kms.Linear() if name == "Linear" else getattr(kms, name)(float(np.float32(width)))

    def bracket(x, y):
        both = oracle.features(
            name, getattr(kernel, "bandwidth", None), np.vstack([x, y]).astype(float)
        )
        # The oracle's own rounding.
        blur = 1e-7 * np.abs(both).max() * (1e-7 if name == "Linear" else 1)
        lower, upper = oracle.bracket(both[:n], both[n:])
        return lower - blur, upper + blur

    lower, upper = bracket(*rounded)
    scale = upper if name == "Linear" else 1
    norms, kept = [], []
    for own_rank in (None,) if name == "Linear" else (None, rank):
        found = kms.distance(*rounded, kernel=kernel, rank=own_rank)
        norm, along = oracle.judge_witness(name, found.witness, *(z.astype(float) for z in rounded))
        assert norm <= 1.01
        assert found.value <= 1.01 * along + RESOLUTION * scale
        assert found.value <= 1.01 * upper + RESOLUTION * scale
        norms.append(norm)
        kept.append(float(found.value) / lower if lower > 0 else 1)

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        bounds = kms.certify(*np.split(rows, [n]), kernel=kernel)
    lower, upper = bracket(*exact)
    assert bounds.lower <= bounds.relaxation <= bounds.upper
    assert lower <= bounds.upper
    assert bounds.relaxation <= upper
    assert not bounds.converged or bounds.upper <= 1.0101 * bounds.relaxation
    return max(norms), kept[0], bool(bounds.converged)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "d"), [("Gaussian", 50), ("Laplace", 12), ("Linear", 3)])
@given(seed=SEEDS)
def test_no_false_bound(name, d, seed):
    check_case(seed, name, 30, 30, d, 16)


@pytest.mark.slow
def test_near_copies_with_a_code_among_many_columns():
    check_case(333, "Linear", 30, 30, 50, 16)


@pytest.mark.slow
def test_near_copies_under_a_kernel_with_a_cusp():
    check_case(170, "Laplace", 30, 30, 12, 16)


if __name__ == "__main__":
    settings = [
        (name, *shape)
        for name in (*oracle.FALLS, "Linear")
        for shape in [(30, 30, 50, 16), (45, 22, 3, 40), (70, 70, 12, 64)]
    ]
    results = []
    for seed in range(int(sys.argv[1])):
        try:
            results.append(check_case(seed, *settings[seed % len(settings)]))
        except AssertionError as error:
            print(
                "False:",
                seed,
                settings[seed % len(settings)],
                error.__traceback__.tb_next.tb_lineno,
            )
    norms, kept, converged = np.array(results).T
    print(f"{len(results)} hold. Largest norm {norms.max():.5f}; {converged.mean():.0%} converged.")
    print("Value over the oracle's, percentiles 1, 5, 10, 50:", np.percentile(kept, [1, 5, 10, 50]))
