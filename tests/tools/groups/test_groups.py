"""Most tables here have small groups and three columns, so that they share compiled programs."""

import json
import re
import types
from html.parser import HTMLParser
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kms_jax as kms
from experiments.benchmarks.rivals.energy import energy_test
from kms_jax._tools.cli.main import main
from kms_jax._tools.groups import members
from kms_jax._tools.groups.pairs import GroupedRows
from kms_jax._tools.report.groups import clustered
from tests.helpers import KEY, approx

HOSTILE = '<script>"$\\frac{\x1b[2J'


def table(sizes, shifts=None, seed=0):
    """Each shift moves its group in the column `b`."""
    rng, names = np.random.default_rng(seed), np.repeat(list(sizes), list(sizes.values()))
    frame = pd.DataFrame(rng.normal(size=(len(names), 3)), columns=list("abc")).assign(kind=names)
    frame["b"] += frame.kind.map(shifts or {}).fillna(0)
    return frame.sample(frac=1, random_state=seed)


def compare(frame, by="kind", seed=0, **options):
    return kms.compare_groups(frame, by, key=jax.random.key(seed), num_permutations=99, **options)


SIZES = {"none": 60, "NA": 50, "007": 40, "7": 30, HOSTILE: 40, "tiny": 3}


def test_against_a_control():
    frame = table(SIZES, {"007": 1.5, HOSTILE: 4})
    found = compare(frame, control="none")
    assert [group.name for group in found.groups[:2]] == [HOSTILE, "007"]
    assert {g.name: g.size for g in found.groups} == {"NA": 50, "007": 40, "7": 30, HOSTILE: 40}
    assert [group.adjusted_pvalue <= 0.02 for group in found.groups] == [True, True, False, False]
    assert (found.reject, found.control, found.matrix) == (True, "none", None)
    assert found.untested == {"tiny": "only 3 rows, where 5 are needed"}
    assert "Not tested: 'tiny'" in str(found)
    x, y = (frame.b[frame.kind == name].median() for name in ("none", "007"))
    assert found.groups[1].columns[0].description.startswith(f"median {x:.3g} -> {y:.3g}")

    rows = stats.zscore(frame[list("abc")].to_numpy())
    alone = kms.estimate(
        *(rows[frame.kind == k] for k in ("none", HOSTILE)), key=KEY, kernel=found.kernel
    )
    for end in ("value", "upper"):
        assert getattr(found.groups[0], end) == approx(getattr(alone, end), rel=0.03)


def test_without_a_control_all_pairs_are_estimated_and_clustered():
    shifts = {"p": 0, "q": 3, "r": 0, "s": 3, "t": 6}
    found = compare(table(dict.fromkeys(shifts, 45), shifts))
    places = np.array([shifts[group.name] for group in found.groups])
    apart = np.abs(places[:, None] - places)
    assert found.pvalue == min(group.adjusted_pvalue for group in found.groups) <= 0.05
    assert found.matrix[apart == 0].max() < found.matrix[apart == 3].min() / 2
    assert found.matrix[apart == 3].max() < found.matrix[apart == 6].min()
    np.testing.assert_array_equal(found.matrix, found.matrix.T)
    assert np.count_nonzero(np.diff(places[clustered(found.matrix)])) == 2


def test_values_that_only_other_groups_have_describe_no_change():
    frame = table({"none": 60, "p": 60, "q": 60})
    frame[list("abc")] = 1000 * (frame.kind == "q").to_numpy()[:, None] * frame[list("abc")].abs()
    same = compare(frame, control="none").groups[-1]
    assert (same.name, same.pvalue, same.value) == ("p", 1, 0)
    assert not any("or more" in column.description for column in same.columns)


