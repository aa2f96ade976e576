"""A plan's arms, its times, what it promises, and what it refuses."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

import orthopanel
from experiments.chains import CONFIG, HISTORY, WEEKS, codes, draw_chain, history, under
from orthopanel.config.loading import parse_config
from orthopanel.experiments.opening import open_for_test, open_table
from orthopanel.experiments.reading import measure_test
from orthopanel.experiments.rehearsal import draw_arms
from orthopanel.simulation.shelves import Shelves

SALES = draw_chain()


def plan(sales=SALES, config=CONFIG, **asked):
    return orthopanel.plan_experiment(history(sales), config, **{"by": "store", "periods": WEEKS} | asked)


def test_every_stratum_has_each_arm_equally_and_a_seed_fixes_the_draw():
    made = plan()
    assert made.frame["store"].to_list() == list(range(1, 25))
    assert made.frame.group_by("stratum", "change").len()["len"].to_list() == [2] * 12
    assert set(made.frame["change"]) == {-0.05, 0.0, 0.05} and not made.warnings
    assert made.frame.select("start", "end").unique().rows() == [("31", "36")]
    assert plan(step=0.05).frame.equals(made.frame) and not plan(seed=1).frame.equals(made.frame)


def test_stores_are_matched_with_those_like_them():
    sales = draw_chain(stores=12).with_columns(pl.col("units") * (1 + 9 * (pl.col("store") % 2)))
    sales = sales.with_columns(pl.col("units") * (0.3 * pl.col("week").sin() * (pl.col("store") % 2)).exp())
    strata = plan(sales).frame.group_by("stratum").agg((pl.col("store") % 2).n_unique())
    assert strata["store"].to_list() == [1, 1]


def test_the_promised_error_is_the_spread_over_draws_of_the_arms():
    misses, errors, promised = [], [], []
    for seed in range(6):
        sales = draw_chain(seed).with_columns(category=pl.lit("jam"))
        made = plan(sales)
        promised.append(made.summary["expected_std_error"])
        for draw in range(10):
            arms = made.frame.with_columns(change=0.05 * draw_arms(made.frame["stratum"].to_numpy(), draw))
            with open_for_test(parse_config(CONFIG), under(arms, sales), False) as opened:
                found = measure_test(opened, open_table(arms)).record["elasticity"]
            misses.append(found["estimate"] + 2)
            errors.append(found["std_error"])
    real = np.sqrt(np.mean(np.square(misses)))
    assert np.mean(promised) == pytest.approx(real, rel=0.25)
    assert np.mean(errors) == pytest.approx(real, rel=0.25)
    assert abs(np.mean(misses)) < 3 * real / np.sqrt(len(misses))


def test_a_larger_step_and_a_longer_test_are_more_precise_and_the_cost_follows_the_elasticity():
    made = plan()
    summary, options = made.summary, pl.DataFrame(made.summary["options"])
    errors = options.sort("step", "periods")["expected_std_error"].to_numpy().reshape(3, 3)
    assert (np.diff(errors, axis=1) < 0).all()
    assert errors[1] == pytest.approx(errors[0] / 2, rel=0.01)
    recent = history(SALES).filter(pl.col("week") > HISTORY - summary["baseline_periods"])
    factor = (1 + pl.col("change")) ** summary["assumed_elasticity"] - 1
    gained = recent.join(made.frame, on="store").select((pl.col("units") * factor).sum()).item()
    assert summary["units_change"] == pytest.approx(gained * WEEKS / summary["baseline_periods"])
    assert summary["assumed_elasticity"] == pytest.approx(-3, abs=0.2)


MONDAY = date(2023, 6, 5)


@pytest.mark.parametrize(
    ("spelled", "first", "last"),
    [
        (lambda week: MONDAY + timedelta(weeks=week - 1), "2024-01-01", "2024-02-05"),
        (lambda week: f"{MONDAY + timedelta(weeks=week - 1):%d.%m.%Y}", "01.01.2024", "05.02.2024"),
        (lambda week: f"{MONDAY + timedelta(weeks=week - 1):%G-W%V}", "2024-W01", "2024-W06"),
        (lambda week: int(f"{MONDAY + timedelta(weeks=week - 1):%G%V}"), "202401", "202406"),
        (lambda week: f"{2021 + (week + 5) // 12}-{(week + 5) % 12 + 1:02d}", "2024-01", "2024-06"),
    ],
)
def test_times_are_spelled_as_the_column_is_and_are_read_back(spelled, first, last):
    def respelled(sales):
        return sales.with_columns(week=pl.Series([spelled(week) for week in sales["week"]]))

    made = orthopanel.plan_experiment(respelled(history(SALES)), CONFIG, by="store", periods=WEEKS)
    assert (made.summary["start"], made.summary["end"]) == (first, last)
    sales = under(made.frame.with_columns(start=HISTORY + 1, end=HISTORY + WEEKS), SALES)
    test = orthopanel.read_experiment(respelled(sales), made, CONFIG)
    assert (test["periods"], test["finished"]) == (WEEKS, True)
    assert test["checks"]["prices"]["compliance"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (range(202301, 202313), ("202401", "202402")),
        (range(202041, 202053), ("202053", "202101")),
        (range(41, 53), ("53", "54")),
        ([f"{2021 + n // 4}Q{n % 4 + 1}" for n in range(12)], ("2024Q1", "2024Q2")),
    ],
)
def test_the_next_periods_cross_the_years_end_as_the_calendar_does(labels, expected):
    sales = SALES.filter(pl.col("week") <= 12)
    sales = sales.with_columns(week=pl.Series(list(labels)).gather(sales["week"] - 1))
    made = orthopanel.plan_experiment(sales, CONFIG, by="store", periods=2)
    assert (made.summary["start"], made.summary["end"]) == expected


def test_a_start_may_lie_ahead_or_in_the_past_and_later_rows_then_play_no_part():
    assert plan(start=35).frame.select("start", "end").row(0) == ("35", "40")
    within = orthopanel.plan_experiment(SALES, CONFIG, by="store", periods=WEEKS, start=HISTORY + 1)
    assert within.frame.equals(plan().frame)
    assert within.summary["expected_std_error"] == pytest.approx(plan().summary["expected_std_error"])


def test_only_the_chosen_rows_or_those_marked_test_move():
    assert plan(where="category = 'tea'").summary["units"] == 72
    listed = pl.DataFrame({"item": [0, 1, 2], "store": 1, "action": ["test", "raise", "test"]})
    made = plan(prices=listed)
    assert made.summary["units"] == 48
    test = orthopanel.read_experiment(under(made.frame, SALES, pl.col("item").is_in([0, 2])), made, CONFIG)
    assert [each["key"] for each in test["items"] if each["tested"]] == [["0"], ["2"]]
    assert test["checks"]["prices"]["compliance"] == pytest.approx(1)


def test_rivals_in_different_arms_get_a_warning():
    assert "rivals_in_different_arms" in codes(plan(draw_chain(stores=4, items=24), by="item").summary)


def test_one_shops_products_are_rivals_too():
    sales = draw_chain(stores=1, items=24).drop("store").rename({"item": "StockCode"})
    made = plan(sales, CONFIG | {"data": CONFIG["data"] | {"unit": "StockCode"}}, by="StockCode")
    assert "rivals_in_different_arms" in codes(made.summary)


def test_with_cross_prices_a_test_of_stores_expects_the_whole_markets_response():
    shelves = Shelves(categories=1, items=3, stores=12, weeks=60)
    drawn = shelves.draw(np.random.default_rng(0))
    made = orthopanel.plan_experiment(drawn.sales, shelves.config, by="store")
    own, whole = drawn.elasticity[0].diagonal().mean(), drawn.elasticity[0].sum(axis=1).mean()
    assert abs(made.summary["assumed_elasticity"] - whole) < (whole - own) / 2


def test_a_store_without_recent_sales_is_a_named_control():
    made = plan(SALES.filter((pl.col("store") != 3) | (pl.col("week") < 8)))
    assert made.frame.filter(store=3).select("change", "stratum").row(0) == (0.0, None)
    assert "not_on_sale" in codes(made.summary, "notes")


@pytest.mark.parametrize(
    ("sales", "asked", "message"),
    [
        (draw_chain(stores=5), {}, "too small to say anything: 'store' has 5"),
        (draw_chain(stores=6, noise=0.5), {"step": "0.2%"}, "standard error would be"),
        (SALES, {"step": 5}, "between 0% and 100%"),
        (SALES, {"periods": 0}, "--periods must be a whole number"),
        (SALES, {"by": "shop"}, "shop"),
        (SALES, {"by": "week"}, "names stores, items or the like"),
        (SALES, {"where": "item > 99"}, "No unit on sale is left"),
        (SALES, {"start": "soon"}, "cannot all be read as values of 'week'"),
        (SALES, {"prices": pl.DataFrame({"item": [1]})}, "no column 'action'"),
        (SALES.filter(pl.col("week") < 4), {}, "needs 4 periods"),
    ],
)
def test_what_cannot_be_planned_is_refused(sales, asked, message):
    with pytest.raises(orthopanel.OrthopanelError, match=message):
        plan(sales, **asked)
