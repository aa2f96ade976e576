"""Small panels, their configs, and comparisons of results."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import orthopanel

ROOT = Path(__file__).parent.parent
VALIDATION_DATA = ROOT.parent / "shared" / "data"
TRUTH = {"a": -1.0, "b": -2.0, "c": -1.0, "d": -0.5}


def validation_data(name):
    path = VALIDATION_DATA / name
    if not path.exists():
        pytest.skip(f"this data is not distributed with the project: put a copy at {path}")
    return path


def make_panel(seed=0, units=40, periods=40, gaps=0.0):
    """Sales y answer price p by group. Unit levels, x and last period's sales confound them."""
    rng = np.random.default_rng(seed)
    group = np.array(list("aaaabbbccd"))[np.arange(units) % 10]
    effect = np.array([TRUTH[name] for name in group])
    level = rng.normal(size=units)
    x, z = rng.normal(size=(2, periods, units))
    p, y = np.zeros((2, periods, units))
    for t in range(periods):
        p[t] = level + 0.4 * p[t - 1] + 0.1 * y[t - 1] + 0.6 * x[t] + rng.normal(size=units)
        y[t] = effect * p[t] + 0.3 * y[t - 1] + 2 * level + x[t] + 0.3 * z[t] + rng.normal(size=units)
    frame = pl.DataFrame(
        {
            "unit": np.tile(np.arange(units), periods),
            "week": np.repeat(np.arange(1, periods + 1), units),
            "group": np.tile(group, periods),
            "market": np.tile(np.arange(units) // 4, periods),
            "size": np.tile(rng.normal(3, 1, size=units), periods),
            "season": rng.choice(["dry", "mild", "wet"], size=units * periods),
            "w": rng.uniform(0.5, 3, size=units * periods),
            **{name: values.ravel() for name, values in {"x": x, "z": z, "p": p, "y": y}.items()},
        }
    )
    return frame.filter(rng.random(frame.height) >= gaps)


def settings(**sections):
    """The config for `make_panel`, with these sections' keys replaced."""
    config = {
        "data": {"unit": "unit", "time": "week", "lags": {"y": 1, "p": 1}},
        "model": {"outcome": "y", "treatment": "p", "heterogeneity": ["group"], "controls": ["x", "z"]},
        "inference": {"draws": 500},
    }
    for name, keys in sections.items():
        config[name] = {**config.get(name, {}), **keys}
    return config


def fit(frame, **sections):
    return orthopanel.fit(frame, settings(**sections))


def effect(results, group):
    return results.effects.row(by_predicate=pl.col("group") == group, named=True)


def warning_codes(results):
    return {warning["code"] for warning in results.warnings}


def note_codes(results):
    return {note["code"] for note in results.summary["notes"]}


def assert_same_results(first, second, tolerance=1e-9):
    for table in ("effects", "coefficients"):
        assert_frame_equal(first.item(table), second.item(table), rel_tol=tolerance, abs_tol=tolerance)


def assert_rows_add_up(results):
    summary = results.summary
    assert summary["rows_read"] == summary["rows_used"] + sum(summary["rows_dropped"].values())
    assert results.residuals.height == summary["rows_used"] == results.effects["rows"][0]


def assert_near_truth(results):
    for group, truth in TRUTH.items():
        row = effect(results, group)
        assert abs(row["estimate"] - truth) < 4 * row["std_error"] < 1


def coefficients_by_name(model):
    """Least squares for a statsmodels model with redundant dummies, which its own fit leaves to rounding."""
    solution = np.linalg.lstsq(model.wexog, model.wendog, rcond=1e-10)[0]
    return dict(zip(model.exog_names, solution, strict=True))
