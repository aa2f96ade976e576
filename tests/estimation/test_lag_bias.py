"""The bias from unit effects beside lags or feedback: its size, its warning, and the warning's advice."""

import numpy as np
import polars as pl
import pytest

import orthopanel
from orthopanel.design.lag_bias import Overlap
from orthopanel.design.windows import Spells
from orthopanel.simulation.scenarios import get_scenario
from small_panels import effect, fit, warning_codes

BOTH = {"y": 1, "p": 1}


def panel(units, periods, feedback=0.2, inertia=0.4, drift=0.0):
    """A persistent price with an effect of −2."""
    rng = np.random.default_rng(0)
    level, (p, y) = rng.normal(size=units), np.zeros((2, periods + 30, units))
    for t in range(1, len(p)):
        level = level + drift * rng.normal(size=units)
        p[t] = 0.7 * p[t - 1] + feedback * y[t - 1] + rng.normal(size=units)
        y[t] = level - 2 * p[t] + inertia * y[t - 1] + rng.normal(size=units)
    week, unit = np.indices((periods, units)).reshape(2, -1)
    return pl.DataFrame({"unit": unit, "week": week, "p": p[30:].ravel(), "y": y[30:].ravel()})


def run(frame, lags, **model):
    return fit(frame, data={"lags": lags}, model={"controls": [], "heterogeneity": [], **model})


def miss(results):
    return abs(effect(results, "all")["estimate"] + 2)


def advice(results):
    return next(each["message"] for each in results.warnings if each["code"] == "short_panel")


@pytest.mark.parametrize("has_trend", [False, True])
def test_the_overlap_is_the_hat_matrix_summed_along_its_diagonals(has_trend):
    spells = Spells(np.array([0, 3, 10]), np.array([3, 7, 5]), None)
    spells = spells.with_trend(np.arange(15)) if has_trend else spells
    hat, overlap = np.eye(15) - spells.within(np.eye(15)), Overlap.of(spells)
    np.testing.assert_allclose(overlap.shares, [np.trace(hat, k) for k in range(1, 8)], atol=1e-12)
    assert overlap.free == pytest.approx(15 - np.trace(hat))


def test_the_outcomes_lag_alone_is_warned_of_and_the_treatments_mends_it():
    frame = panel(3000, 12)
    alone, both = run(frame, {"y": 1}), run(frame, BOTH)
    assert "first lag of 'p' in" in advice(alone)
    assert alone.summary["diagnostics"]["lag_bias"]["p"] == pytest.approx(miss(alone), rel=0.4)
    assert miss(both) < miss(alone) / 2


def test_five_periods_with_feedback_need_both_lags_and_then_the_correction():
    frame = panel(8000, 5, inertia=0.0)
    without, both = run(frame, {}), run(frame, BOTH)
    assert "feedback from 'y'" in advice(without) and "first lag of 'y', 'p'" in advice(without)
    assert without.summary["diagnostics"]["lag_bias"]["p"] == pytest.approx(miss(without), rel=0.3)
    assert miss(both) < 0.6 * miss(without)
    corrected = both.summary["diagnostics"]["lag_corrected"]["p"]
    assert abs(corrected["estimate"] + 2) < 3 * corrected["std_error"] < miss(without)
    assert f"{corrected['estimate']:.4g}" in advice(both)


@pytest.mark.parametrize("periods", [2, 3, 5])
def test_a_short_panel_without_feedback_or_lags_is_quiet(periods):
    assert not run(panel(4000, periods, feedback=0.0, inertia=0.0), {}).warnings


def test_three_periods_leave_no_rows_for_another_lag_and_are_still_warned_of():
    assert "first lag of 'p' in" in advice(run(panel(4000, 3), {"y": 1}))


def test_trends_are_refused_where_their_bias_is_all_that_they_bring():
    frame = panel(600, 65, feedback=0.0, drift=0.3)
    chosen, forced = run(frame, BOTH), run(frame, BOTH, local_trends=True)
    assert chosen.summary["window"] != "all" and not chosen.summary["local_trends"]
    assert "short_panel" in warning_codes(forced) and "local_trends: false" in advice(forced)
    assert miss(chosen) < miss(forced) / 2


def test_the_further_lag_that_horizons_add_counts_in_the_bias():
    drawn = get_scenario("stockpiling-drifting").draw(np.random.default_rng(0))

    def stated_bias(horizons):
        model = drawn.config["model"] | {"horizons": horizons, "window": 13, "local_trends": True}
        results = orthopanel.fit(drawn.frame, drawn.config | {"model": model, "inference": {"draws": 100}})
        return results.summary["diagnostics"]["lag_bias"]["p"]

    assert stated_bias(1) < 0.8 * stated_bias(0)
