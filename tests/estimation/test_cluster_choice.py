"""`cluster: auto` follows the residuals, and a treatment that is set above the unit is warned of."""

from functools import cache

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

import orthopanel
from orthopanel.config.loading import apply_overrides
from orthopanel.design.dependence import UnitSample, comovement, persistence, treatment_paths
from orthopanel.design.reader import Arrays
from orthopanel.simulation.process import chain
from orthopanel.simulation.scenarios import get_scenario
from orthopanel.stages.s7_bands.shared_treatment import shared_treatment_warnings
from small_panels import validation_data, warning_codes

ONE_WINDOW = "model.window=all"


@cache
def drawn(name):
    return get_scenario(name).draw(np.random.default_rng(1))


def fit(name, *overrides, frame=None):
    config = apply_overrides(drawn(name).config, ["inference.draws=100", ONE_WINDOW, *overrides])
    return orthopanel.fit(drawn(name).frame if frame is None else frame, config)


def errors(results):
    return results.effects["std_error"].to_numpy()


def clustered_by(results):
    return results.summary["cluster"]["by"]


def with_shocks(frame, periods, persistence, by):
    """Adds a shock that the units with one value of `by` share."""
    frame = frame.with_columns(shared=by)
    shocks = chain(
        np.random.default_rng(2).standard_normal((periods, frame["shared"].max() + 1)), persistence, 0
    )
    return frame.with_columns(y=frame["y"] + shocks[frame["period"], frame["shared"]])


def test_persistent_residuals_take_the_larger_of_two_errors():
    chosen, by_period, by_unit = (
        fit("staggered-laws", f"inference.cluster={each}") for each in ("auto", "time", "unit")
    )
    assert clustered_by(chosen) == ["period", "unit"] and "persist" in chosen.summary["cluster"]["reason"]
    assert errors(chosen) == pytest.approx(np.maximum(errors(by_period), errors(by_unit)))
    assert errors(chosen) > 1.1 * errors(by_period)
    assert chosen.covariance.to_numpy().diagonal() == pytest.approx(errors(chosen) ** 2)
    assert "shared_treatment" not in warning_codes(chosen)
    assert errors(orthopanel.fit(drawn("staggered-laws").frame, chosen.summary["config"])) == pytest.approx(
        errors(chosen)
    )


def test_responses_are_widened_with_their_effect():
    chosen, by_period = (
        fit("staggered-laws", "model.horizons=2", f"inference.cluster={each}") for each in ("auto", "time")
    )
    assert (chosen.responses["std_error"] > 1.1 * by_period.responses["std_error"]).all()
    assert chosen.responses["std_error"][0] == pytest.approx(errors(chosen)[0], rel=0.05)


def test_a_group_of_few_units_keeps_its_error_by_period():
    frame = drawn("staggered-laws").frame
    lone = frame.filter(p=1)["unit"][0]
    frame = frame.with_columns(kind=pl.when(unit=lone).then(pl.lit("lone")).otherwise(pl.lit("rest")))
    chosen, by_period = (
        fit("staggered-laws", "model.heterogeneity=[kind]", f"inference.cluster={each}", frame=frame)
        for each in ("auto", "time")
    )
    assert chosen.effects["group"].to_list() == ["all", "lone", "rest"]
    assert chosen.effects["ci_low"][1] == pytest.approx(by_period.effects["ci_low"][1])
    assert errors(chosen)[2] > errors(by_period)[2]
    assert "keep their error by period" in chosen.summary["cluster"]["reason"]


def test_one_adoption_date_is_clustered_by_unit():
    chosen = fit("one-adoption-date")
    assert chosen.summary["cluster"]["setting"] == "unit"
    assert abs(chosen.effects["estimate"][0] - 1) < 3 * errors(chosen)[0] < 0.6
    assert fit("one-adoption-date", "inference.cluster=time").effects["std_error"][0] is None


def test_units_do_not_replace_periods_while_they_share_each_periods_shock():
    frame = with_shocks(drawn("one-adoption-date").frame, 30, 0.0, by=0)
    without = fit("one-adoption-date", "model.time_effects=false", frame=frame)
    assert without.effects["std_error"][0] is None
    assert "model.time_effects: true" in without.summary["cluster"]["reason"]
    assert errors(fit("one-adoption-date", frame=frame))[0] < 0.2


def test_a_states_policy_on_county_rows_warns_and_its_advice_helps():
    by_county, by_state = fit("state-policy"), fit("state-policy", "inference.cluster=state")
    assert "shared_treatment" in warning_codes(by_county) - warning_codes(by_state)
    assert errors(by_state) > 2 * errors(by_county)


