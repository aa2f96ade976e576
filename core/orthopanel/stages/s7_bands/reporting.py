"""Lists what is reported, gets its variance from every round, and builds the tables."""

from dataclasses import astuple, dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.notices import Notice
from orthopanel.config.models import Config, Inference
from orthopanel.design.clusters import Dimension, as_setting, explain_start, may_turn_to_units, units_of
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.contrasts import joint_tests
from orthopanel.effects.covariance import Covariance, pool_rounds
from orthopanel.effects.effect_model import EffectModel, JointErrors
from orthopanel.effects.functionals import OVERALL, CoefficientMap, Functionals
from orthopanel.effects.pairs import CrossModel
from orthopanel.effects.tables import Pooled, result_tables
from orthopanel.effects.weights import Coding
from orthopanel.results import empty_table
from orthopanel.runtime.machine import give_back_memory
from orthopanel.runtime.threads import blas_threads
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s3_first_stage import FirstStageFit
from orthopanel.stages.s4_residuals import Residuals
from orthopanel.stages.s5_second_stage import SecondStageFit
from orthopanel.stages.s6_debias import Debiased
from orthopanel.stages.s7_bands.cluster_choice import ClusterChoice, settle_clustering
from orthopanel.stages.s7_bands.cross_effects import estimate_cross_effects
from orthopanel.stages.s7_bands.effect_columns import (
    with_names,
    with_revenue_test,
    with_sensitivity,
    with_shrunk,
    without_bounds,
)
from orthopanel.stages.s7_bands.event_study import event_errors, with_borrowed_errors
from orthopanel.stages.s7_bands.evidence import with_evidence
from orthopanel.stages.s7_bands.heterogeneity import comparisons, effect_curves, heterogeneity_tests
from orthopanel.stages.s7_bands.ladder import fit_ladder
from orthopanel.stages.s7_bands.listing import (
    code_parameters,
    disjoint_groups,
    list_families,
    map_coefficients,
)
from orthopanel.stages.s7_bands.modelling import effect_model, joint_errors
from orthopanel.stages.s7_bands.plan import EarlierStages, plan_inference
from orthopanel.stages.s7_bands.residual_checks import diagnose
from orthopanel.stages.s7_bands.responses import estimate_responses, window_notes
from orthopanel.stages.s7_bands.row_warnings import (
    effect_warnings,
    positive_elasticity_notes,
    warnings_column,
)
from orthopanel.stages.s7_bands.sandwich import round_variance
from orthopanel.stages.s7_bands.shared_treatment import shared_treatment_warnings
from orthopanel.stages.s7_bands.slow_treatments import check_noise, compare_windows
from orthopanel.stages.s7_bands.weak_instruments import with_instrument_checks


