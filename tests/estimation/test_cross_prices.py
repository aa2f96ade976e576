"""`model.cross_prices`, from the indexes to the prices, on shelves with a known matrix."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from polars.testing import assert_frame_equal

import orthopanel
from orthopanel.data.columns import rivals
from orthopanel.design.pair_regression import PairRegression
from orthopanel.errors import ConfigError, DataError
from orthopanel.pricing.cross_matrix import CrossMatrix
from orthopanel.simulation.shelves import Shelves

SHELVES = Shelves(categories=2, items=3, stores=12, weeks=60, pairs="sparse")
SMALL = Shelves(categories=2, items=2, stores=6, weeks=40)
TRUTH = pl.col("truth")


def config(data=None, **model):
    base = SHELVES.config
    sections = {"data": base["data"] | (data or {}), "model": base["model"] | model}
    return sections | {"inference": {"draws": 100}}


def draw(shelves, seed=0):
    return shelves.draw(np.random.default_rng(seed))


def beside_truth(results, drawn):
    pairs = results.cross_effects.join(drawn.true_pairs, on=["product", "rival"], how="left")
    return pairs.with_columns(TRUTH.fill_null(0))


def rmse(pairs, column):
    return pairs.select(((pl.col(column) - TRUTH) ** 2).mean().sqrt()).item()


def covered(pairs, prefix):
    return pairs.select(TRUTH.is_between(f"{prefix}_low", f"{prefix}_high").mean()).item()


def messages(results, code):
    return [each["message"] for each in results.warnings if each["code"] == code]


@pytest.fixture(scope="module")
def drawn():
    return draw(SHELVES)


@pytest.fixture(scope="module")
def results(drawn):
    return orthopanel.fit(drawn.sales, config())


def test_shrunk_pairs_beat_the_unshrunk_and_both_cover(results, drawn):
    pairs = beside_truth(results, drawn)
    assert pairs.height == 12 * 11
    assert rmse(pairs, "shrunk") < 0.7 * rmse(pairs, "estimate")
    assert covered(pairs, "ci") > 0.88
    assert covered(pairs, "shrunk") > 0.9
    assert dict(pairs["nest"].value_counts().iter_rows()) == {"brand": 24, "category": 36, "market": 72}


def test_diversion_is_the_share_of_the_rivals_lost_units(results, drawn):
    units = dict(drawn.sales.group_by("item").agg(pl.col("units").mean()).iter_rows())
    own = results.effects.filter(treatment="log_price", by="item")
    own = {group.split(" / ")[-1]: value for group, value in own.select("group", "shrunk").iter_rows()}
    for row in results.cross_effects.head(11).to_dicts():
        lost = -own[row["rival"]] * units[row["rival"]]
        assert row["diversion"] == pytest.approx(row["shrunk"] * units[row["product"]] / lost)


def test_a_category_answers_less_than_its_products(results, drawn):
    units = drawn.sales.group_by("item").agg(pl.col("units").mean()).sort("item")["units"].to_numpy()
    truth = np.average(drawn.elasticity.sum(axis=2), axis=1, weights=units.reshape(2, -1))
    found = results.nest_effects.filter(by="category")
    assert found["group"].to_list() == ["c0", "c1"]
    assert (abs(found["estimate"] - truth) < 3.5 * found["std_error"]).all()
    assert (found["ci_low"] > results.effects["estimate"][0]).all()


def test_the_pair_regression_is_weighted_least_squares():
    rng = np.random.default_rng(1)
    prices, weight = rng.normal(size=(80, 6, 4)), rng.uniform(0.5, 2, (80, 6)) * (rng.random((80, 6)) > 0.1)
    outcome = prices @ [1.0, 0.5, 0.0, -1.0] + rng.normal(size=(80, 6)) / np.sqrt(weight + (weight == 0))
    precision, score, _ = PairRegression(prices, outcome, weight).evidence()
    rows = weight > 0
    plain = sm.WLS(outcome[rows], prices[rows], weight[rows]).fit()
    assert np.linalg.solve(precision, score) == pytest.approx(plain.params)
    assert np.sqrt(np.linalg.inv(precision).diagonal()) == pytest.approx(plain.bse, rel=0.45)


def test_a_shock_that_markets_share_widens_only_the_common_prices_errors():
    rng = np.random.default_rng(2)
    prices = np.dstack([rng.normal(size=(150, 1, 3)).repeat(30, axis=1), rng.normal(size=(150, 30, 3))])
    outcome = rng.normal(size=(150, 1)) + rng.normal(size=(150, 30))
    error = np.linalg.inv(PairRegression(prices, outcome, np.ones((150, 30))).evidence()[0]).diagonal() ** 0.5
    assert error[:3] == pytest.approx(150**-0.5, rel=0.35)
    assert error[3:].max() < 0.5 * error[:3].min()


def test_one_launch_does_not_pass_for_precision():
    rng = np.random.default_rng(3)
    prices = 0.02 * rng.normal(size=(40, 20, 2))
    prices[0, :, 0] = -1.0
    precision = PairRegression(prices, rng.normal(size=(40, 20)), np.ones((40, 20))).evidence()[0]
    assert precision[0, 0] < precision[1, 1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A ragged panel, run out of core, with the index's lags and names for the products."""
    place, drawn = tmp_path_factory.mktemp("shelves"), draw(replace(SMALL, ragged=0.25))
    sales = drawn.sales.with_columns(name="<b>" + pl.col("item"))
    sales.write_parquet(place / "sales.parquet")
    settings = config({"lags": {"log_price": 1}, "labels": {"item": "name"}}, time_effects=True)
    in_parts = {"output": str(place / "run"), "execution": {"partition_rows": 300}}
    orthopanel.run(settings | in_parts | {"data": settings["data"] | {"path": str(place / "sales.parquet")}})
    return place / "run", sales, settings, drawn


