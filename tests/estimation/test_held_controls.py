"""Lasting effects hold later promotions fixed, and leave an unstable group out of the averages."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import orthopanel
from orthopanel import ConfigError
from small_panels import settings

HORIZONS, INERTIA = 3, 0.4
LASTING = -2 * (1 - INERTIA ** (HORIZONS + 1)) / (1 - INERTIA)


def advertised(follows_price=0.8, follows_sales=0.0, units=120, periods=50):
    """`ad` lifts the two groups' sales by 0.5 and 1.5, and follows last week's price or sales."""
    rng = np.random.default_rng(0)
    cost, lift = rng.normal(size=(periods, units)), 0.5 + np.arange(units) % 2
    p, ad, y = np.zeros((3, periods, units))
    for t in range(periods):
        ad[t] = follows_price * p[t - 1] + follows_sales * y[t - 1] + rng.normal(size=units) > 0
        p[t] = 0.3 * p[t - 1] - 0.3 * ad[t] + 0.7 * cost[t] + 0.7 * rng.normal(size=units)
        y[t] = -2 * p[t] + INERTIA * y[t - 1] + lift * ad[t] + 0.5 * rng.normal(size=units)
    week, unit = np.indices(p.shape).reshape(2, -1)
    columns = {"p": p, "ad": ad, "y": y, "cost": cost, "last_p": np.roll(p, 1, axis=0)}
    keys = {"unit": unit, "week": week, "group": np.array(["a", "b"])[unit % 2]}
    return pl.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})


def fit(frame, **sections):
    model = {"controls": ["ad"], "horizons": HORIZONS, "window": "all", "time_effects": False}
    sections["model"] = model | sections.get("model", {})
    return orthopanel.fit(frame, settings(**sections, inference={"draws": 100}))


def misses(results):
    """Of each effect's last lasting response, in its standard errors."""
    last = results.responses.filter(kind="lasting", horizon=HORIZONS)
    assert last["std_error"].max() < 0.12
    return ((last["estimate"] - LASTING) / last["std_error"]).abs()


def test_advertising_that_follows_the_price_is_held_fixed_in_each_group_but_not_in_projections():
    held, free = fit(advertised()), fit(advertised(), model={"held_controls": []})
    assert misses(held).max() < 3.5 and misses(free).min() > 5
    assert_frame_equal(held.effects, free.effects)
    assert_frame_equal(
        *(each.responses.filter(kind="projection")[:, :8] for each in (held, free)), rel_tol=1e-5
    )
    assert [note["message"] for note in held.summary["notes"] if note["code"] == "held_controls"]


@pytest.mark.parametrize(
    ("design", "model"),
    [
        ({"follows_price": 0.0, "follows_sales": -0.4}, {}),
        ({}, {"time_effects": True}),
        ({}, {"instruments": ["cost"]}),
    ],
    ids=str,
)
def test_it_may_answer_sales_and_combines_with_other_settings(design, model):
    assert misses(fit(advertised(**design), model=model)).max() < 3.5


def test_a_label_is_held_as_its_flag_is_however_the_rows_are_partitioned():
    labelled = advertised().with_columns(pl.col("ad").replace_strict({0.0: "no", 1.0: "yes"}))
    exact = {"first_stage": {"learner": "ols"}, "model": {"group_slopes": False}}
    found = fit(labelled, **exact, execution={"partition_rows": 1000}).responses
    assert_frame_equal(found[:, :8], fit(advertised(), **exact).responses[:, :8], rel_tol=1e-4, abs_tol=1e-5)


def test_a_ready_made_lag_of_the_price_is_not_held():
    results = fit(advertised(), data={"lags": {"y": 1}}, model={"controls": ["ad", "last_p"]})
    (note,) = (note["message"] for note in results.summary["notes"] if note["code"] == "held_controls")
    assert "fixed: ad." in note and misses(results).max() < 3.5
    with pytest.raises(ConfigError, match=r"'p_lag1' cannot be held fixed.*Here those are: ad"):
        fit(advertised(), model={"held_controls": ["p_lag1"]})


def test_a_group_with_next_to_no_variation_at_a_horizon_does_not_spoil_the_average(monkeypatch):
    # Group c has long runs only while its price all but stands still.
    is_thin, is_still = pl.col("unit") < 6, pl.col("week") < 10
    frame = (
        advertised(follows_price=0.0)
        .filter(~is_thin | is_still | (pl.col("week") % 4 > 0))
        .with_columns(pl.when(is_thin).then(pl.lit("c")).otherwise("group").alias("group"))
        .with_columns(pl.when(is_thin & is_still).then(pl.col("p") / 1000).otherwise("p").alias("p"))
    )
    sections = {"data": {"lags": {}}, "model": {"controls": []}}
    lasting = fit(frame, **sections).responses.filter(kind="lasting")
    monkeypatch.setattr("orthopanel.stages.s5_second_stage.horizons._MOST_GAIN", np.inf)
    spoilt = fit(frame, **sections).responses.filter(kind="lasting", horizon=HORIZONS)
    last = lasting.filter(horizon=HORIZONS)
    assert spoilt["std_error"][0] > 3 * last["std_error"][0] and "leaves out" in last["note"][0]
    assert last["estimate"][1:3].min() < last["estimate"][0] < last["estimate"][1:3].max()
    assert lasting.filter(group="c")["estimate"].is_null().to_list()[::HORIZONS] == [False, True]
    assert "unstable" in last.filter(group="c")["note"].item()
