from datetime import date, datetime, timedelta
from functools import partial

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from orthopanel.data.prepare import WorkingMemory
from orthopanel.errors import ConfigError, DataError
from orthopanel.store.parts import SpillFile
from sale_lines import make_lines, messages, prepared, weekly

LINES = make_lines(weeks=8)
KEYS = ["store", "upc", "sold_at"]
WEEKLY = {
    "period": "week",
    "where": "quantity > 0",
    "columns": {"units": "sum(quantity)", "price": "median(unit_price)"},
}


def aggregated(lines=LINES, read=None, memory=None, **settings):
    rows, account = prepared(lines, read, memory, unit=KEYS[:2], time=KEYS[2], aggregate=WEEKLY | settings)
    counts = account.record["lines"]
    assert counts["read"] == lines.height == counts["used"] + sum(counts["dropped"].values())
    assert counts["rows_made"] + counts["rows_filled"] == rows.height
    return rows.sort(KEYS), account


def of_one_unit(days, **columns):
    return pl.DataFrame({"store": 1, "upc": 1, "sold_at": days, "quantity": 1, "unit_price": 2.0} | columns)


@pytest.mark.parametrize("spelling", [None, "%Y-%m-%d %H:%M:%S", "%-m/%-d/%Y %-H:%M", "%d.%m.%Y", "%Y%m%d"])
def test_it_equals_a_polars_query_however_times_are_spelled(spelling):
    lines = LINES.with_columns(pl.col("sold_at").dt.to_string(spelling)) if spelling else LINES
    rows, account = aggregated(lines)
    assert_frame_equal(rows, weekly(LINES))
    assert account.record["lines"]["dropped"] == {
        "excluded by data.aggregate.where": (LINES["quantity"] < 0).sum()
    }
    assert not account.notes


def test_every_function_and_ratios_of_them():
    columns = {
        "revenue": "sum(quantity * unit_price)",
        "paid": "SUM(quantity * unit_price) / sum(quantity)",
        "again": "revenue / sum(quantity)",
        "mean": "avg(quantity)",
        "range": "max(quantity) - min(quantity)",
        "lines": "count(*)",
        "sizes": "count(DISTINCT quantity)",
        "returns": "sum(quantity < 0)",
        "change": "last(quantity) - first(quantity)",
        "by_store": "store * count(quantity)",
    }
    shuffled = LINES.unique(KEYS, maintain_order=True).sample(fraction=1, shuffle=True, seed=1)
    quantity, revenue = pl.col("quantity"), (pl.col("quantity") * pl.col("unit_price")).sum()
    expected = (
        shuffled.sort("sold_at")
        .group_by("store", "upc", pl.col("sold_at").dt.truncate("1w").dt.date())
        .agg(
            revenue=revenue,
            paid=revenue / quantity.sum(),
            again=revenue / quantity.sum(),
            mean=quantity.mean(),
            range=quantity.max() - quantity.min(),
            lines=pl.len(),
            sizes=quantity.n_unique(),
            returns=(quantity < 0).sum(),
            change=quantity.last() - quantity.first(),
        )
        .with_columns(by_store=pl.col("store") * pl.col("lines"))
    )
    rows, account = aggregated(shuffled, where=None, columns=columns)
    assert_frame_equal(rows, expected.sort(KEYS), check_dtypes=False)
    assert f"quantity ({(shuffled['quantity'] < 0).sum():,})" in messages(account.notes)["lines_negative"]


@pytest.mark.parametrize("fill", [{}, {"units": 0}])
def test_parts_on_disk_give_the_same_rows(fill, tmp_path):
    memory = WorkingMemory(limit=150_000, spill=partial(SpillFile.numbered, tmp_path))
    lines = LINES.with_columns(brand=pl.format("b{}", "upc"))
    read = [*KEYS, "units", "price", "brand"]
    on_disk, in_memory = aggregated(lines, read, memory, fill=fill), aggregated(lines, read, fill=fill)
    assert len(list(tmp_path.iterdir())) > 10
    assert_frame_equal(on_disk[0], in_memory[0], check_exact=True)
    assert on_disk[1] == in_memory[1]


