"""From raw files that the project does not ship to a report, by `init` and `run` alone."""

from datetime import date
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from orthopanel.config.loading import load_config
from orthopanel.data.prepare import prepare_source
from orthopanel.data.sources import open_source
from small_panels import validation_data


@pytest.fixture
def from_raw(cli):
    """Compares the proposed panel with `expected`, and returns the config and the overall effect."""

    def go(paths, expected):
        for command in (("init", *paths), ("run", "orthopanel.yaml")):
            ran = cli(*command)
            assert ran.code == 0, ran.err
        assert Path("runs/orthopanel/report.html").is_file()
        config = load_config(Path("orthopanel.yaml"))
        panel = prepare_source(open_source(config.data.path, config.data.read), config.data)
        keys = [*config.data.unit, config.data.time]
        assert_frame_equal(panel.read(expected.columns).sort(keys), expected.sort(keys), check_dtypes=False)
        return config, pl.read_parquet("runs/orthopanel/effects.parquet").row(0, named=True)

    return go


def test_online_retail(from_raw):
    path = validation_data("online_retail.parquet")
    sold = (
        pl.read_parquet(path)
        .filter(pl.col("Quantity") > 0, pl.col("UnitPrice") > 0)
        .with_columns(pl.col("InvoiceDate").dt.truncate("1w").dt.date())
        # The first and last weeks are parts.
        .filter(pl.col("InvoiceDate").is_between(date(2010, 12, 6), date(2011, 11, 28)))
        .group_by("StockCode", "InvoiceDate")
        .agg(units=pl.sum("Quantity"), price=pl.median("UnitPrice"))
    )
    week = pl.col("InvoiceDate")
    expected = (
        sold.group_by("StockCode")
        .agg(pl.date_range(week.min(), week.max(), "1w"))
        .explode("InvoiceDate")
        .join(sold, on=["StockCode", "InvoiceDate"], how="left")
        .sort("StockCode", "InvoiceDate")
        .with_columns(pl.col("units").fill_null(0), pl.col("price").forward_fill())
    )
    config, overall = from_raw([path], expected)
    assert config.data.labels == {"StockCode": "Description"}
    # Poisson regression with week effects, and product effects in windows of 13 weeks, gives −1.31.
    assert config.model.time_effects is True and overall["estimate"] == pytest.approx(-1.31, abs=0.2)


def test_m5(from_raw):
    path = validation_data("m5_tiny.parquet")
    expected = (
        pl.read_parquet(path)
        .drop_nulls("sell_price")
        .group_by("item_id", "store_id", "cat_id", "dept_id", "wm_yr_wk")
        .agg(pl.min("date"), units=pl.sum("value"), price=pl.first("sell_price"), days=pl.len())
        .filter(days=7)
        .drop("wm_yr_wk", "days")
    )
    config, overall = from_raw([path], expected)
    assert (config.model.outcome, config.model.outcome_link) == ("units", "log")
    assert config.model.hierarchy == ["cat_id", "dept_id"]
    # A Poisson regression with unit and week effects gives −1.320. Prices seldom change, so errors are wide.
    assert overall["ci_low"] < -1.320 < overall["ci_high"] and overall["estimate"] < 0


def test_orange_juice_joins_its_costs(from_raw):
    paths = [validation_data(f"orange_juice{part}.parquet") for part in ("", "_costs")]
    sales, costs = map(pl.read_parquet, paths)
    config, overall = from_raw(paths, sales.join(costs, on=["store", "product", "week"], how="left"))
    assert (config.model.hierarchy, config.data.promotions.flags) == (["family", "product"], ["deal", "feat"])
    assert (overall["treatment"], config.model.time_effects) == ("log_regular_price", ["product"])
    # Between stores in one week, a plain regression gives −2.0 and lasting steps give −1.6.
    assert overall["ci_low"] < -1.6 and overall["ci_high"] > -2.0 and overall["std_error"] < 0.2


def test_stallion_keeps_its_regular_price_and_drops_what_was_not_on_offer(from_raw):
    path = validation_data("stallion.parquet")
    config, overall = from_raw([path], pl.read_parquet(path).select("sku", "agency", "date"))
    assert (config.data.promotions.price, config.data.promotions.regular) == ("price_actual", "price_regular")
    assert (config.data.unit, config.data.where) == (["sku", "agency"], '"price_actual" > 0')
    assert overall["estimate"] == pytest.approx(-0.79, abs=2 * 0.36)
