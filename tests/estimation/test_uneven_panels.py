"""Folds and the group's history, where rows are spread unevenly over time."""

import numpy as np
import polars as pl
import pytest

from orthopanel.design.splits import block_edges
from small_panels import effect, fit, note_codes, warning_codes

UNIT, WEEK = pl.col("unit"), pl.col("week")
LATE = (WEEK >= 208) | (UNIT == 0)


def sales(present, units=60, seed=0):
    """Random prices over 260 weeks, with an elasticity of −2."""
    rng = np.random.default_rng(seed)
    unit, week = np.divmod(np.arange(units * 260), 260)
    p = rng.normal(0, 0.11, len(unit))
    y = unit / 50 - 2 * p + rng.normal(0, 0.25, len(unit))
    columns = {"unit": unit, "week": week, "group": (unit % 4).astype(str), "p": p, "y": y}
    return pl.DataFrame(columns | {"sold": rng.poisson(np.exp(y + 1))}).filter(present)


def run(frame, model=None, **sections):
    return fit(frame, model={"controls": [], **(model or {})}, **sections)


def assert_right(results, error):
    overall = effect(results, "all")
    assert abs(overall["estimate"] + 2) < 3.5 * overall["std_error"] < 3.5 * error


@pytest.mark.parametrize(
    "present",
    [
        LATE,
        (WEEK < 52) | (UNIT == 0),
        (WEEK >= 208) | (UNIT % 20 == 0),
        WEEK.is_between(99, 150) | (UNIT < 4),
    ],
    ids=["one long life", "early exit", "a group alone", "one of each group"],
)
def test_blocks_hold_equal_rows_where_equal_periods_would_starve_a_fold(present):
    frame = sales(present)
    results = run(frame)
    assert "blocks_of_equal_rows" in note_codes(results) and not results.warnings
    assert results.folds["training_rows"].min() > 0.6 * frame.height
    assert_right(results, 0.06)


def test_one_long_life_under_the_log_link():
    model = {"outcome": "sold", "outcome_link": "log"}
    assert_right(run(sales(LATE), model, data={"lags": {"sold": 1, "p": 1}}), 0.13)


def test_a_unit_that_is_alone_is_not_its_own_history(monkeypatch):
    # With equal periods, the last fold trains on that unit only.
    monkeypatch.setattr("orthopanel.stages.s2_folds.planning._KEPT_TRAINING", 0)
    results = run(sales(LATE))
    assert "thin_training" in warning_codes(results)
    assert_right(results, 0.07)


def test_a_short_panel_with_one_long_life_gets_unit_folds_and_no_history():
    frame = sales((WEEK >= 258) | (UNIT == 0), units=1500)
    sections = {"data": {"lags": {}}, "inference": {"cluster": "unit"}}
    in_time = run(frame, folds={"scheme": "nlo"}, **sections)
    assert "thin_training" in warning_codes(in_time)
    results = run(frame, **sections)
    assert results.summary["folds"]["scheme"] == "unit" and not results.summary["group_history"]
    assert "thin_training" not in warning_codes(results)
    assert_right(results, 0.08)


def test_one_long_life_does_not_make_a_short_panels_periods_its_clusters():
    results = run(sales((WEEK >= 257) | (UNIT == 0), units=1000))
    assert results.config["inference"]["cluster"] == "unit"
    assert_right(results, 0.09)


def test_a_late_group_gets_no_slopes_from_its_first_few_weeks():
    frame = sales((WEEK > 150) & ((WEEK >= 236) | (UNIT % 4 != 0)))
    frame = frame.with_columns(x=np.random.default_rng(1).normal(size=frame.height))
    frame = frame.with_columns(y=pl.col("y") + pl.col("x") * (UNIT % 4 == 0))
    results = run(frame, {"controls": ["x"], "reference": {"group": "1"}})
    own = results.first_stage_coefficients.filter(pl.col("term").str.contains("x.*group=0"), equation="y")
    assert own["fold"].unique().sort().to_list() == list(range(8))


def test_equal_sizes_give_nearly_equal_blocks_with_the_longer_first():
    assert np.diff(block_edges(np.ones(23, dtype=int), 5)).tolist() == [5, 5, 5, 4, 4]
    assert block_edges(np.array([1, 1, 1, 1, 90]), 4).tolist() == [0, 2, 3, 4, 5]
