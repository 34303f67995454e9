import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import slow
from tests.monitor import streams
from tests.monitor.streams import REFERENCE_ROWS, RUN_LENGTH, calibrate, normal

CHANGE = 25


def run_length(detector, draw):
    return 20_000 / detector.run(draw(1, 20_000)).alarm.sum()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "draw",
    [normal, lambda *own: normal(*own) ** 3, lambda *own: normal(*own) > [0, 1.5, 2.5]],
    ids=["normal", "heavy tails", "rare flags"],
)
def test_run_length_on_independent_rows(draw):
    assert 0.6 < run_length(calibrate(draw(0, REFERENCE_ROWS)), draw) / RUN_LENGTH < 2


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (streams.autoregressive, "has a correlation of 0.[78]"),
        slow(streams.sticky_flag, ": 'column 1' has a correlation"),
        slow(streams.garch, "the spread of"),
        slow(streams.cycle, "repeats about every 24 rows"),
    ],
)
def test_dependence_is_named_and_keeps_the_run_length(draw, cause):
    with pytest.warns(UserWarning, match=cause):
        detectors = [calibrate(draw(seed, REFERENCE_ROWS)) for seed in (0, 2, 3)]
    assert 0.6 < 1 / np.mean([RUN_LENGTH / run_length(own, draw) for own in detectors]) < 2


def tied(rows):
    return np.c_[rows[:, :2], rows[:, 0] + 0.02 * rows[:, 2]]


def with_code(rows):
    rows[len(rows) // 2 :: 2000, 1] = -9999
    return rows


@pytest.mark.parametrize(
    ("shape", "change", "within", "words"),
    [
        (lambda own: own * [1, 1, 0], lambda own: own + 1, 1, "median 0 -> 1"),
        (lambda own: with_code(own[:, [0, 2, 1]])[:, [0, 2, 1]], lambda own: own + 30, 2, "median"),
        (lambda own: own * [1e6, 1, 1e-6], lambda own: own + 2e-6, 10, "median"),
        (lambda own: own, lambda own: 4 * own, 8, "(middle half|erratic|median)"),
        (lambda own: own, lambda own: 0 * own + 0.25, 12, "stuck at 0.25"),
        (tied, lambda own: own + 0.2, 2, "than the other columns"),
    ],
    ids=["constant", "sentinel", "units", "spread", "stuck", "thin direction"],
)
def test_a_change_is_found_dated_and_described(shape, change, within, words):
    stream = shape(normal(3, 4000))[:100]
    stream[CHANGE:, 2] = change(stream[CHANGE:, 2])
    alarm = calibrate(shape(normal(0))).explain(stream)[0]
    assert CHANGE <= alarm.row < CHANGE + within
    assert abs(alarm.began - CHANGE) <= within // 2
    assert "column 1" not in alarm.columns
    assert re.search(words, alarm.columns["column 2"])


def test_a_constant_stays_one_in_another_float_type():
    reference, stream = (normal(seed) * [1, 1, 0] + [0, 0, 0.1] for seed in (0, 1))
    assert calibrate(reference).run(stream.astype(np.float32)).alarm.sum() < 40


@pytest.fixture(scope="module")
def detector():
    return calibrate(normal(0))


@given(st.lists(st.integers(0, 150), max_size=6))
def test_batches_of_any_size_agree_with_run(detector, cuts):
    stream = normal(1, 150) + (np.arange(150) > 70)[:, None]
    stream[9], stream[30, 1] = np.nan, np.nan
    state, traces = detector.init(), []
    for batch in np.split(stream, sorted(cuts)):
        state, trace = detector.update(state, batch)
        traces.append(trace)
    joined, whole = jax.tree.map(lambda *own: np.concatenate(own), *traces), detector.run(stream)
    jax.tree.map(np.testing.assert_array_equal, joined, whole)
    assert whole.alarm.any()
    assert np.flatnonzero(whole.skipped).tolist() == [9]


def test_steps_under_jit_agree_with_run(detector):
    stream = normal(1, 150).astype(np.float32)
    _, trace = jax.jit(lambda own, rows: jax.lax.scan(own.step, own.init(), rows))(detector, stream)
    np.testing.assert_allclose(
        trace.statistic, detector.run(stream).statistic, rtol=1e-2, atol=1e-3
    )


def test_a_short_run_points_to_update(detector):
    with pytest.warns(UserWarning, match=r"update\(state, batch\)"):
        detector.run(normal(1, 5))


@pytest.mark.filterwarnings("ignore:The reference")
def test_a_slow_drift_is_a_change_if_the_reference_has_none():
    rows, drift = streams.autoregressive(0, 2 * REFERENCE_ROWS), np.zeros((REFERENCE_ROWS, 3))
    detector = calibrate(rows[:REFERENCE_ROWS], run_length=1000)
    drift[:, 0] = np.linspace(0, 3, REFERENCE_ROWS)
    quiet, drifting = (detector.run(rows[REFERENCE_ROWS:] + own).alarm.sum() for own in (0, drift))
    assert quiet <= 8 and drifting >= 40 and not detector.notes


@pytest.mark.filterwarnings("ignore:The reference")
def test_a_wandering_column_that_has_travelled_far_is_a_change():
    reference, stream = normal(0), normal(1, 20_000)
    reference[:, 0] = reference[:, 0].cumsum()
    detector, steps = calibrate(reference), stream[:, 0] + 30 * reference[:, 0].std() / 20_000
    stream[:, 0] = reference[-1, 0] + steps.cumsum()
    gone = (stream[:, 0] - np.median(reference[:, 0])) / reference[:, 0].std()
    is_above = np.asarray(detector.run(stream).statistic > detector.threshold)
    assert (gone > 21).any() and is_above[gone > 21].all() and is_above[gone < 19].mean() < 0.1
    assert detector.episodes(stream)[-1].columns["column 0"].startswith("moved")