@dataclass(frozen=True)
class Bands:
    """The output of stage 7: the tables and records of a run's results, which docs/outputs.md describes."""

    effects: pl.DataFrame
    coefficients: pl.DataFrame
    contrasts: pl.DataFrame
    differences: pl.DataFrame
    main_effects: pl.DataFrame
    curves: pl.DataFrame
    responses: pl.DataFrame
    event_study: pl.DataFrame
    autocorrelation: pl.DataFrame
    effect_model: EffectModel
    joint_errors: JointErrors
    cross_effects: pl.DataFrame
    nest_effects: pl.DataFrame
    cross_model: CrossModel | None
    evidence: pl.DataFrame
    ladder: pl.DataFrame
    heterogeneity_test: list[dict[str, Any]]
    joint_tests: list[dict[str, Any]]
    window_comparison: list[dict[str, Any]]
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
    """Turn the outputs of stages 1 to 6 into the tables of results, and check the final residuals.

    Every table is a list of estimates a′β̂, with standard errors √(a′Σ̂a), intervals, and one simultaneous
    band over its rows. The rounds of cross-fitting are pooled first.
    """
    earlier = EarlierStages(panel, folds, first_stage, residuals, second_stage, debiased)
    moment, settings = debiased.moment, config.inference
    mapping, coding = code_parameters(map_coefficients(earlier), earlier)
    families = list_families(mapping, second_stage, config)
    if folds.adoption:
        return _of_event_study(earlier, mapping, coding, families, config, workspace)
    choice, of_clusters = _cluster(earlier, mapping, coding, families, config, workspace)
    plan, variances = choice.plan, choice.variances
    pooled = _pool(earlier, [each.covariance for each in variances], settings)
    adjustment = Adjustment(*np.mean([astuple(each.adjustment) for each in variances], axis=0))
    adjustments = _by_family(adjustment, families)
    tables, differences, tests = _tabulate(mapping, families, adjustments, pooled)
    tables["effects"] = with_sensitivity(
        tables["effects"],
        families["effects"],
        variances[0].series.level_squares,
        earlier,
        config.inference.sensitivity,
    )
    # The indexes of `model.cross_prices` come last. Their effects by group are only a means to the pairs.
    asked_for = tables["effects"].filter(pl.col("treatment").is_in(config.model.treatment))
    of_rows, notes = effect_warnings(asked_for), positive_elasticity_notes(tables["effects"], config)
    effects = tables["effects"].with_columns(warnings=None)
    effects = with_shrunk(effects, mapping, families["effects"], adjustments["effects"], pooled)
    if moment.instruments:
        effects, more_notes, weak = with_instrument_checks(
            effects,
            families["effects"],
            earlier,
            plan,
            adjustments["effects"],
            variances[0].correction,
            settings,
            workspace,
        )
        notes, of_rows = [*notes, *more_notes], [*of_rows, *weak]
    codes = warnings_column([*residuals.warnings, *of_rows, *notes], effects.height)
    effects, evidence, unit_spread = with_evidence(
        effects, earlier, pooled.estimate[: moment.size], workspace
    )
    effects = with_revenue_test(effects, adjustments["effects"], config)
    responses, lasting = empty_table("responses"), None
    if residuals.leads:
        notes += window_notes(first_stage.dictionary.windows, config.model.horizons)
        responses, lasting = estimate_responses(
            earlier, plan, variances, families["effects"], adjustments["effects"], settings, workspace
        )
    # The pairs' matrices are many and small, which BLAS threads only slow down.
    with blas_threads(1):
        cross = estimate_cross_effects(
            earlier, effects, families["effects"], pooled, responses, lasting, config, workspace
        )
    model = effect_model(mapping, families, adjustments, pooled, second_stage, panel, codes)
    give_back_memory(workspace.memory_limit)
    autocorrelation, diagnostics, warnings = diagnose(
        variances, plan.check_units, families["effects"], tables["effects"], earlier
    )
    diagnostics["time_dependence"] = (
        float(adjustments["effects"].dependence.max()) if len(plan.shifts.lengths) else None
    )
    diagnostics["unit_spread"] = unit_spread
    diagnostics["fewest_effective_clusters"] = tables["effects"]["effective_clusters"].min()
    ladder, of_ladder = fit_ladder(earlier, config.model, effects)
    window_comparison, of_windows = compare_windows(earlier, effects)
    diagnostics["treatment_noise"], of_noise = check_noise(earlier)
    warnings += [*of_noise, *of_windows]
    return Bands(
        window_comparison=window_comparison,
        ladder=ladder,
        cross_effects=cross.pairs,
        nest_effects=cross.nests,
        cross_model=cross.model,
        responses=with_names(responses, panel.group_names),
        event_study=empty_table("event_study"),
        effects=with_names(cross.effects.with_columns(codes), panel.group_names),
        coefficients=with_names(tables["coefficients"], panel.group_names),
        contrasts=tables["contrasts"],
        differences=with_names(pl.concat(differences), panel.group_names),
        main_effects=tables["main_effects"],
        curves=effect_curves(mapping, families["effects"], model, pooled, panel.spreads),
        autocorrelation=autocorrelation,
        effect_model=model,
        joint_errors=joint_errors(mapping, families["effects"], pooled, model, lasting),
        evidence=with_names(evidence, panel.group_names),
        heterogeneity_test=heterogeneity_tests(mapping.treatments, differences),
        joint_tests=tests,
        clustering=_describe(choice, config),
        diagnostics=diagnostics,
        notes=[*notes, *filter(None, [choice.note])],
        warnings=[*of_rows, *of_clusters, *warnings, *of_ladder, *cross.warnings],
    )


def _of_event_study(
    earlier: EarlierStages,
    mapping: CoefficientMap,
    coding: Coding,
    families: dict[str, Functionals],
    config: Config,
    workspace: Workspace,
) -> Bands:
    """The same tables, with the path. Its placebos take the place of the checks on residuals."""
    panel, names, is_automatic = earlier.panel, earlier.panel.group_names, config.inference.cluster == "auto"
    functionals = sparse.vstack([family.weights for family in families.values()], format="csr")
    errors = event_errors(earlier, functionals, coding, config, workspace)
    pooled = _pool(earlier, [errors.covariance], config.inference)
    adjustments = _by_family(errors.adjustment, families)
    tables, differences, tests = _tabulate(mapping, families, adjustments, pooled)
    effects, of_borrowing = with_borrowed_errors(tables["effects"], adjustments["effects"])
    warnings = [*effect_warnings(effects), *of_borrowing]
    codes = warnings_column(warnings, effects.height)
    effects = without_bounds(effects).with_columns(codes)
    effects = with_shrunk(effects, mapping, families["effects"], adjustments["effects"], pooled)
    model = effect_model(mapping, families, adjustments, pooled, earlier.second_stage, panel, codes)
    return Bands(
        effects=with_names(effects.with_columns(treatment_low=0.0, treatment_high=1.0), names),
        coefficients=with_names(tables["coefficients"], names),
        contrasts=tables["contrasts"],
        differences=with_names(pl.concat(differences), names),
        main_effects=tables["main_effects"],
        curves=effect_curves(mapping, families["effects"], model, pooled, panel.spreads),
        event_study=errors.path,
        **{name: empty_table(name) for name in ("responses", "autocorrelation", "evidence", "ladder")},
        **{name: empty_table(name) for name in ("cross_effects", "nest_effects")},
        cross_model=None,
        effect_model=model,
        joint_errors=joint_errors(mapping, families["effects"], pooled, model, None),
        heterogeneity_test=heterogeneity_tests(mapping.treatments, differences),
        joint_tests=[errors.pre_trend_test, *tests],
        window_comparison=[],
        clustering={
            "setting": as_setting([errors.cluster]),
            "automatic": is_automatic,
            "by": [errors.cluster.name],
            "clusters": [errors.clusters],
            "reason": "Units allow any dependence over time." if is_automatic else None,
        },
        diagnostics={"fewest_effective_clusters": effects["effective_clusters"].min()},
        notes=[],
        warnings=[*warnings, *errors.warnings],
    )


