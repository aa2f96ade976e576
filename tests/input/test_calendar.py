import random
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest

from orthopanel.config.inputs import CalendarOptions, ReadOptions
from orthopanel.data.calendar import build_calendar
from orthopanel.data.sources import open_source
from orthopanel.errors import ConfigError, DataError


def calendar(values, **options):
    return build_calendar(pl.Series("when", values), CalendarOptions(**options))


def dates(freq, count=40, start="2019-11-03", **options):
    return pd.date_range(start, periods=count, freq=freq, **options)


def spelled(freq, pattern, count=40, **options):
    return list(dates(freq, count, **options).strftime(pattern))


def numbered(freq, pattern, count=40, **options):
    return [int(text) for text in spelled(freq, pattern, count, **options)]


QUARTERS = [(year, quarter) for year in (2019, 2020, 2021) for quarter in (1, 2, 3, 4)]
MONTHS = [(year, month) for year in (2019, 2020) for month in range(1, 13)]
EVEN = {
    "counter": (list(range(1, 301)), "1"),
    "counter like a code": (list(range(190001, 190401)), "1"),
    "counter like a quarter": (list(range(20191, 20230)), "1"),
    "counter like a date": (list(range(20200101, 20200501)), "1"),
    "negative": (list(range(-30, 30, 3)), "3"),
    "fifth years": (list(range(1960, 2021, 5)), "5 years"),
    "whole floats": ([float(year) for year in range(2000, 2012)], "1 year"),
    "tenths": ([n / 10 for n in range(30)], "0.1"),
    "thirds": ([n / 3 for n in range(30)], "0.333333"),
    "fractional quarters": ([2000 + n / 4 for n in range(12)], "1 quarter"),
    "fractional months": ([2000 + n / 12 for n in range(30)], "1 month"),
    "rounded months": ([round(2000 + n / 12, 2) for n in range(30)], "1 month"),
    "float32 months": (pl.Series([2000 + n / 12 for n in range(30)], dtype=pl.Float32), "1 month"),
    "year.quarter": ([year + quarter / 10 for year, quarter in QUARTERS], "1 quarter"),
    "year.month": ([year + month / 100 for year, month in MONTHS], "1 month"),
    "year.month as text": ([f"{year}.{month}" for year, month in MONTHS], "1 month"),
    "202012": (numbered("MS", "%Y%m"), "1 month"),
    "202053": (numbered("W", "%G%V", 80), "1 week"),
    "20204": ([10 * year + quarter for year, quarter in QUARTERS], "1 quarter"),
    "20201231": (numbered("D", "%Y%m%d", 90), "1 day"),
    "2020123123": (numbered("h", "%Y%m%d%H"), "1 hour"),
    "dates": (list(dates("D").date), "1 day"),
    "weeks": (dates("W"), "1 week"),
    "fortnights": (dates("2W"), "2 weeks"),
    "four weeks": (dates("4W", 10), "4 weeks"),
    "30 days": (dates("30D"), "30 days"),
    "half months": (dates("SME"), "1 half-month"),
    "month starts": (dates("MS"), "1 month"),
    "month ends": (dates("ME"), "1 month"),
    "last business days": (dates("BME"), "1 month"),
    "third Fridays": (dates("WOM-3FRI"), "1 month"),
    "quarter ends": (dates("QE"), "1 quarter"),
    "business quarter ends": (dates("BQE"), "1 quarter"),
    "business year ends": (dates("BYE", 12), "1 year"),
    "business days": (dates("B"), "1 business day"),
    "six-day weeks": (dates(pd.offsets.CDay(weekmask="1111110")), "1 business day"),
    "zoned days": (dates("D", 400, tz="Europe/Berlin"), "1 day"),
    "Berlin days in UTC": (dates("D", 400, tz="Europe/Berlin").tz_convert("UTC"), "1 day"),
    "London days in UTC": (dates("D", 400, tz="Europe/London").tz_convert("UTC"), "1 day"),
    "London months in UTC": (dates("MS", tz="Europe/London").tz_convert("UTC"), "1 month"),
    "UTC days in London": (dates("D", 400, tz="UTC").tz_convert("Europe/London"), "1 day"),
    "hours as clocks go back": (dates("h", tz="America/New_York"), "1 hour"),
    "hours as clocks go forward": (dates("h", start="2020-03-08", tz="America/New_York"), "1 hour"),
    "local quarter days": (dates("6h").tz_localize("America/New_York"), "6 hours"),
    "hours with offsets": (spelled("h", "%Y-%m-%dT%H:%M:%S%z", tz="America/New_York"), "1 hour"),
    "days with offsets": (spelled("D", "%Y-%m-%d %H:%M:%S%z", tz="America/New_York"), "1 day"),
    "twelve-hour clock": (spelled("5h", "%m/%d/%Y %I:%M %p", 90), "5 hours"),
    "Stata weeks": ([f"{year}w{week}" for year in (2020, 2021) for week in range(1, 53)], "1 week"),
    "Stata week dates": (
        [date(y, 1, 1) + timedelta(7 * w) for y in (2020, 2021) for w in range(52)],
        "1 week",
    ),
    "2020m1": ([f"{year}m{month}" for year, month in MONTHS], "1 month"),
    "fiscal years": ([f"{year}/{(year + 1) % 100:02}" for year in range(1995, 2012)], "1 year"),
    "waves": ([f"Wave {n}" for n in range(1, 13)], "1"),
    "German months": (
        ["Okt 2019", "Nov 2019", "Dez. 2019", "Januar 2020", "Feb 2020", "März 2020"],
        "1 month",
    ),
    "across the century": (spelled("MS", "%b-%y", start="1998-01-01"), "1 month"),
    "categorical": (pl.Series(spelled("W", "%Y-%m-%d"), dtype=pl.Categorical), "1 week"),
}
for pattern in ("{0}Q{1}", "{0}-q{1}", "Q{1} {0}", "{1}Q{0}"):
    EVEN[pattern] = [pattern.format(*pair) for pair in QUARTERS], "1 quarter"
