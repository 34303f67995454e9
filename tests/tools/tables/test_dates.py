"""Dates get their own periods, or a refusal that says how to go on."""

import datetime
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kms_jax._tools.groups.members import find_members
from kms_jax._tools.tables.dataset import prepare
from kms_jax._tools.tables.reading.files import read_file
from kms_jax._tools.tables.reading.in_memory import read_frame
from kms_jax._tools.tables.reading.table import ReadOptions, Table
from kms_jax._tools.tables.selection import Selection
from tests.helpers import pl

DAYS = pd.date_range("2023-12-20", "2024-04-10")
ZONES = ["UTC", "Asia/Tokyo", "America/Los_Angeles", "Europe/Berlin", "Asia/Kolkata", "Etc/GMT-14"]
PERIODS = ["day", "week", "month", "quarter", "year"]
# These leave no doubt.
CLEAR = [
    "%Y-%m-%d",
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S.%f%z",
    "%Y-%m-%d %H:%M:%S %Z",
    "%Y/%m/%d %H:%M",
    "%Y.%m.%d",
    "%d.%m.%Y",
    "%d.%m.%Y %H.%M.%S",
    "%Y%m%dT%H%M%S%z",
    "%Y%m%d%H",
    "%Y%m%d%H%M",
    "%Y%m%d%H%M%S",
    "%d %b %Y",
    "%d-%b-%y",
    "%d %b %Y %I %p",
    "%d%b%Y",
    "%d%b%Y:%H:%M:%S",
    "%B %d, %Y",
    "%A, %B %d, %Y at %I:%M %p",
    "%a, %d %b %Y %H:%M:%S %z",
    "%a %b %d %H:%M:%S %Y",
    "%a %b %d %H:%M:%S %Z %Y",
    "%a %b %d %H:%M:%S %z %Y",
    "%a %b %d %Y %H:%M:%S GMT%z",
    "%b %d %H:%M:%S %Y",
    "%d/%b/%Y:%H:%M:%S %z",
    "%Y-%b-%d",
    "%G-W%V-%u",
]
# These may, and the last ones are never guessed.
UNCLEAR = [
    "%Y%m%d",
    "%d/%m/%Y",
    "%m/%d/%Y %I:%M %p",
    "%d-%m-%Y %H:%M",
    "%d/%m/%y",
    "%m/%d/%y %H:%M",
    "%y-%m-%d",
    "%d.%m.%y",
    "%y%m%d",
    "%d%m%Y",
    "%m%d%y",
    "%Y-%j",
    "%Y:%m:%d",
    "%H:%M %d.%m.%Y",
    "%Y年%m月%d日",
]


def periods(dates, period="month", date_format=None):
    table = dates if isinstance(dates, Table) else read_frame("t", {"when": dates})
    selection = Selection(by="when", period=period, date_format=date_format)
    found = find_members(table, "when", None, selection)
    assert found.names == sorted(found.names)
    return [found.names[code] if code >= 0 else None for code in found.codes]


def expected(times, period):
    if period == "week":
        return [f"{year}-W{week:02}" for year, week, _ in times.isocalendar().to_numpy()]
    names = times.tz_localize(None).to_period(period[0].upper()).astype(str)
    return [name.replace("Q", "-Q") for name in names]


@pytest.mark.parametrize("form", CLEAR + UNCLEAR)
@settings(max_examples=20)
@given(
    st.datetimes(datetime.datetime(1975, 1, 1), datetime.datetime(2018, 1, 1)),
    st.lists(st.integers(0, 20_000), max_size=12),
    st.sampled_from(ZONES),
    st.sampled_from(PERIODS),
)
def test_the_right_periods_or_a_refusal_that_date_format_mends(form, start, hours, zone, period):
    times = (start + pd.to_timedelta([*hours, 0, 9000], "h")).tz_localize("UTC").tz_convert(zone)
    cells, right = times.strftime(form).tolist(), expected(times, period)
    try:
        assert periods(cells, period) == right
    except ValueError as error:
        assert form in UNCLEAR
        assert "'when'" in str(error)
        assert "date_format=" in str(error)
    # Python reads few zones by name, but the day's own format does as well.
    given = re.sub("%a | %H:%M:%S %Z", "", form) if "%Z" in form else form
    assert periods(cells, period, given) == right


@pytest.mark.parametrize(
    ("cells", "period", "right"),
    [
        (["Jan 15 10:00:00 2024", "Feb  6 10:00:00 2024"], "month", ["2024-01", "2024-02"]),
        ([2024010100, 2024123123], "day", ["2024-01-01", "2024-12-31"]),
        (["15/06/68", "15/06/69"], "month", ["1968-06", "1969-06"]),
        (["01/2024", "2/2024", "-"], "month", ["2024-01", "2024-02", None]),
        (["2024-Jan", "2024-Apr"], "quarter", ["2024-Q1", "2024-Q2"]),
        (["Dec-99", "Jan-00"], "month", ["1999-12", "2000-01"]),
        (["Sept. 1st, 2024", "March 22nd, 2024"], "day", ["2024-09-01", "2024-03-22"]),
        (["01/02/2020", "01/03/2021"], "year", ["2020", "2021"]),
        (["2024-01-31", "2024-02-01 08:00"], "month", ["2024-01", "2024-02"]),
        (["1987 W53", "1988 W5"], "month", ["1987-12", "1988-02"]),
        (["Q4 2023", "Q1 2024"], "quarter", ["2023-Q4", "2024-Q1"]),
        (["2024M01", "2024M12"], "month", ["2024-01", "2024-12"]),
        ([202312.0, 202401.0, np.nan], "month", ["2023-12", "2024-01", None]),
        ([45291.99, 45292], "day", ["2023-12-31", "2024-01-01"]),
        ([1704067199, 1704067200], "year", ["2023", "2024"]),
        ([1704067199999.0, 1704067200000.0], "year", ["2023", "2024"]),
        ([1704067199999999999, 1704067200000000000, None], "year", ["2023", "2024", None]),
    ],
)
def test_dates_that_need_no_help(cells, period, right):
    assert periods(cells, period) == right


