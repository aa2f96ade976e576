"""`data.promotions` finds the regular price, and gives the same split however the rows arrive."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

import orthopanel
from batch.jobs import Job, assert_same
from batch.panels import ORDERS, STREAMED, make_retail_panel, retail_settings
from orthopanel.auditing.shifting import moved_columns
from orthopanel.config.loading import apply_overrides, parse_config
from orthopanel.data.columns.regular_prices import infer_regular_prices, longest_promotion
from orthopanel.errors import ConfigError, DataError
from orthopanel.pipeline.opening import open_frame
from orthopanel.runtime.threads import Threads
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel import load_panel
from small_panels import assert_rows_add_up, assert_same_results, note_codes, validation_data, warning_codes

SALES = make_retail_panel()
SPLIT = ["log_regular_price", "log_discount"]


def path(*runs):
    """Pairs of a price and the periods that it lasts."""
    return np.repeat(np.array(runs[::2], dtype=float), runs[1::2])


def inferred(prices, flagged=None, longest=8):
    flagged = np.zeros(len(prices), dtype=bool) if flagged is None else flagged
    return infer_regular_prices(np.zeros(len(prices), dtype=np.int64), prices, flagged, longest)


def config(*overrides):
    settings = retail_settings()
    del settings["data"]["path"]
    return apply_overrides(settings, overrides)


def panel_of(frame, *overrides):
    source, plan = open_frame(frame, parse_config(config(*overrides)))
    return load_panel(source, plan, Workspace(Threads(1), Threads(1), 10**9))


def split_of(prices, *overrides, **columns):
    """The model's rows for one unit with these prices."""
    count = len(prices)
    keys = {"store": 1, "item": "a", "category": "b", "week": range(count), "units": range(1, count + 1)}
    frame = pl.DataFrame(keys | {"price": prices} | columns)
    panel = panel_of(frame, "data.lags={}", *overrides)
    rows = pl.concat(part.load() for part in panel.parts)
    return rows.with_columns(regular=pl.col("log_regular_price").exp().round(6)), panel


@pytest.mark.parametrize(
    ("prices", "regular"),
    [
        pytest.param((4, 12, 3, 1, 4, 5, 2, 3, 4, 12), (4, 33), id="dips"),
        pytest.param((4, 12, 3, 8, 4, 12), (4, 32), id="the longest promotion"),
        pytest.param((4, 12, 3, 9, 4, 12), (4, 12, 3, 9, 4, 12), id="a longer dip"),
        pytest.param((4, 12, 5, 12, 4.9, 12), (4, 12, 5, 12, 4.9, 12), id="steps"),
        pytest.param((4, 12, 3, 2, 5, 12), (4, 13, 5, 13), id="a rise that a promotion hides"),
        pytest.param((4, 12, 2, 2, 3, 12), (4, 13, 3, 13), id="a cut that a promotion hides"),
        pytest.param((4, 12, 40, 1, 4, 12), (4, 25), id="a spike"),
        pytest.param((4, 12, 3, 4), (4, 16), id="a cut in the last periods"),
        pytest.param((4, 12, 3, 5), (4, 12, 3, 5), id="a longer cut at the end"),
        pytest.param((4, 12, 5, 1), (4, 12, 5, 1), id="a rise in the last period"),
        pytest.param((3, 4, 4, 12), (4, 16), id="a launch offer"),
        pytest.param((4, 2, 3, 3) * 6 + (4, 2), (4, 32), id="mostly on promotion"),
        pytest.param((4, 1), (4, 1), id="one period"),
    ],
)
def test_dips_are_filled_and_steps_are_kept(prices, regular):
    assert inferred(path(*prices)).tolist() == path(*regular).tolist()


def test_noise_makes_no_steps_and_hides_none():
    regular = path(4, 40, 4.6, 40)
    paid = regular * np.where(np.arange(80) % 9 == 2, 0.75, 1)
    found = inferred(paid * np.exp(np.random.default_rng(0).normal(0, 0.015, 80)))
    assert len(set(found)) == 2 and found == pytest.approx(regular, rel=0.015)


