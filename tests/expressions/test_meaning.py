"""An expression does what was meant, or is refused before any row is read."""

import pickle
from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from orthopanel.config.inputs import CalendarOptions, ReadOptions
from orthopanel.data.expressions import Kind, Scope, parse_expression
from orthopanel.data.sources import frame_source, open_source
from orthopanel.errors import ConfigError, DataError
from small_panels import fit, make_panel

NAN = float("nan")
DAYS = [date(2021, 12, 27), date(2022, 1, 3), date(2022, 1, 10)]
TABLE = pl.DataFrame(
    {
        "dose": [0.0, NAN, 2.0],
        "k": [1, 2, -3],
        "pop": [30_000_000, 70_000_000, 0],
        "sales": [9 * 10**9, 4 * 10**9, 1],
        "upc": [2**53 + 1, 2**53, 7],
        "small": pl.Series([100, 120, 127], dtype=pl.Int8),
        "single": pl.Series([2.99, 3.5, 1.0], dtype=pl.Float32),
        "promo": [1, 0, None],
        "sold": [True, False, True],
        "state": ["06", "10", "09"],
        "count": ["9", "10", "NA"],
        "code": ["085123", "POST", "7"],
        "long": ["12345678901234567890123", "12345678901234567890124", "1"],
        "name": ["b", "a", "it's"],
        "day": DAYS,
        "stamp": [datetime(day.year, day.month, day.day) for day in DAYS],
        "zoned": [datetime(2021, 12, 31, 23, 30, tzinfo=ZoneInfo("America/Chicago"))] * 3,
        "utc": [datetime(2022, 1, 1, 5, 30, tzinfo=UTC)] * 3,
        "iso": ["2021-12-27", "2022-01-03", "2022-01-10"],
        "us": ["12/27/2021", "1/3/2022", "1/10/2022"],
        "clock": ["2021-12-27 08:00:00", "2022-01-03 23:59:00", "2022-01-10 00:00:00"],
        "month": ["Dec 2021", "Jan 2022", "Feb 2022"],
        "digits": [20211227, 20220103, 20220110],
        "either": ["01/02/2020", "02/03/2020", "03/04/2020"],
        "part": ["10-11-12", "99-98-97", "10-11-13"],
        "wave": ["wave 9", "wave 10", "wave 11"],
        "week": ["2021-W52", "2022-W1", "2022-W10"],
    }
)


def typed(text, source=None, time=None, wanted=None, **calendar):
    source = source or frame_source(TABLE)
    expression = parse_expression("data.derive.z", text)
    scope = Scope(source, {name: name for name in source.columns}, CalendarOptions(**calendar))
    if time:
        scope.mark_time(time)
    return expression.typed(scope, wanted)


def values(text, source=None, **options):
    source = source or frame_source(TABLE)
    expression = pickle.loads(pickle.dumps(typed(text, source, **options)))
    rows = source.read(source.columns)
    whole = expression.evaluate(rows)
    assert pl.concat(expression.evaluate(row) for row in rows.iter_slices(1)).equals(whole, check_dtypes=True)
    return whole.to_list()


