"""What `init` proposes for a price list of changes, for odd dates, and for blanks that mean "as above"."""

from datetime import date, timedelta
from pathlib import Path

import polars as pl
import pytest

from cli.shop import START, codes, drafted, lines, weeks
from orthopanel.errors import DataError

pytestmark = pytest.mark.usefixtures("cli")
PANEL = weeks().with_columns(week=START + pl.duration(weeks=pl.col("week") - 1))
SALES = PANEL.drop("price")
# Each product's price changes every fourth week, but not all in the same weeks.
IS_CHANGE = (pl.col("week").dt.week() + pl.col("upc")) % 4 == 0
CHANGES = PANEL.filter(IS_CHANGE | (pl.col("week") == START)).drop("units").rename({"week": "valid_from"})
NEXT = pl.col("valid_from").shift(-1).over("store", "upc")


@pytest.mark.parametrize(
    ("prices", "start"),
    [
        (CHANGES, "valid_from"),
        (CHANGES.rename({"valid_from": "effective_date"}), "effective_date"),
        (CHANGES.rename({"valid_from": "date"}), "date"),
        (CHANGES.with_columns(valid_to=NEXT - timedelta(1)), "valid_from"),
        (PANEL.drop("units").rename({"week": "week_start"}), None),
        (CHANGES.rename({"valid_from": "week", "price": "promo_price"}), None),
    ],
)
def test_a_list_of_changes_is_joined_as_of(prices, start):
    Path("prices.csv").write_text(prices.write_csv())
    (join,) = drafted(SALES, "prices.csv")[1].data.join
    assert join.as_of == start and set(join.by) == {"upc", "store", *([] if start else ["week"])}


def test_a_tie_in_a_list_of_changes_names_its_date():
    with pytest.raises(DataError, match="holds from its 'valid_from'"):
        drafted(SALES, pl.concat([CHANGES, CHANGES.head(1)]))


def test_a_status_on_the_first_line_is_filled_down():
    order, is_first = pl.int_range(pl.len()) // 3, pl.int_range(pl.len()) % 3 == 0
    frame = (
        lines()
        .drop("date")
        .with_columns(
            receipt=order,
            status=pl.when(is_first & (order % 9 == 0))
            .then(pl.lit("voided"))
            .when(is_first)
            .then(pl.lit("paid")),
            coupon=pl.when(is_first & (order % 2 == 0)).then(pl.lit("SAVE")),
            postage=pl.when(is_first).then(4.95),
        )
    )
    draft, config = drafted(frame)
    assert config.data.read.fill_down == ["status"] and "voided" in config.data.aggregate.where
    assert "blanks_filled" in codes(draft)


def test_a_pivot_tables_labels_are_filled_down():
    is_new = {name: pl.col(name).ne_missing(pl.col(name).shift()) for name in ("upc", "store")}
    data = drafted(PANEL.with_columns(pl.when(new).then(name) for name, new in is_new.items()))[1].data
    assert data.read.fill_down == ["upc", "store"] and set(data.unit) == {"upc", "store"}


def test_a_mistyped_year_is_left_out_and_named():
    sold = lines().drop("sold_at")
    draft, config = drafted(pl.concat([sold, sold.head(1).with_columns(date=date(9999, 1, 4))]))
    assert config.data.aggregate.period == "week" and "9999-01-04" in config.data.aggregate.where
    assert "stray_dates" in codes(draft)


def test_serial_dates_are_summed_to_weeks():
    serial = (pl.col("sold_at") - date(1899, 12, 30)).dt.total_seconds() / 86_400
    draft, config = drafted(lines().with_columns(date=serial).drop("sold_at"))
    assert (config.data.calendar.format, config.data.aggregate.week_starts) == ("excel_date", "wednesday")
    assert "times of day" in draft.proposal.summing.evidence
