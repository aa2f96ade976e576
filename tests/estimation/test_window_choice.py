"""Where windows fall, what they may cost, and the check for noise in the treatment."""

from itertools import pairwise

import numpy as np
import polars as pl
import pytest

import orthopanel
import small_panels
from orthopanel.design.key_draws import key_draws
from orthopanel.design.windows import Windows
from orthopanel.report.rendering import report_files
from orthopanel.simulation.scenarios import get_scenario
from orthopanel_cli.display.findings import findings
from small_panels import assert_same_results, effect, validation_data, warning_codes


@pytest.mark.parametrize("length", [2, 8, 13, 26])
def test_a_new_period_moves_at_most_three_others_to_another_window(length):
    calendar = np.arange(120)
    cuts = [
        Windows.anchored(calendar, (calendar > 0) & (calendar <= last), length) for last in range(60, 119)
    ]
    for last, (before, after) in enumerate(pairwise(cuts), 60):
        assert (before.of_period == after.of_period)[: last - 2].all()
        sizes = np.bincount(before.of_period[1 : last + 1])
        assert (sizes[2:-1] == length).all() and min(length, 4) <= sizes[-1] < length + 4


def test_leaving_out_old_periods_moves_no_window():
    calendar = np.arange(120)
    whole, recent = (Windows.anchored(calendar, calendar >= first, 13) for first in (0, 30))
    assert (whole.of_period == recent.of_period)[30:].all()


def test_the_chosen_length_does_not_follow_the_span_and_a_stated_one_is_still_stretched():
    drawn = get_scenario("random-walk").draw(np.random.default_rng(0))
    frame = drawn.frame.filter(pl.col("period") <= 87)
    chosen = orthopanel.fit(frame, drawn.config)
    assert (chosen.summary["window"], chosen.summary["anchor_windows"]) == (13, True)
    assert_same_results(orthopanel.fit(frame, chosen.config), chosen)
    stated = orthopanel.fit(frame, drawn.config | {"model": drawn.config["model"] | {"window": 13}})
    assert not stated.summary["anchor_windows"]
    # Six stretched windows take fewer effects than seven exact ones.
    assert stated.summary["diagnostics"]["fold_correction"] == pytest.approx(1 / (1 - 6 / 87))


def fit(frame, **sections):
    config = {
        "data": {"unit": "unit", "time": "period"},
        "model": {"outcome": "y", "treatment": "p"},
        "inference": {"draws": 100},
    }
    return orthopanel.fit(frame, config | {key: config.get(key, {}) | keys for key, keys in sections.items()})


def panel_of(y, p):
    """From tables of units × periods."""
    unit, period = np.indices(y.shape).reshape(2, -1)
    return pl.DataFrame({"unit": unit, "period": period, "y": y.ravel(), "p": p.ravel()})


def policy(adoption, slide=0.0):
    """Half of 60 drifting units adopt a policy worth 1. Their outcomes also rise by `slide` a period."""
    rng, period, treated = np.random.default_rng(0), np.arange(39), np.arange(60)[:, None] % 2
    p = treated * (period >= adoption) * 1.0
    drift = np.cumsum(rng.normal(0, 0.1, p.shape), axis=1) + slide * treated * period
    return panel_of(p + drift + rng.normal(0, 0.1, p.shape), p)


@pytest.mark.parametrize("adoption", [13, 19], ids=["between windows", "inside one"])
def test_one_adoption_date_keeps_one_window(adoption):
    chosen, stated = (fit(policy(adoption), model={"window": each}) for each in ("auto", "all"))
    assert_same_results(chosen, stated)
    (record,) = chosen.summary["window_comparison"]
    assert (record["with_windows"] is None) == (adoption == 13) and not record["taken"]
    assert "one_window" in [note["code"] for note in chosen.summary["notes"]]
    assert "windows_matter" not in warning_codes(chosen)


def test_costly_windows_that_change_the_estimate_are_kept_and_shown_beside_one_window(tmp_path):
    frame, model = policy(19, slide=0.2), {"time_effects": True}
    chosen, whole = (fit(frame, model=model | {"window": each}) for each in ("auto", "all"))
    (record,) = chosen.summary["window_comparison"]
    assert record["taken"] and "windows_matter" in warning_codes(chosen)
    assert abs(effect(chosen, "all")["estimate"] - 1) < 0.2
    assert record["with_one_window"] == pytest.approx(effect(whole, "all")["estimate"], abs=0.05)
    assert record["with_one_window"] > 4
    sentence = "With one window the overall effect would be about 4."
    assert sentence in report_files(chosen)["report.html"]
    assert sentence in " ".join(" ".join(findings(chosen, tmp_path)).split())


def test_cheap_windows_that_change_the_estimate_are_shown_beside_one_window_without_a_warning():
    rng = np.random.default_rng(0)
    drift = np.cumsum(rng.normal(0, 0.3, (60, 52)), axis=1)
    p = 0.3 * drift + rng.normal(size=drift.shape)
    frame = panel_of(p + drift + rng.normal(0, 0.3, p.shape), p)
    chosen, whole = (fit(frame, model={"window": each}) for each in ("auto", "all"))
    (record,) = chosen.summary["window_comparison"]
    assert record["variation_left"] > 0.5 and "windows_matter" not in warning_codes(chosen)
    assert record["with_one_window"] == pytest.approx(effect(whole, "all")["estimate"], abs=0.05)


