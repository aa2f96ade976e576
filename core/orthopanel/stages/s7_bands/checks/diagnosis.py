"""The last stage's diagnostics, and the warnings they lead to."""

from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.notices import Notice, name_some
from orthopanel.effects.functionals import Functionals
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s7_bands.checks import residuals as checks
from orthopanel.stages.s7_bands.variance.assembly import RoundVariance

_FEW_CLUSTERS = 8


def diagnose(
    variances: list[RoundVariance],
    check_units: bool,
    effects: Functionals,
    overall_error: float | None,
    panel: Panel,
    folds: FoldPlan,
) -> tuple[pl.DataFrame, dict[str, Any], list[Notice]]:
    """The first round's autocorrelations, the figures behind the warnings, and the warnings."""
    variance, first = variances[0], folds.rounds[0]
    names = [*panel.roles.treatments, panel.roles.outcome]
    autocorrelation = checks.autocorrelation_table(variance.sums.series, names, first.effect_noise)
    warnings = checks.serial_correlation_warnings(autocorrelation)
    diagnostics: dict[str, Any] = {
        "autocorrelation": autocorrelation.to_dicts(),
        "fold_correction": variance.fold_correction,
        "variance_correction": variance.correction,
        "unit_structure": None,
        "cross_unit_dependence": None,
    }
    if overall_error is not None and any(control.is_own_lag for control in panel.roles.controls):
        warnings += checks.short_panel_warnings(variance.sums.series, first.effect_noise, overall_error)
    if check_units:
        ratios, limit = checks.unit_structure(variance.sums.series)
        diagnostics["unit_structure"] = dict(zip(names, ratios.tolist(), strict=True))
        warnings += checks.unit_structure_warnings(ratios, limit, names, folds.unit_effects)
    if variance.compared is not None and effects.known.any():
        weights = effects.weights[np.flatnonzero(effects.known)]
        chosen, by_period = ((weights * (weights @ each)).sum(axis=1) for each in variance.compared)
        diagnostics["cross_unit_dependence"] = ratio = checks.dependence_ratio(by_period, chosen)
        warnings += checks.dependence_warnings(ratio, first.period_count)
    if any(each.repaired for each in variances):
        message = (
            "The two-way covariance was not positive semidefinite, or nearly not, and was repaired upwards. "
            "One column in inference.cluster may be enough."
        )
        warnings.append(Notice("covariance_repaired", message))
    return autocorrelation, diagnostics, warnings


def effect_warnings(effects: pl.DataFrame) -> list[Notice]:
    """The effects that are unknown, or that rest on few clusters."""
    several = effects["treatment"].n_unique() > 1
    unknown, thin = [], []
    for treatment, by, group, estimate, clusters in effects[
        "treatment", "by", "group", "estimate", "effective_clusters"
    ].rows():
        name = f"{by}={group}" + (f" ({treatment})" if several else "")
        if estimate is None:
            unknown.append(name)
        elif clusters < _FEW_CLUSTERS:
            thin.append(name)
    warnings = []
    if unknown:
        message = (
            f"No effect can be estimated for {name_some(unknown)}; the note column says why. Merge those "
            "groups in model.heterogeneity, or remove them with data.where."
        )
        warnings.append(Notice("unidentified_effects", message))
    if thin:
        message = (
            f"Fewer than {_FEW_CLUSTERS} effective clusters carry the effect for {name_some(thin)}, so those "
            "intervals are wide or missing, and less reliable. Use coarser groups, or a finer "
            "inference.cluster."
        )
        warnings.append(Notice("few_clusters", message))
    return warnings