def test_the_indexes_are_share_weighted_sums_of_the_rivals_on_sale(folder):
    run, sales, *_ = folder
    stored = pl.read_parquet(
        run / "1_panel" / "part-*.parquet", columns=["rivals_in_brand", "rivals_in_category"]
    )
    rows = sales.sort("store", "item", "week").with_columns(
        size=(pl.col("price") * pl.col("units")).mean().over("item"),
        move=pl.col("price").log() - pl.col("price").log().mean().over("store", "item"),
    )
    part = pl.col("size") * pl.col("move")
    sums = {name: part.sum().over("store", "week", name) for name in ("category", "brand")}
    sums = {"brand": sums["brand"] - part, "category": sums["category"] - sums["brand"]}
    has_lag = pl.col("week").diff().over("store", "item") == 1
    for name, total in sums.items():
        usual = pl.col("size").sum().over(name) / pl.struct("store", "week").n_unique().over(name)
        expected = rows.select((total / usual).filter(has_lag)).to_series().to_numpy()
        assert stored[f"rivals_in_{name}"].to_numpy() == pytest.approx(expected, abs=1e-10)


def test_partitions_change_nothing_and_the_folder_holds_it_all(folder):
    run, sales, settings, _ = folder
    stored, whole = orthopanel.load(run), orthopanel.fit(sales.reverse(), settings)
    for table in ("cross_effects", "nest_effects"):
        assert_frame_equal(stored.item(table), whole.item(table), abs_tol=1e-4)
    assert stored.cross_effects["rival_label"][0] == "<b>i0001"
    page = (run / "report.html").read_text(encoding="utf-8")
    assert "Nearest rivals" in page
    assert "<b>i0001" not in page
    (picture,) = run.glob("**/cross-prices*.svg")
    assert "i0007" in "".join(ElementTree.parse(picture).getroot().itertext())


def test_prices_that_move_together_are_named_and_their_sum_is_kept(drawn):
    twins, others = pl.col("item").is_in(["i0000", "i0001"]), drawn.sales.filter(item="i0000")
    moves = others.select("store", "week", move=pl.col("price") / drawn.today["price"][0])
    rows = drawn.sales.join(moves, on=["store", "week"])
    change = pl.col("move") * drawn.today["price"][1] / pl.col("price")
    of_twin = rows.filter(item="i0001").select("store", "week", change=change)
    of_each = pl.col("item").replace_strict(drawn.today["item"][:6], drawn.elasticity[0, :, 1], default=0.0)
    sales = rows.join(of_twin, on=["store", "week"]).with_columns(
        price=pl.when(pl.col("item") == "i0001").then(pl.col("price") * pl.col("change")).otherwise("price"),
        units=pl.col("units") * pl.col("change") ** of_each,
    )
    assert sales.filter(twins)["item"].n_unique() == 2
    results = orthopanel.fit(sales, config())
    assert "i0000 + i0001" in messages(results, "prices_move_together")[0]
    pairs = results.cross_effects.filter(product="i0000", rival="i0001").row(0, named=True)
    assert pairs["estimate"] is None
    own = results.cross_effects.filter(rival="i0000")["rival_elasticity"][0]
    assert own + pairs["shrunk"] == pytest.approx(drawn.elasticity[0, 0, :2].sum(), abs=0.4)


