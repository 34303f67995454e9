"""Columns that only count, and the caution after a short, dependent reference."""

import functools

import jax
import numpy as np
import pytest

from kms_jax import monitor
from tests.helpers import KEY
from tests.monitor import streams
from tests.monitor.streams import REFERENCE_ROWS, RUN_LENGTH, WINDOW, calibrate, normal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COUNT, WATCHED, SHORT = 60_000, 8000, 400
TIME = np.arange(COUNT)
COUNTERS = {
    "elapsed time": lambda _: 0.1 * TIME,
    "time in float32": lambda _: (0.1 * TIME).astype(np.float32),
    "time left": lambda _: 5e4 - TIME / 3,
    "epoch with lost ticks": lambda rng: 1.7e9 + 0.1 * (1 + (rng.random(COUNT) < 0.02)).cumsum(),
    "time that was reset once": lambda _: 0.1 * np.where(TIME < 1400, TIME + 5000, TIME - 1400),
    "total": lambda rng: rng.poisson(5, COUNT).cumsum(),
    "total beyond float32": lambda rng: 1e12 + rng.poisson(100, COUNT).cumsum(),
    "falling total": lambda rng: -rng.exponential(size=COUNT).cumsum(),
    "total with refunds": lambda rng: rng.normal(1, 1, COUNT).cumsum(),
    "total of another column": lambda _: np.exp(normal(0, COUNT)[:, 1] / 3).cumsum(),
}


@functools.cache
def counted(name):
    rows, counter = normal(0, COUNT), COUNTERS[name](np.random.default_rng(1))
    rows[:, 0] = counter
    rows = rows.astype(np.result_type(counter, np.float32))
    return calibrate(rows[:REFERENCE_ROWS]), rows


def keeps_run_length(detector, stream):
    return 0.5 < len(stream) / detector.run(stream).alarm.sum() / RUN_LENGTH < 2


def is_above(detector, stream):
    return np.asarray(detector.run(stream).statistic > detector.threshold)


@pytest.mark.slow
@pytest.mark.parametrize("name", COUNTERS)
def test_a_counter_keeps_the_run_length_from_any_row(name):
    detector, rows = counted(name)
    assert "'column 0' only counts" in detector.notes[0]
    assert keeps_run_length(detector, rows[REFERENCE_ROWS:][:WATCHED])
    assert keeps_run_length(detector, rows[-WATCHED:])


@pytest.mark.parametrize("name", COUNTERS)
def test_a_counter_that_stops_or_resets_alarms(name):
    detector, rows = counted(name)
    stopped, reset = rows[-100:].copy(), rows[-100:].copy()
    stopped[10:, 0], reset[10:] = stopped[9, 0], rows[:90]
    assert is_above(detector, stopped)[10 + WINDOW :].all()
    assert "increments: " in detector.explain(stopped)[-1].columns["column 0"]
    assert is_above(detector, reset)[9:11].tolist() == [False, True]
    assert is_above(detector, reset)[10 + WINDOW :].mean() < 0.5


def test_blanks_in_a_clock_that_was_once_reset_are_no_resets():
    detector, rows = counted("time that was reset once")
    stream = rows[-WATCHED:].copy()
    stream[::10, 0] = np.nan
    assert keeps_run_length(detector, stream)


def test_counters_step_as_they_run_and_under_jit():
    detector, rows = counted("total")
    stream, state, stepped = rows[5000:5060].copy(), detector.init(), []
    stream[20, 0], stream[30] = np.nan, np.nan
    for row in stream:
        state, trace = detector.step(state, row)
        stepped.append(trace.statistic)
    np.testing.assert_array_equal(stepped, detector.run(stream).statistic)
    found = jax.jit(monitor.Monitor.run)(detector, stream.astype(np.float32))
    np.testing.assert_allclose(found.statistic, stepped, rtol=1e-2, atol=1e-3)
    assert np.flatnonzero(found.skipped).tolist() == [30]


