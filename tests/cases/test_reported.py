"""Inputs that run, and whose results say what was done."""

import numpy as np
import polars as pl
import pytest

from small_panels import (
    TRUTH,
    assert_near_truth,
    assert_rows_add_up,
    assert_same_results,
    effect,
    fit,
    make_panel,
    warning_codes,
)

PANEL = make_panel()
UNIT, WEEK = pl.col("unit"), pl.col("week")


def weeks_used(results, unit):
    return results.residuals.filter(unit == UNIT)["week"].to_list()


def noise(frame, seed=0):
    return pl.Series(np.random.default_rng([seed, 1]).normal(size=frame.height))


def test_lags_follow_the_calendar():
    results = fit(PANEL.filter(~((UNIT == 0) & WEEK.is_in([4, 5])), WEEK != 20))
    assert weeks_used(results, 0)[:4] == [2, 3, 7, 8]
    assert 21 not in weeks_used(results, 1)
    assert results.summary["rows_dropped"] == {
        "lag falls in a gap (y_lag1)": 41,
        "lag before the unit's first period (y_lag1)": 40,
    }


def test_a_longer_lag_reaches_across_a_gap():
    results = fit(PANEL.filter(WEEK != 20), data={"lags": {"y": [2]}})
    assert [week for week in range(18, 24) if week in weeks_used(results, 0)] == [18, 19, 21, 23]


def test_where_comes_after_lags():
    results = fit(PANEL, data={"where": "week <> 2"})
    assert weeks_used(results, 0)[0] == 3
    assert results.summary["rows_dropped"]["excluded by data.where"] == 40
    assert_rows_add_up(results)


def test_derived_columns_may_use_lags_and_lags_derived_columns():
    data = {"derive": {"twice": "2 * x", "change": "twice - twice_lag1"}, "lags": {"twice": 1}}
    by_hand = PANEL.with_columns(before=pl.col("x").shift().over("unit")).with_columns(
        change=pl.col("x") - pl.col("before")
    )
    expected = fit(by_hand, data={"lags": {}}, model={"controls": ["change", "before"]})
    assert_same_results(fit(PANEL, data=data, model={"controls": ["change"]}), expected)


def test_unusable_values_are_counted_by_reason_and_column():
    def at(unit):
        return (unit == UNIT) & (WEEK == 10)

    frame = PANEL.with_columns(
        sales=pl.when(at(0))
        .then(0.0)
        .when(at(1))
        .then(-1.0)
        .when(at(2))
        .then(None)
        .otherwise(pl.col("y").exp()),
        x=pl.when(at(3)).then(np.inf).when(at(4)).then(np.nan).otherwise("x"),
        w=pl.when(at(5)).then(0).otherwise("w"),
        unit=pl.when(~((UNIT == 6) & (WEEK == 40))).then("unit"),
        week=pl.when(~((UNIT == 7) & (WEEK == 40))).then("week"),
    )
    results = fit(frame.drop("y"), data={"derive": {"y": "ln(sales)"}, "weight": "w"})
    assert results.summary["rows_dropped"] == {
        "lag before the unit's first period (y_lag1)": 40,
        "lag of a missing or infinite value (y_lag1)": 3,
        "infinite value (y)": 1,
        "not a number (y)": 1,
        "missing value (y)": 1,
        "infinite value (x)": 1,
        "not a number (x)": 1,
        "zero weight (w)": 1,
        "missing unit (unit)": 1,
        "missing time (week)": 1,
    }
    assert_rows_add_up(results)
    assert "many_rows_dropped" not in warning_codes(results)
    assert "many_rows_dropped" in warning_codes(fit(PANEL.with_columns(x=pl.when(pl.col("z") < 1).then("x"))))


def test_a_null_label_is_a_level_apart_from_text_that_looks_like_it():
    frame = PANEL.with_columns(pl.col("group").replace({"b": None, "d": "(missing)"}))
    results = fit(frame)
    assert results.effects["group"].to_list() == ["all", "(missing)", "a", "c", "(missing) (2)"]
    assert results.effects["estimate"][-1] == pytest.approx(effect(fit(PANEL), "b")["estimate"])


def test_units_that_come_and_go():
    frame = PANEL.filter(
        (UNIT != 0) | (WEEK > 15), (UNIT != 1) | (WEEK < 25), (UNIT != 2) | WEEK.is_between(10, 13)
    )
    assert fit(frame).summary["units"] == 40
    results = fit(frame, model={"unit_effects": "fixed"})
    assert results.summary["rows_dropped"]["unit has no training rows in its fold"] == 3
    assert results.summary["units"] == 39
    assert_rows_add_up(results)
    assert_near_truth(results)
    assert fit(frame, model={"unit_effects": "sparse"}).summary["units"] == 40


def test_others_mean_divides_by_the_members_present_and_drops_those_alone():
    frame = make_panel(gaps=0.3).sort("unit", "week")
    members = pl.len().over("market", "week") - 1
    by_hand = frame.with_columns(rivals=(pl.col("p").sum().over("market", "week") - pl.col("p")) / members)
    sections = {
        "data": {"lags": {}, "others_mean": {"p": ["market"]}},
        "model": {"treatment": ["p", "p_others"]},
    }
    results = fit(frame, **sections)
    assert results.summary["rows_dropped"] == {
        "alone in its market (p_others)": frame.filter(members == 0).height
    }
    expected = fit(by_hand.filter(members > 0), data={"lags": {}}, model={"treatment": ["p", "rivals"]})
    np.testing.assert_allclose(results.effects["estimate"], expected.effects["estimate"])


