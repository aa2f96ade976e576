"""When `init` proposes cross prices."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import orthopanel
from cli.shop import drafted
from orthopanel.config.loading import load_config
from orthopanel.simulation.retailer import Retailer
from orthopanel.simulation.shelves import Shelves

SALES = Shelves(categories=2, items=3, stores=8, weeks=60).draw(np.random.default_rng(0)).sales


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_rivals_that_take_sales_switch_it_on_with_an_effect_for_each_item(cli):
    SALES.write_parquet("sales.parquet")
    assert "yes: sales follow the rivals' mean price" in cli("init", "sales.parquet").out
    results = orthopanel.run("orthopanel.yaml")
    model = results.config["model"]
    assert model["cross_prices"] == {"market": ["store", "category"], "product": "item", "nests": ["brand"]}
    assert model["hierarchy"] == ["category", "item"] and results.cross_effects.height == 12 * 5


@pytest.mark.parametrize("gain", [0.0, 3.0])
def test_with_promotions_it_goes_by_the_regular_prices(gain):
    drawn = Retailer(items=12, categories=3, stores=10, local_changes=1.0).draw(np.random.default_rng(0))
    own = pl.col("regular").log()
    rivals = ((own.sum() - own) / 3).over("store", "category", "week")
    sales = drawn.sales.with_columns(regular=drawn.regular).with_columns(
        units=(pl.col("units") * (gain * (rivals - rivals.mean())).exp()).ceil()
    )
    draft, config = drafted(sales.rename({"regular": "base_price"}))
    assert config.data.promotions and bool(config.model.cross_prices) == bool(gain)
    assert ("  # cross_prices: {market: [store, category], product: item" in draft.text) == (not gain)


def test_one_product_has_no_rivals():
    assert "cross_prices" not in drafted(SALES.filter(item="i0000").drop("item"))[0].text


def test_rows_outside_the_sample_can_leave_it_a_comment(cli, monkeypatch):
    # As if the sample had missed the unit that lacks its brand.
    monkeypatch.setattr("orthopanel.starter.rivals._find_nests", lambda columns, *_: columns[:2])
    is_one_unit = (pl.col("store") == 1) & (pl.col("item") == "i0000")
    SALES.with_columns(brand=pl.when(~is_one_unit).then("brand")).write_parquet("sales.parquet")
    ran = cli("init", "sales.parquet")
    assert ran.code == 0 and "'brand' is missing for 1 units" in ran.err
    assert load_config(Path("orthopanel.yaml"), []).model.cross_prices is None