@pytest.mark.parametrize(
    ("settings", "starts"),
    [
        ({"period": "day"}, [date(2021, 12, 31), date(2022, 1, 1), date(2022, 4, 3)]),
        ({"period": "week"}, [date(2021, 12, 27), date(2022, 3, 28)]),
        (
            {"period": "week", "week_starts": "Saturday"},
            [date(2021, 12, 25), date(2022, 1, 1), date(2022, 4, 2)],
        ),
        ({"period": "month"}, [date(2021, 12, 1), date(2022, 1, 1), date(2022, 4, 1)]),
        ({"period": "quarter"}, [date(2021, 10, 1), date(2022, 1, 1), date(2022, 4, 1)]),
        ({"period": "year"}, [date(2021, 1, 1), date(2022, 1, 1)]),
    ],
)
def test_a_period_is_named_by_its_first_day_on_the_local_clock(settings, starts):
    times = pl.Series([datetime(2021, 12, 31, 23, 30), datetime(2022, 1, 1, 0, 30), datetime(2022, 4, 3, 12)])
    lines = of_one_unit(times.dt.replace_time_zone("Asia/Tokyo"))
    assert aggregated(lines, part_periods="keep", **settings)[0]["sold_at"].to_list() == starts


def test_part_periods_at_either_end_are_dropped_or_named():
    lines = of_one_unit(pl.date_range(date(2022, 1, 4), date(2022, 2, 2), eager=True))
    rows, account = aggregated(lines)
    assert rows["units"].to_list() == [7, 7, 7] and account.record["lines"]["dropped"] == {
        "in a part period": 9
    }
    first, last = (note.message for note in account.notes)
    assert "week from 2022-01-03" in first and "Tuesday" in first and "week from 2022-01-31" in last
    rows, account = aggregated(lines, part_periods="keep")
    assert rows["units"].to_list() == [6, 7, 7, 7, 3] and "too low" in messages(account.notes)["part_period"]


def test_days_that_never_have_sales_leave_a_period_whole():
    days = pl.date_range(date(2022, 1, 3), date(2022, 4, 29), eager=True)
    weekdays = of_one_unit(days.filter(days.dt.weekday() <= 5))
    months = of_one_unit(pl.date_range(date(2020, 1, 1), date(2021, 12, 1), "1mo", eager=True))
    for lines, period in ((weekdays, "week"), (weekdays, "month"), (months, "quarter")):
        assert not aggregated(lines, period=period)[1].notes


def test_a_filled_period_has_zero_sums_and_the_last_price():
    weeks = [0, 3, 4, 1, 2, 4]
    lines = pl.DataFrame(
        {
            "store": 1,
            "upc": [1, 1, 1, 2, 2, 2],
            "sold_at": [date(2022, 1, 3) + timedelta(weeks=week) for week in weeks],
            "quantity": [1, 2, 3, 4, 5, 6],
            "unit_price": [1.0, None, 3.0, 4.0, 5.0, 6.0],
            "brand": list("aaabbb"),
            "holiday": [week == 2 for week in weeks],
            "promo": [1, 1, 1, 1, 1, 0],
        }
    )
    columns = WEEKLY["columns"] | {"cents": "100 * sum(quantity * unit_price)", "paid": "cents / units"}
    read = [*KEYS, *columns, "brand", "holiday", "promo"]
    rows, account = aggregated(lines, read, columns=columns, fill={"promo": 0})
    assert rows.drop("store", "sold_at").to_dict(as_series=False) == {
        "upc": [1, 1, 1, 1, 1, 2, 2, 2, 2],
        "units": [1, 0, 0, 2, 3, 4, 5, 0, 6],
        "price": [1, 1, 1, None, 3, 4, 5, 5, 6],
        "cents": [100, 0, 0, None, 900, 1600, 2500, 0, 3600],
        "paid": [100, 100, 100, None, 300, 400, 500, 500, 600],
        "brand": list("aaaaabbbb"),
        "holiday": [False, False, True, False, False, False, True, False, False],
        "promo": [1, 0, 0, 1, 1, 1, 1, 0, 0],
    }
    notes = messages(account.notes)
    assert "3 rows were added" in notes["periods_filled"]
    assert "brand, price, paid: as in the unit's last period with a line" in notes["periods_filled"]
    assert "unit_price (1)" in notes["lines_missing"]
    assert aggregated(lines, fill={"price": None})[0]["price"].null_count() == 4


