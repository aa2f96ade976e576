"""Other packages' estimators, behind the signature of `orthopanel.fit`.

Each gets the lags, unit means and controls that the config gives us, and the same coding of K. A group's
effect is the peer's own linear combination at the group's mean K. Needs the `bench` extra.
"""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from orthopanel.config.loading import parse_config
from orthopanel.config.models import Config
from orthopanel.errors import ConfigError

# dynpanelai's docs name the ridge inverse for large dictionaries. Its CLIME is one dense LP for each column.
LARGEST_CLIME = 500


@dataclass(frozen=True)
class PeerResults:
    effects: pl.DataFrame
    coefficients: pl.DataFrame
    summary: dict[str, Any]


@dataclass(frozen=True)
class Problem:
    config: Config
    outcome: np.ndarray
    treatment: np.ndarray
    unit: np.ndarray
    time: np.ndarray
    modifiers: pl.DataFrame  # K without its constant; the columns are named as terms.
    controls: pl.DataFrame  # Without K.
    effect_rows: list[tuple[str, str]]
    effect_weights: np.ndarray  # Each effect's mean K, constant first.


def fit_econml(frame: pl.DataFrame, config: dict[str, Any], unit_dummies: bool = False) -> PeerResults:
    """EconML's SparseLinearDML with LassoCV learners. It has pointwise intervals only."""
    from econml.dml import SparseLinearDML
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import KFold

    problem = prepare(frame, config)
    controls = problem.controls.to_numpy()
    if unit_dummies:
        controls = np.hstack([controls, problem.unit[:, None] == np.unique(problem.unit)])
    # LassoCV does not scale its columns, and would penalise rare dummies the hardest.
    spread = controls.std(axis=0)
    controls = (controls - controls.mean(axis=0)) / np.where(spread > 0, spread, 1)

    def learner() -> LassoCV:
        # The rows are sorted by unit, so unshuffled folds would never see a unit's dummy help.
        return LassoCV(cv=KFold(5, shuffle=True, random_state=0) if unit_dummies else 5)

    model = SparseLinearDML(model_y=learner(), model_t=learner(), random_state=0)
    model.fit(
        problem.outcome,
        problem.treatment,
        X=problem.modifiers.to_numpy(),
        W=controls,
        # Units stay whole across folds, unless their own dummies have to be learnt.
        groups=None if unit_dummies else problem.unit,
    )
    # `ate_inference` only bounds the error of a mean effect. At the mean K the error is exact.
    effects = model.const_marginal_effect_inference(problem.effect_weights[:, 1:])
    baseline, slopes = model.intercept__inference(), model.coef__inference()
    return _results(
        problem,
        effects=_intervals(problem, effects.point_estimate, effects.stderr),
        coefficients=_intervals(
            problem,
            np.append(baseline.point_estimate, slopes.point_estimate),
            np.append(baseline.stderr, slopes.stderr),
        ),
    )


def fit_dynpanelai(frame: pl.DataFrame, config: dict[str, Any], mundlak: bool = True) -> PeerResults:
    """dynpanelai's OrthogonalLasso. `mundlak`, its default, adds unit means of every control and of P."""
    from dynpanelai import OrthogonalLasso, PanelData
    from dynpanelai.ortho.estimator import simultaneous_ci

    problem = prepare(frame, config)
    keys = {"_unit": problem.unit, "_time": problem.time, "_y": problem.outcome, "_p": problem.treatment}
    table = pl.DataFrame(keys).hstack(problem.modifiers).hstack(problem.controls).to_pandas()
    terms = problem.modifiers.columns
    debias = "clime" if len(terms) < LARGEST_CLIME else "ridge"
    # It does not count the heterogeneity columns among the controls by itself.
    controls = [*problem.controls.columns, *terms]
    model = OrthogonalLasso("_y", "_p", controls, terms, mundlak=mundlak, debias=debias)
    fitted = model.fit(PanelData(table, unit="_unit", time="_time"))
    if len(fitted.params) != len(terms) + 1:
        raise ConfigError("dynpanelai takes a numeric modifier with 20 values or fewer for a category.")

    def columns(weights: np.ndarray) -> dict[str, np.ndarray]:
        estimate, covariance = weights @ fitted.params.to_numpy(), weights @ fitted.cov @ weights.T
        bands, _ = simultaneous_ci(estimate, covariance, alpha=1 - problem.config.inference.level)
        return _intervals(problem, estimate, np.sqrt(np.diag(covariance))) | {
            "band_low": bands[:, 0],
            "band_high": bands[:, 1],
            "lasso": weights @ fitted.extra["beta_lasso"].to_numpy(),
        }

    warnings = [{"code": "ridge_inverse", "message": "Too wide for its CLIME."}] if debias == "ridge" else []
    return _results(problem, columns(problem.effect_weights), columns(np.eye(len(terms) + 1)), warnings)