def test_a_flagged_dip_may_last_longer_but_not_for_ever():
    for length, expected in ((20, 4), (40, 3)):
        prices = path(4, 12, 3, length, 4, 12)
        assert inferred(prices, prices < 4)[20] == expected


def test_units_do_not_see_each_other():
    prices = path(4, 12, 3, 2, 4, 12)
    found = infer_regular_prices(np.repeat([0, 1, 2], [12, 2, 12]), prices, prices < 0, 8)
    assert found.tolist() == prices.tolist()


def test_unusable_prices_and_gaps_are_skipped_and_counted():
    prices = [*[4.0] * 10, 0.0, None, -1.0, 3.0, *[4.0] * 6, *[5.0] * 10]
    rows, panel = split_of(prices, week=[*range(16), *range(30, 44)])
    assert rows["regular"].to_list() == [4] * 17 + [5] * 10
    assert rows["log_discount"].to_list() == pytest.approx([0] * 10 + [np.log(0.75)] + [0] * 16)
    assert sum(panel.dropped.values()) == 3


@pytest.mark.parametrize(
    ("step", "column", "periods"),
    [("1", "week", 8), ("1", "t", 8), ("1", "day", 56), ("7", "day", 8), ("1", "month_id", 2)],
)
def test_numbered_periods_count_as_their_columns_name_says(step, column, periods):
    assert longest_promotion(step, column) == periods


