"""The audit passes a sound model, catches a broken one, and shifts and compares what it says it does."""

import json
import tempfile

import numpy as np
import polars as pl
import pytest

import orthopanel
from orthopanel.auditing.placebo import PlaceboShifts, score_placebo
from orthopanel.auditing.refitting import Refit, affordable_workers
from orthopanel.auditing.shifting import Circle, moved_columns, shift_panel
from orthopanel.config.loading import parse_config
from orthopanel.data.columns.keys import PERIOD, UNIT
from orthopanel.data.columns.plan import plan_panel
from orthopanel.data.sources import frame_source
from orthopanel.pipeline.opening import Budget
from orthopanel.progress import Progress
from orthopanel.runtime.threads import Threads
from orthopanel.runtime.workspace import MemoryParts, Workspace
from orthopanel.simulation.scenarios import get_scenario
from orthopanel.stages.s1_panel import load_panel
from small_panels import coefficients_by_name, make_panel, settings

CONFIG = {
    "data": {"unit": "unit", "time": "week", "lags": {"y": 1, "p": 1}},
    "model": {"outcome": "y", "treatment": "p", "heterogeneity": "group", "controls": ["x"]},
    "inference": {"draws": 200},
}


def audit(frame, *overrides, config=CONFIG, shifts=2, workers=1):
    return orthopanel.audit(frame, config, shifts=shifts, overrides=overrides, workers=workers)


def variant(report, name):
    return next(each for each in report["stability"]["variants"] if each["name"] == name)


def leaves(value):
    if isinstance(value, dict | list):
        return [
            leaf for each in (value.values() if isinstance(value, dict) else value) for leaf in leaves(each)
        ]
    return [value]


def test_a_sound_model_passes_and_its_estimates_stay():
    report = audit(make_panel(periods=60), shifts=None)
    placebo = report["placebo"]
    assert json.loads(json.dumps(report, allow_nan=False)) == report
    assert placebo["verdict"] == "pass" and placebo["false_alarm_rate"] <= 0.1 and placebo["tests"] == 160
    shifts = [each["shift"] for each in placebo["shifts"]]
    assert (shifts[0], shifts[-1], len(set(shifts))) == (10, 49, 40)
    assert report["stability"]["between_folds"]["folds"] == [5, 20]
    assert report["stability"]["between_folds"]["moved_share"] == 0


def test_unit_effects_that_ignore_life_cycles_are_caught():
    drawn = get_scenario("life-cycles").draw(np.random.default_rng(0))
    broken = ("model.unit_effects=fixed", "inference.time_dependence=false", "inference.draws=200")
    assert audit(drawn.frame, *broken, config=drawn.config, shifts=8)["placebo"]["verdict"] == "fail"
    sound = audit(drawn.frame, "inference.draws=200", config=drawn.config, shifts=5)
    assert sound["placebo"]["verdict"] != "fail"
    within = variant(sound, "within regression")
    assert within["moved_share"] > 0.5 and len(within["moved"]) == within["moved_share"] * within["compared"]
    setting = sound["fit"]["window"]
    assert {f"window {setting // 2}", "window all"} <= {
        each["name"] for each in sound["stability"]["variants"]
    }


def test_the_outcome_moves_with_its_lag_by_the_calendar():
    frame = make_panel(units=3).with_columns(y=pl.col("week") * 1.0, p=pl.col("week") + 0.5)
    gap, short = (pl.col("unit") == 1) & (pl.col("week") == 20), (pl.col("unit") == 2) & (pl.col("week") > 13)
    source = frame_source(frame.filter(~gap & ~short))
    plan = plan_panel(parse_config(CONFIG), source)
    panel = load_panel(source, plan, Workspace(Threads(1), Threads(1), 10**9))
    shifted = shift_panel(panel, Circle.of(panel), moved_columns(plan), 13, MemoryParts())
    rows = pl.concat([part.load() for part in shifted.parts]).with_columns(week=pl.col(PERIOD) + 1)
    assert (rows["y_lag1"] == rows["y"] - 1).all()
    assert (rows["p"] == rows["week"] + 0.5).all() and (rows["p_lag1"] == rows["p"] - 1).all()
    long, brief = rows.filter(pl.col(UNIT) < 2), rows.filter(pl.col(UNIT) == 2)
    assert (long["y"] == 2 + (long["week"] - 2 + 13) % 39).all()
    # A third of its own 12 usable weeks.
    assert brief.height == 12 and (brief["y"] == 2 + (brief["week"] - 2 + 4) % 12).all()
    # The gap takes week 20 and its successor's lag, so two rows have no source.
    assert panel.rows - shifted.rows == 2 and shifted.period_rows.sum() == rows.height
    assert shifted.spreads["y"].mean == pytest.approx(rows["y"].mean())


