import functools
import warnings

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import kms_jax as kms
from kms_jax import monitor
from tests.helpers import KEY, approx, gaussian_gram

WINDOW, RUN_LENGTH, REFERENCE_ROWS = 20, 200, 4000
SMALL = monitor.KMS(rank=24)


def rows(seed, count, coefficient=0.0):
    noise = np.random.default_rng(seed).normal(size=(count + 50, 3))
    return lfilter([np.sqrt(1 - coefficient**2)], [1, -coefficient], noise, axis=0)[50:]


def calibrate(reference, **options):
    settings = {"window": WINDOW, "run_length": RUN_LENGTH, "statistic": SMALL} | options
    return monitor.calibrate(reference, key=KEY, **settings)


@functools.cache
def detector():
    with warnings.catch_warnings(action="error", category=UserWarning):
        return calibrate(rows(0, REFERENCE_ROWS))


def run_length(own, coefficient=0.0):
    return 30_000 / own.run(rows(1, 30_000, coefficient)).alarm.sum()


def test_run_length_on_independent_rows():
    assert detector().block_size == 1
    assert RUN_LENGTH / 1.5 < run_length(detector()) < RUN_LENGTH * 1.5


@pytest.mark.slow
def test_blocks_keep_the_run_length_on_dependent_rows():
    reference = rows(0, REFERENCE_ROWS, 0.8)
    with pytest.warns(UserWarning, match="Calibrating with blocks"):
        assert RUN_LENGTH / 2 < run_length(calibrate(reference), 0.8) < RUN_LENGTH * 2
    with pytest.warns(UserWarning, match="too many false alarms"):
        assert run_length(calibrate(reference, block_size=1), 0.8) < RUN_LENGTH / 4


@pytest.mark.slow
def test_a_baseline_plugs_in_at_a_rate_per_window():
    statistic = monitor.Divergence(
        functools.partial(kms.baselines.mmd, kernel=kms.Gaussian(2.0)), 40
    )
    own = calibrate(
        rows(0, REFERENCE_ROWS), statistic=statistic, run_length=None, false_alarm_rate=0.05
    )
    assert own.run(rows(1, 30_000)).alarm.mean() == approx(0.05, rel=0.4)


@pytest.mark.parametrize(
    "change",
    [
        lambda z: z + np.array([0, 2, 0]),
        lambda z: z - np.array([2, 0, 0]),
        lambda z: z * np.array([1, 1, 4]),
    ],
)
def test_changes_in_any_direction_are_found(change):
    stream = rows(2, 100)
    stream[50:] = change(stream[50:])
    alarms = np.flatnonzero(detector().run(stream).alarm)
    assert 50 <= alarms[0] < 50 + WINDOW
    assert np.diff(alarms).min() >= WINDOW


def test_steps_equal_the_scan_and_a_bad_row_is_skipped():
    stream = rows(2, 100)
    stream[30], stream[60] = np.nan, np.inf
    trace, state = detector().run(stream), detector().init()
    assert np.flatnonzero(trace.skipped).tolist() == [30, 60]
    stepped = []
    for row in np.delete(stream, [30, 60], axis=0):
        state, info = detector().step(state, row)
        stepped.append(info.statistic)
    np.testing.assert_allclose(np.delete(trace.statistic, [30, 60]), stepped, rtol=1e-3)
    assert not np.any(stepped[: WINDOW - 1])
    assert jax.tree.map(np.shape, state) == jax.tree.map(np.shape, detector().init())


def test_statistics_against_mmd_and_the_certificate():
    anchors, window = rows(0, 40), 1.5 * rows(1, 12) + 0.5
    kernel, pooled = kms.Gaussian(2.0), np.vstack([anchors, window])
    values, vectors = np.linalg.eigh(gaussian_gram(pooled, pooled, 2))
    features = jax.numpy.asarray((vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1])
    mmd, bound = (
        jax.jit(lambda f, s=s: s.compare(s.summarize(f[:40]), f[40:]))(features)
        for s in (monitor.MMD(), monitor.KMS())
    )
    assert mmd == approx(kms.baselines.mmd(anchors, window, kernel=kernel), rel=1e-3)
    assert mmd <= bound <= kms.distance(anchors, window, kernel=kernel).value


def test_a_kernel_sees_a_constant_column_move():
    reference, stream = rows(0, REFERENCE_ROWS) * [1e3, 1e3, 0], rows(2, 100) * [1e3, 1e3, 0]
    stream[60:, 2] = 1
    (alarm, *_) = calibrate(reference).explain(stream)
    assert (alarm.row, alarm.began, alarm.columns) == (60, 60, {"column 2": "median 0 -> 1"})


def test_a_short_reference_warns_and_a_constant_one_works():
    with pytest.warns(UserWarning, match="too short"):
        own = calibrate(np.ones((80, 3)))
    stream = np.ones((100, 3))
    stream[70:] = 2
    assert np.argmax(own.run(stream).alarm) == 70


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 1}, "window must be"),
        ({"window": 2000, "run_length": 9000}, "reference is too small"),
        ({"run_length": 5}, "run_length must be"),
        ({"run_length": 1e9}, "rows to simulate"),
        ({"false_alarm_rate": 0.1}, "not both"),
        ({"statistic": "mmd"}, "statistic must be"),
        ({"block_size": 0}, "block_size must be"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        calibrate(rows(0, REFERENCE_ROWS), **options)


def test_bad_rows():
    with pytest.raises(ValueError, match="reference must be finite"):
        calibrate(np.full((100, 3), np.inf))
    with pytest.raises(ValueError, match="empty"):
        calibrate(np.full((100, 3), np.nan))
    with pytest.raises(ValueError, match="dimension 3"):
        detector().run(np.zeros((5, 2)))
