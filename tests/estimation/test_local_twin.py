"""Local unit effects equal a slow computation with explicit dummies."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

from estimation.time_twin import surprise_in_time_effects
from small_panels import assert_same_results, fit, make_panel

WINDOW = 11


def dummies(values):
    return pd.get_dummies(values).to_numpy(float)


def drifting_panel():
    """Units enter and leave, some with a long gap, and each has a trend of its own."""
    frame = make_panel(1, units=30, periods=45, gaps=0.05)
    entry, week = pl.col("unit") * 7 % 13, pl.col("week")
    frame = frame.filter(week > entry, week < 47 - entry % 5, (entry != 3) | ~week.is_between(12, 35))
    trend = (pl.col("size") - 3) * week / 20
    return frame.with_columns(pl.col("p") + trend, pl.col("y") + 2 * trend)


def spells_of(rows):
    """A new spell starts with a new window, unless that would leave fewer than four rows on either side."""
    span = rows.week.max() - rows.week.min() + 1
    window = (rows.week - rows.week.min()) * (span // WINDOW) // span
    stretch = ((rows.unit.diff() != 0) | (window.diff() > 1)).cumsum()
    spell, count = [], 0
    for _, windows in window.groupby(stretch):
        count, length = count + 1, 0
        for place, here in enumerate(windows):
            if place and here != windows.iloc[place - 1] and length >= 4 and len(windows) - place >= 4:
                count, length = count + 1, 0
            spell.append(count)
            length += 1
    return pd.Series(spell)


def less_fit(values, regressors, weight, on=slice(None)):
    root = np.sqrt(weight)[:, None]
    solution = np.linalg.lstsq((regressors * root)[on], (values * root)[on], rcond=1e-10)[0]
    return values - regressors @ solution, solution


def dense_residuals(frame, trends, time_effects, history, weighted, controls, halved=False):
    rows = frame.to_pandas()
    earlier = rows[["unit", "week", "y", "p"]].assign(week=rows.week + 1)
    rows = rows.merge(earlier, on=["unit", "week"], suffixes=("", "_lag"))
    rows = rows.sort_values(["unit", "week"], ignore_index=True)
    weight = rows.w.to_numpy() if weighted else np.ones(len(rows))
    local = dummies(spells_of(rows))
    if trends:
        local = np.hstack([local, local[:, local.sum(axis=0) >= 4] * rows.week.to_numpy()[:, None]])
    numbers = rows[["x", "y_lag", "p_lag"]].to_numpy()
    if history:
        cells = dummies(rows.group + rows.week.astype(str))
        lags = less_fit(numbers[:, 1:], local, weight)[0]
        numbers = np.hstack([numbers, lags - less_fit(lags, cells, weight)[0]])
    keep, units = np.ones(len(rows), dtype=bool), local
    if time_effects:
        by = [] if time_effects is True else time_effects
        cells = dummies(rows.groupby(["week", *by]).ngroup())
        local, keep = np.hstack([local, cells]), cells @ cells.sum(axis=0) > 1
    groups = dummies(rows.group)
    columns = [groups * column[:, None] for column in numbers.T]
    if "season" in controls:
        columns += [groups * column[:, None] for column in dummies(rows.season).T]

    def within(values):
        return less_fit(np.asarray(values), local, weight)[0]

    x, d = within(np.hstack(columns)), within(groups * rows[["p"]].to_numpy())
    p, y = within(rows[["p"]]), within(rows[["y"]])
    blocks = np.array_split(np.sort(rows.week.unique()), 10)
    fold = rows.week.map({week: k for k, block in enumerate(blocks) for week in block}).to_numpy()
    v, outcome, slope = np.zeros((3, len(rows)))
    for first, last in [(k, k + 1) for k in range(0, 10, 2)] if halved else [(k, k) for k in range(10)]:
        train, here = (fold < first - 1) | (fold > last + 1), (fold >= first) & (fold <= last)
        v[here] = less_fit(p, x, weight, train)[0][here, 0]
        errors, solution = less_fit(y, np.hstack([d, x]), weight, train)
        slope[here] = (groups @ solution[:4, 0])[here]
        outcome[here] = errors[here, 0] + v[here] * slope[here]
    regressors, target = (groups * v[:, None])[keep], outcome[keep]
    if time_effects:
        common = cells @ surprise_in_time_effects(rows.p, numbers, units, cells, weight)
        common = less_fit(common[:, None], units, weight)[0][:, 0]
        indicators = less_fit(cells[keep], units[keep], weight[keep])[0]
        both = np.column_stack([groups * (v + common)[:, None], outcome + common * slope])[keep]
        regressors, target = np.split(less_fit(both, indicators, weight[keep])[0], [4], axis=1)
    return v[keep], outcome[keep], sm.WLS(target, regressors, weight[keep]).fit().params


VARIANTS = {
    "levels": {},
    "trends": {"trends": True},
    "history": {"history": True, "weighted": True},
    "a label that changes in time": {"controls": ["x", "season"], "trends": True, "weighted": True},
    "period effects": {"time_effects": True},
    "effects by market and period": {"time_effects": ["market"], "weighted": True},
    "effects by a changing label": {"time_effects": ["season"], "trends": True, "history": True},
}


def local_fit(
    frame, trends=False, time_effects=False, history=False, weighted=False, controls=("x",), **more
):
    model = {"window": WINDOW, "local_trends": trends, "group_history": history, "group_slopes": True}
    sections = {"first_stage": {"learner": "ols"}, "second_stage": {"estimator": "ols"}} | more
    model |= {"time_effects": time_effects, "controls": list(controls)}
    return fit(frame, data={"weight": "w" if weighted else None}, model=model, **sections)


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
def test_residuals_and_estimates_match(variant):
    frame = drifting_panel()
    results = local_fit(frame, **variant, execution={"partition_rows": 300})
    plain = {"trends": False, "time_effects": False, "history": False, "weighted": False, "controls": ()}
    v, outcome, effects = dense_residuals(frame, **plain | variant)
    np.testing.assert_allclose(results.residuals["p_residual"], v, atol=1e-7)
    np.testing.assert_allclose(results.residuals["y_residual"], outcome, atol=1e-7)
    np.testing.assert_allclose(results.effects["estimate"][1:], effects, atol=1e-7)


def test_five_folds_leave_out_a_tenth_of_the_periods_on_each_side():
    frame, variant = (
        drifting_panel(),
        {"trends": True, "time_effects": True, "history": True, "weighted": True},
    )
    results = local_fit(frame, **variant, folds={"count": 5})
    v, outcome, _ = dense_residuals(frame, **variant, controls=(), halved=True)
    np.testing.assert_allclose(results.residuals["p_residual"], v, atol=1e-7)
    np.testing.assert_allclose(results.residuals["y_residual"], outcome, atol=1e-7)
    assert results.residuals["fold"].max() == results.held_out_fit["fold"].max() == 4


@pytest.mark.parametrize("time_effects", [False, ["market"]], ids=str)
def test_rows_in_place_of_their_products_give_the_same(time_effects, monkeypatch):
    settings = {"trends": True, "time_effects": time_effects, "weighted": True, "controls": ["x", "season"]}
    expected = local_fit(drifting_panel(), **settings, first_stage={})
    monkeypatch.setattr("orthopanel.stages.s3_first_stage.equations.keeps_rows", lambda *_: True)
    assert_same_results(local_fit(drifting_panel(), **settings, first_stage={}), expected, 1e-7)


def test_glmnet_solves_the_same_problem():
    settings = {"trends": True, "time_effects": True, "history": True}
    lasso = {"penalty": {"value": 0.02}}
    found = local_fit(drifting_panel(), **settings, first_stage=lasso | {"learner": "glmnet"})
    assert_same_results(found, local_fit(drifting_panel(), **settings, first_stage=lasso), 1e-4)


def test_the_table_of_unit_effects_holds_each_units_level():
    frame = make_panel(units=50, periods=80).with_columns(pl.col("p") * 0 + pl.col("z") + 3 * pl.col("size"))
    results = fit(frame, data={"lags": {}}, model={"controls": ["x"], "window": 10, "group_history": False})
    table = results.unit_effects.join(frame.group_by("unit").agg(pl.col("p").mean()), on="unit")
    np.testing.assert_allclose(table["p_effect"], table["p"] - frame["p"].mean(), atol=0.02)