def test_time_effects_give_way_to_chain_wide_indexes_unless_they_are_asked_for():
    drawn = draw(replace(SMALL, chain_wide=1.0, weeks=80))
    seasons = drawn.sales.with_columns(pl.col("units") * (pl.col("week") / 3).sin().exp())
    auto, asked = (orthopanel.fit(seasons, config(time_effects=each)) for each in ("auto", True))
    assert "rivals_in_market" in auto.summary["treatments"]
    assert not auto.summary["time_effects"]
    assert "rivals_in_market" not in asked.summary["treatments"]
    assert "share only the market" in messages(asked, "rivals_absorbed")[0]
    assert covered(beside_truth(asked, drawn), "shrunk") > 0.85


def test_it_combines_with_regular_prices_horizons_and_item_by_period_effects(drawn):
    cut = np.where(np.random.default_rng(4).random(drawn.sales.height) < 0.15, 0.8, 1.0)
    sales = drawn.sales.with_columns(
        base="price", price=pl.col("price") * cut, units=pl.col("units") / cut**5
    )
    data = {"promotions": {"price": "price", "regular": "base"}, "lags": {"log_discount": 1}}
    model = {"treatment": ["log_regular_price", "log_discount"], "horizons": 1, "time_effects": ["item"]}
    results = orthopanel.fit(sales, config(data, **model))
    pairs = beside_truth(results, drawn)
    assert covered(pairs, "shrunk") > 0.9
    # Nothing lingers here, so the lasting effects are those of the same week.
    assert rmse(pairs, "lasting") < 0.7 * rmse(pairs, "estimate")
    assert (pairs["lasting"] != pairs["shrunk"]).all()
    assert results.item("cross_model").effect == pytest.approx(pairs["lasting"].to_numpy())


def test_counts_with_zeros_work_under_the_log_link(drawn):
    counts = np.random.default_rng(5).poisson(drawn.sales["units"].to_numpy() / 10)
    results = orthopanel.fit(
        drawn.sales.with_columns(units=counts), config(outcome="units", outcome_link="log")
    )
    pairs = beside_truth(results, drawn)
    assert (counts == 0).any()
    assert covered(pairs, "ci") > 0.88
    assert pairs.filter(nest="brand")["shrunk"].mean() == pytest.approx(
        pairs.filter(nest="brand")["truth"].mean(), abs=0.12
    )


def test_a_large_market_is_narrowed_to_its_nests(monkeypatch):
    monkeypatch.setattr(rivals, "MOST_RIVALS", 5)
    results = orthopanel.fit(draw(SMALL).sales, config())
    assert set(results.cross_effects["nest"]) == {"category", "brand"}
    assert "rivals_within_nests" in [each["code"] for each in results.summary["notes"]]


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        ({"brand": pl.col("week") // 20}, {}, "'brand' changes within a unit"),
        ({"brand": pl.col("store") % 2}, {}, "in more than one 'brand'"),
        ({"brand": pl.when(pl.col("item") != "i0001").then("brand")}, {}, "'brand' is missing for 6 units"),
        ({}, {"market": []}, "several units are one product in one market"),
        ({"shelf": "item"}, {"market": ["store", "shelf"]}, "no product has a rival"),
        ({}, {"nests": ["aisle"]}, "no column 'aisle'"),
        ({}, {"nests": ["item"]}, "name the product and each nest once"),
    ],
)
def test_a_tree_that_is_none_is_refused(change, settings, words):
    tree = SHELVES.config["model"]["cross_prices"] | settings
    with pytest.raises((ConfigError, DataError), match=words):
        orthopanel.fit(draw(SMALL).sales.with_columns(**change), config(cross_prices=tree))


