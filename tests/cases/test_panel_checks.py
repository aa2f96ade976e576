"""Columns that do not mean what the model takes them to, and sound data that must pass the same checks."""

import subprocess
import sys
import tempfile

import numpy as np
import polars as pl
import pytest

import orthopanel
from orthopanel.config.loading import parse_config
from orthopanel.data.checks.codes import is_code, rounded_code
from orthopanel.data.checks.sample import RowsToCheck
from orthopanel.data.checks.totals import find_totals
from orthopanel.errors import ConfigError, DataError
from orthopanel.pipeline.checking import check_config
from orthopanel.pipeline.opening import open_frame
from orthopanel.runtime.threads import Threads
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel import load_panel
from orthopanel.store.scratch import scratch_folder
from small_panels import note_codes, validation_data

PRICE, UNITS, SKU = pl.col("price"), pl.col("units"), pl.col("sku")
LOGS = {"y": "ln(units)", "p": "ln(price)"}


def weekly(skus=16, weeks=50, rate=80, elasticity=-2.0, ratios=(1, 1, 0.9, 0.8, 1.1)):
    rng = np.random.default_rng(0)
    sku, week = np.divmod(np.arange(skus * weeks), weeks)
    ratio = rng.choice(ratios, len(sku))
    units = rng.poisson(rate * ratio**elasticity)
    return pl.DataFrame({"sku": sku, "week": week, "price": ((4.5 + sku) * ratio).round(2), "units": units})


def sale_lines(**settings):
    rows = weekly(rate=7, **settings)
    rows = rows[np.repeat(np.arange(rows.height), rows["units"])]
    return rows.with_columns(units=np.random.default_rng(1).choice([1, 1, 1, 2, 3], rows.height))


def scaled(rows, column, factors):
    """Each row gets a level of `column`, mostly the first, and its price is multiplied by its factor."""
    levels = list(factors)
    drawn = pl.Series(column, levels).gather(
        np.random.default_rng(2).choice([0, 0, *range(len(levels))], rows.height)
    )
    return rows.with_columns(drawn, price=(PRICE * pl.Series([factors[n] for n in drawn])).round(2))


def config_of(summed=None, lines_where=None, model=None, **data):
    if summed:
        data["aggregate"] = {"columns": {"units": "sum(units)", "price": summed}, "where": lines_where}
    return {
        "data": {"unit": "sku", "time": "week", "derive": LOGS} | data,
        "model": {"outcome": "y", "treatment": "p"} | (model or {}),
    }


def panel_of(rows, **settings):
    source, plan = open_frame(rows, parse_config(config_of(**settings)))
    return load_panel(source, plan, Workspace(Threads(1), Threads(1), 10**9))


def warned(rows, **settings):
    found = {warning.code: warning.message for warning in panel_of(rows, **settings).warnings}
    return {code: message for code, message in found.items() if code != "many_rows_dropped"}


def with_totals(rows, *groups):
    """Each of `groups` gives the name of the total that a row is part of."""
    rows = rows.with_columns(number=SKU, sku=SKU.cast(pl.String))
    sums = (rows.group_by(each.alias("sku"), "week").agg(PRICE.mean(), UNITS.sum()) for each in groups)
    return pl.concat([rows.drop("number"), *sums])


def region(count):
    return "R" + (pl.col("number") % count).cast(pl.String)


@pytest.mark.parametrize("summed", ["median(price)", "mean(price)", "sum(price * units) / sum(units)"])
def test_a_lines_total_is_named_and_the_advice_mends_it(summed):
    rows = sale_lines().with_columns(price=PRICE * UNITS)
    advice = 'median("price" / "units")'
    assert advice in warned(rows, summed=summed)["not_a_unit_price"]
    assert not warned(rows, summed=advice) and not warned(rows, summed="sum(price) / sum(units)")


def test_a_unit_price_that_is_divided_again_is_named_and_the_advice_mends_it():
    is_total = pl.col("week") > 25
    rows = sale_lines().with_columns(price=pl.when(is_total).then(PRICE * UNITS).otherwise(PRICE))
    assert "do not divide it" in warned(rows, summed="median(price / units)")["not_a_unit_price"]
    assert not warned(rows, summed="median(CASE WHEN week > 25 THEN price / units ELSE price END)")


def test_the_example_is_one_of_the_jumps_that_do_the_harm():
    rows = weekly(ratios=(1, 0.6, 1.2))
    rows = rows.with_columns(price=pl.when(pl.int_range(pl.len()) % 97 == 5).then(9999).otherwise(PRICE))
    assert "9999" in warned(rows)["not_a_unit_price"]


