"""Real exports give no false verdict, and each odd figure has its reason."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.signal import lfilter

import kms_jax as kms
from kms_jax._estimate import many_pairs
from kms_jax._tools.changes.sides import Sides
from kms_jax._tools.cli.main import main
from kms_jax._tools.groups import pvalues as tests
from kms_jax._tools.groups.members import find_members
from kms_jax._tools.tables.dataset import prepare
from kms_jax._tools.tables.design import settle
from kms_jax._tools.tables.reading.in_memory import read_frame
from kms_jax._tools.tables.selection import Selection
from tests.helpers import KEY, pl, slow
from tests.tools.groups.test_groups import compare, table
from tests.tools.tables.test_dates import holders
from tests.tools.tables.test_typing import typed

DAYS = pd.date_range("2024-01-01", "2024-03-31")


def daily(days=DAYS):
    return table({"all": len(days)}).reset_index(drop=True).assign(kind=days)


@pytest.mark.parametrize("options", [{}, slow({"block_size": 4})])
def test_one_table_gives_one_answer(options, tmp_path, capsys):
    frame = daily(DAYS.tz_localize("Asia/Tokyo")).round({"a": 3, "b": 3, "c": 3})
    frame["b"] += 3 * (DAYS.month == 3)
    frame["ticket"] = np.random.default_rng(0).integers(2, 900, len(frame)).cumsum()
    flags = [f"--{name}={value}" for name, value in options.items()]
    answers = []
    for rows in (frame, frame[::-1].reset_index(drop=True)):
        for own in (rows, rows.set_index("kind"), pl.from_pandas(rows), pa.table(rows)):
            answers.append(compare(own, period="month", **options).to_dict())
        holders(rows, tmp_path)
        for name in ("csv", "parquet"):
            command = "--by=kind --period=month --num_permutations=99 --json --nocache"
            assert main(["groups", str(tmp_path / name), *command.split(), *flags]) == 0
            printed = json.loads(capsys.readouterr().out)
            answers.append({name: printed[name] for name in answers[0]})
    moved = compare(frame.iloc[:, ::-1], period="month", **options).to_dict()["groups"]
    assert [g["pvalue"] for g in moved] == [g["pvalue"] for g in answers[0]["groups"]]
    assert answers[0]["left_out"] == {"ticket": "row numbers"}
    assert [g["name"] for g in answers[0]["groups"] if g["adjusted_pvalue"] <= 0.05] == ["2024-03"]
    assert all(answer == answers[0] for answer in answers)


def test_quarters_and_a_format_from_the_command_line(tmp_path, capsys):
    days = pd.date_range("2023-12-01", "2024-01-28")
    daily(days.strftime("%y-%m-%d")).to_csv(tmp_path / "t", index=False)
    command = ["groups", str(tmp_path / "t"), "--by=kind", "--period=quarter", "--json"]
    assert main(command) == 2
    assert "--date_format=%y-%m-%d" in capsys.readouterr().err
    assert main([*command, "--date_format=%y-%m-%d", "--num_permutations=99"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["control"], found["groups"][0]["name"]) == ("2023-Q4", "2024-Q1")


@pytest.mark.parametrize("steps", [(1, 1), (-1, -1), (1, -1), (-1, 1)])
def test_bookkeeping_is_left_out_whichever_way_it_runs(steps):
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=60)
    rising = rng.integers(2, 900, 60).cumsum()
    frame = pd.DataFrame({"ref": rising, "v": rng.normal(size=60), "Invoice No": rising})
    frame = frame.assign(logged=1.7e9 + rising / 7, time=rising / 7, price=rising)
    frame["part"] = rng.choice(["1001-1", "1001-2"], 60)
    forms = "%a, %d %b %Y 10:00:00 GMT", "%d%b%Y", "%Y-%b", "%m/%Y", "%G W%V"
    frame = frame.assign(**{form: days.strftime(form) for form in forms})
    found = typed(frame[:30][:: steps[0]], frame[30:][:: steps[1]])
    assert [variable.name for variable in found.variables] == ["v", "price", "part"]


def test_a_stream_keeps_what_falls():
    frame = {"stock": 900 - np.arange(30) ** 2, "v": np.sin(np.arange(30))}
    assert typed(frame, stream=True).left_out == {}


@pytest.mark.slow
def test_short_periods_of_a_series_are_found_and_independent_rows_are_not():
    rng, samples = np.random.default_rng(0), np.split(np.arange(84), 3)

    def is_found(memory):
        rows = lfilter([1], [1, -memory], rng.normal(size=(2, 184)))[:, 100:]
        dataset = typed(dict(zip("uv", rows, strict=True)))
        dataset.is_in_time = True
        try:
            settle(dataset, samples, Selection(), tests=True, estimates=True)
        except ValueError as error:
            return "change too slowly" in str(error)
        return dataset.clusters is not None

    assert sum(is_found(0.8) for _ in range(100)) >= 95
    assert sum(is_found(0) for _ in range(300)) == 0
    frame = daily()
    frame[list("abc")] = lfilter([1], [1, -0.8], frame[list("abc")], axis=0)
    with pytest.raises(ValueError, match="change too slowly"):
        compare(frame, period="month")
    frame = daily(pd.date_range("2024-01-01", "2024-03-31", freq="6h"))
    frame[list("abc")] = lfilter([1], [1, -0.5], frame[list("abc")], axis=0)
    assert "Neighbouring rows are alike" in str(compare(frame, period="month"))


def codes(rng, words, rows=250):
    return np.where(rng.random(rows) < 0.4, rng.choice(words, rows), rng.choice(50, rows))


@pytest.mark.parametrize("count", [10, 100, 10**5])
def test_many_words_among_codes_are_categories(count):
    rng = np.random.default_rng(0)
    x, y = ({"seller": codes(rng, [f"{tag}{i}" for i in range(count)])} for tag in "pq")
    (variable,) = typed(x, y).variables
    assert set(variable.levels) == {*x["seller"], *y["seller"]}
    if count == 100:
        found = kms.compare(x, y, key=KEY)
        new = np.mean(np.char.startswith(y["seller"], "q"))
        assert found.reject
        assert f"new values: {new:.0%} of rows" in found.columns[0].description


@pytest.mark.parametrize("words", [["refused", "unknown"], [f"<{i}" for i in range(20)]])
def test_markers_and_limits_among_numbers_are_missing(words):
    assert typed({"v": codes(np.random.default_rng(0), words)}).variables[0].levels is None


def test_long_whole_numbers_stay_apart(tmp_path):
    names = [7, 2**53, 2**53 + 1]
    frame = pd.DataFrame({"g": pd.array([*names, None] * 3, "Int64"), "v": np.sin(range(12))})
    lists = read_frame("t", {"g": [*names, None] * 3, "v": frame.v})
    coded = read_frame("t", {"g": np.array([*names, -1] * 3), "v": frame.v})
    for own in (*holders(frame, tmp_path), lists, coded):
        missing = {"na_values": {"g": ["-1"]}}
        found = find_members(own, "g", None, Selection(by="g", **missing))
        assert found.names == list(map(str, names))
        assert len(set(prepare([own], Selection(clusters="g", **missing)).clusters)) == 4
    labels = np.array(names[1:2] * 2), np.array(names[2:] * 2, np.uint64)
    assert len(set(typed([0.5, 1], [2, 3.5], clusters=labels).clusters)) == 2


def test_names_that_look_the_same_are_one_group():
    names = read_frame("t", {"g": ["a b", "a\xa0b", "\xe9", "e\u0301"]})
    assert find_members(names, "g", None, Selection(by="g")).names == ["a b", "\xe9"]


@pytest.mark.slow
def test_a_few_small_strata_give_a_distance():
    frame = table({"p": 9, "q": 9}, {"q": 9}).sort_values("kind")
    (group,) = compare(frame, control="p", strata=np.arange(18) % 3).groups
    assert 0 <= group.lower <= group.value <= group.upper
    assert group.value > 0


@pytest.mark.slow
def test_a_group_too_large_for_an_estimate_keeps_all_its_clusters(monkeypatch):
    monkeypatch.setattr(many_pairs, "_SIZES", (64,))
    monkeypatch.setattr(many_pairs, "MOST_ROWS", 64)
    frame = table({"p": 100, "q": 100}, {"q": 9}).sort_values("kind")
    assert compare(frame, control="p", clusters=np.arange(200) // 20).groups[0].value > 0


def test_a_pair_without_a_distance_is_explained():
    frame = table({"p": 20, "q": 20, "r": 40}).sort_values("kind")
    found = compare(frame, strata=np.arange(80) // 20 % 2)
    assert np.isnan(found.matrix).sum() == 2
    assert "no distance for 'p against q'" in str(found)


def test_a_small_alpha_rejects_without_a_warning_and_names_the_column():
    with warnings.catch_warnings(action="error", category=UserWarning):
        found = compare(table({"p": 30, "q": 30}, {"q": 9}), control="p", alpha=2e-3)
    assert found.reject
    assert re.search(r"\n  q .*  b$", str(found), re.MULTILINE)


def test_a_tiny_alpha_takes_no_more_than_the_most_permutations(monkeypatch):
    counts, run = [], tests.SharedTest.run

    def counting(self, pairs, count, **options):
        pairs = list(pairs)
        counts.extend([count] * len(pairs))
        return run(self, pairs, count, **options)

    monkeypatch.setattr(tests.SharedTest, "run", counting)
    frame = table({"p": 30, "q": 30, "r": 30}, {"q": 9})
    with pytest.warns(UserWarning, match="cannot reject"):
        found = compare(frame, control="p", alpha=5e-8)
    assert (found.reject, counts) == (False, [99, 99])
    assert "p-values of 1 group are as small as the permutations allow" in str(found)
    assert np.isfinite([(g.lower, g.value, g.upper) for g in found.groups]).all()
    monkeypatch.setattr(tests, "_MOST_PERMUTATIONS", 1599)
    assert not compare(frame, control="p", alpha=1e-3).reject
    assert max(counts) == 1599


def test_no_note_says_that_a_test_cannot_reject_when_it_did():
    sides = Sides.of(2, 6, None, None)
    assert "no difference could be told" in sides.notes(0.05, reject=False)[0]
    assert sides.notes(0.05, reject=True) == []


@pytest.mark.slow
def test_many_periods_stay_in_time_order_and_a_short_first_one_is_no_control():
    days = pd.date_range("2024-01-01", periods=28).repeat([5, *[12] * 27])
    frame = daily(days)
    frame["b"] += 5 * (days.day > 24)
    found = compare(frame, period="day")
    assert found.control == "2024-01-02"
    assert "earlier periods have few rows" in str(found)
    shown = re.findall(r"^  (2024-\S+)", str(found), re.MULTILINE)
    assert (len(shown), shown[-1]) == (24, "2024-01-28")
    assert shown == sorted(shown)


def test_a_faint_difference_says_why_it_has_no_distance():
    frame = table({"p": 60, "q": 60}, seed=14)
    found = compare(frame, control="p", alpha=0.3)
    (group,) = found.groups
    assert (found.reject, group.value) == (True, 0)
    assert "too faint to give a distance" in str(found)
    assert re.search(rf"\n  q .* perhaps {group.columns[0].name}\b", str(found))


def test_a_category_of_one_sample_is_put_down_to_that_sample(tmp_path, capsys):
    (tmp_path / "t").write_text("g,c\n" + "x,red\ny,red\n" * 2 + "y,blue\n" * 10)
    assert main(["distance", str(tmp_path / "t"), "--group_by=g"]) == 0
    assert "only g = y has 'blue'" in capsys.readouterr().out
