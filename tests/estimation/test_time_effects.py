"""Time effects beside groups, against two-way regressions; and each way to remove them against the others."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import orthopanel
from orthopanel import DataError
from small_panels import fit, make_panel

SLOPES = np.array([-1.0, -2.0, -3.5])


def brands(seed=0, units=30, periods=60, gaps=0.1, lives=None, trend=0.1):
    """Each brand's stores charge one price. All prices follow a season, and so do sales."""
    rng = np.random.default_rng(seed)
    unit, week = np.divmod(np.arange(units * periods), periods)
    brand, season = unit % 3, 2 * rng.normal(size=periods) + trend * np.arange(periods)
    cost = rng.normal(size=(3, periods))[brand, week] + rng.normal(size=periods)[week]
    p = cost + rng.normal(size=(3, periods))[brand, week] + season[week] + rng.normal(size=units)[unit]
    y = SLOPES[brand] * p + 3 * season[week] + rng.normal(size=units)[unit] + rng.normal(size=len(unit))
    sold = rng.poisson(np.exp(3 + 0.1 * SLOPES[brand] * (p - p.mean()) + 0.2 * season[week]))
    columns = {
        "unit": unit,
        "week": week,
        "brand": brand.astype(str),
        "p": p,
        "y": y,
        "cost": cost,
        "sold": sold,
    }
    first = rng.integers(-lives, periods, units)[unit] if lives else 0
    return pl.DataFrame(columns).filter(
        (rng.random(len(unit)) >= gaps) & (week >= first) & (week < first + (lives or periods))
    )


def by_brand(frame, **sections):
    model = {
        "outcome": "y",
        "treatment": "p",
        "heterogeneity": "brand",
        "time_effects": True,
        "window": "all",
    }
    model |= {"group_history": False, "local_trends": False} | sections.pop("model", {})
    data = {"unit": "unit", "time": "week", "categorical": ["brand"]}
    return orthopanel.fit(frame, {"data": data, "model": model, "inference": {"draws": 100}, **sections})


def two_way_regression(frame, cluster, instrument="p", outcome="y"):
    """Each brand's slope and its clustered error, with a dummy for every unit and week."""
    effects, groups = frame["unit", "week"].to_dummies().to_numpy(), frame["brand"].to_dummies().to_numpy()
    columns = np.column_stack(
        [*(groups * frame[name].to_numpy()[:, None] for name in (instrument, "p")), frame[outcome]]
    )
    z, x, y = np.split(columns - effects @ np.linalg.lstsq(effects, columns, rcond=1e-10)[0], [3, 6], axis=1)
    weights = np.linalg.solve(z.T @ x, z.T)
    codes = frame[cluster].to_numpy() if cluster else np.arange(frame.height)
    scores = [np.bincount(codes, each) for each in weights * (y - x @ weights @ y)[:, 0]]
    return (weights @ y)[:, 0], np.linalg.norm(scores, axis=1)


def assert_like(table, estimates, errors, close=0.25, alike=0.1):
    """Cross-fitting moves an estimate by a small part of its error."""
    rows = table.filter(by="brand")
    assert np.abs((rows["estimate"].to_numpy() - estimates) / errors).max() < close
    assert rows["std_error"].to_numpy() == pytest.approx(errors, rel=alike)


def use_leaves(monkeypatch):
    monkeypatch.setattr("orthopanel.design.leaves.MANY_LEVELS", 1)


def use_tables(monkeypatch):
    monkeypatch.setattr("orthopanel.stages.s3_first_stage.dictionary.time_plan._MANY_ROWS", 0)


@pytest.mark.parametrize("way", [None, use_tables, use_leaves], ids=["indicators", "a table", "leaves"])
@pytest.mark.parametrize(("cluster", "column"), [("time", "week"), ("unit", "unit"), ("none", None)])
def test_groups_that_share_their_treatment_get_the_two_way_regression(way, cluster, column, monkeypatch):
    if way:
        way(monkeypatch)
    frame = brands(units=90)
    results = by_brand(frame, inference={"cluster": cluster, "small_sample": False, "draws": 100})
    # By leaves, clusters inside a leaf leave out a covariance that is zero only on average.
    alike = 0.25 if way is use_leaves and cluster == "unit" else 0.1
    assert_like(results.effects, *two_way_regression(frame, column), alike=alike)


@pytest.mark.parametrize("way", [None, use_tables, use_leaves], ids=["indicators", "a table", "leaves"])
def test_so_do_units_that_come_and_go_and_instrumented_ones(way, monkeypatch):
    if way:
        way(monkeypatch)
    frame, inference = brands(units=240, lives=20), {"cluster": "unit", "small_sample": False, "draws": 100}
    frame = frame.filter(pl.len().over("unit") > 1)
    assert_like(by_brand(frame, inference=inference).effects, *two_way_regression(frame, "unit"), alike=0.25)
    effects = by_brand(frame, model={"instruments": ["cost"]}, inference=inference).effects
    assert_like(effects, *two_way_regression(frame, "unit", "cost"), alike=0.25)
    assert (
        ((effects["robust_high"] - effects["robust_low"]) / effects["std_error"]).is_between(3.8, 4.5).all()
    )


@pytest.mark.parametrize("way", [None, use_tables, use_leaves], ids=["indicators", "a table", "leaves"])
def test_the_log_link_is_the_two_way_poisson_regression(way, monkeypatch):
    import statsmodels.api as sm

    if way:
        way(monkeypatch)
    frame = brands(periods=40)
    slopes = frame["brand"].to_dummies().to_numpy() * frame["p"].to_numpy()[:, None]
    design = np.column_stack([slopes, frame["unit", "week"].to_dummies().to_numpy()[:, 1:]])
    poisson = sm.GLM(frame["sold"].to_numpy(), design, sm.families.Poisson()).fit(cov_type="HC0")
    inference = {"cluster": "none", "small_sample": False, "draws": 100}
    results = by_brand(frame, model={"outcome": "sold", "outcome_link": "log"}, inference=inference)
    assert_like(results.effects, poisson.params[:3], poisson.bse[:3])


