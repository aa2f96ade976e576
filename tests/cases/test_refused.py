"""Inputs that are refused, with a message that names the cause."""

import numpy as np
import polars as pl
import pytest

from orthopanel import ConfigError, DataError
from small_panels import fit, make_panel

PANEL = make_panel(units=10, periods=20)


def derive(expression):
    return {"data": {"derive": {"made": expression}}, "model": {"controls": ["made"]}}


WRONG_CONFIGS = [
    ({"model": {"control": ["x"]}}, "Did you mean '.*controls'"),
    ({"folds": {"count": "many"}}, r"folds\.count"),
    ({"model": {"controls": ["sise"]}}, "no column 'sise'.*Did you mean 'size'"),
    ({"model": {"controls": ["x:grup"]}}, "Did you mean 'group'"),
    ({"model": {"controls": ["p_lag2"]}}, "Did you mean 'p_lag1'"),
    (derive("ln(sise)"), "Did you mean 'size'"),
    (derive("(SELECT max(x) FROM read_parquet('other.parquet'))"), "subquery"),
    (derive("x IN (TABLE rows)"), "subquery"),
    (derive("x) AS value FROM read_csv('other.csv') WHERE (true"), "parentheses"),
    (derive("x; DROP TABLE rows"), "unexpected ;"),
    ({"data": {"where": "x > (/**/sElEcT 1)"}}, r"data\.where"),
    (derive("x - avg(x)"), "not a function of one row"),
    (derive("lag(x) OVER (ORDER BY week)"), "subquery or window"),
    (derive("x / stddev(x)"), "not a function of one row"),
    ({"data": {"derive": {"^x.*$": "x"}}}, "as a pattern"),
    (derive("random()"), "not a function of one row"),
    (derive("x +"), "cannot evaluate"),
    (derive("nonsense(x)"), "cannot evaluate"),
    (derive("(" * 500 + "x" + ")" * 500), "nest too deeply"),
    (derive("made + 1"), "'made' is used before"),
    ({"data": {"derive": {"a": "a_lag1"}, "lags": {"a": 1}}}, "in terms of itself"),
    ({"data": {"where": "x + 1"}}, "not true or false"),
    ({"model": {"controls": ["y"]}}, "'y' is the outcome"),
    ({"model": {"heterogeneity": ["p"]}}, "'p' is the treatment"),
    ({"model": {"outcome_controls": ["p:group"]}}, "'p' is the treatment"),
    ({"model": {"controls": ["Y"]}}, "the outcome"),
    (derive("p * x"), "same values as 'p'"),
    (
        {"data": {"derive": {"a": "y > 0", "b": "NOT a"}}, "model": {"heterogeneity": ["b"]}},
        "same values as 'y'",
    ),
    (
        {"data": {"derive": {"e": "exp(p)"}}, "model": {"treatment": "e", "controls": ["p"]}},
        "same values as 'e'",
    ),
    ({"model": {"treatment": ["p", "y"]}}, "appears twice"),
    ({"data": {"unit_means": ["p"]}}, "strictly exogenous"),
    ({"data": {"unit_means": ["y_lag1"]}}, "strictly exogenous"),
    ({"data": {"lags": {"y": 10**9}}}, "limit of 1,000"),
    ({"inference": {"draws": 10**12}}, r"inference\.draws"),
    ({"data": {"time": None}}, "needs a time column"),
    ({"data": {"unit": []}, "model": {"time_effects": True}}, "needs several units"),
    ({"data": {"categorical": ["p"]}}, "must be numbers"),
    ({"model": {"reference": {"x": 1}}}, "not a categorical column"),
    ({"model": {"unit_effects": "sparse"}, "first_stage": {"learner": "ols"}}, "needs a penalty"),
]


@pytest.mark.parametrize(
    ("sections", "message"), WRONG_CONFIGS, ids=[message for _, message in WRONG_CONFIGS]
)
def test_wrong_configs(sections, message):
    with pytest.raises(ConfigError, match=message):
        fit(PANEL, **sections)