for pattern in ("%Y%m", "%Y-%m", "%m/%Y", "%Y.%m", "%YM%m", "%b %Y", "%B, %Y", "%Y-%b"):
    EVEN[pattern] = spelled("MS", pattern), "1 month"
for pattern in (
    *(
        "%G-W%V",
        "%G-%V",
        "%G-W%V-%u",
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%m/%d/%Y",
        "%d/%m/%Y",
    ),
    *("%d.%m.%Y", "%d.%m.%y", "%m/%d/%y", "%d-%b-%y", "%d%b%Y", "%A, %B %d, %Y", "%d %B %Y", "%Y%m%d"),
):
    EVEN[pattern] = spelled("W", pattern, 80), "1 week"


@pytest.mark.parametrize("name", EVEN)
@pytest.mark.parametrize("hole", [None, 4])
def test_even_calendars(name, hole):
    values, step = EVEN[name]
    values = pl.Series(values)
    periods = [period for period in range(len(values)) if period != hole]
    random.Random(0).shuffle(periods)
    found = calendar(values.gather(periods))
    assert (found.step, found.periods.to_list(), found.warnings) == (step, periods, [])
    assert found.periods.dtype == pl.Int64 and len(set(found.labels)) == len(periods)
    assert ("calendar_gaps" in [note.code for note in found.notes]) == (hole is not None)


