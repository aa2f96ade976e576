"""Sale lines whose plain sums would mislead: stock-outs, refunds, overlaps, blanks and mistyped dates."""

from datetime import date, datetime, timedelta
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import orthopanel
from orthopanel.config.inputs import ReadOptions
from orthopanel.config.models import Data
from orthopanel.data.prepare import WorkingMemory, blank_warnings, prepare_source
from orthopanel.data.sources import frame_source, open_source
from orthopanel.errors import ConfigError, DataError
from orthopanel.store.parts import SpillFile
from sale_lines import messages, prepared
from small_panels import validation_data

START, ROW = datetime(2023, 1, 2), pl.int_range(pl.len())
WEEKLY = {"period": "week", "columns": {"units": "sum(quantity)", "price": "median(price)"}}


def sold(rate=12.0, runs_out=0.0, seed=0, skus=20, weeks=60):
    """Lines with an elasticity of −2. `rate` broadcasts to skus × weeks. Discounts may empty the stock."""
    rng = np.random.default_rng(seed)
    ratio = rng.choice([1, 1, 0.9, 0.8, 1.1], (skus, weeks))
    is_out = (np.roll(ratio, 1, axis=1) == 0.8) & (rng.random(ratio.shape) < runs_out)
    counts = rng.poisson(rate * ratio**-2.0) * ~is_out
    sku, week = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), weeks)
    seconds = (week + rng.random(len(week))) * 7 * 86_400
    return pl.DataFrame(
        {
            "sku": sku,
            "t": np.datetime64(START, "us") + seconds.astype("timedelta64[s]"),
            "quantity": rng.choice([1, 1, 1, 2], len(sku)),
            "price": ((5 + sku) * ratio[sku, week]).round(2),
        }
    ).sort("t", "sku")


LINES = sold(weeks=26)


def weekly(lines, memory=None, data=None, **settings):
    rows, account = prepared(
        lines, None, memory, unit="sku", time="t", aggregate=WEEKLY | settings, **data or {}
    )
    return rows.sort("sku", "t"), account


filled = partial(weekly, fill={"units": 0})


def test_stock_outs_are_named_and_the_advice_mends_the_effect():
    def fitted(**settings):
        aggregate = WEEKLY | {"fill": {"units": 0}} | settings
        data = {"unit": "sku", "time": "t", "aggregate": aggregate, "derive": {"p": "ln(price)"}}
        model = {"outcome": "units", "outcome_link": "log", "treatment": "p"}
        results = orthopanel.fit(
            sold(runs_out=0.6), {"data": data, "model": model, "inference": {"draws": 200}}
        )
        return results.effects["estimate"][0], {each["code"]: each["message"] for each in results.warnings}

    estimate, said = fitted()
    assert estimate > -1.3 and "stock_outs: drop" in said["stock_outs"]
    estimate, said = fitted(stock_outs="drop")
    assert estimate == pytest.approx(-2, abs=0.3) and "stock_outs" not in said


def test_stock_outs_show_in_weekly_totals_and_on_disk(tmp_path):
    lines = sold(runs_out=0.6)
    totals = weekly(lines)[0].rename({"units": "quantity"})
    assert "stock_outs" in messages(filled(totals)[1].warnings)
    rows, account = filled(lines, stock_outs="drop")
    on_disk = filled(lines, WorkingMemory(500_000, partial(SpillFile.numbered, tmp_path)), stock_outs="drop")
    assert_frame_equal(rows, on_disk[0])
    assert account == on_disk[1] and "stay gaps" in messages(account.notes)["stock_outs"]