@pytest.mark.parametrize(
    "expression",
    [
        "CASE WHEN x > 0 AND season IN ('dry', 'select') THEN 1 ELSE 0 END",
        "CAST(week AS DOUBLE PRECISION) / 52",
        "week::float * pi()",
        "coalesce(nullif(x, 0), 1e-3)",
        "EXTRACT(month FROM day)",
        "day >= DATE '2020-03-01'",
        "day >= '2020-03-01'",
        "greatest(x, z, 0) + power(w, 2)",
        "upper(season) LIKE 'D%'",
        "ln(digits)",
    ],
)
def test_ordinary_expressions_are_not_refused(expression):
    frame = PANEL.with_columns(
        day=pl.date(2020, 1, 1) + pl.duration(weeks="week"), digits=pl.col("w").cast(pl.String)
    )
    assert fit(frame, **derive(expression)).summary["rows_used"] == 190


def test_a_control_may_share_an_input_with_the_outcome():
    sections = {
        "data": {"derive": {"per_head": "y / w"}},
        "model": {"outcome": "per_head", "controls": ["w"]},
    }
    assert fit(PANEL, **sections).summary["rows_used"] == 190


def with_text(name):
    return (
        pl.when(pl.int_range(pl.len()) == 150)
        .then(pl.lit("n/k"))
        .otherwise(pl.col(name).cast(pl.String))
        .alias(name)
    )


UNUSABLE_DATA = [
    (pl.concat([PANEL, PANEL[13]]), {}, r"unit=3, week=2 \(2 rows\)"),
    (PANEL, {"data": {"unit": []}}, r"week=1 \(10 rows\).*data\.unit"),
    (PANEL.clear(), {}, "no rows"),
    (PANEL, {"data": {"where": "x > 100"}}, "No rows are left.*200 excluded by data.where"),
    (PANEL.with_columns(x=None), {}, r"200 missing value \(x\)"),
    (PANEL.with_columns(unit=None), {}, "200 missing unit"),
    (PANEL.with_columns(with_text("y")), {}, "'y'.*n/k"),
    (PANEL.with_columns(with_text("x")), {}, "'x'.*n/k"),
    (PANEL.with_columns(with_text("w")), derive("ln(w)"), "'w'.*n/k"),
    (PANEL.with_columns(with_text("w")), derive("w * 2"), "'w'.*n/k"),
    (PANEL.with_columns(with_text("w")), derive("w / 2"), "'w'.*n/k"),
    (PANEL.with_columns(with_text("w")), {"data": {"where": "w > 1"}}, "'w'.*n/k"),
    (PANEL, {"model": {"outcome": "season"}}, "'season'"),
    (PANEL, {"data": {"weight": "x"}}, "negative weights, such as -"),
    (PANEL.with_columns(z=2 * pl.col("y")), {}, "copy of the outcome"),
    (PANEL.with_columns(p=1.5), {}, "'p' never varies: it is 1.5"),
    (PANEL.with_columns(p="size"), {}, "never varies within a unit"),
    (PANEL.with_columns(p=2 * pl.col("x") - pl.col("z")), {}, "fit the treatment 'p' exactly"),
    (
        PANEL.with_columns(p=pl.col("week").sin() ** 3),
        {"model": {"time_effects": True}},
        "Nothing is left of",
    ),
    (PANEL.with_columns(x=pl.concat_list("x")), {}, "numbers or labels"),
    (PANEL.with_columns(pl.col("x") * 1e200), {}, "too large"),
    (PANEL.with_columns(half=pl.col("unit") % 2), {"inference": {"cluster": ["half"]}}, "only 2 clusters"),
]


@pytest.mark.parametrize(
    ("frame", "sections", "message"), UNUSABLE_DATA, ids=[case[2] for case in UNUSABLE_DATA]
)
def test_unusable_data(frame, sections, message):
    with pytest.raises(DataError, match=message):
        fit(frame, **sections)


def test_an_id_in_heterogeneity_is_refused_with_its_size():
    frame = make_panel(units=2000, periods=30)
    frame = frame.with_columns(id=pl.Series(np.arange(frame.height)).cast(pl.String) + "x")
    with pytest.raises(DataError, match=r"would need about [\d.]+ GB.*'id' has 58,000 levels"):
        fit(frame, model={"heterogeneity": ["id"]})