@pytest.mark.parametrize(
    "derive",
    [{"y": "ln(a)", "p": "ln(b / a)"}, {"y": "ln(a * b)", "p": "ln(b)"}],
    ids=["unit value", "revenue"],
)
def test_the_treatment_stays_when_it_shares_a_source_with_the_outcome(derive):
    frame = make_panel(units=3).with_columns(a="w", b=pl.col("w") + 1).drop("y", "p")
    derive = derive | {"y2": "y_lag1 * y_lag1", "p2": "p_lag1 * p_lag1"}
    config = CONFIG | {
        "data": CONFIG["data"] | {"derive": derive},
        "model": CONFIG["model"] | {"controls": ["y2", "p2", "x:y_lag1"]},
    }
    assert set(moved_columns(plan_panel(parse_config(config), frame_source(frame)))) == {"y", "y_lag1", "y2"}


@pytest.mark.parametrize(
    ("overrides", "formula"),
    [
        ([], "p:C(group) + (x + y_lag1 + p_lag1):C(group)"),
        (
            ["model.time_effects=true", "data.weight=w"],
            "p:C(group) + (x + y_lag1 + p_lag1):C(group) + C(week)",
        ),
        (["second_stage.estimator=group_lasso"], "p:C(group) + x + y_lag1 + p_lag1"),
        (
            ["data.categorical=[week]", "model.controls=[x, week:season]", "model.group_slopes=false"],
            "p:C(group) + x + y_lag1 + p_lag1 + C(week):C(season)",
        ),
    ],
)
def test_the_within_regression_is_least_squares_with_dummies(overrides, formula):
    smf = pytest.importorskip("statsmodels.formula.api")
    frame = make_panel(units=20, periods=20, gaps=0.05)
    earlier = frame.select("unit", pl.col("week") + 1, y_lag1="y", p_lag1="p")
    rows = frame.join(earlier, on=["unit", "week"]).to_pandas()
    weights = rows["w"] if "data.weight=w" in overrides else 1.0
    expected = coefficients_by_name(smf.wls(f"y ~ C(unit) + {formula}", rows, weights=weights))
    found = variant(audit(frame, "execution.partition_rows=100", *overrides), "within regression")["effects"]
    assert [row["estimate"] for row in found[1:]] == pytest.approx(
        [expected[f"p:C(group)[{name}]"] for name in "abcd"], abs=1e-8
    )


def test_the_within_regression_has_no_estimate_of_what_unit_effects_absorb():
    price = pl.when(pl.col("group") == "c").then(pl.col("size")).otherwise(pl.col("p"))
    frame = make_panel(periods=12).with_columns(p=price)
    report = audit(frame, "model.unit_effects=none", "data.lags={}")
    assert variant(report, "within regression")["not_compared"] == ["group=c"]


def test_streaming_and_workers_change_nothing_and_leave_nothing(tmp_path, monkeypatch):
    frame, scratch, announced = make_panel(gaps=0.05), tmp_path / "scratch", []
    frame.write_parquet(tmp_path / "panel.parquet")
    (tmp_path / "a.yaml").write_text(
        json.dumps(CONFIG | {"data": CONFIG["data"] | {"path": "panel.parquet"}})
    )
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))

    class Listener(Progress):
        def announce(self, message):
            announced.append(message)

    tight = ["execution.memory_limit=1MB", "execution.partition_rows=500"]
    streamed = orthopanel.audit(
        tmp_path / "a.yaml", shifts=2, overrides=tight, workers=2, progress=Listener()
    )
    assert "stream from disk" in announced[0] and "1 at a time" in announced[-1]
    assert leaves(streamed) == pytest.approx(leaves(audit(frame, workers=2)), abs=1e-7)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.yaml", "panel.parquet", "scratch"]


