"""What `init` proposes for sale lines, for several files, and for wide sheets."""

import re
import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import orthopanel
from cli.shop import ELASTICITY, START, codes, days, drafted, lines, products, stores, weeks
from orthopanel.errors import ConfigError, DataError

pytestmark = pytest.mark.usefixtures("cli")
ROW = pl.int_range(pl.len())
WEEK = (pl.col("date") - START).dt.total_days() // 7


def test_lines_and_their_lookup_tables_run_without_a_flag(cli):
    sold = lines().select("sold_at", "upc", store_no="store", qty="units", unit_price="price")
    spoilt = [sold.gather_every(9).with_columns(-pl.col("qty")), sold.head(99).with_columns(unit_price=0.0)]
    pl.concat([sold, *spoilt]).write_csv("sales.csv")
    catalogue = products().with_columns(pl.col("upc").cast(str).str.zfill(8), price=ROW + 1.5)
    catalogue.rename({"upc": "ean"}).write_csv("products.csv")
    stores().write_parquet("stores.parquet")
    ran = cli("init", "products.csv", "sales.csv", "stores.parquet", "--output", "configs/shop.yaml")
    assert ran.code == 0, ran.err
    assert "products.csv by upc = ean" in ran.out and "stores.parquet by store_no = id" in ran.out
    results = orthopanel.run("configs/shop.yaml", output="run")
    assert results.summary["lines"]["used"] == sold.height
    assert results.config["model"]["hierarchy"] == ["category", "sub_category"]
    assert results.config["data"]["labels"] == {"store_no": "stores_description", "upc": "description"}
    assert results.effects["estimate"][0] == pytest.approx(ELASTICITY, abs=0.2)


@pytest.mark.parametrize(
    ("change", "period"),
    [
        (lambda sold: sold.drop("date"), "week"),
        (lambda sold: sold.drop("sold_at").with_columns(pl.col("date").dt.strftime("%d.%m.%Y")), "week"),
        (
            lambda sold: sold.drop("sold_at").with_columns(
                ship_date=pl.col("date") + pl.duration(days=ROW % 5)
            ),
            "week",
        ),
        (lambda sold: sold.with_columns(time=pl.col("sold_at").dt.strftime("%H:%M")).drop("sold_at"), "week"),
        (lambda sold: sold.drop("sold_at").with_columns(customer_id=ROW % 400), "week"),
        (lambda sold: sold.with_columns(week=WEEK).drop("sold_at", "date"), None),
    ],
)
def test_lines_are_recognised_and_weeks_start_when_prices_change(change, period):
    data = drafted(change(lines()))[1].data
    assert (data.unit, data.aggregate.period) == (["store", "upc"], period)
    assert data.aggregate.week_starts == ("wednesday" if period else "monday")
    assert data.aggregate.where == "units > 0 AND price > 0"
    assert data.aggregate.columns == {"units": "sum(units)", "price": "median(price)"}


def test_a_large_file_of_lines_is_judged_by_whole_products(monkeypatch):
    monkeypatch.setattr("orthopanel.starter.columns.SAMPLE_CELLS", 15_000)
    draft, config = drafted(lines().drop("sold_at"))
    assert draft.proposal.is_sampled and config.data.lags
    assert (config.data.unit, config.data.aggregate.week_starts) == (["store", "upc"], "wednesday")


@pytest.mark.parametrize(
    ("settings", "unit", "period"),
    [
        ({"rate": 0.4, "weeks": 60}, ["upc"], "week"),
        ({"rate": 0.1, "weeks": 110}, ["upc"], "month"),
        ({"weeks": 6}, ["store", "upc"], "day"),
        ({"rate": 28, "weeks": 13, "price_days": 1}, ["store", "upc"], "day"),
    ],
)
def test_the_grain_follows_how_often_things_sell(settings, unit, period):
    data = drafted(lines(**settings))[1].data
    assert (data.unit, data.aggregate.period) == (unit, period)


def test_lines_without_a_price_or_without_a_quantity():
    paid = lines().with_columns(amount=pl.col("units") * pl.col("price")).drop("price")
    assert drafted(paid)[1].data.aggregate.columns["price"] == 'median("amount" / units)'
    assert drafted(lines().drop("units"))[1].data.aggregate.columns["units"] == "count(*)"


def test_a_product_under_any_name_is_found_by_its_prices():
    frame = lines().with_columns(till=pl.format("t{}", ROW % 30), upc=pl.format("x{}", "upc"))
    assert drafted(frame.rename({"upc": "thing"}))[1].data.unit == ["store", "thing"]


def test_prices_that_differ_within_a_week():
    assert drafted(lines().drop("store"))[1].data.aggregate.columns["price"] == "exp(mean(ln(price)))"
    bulk = lines().with_columns(pl.col("price") * pl.when(pl.col("units") == 3).then(0.8).otherwise(1))
    assert "quantity_discounts" in codes(drafted(bulk)[0]) - codes(drafted(lines())[0])


def test_cancelled_lines_are_left_out_and_promotions_averaged(cli):
    frame = lines().with_columns(
        status=pl.when(ROW % 50 == 0)
        .then(pl.lit("Cancelled"))
        .when(ROW % 2 == 0)
        .then(pl.lit("Sent"))
        .when(ROW % 3 == 0)
        .then(pl.lit("Paid")),
        is_return=ROW % 50 == 1,
        promo=pl.when((WEEK + pl.col("upc")) % 4 == 0).then(pl.lit("Y")).otherwise(pl.lit("N")),
    )
    frame.write_parquet("lines.parquet")
    shown = cli("init", "lines.parquet").out
    undone = frame.filter(ROW % 50 < 2).height
    assert f"{undone} dropped: excluded by data.aggregate.where" in shown
    assert re.search(r"controls +promo:", shown)


