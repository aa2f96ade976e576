"""Noise in a sticky price is told from its shape, where the outcome is too noisy to show it."""

import numpy as np
import polars as pl
import pytest

import orthopanel
from small_panels import warning_codes


@pytest.mark.parametrize(
    ("is_real", "outcome_noise", "warns"),
    [(False, 1.0, True), (True, 0.02, False)],
    ids=["noise", "real jitter"],
)
def test_jitter_between_steps_warns_unless_the_outcome_answers_it(is_real, outcome_noise, warns):
    rng, shape = np.random.default_rng(0), (60, 40)
    listed = np.cumsum((rng.random(shape) < 0.03) * rng.normal(0, 0.1, shape), axis=0)
    recorded = listed + rng.normal(0, 0.02, shape)
    y = -2 * (recorded if is_real else listed) + rng.normal(0, outcome_noise, shape)
    week, unit = np.indices(shape).reshape(2, -1)
    config = {
        "data": {"unit": "unit", "time": "week"},
        "model": {"outcome": "y", "treatment": "p"},
        "inference": {"draws": 100},
    }
    noisy, exact = (
        orthopanel.fit(pl.DataFrame({"unit": unit, "week": week, "p": p.ravel(), "y": y.ravel()}), config)
        for p in (recorded, listed)
    )
    assert any("it jitters" in each["message"] for each in noisy.warnings) == warns
    assert ("noisy_treatment" in warning_codes(noisy)) == warns
    assert "noisy_treatment" not in warning_codes(exact)