def test_workers_share_the_memory_limit():
    budget = Budget(limit=4 * 10**9, in_memory=True, partition_rows=1, resident_bytes=5e8, working_bytes=1e8)
    assert [affordable_workers(budget, 1e8, in_processes) for in_processes in (False, True)] == [4, 2]


def test_short_panels_and_cross_sections_say_what_was_not_run():
    short = audit(make_panel(periods=9), shifts=20)
    assert len(short["placebo"]["shifts"]) == 3 and "only 3 of the 20" in short["notes"][0]["message"]
    assert short["placebo"]["verdict"] == "inconclusive"
    assert any("does not allow 20 folds" in note for note in short["stability"]["notes"])
    for report, reason in (
        (audit(make_panel(periods=6)), "at most 5 usable periods"),
        (audit(make_panel(periods=10), config={"model": CONFIG["model"]}), "cross-section"),
    ):
        assert report["placebo"]["false_alarm_rate"] is None and reason in report["placebo"]["message"]
        assert variant(report, "5 folds")["compared"] and report["stability"]["variants"][-1]["compared"]


def test_a_refit_that_fails_is_counted_with_its_reason():
    frame = make_panel(periods=60).filter(~pl.col("week").is_between(12, 50))
    report = audit(frame, shifts=3)
    # Under the middle shift, every row looks into the gap.
    assert [each["failure"] is None for each in report["placebo"]["shifts"]] == [True, False, True]
    assert report["placebo"]["failed_refits"] == 1
    assert any(each["code"] == "refits_failed" and "gap" in each["message"] for each in report["warnings"])


def test_the_simulation_error_is_taken_over_shifts():
    def refit(p_value):
        row = {
            "treatment": "p",
            "by": "g",
            "std_error": 1,
            "p_value": p_value,
            "band_low": -1,
            "band_high": 1,
        }
        return Refit([row | {"group": name, "name": name} for name in "abcdefghij"])

    refits = [refit(0.07), *[refit(0.5)] * 9]
    placebo = score_placebo(PlaceboShifts(list(range(10))), refits, refits[0], 0.9, [])
    # Ten independent alarms would give 0.03.
    assert (placebo["false_alarm_rate"], placebo["simulation_error"]) == pytest.approx((0.1, 0.1))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((None, CONFIG), {"shifts": 1}, "shifts must be a whole number, 2 or more"),
        ((None, CONFIG), {"workers": 1.5}, "workers must be a whole number"),
        ((pl.DataFrame(),), {}, "a table and a dict"),
        (("a.yaml", CONFIG), {}, "config file alone"),
    ],
)
def test_wrong_arguments_are_refused(arguments, options, message):
    with pytest.raises(orthopanel.ConfigError, match=message):
        orthopanel.audit(*arguments, **options)


def test_the_true_effect_does_not_widen_the_placebos_intervals(monkeypatch):
    """With a strong effect, the one shift that undoes the placebo's would multiply the variance."""
    from orthopanel.stages.s7_bands import sandwich

    factors, real = [], sandwich.dependence_factors

    def watched(*arguments, **named):
        factors.append(real(*arguments, **named))
        return factors[-1]

    monkeypatch.setattr(sandwich, "dependence_factors", watched)
    orthopanel.audit(make_panel(), settings(), shifts=3)
    assert len(factors) > 3 and max(each.max() for each in factors) < 3
    monkeypatch.setattr("orthopanel.auditing.shifting.Circle.realigning", lambda *_: ())
    orthopanel.audit(make_panel(), settings(), shifts=3)
    assert max(each.max() for each in factors) > 10
