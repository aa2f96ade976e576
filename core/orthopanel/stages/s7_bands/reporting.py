"""Lists what is reported, gets its variance from every round, and builds the tables."""

from dataclasses import astuple, dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Floats
from orthopanel._base.notices import Notice
from orthopanel.config.models import Config
from orthopanel.design.clusters import Dimension, as_setting, choose_clustering
from orthopanel.design.memory import require_dense_memory
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.effect_model import EffectModel, JointErrors
from orthopanel.effects.leaf_weights import Table
from orthopanel.effects.tables import result_tables
from orthopanel.results import empty_table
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
from orthopanel.stages.s7_bands.evidence import with_evidence
from orthopanel.stages.s7_bands.heterogeneity import comparisons, effect_curves, heterogeneity_tests
from orthopanel.stages.s7_bands.listing import code_leaves, disjoint_groups, list_families, map_coefficients
from orthopanel.stages.s7_bands.modelling import effect_model, joint_errors
from orthopanel.stages.s7_bands.naming import with_names
from orthopanel.stages.s7_bands.pooling import pool_rounds
from orthopanel.stages.s7_bands.responses.table import estimate_responses, window_notes
from orthopanel.stages.s7_bands.revenue import with_revenue_test
from orthopanel.stages.s7_bands.sensitivity import with_sensitivity
from orthopanel.stages.s7_bands.shrinking import with_shrunk
from orthopanel.stages.s7_bands.variance.assembly import RoundVariance, round_variance
from orthopanel.stages.s7_bands.variance.by_leaves import leaf_sandwich
from orthopanel.stages.s7_bands.variance.dense import dense_sandwich
from orthopanel.stages.s7_bands.variance.planning import plan_scores
from orthopanel.stages.s7_bands.variance.sums import Sandwich
from orthopanel.stages.s7_bands.weak_instruments import with_instrument_checks


@dataclass(frozen=True)
class Bands:
    effects: pl.DataFrame
    coefficients: pl.DataFrame
    contrasts: pl.DataFrame
    differences: pl.DataFrame
    main_effects: pl.DataFrame
    curves: pl.DataFrame
    responses: pl.DataFrame
    autocorrelation: pl.DataFrame
    effect_model: EffectModel
    joint_errors: JointErrors
    evidence: pl.DataFrame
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
    mapping, coding = map_coefficients(earlier), None
    if moment.by_leaves and debiased.rounds[0].matrix is None and len(dimensions) == 1:
        mapping, coding = code_leaves(mapping, second_stage)
    elif moment.by_leaves:
        require_dense_memory(moment.size, "Name one column in inference.cluster.", workspace)
    families = list_families(mapping, second_stage, config)
    settings = config.inference
    scoring = plan_scores(earlier, dimensions, coding is not None, settings, workspace)
    functionals = sparse.vstack([family.weights for family in families.values()], format="csr")
    group_rows = disjoint_groups(mapping, families["effects"], panel.roles.hierarchy)

    def sandwich_at(repeat: int, beta: Floats) -> Sandwich:
        if coding:
            return leaf_sandwich(earlier, repeat, scoring, beta, functionals, coding, workspace)
        return dense_sandwich(
            earlier, repeat, scoring, beta, functionals, group_rows, settings.small_sample, workspace
        )

    variances = [
        round_variance(earlier, repeat, scoring, functionals, sandwich_at, config)
        for repeat in range(len(folds.rounds))
    ]
    pooled, sandwich = pool_rounds(earlier, variances, coding, settings), variances[0].sandwich
    adjustment = Adjustment(*np.mean([astuple(each.sandwich.adjustment) for each in variances], axis=0))
    edges = np.cumsum([0, *(len(family) for family in families.values())]).tolist()
    adjustments = {
        name: adjustment[slice(*edge)] for name, edge in zip(families, pairwise(edges), strict=True)
    }
    asked = {name: (families[name], adjustments[name]) for name in families if name != "differences"}
    made = result_tables([*asked.values(), *comparisons(mapping, families, adjustments)], pooled)
    tables, differences = dict(zip(asked, made, strict=False)), made[len(asked) :]
    tables["effects"] = with_sensitivity(
        tables["effects"],
        sandwich.representers[: len(families["effects"])],
        sandwich.sums.residual_squares,
        earlier,
        config.inference.sensitivity,
    )
    of_rows, notes = effect_warnings(tables["effects"]), positive_elasticity_notes(tables["effects"], config)
    effects = tables["effects"].with_columns(warnings=None)
    effects = with_shrunk(effects, mapping, families["effects"], adjustments["effects"], pooled)
    if moment.instruments:
        effects, more_notes, weak = with_instrument_checks(
            effects,
            families["effects"],
            earlier,
            scoring,
            adjustments["effects"],
            variances[0].correction,
            settings,
            workspace,
        )
        notes, of_rows = [*notes, *more_notes], [*of_rows, *weak]
    codes = warnings_column([*residuals.warnings, *of_rows, *notes], effects.height)
    effects, evidence = with_evidence(effects, earlier, pooled.estimate[: moment.size], workspace)
    effects = with_revenue_test(effects, adjustments["effects"], config)
    responses, lasting_roots = empty_table("responses"), list[Table]()
    if residuals.leads:
        notes += window_notes(first_stage.dictionary.windows, config.model.horizons)
        responses, lasting_roots = estimate_responses(
            earlier, scoring, variances, families["effects"], adjustments["effects"], settings, workspace
        )
    model = effect_model(mapping, families, adjustments, pooled, second_stage, panel, codes)
    autocorrelation, diagnostics, warnings = diagnose(
        variances, scoring.check_units, families["effects"], tables["effects"], earlier
    )
    diagnostics["time_dependence"] = (
        float(adjustments["effects"].dependence.max()) if len(scoring.shifts) else None
    )
    diagnostics["fewest_effective_clusters"] = tables["effects"]["effective_clusters"].min()
    return Bands(
        responses=with_names(responses, panel.group_names),
        effects=with_names(effects.with_columns(codes), panel.group_names),
        coefficients=with_names(tables["coefficients"], panel.group_names),
        contrasts=tables["contrasts"],
        differences=with_names(pl.concat(differences), panel.group_names),
        main_effects=tables["main_effects"],
        curves=effect_curves(mapping, families["effects"], model, pooled, panel.spreads),
        autocorrelation=autocorrelation,
        effect_model=model,
        joint_errors=joint_errors(mapping, families["effects"], pooled, lasting_roots),
        evidence=with_names(evidence, panel.group_names),
        heterogeneity_test=heterogeneity_tests(mapping.treatments, differences),
        clustering=_describe(dimensions, variances[0], config),
        diagnostics=diagnostics,
        notes=notes,
        warnings=[*of_rows, *warnings],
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
