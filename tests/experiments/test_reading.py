"""A test's elasticity against a plain regression and the truth, and the checks on how it went."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

import orthopanel
from experiments.chains import CONFIG, HISTORY, TRUTH, WEEKS, by_hand, codes, draw_chain, under
from small_panels import validation_data

SALES, PLAN = draw_chain(), by_hand()
TESTED = under(PLAN, SALES)
IN_TEST = pl.col("week") > HISTORY


def read(sales=TESTED, plan=PLAN, config=CONFIG):
    return orthopanel.read_experiment(sales, plan, config)


def covers(found, truth):
    return found["low"] < truth < found["high"]


def test_without_noise_the_truth_comes_back_and_the_history_does_not_drown_it():
    test = read(under(PLAN, draw_chain(noise=1e-4)))
    assert test["elasticity"]["estimate"] == pytest.approx(-1.5, abs=0.005)
    assert {each["group"]: each["estimate"] for each in test["groups"]} == pytest.approx(TRUTH, abs=0.005)
    assert test["forecast"]["estimate"] == pytest.approx(-3, abs=0.01)
    assert test["forecast"]["ratio"] == pytest.approx(0.5, abs=0.01)


def test_it_agrees_with_a_regression_of_each_stores_change_on_its_arm():
    test, log_units = read(), pl.col("units").log()
    rows = TESTED.filter(pl.col("week") > HISTORY - test["baseline_periods"])
    stores = rows.group_by("store").agg(
        y=log_units.filter(IN_TEST).mean() - log_units.filter(~IN_TEST).mean()
    )
    stores = stores.join(PLAN, on="store")
    plain = sm.OLS(stores["y"].to_numpy(), sm.add_constant(np.log1p(stores["change"].to_numpy())))
    plain = plain.fit(cov_type="HC2")
    assert test["elasticity"]["estimate"] == pytest.approx(plain.params[1], abs=0.25 * plain.bse[1])
    assert test["elasticity"]["std_error"] == pytest.approx(plain.bse[1], rel=0.1)
    assert not test["warnings"]


def test_stores_that_ignore_the_plan_are_named_and_do_not_dilute_the_elasticity():
    idle = PLAN.filter(pl.col("change") != 0)["store"][:6].to_list()
    sales = draw_chain(noise=1e-4)
    test = read(under(PLAN, sales, ~pl.col("store").is_in(idle)))
    assert test["elasticity"]["estimate"] == pytest.approx(-1.5, abs=0.01)
    assert "plan_not_followed" in codes(test)
    assert test["checks"]["prices"]["not_followed"] == list(map(str, idle))


def test_prices_that_never_moved_give_no_elasticity():
    test = read(SALES)
    assert test["elasticity"]["estimate"] is None and "prices_not_moved" in codes(test)


def test_items_that_kept_their_prices_are_found_and_serve_as_a_comparison():
    test = read(under(PLAN, SALES, pl.col("category") == "jam"))
    assert [each["tested"] for each in test["items"]] == [False, True] * 3
    assert covers(test["elasticity"], -2) and covers(test["against_unmoved"], -2)
    assert [each["group"] for each in test["groups"]] == ["jam"]


def test_arms_that_were_drifting_apart_get_a_warning():
    drifting = TESTED.join(PLAN, on="store").with_columns(
        pl.col("units") * (0.4 * pl.col("change") * pl.col("week")).exp()
    )
    assert "arms_differ" in codes(read(drifting[SALES.columns]))


def test_a_store_that_closes_or_is_misspelled_is_named_and_is_no_fall_in_sales():
    store = PLAN.filter(change=0.05)["store"][0]
    closed = TESTED.filter((pl.col("store") != store) | (pl.col("week") < HISTORY + 3))
    test = read(closed, PLAN.vstack(PLAN.head(1).with_columns(store=pl.lit(99, pl.Int64))))
    assert codes(test) >= {"dropped_out", "plan_values_unknown"}
    assert test["checks"]["dropouts"]["dropped_out"] == [str(store)]
    assert test["elasticity"]["estimate"] == pytest.approx(read()["elasticity"]["estimate"], abs=0.05)


def test_zero_sales_count_whether_they_are_written_or_absent():
    plan = by_hand(stores=60, step=0.3)
    sales = under(plan, draw_chain(stores=60, items=20, usual=0.7))
    sales = sales.with_columns(units=np.random.default_rng(0).poisson(sales["units"].to_numpy()))
    written, absent = (read(rows, plan) for rows in (sales, sales.filter(pl.col("units") > 0)))
    assert written["zero_rows"] > 0.4 * written["rows"]
    for test in (written, absent):
        assert covers(test["elasticity"], -1.5) and test["elasticity"]["std_error"] < 0.15
    assert absent["elasticity"]["estimate"] == pytest.approx(written["elasticity"]["estimate"], abs=0.03)


def test_an_unfinished_test_is_read_as_far_as_it_goes():
    test = read(TESTED.filter(pl.col("week") <= HISTORY + 2))
    assert (test["periods"], test["finished"]) == (2, False) and "test_unfinished" in codes(test)
    assert test["elasticity"]["std_error"] > read()["elasticity"]["std_error"]


def test_weeks_after_the_test_play_no_part():
    plan = PLAN.with_columns(end=HISTORY + 3)
    sales = under(plan, SALES)
    wild = sales.with_columns(pl.col("units") * (1 + pl.col("store") * (pl.col("week") > HISTORY + 3)))
    assert read(wild, plan)["elasticity"] == pytest.approx(read(sales, plan)["elasticity"])


def test_a_plan_written_by_hand_may_have_percentages_capitals_notes_and_blank_controls(tmp_path):
    lines = [
        f"{store:03d};{change:+.0%};{HISTORY + 1};{HISTORY + WEEKS};x" if change else f"{store:03d};0;;;"
        for store, change, _, _ in PLAN.rows()
    ]
    (tmp_path / "plan.csv").write_text("\n".join(["Store;Change;Start;End;Remark", *lines]))
    test = read(plan=tmp_path / "plan.csv")
    assert test["elasticity"] == pytest.approx(read()["elasticity"])
    assert "plan_columns_unused" in codes(test, "notes")


@pytest.mark.parametrize(
    "model",
    [
        {"treatment": ["log_regular_price", "log_discount"]},
        {"outcome": "units", "outcome_link": "log"},
        {"horizons": 2},
    ],
)
def test_the_reading_does_not_depend_on_the_model(model):
    data = CONFIG["data"] | ({"promotions": {"price": "price"}} if "treatment" in model else {})
    test = read(config=CONFIG | {"data": data, "model": CONFIG["model"] | model})
    assert test["elasticity"] == pytest.approx(read()["elasticity"])


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (PLAN.drop("end"), "no column 'end'"),
        (PLAN.rename({"store": "branch"}), "does not say what was assigned"),
        (PLAN.with_columns(pl.col("change") * 100), "Give a share between -1 and 1"),
        (PLAN.with_columns(change=0.05), "nothing to compare"),
        (PLAN.vstack(PLAN.head(1)), "several rows for store=1"),
        (PLAN.with_columns(end=HISTORY), "before it starts"),
        (PLAN.with_columns(start=50, end=55), "no sales in the test's periods"),
        (PLAN.with_columns(pl.col("store") + 100), "No value of 'store' in the plan is in the data"),
        (PLAN.group_by("change").first().filter(pl.col("change") >= 0), "too small to give an error"),
    ],
)
def test_a_plan_that_cannot_be_read_is_refused(plan, message):
    with pytest.raises(orthopanel.DataError, match=message):
        read(plan=plan)


def test_a_real_randomised_test_agrees_with_a_poisson_regression():
    loans = pl.read_parquet(validation_data("karlan_zinman.parquet")).filter(at_or_below_standard=1)
    loans = loans.with_row_index("id").with_columns(pl.concat_str("risk", "wave").alias("stratum"))
    rate = pl.col("offer_rate")
    plan = loans.select("id", "stratum", change=rate / rate.max().over("stratum") - 1)
    config = {
        "data": {"unit": "id", "derive": {"log_rate": "ln(offer_rate)"}},
        "model": {
            "outcome": "applied",
            "outcome_link": "log",
            "treatment": "log_rate",
            "unit_effects": "none",
        },
    }
    found = read(loans.drop("stratum"), plan, config)["elasticity"]
    design = np.column_stack([np.log(loans["offer_rate"]), loans["stratum"].to_dummies().to_numpy()])
    plain = sm.Poisson(loans["applied"].to_numpy(), design).fit(cov_type="HC1", disp=False)
    assert found["estimate"] == pytest.approx(plain.params[0], abs=0.1 * plain.bse[0])
    assert found["std_error"] == pytest.approx(plain.bse[0], rel=0.05)


def test_a_known_response_is_found_in_real_weeks():
    sales = pl.read_parquet(validation_data("orange_juice.parquet")).filter(pl.col("week") > 130)
    sales = sales.select("store", "week", "price", item="product", units="move", category=pl.lit("jam"))
    made = orthopanel.plan_experiment(sales, CONFIG, by="store", start=153)
    test = read(under(made.frame, sales), made)
    error = made.summary["expected_std_error"]
    assert error < 0.4 and test["elasticity"]["estimate"] == pytest.approx(-2, abs=3 * error)