def test_names_stay_text(tmp_path):
    found = compare(table(SIZES, {HOSTILE: 4}))
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.extend([tag, *dict(attributes)])
    parser.handle_data = texts.append
    parser.feed(found.to_html())
    assert HOSTILE.replace("\x1b", "\\x1b") in texts
    assert not {"script", "img", "link", "src", "href"} & set(tags)
    assert "\x1b" not in str(found) + found.to_html()
    assert found.plot()._repr_png_().startswith(b"\x89PNG")
    fields = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert {group["name"] for group in fields["groups"]} | set(fields["untested"]) == set(SIZES)


def test_one_change_among_more_groups_than_the_first_permutations_can_tell():
    found = compare(table(dict.fromkeys(map(str, range(16)), 15), {"9": 4}), control=0)
    assert (found.groups[0].name, found.reject) == ("9", True)
    assert found.groups[0].pvalue < 1 / 500


@pytest.mark.slow
@pytest.mark.parametrize("control", ["none", None])
def test_pvalues_are_uniform_among_groups_of_one_source(control):
    sizes = {"none": 60, "p": 5, "q": 20, "r": 64, "s": 10}
    found = [compare(table(sizes, seed=seed), seed=seed, control=control) for seed in range(25)]
    pvalues = np.array([group.pvalue for one in found for group in one.groups])
    # Halved p-values, which double the level, would be 0.5 from uniform. This allows 0.2.
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001
    # Simes' p-value is uniform for independent groups, and nearly so for these.
    overall = np.array([one.pvalue for one in found])
    if control is None:
        # Holm's is five times the least, which would have a beta distribution.
        least = pvalues.reshape(len(found), 5).min(axis=1)
        np.testing.assert_allclose(overall, np.minimum(5 * least, 1))
        overall = stats.beta.cdf(least, 1, 5)
    assert stats.kstest(overall, "uniform").pvalue > 0.001
    assert sum(one.reject for one in found) <= stats.binom.ppf(0.999, len(found), 0.05)
    moved = compare(table(sizes, {"q": 2}), control=control)
    assert (moved.reject, moved.groups[0].name, moved.groups[0].columns[0].name) == (True, "q", "b")


def test_the_verdict_allows_for_the_number_of_groups():
    frame = table({"none": 60} | dict.fromkeys("pqrstuvw", 20))
    found = compare(frame, control="none")
    raw, adjusted = np.transpose([(group.pvalue, group.adjusted_pvalue) for group in found.groups])
    np.testing.assert_allclose(adjusted, stats.false_discovery_control(raw))
    assert raw.min() < found.pvalue == adjusted.min()
    for alpha, rejects in ((found.pvalue, True), ((raw.min() + found.pvalue) / 2, False)):
        assert compare(frame, control="none", alpha=alpha).reject == rejects


@pytest.mark.slow
def test_strata_and_clusters_remove_false_findings():
    frame, rng = table({"none": 60, "p": 60, "q": 60}, {"q": 2}), np.random.default_rng(0)
    sites = rng.random(len(frame)) < np.where(frame.kind == "p", 0.8, 0.2)
    confounded = frame.assign(a=frame.a + 4 * sites)
    patients = frame.groupby("kind").cumcount() // 10 + 6 * pd.factorize(frame.kind)[0]
    repeated = frame.assign(c=frame.c / 9 + rng.normal(size=18)[patients], patient=patients)

    def differing(frame, **options):
        found = compare(frame, control="none", **options)
        return [
            [g.name for g in found.groups if test(g)]
            for test in (lambda g: g.pvalue <= 0.05, lambda g: g.lower > 0)
        ]

    assert "p" in differing(confounded)[0]
    assert differing(confounded, strata=sites) == [["q"], ["q"]]
    assert "p" in differing(repeated, exclude="patient")[0]
    assert differing(repeated, clusters="patient")[0] == ["q"]


