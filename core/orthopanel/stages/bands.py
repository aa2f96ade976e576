"""Stage 7: errors, intervals, simultaneous bands and diagnostics for everything that is reported."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel.arrays import Floats, Ints
from orthopanel.config.models import Config
from orthopanel.inference.clusters import Dimension, as_setting, choose_clustering
from orthopanel.inference.effect_model import EffectModel
from orthopanel.inference.functionals import (
    Coding,
    Functionals,
    coefficient_functionals,
    contrast_functionals,
    difference_functionals,
    effect_functionals,
    main_effect_functionals,
)
from orthopanel.inference.heterogeneity import effect_curves, heterogeneity_tests
from orthopanel.inference.sensitivity import sensitivity_columns
from orthopanel.inference.support import Support
from orthopanel.inference.tables import Pooled, result_table
from orthopanel.notices import Notice
from orthopanel.stages.debias import Debiased
from orthopanel.stages.diagnostics import diagnose, effect_warnings
from orthopanel.stages.first_stage import FirstStageFit
from orthopanel.stages.folds import Folds
from orthopanel.stages.panel import Panel
from orthopanel.stages.pooling import pool_rounds
from orthopanel.stages.residual_rows import residual_design, residual_pairs
from orthopanel.stages.residuals import Residuals
from orthopanel.stages.second_stage import SecondStageFit
from orthopanel.stages.variance import Request, RoundVariance, round_variance
from orthopanel.workspace import Workspace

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
    warnings: list[Notice]


def make_bands(
    panel: Panel,
    folds: Folds,
    first_stage: FirstStageFit,
    residuals: Residuals,
    second_stage: SecondStageFit,
    debiased: Debiased,
    config: Config,
    workspace: Workspace,
) -> Bands:
    first, dictionary = folds.rounds[0], first_stage.dictionary
    dimensions = choose_clustering(config, second_stage.rounds[0].rows, first.unit_count, first.period_count)
    columns = [dimension.name for dimension in dimensions if dimension.kind == "column"]
    designs = [
        residual_design(panel, folds, dictionary, residuals, r).also_reading(panel, columns)
        for r in range(len(folds.rounds))
    ]
    identified = [each.identification for each in second_stage.rounds]
    coding = Coding(
        treatments=panel.roles.treatments,
        modifiers=dictionary.modifiers,
        position=designs[0].position,
        active=np.all([np.isin(np.arange(designs[0].size), each.active) for each in identified], axis=0),
        blind_spots=np.vstack([each.blind_spots for each in identified]),
        unusable=residuals.unusable,
    )
    families = _families(coding, second_stage, config)
    has_units, by_period = first.unit_count > 1, any(dimension.kind == "time" for dimension in dimensions)
    request = Request(
        dimensions=dimensions,
        small_sample=config.inference.small_sample,
        least_squares=config.second_stage.estimator == "ols",
        time_effects=config.model.time_effects,
        functionals=sparse.vstack([family.weights for family in families.values()], format="csr"),
        group_rows=_group_rows(coding, families["effects"], panel.roles.hierarchy),
        persistence=_persistence(coding, panel, dictionary.expanded),
        calendar=panel.timeline.numbers if panel.timeline else None,
        check_units=has_units and panel.timeline is not None and folds.unit_effects != "fixed",
        check_periods=has_units and not by_period and first.period_count >= _PERIODS_TO_COMPARE,
    )
    variances = [
        round_variance(
            request,
            design,
            residual_pairs(panel, residuals, r),
            folds.rounds[r],
            first_stage.rounds[r].shared_noise,
            second_stage.rounds[r],
            debiased.rounds[r],
            workspace,
        )
        for r, design in enumerate(designs)
    ]
    pooled = pool_rounds(
        second_stage.rounds, debiased.rounds, [each.covariance for each in variances], config.inference
    )
    support = Support(*np.mean([(each.support.freedom, each.support.retained) for each in variances], axis=0))
    edges = np.cumsum([0, *(len(family) for family in families.values())]).tolist()
    supports = {
        name: support[start:stop] for name, start, stop in zip(families, edges, edges[1:], strict=False)
    }
    tables = {
        name: result_table(families[name], pooled, supports[name])
        for name in families
        if name != "differences"
    }
    tables["effects"] = _with_sensitivity(
        tables["effects"], families["effects"], second_stage, debiased, variances[0], config
    )
    differences, tests = heterogeneity_tests(coding, families, supports, pooled)
    model = _effect_model(coding, families, supports, pooled, second_stage, panel)
    autocorrelation, diagnostics, warnings = diagnose(
        variances, request, families["effects"], tables["effects"]["std_error"][0], panel, folds
    )
    diagnostics["fewest_effective_clusters"] = tables["effects"]["effective_clusters"].min()
    return Bands(
        effects=tables["effects"],
        coefficients=tables["coefficients"],
        contrasts=tables["contrasts"],
        differences=differences,
        main_effects=tables["main_effects"],
        curves=effect_curves(coding, families["effects"], model, pooled, panel.spreads),
        autocorrelation=autocorrelation,
        effect_model=model,
        heterogeneity_test=tests,
        clustering=_describe(dimensions, variances[0], config),
        diagnostics=diagnostics,
        warnings=[*effect_warnings(tables["effects"]), *warnings],
    )


def _families(coding: Coding, second_stage: SecondStageFit, config: Config) -> dict[str, Functionals]:
    effects = effect_functionals(
        coding, second_stage.modifier_sums, second_stage.group_rows, second_stage.live_rows
    )
    coefficients = coefficient_functionals(coding)
    return {
        "effects": effects,
        "coefficients": coefficients,
        "contrasts": contrast_functionals(coding, config.inference.contrasts, effects, coefficients),
        "differences": difference_functionals(coding, effects, second_stage.live_rows),
        "main_effects": main_effect_functionals(coding),
    }


def _group_rows(coding: Coding, effects: Functionals, hierarchy: list[str]) -> list[Ints]:
    """The identified effects of each treatment and grouping; of a tree, only its leaves."""
    modifiers = coding.modifiers
    sets = [
        k * modifiers.first_continuous + modifiers.starts[grouping.name] + np.arange(grouping.size)
        for k in range(len(coding.treatments))
        for grouping in modifiers.groupings
        if grouping.name not in hierarchy[:-1]
    ]
    return [rows[effects.known[rows]] for rows in sets]


def _persistence(coding: Coding, panel: Panel, expanded: bool) -> Floats:
    """One for groups, and under the group Lasso, where each column has a first stage of its own."""
    persistence, modifiers = np.ones(len(coding.active)), coding.modifiers
    if not expanded:
        columns = coding.position[:-1, modifiers.first_continuous :]
        persistence[columns] = [panel.spreads[name].persistence for name in modifiers.continuous]
    return persistence


def _with_sensitivity(
    table: pl.DataFrame,
    effects: Functionals,
    second_stage: SecondStageFit,
    debiased: Debiased,
    variance: RoundVariance,
    config: Config,
) -> pl.DataFrame:
    estimates = second_stage.rounds[0]
    influence = effects.weights[:, estimates.identification.active] @ debiased.rounds[0].matrix
    # Over a group's own rows, E[u²] · E[α²] is this times the group's Σ w·u² / n.
    representer = np.einsum("ij,ij->i", influence @ estimates.gram, influence)
    scale = np.sqrt(
        np.maximum(representer, 0.0)
        * np.tile(variance.error_sums, len(second_stage.live_rows))
        / estimates.weight
    )
    columns = sensitivity_columns(table["estimate"].to_numpy(), scale, config.inference.sensitivity)
    added = [pl.Series(name, values, nan_to_null=True) for name, values in columns.items()]
    return pl.DataFrame([*table.get_columns()[:-1], *added, table["note"]])


def _effect_model(
    coding: Coding,
    families: dict[str, Functionals],
    supports: dict[str, Support],
    pooled: Pooled,
    second_stage: SecondStageFit,
    panel: Panel,
) -> EffectModel:
    position, slopes = coding.position[:-1], len(coding.modifiers.continuous)
    coded = position >= 0

    def by_column(of_effects: Any, of_coefficients: Any) -> Any:
        coefficients = of_coefficients.reshape(len(position), -1)
        return np.hstack(
            [of_effects.reshape(len(position), -1), coefficients[:, coefficients.shape[1] - slopes :]]
        )

    return EffectModel(
        treatments=coding.treatments,
        modifiers=coding.modifiers,
        hierarchy=panel.roles.hierarchy,
        beta=pooled.estimate[position] * coded,
        covariances=np.array(
            [pooled.covariance[np.ix_(p, p)] * np.outer(c, c) for p, c in zip(position, coded, strict=True)]
        ),
        freedom=by_column(supports["effects"].freedom, supports["coefficients"].freedom),
        retained=by_column(supports["effects"].retained, supports["coefficients"].retained),
        known=by_column(families["effects"].known, families["coefficients"].known),
        level_weights=np.array([sums[:, [0]].toarray().ravel() for sums in second_stage.modifier_sums]),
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
