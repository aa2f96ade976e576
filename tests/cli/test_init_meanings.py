"""What `init` proposes where a column is not what its name says."""

import numpy as np
import polars as pl
import pytest

from cli.shop import codes, days, drafted, lines, weeks
from orthopanel.data.vocabulary import words

pytestmark = pytest.mark.usefixtures("cli")
PRICE, UNITS, ROW = pl.col("price"), pl.col("units"), pl.int_range(pl.len())


def test_a_lines_total_is_divided_by_its_quantity():
    draft, config = drafted(lines().drop("date").with_columns(price=PRICE * UNITS))
    assert config.data.aggregate.columns["price"] == "median(price / nullif(units, 0))"
    assert "not_a_unit_price" in codes(draft)


def test_a_price_for_several_is_divided_by_its_count():
    count = pl.Series(np.random.default_rng(0).choice([1, 1, 1, 2, 3], weeks().height))
    config = drafted(weeks().with_columns(qty=count, price=PRICE * count))[1]
    assert config.data.derive == {"log_units": "ln(units)", "log_unit_price": "ln(price / greatest(qty, 1))"}


def test_currencies_are_kept_apart():
    abroad = pl.Series(np.random.default_rng(0).random(lines().height) < 0.4)
    sold = lines().drop("date").with_columns(ccy=abroad.replace_strict({True: "NOK", False: "EUR"}))
    draft, config = drafted(sold.with_columns(price=PRICE * (1 + 10 * abroad.cast(int))))
    assert config.data.unit[-2:] == ["upc", "ccy"] and "mixed_currencies" in codes(draft)


def test_names_are_split_only_into_known_words():
    assert [words(name) for name in ("QUANTITYORDERED", "PRICEEACH", "orderlinenumber", "capricorn")] == [
        ["quantity", "ordered"],
        ["price", "each"],
        ["order", "line", "number"],
        ["capricorn"],
    ]


@pytest.mark.parametrize("quantity", ["QUANTITYORDERED", "STK"])
def test_money_is_not_taken_for_the_quantity(quantity):
    rows = weeks().with_columns(SALES=(PRICE * UNITS).round(2))
    draft = drafted(rows.rename({"units": quantity, "price": "PRICEEACH"}))[0]
    assert draft.proposal.columns("outcome") + draft.proposal.columns("treatment") == [quantity, "PRICEEACH"]


def test_descriptions_stand_in_for_rounded_barcodes():
    upc = pl.col("upc")
    sold = lines().with_columns(description=pl.format("Thing {}", upc), upc=5.01e12 + upc // 21 * 1e7)
    draft, config = drafted(sold.drop("date"))
    assert config.data.unit == ["store", "description"] and "rounded_codes" in codes(draft)


@pytest.mark.parametrize("compared", [PRICE * 1.5, pl.when(ROW % 200 == 0).then(PRICE * 1.2)])
def test_the_price_paid_beats_a_compare_at_price(compared):
    rows = weeks().with_columns(compared.alias("Variant Compare At Price")).rename({"price": "Variant Price"})
    assert drafted(rows)[0].proposal.columns("treatment") == ["Variant Price"]


def test_daily_sales_get_controls_for_holidays_weather_and_weekends():
    rows = days(rate=700).filter(upc=1000, store=1).drop("upc", "store")
    rows = rows.with_columns(is_holiday=ROW % 30 == 0, temperature=ROW.sin(), rainfall=ROW % 4)
    draft, config = drafted(rows)
    assert config.model.controls == ["is_holiday", "temperature", "rainfall", "weekend"]
    assert "promotion" not in draft.proposal.roles["controls"].reason
    assert config.data.derive["weekend"] == 'dayofweek("date") IN (0, 6)'
    assert (
        drafted(rows.with_columns(weekday=pl.col("date").dt.strftime("%a")))[1].model.controls[-1]
        == "weekday"
    )
