"""Scoring and calibration, on estimators whose behaviour is known."""

import json
import pickle
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from orthopanel.errors import ConfigError, DataError
from orthopanel.simulation.calibration import calibrate
from orthopanel.simulation.scenarios import SCENARIOS
from orthopanel.simulation.scoring import TermMismatch, match_truth, score_table

TRUTH = pl.DataFrame(
    {"treatment": "p", "term": ["(baseline)", "a", "b", "c"], "truth": [-1.0, 0.5, 0.0, 0.0]}
)


def table(truth, errors, half_width=1.96, half_band=2.491):
    estimate = pl.col("truth") + pl.Series(errors, dtype=pl.Float64)
    return truth.with_columns(
        estimate=estimate,
        ci_low=estimate - half_width,
        ci_high=estimate + half_width,
        band_low=estimate - half_band,
        band_high=estimate + half_band,
        lasso=pl.col("truth") + 0.25,
        ols=None,
    ).drop("truth")


def score(errors, **widths):
    return score_table([match_truth(table(TRUTH, row, **widths).reverse(), TRUTH) for row in errors])


def test_figures_that_can_be_worked_out_by_hand():
    scored = score([[3.0, 0.0, 0.0, 2.0], [1.0, 2.0, -1.0, -2.0]])
    assert scored.coverage.value == 4 / 8
    assert scored.nonzero_coverage.value == 2 / 4
    assert scored.headline_coverage.value == 1 / 2
    assert scored.simultaneous_coverage.value == 1 / 2
    assert scored.bias.value == pytest.approx((2 + 1 + 0.5 + 0) / 4)
    assert scored.headline_bias.value == 2
    assert scored.headline_bias_in_spreads.value == pytest.approx(2 / np.sqrt(2))
    assert scored.rmse.value == pytest.approx(np.sqrt(23 / 8))
    assert scored.lasso_rmse.value == 0.25
    assert scored.ols_rmse.value is None
    assert scored.width.value == pytest.approx(3.92)
    assert [row.coverage for row in scored.rows] == [0.5, 0.5, 1.0, 0.0]


def test_exact_intervals_score_as_exact_and_narrow_ones_do_not():
    errors = np.random.default_rng(0).standard_normal((400, 4))
    exact, narrow = score(errors), score(errors, half_width=0.98)
    assert exact.coverage.value == pytest.approx(0.95, abs=0.015)
    assert exact.simultaneous_coverage.value == pytest.approx(0.95, abs=0.03)
    assert exact.width_ratio.value == pytest.approx(1, abs=0.05)
    assert exact.width_ratio.error == pytest.approx(1 / np.sqrt(2 * 1600), rel=0.2)
    assert narrow.coverage.value == pytest.approx(0.673, abs=0.03)
    assert narrow.width_ratio.value == pytest.approx(0.5, abs=0.03)


def test_rows_that_move_together_count_once_in_the_simulation_error():
    errors = np.random.default_rng(0).standard_normal(100)
    coverage = score(np.repeat(errors[:, None], 4, axis=1), half_width=1.0).coverage
    assert coverage.error == pytest.approx(np.sqrt(coverage.value * (1 - coverage.value) / 99))


def test_null_estimates_are_counted_apart():
    scored = score([[0.0, None, 0.0, 3.0], [0.0, None, None, 0.0]])
    assert scored.null_share.value == 3 / 8
    assert scored.coverage.value == 4 / 5
    assert scored.rows[1].coverage is None


def test_another_left_out_level_is_not_scored():
    with pytest.raises(TermMismatch, match="p: a"):
        match_truth(table(TRUTH, [0.0] * 4).with_columns(pl.col("term").replace("a", "d")), TRUTH)


SCENARIO = "unit-folds"  # Its truth is the same in every draw.
KNOWN = SCENARIOS[SCENARIO].draw(np.random.default_rng(0))


def off_by_first_outcome(frame, config):
    assert config["execution"] == {"threads": 1, "backend": "local"}
    error = frame["y"][0]
    coefficients = KNOWN.true_coefficients
    if config["model"]["reference"] != KNOWN.config["model"]["reference"]:
        coefficients = coefficients.with_columns(pl.col("term").replace("group=g02", "group=g01"))
    return SimpleNamespace(
        effects=table(KNOWN.true_effects, [error] * KNOWN.true_effects.height),
        coefficients=table(coefficients, [error] * coefficients.height),
        summary={
            "warnings": [{"code": "twice", "message": "a"}, {"code": "twice", "message": "b"}],
            "heterogeneity_test": [{"treatment": "p", "p_value": 0.01 if error > 0 else 0.5}],
        },
    )


def fails_on_negative_outcomes(frame, config):
    if frame["y"][0] < 0:
        raise DataError("Too low.")
    return off_by_first_outcome(frame, config)


def test_failures_warnings_and_rejections_are_counted():
    progress = []
    whole = calibrate(SCENARIO, 8, estimator=off_by_first_outcome)
    partial = calibrate(SCENARIO, 8, estimator=fails_on_negative_outcomes, on_progress=progress.append)
    assert progress == list(range(1, 9))
    assert 0 < partial.failed_share < 1
    assert partial.failures == {"Too low.": 8 * partial.failed_share}
    assert "failed" in partial.notes[0]
    assert partial.warning_shares == {"twice": 1.0}
    assert whole.heterogeneity_rejections["p"].value == 1 - partial.failed_share
    assert json.loads(json.dumps(partial.to_dict(), allow_nan=False)) == partial.to_dict()


def test_replications_survive_pickling_and_any_order():
    def backwards(function, items):
        sent = [pickle.loads(pickle.dumps(item)) for item in items]
        # The estimator is a test's own, which another process could not import.
        pickle.dumps(function.func)
        return [pickle.loads(pickle.dumps(function(item))) for item in sent[::-1]][::-1]

    plain = calibrate(SCENARIO, 3, estimator=off_by_first_outcome)
    assert (
        calibrate(SCENARIO, 3, estimator=off_by_first_outcome, map_function=backwards).effects
        == plain.effects
    )
    assert calibrate(SCENARIO, 3, seed=1, estimator=off_by_first_outcome).effects != plain.effects


def test_overriding_the_left_out_level_leaves_the_effects_scored():
    result = calibrate(SCENARIO, 2, overrides=["model.reference.group=g02"], estimator=off_by_first_outcome)
    assert result.coefficients is None
    assert "group=g02" in result.notes[0]
    assert result.effects.rmse.value > 0


@pytest.mark.parametrize(
    "arguments", [{"replications": 0}, {"seed": -1}, {"overrides": ["inference.levle=0.9"]}]
)
def test_wrong_arguments_are_refused_before_any_fit(arguments):
    with pytest.raises(ConfigError):
        calibrate(SCENARIO, **{"replications": 2, **arguments}, estimator=pytest.fail)
