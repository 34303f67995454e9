"""Most tables here have one shape, so that they share compiled programs."""

import json
from html.parser import HTMLParser

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

import kms_jax as kms
from kms_jax._tools.changes.findings import step_down
from tests.helpers import KEY, SEEDS, approx, pl

ROWS = 250


def table(rng, rows=ROWS):
    height = rng.normal(size=rows)
    return pd.DataFrame(
        {
            "height": 1.7 + 0.1 * height,
            "weight": 70 + 10 * (0.95 * height + 0.31 * rng.normal(size=rows)),
            "income": rng.lognormal(10, 1, rows),
            "colour": rng.choice(["red", "green", "blue"], rows),
        }
    )


def tables(seed=0):
    rng = np.random.default_rng(seed)
    return table(rng), table(rng)


def flagged(found):
    return {own.name for own in found.columns if min(own.pvalue, own.relation_pvalue) <= 0.05}


def some(column, share, value):
    return column.mask(np.arange(len(column)) < share * len(column), value)


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("height", lambda own: own + 0.06, "median {:.3g} -> {:.3g}"),
        ("income", lambda own: some(own, 0.12, np.nan), "missing 0% -> 12%"),
        ("income", lambda own: some(own, 0.12, 22000), "new value 22000: 12%"),
        ("weight", lambda own: some(own, 0.08, 100 * own), "or more in 0% -> 8%"),
        ("colour", lambda own: some(own, 0.12, "pink"), "new value 'pink': 12%"),
        ("height", lambda own: some(own + 0.3, 0.004, 2147483647), "median {:.3g} -> {:.3g}"),
    ],
)
def test_the_changed_column_alone_is_named_in_its_own_units(name, change, words):
    before, after = tables()
    after[name] = change(after[name])
    found = kms.compare(before, after, key=KEY)
    assert found.reject
    assert flagged(found) == {name} == {found.columns[0].name}
    assert (
        words.format(before.height.median(), after.height.median()) in found.columns[0].description
    )
    assert found.columns[0].description in str(found)


def test_a_broken_join_is_a_relation_and_no_change_of_a_column():
    before, after = tables()
    after["weight"] = np.r_[after.weight[:80][::-1], after.weight[80:]]
    found = kms.compare(before, after, key=KEY)
    assert found.reject
    assert flagged(found) <= {"height", "weight"}
    assert found.columns[0].relation_pvalue <= 0.01
    assert "less closely" in found.columns[0].description
    assert min(own.pvalue for own in found.columns) > 0.05


@settings(max_examples=4)
@given(SEEDS, st.floats(1e-6, 1e6), st.floats(-1e3, 1e3))
def test_units_and_skew_do_not_matter(seed, scale, shift):
    pair = tables(seed)
    moved = [own.assign(income=scale * (np.log(own.income) + shift)) for own in pair]
    plain, other = (kms.compare(*own, key=KEY).test.scores["relation"] for own in (pair, moved))
    assert other == approx(plain, abs=1e-3)


@pytest.mark.slow
def test_level_of_the_test_the_findings_and_the_effect():
    found = [kms.compare(*tables(seed), key=jax.random.key(seed)) for seed in range(24)]
    most = stats.binom.ppf(0.999, len(found), 0.05)
    assert sum(own.reject for own in found) <= most
    assert sum(bool(flagged(own)) for own in found) <= most
    assert sum(own.effect.lower > 0 for own in found) <= most
    assert stats.kstest([own.pvalue for own in found], "uniform").pvalue > 0.001


def test_the_effect_and_the_unusual_rows_when_a_known_share_differs():
    before, after = tables()
    after.loc[:99, "height"] += 1
    found = kms.compare(before, after, key=KEY)
    assert 0.25 < found.effect.lower < 0.4
    assert found.effect.value == approx(0.4, abs=0.08)
    assert max(found.unusual_rows[1]) < 100


