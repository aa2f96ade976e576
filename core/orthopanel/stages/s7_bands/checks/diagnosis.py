"""The last stage's diagnostics, and the warnings they lead to."""

from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.effects.functionals import OVERALL, Functionals
from orthopanel.stages.s7_bands.checks import residuals as checks
from orthopanel.stages.s7_bands.earlier import EarlierStages
from orthopanel.stages.s7_bands.variance.assembly import RoundVariance


def diagnose(
    variances: list[RoundVariance],
    check_units: bool,
    effects: Functionals,
    table: pl.DataFrame,
    earlier: EarlierStages,
) -> tuple[pl.DataFrame, dict[str, Any], list[Notice]]:
    """The first round's autocorrelations, the figures behind the warnings, and the warnings."""
    panel, folds, dictionary = earlier.panel, earlier.folds, earlier.first_stage.dictionary
    variance, first = variances[0], folds.rounds[0]
    names = [*panel.roles.treatments, panel.roles.outcome]
    autocorrelation = checks.autocorrelation_table(variance.sandwich.sums.series, names, first.effect_noise)
    # Fitted lags bring the first autocorrelation back to zero, whatever local effects did to it.
    is_static = not any(control.is_own_lag for control in panel.roles.controls)
    hidden = dictionary.effect_noise if is_static and dictionary.windows else 0.0
    warnings = checks.serial_correlation_warnings(autocorrelation, panel.roles.outcome, hidden)
    diagnostics: dict[str, Any] = {
        "autocorrelation": autocorrelation.to_dicts(),
        "fold_correction": variance.fold_correction,
        "variance_correction": variance.correction,
        "lag_bias": dict(zip(panel.roles.treatments, dictionary.lag_bias, strict=True)),
        "unit_structure": None,
        "cross_unit_dependence": None,
    }
    overall = table.filter(table["by"] == OVERALL)["std_error"]
    warnings += checks.short_panel_warnings(dictionary.lag_bias, overall.to_list(), dictionary.windows)
    if check_units:
        ratios, limit = checks.unit_structure(variance.sandwich.sums.series)
        diagnostics["unit_structure"] = dict(zip(names, ratios.tolist(), strict=True))
        warnings += checks.unit_structure_warnings(ratios, limit, names, folds.unit_effects)
    if variance.sandwich.by_period is not None and effects.known.any():
        weights = effects.weights[np.flatnonzero(effects.known)]
        chosen, by_period = (
            variance.sandwich.covariance.variances(weights),
            variance.sandwich.by_period.variances(weights),
        )
        diagnostics["cross_unit_dependence"] = ratio = checks.dependence_ratio(by_period, chosen)
        warnings += checks.dependence_warnings(ratio, first.period_count)
    if any(each.sandwich.repaired for each in variances):
        message = (
            "The two-way covariance was not positive semidefinite, or nearly not, and was repaired upwards. "
            "One column in inference.cluster may be enough."
        )
        warnings.append(Notice("covariance_repaired", message))
    return autocorrelation, diagnostics, warnings
