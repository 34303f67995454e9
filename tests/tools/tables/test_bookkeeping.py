"""A column that looks like bookkeeping hides no change, and reports name no one."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import kms_jax as kms
from kms_jax._tools.groups.pvalues import _adjust
from kms_jax._tools.tables.design import two_samples
from kms_jax._tools.tables.reading.in_memory import read_frame
from kms_jax._tools.tables.selection import Selection
from tests.helpers import KEY

ROWS = 300


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def table(rng, **leading):
    return pd.DataFrame(leading | {f"v{i}": rng.normal(size=ROWS) for i in range(3)})


def settled(before, after, **options):
    return two_samples([read_frame("a", before), read_frame("b", after)], Selection(**options))


def salaries(rng, mean):
    return -np.sort(-rng.choice(np.arange(mean - 20_000, mean + 20_000), ROWS, replace=False))


def products(rng, share):
    return np.where(rng.random(ROWS) < share, 3, rng.integers(20, size=ROWS))


CHANGES = {
    "customer_id": lambda rng: (rng.permutation(10**5)[:ROWS], np.full(ROWS, np.nan)),
    "when": lambda rng: (days := pd.date_range("2024", periods=ROWS), days.where(days.day < 15)),
    "product_id": lambda rng: (products(rng, 0), products(rng, 0.8)),
    "salary": lambda rng: (salaries(rng, 60_000), salaries(rng, 78_000)),
    "income": lambda rng: (np.sort(rng.normal(m, 10**6, ROWS)).round() for m in (10**7, 10**8)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_its_change_is_found(name, rng):
    found = kms.compare(*(table(rng, **{name: own}) for own in CHANGES[name](rng)), key=KEY)
    assert found.reject and found.columns[0].name == name
    assert ("missing 0% ->" in found.columns[0].description) == (name in found.left_out)


@pytest.mark.parametrize("first", [20240101, 2024010100, 45292])
def test_dates_in_digits_are_left_out(first, rng):
    step = 100 if first > 10**9 else 1
    months = (
        table(rng).assign(created=first + step * (m + rng.integers(28, size=ROWS)))
        for m in (0, 100)
    )
    assert settled(*months).left_out == {"created": "timestamps"}


def test_digits_need_no_name_to_be_dates_and_serial_numbers_stay_out(rng):
    a, b = (
        table(
            rng,
            invoice=start + rng.integers(1, 40, ROWS).cumsum(),
            batch=month + rng.integers(28, size=ROWS),
        )
        for start, month in ((0, 20240101), (10**4, 20240201))
    )
    assert settled(a, b).left_out == {"invoice": "row numbers", "batch": "timestamps"}


def test_dates_that_are_asked_for_are_days_however_they_are_written(rng):
    days = pd.date_range("2024-01-01", periods=ROWS)
    a, b = (table(rng, due=days.strftime(form)) for form in ("%d %b %Y", "%d %b %Y"))
    np.testing.assert_array_equal(
        settled(a, b, columns=["due"]).variables[0].values[:3], [19723, 19724, 19725]
    )


def visits(rng, first, name="patient_id"):
    rows = table(rng) + np.repeat(rng.normal(size=(60, 3)), 5, axis=0)
    names = np.repeat([f"P{first + i}" for i in range(60)], 5)
    return rows.assign(**{name: names}).sample(frac=1, random_state=rng)


@pytest.mark.parametrize("name", ["patient_id", "subject"])
def test_an_identifier_that_repeats_makes_clusters(name, rng):
    a, b = visits(rng, 0, name), visits(rng, 100, name)
    found = settled(a, b)
    assert len(set(found.clusters)) == 120 and f"{name!r} repeats" in found.notes[-1]
    assert settled(a, b, block_size=1).clusters is None
    dealt = pd.concat([a, b]).sample(frac=1, random_state=rng)
    assert settled(dealt[:ROWS], dealt[ROWS:]).clusters is None


def test_patients_with_five_visits_do_not_differ(rng):
    trials = (
        kms.compare(visits(rng, 0), visits(rng, 100), key=jax.random.key(k)) for k in range(10)
    )
    assert sum(found.reject for found in trials) <= 2


def test_a_series_is_found_in_a_table_and_two_sort_keys_are_none(rng):
    a, b = (table(rng).apply(lambda own: lfilter([1], [1, -0.7], own)) for _ in "ab")
    found = kms.compare(a, b, key=KEY)
    assert found.to_dict()["block_size"] == 60 and "Neighbouring rows are alike" in str(found)
    a, b = (
        table(rng, ward=rng.choice(list("zebra"), ROWS), age=rng.integers(6, size=ROWS))
        for _ in "ab"
    )
    by_keys = (own.assign(v0=own.v0 + own.age).sort_values(["ward", "age"]) for own in (a, b))
    assert settled(*by_keys).clusters is None


def test_a_column_that_changed_in_opposite_ways_is_named(rng):
    a, b = (table(rng, site=np.arange(ROWS) % 2) for _ in "ab")
    b["v1"] += 2 * b.site - 1
    found = kms.compare(a, b, key=KEY, strata="site")
    assert found.reject and found.columns[0].name == "v1" and found.columns[0].pvalue <= 0.01
    assert "within strata" in found.columns[0].description


def test_groups_against_the_rest_take_holms_method():
    np.testing.assert_allclose(_adjust(np.array([0.04, 0.01, 0.03]), False), [0.06, 0.03, 0.06])
    np.testing.assert_allclose(_adjust(np.array([0.04, 0.01, 0.03]), True), [0.04, 0.03, 0.04])


def test_reports_show_no_record_and_no_rare_category(rng):
    a, b = (
        table(rng, name=rng.choice(["Ann", "Bob"], ROWS), pay=rng.normal(pay, 9000, ROWS))
        for pay in (6e4, 9e4)
    )
    b.loc[:8, ["name", "pay"]] = "Zed", 123456.7
    b["v0"] = b.v0.astype(object).mask(b.index == 20, "Yvonne")
    found = kms.compare(a, b, key=KEY)

    def said(**shown):
        return str(found) + found.to_html(**shown) + json.dumps(found.to_dict(**shown))

    cell = f"{a.pay[found.unusual_rows[0][0]]:.7g}"
    assert cell not in said() and said(show_rows=True).count(cell) == 2
    assert "Ann" in said() and "Yvonne" not in said(show_rows=True)
    assert "Zed" not in said(show_rows=True) + str(found.plot().findobj())