def test_a_periods_total_is_named_without_an_aggregate():
    rows = weekly().with_columns(price=PRICE * UNITS)
    assert "in proportion to 'units'" in warned(rows)["not_a_unit_price"]
    assert not warned(rows, derive=LOGS | {"p": 'ln("price" / "units")'})


@pytest.mark.parametrize(
    ("column", "factors"),
    [("n", {1: 1, 2: 2, 3: 3}), ("n", {None: 1, 2: 1.7, 4: 3.1}), ("price_qty", {0: 1, 2: 1.4})],
)
def test_a_price_for_several_is_named_with_its_count(column, factors):
    rows, advice = scaled(weekly(), column, factors), f'"price" / greatest("{column}", 1)'
    assert advice in warned(rows)["not_a_unit_price"]
    if factors[2] == 2:
        mended = panel_of(rows, derive={"each": advice, "y": "ln(units)", "p": "ln(each)"})
        assert not mended.warnings and mended.spreads["p"].mean == pytest.approx(
            weekly()["price"].log().mean()
        )


@pytest.mark.parametrize(
    ("rows", "summed"),
    [
        (scaled(weekly(), "gone", {1: 1, 2: 2, 3: 3}).drop("gone"), None),
        (weekly().with_columns(price=pl.when(pl.col("week") < 30).then(7.5 * PRICE).otherwise(PRICE)), None),
        (scaled(sale_lines(), "gone", {1: 1, 2: 100}).drop("gone"), "mean(price)"),
        (weekly().with_columns(price=PRICE * (1 + 99 * (pl.int_range(pl.len()) == 77))), None),
    ],
)
def test_jumps_that_no_column_explains_are_named(rows, summed):
    assert "second currency" in warned(rows, summed=summed)["not_a_unit_price"]


@pytest.mark.parametrize(
    ("column", "factors", "code"),
    [
        ("currency", {"EUR": 1, "SEK": 11}, "mixed_currencies"),
        ("Währung", {"Euro": 1, "Franken": 1.07}, "mixed_currencies"),
        ("paid_in", {"USD": 1, "MXN": 17}, "mixed_currencies"),
        ("site", {"de": 1, "au": 1.6}, "not_a_unit_price"),
    ],
)
def test_currencies_are_named_and_either_advice_parts_them(column, factors, code):
    rows, summed = scaled(sale_lines(), column, factors), "median(price)"
    home, abroad = factors
    assert (
        f"{factors[abroad]} times as high where '{column}' is {abroad}" in warned(rows, summed=summed)[code]
    )
    assert not warned(rows, summed=summed, unit=["sku", column])
    assert not warned(rows, summed=summed, lines_where=f"\"{column}\" = '{home}'")


def test_a_control_for_the_currency_is_a_remedy_too():
    rows = scaled(weekly(), "currency", {"EUR": 1, "GBP": 0.85})
    assert set(warned(rows)) == {"mixed_currencies"}
    assert not warned(rows, model={"controls": "currency"}) and not warned(rows, where="currency = 'EUR'")


def test_an_outcome_that_is_money_by_its_values_is_named():
    rows = weekly().select("sku", "week", "price", SALES=(PRICE * UNITS).round(2))
    assert set(warned(rows, derive=LOGS | {"y": 'ln("SALES")'})) == {"revenue_outcome"}
    assert not warned(rows.rename({"SALES": "revenue"}), derive=LOGS | {"y": "ln(revenue)"})


@pytest.mark.parametrize(
    ("rows", "summed"),
    [
        (weekly(ratios=(1, 1, 1, 0.9, 0.5)), None),
        (weekly(ratios=(1, 1, 1, 0.9, 0.5), elasticity=0), None),
        (weekly(rate=1), None),
        # Tiers of price, which sales answer.
        (weekly(ratios=(1, 2)).with_columns(pack=(PRICE / (4.5 + SKU)).round()), None),
        (sale_lines(ratios=(1, 1, 0.9, 0.5)), "median(price)"),
        # Buyers pay in their own money, but prices are in the shop's.
        (scaled(sale_lines(), "currency", {"EUR": 1, "SEK": 1}), "median(price)"),
        (weekly().with_columns(currency=SKU % 2, price=PRICE * (1 + 10 * (SKU % 2))), None),
        (sale_lines().with_columns(price=PRICE * 0.95 ** (UNITS - 1)), "median(price)"),
    ],
)
def test_sound_prices_pass(rows, summed):
    assert not warned(rows, summed=summed)