@pytest.mark.parametrize(
    "convert",
    [
        lambda own: pl.from_pandas(own),
        pa.Table.from_pandas,
        lambda own: own.to_dict("list"),
        lambda own: own.to_dict("records"),
        lambda own: own.astype({"colour": "category"}).convert_dtypes(),
    ],
)
def test_every_kind_of_table_gives_one_answer(convert):
    before, after = tables()
    after.loc[:5, ["income", "colour"]] = np.nan, None
    expected = kms.compare(before, after, key=KEY).to_dict()
    assert kms.compare(convert(before), convert(after.iloc[:, ::-1]), key=KEY).to_dict() == expected
    assert json.loads(json.dumps(expected, allow_nan=False)) == expected


def test_arrays_and_sparse_matrices():
    x, y = (own.iloc[:, :3].to_numpy(copy=True) for own in tables())
    y[:60, 2] = 0
    dense, other = (kms.compare(f(x), f(y), key=KEY) for f in (np.array, sparse.csr_array))
    assert flagged(dense) == {"column 2"}
    assert other.to_dict() == dense.to_dict()


def test_two_disjoint_sets_of_many_towns():
    rng = np.random.default_rng(0)
    before, after = ({"town": [f"{own}{i}" for i in rng.integers(150, size=ROWS)]} for own in "ab")
    assert flagged(kms.compare(before, after, key=KEY)) == {"town"}


def test_repeated_measures_are_kept_together():
    rng = np.random.default_rng(0)
    before, after = (
        table(rng, 25).assign(patient_id=np.arange(25) + start).loc[rng.integers(25, size=ROWS)]
        for start in (0, 25)
    )
    assert kms.compare(before, after, key=KEY, block_size=1).reject
    unasked = kms.compare(before, after, key=KEY)
    assert "'patient_id' repeats" in unasked.notes[0]
    found = kms.compare(before, after, key=KEY, clusters="patient_id")
    assert (found.reject, flagged(found), found.effect.lower) == (False, set(), 0)
    assert found.pvalue == unasked.pvalue


def test_a_time_series_gets_a_note():
    before, after = (own.assign(weight=(own.weight - 70).cumsum()) for own in tables())
    assert "block_size=" in kms.compare(before, after, key=KEY).notes[0]


def test_users_text_stays_text():
    name, value = "<script>alert(1)</script> $\\frac{", '"><img src=x>\x1b[2J'
    before, after = (own.rename(columns={"colour": name}) for own in tables())
    found = kms.compare(before, after.assign(**{name: some(after[name], 0.3, value)}), key=KEY)
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.extend([tag, *dict(attributes)])
    parser.handle_data = texts.append
    parser.feed(found.to_html())
    assert name in texts
    assert not {"script", "img", "link", "src", "href"} & set(tags)
    assert found._repr_html_() in found.to_html()
    assert "\x1b" not in str(found) + found.to_html()
    assert found.plot()._repr_png_().startswith(b"\x89PNG")


def test_step_down_against_its_definition():
    statistics = np.random.default_rng(0).normal(size=(200, 6))
    statistics[0] = [3, 0.5, 2.2, 2.1, -1, 2.6]
    observed = statistics[0]
    raw = [np.mean(statistics[:, observed <= own].max(axis=1) >= own) for own in observed]
    expected = [np.max(np.array(raw)[observed >= own]) for own in observed]
    np.testing.assert_allclose(step_down(statistics), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"before": "a.csv"}, "use the kms-jax command"),
        ({"before": {"height": [1, 2], "weight": [1]}}, "has 1 rows"),
        ({"before": tables()[0][:1]}, "too small"),
        ({"before": tables()[0].drop(columns="income")}, "income"),
        ({"columns": ["size"]}, "no column 'size'"),
        ({"columns": []}, "columns is empty"),
        ({"clusters": "ward"}, "no column 'ward'"),
        ({"missing": "fill"}, "missing must be"),
        ({"numeric": "colour"}, "holds no number"),
        ({"alpha": 2}, "alpha must be"),
    ],
)
def test_bad_input(changes, message):
    before, after = tables()
    with pytest.raises(ValueError, match=message):
        kms.compare(**{"before": before, "after": after, "key": KEY} | changes)