def test_the_part_that_a_large_control_gives_is_not_rich_in_landmarks():
    codes, dataset = (
        np.repeat([0, 1], [20_000, 20]),
        types.SimpleNamespace(clusters=None, strata=None),
    )
    pool = GroupedRows(dataset, codes, codes[:, None], np.random.default_rng(0))
    places, sides = pool.to_test(1, 0)
    assert np.isin(places[: sides.n], pool.fitted[:512]).mean() == approx(512 / 20_020, abs=0.025)


def test_a_large_control_keeps_enough_clusters():
    codes = np.repeat([0, 1], [20_000, 50])
    clusters = np.r_[np.arange(20_000) // 1000, 15 + np.arange(50) // 5]
    dataset = types.SimpleNamespace(clusters=clusters, strata=None)
    pool = GroupedRows(dataset, codes, codes[:, None], np.random.default_rng(0))
    places, sides = pool.to_test(1, 0)
    assert sides.n <= 15 * 50
    assert set(clusters[places[: sides.n]]) == set(range(20))


def test_months_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    days = pd.date_range("2023-10-30", "2024-03-31")
    frame = table({"all": len(days)}).assign(kind=days.strftime("%d/%m/%Y"))
    frame["b"] += 4 * (days.month == 2)
    frame.sample(frac=1, random_state=0).to_csv("days.csv", index=False)
    command = (
        "groups days.csv --by kind --period month --num_permutations 99 --plot p.svg --html p.html"
    )
    assert main([*command.split(), "--json", "--fail_on_reject"]) == 1
    found = json.loads(capsys.readouterr().out)
    assert (found["control"], list(found["untested"])) == ("2023-11", ["2023-10"])
    assert (found["groups"][0]["name"], found["groups"][0]["size"]) == ("2024-02", 29)
    texts = [
        text
        for text in ElementTree.parse("p.svg").getroot().itertext()
        if re.fullmatch(r"\d+-\d+", text)
    ]
    assert texts == [str(month) for month in pd.period_range("2023-10", "2024-03", freq="M")]
    assert main(["groups", "days.csv"]) == 2
    assert "--by" in capsys.readouterr().err


def test_the_energy_baseline_is_scipys_on_the_line():
    x, y = np.random.default_rng(0).normal(size=(2, 40))
    energy, pvalue = energy_test(x[:, None], y[:, None] + 2, np.random.default_rng(0), 99)
    # SciPy's counts each row's distance to itself.
    bias = sum(np.abs(v[:, None] - v).mean() / 39 for v in (x, y))
    assert (energy, pvalue) == (approx(stats.energy_distance(x, y + 2) ** 2 - bias, rel=1e-3), 0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": "nil"}, "They are '<script>.*'NA', 'none', 'tiny'"),
        ({"control": "tiny"}, "The control 'tiny' has only 3 rows"),
        ({"by": "sort"}, "no column 'sort'"),
        ({"by": [1, 2]}, "one label for each of the 223 rows"),
        ({"by": np.zeros(223)}, "At least two groups"),
        ({"by": np.arange(223) // 4}, "56 groups.*50 for all pairs. Name a control"),
        ({"by": np.arange(223) // 5, "control": 0, "block_size": 2}, "has only 2 clusters"),
        ({"period": "month"}, "A period needs dates"),
        ({"period": "hour"}, "period must be one of"),
        ({"date_format": "%Y"}, "date_format= needs a period"),
        ({"clusters": "a", "block_size": 2}, "not both"),
        (
            {"by": ["01/02/2020", "03/04/2020"] * 111 + [""], "period": "day"},
            "'label'.*date_format='%d/%m/%Y' or date_format='%m/%d/%Y'",
        ),
        ({"by": np.arange(223) % 2 + 2020, "period": "month"}, "does not say its month"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        compare(table(SIZES), **options)


def test_too_many_groups_are_refused_before_any_typing(monkeypatch):
    monkeypatch.setattr(members.Typing, "pool", pytest.fail)
    with pytest.raises(ValueError, match="1,001 groups"):
        compare(np.zeros((1001, 2)), np.arange(1001), control=0)