def test_a_common_trend_that_does_not_confound_gets_no_history_and_the_within_regression():
    rng = np.random.default_rng(0)
    p, noise = rng.normal(size=(2, 200, 8))
    p -= p.mean(axis=0)
    y = p + 0.2 * np.arange(8) + noise
    results = fit(panel_of(y, p))
    assert not results.summary["time_effects"] and not results.summary["group_history"]
    within = p - p.mean(axis=1, keepdims=True)
    assert effect(results, "all")["estimate"] == pytest.approx((within * y).sum() / (within**2).sum())
    assert fit(panel_of(y, p), model={"group_history": True}).summary["group_history"]


def test_one_window_mends_an_effect_that_takes_time_to_build():
    frame = policy(19)
    frame = frame.with_columns(y=pl.col("y") + 4 * pl.col("p") * (pl.col("period") >= 26))
    truth = 1 + 4 * 13 / 20
    model = {"time_effects": True, "local_trends": False}
    cut, whole = (fit(frame, model=model | {"window": each}) for each in (13, "all"))
    assert "windows_matter" in warning_codes(cut) - warning_codes(whole)
    assert abs(effect(whole, "all")["estimate"] - truth) < 0.4 < abs(effect(cut, "all")["estimate"] - truth)


def test_a_trend_that_all_units_share_does_not_shorten_the_windows():
    rng = np.random.default_rng(0)
    p = rng.normal(size=(40, 52)) + 0.05 * np.arange(52)
    summary = fit(panel_of(p + 0.2 * np.arange(52) + rng.normal(size=p.shape), p)).summary
    assert (summary["time_effects"], summary["window"], summary["local_trends"]) == (True, "all", False)
    assert summary["window_comparison"] == []


def test_the_democracy_panel_gives_its_two_way_regression():
    frame = pl.read_parquet(validation_data("democracy.parquet"))
    results = fit(frame.rename({"wbcode2": "unit", "year": "period", "dem": "p"}))
    assert effect(results, "all")["estimate"] == pytest.approx(-10.11, abs=0.5)


def test_a_units_draw_does_not_depend_on_the_other_units():
    keys = pl.DataFrame({"store": np.arange(4000) // 50, "item": np.arange(4000) % 50})
    draws = key_draws(keys)
    assert (key_draws(keys[::-3]) == draws[::-3]).all()
    assert np.mean(draws < 0.25) == pytest.approx(0.25, abs=0.03)


def test_a_noisy_price_is_warned_of_and_the_advice_mends_it():
    frame = get_scenario("noisy-price").draw(np.random.default_rng(0)).frame
    warned = fit(frame, data={"lags": {"y": 1, "p": 1}})
    assert "noisy_treatment" in warning_codes(warned) and effect(warned, "all")["estimate"] > -1.3
    advised = fit(frame, data={"lags": {"p": 1}}, model={"instruments": "p_lag1", "window": "all"})
    row = effect(advised, "all")
    assert abs(row["estimate"] + 2) < 3 * row["std_error"] < 0.8
    assert "noisy_treatment" not in warning_codes(advised)


@pytest.mark.parametrize(
    ("feedback", "inertia", "carryover"),
    [(-0.1, 0.3, 0.0), (0.0, 0.5, 1.5), (0.1, 0.0, 1.0)],
    ids=["feedback and habit", "stockpiling", "feedback and stockpiling"],
)
def test_a_jittery_price_that_was_really_charged_is_not_taken_for_noise(feedback, inertia, carryover):
    rng, shape = np.random.default_rng(0), (80, 60)
    regular = np.cumsum((rng.random(shape) < 0.03) * rng.normal(0, 0.1, shape), axis=1)
    p, y = regular + rng.normal(0, 0.08, shape), rng.normal(0, 0.25, shape)
    for t in range(1, shape[1]):
        p[:, t] += feedback * y[:, t - 1]
        y[:, t] += -2 * p[:, t] + inertia * y[:, t - 1] + carryover * p[:, t - 1]
    results = fit(panel_of(y, p), data={"lags": {"y": 1, "p": 1}})
    assert "p" in results.summary["diagnostics"]["treatment_noise"]
    assert "noisy_treatment" not in warning_codes(results)


def test_the_sample_holds_every_level_of_a_few_that_have_time_effects(monkeypatch):
    from orthopanel.stages.s3_first_stage.dictionary import window_choice

    samples, sample_units = [], window_choice._sample_units
    monkeypatch.setattr(window_choice, "_PILOT_ROWS", 0)
    monkeypatch.setattr(window_choice, "_PILOT_UNITS", 60)
    monkeypatch.setattr(
        window_choice, "_sample_units", lambda *given: samples.append(sample_units(*given)) or samples[-1]
    )
    frame = small_panels.make_panel(units=100, periods=200)
    results = small_panels.fit(frame, model={"time_effects": ["group"]})
    assert len(set(samples[0].codes["group"])) == 4 and samples[0].count < results.summary["rows_used"]
