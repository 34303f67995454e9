"""`estimate` in chunks and bins, against closed forms and against the search that sorts."""

import functools
import io

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kms_jax as kms
from kms_jax import _progress as progress
from kms_jax._arrays.samples import Samples, match_ranks
from kms_jax._estimate import api
from kms_jax._streaming import chunks
from kms_jax.transport._line import match_counts

KEY, N, M, COLUMNS = jax.random.key(0), 3000, 2300, 10
OPTIONS = {"key": KEY, "kernel": kms.Gaussian(4.0), "rank": 64}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(api, "MAX_DENSE_ROWS", 0)
    monkeypatch.setattr(chunks, "PART_ROWS", 1024)


def draw(change):
    rng = np.random.default_rng(1)
    x, y = (rng.standard_normal((count, COLUMNS), np.float32) for count in (N, M))
    if change == "shift":
        y[:, 0] += 0.5
    elif change == "narrower":
        y[:, 3] *= 0.6
    elif change == "junk":
        y[:12] += 8
    elif change == "sentinel":
        y[:40, 2] = -1e9
    elif change == "ties":
        x, y = (4 * (rows > 1) * (np.arange(COLUMNS) < 3).astype(np.float32) for rows in (x, y))
        y[:200, 0] = 4
    return x, y


def ends(found):
    return np.array([found.lower, found.value, found.upper])


@pytest.mark.slow
@pytest.mark.parametrize("change", ["none", "shift", "narrower", "junk", "sentinel", "ties"])
@pytest.mark.parametrize("most_kept", [0, 2**19])
def test_bins_find_what_sorting_finds(change, most_kept, monkeypatch):
    monkeypatch.setattr(chunks, "MOST_KEPT_BYTES", most_kept)
    x, y = draw(change)
    binned = kms.estimate(x, y, **OPTIONS)
    monkeypatch.setattr(api, "MAX_DENSE_ROWS", N + M)
    sorting = kms.estimate(x, y, **OPTIONS)
    width = sorting.upper - sorting.lower
    np.testing.assert_allclose(ends(binned), ends(sorting), atol=width / 6)
    assert (binned.lower > 0) == (change != "none")
    assert (binned.x_scores.shape, binned.y_scores.shape) == ((N,), (M,))
    if change == "junk":
        assert set(np.argsort(-binned.y_scores)[:12].tolist()) == set(range(12))


@pytest.mark.slow
def test_several_witnesses_in_bins_are_those_that_sorting_finds(monkeypatch):
    x, y = draw("shift")
    y[:, 3] *= 0.5
    y[:12] += 8
    binned = kms.estimate(x, y, num_witnesses=5, **OPTIONS)
    monkeypatch.setattr(api, "MAX_DENSE_ROWS", N + M)
    sorting = kms.estimate(x, y, num_witnesses=5, **OPTIONS)
    np.testing.assert_allclose(binned.values[:3], sorting.values[:3], rtol=0.1)
    np.testing.assert_allclose(ends(binned), ends(sorting), rtol=0.05)
    assert (binned.lowers[:2] > 0).all()
    assert set(np.argsort(-binned.y_scores)[:12].tolist()) == set(range(12))
    assert np.corrcoef(binned.x_scores, sorting.x_scores)[0, 1] > 0.8


@pytest.mark.slow
def test_witnesses_beyond_the_rows_own_are_zero():
    x, y = np.zeros((N, COLUMNS), np.float32), np.ones((M, COLUMNS), np.float32)
    found = kms.estimate(x, y, num_witnesses=5, **OPTIONS)
    assert found.values[0] == pytest.approx(np.sqrt(2 - 2 * np.exp(-COLUMNS / 32)), rel=1e-3)
    assert found.values[1:].max() < 1e-3


def test_two_points_are_as_far_apart_as_the_kernel_says():
    x, y = np.zeros((N, COLUMNS), np.float32), np.ones((M, COLUMNS), np.float32)
    exact = np.sqrt(2 - 2 * np.exp(-COLUMNS / 2 / 4**2))
    assert kms.estimate(x, y, **OPTIONS).value == pytest.approx(exact, rel=1e-3)
    found = kms.estimate(x, x[:M], **OPTIONS)
    assert found.lower == found.value == 0 < found.upper < 0.1


def test_rows_without_weight_play_no_part():
    x, y = draw("shift")
    weights = (np.arange(M) % 2).astype(np.float32)
    spoilt = np.where(weights[:, None] > 0, y, 50)
    found = (kms.estimate(x, own, y_weights=weights, **OPTIONS) for own in (y, spoilt))
    np.testing.assert_allclose(*map(ends, found), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_jit_agrees_and_gives_nan_for_a_bad_row(count):
    x, y = draw("shift")
    y[:, 3] *= 0.7
    estimate = functools.partial(kms.estimate, key=KEY, rank=64, num_witnesses=count)
    traced = jax.jit(estimate)
    np.testing.assert_allclose(ends(traced(x, y)), ends(estimate(x, y)), rtol=2e-3)
    y[-1, -1] = np.inf
    assert np.isnan(ends(traced(x, y))).all()


@pytest.mark.parametrize("count", [5, 1024, 1025, 3000])
@pytest.mark.parametrize("transform", [jax.jit, lambda f: lambda x: jax.vmap(f)(x[None])[0]])
def test_a_traced_sum_counts_each_row_once(count, transform):
    def total(x):
        rows = chunks.Chunks.of(Samples(x, x), (count, count), np.ones(2 * count, np.float32))
        return rows.sum(lambda rows, weights: weights @ rows) / 2

    x = np.arange(count, dtype=np.float32)[:, None]
    assert transform(total)(x) == count * (count - 1) / 2


def test_a_long_call_shows_its_progress_and_clears_it(monkeypatch):
    terminal = io.StringIO()
    monkeypatch.setattr(terminal, "isatty", lambda: True)
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr(progress, "PATIENCE", 0)
    kms.estimate(*draw("shift"), **OPTIONS)
    assert "Preparing:   0%" in terminal.getvalue()
    assert terminal.getvalue().endswith(" \r")


@given(st.integers(1, 60), st.integers(1, 60))
def test_the_plan_of_traced_counts_is_that_of_known_ones(n, m):
    x_index, y_index, mass = match_counts(np.int32(n), np.int32(m), 128, np.float32)
    for found, exact in zip((x_index, y_index, mass), match_ranks(n, m, np.float32), strict=True):
        np.testing.assert_allclose(found[mass > 0], exact, rtol=1e-6)
    assert np.all(np.diff(x_index) >= 0)
    assert np.all(np.diff(y_index) >= 0)


def test_that_plan_is_exact_where_its_products_overflow():
    n, m = 1_000_003, 777_777
    found = jax.jit(match_counts, static_argnums=(2, 3))(n, m, n + m, np.float32)
    x_index, y_index, mass = map(np.asarray, found)
    np.testing.assert_allclose(np.bincount(x_index, mass), 1 / n, rtol=1e-6)
    np.testing.assert_allclose(np.bincount(y_index, mass), 1 / m, rtol=1e-6)


@pytest.mark.slow
def test_rows_on_a_device_give_the_same():
    x, y = draw("shift")
    placed = kms.estimate(*jax.device_put((x, y), jax.devices()[0]), **OPTIONS)
    assert placed.value.committed
    np.testing.assert_allclose(ends(placed), ends(kms.estimate(x, y, **OPTIONS)), rtol=1e-4)