@pytest.mark.parametrize("way", [None, use_tables, use_leaves], ids=["indicators", "a table", "leaves"])
@pytest.mark.parametrize(("trend", "widest"), [(0.0, 0.1), (0.1, 0.5)])
def test_responses_are_right_where_groups_share_their_treatment(trend, widest, way, monkeypatch):
    if way:
        way(monkeypatch)
    dip = pl.col("brand").replace_strict({"0": 0.0, "1": 0.5, "2": 1.5}) * pl.col("p").shift().over("unit")
    frame = brands(periods=120, gaps=0, trend=trend).with_columns(y=pl.col("y") + dip).drop_nulls()
    data = {"unit": "unit", "time": "week", "categorical": ["brand"], "lags": {"p": 1}}
    results = by_brand(frame, model={"horizons": 2}, data=data)
    last = results.responses.filter(by="brand", kind="lasting", horizon=2)
    errors = last["estimate"].to_numpy() - (SLOPES + np.array([0, 0.5, 1.5]))
    assert (np.abs(errors) < 4 * last["std_error"].to_numpy()).all() and last["std_error"].max() < widest
    now = results.responses.filter(kind="one_off", horizon=0)["estimate"]
    assert (now - results.effects["ols"]).abs().max() < 1e-6


def counts(frame):
    return frame.with_columns(n=np.random.default_rng(0).poisson(np.exp(0.1 * frame["y"].to_numpy() + 1)))


INSIDE_GROUPS = {"time_effects": ["pair"], "controls": ["x", "season"], "window": 14, "local_trends": True}


@pytest.mark.parametrize(
    "sections",
    [
        {"data": {"weight": "w"}, "execution": {"partition_rows": 700, "memory_limit": "1MB"}},
        {"model": {"horizons": 1, "controls": ["x", "z", "x:z", "size"]}},
        {"model": {"outcome": "n", "outcome_link": "log"}, "data": {"lags": {"p": 1}}},
    ],
    ids=["weights and partitions", "horizons", "the log link"],
)
def test_a_table_by_conjugate_gradients_equals_the_cells_indicators(sections, monkeypatch):
    frame = counts(make_panel(units=60, periods=30, gaps=0.05)).with_columns(pair=pl.col("unit") % 10)
    sections = sections | {
        "model": INSIDE_GROUPS | sections.get("model", {}),
        "first_stage": {"learner": "ols"},
    }
    expected = fit(frame, **sections)
    use_tables(monkeypatch)
    monkeypatch.setattr("orthopanel.design.time_effects.FEW_CELLS", 0)
    found = fit(frame, **sections)
    assert not found.first_stage_coefficients["term"].str.contains("week=").any()
    for table in ("effects", "responses"):
        columns = ["estimate", "std_error"]
        assert_frame_equal(
            found.item(table)[columns], expected.item(table)[columns], rel_tol=1e-4, abs_tol=1e-6
        )


def test_a_group_whose_units_move_together_has_no_effect_under_its_own_time_effects():
    shared = pl.when(pl.col("group") == "b").then(pl.col("p").first().over("group", "week")).otherwise("p")
    effects = fit(make_panel().with_columns(p=shared), model={"time_effects": ["group"]}).effects
    assert effects.filter(pl.col("estimate").is_null())["group", "note"].rows() == [
        ("b", "the time effects leave nothing of the treatment in this group")
    ]


def test_a_treatment_that_all_units_share_is_refused():
    with pytest.raises(DataError, match="Nothing is left of the treatment 'p' once the time effects"):
        fit(make_panel().with_columns(p=pl.col("p").first().over("week")), model={"time_effects": True})


def test_one_unit_whose_spells_straddle_the_windows_does_not_inflate_the_errors():
    # Unit 0 has two rows at the edge of every other window, which join its next spell. Its price jumps there.
    frame, is_odd = brands(units=150, gaps=0.0, trend=0.0), pl.col("unit") == 0
    ragged = frame.filter(
        ~is_odd | (pl.col("week") % 20 >= 8) & (pl.col("week") % 20 < 19) | (pl.col("week") > 58)
    )
    jump = 10 * (is_odd & (pl.col("week") % 20 >= 10))
    ragged = ragged.with_columns(pl.col("p") + jump, pl.col("y") + SLOPES[0] * jump)
    model = {"window": 10, "local_trends": True, "horizons": 2}
    even, found = (by_brand(each, model=model) for each in (frame, ragged))
    for table in ("effects", "responses"):
        assert (found.item(table)["std_error"] / even.item(table)["std_error"]).max() < 1.5


def test_a_shared_treatment_gets_no_history_that_would_be_its_own_lag():
    adopted = (pl.col("week") > 15 * (1 + pl.col("unit") % 3)).cast(float)
    frame = brands(gaps=0).with_columns(
        y=pl.col("y")
        + pl.col("brand").cast(int).replace_strict(dict(enumerate(SLOPES))) * (adopted - pl.col("p")),
        p=adopted,
    )
    results = by_brand(frame, model={"group_history": "auto"})
    assert not results.summary["group_history"]
    assert results.summary["diagnostics"]["lag_bias"]["p"] < 0.1 * results.effects["std_error"][0]
    assert_like(results.effects, *two_way_regression(frame, None), alike=0.5)
    assert by_brand(frame, model={"group_history": True}).summary["group_history"]