def test_one_shop_needs_no_market(drawn):
    sales, today = drawn.sales.filter(store=1), drawn.today.filter(store=1).drop("store")
    results = orthopanel.fit(sales, config(cross_prices={"product": "item", "nests": "category"}))
    prices = orthopanel.price(results, today, price="price", units="units", change="1%").frame
    of_rivals = results.cross_effects.filter(product="i0000")["shrunk"].sum()
    growth = 1.01 ** (prices["elasticity"][0] + of_rivals)
    assert prices["units_change"][0] == pytest.approx(today["units"][0] * (growth - 1))


def test_levels_in_place_of_logarithms_are_refused():
    with pytest.raises(ConfigError, match="needs the logarithms"):
        orthopanel.fit(draw(SMALL).sales, config(outcome="units"))


def test_price_forecasts_with_the_matrix_and_wins_most_of_the_gain(results, drawn):
    names = {"price": "price", "units": "units", "cost": "cost"}
    plan = drawn.today.with_columns(
        new=pl.col("price") * pl.when(store=1, item="i0002").then(1.1).otherwise(1)
    )
    changes = orthopanel.price(results, plan, new_price="new", **names).frame
    effects = results.cross_effects.filter(rival="i0002")
    moved = changes.filter(store=1).join(effects, left_on="item", right_on="product")
    assert moved["units_change"].to_numpy() == pytest.approx(
        (moved["units"] * (1.1 ** moved["shrunk"] - 1)).to_numpy()
    )
    assert (moved["units_change_low"] < moved["units_change"]).all()
    assert changes["elasticity"][2] == pytest.approx(effects["rival_elasticity"][0])
    assert (changes.filter(pl.col("store") > 1)["units_change"] == 0).all()

    rules, usual = {"require": "expected", "stay_in_range": False}, drawn.profit(plan["price"].to_numpy())
    alone = orthopanel.fit(drawn.sales, config(cross_prices=None))
    gains = [
        drawn.profit(orthopanel.price(run, drawn.today, rules=rules, **names).frame["new_price"].to_numpy())
        - usual
        for run in (alone, results)
    ]
    assert gains[1] > 1.5 * max(gains[0], 0)


def test_the_runs_own_list_is_priced_and_a_new_product_is_flagged(results, drawn):
    assert orthopanel.price(results, change="5%").summary["basis"]["pairs"]
    today = drawn.today.with_columns(pl.col("item").replace("i0003", "new"))
    flags = orthopanel.price(results, today, price="price", units="units", change="5%").frame["flag"]
    assert "no cross-price effect is known" in flags[3]


def test_predict_and_audit_speak_of_the_own_price_alone(results, drawn):
    assert (
        orthopanel.predict(results, drawn.today)["treatment"].to_list() == ["log_price"] * drawn.today.height
    )
    audited = orthopanel.audit(draw(SMALL).sales, config(), shifts=2, workers=1)
    assert "rivals_in" not in str(audited["stability"]) and "log_price" in str(audited["stability"])


def test_the_margins_are_those_of_the_pairs_covariance(results):
    model, rng = results.item("cross_model"), np.random.default_rng(6)
    matrix = CrossMatrix.of(
        model, np.tile(np.arange(12), 2), pl.DataFrame({"store": np.repeat([1, 2], 12)}), 2.0
    )
    same_ring = model.ring[:, None] == model.ring
    by_index = (
        model.centre_variance[model.ring] + (model.product[:, None] == model.product) * model.slope_variance
    )
    covariance = np.diag(model.variance) + same_ring * np.outer(model.share, model.share) * by_index

    def margin(weights, steps):
        amounts = (weights.reshape(2, 12)[:, model.product] * steps.reshape(2, 12)[:, model.rival]).sum(
            axis=0
        )
        return 2 * np.sqrt(amounts @ covariance @ amounts)

    weights, steps, one = rng.random(24), rng.normal(size=24), np.eye(24)[5]
    assert matrix.margin_of_total(weights, steps) == pytest.approx(margin(weights, steps))
    assert matrix.margin_on_units(steps)[5] == pytest.approx(margin(one, steps))
    assert matrix.margin_on_sum(weights)[5] == pytest.approx(margin(weights, one))