T, F = True, False
MEANT = {
    # NaN is missing, stored or computed.
    "dose > 0": [F, None, T],
    "dose IS NULL": [F, T, F],
    "coalesce(dose, 5)": [0, 5, 2],
    "ln(k) > 0": [F, T, None],
    "coalesce(sqrt(k) + 1, 0) = 0": [F, F, T],
    "ln(NULL) + nullif(1, NULL)": [None] * 3,
    "nullif(dose, 'NaN'::double)": [0, None, 2],
    "CAST(sales AS hugeint) * 10000000000": [9 * 10**19, 4 * 10**19, 10**10],
    "E'\\t' || name": ["\tb", "\ta", "\tit's"],
    "greatest(dose, 1)": [1, 1, 2],
    # Text that holds numbers.
    "state IN (6, 10)": [T, T, F],
    "state NOT IN (6.0, 10)": [F, F, T],
    "state = '06'": [T, F, F],
    "count > '9'": [F, T, None],
    "count < state": [F, F, None],
    "count + state": [15, 20, None],
    "-count": [-9, -10, None],
    "count BETWEEN 2 AND 9.5": [T, F, None],
    "coalesce(count, 0)": [9, 10, 0],
    "coalesce(state, 0)": ["06", "10", "09"],
    "greatest(count, state)": [9, 10, 9],
    "CASE state WHEN 6 THEN 'CA' ELSE 'other' END": ["CA", "other", "other"],
    "code = 85123": [T, F, F],
    "code IN (7, 'POST')": [F, T, T],
    "nullif(code, 'POST') * 2": [170246, None, 14],
    "left(code, 1) = 7": [F, F, T],
    "long % 10": [3, 4, 1],
    "long = 12345678901234567890123": [T, F, F],
    "k = '2'": [F, T, F],
    "CAST(state AS int)": [6, 10, 9],
    "TRY_CAST(code AS int)": [85123, None, 7],
    "name || k || dose": ["b10", None, "it's-32"],
    "name < 'b' OR name = 'it''s'": [F, T, T],
    "substring(upc FROM 1 FOR 1)": ["9", "9", "7"],
    "position('t' IN name)": [0, 0, 2],
    # Whole numbers neither wrap nor round.
    "power(sales, 2)": [8.1e19, 1.6e19, 1],
    "sales * sales * sales": [7.29e29, 6.4e28, 1],
    "sales * 10000000000 / 1e19": [9, 4, 1e-9],
    "small + small": [200, 240, 254],
    "upc + 2": [2**53 + 3, 2**53 + 2, 9],
    "upc * sold": [2**53 + 1, 0, 7],
    "upc // 1 = upc": [T, T, T],
    "power(2, k)": [2, 4, 0.125],
    "1.0 * k / pop = k / pop": [T, T, T],
    "100.0 * k / pop": [100 / 3e7, 200 / 7e7, float("-inf")],
    "dose // k + k % 0": [None] * 3,
    "single <= 2.99": [T, F, T],
    "2 - 3 - 4 * -k": [3, 7, -13],
    # True and false, as 1 and 0.
    "promo AND sold": [T, F, None],
    "NOT promo": [F, T, None],
    "sold - promo": [0, 0, None],
    "sold = 'true'": [T, F, T],
    "CASE WHEN promo THEN 1 ELSE 2 END": [1, 2, 2],
    "(k > 0) = (pop > 0)": [T, T, T],
    # Dates.
    "zoned < '2022-01-01'": [T] * 3,
    "zoned = utc": [T] * 3,
    "month >= '2022-01-01'": [F, T, T],
    "month < 'Feb 2022'": [T, T, F],
    "digits >= '2022-01-01'": [F, T, T],
    "year(digits)": [2021, 2022, 2022],
    "hour(CAST(stamp AS time))": [0, 0, 0],
    "hour(clock)": [8, 23, 0],
    "us < '1/10/2022'": [T, T, F],
    "us = iso AND iso = day AND day = stamp": [T] * 3,
    "part = '10-11-12'": [T, F, F],
    "part <> '77-77-77'": [T, T, T],
    "left(iso, 7) = '2022-01'": [F, T, T],
}
DATED = {
    "{} >= '2022-01-01'": [F, T, T],
    "{} >= DATE '2022-01-04'": [F, F, T],
    "{} = '2022-01-03'": [F, T, F],
    "{} IN ('2022-01-03', '27 Dec 2021')": [T, T, F],
    "{} NOT BETWEEN '2022-1-1' AND '2022-1-9'": [T, F, T],
    "{} <> 'unknown'": [T, T, T],
    "extract(year from {}) * 100 + month({})": [202112, 202201, 202201],
    "{} - DATE '2022-01-01' > 3": [F, F, T],
    "{} + 7 = '2022-01-10'": [F, T, F],
    "{} + INTERVAL '1 month' < '2022-02-05'": [T, T, F],
    "strftime({}, '%Y/%m')": ["2021/12", "2022/01", "2022/01"],
    "CAST({} AS date)": DAYS,
}
MEANT |= {
    text.replace("{}", name): right for text, right in DATED.items() for name in ("day", "stamp", "iso", "us")
}


