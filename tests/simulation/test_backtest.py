"""The backtest finds a good forecast good and a bad one bad, and says why when it cannot test."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import orthopanel
from orthopanel.auditing import later_rows
from orthopanel.auditing.backtest import backtest
from orthopanel.auditing.later_rows import LaterRows
from orthopanel.auditing.price_changes import all_changes, promotions, regular_changes
from orthopanel.auditing.refitting import SharedInputs
from orthopanel.config.loading import apply_overrides, parse_config
from orthopanel.pipeline.opening import open_frame, plan_budget, scratch_folder, scratch_workspace
from orthopanel.progress import Progress
from orthopanel.report import palette, render_backtest
from orthopanel.runtime.threads import Threads
from orthopanel.simulation.retailer import Retailer
from orthopanel.stages.s1_panel import load_panel
from orthopanel_cli.display.audit import audit_lines
from report.svg import elements, outlines, subplot_titles
from simulation.test_audit import leaves

SALES = Retailer(items=120, categories=3, stores=3, local_changes=0.3).draw(np.random.default_rng(0)).sales
KEYS = {"unit": ["store", "item"], "time": "week", "derive": {"y": "ln(units)", "p": "ln(price)"}}
MODEL = {"outcome": "y", "heterogeneity": "category", "time_effects": ["category"], "window": 26}
SPLIT = {
    "data": KEYS | {"promotions": {"price": "price"}, "lags": {"log_discount": 2}},
    "model": MODEL | {"treatment": ["log_regular_price", "log_discount"]},
    "inference": {"draws": 200},
}
POOLED = SPLIT | {"data": KEYS | {"lags": {"y": 1, "p": 1}}, "model": MODEL | {"treatment": "p"}}


def run_backtest(frame, settings, *overrides):
    """The backtest without the rest of the audit."""
    config, threads = parse_config(apply_overrides(settings, overrides)), Threads(1)
    source, plan = open_frame(frame, config)
    budget = plan_budget(source.rows, plan, config.execution)
    with (
        scratch_folder(not budget.in_memory) as folder,
        scratch_workspace(budget, threads, Progress(), folder) as workspace,
    ):
        shared = SharedInputs(load_panel(source, plan, workspace), plan, budget, None, folder)
        return backtest(shared, config, threads)


def assert_slope(test, expected, largest_error):
    assert abs(test["slope"] - expected) < 3 * test["std_error"] < 3 * largest_error


def test_the_split_forecasts_both_kinds_of_change():
    found, warnings = run_backtest(SALES, SPLIT)
    assert_slope(found["regular"], 1, 0.15)
    assert_slope(found["promotion"], 1, 0.04)
    assert not warnings and "all" not in found and found["category"] == "category"
    assert (found["fitted_until"], found["tested_from"]) == ("70", "71")
    assert sum(row["changes"] for row in found["regular"]["bins"]) == found["regular"]["changes"]
    assert [row["actual"] for row in found["promotion"]["bins"]] == pytest.approx(
        [row["forecast"] for row in found["promotion"]["bins"]], abs=0.15
    )


def test_the_audit_shows_that_a_pooled_elasticity_overstates_lasting_changes():
    report = orthopanel.audit(SALES, POOLED, shifts=2, workers=1)
    found = report["backtest"]
    assert json.loads(json.dumps(report, allow_nan=False)) == report
    assert_slope(found["regular"], 1 / 1.7, 0.08)
    assert_slope(found["all"], 1, 0.04)
    [warning] = [each["message"] for each in report["warnings"] if each["code"] == "backtest_missed"]
    assert "regular price changes" in warning and "data.promotions" in warning
    text = "\n".join(audit_lines(report))
    assert f"{found['regular']['slope']:.2f}" in text and "stability, not cause" in text
    chart = render_backtest(report)
    assert subplot_titles(chart) == ["Regular price changes", "Promotions", "All price changes"]
    dots = elements(chart, "path", stroke=palette.BLUE)[1:]
    assert [len(outlines(each)) for each in dots] == [len(found["all"]["bins"])] * 3


def test_later_sales_do_not_reach_the_forecast():
    weaker = pl.when(pl.col("week") > 70).then(pl.col("units").sqrt()).otherwise("units")
    before, _ = run_backtest(SALES, SPLIT)
    after, warnings = run_backtest(SALES.with_columns(units=weaker), SPLIT)
    for kind in ("regular", "promotion"):
        assert after[kind]["forecast_elasticity"] == pytest.approx(before[kind]["forecast_elasticity"])
        assert after[kind]["slope"] == pytest.approx(before[kind]["slope"] / 2, rel=1e-3)
    assert len(warnings) == 2


def test_copies_of_a_store_add_no_precision():
    one = SALES.filter(store=1)
    copies = pl.concat([one.with_columns(store=pl.lit(store)) for store in range(4)])
    alone, copied = (run_backtest(frame, POOLED)[0]["regular"] for frame in (one, copies))
    assert copied["changes"] == 4 * alone["changes"]
    assert copied["std_error"] == pytest.approx(alone["std_error"], rel=0.1)


def test_what_the_flags_explain_is_not_taken_for_the_discount():
    deep = pl.col("price") < 0.78 * pl.col("price").rolling_max(4, min_samples=1).over("store", "item")
    frame = SALES.with_columns(display=deep).with_columns(units=pl.col("units") * (1 + pl.col("display")))
    found, _ = run_backtest(frame, SPLIT, "data.promotions.flags=[display]")
    assert_slope(found["promotion"], 1, 0.06)


def test_counts_with_zeros_and_gaps():
    rng = np.random.default_rng(1)
    frame = SALES.with_columns(units=rng.poisson(SALES["units"] / SALES["units"].median() * 2))
    frame = frame.filter(rng.random(frame.height) > 0.05)
    assert (frame["units"] == 0).mean() > 0.15
    found, _ = run_backtest(frame, SPLIT, "model.outcome=units", "model.outcome_link=log")
    assert_slope(found["regular"], 1, 0.3)
    assert_slope(found["promotion"], 1, 0.06)


def test_horizons_change_only_the_forecast_of_lasting_changes():
    plain, lasting = (run_backtest(SALES, POOLED, f"model.horizons={each}")[0] for each in (0, 3))
    assert lasting["promotion"]["slope"] == pytest.approx(plain["promotion"]["slope"])
    assert lasting["regular"]["forecast_elasticity"] > plain["regular"]["forecast_elasticity"] + 0.2


def test_a_sample_holds_whole_items_and_ignores_the_partitions(monkeypatch):
    whole, _ = run_backtest(SALES, SPLIT)
    monkeypatch.setattr(later_rows, "_MOST_ROWS", 360 * 58 // 2)
    sampled, _ = run_backtest(SALES, SPLIT)
    assert sampled["sampled_share"] == 0.5
    assert 0.4 < sampled["promotion"]["changes"] / whole["promotion"]["changes"] < 0.6
    streamed, _ = run_backtest(SALES, SPLIT, "execution.memory_limit=1MB", "execution.partition_rows=9000")
    assert leaves(streamed) == pytest.approx(leaves(sampled), abs=1e-6)


@pytest.mark.parametrize(
    ("rows", "overrides", "kind", "reason"),
    [
        (pl.col("week") < 9, [], "all", "12 usable periods"),
        (pl.col("week") < 30, ["model.outcome=units"], "all", "price elasticity"),
        (pl.col("week") < 30, ["folds.count=25", "model.window=all"], "all", "could not be fitted"),
        (pl.col("item") < "i0003", ["model.time_effects=false"], "regular", "a test needs 20"),
        ((pl.col("item") == "i0000") & (pl.col("store") == 1), ["model.time_effects=false"], "all", ""),
    ],
)
def test_nothing_to_test_is_no_failure(rows, overrides, kind, reason):
    found, warnings = run_backtest(SALES.filter(rows), POOLED, *overrides)
    assert found[kind]["slope"] is found[kind]["std_error"] is None
    assert reason in found[kind]["reason"] and not warnings
    assert render_backtest({"backtest": found}).startswith("<svg")


def test_the_periods_that_each_change_is_compared_with():
    """One unit: a step at 20, a promotion at 24 and 25, a flag at 15, and a step at 36 that does not last."""
    time = np.arange(40)
    regular = np.select([time < 20, time < 36], [0.0, 0.1], 0.2)
    discount = np.where(np.isin(time, [24, 25]), -0.3, 0.0)
    blank = LaterRows(*[None] * len(LaterRows.__dataclass_fields__))
    later = replace(blank, unit=0 * time, time=time, is_later=time >= 13, flagged=time == 15)
    later = replace(later, price=regular + discount, regular=regular, discount=discount)

    def sides(found):
        [episode] = set(found.episode[found.is_changed])
        own = found.episode == episode
        return [found.rows[own & (found.is_changed == side)].tolist() for side in (False, True)]

    assert sides(regular_changes(later, 8)) == [[13, 14, 18, 19], [20, 21, 22, 23]]
    assert sides(promotions(later, 8)) == [[20, 21, 22, 23, *range(28, 34)], [24, 25]]
    weekly = all_changes(later, 8)
    assert weekly.rows[weekly.is_changed].tolist() == [20, 24, 26, 36]