@pytest.mark.parametrize(
    ("values", "options", "periods"),
    [
        ([1, 2, 3, 6, 7], {}, [0, 1, 2, 5, 6]),
        ([5], {}, [0]),
        ([2020.25], {}, [0]),
        ([2020.0, 2020.25, 2020.75], {"step": 0.25}, [0, 1, 3]),
        ([date(2020, 1, 1)], {}, [0]),
        ([2.0, float("nan"), 1.0], {}, [1, None, 0]),
        (["2020-02", " ", "NA", "2020-01"], {}, [1, None, None, 0]),
        ([202012, 202101], {}, [0, 1]),
        ([202052, 202053, 202101], {}, [0, 1, 2]),
        ([20204, 20211], {}, [0, 1]),
        (["2020-W52", "2021-W01", "2021-W02"], {}, [0, 2, 3]),
        (["2020-01-05", "5 Jan 2020", "2020-01-12"], {}, [0, 0, 1]),
        ([2, 4, 6], {"step": 1}, [0, 2, 4]),
        ([1990, 1993, 2001], {"step": "observed"}, [0, 1, 2]),
        ([202011, 202012, 202101], {"step": "1 quarter"}, [0, 0, 1]),
        ([202051, 202052, 202101], {"format": "year_week_52"}, [0, 1, 2]),
        ([202012, 202101], {"format": "number", "step": 1}, [0, 89]),
        ([43831, 43862, 43891], {"format": "excel_date"}, [0, 1, 2]),
        ([91231, 100101], {"format": "%y%m%d"}, [0, 1]),
        (["12|2020", "01|2021"], {"format": "%m|%Y"}, [0, 1]),
        (["01/02/2020", "02/01/2020"], {"order": "dmy"}, [1, 0]),
        (["01/02/2020", "02/01/2020"], {"order": "mdy"}, [0, 1]),
        (dates("B", 3, "2020-01-02"), {"step": "1 day"}, [0, 1, 4]),
        (dates("D", 3, "2020-01-04"), {"step": "week"}, [0, 0, 1]),
        (dates("MS", 3), {"step": "1 month"}, [0, 1, 2]),
        (dates("2h", 3), {"step": "60 minutes"}, [0, 2, 4]),
    ],
)
def test_periods(values, options, periods):
    assert calendar(values, **options).periods.to_list() == periods


@pytest.mark.parametrize("shifts", [{5: 1}, {5: -1, 20: 2}, {0: -2}, dict.fromkeys(range(20, 40), 3), {9: 4}])
def test_weekly_dates_whose_weekday_shifts(shifts):
    found = calendar([date(2020, 1, 6) + timedelta(7 * week + shifts.get(week, 0)) for week in range(40)])
    assert (found.step, found.periods.to_list()) == ("1 week", list(range(40)))
    assert "stands for its week" in found.notes[0].message


def test_business_days_and_a_chosen_order_are_reported():
    assert "Friday to Monday" in calendar(dates("B")).notes[0].message
    for pattern, words in (("%d/%m/%Y", "day, month"), ("%m/%d/%Y", "month, day")):
        found = calendar(spelled("MS", pattern))
        assert found.step == "1 month" and words in found.notes[0].message


@pytest.mark.parametrize(
    ("values", "key"),
    [
        ([1990, 1993, 1998, 2005], "step"),
        ([1, 2, 3, 9999], "step"),
        (sorted([*dates("W-SAT"), *dates("W-SUN")]), "step"),
        ([202051, 202052, 202101], "format"),
        ([100 * year + quarter for year, quarter in QUARTERS], "format"),
    ],
)
def test_doubt_is_a_warning_that_names_the_key(values, key):
    assert f"data.calendar.{key}" in calendar(values).warnings[0].message


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        (spelled("MS", "%d/%m/%Y", 12, start="2020-01-01"), {}, r"ambiguous.*data\.calendar\.order"),
        (["13/01/2020", "01/13/2020"], {}, "not a date"),
        (["13/01/2020"], {"order": "mdy"}, "13/01/2020"),
        (["2020-02-28", "2020-02-30"], {}, "2020-02-30"),
        (["2020-01-01", "2020-01-02", "Total"], {}, "Total"),
        (["1", "2", "Total"], {}, "Total"),
        (["2020Q4", "2020Q5"], {}, "2020Q5"),
        (["2020Q4", "2021m1"], {}, "different units"),
        (spelled("D", "%d-%b"), {}, "a year or a day"),
        (["spring", "summer"], {}, r"data\.calendar\.format"),
        ([*numbered("MS", "%Y%m"), 202099], {}, "202099"),
        ([*numbered("MS", "%Y%m"), 202013], {}, "202013"),
        (numbered("D", "%y%m%d", 60, start="2020-01-01"), {}, "two-digit year"),
        ([2020.1, 2020.2, 2020.9, 2020.11, 2020.12], {}, "January.*October"),
        ([1.0, float("inf")], {}, "inf"),
        ([1, 3, 4], {"step": 2}, r"'4'.*data\.calendar\.step"),
        (np.random.default_rng(0).random(50), {}, r"data\.calendar\.step"),
        ([datetime(2020, 1, 1) + timedelta(seconds=n**3) for n in range(50)], {}, r"data\.calendar\.step"),
        (["NA", ""], {}, "missing"),
        ([[1], [2]], {}, "type"),
    ],
)
def test_refusals(values, options, expected):
    with pytest.raises(DataError, match=f"'when'.*{expected}"):
        calendar(values, **options)


