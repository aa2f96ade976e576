"""Lists what is reported, gets its variance from every round, and builds the tables."""

from dataclasses import astuple, dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.config.models import Config, Inference
from orthopanel.design.clusters import Dimension, as_setting, choose_clustering
from orthopanel.design.moment import Moment
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.effect_model import EffectModel
from orthopanel.effects.functionals import (
    CoefficientMap,
    Functionals,
    coefficient_functionals,
    contrast_functionals,
    difference_functionals,
    effect_functionals,
    main_effect_functionals,
)
from orthopanel.effects.tables import Pooled, result_table
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s3_first_stage import FirstStageFit
from orthopanel.stages.s4_residuals import Residuals
from orthopanel.stages.s5_second_stage import SecondStageFit
from orthopanel.stages.s6_debias import Debiased
from orthopanel.stages.s7_bands.checks.diagnosis import diagnose
from orthopanel.stages.s7_bands.checks.rows import effect_warnings, positive_elasticity_notes, warnings_column
from orthopanel.stages.s7_bands.earlier import EarlierStages
from orthopanel.stages.s7_bands.heterogeneity import effect_curves, heterogeneity_tests
from orthopanel.stages.s7_bands.naming import with_names
from orthopanel.stages.s7_bands.sensitivity import with_sensitivity
from orthopanel.stages.s7_bands.variance.assembly import RoundVariance, holds_units, round_variance
from orthopanel.stages.s7_bands.variance.sums import ScorePass
from orthopanel.stages.s7_bands.variance.time_dependence import choose_shifts

# With fewer periods, errors clustered by them are too noisy to judge another clustering by.
_PERIODS_TO_COMPARE = 5


@dataclass(frozen=True)
class Bands:
    effects: pl.DataFrame
    coefficients: pl.DataFrame
    contrasts: pl.DataFrame
    differences: pl.DataFrame
    main_effects: pl.DataFrame
    curves: pl.DataFrame
    autocorrelation: pl.DataFrame
    effect_model: EffectModel
    heterogeneity_test: list[dict[str, Any]]
    clustering: dict[str, Any]
    diagnostics: dict[str, Any]
    notes: list[Notice]
    warnings: list[Notice]


def make_bands(
    panel: Panel,
    folds: FoldPlan,
    first_stage: FirstStageFit,
    residuals: Residuals,
    second_stage: SecondStageFit,
    debiased: Debiased,
    config: Config,
    workspace: Workspace,
) -> Bands:
    """Every table is a list of a′β, with standard errors √(a′Σ̂a) and one band over its rows."""
    earlier = EarlierStages(panel, folds, first_stage, residuals, second_stage, debiased)
    first, moment = folds.rounds[0], second_stage.moment
    dimensions = choose_clustering(config, second_stage.rounds[0].rows, first.unit_count, first.period_count)
    clusters = {d.name: panel.cluster_groupings[d.name] for d in dimensions if d.kind == "column"}
    identified = [each.identification for each in second_stage.rounds]
    mapping = CoefficientMap(
        treatments=panel.roles.treatments,
        modifiers=moment.modifiers,
        position=moment.position,
        main_effect_position=moment.main_effect_position,
        active=np.all([np.isin(np.arange(moment.size), each.active) for each in identified], axis=0),
        undetermined_directions=np.vstack([each.undetermined_directions for each in identified]),
        unusable=residuals.unusable,
    )
    families = _families(mapping, second_stage, config)
    has_units, by_period = first.unit_count > 1, any(dimension.kind == "time" for dimension in dimensions)
    settings = config.inference
    over_time = settings.small_sample and settings.time_dependence and not holds_units(dimensions, panel)
    scoring = ScorePass(
        moment=replace(moment, reader=replace(moment.reader, clusters=clusters)),
        dimensions=dimensions,
        treatments=panel.roles.treatments,
        calendar=panel.timeline.numbers if panel.timeline else None,
        check_units=has_units and panel.timeline is not None and folds.unit_effects in ("sparse", "none"),
        check_periods=has_units and not by_period and first.period_count >= _PERIODS_TO_COMPARE,
        period_places=np.maximum(np.cumsum(panel.period_rows > 0) - 1, 0),
        shifts=_shifts(panel, moment, workspace) if over_time else np.zeros(0, dtype=np.int64),
    )
    functionals = sparse.vstack([family.weights for family in families.values()], format="csr")
    group_rows = _group_rows(mapping, families["effects"], panel.roles.hierarchy)
    variances = [
        round_variance(earlier, repeat, scoring, functionals, group_rows, config, workspace)
        for repeat in range(len(folds.rounds))
    ]
    pooled = _pool_rounds(earlier, [each.covariance for each in variances], config.inference)
    adjustment = Adjustment(*np.mean([astuple(each.adjustment) for each in variances], axis=0))
    edges = np.cumsum([0, *(len(family) for family in families.values())]).tolist()
    adjustments = {
        name: adjustment[slice(*edge)] for name, edge in zip(families, pairwise(edges), strict=True)
    }
    tables = {
        name: result_table(families[name], pooled, adjustments[name])
        for name in families
        if name != "differences"
    }
    tables["effects"] = with_sensitivity(
        tables["effects"],
        families["effects"].weights,
        variances[0].sums.residual_squares,
        earlier,
        config.inference.sensitivity,
    )
    differences, tests = heterogeneity_tests(mapping, families, adjustments, pooled)
    of_rows, notes = effect_warnings(tables["effects"]), positive_elasticity_notes(tables["effects"], config)
    codes = warnings_column([*residuals.warnings, *of_rows, *notes], tables["effects"].height)
    model = _effect_model(mapping, families, adjustments, pooled, second_stage, panel, codes)
    autocorrelation, diagnostics, warnings = diagnose(
        variances, scoring.check_units, families["effects"], tables["effects"], earlier
    )
    diagnostics["time_dependence"] = (
        float(adjustments["effects"].dependence.max()) if len(scoring.shifts) else None
    )
    diagnostics["fewest_effective_clusters"] = tables["effects"]["effective_clusters"].min()
    return Bands(
        effects=with_names(tables["effects"].with_columns(codes), panel.group_names),
        coefficients=with_names(tables["coefficients"], panel.group_names),
        contrasts=tables["contrasts"],
        differences=with_names(differences, panel.group_names),
        main_effects=tables["main_effects"],
        curves=effect_curves(mapping, families["effects"], model, pooled, panel.spreads),
        autocorrelation=autocorrelation,
        effect_model=model,
        heterogeneity_test=tests,
        clustering=_describe(dimensions, variances[0], config),
        diagnostics=diagnostics,
        notes=notes,
        warnings=[*of_rows, *warnings],
    )