@pytest.mark.parametrize(
    "codes",
    [
        ["5.01234E+12", "5.01244E+12", "A17"],
        ["5,01234E+12", "12"],
        [5.01234e12, 4.00639e12, 4011.0],
        [5012340000000, 4006390000000],
        [float(f"1.2345678901234{n}e17") for n in range(1, 10)],
    ],
)
def test_rounded_codes_are_seen_however_they_are_stored(codes):
    assert rounded_code(pl.Series(codes))


@pytest.mark.parametrize(
    "codes", [[5012345678900, 4006381333931], [1000, 2000], ["1E5", "2E10"], [10**17 + n for n in range(40)]]
)
def test_whole_codes_pass(codes):
    assert rounded_code(pl.Series(codes)) is None


def test_rounded_codes_are_named_in_sums_in_groups_and_as_the_cause_of_repeats():
    barcode = pl.format("5.0123{}E+12", SKU // 2)
    assert (
        "5.01230E+12" in warned(sale_lines().with_columns(sku=barcode), summed="min(price)")["rounded_codes"]
    )
    assert "rounded_codes" in warned(weekly().with_columns(ean=barcode), model={"hierarchy": "ean"})
    with pytest.raises(DataError, match=r"Duplicate rows.*spreadsheet"):
        panel_of(weekly().with_columns(sku=barcode))


def test_a_code_in_the_unit_makes_groups_and_any_other_is_named():
    rows = weekly().with_columns(dept_no=10 + 7 * (SKU % 3), pack_size=6 * (1 + SKU % 3))
    panel = panel_of(rows, model={"heterogeneity": ["sku", "dept_no", "pack_size"]})
    assert panel.groupings["sku"].size == 16 and "code_as_label" in {note.code for note in panel.notes}
    assert [(each.code, each.message[:9]) for each in panel.warnings] == [("code_as_number", "'dept_no'")]
    assert not warned(rows, model={"heterogeneity": "dept_no"}, categorical="dept_no")
    assert "code_as_number" in warned(rows.rename({"sku": "k"}), unit="k", model={"heterogeneity": "k"})
    assert all(map(is_code, ["EAN13", "store_nbr", "PRODUCTCODE", "vendorId"]))
    assert not any(map(is_code, ["store_size", "week_no", "visit_number", "household_income", "x1"]))


@pytest.mark.parametrize(
    ("rows", "totals"),
    [
        (with_totals(weekly(), pl.lit("Nation")), {"Nation"}),
        (with_totals(weekly(), region(3)), {"R0", "R1", "R2"}),
        (with_totals(weekly(), region(2), pl.lit("Nation")), {"R0", "R1", "Nation"}),
        (with_totals(weekly(), region(2)).filter(SKU != "R1"), {"R0"}),
        (with_totals(weekly(skus=90, weeks=20), region(2)), {"R0", "R1"}),
    ],
)
def test_totals_are_found_by_their_sums_and_the_advice_removes_them(rows, totals):
    found = panel_of(rows).price_history.totals
    assert set(found.levels["sku"]) == totals
    assert set(rows.filter(found.covers(rows))["sku"]) == totals
    assert not warned(rows, where=warned(rows)["total_among_units"].split("data.where: ")[1])


def test_totals_in_a_price_list_need_a_sum_or_a_great_size_beside_their_name():
    def found(names, units):
        totals = find_totals(pl.DataFrame({"brand": names}), ["brand"], pl.Series(units))
        return totals and totals.levels["brand"]

    assert found([*"abcd", "UK"], [3, 5, 11, 7, 26]) == ["UK"]
    assert found([*"abcd", "North total", "South total"], [3, 5, 11, 7, 8, 18]) == [
        "South total",
        "North total",
    ]
    assert found([*"abcd", "TOTAL UK"], [3, 5, 11, 7, 90]) == ["TOTAL UK"]
    assert found([*"abcd", "Total"], [3, 5, 11, 7, 14]) is None


def test_the_avocados_total_and_its_regions_are_named():
    data = {"unit": ["region", "type"], "time": "date", "path": str(validation_data("avocado.csv"))}
    config = config_of(**data, derive={"y": "ln(totalvolume)", "p": "ln(avgprice)"})
    said = {each["code"]: each["message"] for each in check_config(parse_config(config))["warnings"]}
    assert (
        "TotalUS is the sum of West" in said["total_among_units"] and "'Plains'" in said["total_among_units"]
    )


def test_the_verdicts_are_the_same_out_of_core(tmp_path):
    rows = scaled(with_totals(weekly(skus=30), region(2)), "n", {1: 1, 3: 3})
    rows.sample(fraction=1, shuffle=True, seed=0).write_parquet(tmp_path / "rows.parquet", row_group_size=400)
    config = config_of(path=str(tmp_path / "rows.parquet"))
    whole, parts = (
        check_config(parse_config(config | {"execution": execution}))
        for execution in ({}, {"memory_limit": "1MB", "partition_rows": 200})
    )
    assert whole["memory"]["in_memory"] and not parts["memory"]["in_memory"]
    assert whole["warnings"] == parts["warnings"] and len(whole["warnings"]) == 2


def test_a_sample_of_lines_does_not_depend_on_the_batches(monkeypatch):
    monkeypatch.setattr("orthopanel.data.checks.sample.SAMPLE_ROWS", 300)
    monkeypatch.setattr("orthopanel.data.checks.sample._MOST_LINES", 2_000)
    rows, drawn = sale_lines().sort("week", maintain_order=True), []
    for size in (rows.height, 701):
        sample = RowsToCheck(["sku"], rows.height)
        for batch in rows.iter_slices(size):
            sample.add(batch)
        drawn.append(sample.rows)
    assert drawn[0].equals(drawn[1]) and drawn[0].height == 300 and drawn[0]["sku"].n_unique() <= 4


@pytest.mark.parametrize(
    "derive",
    [
        {"y": "ln(units + 1)"},
        {"y": "log10(0.5 + units)"},
        {"y": "log1p(units)"},
        {"y": "ln(greatest(units, 1))"},
        {"more": "units + 1", "y": "ln(more)"},
    ],
)
def test_a_shifted_logarithm_names_the_log_link_unless_counts_are_large(derive):
    derive = derive | {"p": "ln(price)"}
    assert "model.outcome_link: log" in warned(weekly(rate=2), derive=derive)["shifted_logarithm"]
    assert not warned(weekly(rate=500), derive=derive)


def supplied():
    rng, rows = np.random.default_rng(3), weekly().select("sku", "week")
    supplier, hidden = rng.integers(0, 3, rows.height), rng.normal(0, 0.2, rows.height)
    p = np.array([0, 0.3, -0.2])[supplier] + hidden
    names = np.array(["Ames", "O'Neil", "Zhou"])[supplier]
    return rows.with_columns(
        code=supplier, name=names, p=p, y=-2 * p + hidden + rng.normal(0, 0.1, rows.height)
    )


@pytest.mark.parametrize(("instrument", "data"), [("name", {}), ("code", {"categorical": "code"})])
def test_a_label_as_an_instrument_equals_its_indicators(instrument, data):
    by_hand = config_of(derive={"a": "code = 0", "b": "code = 1"}, model={"instruments": ["a", "b"]})
    results = orthopanel.fit(supplied(), config_of(derive={}, model={"instruments": instrument}, **data))
    estimate = results.effects["estimate"][0]
    assert estimate == pytest.approx(orthopanel.fit(supplied(), by_hand).effects["estimate"][0], abs=0.01)
    assert estimate == pytest.approx(-2, abs=0.15) and "instrument_indicators" in note_codes(results)


def test_an_instruments_levels_are_those_of_the_rows_in_use():
    week, name = pl.col("week"), pl.col("name")
    rows = supplied().with_columns(name=pl.when(week == 0).then(pl.lit("Early")).when(week != 9).then(name))
    settings = {"derive": {}, "model": {"instruments": "name"}}
    panel = panel_of(rows, lags={"y": 1}, where="name <> 'Zhou' OR name IS NULL", **settings)
    assert len(panel.roles.instruments) == 1 and sum("missing" in why for why in panel.dropped) == 1
    with pytest.raises(DataError, match="800 level"):
        panel_of(rows.with_columns(name=pl.format("s{}-{}", SKU, week)), **settings)
    with pytest.raises(DataError, match="must hold numbers, but holds 'oops'"):
        panel_of(rows.with_columns(name=week.cast(pl.String).replace("3", "oops")), **settings)
    with pytest.raises(ConfigError, match="Make an indicator"):
        panel_of(rows, derive={}, lags={"name": 1}, model={"instruments": "name_lag1"})


def test_the_folder_of_a_killed_command_goes_with_the_next_and_a_live_one_stays(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    script = "from orthopanel.store.scratch import *\nwith scratch_folder(True): print(flush=True); input()"
    (tmp_path / "orthopanel-notes").mkdir()

    def left():
        with scratch_folder(False):
            return len(list(tmp_path.iterdir()))

    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as live:
        live.stdout.readline()
        assert left() == 2
        live.kill()
    assert left() == 1
