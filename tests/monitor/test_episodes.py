"""Gross jumps, blanks, wandering columns and episodes. References have one of two lengths."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from kms_jax import monitor
from tests.helpers import KEY, SEEDS
from tests.monitor import streams
from tests.monitor.streams import REFERENCE_ROWS, WINDOW, calibrate, normal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHORT = 4 * WINDOW


def wandering(seed, count):
    rows = normal(seed, count)
    rows[:, 0] = rows[:, 0].cumsum()
    return rows


def gappy(seed, count):
    rows = streams.autoregressive(seed, count)[:, :2]
    rows[np.random.default_rng(seed).random(count) < 0.2, 0] = np.nan
    return rows


LAWS = {
    "independent": normal,
    "dependent": lambda *given: lfilter([1], [1, -0.99], normal(*given), axis=0),
    "random walk": wandering,
    "constant": lambda *given: normal(*given) * [0, 1, 1],
    "heavy tails": lambda *given: normal(*given) / normal(1, given[1]),
    "dependent heavy tails": lambda *given: streams.autoregressive(*given) ** 5,
    "gappy": gappy,
}


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
@settings(max_examples=4)
@given(SEEDS, st.sampled_from([0, 7]), st.sampled_from([-50, 50, 1000]))
def test_a_gross_jump_shows_within_three_rows_of_a_short_reference(law, seed, start, size):
    reference, stream = np.split(LAWS[law](seed, SHORT + 30), [SHORT])
    stream[start:, 0] = np.where(np.isnan(stream[start:, 0]), 0, stream[start:, 0])
    stream[start:, 0] += size * (np.nanstd(reference[:, 0]) or 1)
    detector = calibrate(reference)
    is_above = np.asarray(detector.run(stream).statistic > detector.threshold)
    assert is_above[start : start + 3].any()
    assert is_above[start + 3 :].mean() > 0.8


@functools.cache
def plain():
    return calibrate(normal(0), run_length=200)


def summary(episodes):
    return [(list(episode.columns), episode.began, episode.ended) for episode in episodes]


def test_a_blank_sensor_is_a_change_and_hides_no_other():
    stream = normal(3, 130)
    stream[20:, 0], stream[70:, 1] = np.nan, stream[70:, 1] + 10
    blank, moved = plain().episodes(stream)
    assert (blank.row, blank.began, blank.columns) == (24, 20, {"column 0": "blank"})
    assert summary([moved]) == [(["column 1"], 70, None)]
    assert not plain().run(stream).skipped.any()


def test_rows_that_hold_nothing_alarm_too_under_any_statistic():
    stream = normal(3, 40)
    stream[10:] = np.nan
    for detector in (plain(), calibrate(normal(0), statistic=monitor.KMS(rank=24))):
        trace = detector.run(stream)
        assert np.flatnonzero(trace.alarm).tolist() == [14, 34]
        assert trace.skipped.sum() == 30


def test_stray_blanks_break_no_relation():
    def tied(rows):
        return np.c_[rows[:, :2], rows[:, 0] + 0.05 * rows[:, 2]]

    stream = tied(normal(1, 4000))
    stream[::10, 0] = np.nan
    assert calibrate(tied(normal(0))).run(stream).alarm.sum() < 2 * 4000 / 200


def test_a_wandering_column_is_judged_by_its_steps_unless_told_otherwise():
    reference, stream = np.split(wandering(0, REFERENCE_ROWS + 4000), [REFERENCE_ROWS])
    stream[:, 0] += np.linspace(0, 400, len(stream))
    detector = calibrate(reference)
    assert "'column 0' wanders" in detector.notes[0]
    is_near = abs(stream[:, 0] - np.median(reference[:, 0])) < 20 * reference[:, 0].std()
    assert detector.run(stream).alarm[is_near].sum() < 2 * is_near.sum() / 200
    by_level = calibrate(reference, wandering=())
    assert (by_level.notes, by_level.run(stream).alarm.sum() > 80) == ([], True)
    stream[30:, 0] += 30
    assert detector.explain(stream[25:45])[0].columns["column 0"].startswith("moved")
    with pytest.raises(ValueError, match="wandering must name"):
        calibrate(reference, wandering="speed")


def test_two_changes_are_two_episodes_with_their_ends():
    stream = normal(3, 260)
    stream[30:130, 0] += 5
    stream[80:190, 2] -= 5
    first, second = plain().episodes(stream)
    assert [list(episode.columns) for episode in (first, second)] == [["column 0"], ["column 2"]]
    assert (first.began, second.began) == (30, 80)
    assert (first.ended, second.ended) == pytest.approx((130, 190), abs=4)
    watch, events = plain().watch(), []
    for batch in np.array_split(stream, 37):
        events += watch.update(batch)
    assert watch.episodes == [first, second]
    assert [event.ended is None for event in events] == [True, True, False, False]


def test_a_faint_lasting_change_of_all_columns_is_one_episode():
    found = plain().episodes(normal(3, 1500) + 1)
    assert [(len(episode.columns), episode.ended) for episode in found] == [(3, None)]


def test_a_change_that_a_state_holds_is_not_announced_again():
    stream = normal(3, 150) + np.eye(3)[0] * 5
    watch = plain().watch(plain().update(plain().init(), stream[:50])[0])
    assert watch.update(stream[50:]) == []
    assert [(episode.row, list(episode.columns)) for episode in watch.episodes] == [
        (-1, ["column 0"])
    ]


def test_a_new_normal_keeps_the_columns_and_the_settings():
    def moved(seed, count):
        return streams.table(seed, count).assign(load=lambda rows: rows.load + 200)

    detector = streams.table_detector().accept(moved(5, REFERENCE_ROWS), key=KEY)
    assert (detector.window, detector.run_length, detector.left_out) == (
        20,
        200,
        {"id": "identifiers"},
    )
    assert detector.run(moved(6, 2000)).alarm.sum() < 20
    assert "load" in detector.episodes(streams.table(7, 40))[0].columns


@pytest.mark.slow
def test_a_change_of_correlation_blames_no_bystander():
    rng = np.random.default_rng(0)
    reference, stream = rng.normal(size=(2000, 3)), rng.normal(size=(500, 3))
    stream[300:, 1] = 0.95 * stream[300:, 0] + 0.31 * stream[300:, 1]
    alarms = monitor.calibrate(reference, key=KEY).explain(stream)
    assert len(alarms) >= 3
    assert not any("column 2" in alarm.columns for alarm in alarms)


def test_the_figures_of_a_change_differ():
    def levels(seed, count, share):
        rows = normal(seed, count)
        rows[:, 0] = 32 + np.round(0.8 * rows[:, 0]) - 4 * (np.arange(count) % 10 < 10 * share)
        return rows

    alarms = calibrate(levels(0, REFERENCE_ROWS, 0)).explain(levels(1, 300, 0.3))
    figures = [alarm.columns["column 0"].split(" -> ") for alarm in alarms if alarm.columns]
    assert all(parts[0].split()[-1] != parts[-1] for parts in figures if len(parts) == 2)
    assert len(figures) > 10


def test_numbers_that_gain_a_unit_step_as_they_run():
    stream, detector = streams.table(1, 30), streams.table_detector()
    stream["load"] = (stream.load + 200).map("{:.1f} kg".format)
    state, alarms = detector.init(), []
    for row in stream.to_dict("records"):
        state, trace = detector.step(state, row)
        alarms.append(bool(trace.alarm))
    assert alarms == detector.run(stream).alarm.tolist()
    assert any(alarms)
