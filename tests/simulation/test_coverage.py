"""A small calibration. Each check is shown to fail when the step it guards is switched off.

With 30 replications of 20 coefficients, coverage has a simulation error of one to two points.
"""

import pytest

from orthopanel.simulation.calibration import calibrate

REPLICATIONS = 30


def test_intervals_cover_under_shared_shocks_only_with_clustering():
    scores = calibrate("shocks", REPLICATIONS).coefficients
    assert 0.90 < scores.coverage.value < 0.99
    assert scores.simultaneous_coverage.value >= 0.8
    assert scores.width_ratio.value < 1.25
    assert calibrate("shocks", 10, overrides=["inference.cluster=none"]).coefficients.coverage.value < 0.8


def test_intervals_cover_small_effects_only_with_debiasing(monkeypatch):
    found = calibrate("dense", REPLICATIONS)
    assert 0.90 < found.coefficients.nonzero_coverage.value < 0.99
    assert 0.90 < found.effects.coverage.value < 0.99
    assert sum(found.warning_shares.values()) <= 0.1

    from orthopanel.stages import debias

    real = debias._debias_round

    def without_the_correction(estimates, *arguments):
        result = real(estimates, *arguments)
        result.estimate[:] = estimates.lasso
        return result

    monkeypatch.setattr(debias, "_debias_round", without_the_correction)
    assert calibrate("dense", REPLICATIONS).coefficients.nonzero_coverage.value < 0.9


@pytest.mark.parametrize(
    ("scenario", "broken"), [("slopes", "model.group_slopes=false"), ("dense", "model.unit_effects=none")]
)
def test_the_overall_effect_is_unbiased_only_with_the_full_first_stage(scenario, broken):
    sound, spoilt = (calibrate(scenario, 8, overrides=each).effects for each in ([], [broken]))
    assert abs(sound.headline_bias_in_spreads.value) < 1.2
    assert abs(spoilt.headline_bias.value) > 3 * abs(sound.headline_bias.value)
