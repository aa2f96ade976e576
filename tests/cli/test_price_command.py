import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import yaml
from polars.testing import assert_frame_equal

import orthopanel
from pricing import shops
from small_panels import validation_data

COLUMNS = ("--price", "price", "--units", "units", "--cost", "cost")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, config = tmp_path_factory.mktemp("shop"), shops.config()
    shops.sales().write_parquet(folder / "sales.parquet")
    config["data"]["path"] = "sales.parquet"
    (folder / "shop.yaml").write_text(yaml.safe_dump(config))
    return orthopanel.run(folder / "shop.yaml", output=folder / "run").folder


@pytest.fixture
def today(cli):
    frame = shops.today(np.random.default_rng(0), 12)
    frame.write_csv("today.csv")
    return frame


@pytest.mark.parametrize(
    ("flags", "given"),
    [
        ((), {}),
        (("--change", "-10%"), {"change": -0.1}),
        (("--new-price", "cost"), {"new_price": "cost"}),
        (("--rules", "rules.yaml"), {"rules": {"max_change": 0.2, "endings": [0.49, 0.99]}}),
    ],
)
def test_the_command_gives_what_python_does_from_a_fit(cli, run, today, flags, given):
    Path("rules.yaml").write_text("max_change: 20%\nendings: [0.49, 0.99]\n")
    ran = cli("price", run, "today.csv", *COLUMNS, *flags, "--output", "out.parquet", "--format", "json")
    expected = orthopanel.price(shops.fitted(), today, **shops.COLUMNS, **given)
    assert ran.code == 0, ran.err
    assert_frame_equal(pl.read_parquet("out.parquet"), expected.frame)
    for total in ("units_change", "revenue_change", "profit_change"):
        assert json.loads(ran.out)[total] == pytest.approx(expected.summary[total])
    assert "<table>" in Path("out.html").read_text(encoding="utf-8")


def test_users_text_stays_text(cli, run, today):
    names = ["=1+1", "@SUM(A1)", "<script>alert(1)</script>"] * 4
    today.with_columns(item=pl.Series(names)).write_parquet("today.parquet")
    assert cli("price", run, "today.parquet", *COLUMNS, "--change", "5%", "--output", "out.csv").code == 0
    assert pl.read_csv("out.csv")["item"][:3].to_list() == ["'=1+1", "'@SUM(A1)", names[2]]
    page = Path("out.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;alert(1)" in page and "<script>alert" not in page


def test_only_an_earlier_summary_is_replaced(cli, run, today):
    command = ("price", run, "today.csv", *COLUMNS, "--output")
    assert [cli(*command, "out.csv").code for _ in range(2)] == [0, 0]
    Path("mine.html").write_text("<p>Mine</p>")
    assert cli(*command, "mine.csv").code == 4
    assert Path("mine.html").read_text() == "<p>Mine</p>" and not Path("mine.csv").exists()
    assert cli(*command, "today.csv").code == 2
    assert cli(*command, run / "report.csv").code == 4


def test_a_refusal_names_the_row_and_writes_nothing(cli, run, today):
    today.with_columns(cost=pl.when(pl.col("item") != 7).then("cost")).write_csv("today.csv")
    ran = cli("price", run, "today.csv", *COLUMNS, "--output", "out.csv")
    assert ran.code == 3 and "row 8 (item=7" in ran.err
    assert not list(Path().glob("out.*"))


def test_orange_juice_goes_from_its_raw_files_to_prices(cli):
    sales, costs = (validation_data(f"orange_juice{part}.parquet") for part in ("", "_costs"))
    columns = ("--price", "price", "--units", "move", "--cost", "cost")
    for command in (
        ("init", sales, costs),
        ("run", "orthopanel.yaml", "--set", "report=false"),
        ("price", "runs/orthopanel", sales, "--where", "week = 160", *columns, "--output", "prices.csv"),
    ):
        ran = cli(*command)
        assert ran.code == 0, ran.err
    prices = pl.read_csv("prices.csv")
    assert prices.height == pl.read_parquet(sales).filter(week=160).height
    today, elasticity = pl.col("regular_price"), pl.col("elasticity")
    assert prices.filter(today > pl.col("price"))["flag"].str.contains("on promotion").sum() > 100
    moved = prices.filter(pl.col("new_price") != today)
    best_is_higher = (elasticity >= -1) | (pl.col("cost") * elasticity / (1 + elasticity) > today)
    toward_the_best = (pl.col("new_price") > today) == best_is_higher
    # At regular elasticities near -1.7, these margins are too thin for any cut to be certain.
    assert set(prices["action"]) >= {"raise", "test"}
    assert moved.select((toward_the_best & (pl.col("profit_change_low") > 0)).all()).item()


def test_without_data_the_list_is_the_runs_own(cli, run):
    ran = cli("price", run, "--change", "5%", "--output", "out.parquet")
    assert ran.code == 0, ran.err
    assert_frame_equal(pl.read_parquet("out.parquet"), orthopanel.price(shops.fitted(), change="5%").frame)


@pytest.mark.parametrize("data", [(), ("today.csv", *COLUMNS)])
def test_the_output_never_replaces_the_runs_own_sales(cli, run, today, data):
    sales = run.parent / "sales.parquet"
    before = sales.read_bytes()
    ran = cli("price", run, *data, "--change", "5%", "--output", sales)
    assert ran.code != 0 and "the run's own data" in ran.err and sales.read_bytes() == before


def test_strict_fails_on_a_warning_but_still_writes(cli, run, today):
    command = ("price", run, "today.csv", *COLUMNS, "--strict", "--output", "out.csv")
    today.with_columns(code=pl.lit("1.10"), size=pl.lit("1E5")).write_csv("today.csv")
    ran = cli(*command)
    assert ran.code == 0 and "Cost in profit" in ran.out, ran.err
    assert ",1.10,1E5," in Path("out.csv").read_text()
    pl.concat([today, today]).write_csv("today.csv")
    ran = cli(*command)
    assert ran.code == 3 and "--strict, and 1 warning" in ran.err and pl.read_csv("out.csv").height == 24
