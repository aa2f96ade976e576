"""The plug-in penalties follow the formulas in docs/method.md."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from sklearn.linear_model import Lasso

import orthopanel
from small_panels import fit, make_panel


@pytest.mark.parametrize(
    ("rows", "controls", "rule"),
    [(12, 2, "0.1 / ln n"), (500, 40, "n / 500"), (500, 4, "least quantile")],
)
def test_the_first_stages_plugin_level(rows, controls, rule):
    rng, names = np.random.default_rng(0), [f"x{j}" for j in range(controls)]
    x = rng.normal(size=(2 * rows, controls))
    p = 3 * x[:, 0] + 2 * rng.normal(size=2 * rows)
    y = 5 * x[:, 1] - p + 0.5 * rng.normal(size=2 * rows)
    frame = pl.DataFrame(x, names).with_columns(p=p, y=y)
    model = {"outcome": "y", "treatment": "p", "controls": names}
    results = orthopanel.fit(frame, {"model": model, "folds": {"count": 2}})

    quantiles = {
        "0.1 / ln n": stats.norm.isf(0.1 / np.log(rows) / (2 * controls)),
        "n / 500": stats.norm.isf(rows / 500 / (2 * controls)),
        "least quantile": stats.norm.isf(0.035),
    }
    assert quantiles[rule] == max(min(quantiles["0.1 / ln n"], quantiles["n / 500"]), stats.norm.isf(0.035))
    assert results.first_stage_fits.height == 4
    for fold, equation, penalty in results.first_stage_fits["fold", "equation", "penalty"].rows():
        training = frame.filter(results.residuals["fold"] != fold)
        terms = results.first_stage_coefficients.filter(fold=fold, equation=equation)["term"]
        design = training.select(pl.lit(1.0), *(term for term in terms if term != "(intercept)")).to_numpy()
        squares = np.linalg.lstsq(design, training[equation].to_numpy())[1][0]
        noise = np.sqrt(squares / (rows - design.shape[1]))
        # The iteration stops once σ̂² moves by less than 1%.
        assert 0.99 <= (1.1 * noise * quantiles[rule] / np.sqrt(rows) / penalty) ** 2 <= 1.01


def second_stage_level(rows, penalised):
    return 1.1 * stats.norm.isf(0.1 / np.log(rows) / (2 * penalised)) / np.sqrt(rows)


@pytest.mark.parametrize(("penalize_all", "penalised"), [(False, 3), (True, 4)])
def test_the_second_stages_plugin_level(penalize_all, penalised):
    results = fit(make_panel(), model={"unit_effects": "fixed"}, second_stage={"penalize_all": penalize_all})
    expected = second_stage_level(results.summary["rows_used"], penalised)
    assert results.summary["second_stage"]["penalty"] == pytest.approx(expected, rel=1e-12)


def unequal_noise():
    """A small effect in a quiet group, which is real evidence, and a larger one in a noisy group."""
    rng = np.random.default_rng(0)
    parts = []
    for group, rows, effect, noise in [
        ("a", 3200, 0, 1),
        ("noisy", 400, 0.55, 5),
        ("quiet", 400, -0.15, 0.2),
    ]:
        p, errors = rng.normal(size=(2, rows))
        # Least squares then finds these very effects, whatever the seed.
        errors -= p * (p @ errors) / (p @ p)
        parts.append(pl.DataFrame({"group": group, "p": p, "y": (effect - 1) * p + noise * errors}))
    return pl.concat(parts)


def equal_variance_fit(columns, target, level):
    """Which columns the plug-in Lasso for equal variances selects, and the residuals of its refit."""
    rows, scaled = len(target), columns / np.sqrt((columns**2).mean(axis=0))
    noise = target.std() / 2
    for _ in range(15):
        chosen = Lasso(level * noise, fit_intercept=False, tol=1e-12).fit(scaled, target).coef_ != 0
        errors = target - columns[:, chosen] @ np.linalg.lstsq(columns[:, chosen], target)[0]
        noise = np.sqrt(errors @ errors / (rows - 1 - chosen.sum()))
    return chosen, errors


def test_the_second_stages_loadings_are_robust_to_unequal_variances():
    frame = unequal_noise()
    model = {"outcome": "y", "treatment": "p", "heterogeneity": ["group"]}
    results = orthopanel.fit(frame, {"model": model, "second_stage": {"refit": False}})
    p, y = results.residuals["p_residual", "y_residual"].to_numpy().T
    v = p[:, None] * (frame["group"].to_numpy()[:, None] == ["noisy", "quiet"])
    # The baseline is not penalised, so it is partialled out.
    columns, target = v - np.outer(p, p @ v) / (p @ p), y - p * (p @ y) / (p @ p)
    level = second_stage_level(len(y), 2)
    chosen, pilot_errors = equal_variance_fit(columns, target, level)
    loadings = np.sqrt(((columns * pilot_errors[:, None]) ** 2).mean(axis=0))

    baseline, *beta = results.coefficients["lasso"]
    errors = y - baseline * p - v @ beta
    noisy, quiet = v.T @ errors / len(y) / (level * loadings)
    assert chosen.tolist() == [True, False]
    assert beta[0] == 0 and abs(noisy) < 1
    assert beta[1] < 0 and quiet == pytest.approx(-1)
    assert p @ errors / len(y) == pytest.approx(0, abs=1e-9)