def _by_family(adjustment: Adjustment, families: dict[str, Functionals]) -> dict[str, Adjustment]:
    edges = np.cumsum([0, *(len(family) for family in families.values())]).tolist()
    return {name: adjustment[slice(*edge)] for name, edge in zip(families, pairwise(edges), strict=True)}


def _tabulate(
    mapping: CoefficientMap,
    families: dict[str, Functionals],
    adjustments: dict[str, Adjustment],
    pooled: Pooled,
) -> tuple[dict[str, pl.DataFrame], list[pl.DataFrame], list[dict[str, Any]]]:
    """Each family's table; each treatment's differences; and the joint tests of contrasts."""
    asked = {name: (families[name], adjustments[name]) for name in families if name != "differences"}
    made = result_tables([*asked.values(), *comparisons(mapping, families, adjustments)], pooled)
    tables = dict(zip(asked, made, strict=False))
    tests = joint_tests(pooled.settings.joint_tests, tables["contrasts"], *asked["contrasts"], pooled)
    return tables, made[len(asked) :], tests


def _cluster(
    earlier: EarlierStages,
    mapping: CoefficientMap,
    coding: Coding,
    families: dict[str, Functionals],
    config: Config,
    workspace: Workspace,
) -> tuple[ClusterChoice, list[Notice]]:
    """Every estimate's variance under the clustering asked for or chosen, and any warning against that."""
    effects, roles, rounds = families["effects"], earlier.panel.roles, earlier.folds.rounds
    functionals = sparse.vstack([family.weights for family in families.values()], format="csr")
    groups = disjoint_groups(mapping, effects, roles.hierarchy)

    def cluster_by(instead: Dimension | None) -> ClusterChoice:
        plan = plan_inference(earlier, config, workspace, instead)
        variances = [
            round_variance(earlier, repeat, plan, functionals, coding, groups, config, workspace)
            for repeat in range(len(rounds))
        ]
        return ClusterChoice(plan, variances)

    choice, overall = cluster_by(None), np.flatnonzero(np.array(effects.labels["by"]) == OVERALL)
    if (scores := choice.variances[0].scores) is None:
        return choice, []
    if may_turn_to_units(config, choice.plan.dimensions, rounds[0].unit_count):
        weights = coding.on_parameters(functionals)
        choice = settle_clustering(
            choice, units_of(config), cluster_by, weights, effects.known, overall, roles.treatments
        )
    by_period = any(each.kind == "time" for each in choice.plan.dimensions)
    has_errors = bool(choice.variances[0].adjustment.suffices[overall].any())
    return choice, shared_treatment_warnings(scores.sample, roles.treatments, by_period and has_errors)


def _pool(earlier: EarlierStages, covariances: list[Covariance], settings: Inference) -> Pooled:
    """The means over the rounds of cross-fitting, with their spread added to their mean covariance."""
    fits, coding = earlier.second_stage.rounds, covariances[0].coding
    estimates = np.array([each.estimate for each in earlier.debiased.rounds])
    ols = [each.ols for each in fits if each.ols is not None]
    return Pooled(
        coding.extended(np.mean([each.lasso for each in fits], axis=0)),
        coding.extended(np.mean(ols, axis=0)) if len(ols) == len(fits) else None,
        coding.extended(estimates.mean(axis=0)),
        pool_rounds(covariances, estimates @ coding.membership.T),
        settings,
    )


def _describe(choice: ClusterChoice, config: Config) -> dict[str, Any]:
    """Describe the clustering for summary.json. The larger of two errors has no setting but `auto`."""
    dimensions, is_automatic = choice.plan.dimensions, config.inference.cluster == "auto"
    counted = [
        *zip(dimensions, choice.variances[0].cluster_counts, strict=True),
        *filter(None, [choice.beside]),
    ]
    clustered = [(dimension, count) for dimension, count in counted if dimension.kind != "row"]
    reason = choice.note.message if choice.note else explain_start(dimensions)
    return {
        "setting": "auto" if choice.beside else as_setting(dimensions),
        "automatic": is_automatic,
        "by": [dimension.name for dimension, _ in clustered],
        "clusters": [count for _, count in clustered],
        "reason": reason if is_automatic else None,
    }