def test_periods_that_are_counted_already_are_summed_and_filled():
    lines = pl.DataFrame(
        {"store": 1, "upc": [1, 1, 1, 2], "sold_at": ["w9", "w9", "w11", "w10"], "quantity": 2}
    )
    rows, _ = aggregated(lines, period=None, columns={"units": "sum(quantity)"}, fill={"units": 0})
    assert dict(rows.filter(upc=1)["sold_at", "units"].rows()) == {"w9": 4, "w10": 0, "w11": 2}


def test_lines_without_keys_are_counted_and_many_are_warned_of():
    days = [date(2022, 1, 3)] * 4 + [None]
    lines = of_one_unit(days, upc=[1, 1, None, 1, 1], quantity=[1.0, 2.0, 3.0, float("nan"), 5.0])
    rows, account = aggregated(lines)
    assert rows["units"].to_list() == [3]
    assert account.record["lines"]["dropped"] == {
        "missing value (data.aggregate.where)": 1,
        "missing unit (upc)": 1,
        "missing time (sold_at)": 1,
    }
    assert "60% of the lines" in messages(account.warnings)["many_rows_dropped"]


def test_a_column_that_varies_in_a_period_is_not_carried():
    lines = of_one_unit([date(2022, 1, 3), date(2022, 1, 4)], **{"till no": ["A", "B"]})
    advice = r"store=1, upc=1, sold_at=2022-01-03, there are till no=A and till no=B.*first\(\"till no\"\)"
    with pytest.raises(DataError, match=advice):
        aggregated(lines, [*KEYS, "till no"])
    assert aggregated(lines, columns={"till no": 'first("till no")'})[0]["till no"].item() == "A"


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"columns": {"a": "sum(quantty)"}}, ConfigError, r"columns\.a: no column 'quantty'.*'quantity'"),
        ({"columns": {"a": "sum(max(quantity))"}}, ConfigError, "do not nest"),
        ({"columns": {"a": "stddev(quantity)"}}, ConfigError, "sum, mean, median"),
        ({"columns": {"a": "sum(quantity, 2)"}}, ConfigError, "one value for each line"),
        ({"columns": {"a": "sum(sold_at)"}}, ConfigError, "is a date"),
        ({"columns": {"upc": "count(*)"}}, ConfigError, "is the unit or the time"),
        ({"columns": {"a": "quantity * 2"}}, DataError, "'quantity' differs between the lines"),
        ({"fill": {"unit": 0}}, ConfigError, "no column 'unit' to fill. Did you mean 'units'"),
        ({"columns": {"n": "count(*)"}, "fill": {"n": 0.5}}, ConfigError, "0.5 is none"),
        ({"where": "quantity > 9"}, DataError, "No lines are left.*excluded by"),
    ],
)
def test_refusals(settings, error, message):
    with pytest.raises(error, match=message):
        aggregated(**settings)


def test_a_period_needs_dates():
    with pytest.raises(
        ConfigError, match=r"data\.aggregate\.period.*sold_at \(such as 1\) is used as a date"
    ):
        aggregated(of_one_unit([1, 2]))