@pytest.mark.parametrize(("shared", "least", "most"), [(1.0, 16, 20), (0.0, 0, 1)])
def test_two_paths_show_a_shared_treatment_whatever_the_order_of_the_ids(shared, least, most):
    warned = 0
    for rng in np.random.default_rng(0).spawn(20):
        state = rng.permutation(600) % 50
        of_states, own = (chain(rng.standard_normal((count, 8)), 0.5, axis=1) for count in (50, 600))
        policy, errors = np.outer(state % 2, np.arange(8) >= 4) * 1.0, shared * of_states[state] + own
        surprise, errors = (each - each.mean(axis=1, keepdims=True) for each in (policy, errors))
        sample = UnitSample(policy[None], surprise[None] - surprise.mean(axis=0), errors)
        warned += len(shared_treatment_warnings(sample, ["p"], by_period=False))
    assert least <= warned <= most


def test_two_units_beside_time_effects_give_no_error():
    frame = drawn("one-adoption-date").frame
    pair, date = (
        [frame.filter(period=29, p=each)["unit"][0] for each in (0, 1)],
        frame.filter(p=1)["period"].min(),
    )
    # The pair is alone from a few periods before the date, and absent until then.
    frame = frame.filter(pl.col("unit").is_in(pair) == (pl.col("period") >= date - 3))
    results = fit("one-adoption-date", "data.lags={}", "inference.cluster=unit", frame=frame)
    assert results.effects["std_error"][0] is None and results.effects["estimate"][0] is not None


@pytest.mark.parametrize(("persistence", "warns"), [(0.0, False), (0.9, True)])
def test_clusters_by_period_suit_a_shared_treatment_unless_shared_shocks_last(persistence, warns):
    states = drawn("staggered-laws").frame.join(pl.DataFrame({"county": range(6)}), how="cross")
    noise = np.random.default_rng(3).standard_normal(states.height)
    frame = with_shocks(states.with_columns(y=states["p"] + noise), 21, persistence, by="unit")
    results = fit("staggered-laws", "data.unit=[unit, county]", frame=frame)
    assert ("shared_treatment" in warning_codes(results)) == warns
    assert len(clustered_by(results)) == 1 + warns


def test_the_measures_of_dependence_match_their_theory():
    rng = np.random.default_rng(0)
    z, u = chain(rng.standard_normal((2, 600, 100)), 0.6, axis=2)
    assert persistence(z, u) == pytest.approx((1 + 0.36) / (1 - 0.36), rel=0.05)
    assert persistence(z[:60], u[:60]) == pytest.approx(persistence(z, u), rel=0.15)
    assert comovement(z, u)[0] == pytest.approx(1, rel=0.2)
    assert comovement(z[:120].repeat(5, axis=0), u[:120].repeat(5, axis=0))[0] == pytest.approx(5, rel=0.2)


def test_a_unit_with_gaps_is_on_the_path_of_its_twins():
    paths = treatment_paths(np.array([[0, 0, 1, 1], [np.nan, 0, 1, np.nan], [0, 1, 1, 1]]))
    assert paths[0] == paths[1] != paths[2]


def test_the_sample_of_a_large_panel_does_not_depend_on_its_partitions():
    unit, period = np.indices((30_000, 20), dtype=np.uint32).reshape(2, -1)
    rows = Arrays(unit, period, None, {"x": np.arange(1.0, len(unit) + 1)}, {}).take(unit % 7 > 0)

    def sample(part):
        x = part.numbers["x"]
        return UnitSample.of(part, np.arange(20), 30_000, [x], [x], x)

    whole, parts = (
        sample(rows),
        sample(rows.take(rows.unit < 12_345)) + sample(rows.take(rows.unit >= 12_345)),
    )
    assert np.array_equal(whole.errors, parts.errors) and 7_000 < len(whole.errors) < 10_000


def test_minimum_wages_are_set_by_state():
    frame = pl.read_parquet(validation_data("minimum_wage.parquet")).with_columns(
        state=pl.col("county") // 1000
    )
    config = {
        "data": {"unit": "county", "time": "year"},
        "model": {"outcome": "lemp", "treatment": "treated", "time_effects": True},
    }
    by_county = orthopanel.fit(frame, config)
    assert errors(by_county)[0] == pytest.approx(0.0133, rel=0.03)
    assert "shared_treatment" in warning_codes(by_county)
    within = pl.col("lemp", "treated") - pl.col("lemp", "treated").mean().over("county")
    rows = frame.with_columns(within).to_pandas()
    plain = smf.ols("lemp ~ treated + C(year)", rows).fit(
        cov_type="cluster", cov_kwds={"groups": rows["state"]}
    )
    by_state = orthopanel.fit(frame, config | {"inference": {"cluster": "state"}})
    assert errors(by_state)[0] == pytest.approx(plain.bse["treated"], rel=0.1)