def prepare(frame: pl.DataFrame, settings: dict[str, Any]) -> Problem:
    """Dense arrays for a panel with integer periods, one treatment, and plain columns as controls."""
    config = parse_config(settings)
    data, model = config.data, config.model
    _refuse_unsupported(config)
    for name, expression in data.derive.items():
        frame = frame.with_columns(pl.sql_expr(expression).alias(name))
    frame = frame.with_columns(pl.col(data.categorical).cast(pl.String))

    keys, made = [*data.unit, data.time], []
    for name in data.unit_means:
        made.append(f"{name}_mean")
        frame = frame.with_columns(pl.col(name).mean().over(data.unit).alias(made[-1]))
    for name, lags in data.lags.items():
        for lag in lags:
            made.append(f"{name}_lag{lag}")
            earlier = frame.select(*data.unit, pl.col(data.time) + lag, pl.col(name).alias(made[-1]))
            frame = frame.join(earlier, on=keys, how="left")
    controls = [name for name in dict.fromkeys([*made, *model.controls]) if name not in model.heterogeneity]
    frame = frame.drop_nulls([model.outcome, *model.treatment, *model.heterogeneity, *controls]).sort(keys)

    modifiers = _coded(frame, model.heterogeneity, model.reference)
    masks = {("overall", "all"): np.ones(frame.height, dtype=bool)}
    for name in model.heterogeneity:
        if not frame[name].dtype.is_numeric():
            masks |= {
                (name, level): (frame[name] == level).to_numpy() for level in frame[name].unique().sort()
            }
    values = modifiers.to_numpy()
    return Problem(
        config=config,
        outcome=frame[model.outcome].to_numpy(),
        treatment=frame[model.treatment[0]].to_numpy(),
        unit=frame.select(pl.struct(data.unit).rle_id()).to_series().to_numpy(),
        time=frame[data.time].to_numpy(),
        modifiers=modifiers,
        controls=_coded(frame, controls, {}),
        effect_rows=list(masks),
        effect_weights=np.array([[1, *values[mask].mean(axis=0)] for mask in masks.values()]),
    )


def _refuse_unsupported(config: Config) -> None:
    data, model = config.data, config.model
    if not (data.unit and data.time and model.heterogeneity and len(model.treatment) == 1):
        raise ConfigError("The peers need a unit, a time, some heterogeneity and one treatment.")
    unsupported = {
        "others_mean": data.others_mean,
        "where": data.where,
        "weight": data.weight,
        "hierarchy": model.hierarchy,
        "time_effects": model.asks_for_time_effects,
        "separate controls": model.treatment_controls + model.outcome_controls,
        "interactions": [name for name in model.controls if ":" in name],
    }
    if used := [name for name, value in unsupported.items() if value]:
        raise ConfigError(f"The peers cannot take {', '.join(used)}.")


def _coded(frame: pl.DataFrame, names: list[str], reference: dict[str, list[str]]) -> pl.DataFrame:
    """Numbers as they are, and labels as dummies without the reference level, or else the largest."""
    columns = []
    for name in names:
        if frame[name].dtype.is_numeric():
            columns.append(pl.col(name))
            continue
        left_out = reference[name][0] if name in reference else frame[name].mode().sort()[0]
        levels = [level for level in frame[name].unique().sort() if level != left_out]
        columns += [(pl.col(name) == level).alias(f"{name}={level}") for level in levels]
    return frame.select(columns).cast(pl.Float64)


def _intervals(problem: Problem, estimate: np.ndarray, std_error: np.ndarray) -> dict[str, np.ndarray]:
    estimate, std_error = np.ravel(estimate), np.ravel(std_error)
    margin = NormalDist().inv_cdf((1 + problem.config.inference.level) / 2) * std_error
    return {
        "estimate": estimate,
        "std_error": std_error,
        "ci_low": estimate - margin,
        "ci_high": estimate + margin,
    }


def _results(
    problem: Problem,
    effects: dict[str, np.ndarray],
    coefficients: dict[str, np.ndarray],
    warnings: list[dict[str, str]] | None = None,
) -> PeerResults:
    treatment = problem.config.model.treatment[0]
    by, group = zip(*problem.effect_rows, strict=True)
    terms = ["(baseline)", *problem.modifiers.columns]
    return PeerResults(
        effects=pl.DataFrame({"treatment": treatment, "by": by, "group": group, **effects}),
        coefficients=pl.DataFrame({"treatment": treatment, "term": terms, **coefficients}),
        summary={"rows_used": len(problem.outcome), "warnings": warnings or []},
    )
