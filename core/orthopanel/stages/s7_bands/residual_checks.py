"""Looks in the final residuals for dependence: over time, within units, and between units."""

from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats
from orthopanel._base.notices import Notice
from orthopanel.config.inputs import LOG_DISCOUNT, LOG_REGULAR_PRICE
from orthopanel.design.chance import variance_ratio_limit
from orthopanel.effects.functionals import Functionals
from orthopanel.stages.s7_bands.plan import EarlierStages
from orthopanel.stages.s7_bands.residual_sums import LAGS, SeriesSums
from orthopanel.stages.s7_bands.sandwich import RoundVariance
from orthopanel.stages.s7_bands.short_panel import check_lag_bias

# Two autocorrelations below the first multiply to next to nothing. One above the second is never let pass.
_LEAST_LIMIT, _MOST_LIMIT = 0.1, 0.6


def diagnose(
    variances: list[RoundVariance],
    check_units: bool,
    effects: Functionals,
    table: pl.DataFrame,
    earlier: EarlierStages,
) -> tuple[pl.DataFrame, dict[str, Any], list[Notice]]:
    """Check the first round's residuals for dependence that the model or the clustering leaves out.

    `table` is the effects table, and `check_units` asks for the test of leftover unit effects. Returns the
    table of autocorrelations, the diagnostics for summary.json, and the warnings.
    """
    panel, folds, dictionary = earlier.panel, earlier.folds, earlier.first_stage.dictionary
    variance, first = variances[0], folds.rounds[0]
    names = [*panel.roles.treatments, panel.roles.outcome]
    autocorrelation = _autocorrelation_table(variance.series, names, first.effect_noise)
    # Fitted lags bring the first autocorrelation back to zero, whatever local effects did to it.
    is_static = not any(control.is_own_lag for control in panel.roles.controls)
    hidden = dictionary.effect_noise if is_static and dictionary.unit_effects.is_local else 0.0
    warnings = _serial_correlation_warnings(autocorrelation, panel.roles.outcome, hidden)
    lag_figures, short_panel = check_lag_bias(earlier, table)
    diagnostics: dict[str, Any] = {
        "autocorrelation": autocorrelation.to_dicts(),
        "fold_correction": variance.fold_correction,
        "variance_correction": variance.correction,
        **lag_figures,
        "unit_structure": None,
        "cross_unit_dependence": None,
    }
    warnings += short_panel
    if check_units:
        ratios, limit = _unit_structure(variance.series)
        diagnostics["unit_structure"] = dict(zip(names, ratios.tolist(), strict=True))
        warnings += _unit_structure_warnings(ratios, limit, names, folds.unit_effects)
    if variance.by_period is not None and len(known := np.flatnonzero(effects.known)):
        ratios = variance.by_period[known] / np.maximum(
            variance.covariance.variances(effects.weights[known]), 1e-300
        )
        # Of the overall effect, or on average.
        diagnostics["cross_unit_dependence"] = ratio = float(max(ratios[0], ratios.mean()))
        warnings += _dependence_warnings(ratio, first.clustering_periods(panel))
    if any(each.repaired for each in variances):
        message = (
            "The two-way covariance was not positive semidefinite, or nearly not, and was repaired upwards. "
            "One column in inference.cluster may be enough."
        )
        warnings.append(Notice("covariance_repaired", message))
    return autocorrelation, diagnostics, warnings


def _autocorrelation_table(sums: SeriesSums, names: list[str], shared_noise: float) -> pl.DataFrame:
    """Within-unit autocorrelations, each with its limit: 0.1 or four standard errors, clustered by period.

    Fixed effects from other periods add about `shared_noise` at every lag, and bias the lags' coefficients
    by up to twice as much, so the limit allows for three times that.
    """
    rows = []
    pairs = sums.pairs.sum(axis=0)
    for name, products in zip(names, sums.products, strict=True):
        variance = products[:, 0].sum() / max(pairs[0], 1)
        for lag in range(1, LAGS + 1):
            if pairs[lag] >= 30 and variance > 0:
                mean = products[:, lag].sum() / pairs[lag]
                error = np.linalg.norm(products[:, lag] - mean * sums.pairs[:, lag]) / pairs[lag] / variance
                limit = min(
                    max(_LEAST_LIMIT, 4 * error, 4 * pairs[lag] ** -0.5) + 3 * shared_noise, _MOST_LIMIT
                )
                rows.append((name, lag, float(mean / variance), float(error), float(limit)))
    schema = {
        "series": pl.String,
        "lag": pl.Int64,
        "autocorrelation": pl.Float64,
        "std_error": pl.Float64,
        "limit": pl.Float64,
    }
    return pl.DataFrame(rows, schema=pl.Schema(schema), orient="row")


def _serial_correlation_warnings(table: pl.DataFrame, outcome: str, hidden: float) -> list[Notice]:
    """Warn if the autocorrelations of V̂ and Û are both past their limits at the same lag.

    The score V̂ · Û inherits the product of the two autocorrelations, so one alone, such as a sticky price's,
    does no harm. Both together point to dynamics that the model lacks. Local effects take about `hidden` off
    the first autocorrelation.
    """
    restored = table.with_columns(table["autocorrelation"] + hidden * (table["lag"] == 1))
    excessive = [row for row in restored.iter_rows(named=True) if row["autocorrelation"] > row["limit"]]
    of_outcome = {row["lag"]: row["autocorrelation"] for row in excessive if row["series"] == outcome}
    both = [row for row in excessive if row["series"] != outcome and row["lag"] in of_outcome]
    if not both:
        return []
    worst = max(both, key=lambda row: row["autocorrelation"] * of_outcome[row["lag"]])
    advice = "Add lags of both in data.lags, or use"
    # Rivals' indexes are made of regular prices too.
    if LOG_REGULAR_PRICE in table["series"] and worst["series"] != LOG_DISCOUNT:
        advice = "Do not add lags, beside which a new regular price would count for one period only. Use"
    message = (
        f"The residuals of both '{worst['series']}' and '{outcome}' are correlated over time "
        f"({worst['autocorrelation']:.2f} and {of_outcome[worst['lag']]:.2f} at lag {worst['lag']}), so "
        f"something persistent may confound the effect. {advice} local unit effects with a shorter "
        "model.window."
    )
    return [Notice("serial_correlation", message)]


def _unit_structure(sums: SeriesSums) -> tuple[Floats, float]:
    """For each series, the variance of unit means over what noise alone gives; and its limit."""
    between, square, weight, units = sums.units.T
    ratio = between / units / np.maximum(square / weight, 1e-300)
    return ratio, variance_ratio_limit(units[0])


def _unit_structure_warnings(
    ratios: Floats, limit: float, names: list[str], unit_effects: str
) -> list[Notice]:
    """Warn of the series whose unit means vary most, if they vary more than noise explains."""
    if ratios.max() <= limit:
        return []
    message = (
        f"Held-out residuals of '{names[int(ratios.argmax())]}' still differ by unit ({ratios.max():.1f} "
        f"times what noise explains), which model.unit_effects: {unit_effects} assumes they do not. "
        "Estimates may be biased. Set model.unit_effects: local."
    )
    return [Notice("unit_structure", message)]


def _dependence_warnings(ratio: float, periods: int) -> list[Notice]:
    """Warn if `ratio`, the variance clustered by period over that reported, is clearly above one."""
    if ratio <= variance_ratio_limit(periods):
        return []
    message = (
        "Units move together within periods, and the clustering ignores that: errors clustered by period are "
        f"{np.sqrt(ratio):.1f} times as large. Set inference.cluster: time."
    )
    return [Notice("cross_unit_dependence", message)]
