"""A small calibration. Each check is shown to fail when the step it guards is switched off.

With 20 replications of 20 coefficients, coverage has a simulation error of about two points. `make coverage`
measures the same scenarios precisely.
"""

import numpy as np
import pytest

from orthopanel.simulation.calibration import calibrate
from orthopanel.stages.s3_first_stage import fit_first_stage

REPLICATIONS = 20
# With 20 groups the folds take most of the time. Fewer train on less, so the job is no easier.
FEW_FOLDS = "folds.count=5"
FIRST_STAGE = "orthopanel.pipeline.stages.fit_first_stage"


def covers(scores):
    return 0.90 < scores.coverage.value < 0.99 and scores.width_ratio.value < 1.25


def shrinkage(scores):
    """How far non-zero coefficients are pulled toward zero, as a share of an interval's width."""
    pulls = [-row.bias * np.sign(row.truth) for row in scores.rows if row.truth != 0]
    return np.mean(pulls) / scores.width.value


@pytest.fixture
def reuse_first_stages(monkeypatch):
    """Call it to have the next calibration, on the same draws, take the first stages fitted so far."""
    fitted = []

    def fit_and_keep(*arguments):
        fitted.append(fit_first_stage(*arguments))
        return fitted[-1]

    monkeypatch.setattr(FIRST_STAGE, fit_and_keep)
    return lambda: monkeypatch.setattr(FIRST_STAGE, lambda *_: fitted.pop(0))


def assert_unbiased_only_when_sound(sound, spoilt):
    assert abs(sound.headline_bias_in_spreads.value) < 1.2
    assert abs(spoilt.headline_bias.value) > 3 * abs(sound.headline_bias.value)


def test_intervals_cover_under_shared_shocks_only_with_clustering(reuse_first_stages):
    scores = calibrate("shocks", REPLICATIONS, overrides=[FEW_FOLDS]).coefficients
    assert covers(scores) and scores.simultaneous_coverage.value >= 0.8
    reuse_first_stages()
    assert not covers(calibrate("shocks", 6, overrides=[FEW_FOLDS, "inference.cluster=none"]).coefficients)


def test_small_effects_are_unbiased_only_with_unit_effects_and_debiasing(monkeypatch, reuse_first_stages):
    found = calibrate("dense", REPLICATIONS, overrides=[FEW_FOLDS])
    assert covers(found.coefficients) and covers(found.effects)
    # Its simulation error is about 0.025.
    assert abs(shrinkage(found.coefficients)) < 0.06
    assert sum(found.warning_shares.values()) <= 0.1
    pooled = calibrate("dense", 3, overrides=[FEW_FOLDS, "model.unit_effects=none"])
    assert_unbiased_only_when_sound(found.effects, pooled.effects)

    # A moment that is always met leaves the Lasso's estimate where it is.
    monkeypatch.setattr("orthopanel.design.influence.MomentMeans.score", lambda _, beta: 0 * beta)
    reuse_first_stages()
    broken = calibrate("dense", REPLICATIONS, overrides=[FEW_FOLDS]).coefficients
    assert shrinkage(broken) > 0.06 and not covers(broken)


def test_the_overall_effect_is_unbiased_only_with_slopes_by_group():
    assert_unbiased_only_when_sound(
        calibrate("slopes", 8, overrides=[FEW_FOLDS]).effects,
        calibrate("slopes", 3, overrides=[FEW_FOLDS, "model.group_slopes=false"]).effects,
    )


def test_intervals_cover_on_a_drifting_panel_only_with_local_effects():
    assert covers(calibrate("drifting", REPLICATIONS).effects)
    assert not covers(calibrate("life-cycles", 3, overrides=["model.unit_effects=fixed"]).effects)


@pytest.mark.parametrize(
    ("scenario", "ordinary"),
    [
        ("hidden-demand", ["model.instruments=[]"]),
        (
            "zero-sales",
            [
                "data.derive={ly: ln(y)}",
                "data.lags={ly: 1, p: 1}",
                "model.outcome=ly",
                "model.outcome_link=identity",
            ],
        ),
    ],
)
def test_the_overall_effect_is_unbiased_only_with_the_right_moment(scenario, ordinary):
    sound, spoilt = (calibrate(scenario, 6, overrides=each).effects for each in ([], ordinary))
    assert sound.coverage.value > 0.8 and spoilt.coverage.value < 0.4
    assert abs(spoilt.headline_bias.value) > 4 * abs(sound.headline_bias.value)


def test_lasting_responses_cover_at_every_horizon_without_bias():
    """Taking the same-week effect for the lasting one would cover 14%, with a bias of 0.7."""
    scores = calibrate("stockpiling", 20).responses
    assert covers(scores) and scores.simultaneous_coverage.value > 0.9
    by_horizon = np.reshape([row.coverage for row in scores.rows], (7, 7)).mean(axis=0)
    assert by_horizon.min() > 0.88
    # Its simulation error is about 0.012.
    assert abs(scores.headline_bias.value) < 0.05