def _shifts(panel: Panel, moment: Moment, workspace: Workspace) -> Ints:
    periods = int(np.count_nonzero(panel.period_rows))
    cells = min(periods * moment.size, panel.rows * len(moment.layout.terms))
    shifts = choose_shifts(periods, cells, panel.realigning_shifts)
    # The running total and a partition's sums exist side by side.
    workspace.require_memory(
        16.0 * cells * len(shifts),
        "The allowance for dependence over time",
        "Use coarser groups, or set inference.time_dependence: false.",
    )
    return shifts


def _families(
    mapping: CoefficientMap, second_stage: SecondStageFit, config: Config
) -> dict[str, Functionals]:
    effects = effect_functionals(
        mapping, second_stage.modifier_sums, second_stage.group_rows, second_stage.live_rows
    )
    coefficients = coefficient_functionals(mapping)
    return {
        "effects": effects,
        "coefficients": coefficients,
        "contrasts": contrast_functionals(mapping, config.inference.contrasts, effects, coefficients),
        "differences": difference_functionals(mapping, effects, second_stage.live_rows),
        "main_effects": main_effect_functionals(mapping),
    }


def _group_rows(mapping: CoefficientMap, effects: Functionals, hierarchy: list[str]) -> list[Ints]:
    """The identified effects of each treatment and grouping; of a tree, only its leaves."""
    modifiers = mapping.modifiers
    sets = [
        k * modifiers.first_continuous + modifiers.starts[grouping.name] + np.arange(grouping.size)
        for k in range(len(mapping.treatments))
        for grouping in modifiers.groupings
        if grouping.name not in hierarchy[:-1]
    ]
    return [rows[effects.known[rows]] for rows in sets]


def _pool_rounds(earlier: EarlierStages, covariances: list[Floats], settings: Inference) -> Pooled:
    """The mean over rounds, with their spread about it added to their mean covariance."""
    fits, covariance = earlier.second_stage.rounds, covariances[0]
    estimates = np.array([each.estimate for each in earlier.debiased.rounds])
    if len(estimates) > 1:
        spread = estimates - estimates.mean(axis=0)
        covariance = sum(covariances, spread.T @ spread) / len(estimates)
    ols = [each.ols for each in fits if each.ols is not None]
    lasso = np.mean([each.lasso for each in fits], axis=0)
    mean_ols = np.mean(ols, axis=0) if len(ols) == len(fits) else None
    return Pooled(lasso, mean_ols, estimates.mean(axis=0), covariance, settings)


def _effect_model(
    mapping: CoefficientMap,
    families: dict[str, Functionals],
    adjustments: dict[str, Adjustment],
    pooled: Pooled,
    second_stage: SecondStageFit,
    panel: Panel,
    warnings: pl.Series,
) -> EffectModel:
    position, slopes = mapping.position, len(mapping.modifiers.continuous)
    coded = position >= 0

    def by_column(of_effects: Any, of_coefficients: Any) -> Any:
        coefficients = of_coefficients.reshape(len(position), -1)
        return np.hstack(
            [of_effects.reshape(len(position), -1), coefficients[:, coefficients.shape[1] - slopes :]]
        )

    return EffectModel(
        treatments=mapping.treatments,
        modifiers=mapping.modifiers,
        hierarchy=panel.roles.hierarchy,
        beta=pooled.estimate[position] * coded,
        covariances=np.array(
            [pooled.covariance[np.ix_(p, p)] * np.outer(c, c) for p, c in zip(position, coded, strict=True)]
        ),
        freedom=by_column(adjustments["effects"].freedom, adjustments["coefficients"].freedom),
        retained=by_column(adjustments["effects"].retained, adjustments["coefficients"].retained),
        dependence=by_column(adjustments["effects"].dependence, adjustments["coefficients"].dependence),
        known=by_column(families["effects"].known, families["coefficients"].known),
        level_weights=np.array([sums[:, [0]].toarray().ravel() for sums in second_stage.modifier_sums]),
        warnings=warnings.to_numpy().reshape(len(position), -1).tolist(),
        level=pooled.settings.level,
        small_sample=pooled.settings.small_sample,
    )


def _describe(dimensions: list[Dimension], variance: RoundVariance, config: Config) -> dict[str, Any]:
    clustered = [
        (d, count) for d, count in zip(dimensions, variance.cluster_counts, strict=True) if d.kind != "row"
    ]
    return {
        "setting": as_setting(dimensions),
        "automatic": config.inference.cluster == "auto",
        "by": [dimension.name for dimension, _ in clustered],
        "clusters": [count for _, count in clustered],
    }