@pytest.mark.slow
@pytest.mark.parametrize("statistic", [None, monitor.KMS(rank=24)])
def test_a_meter_with_gaps_in_a_table(statistic):
    rng, rows = np.random.default_rng(0), streams.table(0, COUNT)[["load", "shift"]]
    total = rng.poisson(5, COUNT).cumsum()
    rows = rows.assign(meter=np.where(rng.random(COUNT) < 0.1, np.nan, total))
    detector = calibrate(rows[:REFERENCE_ROWS], statistic=statistic)
    assert keeps_run_length(detector, rows[-WATCHED:])
    stopped = rows[-60:].assign(meter=total[-1])
    assert detector.explain(stopped)[-1].columns["meter"].startswith("increments")
    reset = rows[-6:].assign(meter=[*total[-3:], np.nan, 3, 8])
    assert [(alarm.row, *alarm.columns) for alarm in detector.explain(reset)] == [(4, "meter")]


def test_a_cycle_and_an_outlier_are_no_counters_and_none_is_taken_if_told_so():
    rows = normal(0)
    rows[:, 0], rows[0, 1] = TIME[:REFERENCE_ROWS] % 24, -1e9
    assert not any("counts" in note for note in calibrate(rows).notes)
    rows = counted("total")[1]
    by_level = calibrate(rows[:REFERENCE_ROWS], wandering=())
    assert is_above(by_level, rows[-100:]).all()


@functools.cache
def after_few_rows(seed=0, **options):
    return calibrate(streams.autoregressive(seed, SHORT), **options)


@pytest.mark.slow
def test_short_dependent_references_keep_the_run_length():
    stream = streams.autoregressive(99, WATCHED)
    alarms = np.mean([after_few_rows(seed).run(stream).alarm.sum() for seed in range(8)])
    assert 0.5 < WATCHED / alarms / RUN_LENGTH < 3


def test_a_slow_drift_is_followed_but_not_for_ever_nor_a_jump():
    detector, quiet = after_few_rows(), streams.autoregressive(99, 4000)
    drifting = quiet + np.linspace(0, 10, len(quiet))[:, None] * [1, 0, 0]
    assert "slow drift" in detector.notes[0]
    assert is_above(detector, drifting)[1000:1600].mean() < 0.1
    assert is_above(detector, drifting)[-500:].mean() > 0.9
    assert is_above(after_few_rows(wandering=()), drifting)[1000:1600].mean() > 0.5
    assert is_above(detector, quiet + np.array([5, 0, 0]))[WINDOW:].mean() > 0.95
    assert calibrate(streams.autoregressive(0, REFERENCE_ROWS)).notes == []


def test_a_drift_is_followed_through_another_columns_change():
    stream = streams.autoregressive(99, 1500)
    stream[:, 0] += np.linspace(0, 3.5, len(stream))
    stream[100:1200, 1] += 8
    above = is_above(after_few_rows(), stream)
    assert above[110:1200].all()
    assert above[1200 + WINDOW :].mean() < 0.15


def test_the_key_hardly_moves_what_alarms():
    reference, stream = (streams.autoregressive(seed, SHORT) for seed in (0, 1))
    settings = {"window": WINDOW, "run_length": RUN_LENGTH}
    detectors = [monitor.calibrate(reference, key=jax.random.key(k), **settings) for k in range(4)]
    margins = np.array([own.run(stream).statistic / own.threshold for own in detectors])
    assert np.ptp(margins, axis=0).max() < 0.25


@pytest.mark.slow
def test_a_long_reference_takes_little_memory():
    rows = jax.ShapeDtypeStruct((300_000, 20), np.float32)
    compiled = jax.jit(lambda own: monitor.calibrate(own, key=KEY)).lower(rows).compile()
    # That leaves half a GiB of 1.5 for the process itself.
    assert compiled.memory_analysis().temp_size_in_bytes < 2**30
