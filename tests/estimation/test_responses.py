"""Responses over horizons, against a slow twin, known answers and real data."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import orthopanel
from orthopanel import ConfigError, DataError
from orthopanel.progress import Progress
from small_panels import TRUTH, coefficients_by_name, fit, make_panel, settings, validation_data


def path(results, group, kind, column="estimate"):
    return results.responses.filter(group=group, kind=kind)[column].to_numpy()


def test_a_slow_twin_gives_the_same_estimates_and_errors():
    frame, horizons = make_panel(gaps=0.04), 3
    plain = {"horizons": horizons, "unit_effects": "none", "heterogeneity": [], "controls": ["x"]}
    results = fit(
        frame,
        model=plain | {"held_controls": []},
        data={"weight": "w"},
        first_stage={"learner": "ols"},
        inference={"small_sample": False},
    )
    earlier = frame.select("unit", pl.col("week") + 1, y_lag="y", p_lag="p")
    rows = (
        results.residuals.join(frame, on=["unit", "week"])
        .join(earlier, on=["unit", "week"])
        .sort("unit", "week")
    )
    trains = dict(results.folds["fold", "training_folds"].rows())
    later, samples = {}, []
    for h in range(horizons + 1):
        reaches = (pl.col("week").shift(-h).over("unit") == pl.col("week") + h).fill_null(False)
        samples.append(rows.select(reaches).to_series().to_numpy())
        design = np.column_stack([np.ones(rows.height), rows["p", "x", "y_lag", "p_lag"].to_numpy()])
        at_mean = design - np.outer(rows["p_residual"], [0, 1, 0, 0, 0])
        for name in ("y", "p"):
            target, later[name, h] = rows[name].shift(-h).fill_null(0).to_numpy(), np.zeros(rows.height)
            for fold, others in trains.items():
                train, held = (
                    samples[h] & rows["fold"].is_in(others).to_numpy(),
                    samples[h] & (rows["fold"] == fold).to_numpy(),
                )
                root = np.sqrt(rows["w"].to_numpy()[train])
                beta = np.linalg.lstsq(design[train] * root[:, None], target[train] * root)[0]
                later[name, h][held] = (target - at_mean @ beta)[held]
    later["p", 0] = rows["p_residual"].to_numpy()
    z = np.array(samples) * (rows["w"] * rows["p_residual"]).to_numpy()
    system = np.array([[z[h] @ later["p", h - j] if j <= h else 0 for j in range(4)] for h in range(4)])
    moments = np.array([z[h] @ later["y", h] for h in range(4)])
    theta = np.linalg.solve(system, moments)
    errors = [later["y", h] - sum(theta[j] * later["p", h - j] for j in range(h + 1)) for h in range(4)]
    influence = np.linalg.solve(system, [np.bincount(rows["week"], z[h] * errors[h]) for h in range(4)])

    assert path(results, "all", "projection") == pytest.approx(moments / system.diagonal(), abs=1e-6)
    assert path(results, "all", "one_off") == pytest.approx(theta, abs=1e-6)
    assert path(results, "all", "lasting") == pytest.approx(theta.cumsum(), abs=1e-6)
    assert path(results, "all", "lasting", "std_error") == pytest.approx(
        np.linalg.norm(influence.cumsum(axis=0), axis=1), abs=1e-6
    )
    assert path(results, "all", "lasting", "rows").tolist() == [each.sum() for each in samples]


@pytest.mark.parametrize(
    "model", [{}, {"window": 20}, {"time_effects": True}, {"unit_effects": "fixed"}], ids=str
)
def test_one_off_responses_are_the_truths_though_prices_persist_and_answer_sales(model):
    results = fit(make_panel(units=100, periods=80, gaps=0.02), model={"horizons": 3, **model})
    for group, beta in TRUTH.items():
        errors = path(results, group, "one_off") - beta * 0.3 ** np.arange(4)
        assert (np.abs(errors) < 4 * path(results, group, "one_off", "std_error")).all()
    assert path(results, "b", "projection")[1] < -2 * 0.3 - 0.2
    now = results.responses.filter(horizon=0, kind="lasting")
    for ours, theirs in (("estimate", "ols"), ("std_error", "std_error")):
        assert now[ours].to_list() == pytest.approx(
            results.effects[theirs].to_list(), rel=0.12 * (ours == "std_error") + 1e-9
        )


def test_a_parent_is_the_mean_of_its_groups_and_bands_hold_the_intervals():
    frame = make_panel().with_columns(top=pl.col("group").replace({"b": "a", "d": "c"}))
    table = fit(frame, model={"horizons": 2, "heterogeneity": [], "hierarchy": ["top", "group"]}).responses
    last = table.filter(kind="lasting", horizon=2)
    leaves = last.filter(pl.col("group").str.starts_with("a /"))
    assert last.filter(group="a")["estimate"].item() == pytest.approx(
        np.average(leaves["estimate"], weights=leaves["rows"])
    )
    assert (table["band_low"] < table["ci_low"]).all() and (table["p_adjusted"] >= table["p_value"]).all()


def test_with_instruments_the_responses_are_instrumented():
    frame = make_panel(units=100).with_columns(shock=pl.Series(np.random.default_rng(5).normal(size=4000)))
    frame = frame.with_columns(cost="p", p=pl.col("p") + pl.col("shock"))
    results = fit(frame, model={"horizons": 1, "instruments": "cost"})
    assert path(results, "b", "projection")[0] == pytest.approx(
        results.effects.filter(group="b")["estimate"].item()
    )
    assert (
        abs(path(results, "b", "one_off")[0] + 2)
        < 0.25
        < abs(results.effects.filter(group="b")["uninstrumented"].item() + 2)
    )


def test_groups_that_are_not_followed_long_enough_say_so():
    frame = make_panel().filter((pl.col("group") != "d") | (pl.col("week") % 5 != 0))
    last = fit(frame, model={"horizons": 3}).responses.filter(kind="lasting", horizon=3)
    assert last.filter(group="d").row(0, named=True) | {"estimate": None, "rows": 0} == last.filter(
        group="d"
    ).row(0, named=True)
    assert "followed this long" in last.filter(group="d")["note"].item() and "leaves out" in last["note"][0]


def test_the_gap_between_folds_covers_the_horizons():
    results = fit(make_panel(), model={"horizons": 6})
    assert results.folds["periods"].min() >= 7 and "fewer_folds" in [
        each["code"] for each in results.summary["notes"]
    ]


@pytest.mark.parametrize(
    ("limit", "passes"), [("1GB", [1, 2, 3, 4, 5]), ("3GB", [2, 4, 5])], ids=["one at a time", "in pairs"]
)
def test_the_memory_limit_sets_how_many_horizons_share_a_pass_and_changes_no_result(limit, passes):
    class Tasks(Progress):
        def advance(self, task, done, total):
            if task.startswith("up to horizon") and done == 0:
                seen.append(int(task.split()[-1]))

    def responses(limit):
        config = settings(model={"horizons": 5}, execution={"memory_limit": limit})
        return orthopanel.fit(make_panel(gaps=0.04), config, progress=Tasks()).responses

    seen = []
    assert_frame_equal(responses("20GB"), responses(limit), check_exact=True)
    assert seen == [5, *passes]


def test_rounds_are_pooled():
    one, three = (
        fit(make_panel(), model={"horizons": 2}, folds={"repeats": count}).responses for count in (1, 3)
    )
    assert not one["estimate"].equals(three["estimate"])
    assert ((one["estimate"] - three["estimate"]).abs() < one["std_error"]).all()


def test_sparse_tables_give_what_dense_ones_do(monkeypatch):
    sections = {"model": {"horizons": 2}}
    dense = fit(make_panel(), **sections).responses
    monkeypatch.setattr("orthopanel.stages.s7_bands.scores.DENSE_ENTRIES", 0)
    assert_frame_equal(fit(make_panel(), **sections).responses, dense, rel_tol=1e-8)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"inference": {"cluster": "none"}}, "horizons overlap"),
        ({"folds": {"scheme": "random"}}, "folds.scheme: random"),
        (
            {"data": {"where": "week % 4 <> 0"}, "model": {"horizons": 3}},
            "The most that these data allow is 2",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(sections, message):
    with pytest.raises((ConfigError, DataError), match=message):
        orthopanel.fit(
            make_panel(), settings(**sections | {"model": {"horizons": 2, **sections.get("model", {})}})
        )


def test_democracys_lasting_effect_holds_what_the_published_model_implies():
    import statsmodels.formula.api as smf

    frame = pl.read_parquet(validation_data("democracy.parquet")).sort("wbcode2", "year")
    lags = {f"y{lag}": pl.col("y").shift(lag).over("wbcode2") for lag in range(1, 5)}
    rows = frame.with_columns(**lags).to_pandas()
    published = coefficients_by_name(smf.ols("y ~ dem + y1 + y2 + y3 + y4 + C(wbcode2) + C(year)", rows))
    implied = [0.0] * 4
    for _ in range(21):
        implied.append(published["dem"] + np.dot([published[lag] for lag in lags], implied[:-5:-1]))
    config = {
        "data": {"unit": "wbcode2", "time": "year", "lags": {"y": 4}},
        "model": {"outcome": "y", "treatment": "dem", "time_effects": True, "window": "all", "horizons": 20},
        "inference": {"cluster": "unit"},
    }
    results = orthopanel.fit(frame, config)
    assert published["dem"] == pytest.approx(0.787, abs=0.001)
    assert (
        np.abs(path(results, "all", "lasting") - implied[4:]) < path(results, "all", "lasting", "std_error")
    ).all()


def test_a_season_that_bends_inside_the_windows_does_not_add_up(monkeypatch):
    rng = np.random.default_rng(0)
    unit, week = np.divmod(np.arange(200 * 105), 105)
    season = np.cos(2 * np.pi * (week / 40 + unit % 2 / 4))
    p = 2 * season + rng.normal(size=len(unit))
    y = -p + 4 * season + rng.normal(size=len(unit))
    frame = pl.DataFrame(
        {"unit": unit, "week": week, "group": np.array(["a", "b"])[unit % 2], "p": p, "y": y}
    )
    # A shock that the group shares keeps its history from tracking the season.
    frame = frame.with_columns(pl.col("y") + rng.normal(size=210)[2 * week + unit % 2])
    config = {
        "data": {"unit": "unit", "time": "week"},
        "model": {"outcome": "y", "treatment": "p", "heterogeneity": "group", "horizons": 3}
        | {"window": 13, "local_trends": True},
    }
    with_curves = path(orthopanel.fit(frame, config), "all", "lasting")[-1]
    monkeypatch.setattr("orthopanel.stages.s3_first_stage.dictionary.survey._FEWEST_FOR_A_CURVE", 99)
    without = path(orthopanel.fit(frame, config), "all", "lasting")[-1]
    assert abs(with_curves + 1) < 0.1 < abs(without + 1)