@pytest.mark.parametrize(
    ("times", "longest"),
    [
        ([date(2024, 1, 1) + timedelta(days=day) for day in range(160)], 56),
        ([date(2024, 1, 1) + timedelta(weeks=week) for week in range(160)], 8),
        ([date(2000 + month // 12, month % 12 + 1, 1) for month in range(160)], 2),
    ],
    ids=["days", "weeks", "months"],
)
def test_a_promotion_lasts_up_to_eight_weeks_on_any_calendar(times, longest):
    prices = path(4, 10, 3, longest, 4, 20, 3, longest + 1, 4, 129 - 2 * longest)
    rows, panel = split_of(prices, week=times)
    assert panel.price_history.longest == longest
    assert ((rows["log_discount"] < 0).sum(), (rows["regular"] == 3).sum()) == (longest, longest + 1)


def test_longest_moves_the_line_between_a_promotion_and_a_step():
    prices = path(4, 20, 3, 12, 4, 20, 2, 1, 5, 20)
    lowest = [split_of(prices, f"data.promotions.longest={each}")[0]["regular"].min() for each in (11, 12)]
    assert lowest == [3, 4]


def test_a_given_column_is_used_as_it_is_unless_smoothed():
    prices, base = path(4, 10, 3, 2, 4, 10, 5, 10), path(4, 5, 3.8, 1, 4, 16, 5, 10)
    rows, _ = split_of(prices, "data.promotions.regular=base", base=base)
    assert rows["regular"].to_list() == base.tolist()
    # A price above the regular one is no discount.
    assert rows["log_discount"][5] == 0
    rows, _ = split_of(prices, "data.promotions.regular=base", "data.promotions.smooth=true", base=base)
    assert rows["regular"].to_list() == path(4, 22, 5, 10).tolist()


def test_a_files_own_regular_price_is_used_only_if_it_is_named():
    prices, own = path(4, 10, 3, 2, 4, 10, 5, 10), path(6, 22, 7, 10)
    for smooth in ("false", "true"):
        named = ("data.promotions.regular=regular_price", f"data.promotions.smooth={smooth}")
        rows, panel = split_of(prices, *named, regular_price=own)
        assert rows["regular"].to_list() == own.tolist()
        assert "column_replaced" not in [note.code for note in panel.notes]
    rows, panel = split_of(prices, regular_price=own)
    assert rows["regular"].max() == 5 and "column_replaced" in [note.code for note in panel.notes]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("ad", (False, True)),
        ("ad", (0, 2)),
        ("ad", (0.0, 0.5)),
        ("on_promotion", (False, True)),
        ("on_promotion", (0, 1)),
    ],
)
def test_flags_mark_promotions_and_become_controls(name, values):
    prices, flag = path(4, 10, 3, 2, 4, 10, 5, 10), [values[week == 3] for week in range(32)]
    rows, panel = split_of(prices, f"data.promotions.flags=[{name}]", **{name: flag})
    assert [name] in [control.columns for control in panel.roles.controls]
    assert rows[name].to_list() == list(map(float, flag))
    assert panel.price_history.paths["on_promotion"].arg_true().to_list() == [3, 10, 11]
    # The weight is a tenth where `on_promotion` holds. A flag of that name is left as it is.
    assert (rows["w"] < 1).arg_true().to_list() == ([3] if name == "on_promotion" else [3, 10, 11])


def test_a_row_with_a_missing_flag_is_dropped_and_counted():
    flag = [None, True, *[False] * 30]
    rows, panel = split_of(path(4, 10, 3, 2, 4, 10, 5, 10), "data.promotions.flags=[ad]", ad=flag)
    assert panel.dropped == {"missing value (ad)": 1} and rows["regular"][0] == 4


def test_the_split_sees_the_rows_that_where_removes():
    rows, _ = split_of(path(4, 10, 3, 4, 4, 10, 5, 10), "data.where=week > 9 AND week <> 14")
    assert rows["regular"][0] == 4 and rows.height == 23


def test_the_split_follows_a_join_and_an_aggregate(tmp_path):
    keys, monday = ["store", "item", "week"], pl.date(2024, 1, 1) + pl.duration(weeks="week")
    weekly = SALES.with_columns(week=monday)
    weekly.select(*keys, "base").write_parquet(tmp_path / "base.parquet")
    half = weekly.drop("base").with_columns(pl.col("units") / 2)
    lines = pl.concat([half, half]).with_columns(revenue=pl.col("units") * pl.col("price")).drop("price")
    sums = {"units": "sum(units)", "price": "sum(revenue) / sum(units)", "base": "max(base)"}
    for regular in ("auto", "base"):
        settings = config(f"data.promotions.regular={regular}")
        raw = {
            "join": [{"path": str(tmp_path / "base.parquet"), "by": keys}],
            "aggregate": {"period": "week", "columns": sums},
        }
        summed = orthopanel.fit(lines, settings | {"data": settings["data"] | raw})
        assert_same_results(summed, orthopanel.fit(weekly, settings), 1e-7)


@pytest.mark.parametrize(
    "memory",
    [[*STREAMED, "execution.partition_rows=500"], ["execution.partition_rows=700"]],
    ids=["disk", "partitions"],
)
def test_partitions_and_the_disk_change_nothing(tmp_path, memory):
    expected = Job(tmp_path / "whole", SALES, retail_settings()).run()
    other = Job(tmp_path / "other", ORDERS["shuffled"](SALES), retail_settings())
    assert_same(other.run(*memory), expected, 1e-8)
    assert expected.item("price_history").latest.height == 36


def test_a_run_gives_both_elasticities_and_predicts_them(tmp_path):
    results = Job(tmp_path, SALES, retail_settings()).run()
    assert_rows_add_up(results)
    assert "regular_price" in note_codes(results) and "price_above_regular" not in warning_codes(results)
    predicted = orthopanel.predict(results, SALES.select("category").unique().sort("category"))
    assert predicted["treatment"].unique().sort().to_list() == sorted(SPLIT)
    assert predicted.sort("treatment", "category")["estimate"].to_list() == pytest.approx(
        results.effects.filter(by="category").sort("treatment", "group")["estimate"].to_list()
    )


def test_predict_rebuilds_a_modifier_that_needs_the_split():
    # The regular price of the week before, which is known for every row but each unit's first.
    overrides = ("data.lags={log_regular_price: 1}", "model.heterogeneity=[log_regular_price_lag1]")
    results = orthopanel.fit(SALES, config(*overrides, "model.treatment=log_discount", "data.weight=null"))
    predicted = orthopanel.predict(results, ORDERS["shuffled"](SALES.drop("units")))
    assert predicted["estimate"].count() == results.summary["rows_used"]
    assert predicted["estimate"].mean() == pytest.approx(results.effects["estimate"][0])


def test_the_placebo_moves_sales_and_leaves_the_split_in_place():
    frame = SALES.with_columns(
        revenue=pl.col("price") * pl.col("units"), ad=pl.col("week") % 7 == pl.col("store")
    )
    settings = config("data.promotions.flags=[ad]", "data.promotions.price=paid")
    settings["data"]["derive"] = {"paid": "revenue / units"} | settings["data"]["derive"]
    assert moved_columns(open_frame(frame, parse_config(settings))[1]) == ["y"]
    placebo = orthopanel.audit(frame, settings, shifts=2, workers=1)["placebo"]
    assert (placebo["failed_refits"], placebo["tests"]) == (0, 8) and placebo["false_alarms"] < 4


def test_swapped_columns_are_warned_of():
    panel = panel_of(SALES, "data.promotions={price: base, regular: price}", f"model.treatment={SPLIT[0]}")
    assert "price_above_regular" in [warning.code for warning in panel.warnings]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.promotions={regular: base}", r"data\.promotions\.price"),
        ("data.promotions.price=prise", r"data\.promotions: no column 'prise'.*price"),
        ("data.promotions.regular=bse", r"data\.promotions: no column 'bse'.*base"),
        ("data.promotions.flags=[ad]", r"data\.promotions: no column 'ad'"),
        ("data.promotions.regular=price", "regular names the price itself"),
        ("data.promotions.price=regular_price", "cannot be called regular_price"),
        ("data.promotions.longest=0", r"data\.promotions\.longest"),
        ("data.promotions.price=category", "category"),
        ("data.promotions.regular=category", "category"),
        ("data.promotions.flags=[category]", "category"),
        ("data.promotions.flags=[price]", "flags"),
        ("data.derive.log_discount=ln(price)", "exists already"),
        ("data.derive.price=regular_price * 2", "price"),
        ("data.others_mean={log_regular_price: [store]}", "cannot average"),
        ("data.time=null", r"data\.time"),
    ],
)
def test_bad_settings_are_refused_by_name(override, message):
    with pytest.raises((ConfigError, DataError), match=message):
        panel_of(SALES, "data.lags={}", override)


