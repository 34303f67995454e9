import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import wasserstein_distance

from kms_jax.transport import wasserstein_1d
from tests.helpers import SEEDS, approx, line_distance, ot


@pytest.mark.parametrize(("p", "n", "m"), [(1, 7, 7), (2, 12, 8), (3.5, 1, 5)])
@given(seed=SEEDS, weighted=st.booleans(), tied=st.booleans())
def test_against_pot(p, n, m, seed, weighted, tied):
    rng = np.random.default_rng(seed)
    x, y = (rng.normal(size=size).round(0 if tied else 9) for size in (n, m))
    a, b = (rng.random(size) + 0.01 if weighted else None for size in (n, m))
    found = wasserstein_1d(x, y, p=p, x_weights=a, y_weights=b)
    expected = ot.wasserstein_1d(x, y, *(w / w.sum() if weighted else w for w in (a, b)), p=p)
    assert found == approx(expected ** (1 / p), rel=1e-4, abs=1e-6)
    assert line_distance(x, y, p, a, b) == approx(expected ** (1 / p), rel=1e-6)


def test_against_scipy_with_weights_on_one_side():
    x, y, a = [0.0, 1.0, 3.0], [5.0, 6.0], [1, 0, 3]
    assert wasserstein_1d(x, y, p=1, x_weights=a) == approx(wasserstein_distance(x, y, a))


@given(SEEDS)
def test_weights_equal_repeats_and_a_weightless_outlier_is_ignored(seed):
    rng = np.random.default_rng(seed)
    x, counts = np.append(rng.normal(size=20), 1e9), np.append(rng.multinomial(70, [0.05] * 20), 0)
    assert wasserstein_1d(x, x.repeat(counts), x_weights=counts) == 0


def test_a_high_order_does_not_overflow():
    assert wasserstein_1d([0, 0], [1e20, 1e20], p=50) == approx(1e20)