RATES = {
    "slow": 0.5,
    "of every speed": np.geomspace(0.1, 20, 20)[:, None],
    "seasonal": 3 * np.exp(2.5 * np.sin(np.arange(60) / 8)),
    "slow and seasonal": 0.3 * np.exp(1.5 * np.sin(np.arange(60) / 8)),
    "bursty": np.random.default_rng(1).gamma(0.7, 8, (20, 60)),
    "closed for two weeks": 12 * (np.arange(60) // 2 != 14),
}


@pytest.mark.parametrize("case", RATES)
def test_true_zeros_are_no_stock_outs(case):
    account = filled(sold(RATES[case]))[1]
    assert account.record["lines"]["rows_filled"] > 30
    assert "stock_outs" not in messages([*account.notes, *account.warnings])


def test_nothing_is_said_of_filling_no_rows():
    account = filled(sold(30, weeks=5))[1]
    assert account.record["lines"]["rows_filled"] == 0 and not account.notes


@pytest.mark.parametrize("dtype", [pl.Float64, pl.Float32])
def test_a_refunded_week_sums_to_zero(dtype):
    prices = np.arange(101, 400) / 100
    amounts = np.column_stack([prices, prices, prices, (-3 * prices).round(2)])
    lines = pl.DataFrame({"sku": np.arange(amounts.size) // 4, "t": START, "amount": amounts.ravel()})
    columns = {
        "net": "sum(amount)",
        "less": "sum(greatest(amount, 0)) - sum(greatest(-amount, 0))",
        "cent": "sum(1e6 * amount + 0.0025)",
        "paid": "median(amount)",
    }
    rows = weekly(lines.cast({"amount": dtype}), columns=columns)[0]
    assert amounts.sum(axis=1).any() and not rows["net"].to_numpy().any()
    assert not rows["less"].to_numpy().any() and (rows["cent"] != 0).all()
    assert rows["paid"].to_list() == prices.tolist()


@pytest.mark.parametrize("year", [9999, 2032, 2013])
def test_a_mistyped_year_is_refused_before_any_row_is_added(year, monkeypatch):
    lines = pl.concat([LINES, LINES.head(1).with_columns(t=datetime(year, 3, 4))])
    with (
        monkeypatch.context() as patched,
        pytest.raises(DataError, match=f"'t' is {year}-03-04 in 1 line") as error,
    ):
        patched.delattr("orthopanel.data.prepare.aggregating.Filler")
        filled(lines)
    advice = str(error.value).rpartition("where: ")[2]
    assert_frame_equal(filled(lines, where=advice)[0], filled(LINES)[0])


def test_a_date_less_far_out_is_warned_of_and_a_break_in_the_data_is_not():
    lines = pl.concat([LINES, LINES.head(1).with_columns(t=datetime(2022, 9, 4))])
    assert "2022-09-04" in messages(filled(lines)[1].warnings)["stray_dates"]
    later = LINES.with_columns(pl.col("t") + timedelta(weeks=104))
    assert not filled(pl.concat([LINES, later]))[1].warnings


@pytest.mark.parametrize("has_hours", [False, True])
def test_serial_dates_name_the_key_that_reads_them(has_hours):
    days = (pl.col("t") - datetime(1899, 12, 30)).dt.total_seconds() / 86_400
    lines = LINES.with_columns(t=days if has_hours else days.cast(pl.Int64))
    with pytest.raises(ConfigError, match=r"If 44928\S* is 2023-01-02, set data.calendar.format: excel_date"):
        weekly(lines)
    assert_frame_equal(weekly(lines, data={"calendar": {"format": "excel_date"}})[0], weekly(LINES)[0])


def of_files(parts, folder, **settings):
    for place, part in enumerate(parts):
        part.write_parquet(folder / f"{place:02}.parquet")
    return messages(weekly(open_source(str(folder), ReadOptions()), **settings)[1].warnings)


def extracts(lines, days_early):
    starts = pl.date_range(date(2023, 1, 1), date(2023, 8, 1), "1mo", eager=True)
    return [
        lines.filter(pl.col("t").is_between(start - timedelta(days_early), end, closed="left"))
        for start, end in pairwise(starts)
    ]


BY_DAY = LINES.with_columns(pl.col("t").dt.date())


@pytest.mark.parametrize(("lines", "days_early"), [(LINES, 7), (BY_DAY, 1)])
def test_extracts_that_overlap_are_named(lines, days_early, tmp_path):
    parts = extracts(lines, days_early)
    message = of_files(parts, tmp_path)["overlapping_files"]
    assert f"{sum(map(len, parts)) - lines.height:,} of" in message
    assert (
        f"00.parquet and 01.parquet hold the same lines from 2023-01-{32 - days_early} to 2023-01-31"
        in message
    )


def test_extracts_of_counted_periods_overlap_too(tmp_path):
    lines = LINES.with_columns(t=pl.format("w{}", pl.col("t").dt.week()), week=pl.col("t").dt.week())
    parts = [lines.filter(pl.col("week") <= 10), lines.filter(pl.col("week") >= 9)]
    assert "from w9 to w10" in of_files(parts, tmp_path, period=None)["overlapping_files"]


def test_a_copied_file_shows_in_a_sample_and_through_a_join_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr("orthopanel.data.prepare.overlaps._SAMPLE_LINES", 1_000)
    (tmp_path / "in").mkdir()
    numbered = LINES.with_row_index("receipt")
    numbered.select("receipt", "t").write_parquet(tmp_path / "receipts.parquet")
    parts = [part.drop("t") for part in extracts(numbered, 0)]
    join = {"path": str(tmp_path / "receipts.parquet"), "by": "receipt"}
    memory = WorkingMemory(1_000_000, partial(SpillFile.numbered, tmp_path))
    said = of_files([*parts, parts[1]], tmp_path / "in", memory=memory, data={"join": join})
    assert "01.parquet and 07.parquet" in said["overlapping_files"]


@pytest.mark.parametrize(
    "parts",
    [
        extracts(pl.concat([LINES, LINES]), 0),
        [BY_DAY, sold(weeks=26, seed=1).with_columns(pl.col("t").dt.date())],
        [BY_DAY.gather_every(3, offset) for offset in range(3)],
        list(BY_DAY.iter_slices(1_000)),
    ],
    ids=["within a file", "two stores", "dealt out", "cut within a day"],
)
def test_equal_lines_that_are_separate_sales(parts, tmp_path):
    assert not of_files(parts, tmp_path)


def test_real_lines_overlap_only_if_their_files_do(tmp_path):
    real = pl.read_parquet(validation_data("online_retail.parquet"), n_rows=60_000)
    lines = real.select(
        sku="StockCode", t=pl.col("InvoiceDate").dt.date(), quantity="Quantity", price="UnitPrice"
    )
    assert not of_files([lines[:30_000], lines[30_000:]], tmp_path)
    assert "overlapping_files" in of_files([lines[:40_000], lines[30_000:]], tmp_path)


# Orders of three lines, a fifth of them voided.
ORDERS = LINES.head(900).with_columns(
    order=ROW // 3, status=pl.when(ROW // 3 % 5 == 1).then(pl.lit("voided")).otherwise(pl.lit("paid"))
)
PANEL = weekly(LINES)[0]


def on_first(name, block):
    return pl.when(pl.col(block).ne_missing(pl.col(block).shift())).then(name)


def blanks_in(frame, fill_down=(), **data):
    data = Data(unit="sku", time="t", **data)
    source = prepare_source(frame_source(frame, ReadOptions(fill_down=list(fill_down))), data)
    return " ".join(each.message for each in blank_warnings(source, data, frame.columns))


def test_a_status_on_an_orders_first_line_is_named_and_filled_down():
    lines = ORDERS.with_columns(on_first("status", "order"))
    where = "coalesce(status, '') <> 'voided'"
    message = blanks_in(lines, aggregate=WEEKLY | {"where": where})
    assert "'status' is blank in 67%" in message and 'data.read.fill_down: ["status"]' in message
    assert not blanks_in(lines, ["status"], aggregate=WEEKLY | {"where": where})
    source = frame_source(lines, ReadOptions(fill_down=["status"]))
    assert_frame_equal(pl.concat(source.batches(lines.columns, 100)), ORDERS)


def test_a_mark_on_some_orders_first_line_must_not_be_filled_down():
    lines = ORDERS.with_columns(on_first("status", "order").replace("paid", None))
    message = blanks_in(lines, aggregate=WEEKLY | {"where": "status IS NULL"})
    assert "only on the first line of a 'order'" in message and "fill_down" not in message


def test_a_label_on_a_blocks_first_row_is_refused():
    with pytest.raises(DataError, match=r"'sku' is blank in 96%.*fill_down: \[\"sku\"\]"):
        blanks_in(PANEL.with_columns(on_first("sku", "sku")))


def test_a_joined_tables_merged_cells_are_named(tmp_path):
    products = pl.DataFrame({"sku": range(20), "category": [f"c{n // 5}" for n in range(20)]})
    products.with_columns(on_first("category", "category")).write_csv(tmp_path / "products.csv")
    join = {"path": str(tmp_path / "products.csv"), "by": "sku"}
    data = Data(unit="sku", time="t", join=join)
    (warning,) = blank_warnings(prepare_source(frame_source(PANEL), data), data, ["category"])
    assert 'data.join[1].read.fill_down: ["category"]' in warning.message


def test_blanks_that_are_missing_values():
    luck = np.random.default_rng(0).random(PANEL.height)
    luck[0] = 0
    week = pl.col("t").dt.week()
    frame = PANEL.with_columns(
        pl.when(pl.Series(luck) < 0.2).then("sku"),
        item="sku",
        holiday=pl.when(week % 8 == 1).then(pl.format("feast {}", week)),
        state=pl.when(week < 15).then(pl.lit("active")),
        coupon=pl.when(pl.Series(luck) < 0.3).then(pl.format("c{}", ROW)),
        note=pl.when(pl.Series(luck) < 0.98).then(pl.lit("fine")),
    )
    assert not blanks_in(frame, where="coupon IS NULL AND state = 'active'")