@pytest.mark.parametrize(("values", "step"), [(dates("D"), 7), (["2020Q1", "2020Q2"], "1 week")])
def test_a_step_in_the_wrong_unit(values, step):
    with pytest.raises(ConfigError, match=r"data\.calendar\.step"):
        calendar(values, step=step)


@pytest.mark.parametrize("options", [{}, {"format": "%m.%Y"}, {"format": "year_month"}])
@pytest.mark.parametrize("convert", [str, float, lambda text: text.lstrip("0")])
def test_month_dot_year(convert, options):
    found = calendar([convert(text) for text in spelled("MS", "%m.%Y")], **options)
    assert (found.step, found.periods.to_list()) == ("1 month", list(range(40)))


def test_month_dot_year_in_a_file_is_no_decimal(tmp_path):
    (tmp_path / "a.csv").write_text("t;n;x\n12.2019;1.200;0,5\n01.2020;7;1\n")
    source = open_source(str(tmp_path / "a.csv"), ReadOptions())
    assert source.read(["t", "n"]).rows() == [("12.2019", 1200), ("01.2020", 7)]
    assert calendar([12.2019, 1.202]).labels == ["12.2019", "01.2020"]


def test_month_dot_short_year_names_the_pattern():
    months = [float(text) for text in spelled("MS", "%m.%y")]
    with pytest.raises(DataError, match=r"'%m\.%y'"):
        calendar(months)
    assert calendar(months, format="%m.%y").periods.to_list() == list(range(40))


@pytest.mark.parametrize("pattern", ["%Y-%W", "%Y-%U", "%Y-W%W", "%Y%W", "%Y.%U", "%W/%Y"])
@pytest.mark.parametrize(("freq", "count"), [("D", 2_900), ("W-SAT", 420), ("W-TUE", 420)])
def test_weeks_from_zero(pattern, freq, count):
    weeks = list(dict.fromkeys(spelled(freq, pattern, count, start="2016-06-01")))
    del weeks[9]
    for options in ({}, {"format": pattern}, {"format": "year_week"}):
        found = calendar(weeks, **options)
        assert found.periods.to_list() == [*range(9), *range(10, len(weeks) + 1)], options
        assert found.step == "1 week" and not found.warnings
        assert any("two parts" in note.message for note in found.notes) == (freq == "D")


FISCAL = {
    "thirteen periods": [28] * 25 + [35] + [28] * 13,
    "4-4-5": [28, 28, 35] * 7 + [28, 35, 35] + [28, 28, 35] * 4,
    "quarters": [91] * 7 + [98] + [91] * 8,
    "thirds of a month": [10, 10, 11, 10, 10, 8, 10, 10, 11, 10, 10, 10],
}


@pytest.mark.parametrize("name", FISCAL)
@pytest.mark.parametrize("hole", [None, 4])
def test_fiscal_periods_of_nearly_equal_length(name, hole):
    ends = [date(2017, 12, 30) + timedelta(int(days)) for days in np.cumsum([0, *FISCAL[name]])]
    periods = [period for period in range(len(ends)) if period != hole]
    found = calendar([ends[period] for period in periods])
    assert (found.periods.to_list(), found.warnings) == (periods, [])


@pytest.mark.parametrize("pattern", ["{}-P{:02}", "FY{} P{}", "{}{:02}", "{1:03}.{0}"])
def test_thirteen_numbered_periods(pattern):
    values = [pattern.format(year, period) for year in (2019, 2020) for period in range(1, 14)]
    if "P" not in pattern:
        with pytest.raises(DataError, match="year_period"):
            calendar(values)
    found = calendar(values, format="auto" if "P" in pattern else "year_period")
    assert found.periods.to_list() == list(range(26))