@pytest.mark.parametrize(
    "change", [lambda panel: pl.concat([panel, panel.head(300)]), lambda panel: panel.drop("store")]
)
def test_a_faulty_panel_is_not_taken_for_lines(change):
    with pytest.raises(ConfigError, match="--unit"):
        drafted(change(weeks()))


@pytest.mark.parametrize("receipts", [{}, {"receipt_no": ROW}])
def test_the_weeks_of_different_years_are_not_summed_together(receipts):
    frame = lines().with_columns(year=2020 + WEEK // 10, week=WEEK % 10 + 1, **receipts)
    with pytest.raises(DataError, match="needs the time in one column"):
        drafted(frame.drop("date", "sold_at"))


def test_sales_with_a_minus_sign_and_sums_of_money_are_warned_of():
    ledger = lines().with_columns(pl.col("units") * pl.when(ROW % 3 == 0).then(1).otherwise(-1))
    assert "many_returns" in codes(drafted(ledger)[0])
    draft, config = drafted(lines().rename({"units": "revenue"}))
    assert config.model.outcome == "log_revenue" and "revenue_outcome" in codes(draft)


def test_days_are_summed_only_if_many_have_no_sale():
    summed = drafted(days())[1].data.aggregate
    assert (summed.week_starts, summed.where, summed.fill) == ("wednesday", None, {})
    assert drafted(days().filter(pl.col("units") > 0))[1].data.aggregate.fill == {"units": 0}
    assert drafted(days(rate=100))[1].data.aggregate is None


def test_a_key_may_come_from_another_joined_table():
    calendar = days().select("date", fiscal_week=WEEK + 101).unique().with_columns(pl.col("date").cast(str))
    prices = days().select("price", "store", item="upc", fiscal_week=WEEK + 101).unique()
    data = drafted(prices, calendar, days().drop("price"))[1].data
    assert data.path == "table2.parquet"
    assert [join.by for join in data.join] == [
        {"date": "date"},
        {"store": "store", "fiscal_week": "fiscal_week", "upc": "item"},
    ]
    assert data.aggregate.columns["price"] == "mean(price)"


def test_keys_under_unlike_names_are_a_guess_and_chance_overlaps_are_none():
    draft, config = drafted(weeks(), products().rename({"upc": "k"}))
    assert config.data.join[0].by == {"upc": "k"} and "guess" in draft.tables.lookups[0].reason
    with pytest.raises(DataError, match="no column of it holds the same values"):
        drafted(weeks(), pl.DataFrame({"k": np.arange(500), "note": "x"}))


def test_a_joined_cost_is_named_but_is_no_control():
    draft, config = drafted(weeks().select("upc", "store", "week", cost=pl.col("price") / 2), weeks())
    assert (config.data.path, config.model.controls) == ("table1.parquet", [])
    assert draft.proposal.columns("cost") == draft.proposal.roles["controls"].candidates == ["cost"]


def test_tables_that_cannot_be_joined_are_refused():
    with pytest.raises(DataError, match="repeat a key, such as upc=1000"):
        drafted(weeks(), pl.concat([products(), products().head(1)]))
    with pytest.raises(ConfigError, match="parts of one table"):
        drafted(weeks().head(300), weeks().tail(300))


def test_read_options_spare_the_other_files():
    weeks().write_csv("sales.csv")
    products().write_csv("products.csv")
    data = drafted("sales.csv", "products.csv", read={"footer_rows": 1})[1].data
    assert (data.read.footer_rows, data.join[0].read.footer_rows) == (1, "auto")


def follow_advice(cli, sheet):
    ran = cli("init", sheet)
    assert ran.code == 2 and "is a wide sheet" in ran.err
    command = shlex.split(re.search(r"^ *orthopanel (init .*)$", ran.err, re.MULTILINE)[1])
    assert cli(*command).code == 0
    return command[-1]


@pytest.mark.parametrize(
    "widen",
    [
        lambda panel: panel.pivot("week", index=["upc", "store"]),
        lambda panel: (
            panel.unpivot(index=["upc", "store", "week"])
            .with_columns(pl.format("W{}", "week"))
            .pivot("week", values="value")
        ),
    ],
)
def test_a_wide_sheet_is_named_and_the_advice_gives_back_the_panel(cli, widen):
    widen(weeks()).write_csv("my sheet.csv")
    long = pl.read_parquet(follow_advice(cli, "my sheet.csv"))
    found = long.with_columns(week=pl.col("period").str.strip_prefix("W").cast(int)).select(weeks().columns)
    assert_frame_equal(found, weeks(), check_dtypes=False, check_row_order=False)


@pytest.mark.parametrize("pattern", ["%b %Y", "X%Y.%m.%d"])
def test_sheets_of_units_and_of_prices_are_reshaped_and_joined(cli, pattern):
    first = pl.date(2020 + pl.col("week") // 12, pl.col("week") % 12 + 1, 15).dt.strftime(pattern)
    for name in ("units", "price"):
        sheet = weeks().with_columns(week=first).pivot("week", index=["upc", "store"], values=name)
        sheet.write_csv(f"{name}.csv")
    _, config = drafted(follow_advice(cli, "units.csv"), follow_advice(cli, "price.csv"))
    assert (config.data.time, config.data.lags) == ("period", {"log_units": [1], "log_price": [1]})


def test_numbered_controls_are_no_periods(cli):
    numbered = {f"{stem}{n}": pl.col("price") * n for stem in ("x", "inc_200") for n in (1, 2, 3)}
    weeks().select("units", "price", **numbered).write_parquet("survey.parquet")
    assert drafted("survey.parquet")[1].data.time is None
    assert cli("init", "survey.parquet", "--reshape", "long.csv").code == 2
    assert not Path("long.csv").exists()