def assert_agrees(frame, data, model, clusters, reference):
    settings = {"data": data, "model": model | {"outcome": "y", "treatment": SPLIT}}
    results = orthopanel.fit(frame, settings | {"inference": {"cluster": clusters, "draws": 200}})
    for estimate, (value, error) in zip(results.effects["estimate"], reference, strict=True):
        assert abs(estimate - value) < 2 * error


@pytest.mark.parametrize(
    ("cells", "reference"),
    [("category", [(-1.705, 0.058), (-1.653, 0.048)]), ("upc_id", [(-1.250, 0.060), (-1.087, 0.065)])],
)
def test_frat_agrees_with_a_plain_regression(cells, reference):
    products = pl.read_parquet(validation_data("frat_products.parquet"), columns=["upc_id", "category"])
    frame = pl.read_parquet(validation_data("frat_sales.parquet")).join(products, on="upc_id")
    split = {"price": "price", "regular": "base_price", "flags": ["feature", "display"]}
    data = {"unit": ["store_id", "upc_id"], "time": "week", "derive": {"y": "ln(units)"}, "promotions": split}
    assert_agrees(frame, data, {"window": 26, "time_effects": [cells]}, ["store_id", "week"], reference)


def test_stallion_agrees_with_a_plain_regression():
    frame = pl.read_parquet(validation_data("stallion.parquet"))
    split = {"price": "price_actual", "regular": "price_regular"}
    data = {"unit": ["agency", "sku"], "time": "date", "derive": {"y": "ln(volume)"}, "promotions": split}
    reference = [(-0.79, 0.36), (-0.65, 0.17)]
    assert_agrees(frame, data, {"window": "all", "time_effects": True}, ["agency"], reference)