def test_unit_means_are_controls():
    by_hand = PANEL.with_columns(mean=pl.col("x").mean().over("unit"))
    model = {"unit_effects": "none"}
    expected = fit(by_hand, model=model | {"controls": ["x", "z", "mean"]})
    assert_same_results(fit(PANEL, data={"unit_means": ["x"]}, model=model), expected)


def test_a_lag_named_under_one_equation_stays_out_of_the_other():
    terms = fit(PANEL, model={"outcome_controls": ["y_lag1"]}).first_stage_coefficients
    assert terms.filter(pl.col("term").str.contains("y_lag1"))["equation"].unique().to_list() == ["y"]


def test_a_row_alone_in_its_period_has_no_time_effect():
    results = fit(PANEL.filter((WEEK < 40) | (UNIT == 0)), model={"time_effects": True})
    assert results.summary["rows_dropped"]["alone in its period (time effects)"] == 1
    assert_rows_add_up(results)


@pytest.mark.parametrize("group", ["a", "d"])
@pytest.mark.parametrize(
    "price", [pl.col("size"), pl.lit(2.0), 1 - 0.2 * pl.col("x")], ids=["by unit", "flat", "fitted"]
)
@pytest.mark.parametrize(
    "sections", [{}, {"second_stage": {"estimator": "ols"}}, {"second_stage": {"estimator": "group_lasso"}}]
)
def test_a_group_without_price_variation_is_null_and_the_others_stand(group, price, sections):
    results = fit(
        PANEL.with_columns(p=pl.when(pl.col("group") == group).then(price).otherwise("p")), **sections
    )
    dead = effect(results, group)
    assert dead["estimate"] is dead["lasso"] is dead["std_error"] is None
    assert "in this group" in dead["note"]
    assert "leaves out" in effect(results, "all")["note"]
    for other in TRUTH.keys() - {group}:
        assert (
            abs(effect(results, other)["estimate"] - TRUTH[other])
            < 4 * effect(results, other)["std_error"]
            < 1
        )
    assert "unidentified_effects" in warning_codes(results)


def test_coefficients_are_null_when_the_named_left_out_level_has_no_effect():
    frame = PANEL.with_columns(p=pl.when(pl.col("group") == "d").then(1.0).otherwise("p"))
    results = fit(frame, model={"reference": {"group": "d"}})
    assert results.coefficients["estimate"].null_count() == 4
    assert effect(results, "b")["estimate"] == pytest.approx(-2, abs=0.2)


def test_a_modifier_that_is_constant_in_groups_is_removed_and_reported():
    frame = PANEL.with_columns(rank=pl.col("group").replace_strict({"a": 1, "b": 5, "c": 2, "d": 9}), one=0.1)
    results = fit(frame, model={"heterogeneity": ["rank", "group", "one"]})
    assert results.coefficients.filter(pl.col("estimate").is_null())["term"].to_list() == ["rank", "one"]
    assert "redundant_terms" in warning_codes(results)
    assert_near_truth(results)


def test_treatments_that_repeat_each_other_have_no_separate_effects():
    results = fit(PANEL.with_columns(q=2 * pl.col("p")), model={"treatment": ["p", "q"]})
    assert results.effects["estimate"].null_count() == results.effects.height
    assert "another treatment" in results.effects["note"][0]


def test_a_promotion_in_one_block():
    frame = PANEL.with_columns(p=WEEK.is_between(18, 20) & (UNIT % 2 == 0))
    results = fit(frame.with_columns(y=2 * pl.col("p") + noise(frame)), model={"heterogeneity": []})
    assert "treatment_varies_in_few_periods" in warning_codes(results)
    assert effect(results, "all")["estimate"] == pytest.approx(2, abs=0.6)


def test_groups_inside_single_clusters_get_no_p_values():
    frame = PANEL.with_columns(y=noise(PANEL), region=pl.col("group"))
    for small_sample in (True, False):
        results = fit(frame, inference={"cluster": ["region"], "small_sample": small_sample})
        assert results.effects["p_value"].null_count() == 5
        assert results.coefficients["p_value"].null_count() == 4
        assert "few_clusters" in warning_codes(results)
    one_inside = frame.with_columns(region=pl.when(pl.col("group") == "d").then(-1).otherwise("unit"))
    results = fit(one_inside, inference={"cluster": ["region"]})
    assert effect(results, "d")["p_value"] is None and "too few clusters" in effect(results, "d")["note"]
    assert effect(results, "a")["p_value"] > 0.001


@pytest.mark.parametrize("seed", range(3))
def test_copies_inside_a_cluster_do_not_shrink_the_bands(seed):
    frame = make_panel(seed)
    copies = pl.concat([frame.with_columns(UNIT + 100 * copy) for copy in range(5)])

    def width(rows, **sections):
        # Five times over, chance can pass for drift, and windows would then widen only the copies' bands.
        effects = fit(rows, model={"window": "all"}, **sections).effects
        return (effects["band_high"] - effects["band_low"]).mean()

    assert width(copies) == pytest.approx(width(frame), rel=0.1)
    assert width(copies, inference={"cluster": "none"}) < 0.55 * width(frame)