@pytest.mark.parametrize(
    ("cells", "form", "right"),
    [
        (["24-01-15", "24-02-20"], "%y-%m-%d", ["2024-01", "2024-02"]),
        (["01/02/2024 10:00", "01/03/2024 11:00"], "%d/%m/%Y", ["2024-02", "2024-03"]),
        ([1022024, 1032024], "%d%m%Y", ["2024-02", "2024-03"]),
        ([201201, 201202], "%Y%m", ["2012-01", "2012-02"]),
        ([25569, 25600], "excel", ["1970-01", "1970-02"]),
        ([-1, 0], "unix", ["1969-12", "1970-01"]),
    ],
)
def test_dates_that_need_a_format(cells, form, right):
    with pytest.raises(ValueError, match=r"'when'.*date_format="):
        periods(cells)
    assert periods(cells, date_format=form) == right


def test_a_two_digit_year_ahead_is_not_guessed():
    year = datetime.date.today().year + 2
    cells = [f"{month}/15/{year % 100:02}" for month in (1, 2)]
    with pytest.raises(ValueError, match=f"{year - 100} or {year}.*date_format="):
        periods(cells)
    assert periods(cells, date_format="%m/%d/%y") == [f"{year}-01", f"{year}-02"]


@pytest.mark.parametrize(
    ("cells", "form", "message"),
    [
        (["Jan 15 10:00:00", "Feb 16 10:00:00"], None, "has 'Jan 15 10:00:00'"),
        (["13/01/2024", "01/13/2024"], None, "has '01/13/2024' after '13/01/2024'"),
        (["2024-01-31", "2024-02-30"], None, "has '2024-02-30'"),
        (["2023-W52", "2023-W53"], None, "has '2023-W53'"),
        (["2024 H1", "2024 H2"], None, "has '2024 H1'"),
        ([2024.1, 2024.5], None, "has '2024.1'"),
        (["2024Q1", "2024Q2"], None, "does not say its month"),
        (["01-15", "02-15"], "%m-%d", "does not say"),
        (["2024-01", "2024-02"], "%Y%Y", "which is not '%Y%Y'"),
        (["inf", "1e999"], "unix", "which is not 'unix'"),
    ],
)
def test_what_is_no_date_is_named(cells, form, message):
    with pytest.raises(ValueError, match=message):
        periods(cells, date_format=form)


def holders(frame, folder):
    frame.to_csv(folder / "csv", index=False)
    frame.to_parquet(folder / "parquet")
    files = [read_file(str(folder / name), ReadOptions()) for name in ("csv", "parquet")]
    frames = frame, pl.from_pandas(frame), pa.table(frame)
    return files + [read_frame("t", own) for own in frames]


@pytest.mark.parametrize("zone", [None, *ZONES, "+09:00"])
def test_periods_are_cut_in_the_dates_own_zone(zone, tmp_path):
    times = DAYS.append(DAYS + pd.Timedelta("23:59:59")).tz_localize(zone)
    for table in holders(pd.DataFrame({"when": times, "v": 0.5}), tmp_path):
        assert periods(table, "day") == expected(times, "day")
        (days,) = prepare([table], Selection(columns=["when"])).variables
        np.testing.assert_allclose(days.values, times.as_unit("s").asi8 / 86_400, rtol=1e-12)


@pytest.mark.parametrize("frequency", ["Y", "Q", "M", "W", "D", "h", "min"])
def test_the_periods_of_pandas(frequency, tmp_path):
    period = {"Y": "year", "Q": "quarter", "M": "month", "W": "week"}.get(frequency, "day")
    frame = pd.DataFrame({"when": [*DAYS.to_period(frequency), None], "v": 0.5})
    for table in holders(frame, tmp_path):
        assert periods(table, period) == [*expected(DAYS, period), None]


def test_periods_and_an_index_of_dates_in_parquet_before_pandas_is_loaded(tmp_path):
    pd.DataFrame({"month": DAYS.to_period("M")}, DAYS.rename("day")).to_parquet(tmp_path / "t")
    code = """if True:
        import sys
        from kms_jax._tools.tables.reading.files import ReadOptions, read_file
        print(*(column.cells[0] for column in read_file(sys.argv[1], ReadOptions()).columns))
    """
    found = subprocess.check_output([sys.executable, "-c", code, tmp_path / "t"], text=True)
    assert found.split() == ["2023-12", "2023-12-20"]
