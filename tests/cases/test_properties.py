"""Seeded properties: what results must not depend on, and that every input ends in a result or our error."""

import json

import numpy as np
import polars as pl
from hypothesis import HealthCheck, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from orthopanel import OrthopanelError
from small_panels import assert_rows_add_up, assert_same_results, fit, make_panel

NUMBERS = ["lasso", "ols", "estimate", "std_error", "band_low", "band_high"]
MODELS = [
    {},
    {"model": {"unit_effects": "sparse"}, "inference": {"cluster": "none"}},
    {"model": {"heterogeneity": ["group", "z"], "controls": ["x", "season"]}, "data": {"weight": "w"}},
    {"model": {"time_effects": True}, "inference": {"cluster": "unit"}},
    {"model": {"heterogeneity": [], "hierarchy": ["group", "season"], "unit_effects": "none"}},
    {"model": {"window": 8, "local_trends": True, "time_effects": ["market"]}},
    {"model": {"unit_effects": "fixed"}, "inference": {"average_by": "w"}},
]
seeds = st.integers(0, 10_000)
models = st.sampled_from(MODELS)


def examples(count):
    quiet = list(HealthCheck)
    return hypothesis_settings(
        max_examples=count, derandomize=True, deadline=None, database=None, suppress_health_check=quiet
    )


def panel(seed):
    return make_panel(seed, units=30, periods=24, gaps=0.05)


@examples(12)
@given(seeds, models, st.integers(20, 400))
def test_row_order_and_partitioning(seed, model, partition_rows):
    frame = panel(seed)
    shuffled = frame.sample(fraction=1, shuffle=True, seed=seed)
    assert_same_results(
        fit(shuffled, **model, execution={"partition_rows": partition_rows}), fit(frame, **model)
    )


@examples(5)
@given(seeds)
def test_row_order_of_a_cross_section(seed):
    frame, data = panel(seed), {"unit": [], "time": None, "lags": {}}
    assert_same_results(
        fit(frame.sample(fraction=1, shuffle=True, seed=seed), data=data), fit(frame, data=data)
    )


@examples(12)
@given(seeds, models, st.permutations("abcd"), st.booleans())
def test_labels(seed, model, letters, equal_groups):
    frame = panel(seed)
    if equal_groups:
        frame = make_panel(seed, 24, 24).with_columns(
            group=(pl.col("unit") % 4).replace_strict(dict(enumerate("abcd")))
        )
    renamed = frame.with_columns(
        pl.col("group").replace(dict(zip("abcd", letters, strict=True))),
        pl.col("season").str.reverse(),
        unit=(pl.col("unit") * 7919 % 101).cast(pl.String),
    )
    one, other = (
        fit(each, **model).effects.sort(pl.col("estimate").round(7))[NUMBERS] for each in (frame, renamed)
    )
    np.testing.assert_allclose(one, other, atol=1e-8)


@examples(12)
@given(seeds, models, st.lists(st.sampled_from([1e-6, 0.37, 1.0, 250.0, 1e7]), min_size=4, max_size=4))
def test_units_of_measurement(seed, model, scales):
    frame = panel(seed)
    moved = frame.with_columns((pl.col(name) + 5) * scale for name, scale in zip("ypxz", scales, strict=True))
    expected = fit(frame, **model).effects[NUMBERS].to_numpy()
    np.testing.assert_allclose(
        fit(moved, **model).effects[NUMBERS].to_numpy() * scales[1] / scales[0], expected, atol=1e-7
    )


def some(**options):
    return st.fixed_dictionaries(
        {}, optional={key: st.sampled_from(values) for key, values in options.items()}
    )


PENALTIES = ["plugin", "cv", {"value": 0}, {"value": 0.1}, {"value": 1e6}, {"constant": 1}]
CONFIGS = st.fixed_dictionaries(
    {
        "data": st.one_of(
            some(
                lags=[{}, {"y": 2}, {"group": 1, "p": [3]}],
                weight=["w"],
                where=["x > -1", "week > 3"],
                unit_means=["x"],
            ),
            some(others_mean=[{"x": ["market"]}, {"p": []}], categorical=[["market"], ["z"]]),
            st.sampled_from([{"time": None, "lags": {}}, {"unit": [], "time": None, "lags": {}}]),
        ),
        "model": some(
            treatment=[["p", "w"]],
            heterogeneity=[[], ["size"], ["season", "z", "market"]],
            hierarchy=[["market"], ["season", "unit"]],
            controls=[[], ["x:z", "season:group", "size"], ["week", "x:season"]],
            unit_effects=["local", "fixed", "sparse", "none"],
            time_effects=[True, ["group"]],
            group_history=[True],
            group_slopes=[True, False],
        ),
        "folds": some(count=[4, 7], repeats=[2], scheme=["random", "unit"]),
        "first_stage": st.one_of(
            some(penalty=PENALTIES, refit=[True, False], penalize_all=[True]),
            some(learner=["ols", "glmnet"], treatment_link=["logit", "identity"]),
            some(treatment_link=["logit"]),
        ),
        "second_stage": some(estimator=["ols", "group_lasso"], penalty=PENALTIES, penalize_all=[True]),
        "debias": some(
            method=["ridge", "inverse"], penalty=[{"value": 0}, {"value": 0.3}], standardize=[False]
        ),
        "inference": some(
            cluster=["none", "unit", ["market"], ["unit", "week"]], small_sample=[False], average_by=["w"]
        ),
        "execution": some(partition_rows=[15]),
    }
)
DAMAGE = [
    pl.col("p"),
    (pl.col("p") > 0).alias("p"),
    (pl.col("week") == 3).alias("p"),
    (2 * pl.col("p")).alias("y"),
    pl.col("size").alias("y"),
    pl.when(pl.col("z") < 0).then("x").alias("x"),
    pl.when(pl.col("z") < 1).then("group").alias("group"),
    pl.col("p").round().alias("p"),
    (pl.col("w") ** 20).alias("w"),
]


def outcome_of(frame, sections):
    try:
        results = fit(frame, **sections)
    except OrthopanelError as error:
        assert error.exit_code in (2, 3) and len(str(error)) > 20
        return "refusal"
    assert_rows_add_up(results)
    json.dumps(results.summary, allow_nan=False)
    for table in (results.effects, results.coefficients):
        assert not np.isinf(table[NUMBERS].to_numpy()).any()
        assert table.filter(pl.col("std_error").is_null())["note"].null_count() == 0
    return "result"


def test_any_config_on_any_small_panel_ends_in_a_result_or_our_error():
    outcomes = []

    @examples(150)
    @given(
        seeds,
        # The smallest panels are mostly refused, so larger ones are drawn more often.
        st.sampled_from([14, 14, 5, 5, 2, 1]),
        st.sampled_from([16, 16, 9, 9, 5, 2]),
        st.sampled_from([0, 0.3]),
        st.sampled_from(DAMAGE),
        CONFIGS,
    )
    def attempt(seed, units, periods, gaps, damage, sections):
        outcomes.append(outcome_of(make_panel(seed, units, periods, gaps).with_columns(damage), sections))

    attempt()
    # Refusing everything would satisfy each example.
    assert min(outcomes.count("result"), outcomes.count("refusal")) >= len(outcomes) / 5
