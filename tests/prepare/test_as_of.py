"""`as_of`: each row takes the latest row of its key on or before its time."""

from datetime import UTC, date, datetime, timedelta
from functools import partial

import numpy as np
import polars as pl
import pytest

from orthopanel.data.prepare import WorkingMemory
from orthopanel.errors import ConfigError, DataError
from orthopanel.store.parts import SpillFile
from sale_lines import messages, prepared


@pytest.fixture
def joined(tmp_path):
    def join(sales, prices, memory=None, calendar=None, **settings):
        pl.DataFrame(prices).write_parquet(tmp_path / "prices.parquet")
        join = {"path": str(tmp_path / "prices.parquet"), "by": "sku", "as_of": "valid_from"} | settings
        return prepared(pl.DataFrame(sales), None, memory, time="t", join=join, calendar=calendar or {})

    return join


@pytest.mark.parametrize("on_disk", [False, True])
def test_it_equals_a_search_row_by_row(on_disk, joined, tmp_path):
    rng = np.random.default_rng(0)
    sales = pl.DataFrame({"sku": rng.integers(0, 22, 400), "t": rng.integers(0, 50, 400)}).with_row_index()
    sales = sales.with_columns(pl.when(pl.col("index") != 7).then("t"))
    sku, start = np.divmod(rng.choice(20 * 50, 200, replace=False), 50)
    prices = {"sku": sku, "valid_from": start, "price": rng.random(200)}
    memory = WorkingMemory(40_000, partial(SpillFile.numbered, tmp_path)) if on_disk else None
    rows, account = joined(sales, prices, memory)
    assert bool(list(tmp_path.glob("*.spill"))) == on_disk

    def in_force(own, t):
        earlier = [
            (s, p) for k, s, p in zip(*prices.values(), strict=True) if k == own and t is not None and s <= t
        ]
        return max(earlier)[1] if earlier else None

    expected = [in_force(*row) for row in sales["sku", "t"].rows()]
    assert rows.sort("index")["price"].to_list() == expected
    assert account.record["joins"][0]["unmatched"] == expected.count(None)
    assert "before the first valid_from" in messages(account.warnings)["unmatched_rows"]


def utc(*fields):
    return datetime(*fields, tzinfo=UTC)


DAYS = [date(2023, 1, 13), date(2023, 2, 1)]
# Our times: just before the first price, at it, just before the second, and at that. Then theirs.
AROUND = [DAYS[0] - timedelta(1), DAYS[0], DAYS[1] - timedelta(1), DAYS[1]]
EVENINGS = [utc(2023, 1, 13, 7), utc(2023, 1, 13, 8), utc(2023, 2, 1, 7), utc(2023, 2, 1, 8)]
TIMES = {
    "dates and text": (AROUND, ["13/01/2023", "01/02/2023"], {}),
    "digits and dates": ([20230112, 20230113, 20230131, 20230201], DAYS, {}),
    "times and dates": ([f"{day} 23:59" for day in AROUND], DAYS, {}),
    "dates and times": (
        AROUND,
        pl.Series([datetime(2023, 1, 12, 9), datetime(2023, 1, 31, 9)], dtype=pl.Datetime("ns")),
        {},
    ),
    "a stated pattern": (
        ["01/01/23", "01/02/23", "02/02/23", "01/03/23"],
        ["01/02/23", "01/03/23"],
        {"format": "%d/%m/%y"},
    ),
    "serial dates": ([44938, 44939, 44957, 44958], [44939, 44958], {"format": "excel_date"}),
    "serial dates and digits": ([44938, 44939, 44957, 44958], [20230113, 20230201], {"format": "excel_date"}),
    "UTC and local dates": (EVENINGS, DAYS, {"timezone": "America/Los_Angeles"}),
    "two zones": (EVENINGS, ["2023-01-13 00:00 -0800", "2023-02-01 09:00 +0100"], {}),
    "months and dates": (["Dec 2022", "Feb 2023", "Mar 2023", "Apr 2023"], ["2023-01-13", "2023-04-01"], {}),
    "week codes": (["2022-W52", "2023-W9", "2023-W10", "2023-W11"], ["2023-W09", "2023-W11"], {}),
    "week numbers": ([202252, 202301, 202304, 202305], [202301, 202305], {}),
    "counters": ([8, 9, 10, 11], [9.0, 11.0], {}),
}


@pytest.mark.parametrize("case", TIMES)
def test_times_of_different_types_are_put_in_one_order(case, joined):
    ours, theirs, calendar = TIMES[case]
    prices = {"sku": "007", "valid_from": theirs, "price": [1, 2]}
    assert joined({"sku": 7, "t": ours}, prices, calendar=calendar)[0]["price"].to_list() == [None, 1, 1, 2]


def test_it_needs_no_key_and_may_name_our_time(joined):
    sales, rates = {"t": 0, "paid": AROUND}, {"valid_from": [*DAYS, None], "rate": [1, 2, 3]}
    rows, account = joined(sales, rates, by=[], as_of={"paid": "valid_from"})
    assert rows["rate"].to_list() == [None, 1, 1, 2]
    assert "1 rows of" in messages(account.warnings)["undated_rows"]


@pytest.mark.parametrize(
    ("times", "settings", "error", "message"),
    [
        ([DAYS[0]] * 2, {}, DataError, "sku=1, valid_from=2023-01-13 is in rows 1 and 2"),
        (DAYS, {"as_of": None}, DataError, "add as_of: valid_from"),
        ([3, 4], {}, DataError, "only one holds dates"),
        (["2024-01-01", "2024-02-01"], {}, DataError, "no row of .* Check `by` and `as_of`"),
        (DAYS, {"as_of": "from"}, ConfigError, r"as_of: no column 'from'"),
        (DAYS, {"by": {"t": "valid_from"}}, ConfigError, "remove the time from `by`"),
    ],
)
def test_refusals(times, settings, error, message, joined):
    with pytest.raises(error, match=message):
        joined({"sku": 1, "t": AROUND}, {"sku": 1, "valid_from": times, "price": [1, 2]}, **settings)