@pytest.mark.parametrize("text", MEANT)
def test_what_was_meant(text):
    right = MEANT[text]
    assert values(text) == (pytest.approx(right, rel=1e-15) if float in map(type, right) else right)


REFUSED = {
    **{
        f"{name} >= 2022": f"{name} is a date, and is used as a number"
        for name in ("day", "stamp", "iso", "us")
    },
    "day >= 2022-01-01": "Write a date in quotes",
    "iso = 20220103": "is a date",
    "iso = '06'": "'06' is used as a date",
    "ln(day)": "is a date",
    "k >= '2022-01-01'": r"k \(such as 1\) is used as a date",
    "year(name)": r"name \(such as b\) is used as a date",
    "iso < 'soon'": "'soon' is used as a date",
    "name = 1": r"name \(such as b\) holds no numbers",
    "k = 'North'": "'North' is text, and is used as a number",
    "0 < k < 2": "compares the result of a comparison",
    "k > 0 & pop > 0": "Join comparisons with AND",
    "k + 1 AND sold": "not true or false",
    "k ^ 2": r"write power\(x, 2\)",
    "k k": "k is not expected there",
    "- " * 300 + "k": "nest too deeply",
}


@pytest.mark.parametrize("text", REFUSED, ids=lambda text: text[:30])
def test_what_has_no_meaning_is_refused_without_evaluating_it(text):
    with pytest.raises(ConfigError, match=REFUSED[text]):
        typed(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("code + 1", "'code'.*'POST'"),
        ("k AND sold", "k holds 2, which is not true or false"),
        ("sales * 10000000000", r"gives 90000000000000000000.*1\.0 \*"),
        ("either >= '2020-02-01'", r"ambiguous.*data\.calendar\.order"),
        ("either = '2020-02-01'", r"ambiguous.*data\.calendar\.order"),
    ],
)
def test_a_value_that_does_not_fit_is_shown(text, message):
    with pytest.raises(DataError, match=message):
        values(text)


def test_the_calendar_settles_dates_and_orders_periods():
    assert values("month(either)", order="dmy") == [2, 3, 4]
    assert values("month(either)", time="either", format="%m/%d/%Y") == [1, 2, 3]
    assert values("wave >= 'wave 10'", time="wave") == [F, T, T]
    assert values("week < '2022-W2'", time="week") == [T, T, F]


def test_a_filter_takes_a_column_of_zeros_and_ones():
    assert values("promo", wanted=Kind.BOOLEAN) == [T, F, None]


def test_late_values_count_in_what_a_column_holds():
    # The first rows fit either order of day and month.
    days = ["01/02/2020"] * 300 + ["13/02/2020"]
    source = frame_source(pl.DataFrame({"t": days}))
    assert typed("month(t)", source).evaluate(source.head(2)).to_list() == [2, 2]


def test_a_labelled_stata_column_has_codes_and_labels(tmp_path):
    labels = {"region": {1: "North", 2: "South", 10: "West"}}
    pl.DataFrame({"region": [1, 2, 10]}).to_pandas().to_stata(
        tmp_path / "a.dta", write_index=False, value_labels=labels
    )
    source = open_source(str(tmp_path / "a.dta"), ReadOptions())
    assert values("region <> 1", source) == values("region <> 'North'", source) == [F, T, T]
    assert values("region IN (10, 'North')", source) == [T, F, T]
    assert values("region + 1", source) == [2, 3, 11]


def test_a_long_sum_is_no_deep_one():
    assert typed(" + ".join(["k"] * 400)).evaluate(TABLE).to_list() == [400, 800, -1200]


def test_a_lag_of_text_dates_is_dates_too():
    frame = make_panel().with_columns(
        week=(pl.date(2021, 12, 6) + pl.duration(weeks="week")).dt.to_string("%-m/%-d/%Y")
    )
    data = {"derive": {"seen": "week"}, "lags": {"seen": 1}, "where": "seen_lag1 >= '2022-01-01'"}
    kept = (frame["week"].str.to_date("%m/%d/%Y") >= date(2022, 1, 8)).sum()
    assert fit(frame, data=data).summary["rows_used"] == kept
