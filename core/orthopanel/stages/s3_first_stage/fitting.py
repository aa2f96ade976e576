"""Runs the configured learners in every round, and gathers their tables and warnings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats
from orthopanel._base.notices import Notice
from orthopanel.config.learners import Estimator
from orthopanel.config.models import SCIKIT_LEARNERS, Config
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.reader import Arrays, concatenate
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s3_first_stage import reporting
from orthopanel.stages.s3_first_stage.dictionary.building import build_dictionary
from orthopanel.stages.s3_first_stage.lead_folds import fit_leads
from orthopanel.stages.s3_first_stage.learners.flexible import fit_estimators
from orthopanel.stages.s3_first_stage.learners.tuning import FitRecord, FoldModel
from orthopanel.stages.s3_first_stage.linear_folds import cross_products, fit_folds
from orthopanel.stages.s3_first_stage.poisson import with_exponential_mean
from orthopanel.stages.s3_first_stage.problem import FirstStageInputs, FittedRound


@dataclass(frozen=True)
class FirstStageFit:
    dictionary: Dictionary
    rounds: list[FittedRound]
    logit: bool
    fits: pl.DataFrame
    coefficients: pl.DataFrame
    one_stage: pl.DataFrame
    unit_effects: pl.DataFrame
    notes: list[Notice]
    warnings: list[Notice]
    # For each of the design's removed controls, the levels that hold rows.
    removed_levels: list[int] = field(default_factory=list)


def fit_first_stage(
    panel: Panel,
    folds: FoldPlan,
    config: Config,
    estimators: Mapping[str, Estimator] | None,
    workspace: Workspace,
) -> FirstStageFit:
    """E[P | X] and E[Y | P, X] in each fold: linear, by a scikit-learn learner, or by both in turn."""
    settings = config.first_stage
    logit = settings.treatment_link == "logit"
    dictionary = build_dictionary(panel, folds, config.model, settings, config.effect_form, workspace)
    if panel.roles.has_log_link:
        dictionary = with_exponential_mean(panel, dictionary, settings.learner != "ols", workspace)
    design, whole = dictionary.design, None
    if reason := "A scikit-learn learner" if estimators else settings.needs_all_rows:
        size, remedy = (
            40.0 * panel.rows * len(design.layout.terms),
            "Use learner: lasso with the identity link.",
        )
        workspace.require_memory(size, f"{reason}, which holds all rows,", remedy)
        whole = concatenate([dictionary.read(part) for part in panel.parts])
        if logit:
            _require_binary(whole, panel.roles.treatments)
    problem = FirstStageInputs(panel, folds, dictionary, config, workspace, estimators, whole)
    uses_estimators = bool(estimators) or settings.learner in SCIKIT_LEARNERS
    is_linear = not uses_estimators or settings.has_linear_part(given=bool(estimators))
    notes = [*dictionary.notes, *(design.notes if is_linear else ())]
    if is_linear and logit and folds.unit_effects in ("local", "fixed"):
        message = f"Unit effects inside the logit link are penalised; the outcome's are {folds.unit_effects}."
        notes.append(Notice("sparse_effects_in_link", message))
    warnings = list(design.warnings) if is_linear else []
    removed_levels: list[int] = []
    rounds, fits, levels = [], [], {}
    for repeat, split in enumerate(each.split for each in folds.rounds):
        fitted, records = FittedRound(), {each.name: [FitRecord()] * split.count for each in design.equations}
        if is_linear:
            sums = cross_products(problem, split, local=dictionary.windows is not None)
            models = fit_folds(problem, split, sums.blocks)
            fitted = FittedRound(_by_fold(models, "coefficients"), _by_fold(models, "unit_effects"))
            records = {name: [model.record for model in each] for name, each in models.items()}
            if repeat == 0:
                warnings += reporting.dense_effect_warnings(models, folds)
                warnings += reporting.untrained_control_warnings(sums, split, dictionary, panel)
                levels = reporting.local_levels(sums.unit_means, fitted.coefficients, design, folds)
                held = sums.columns.squares.sum(axis=0) > 0
                removed_levels = [int(held[term.start : term.stop].sum()) for term in design.removed_controls]
            # The products may be the largest thing in memory, and each horizon and round has its own.
            columns = sums.columns
            del sums
        if uses_estimators:
            fitted, stalled = fit_estimators(problem, repeat, fitted)
            for name, fold in stalled:
                records[name][fold] = records[name][fold]._replace(converged=False)
        rounds.append(
            replace(fitted, leads=fit_leads(problem, split, columns)) if config.model.horizons else fitted
        )
        fits.append(records)
    fit_table = reporting.fit_table(fits)
    coefficients = [each.coefficients for each in rounds if each.coefficients]
    return FirstStageFit(
        dictionary=dictionary,
        rounds=rounds,
        logit=logit,
        fits=fit_table,
        coefficients=reporting.coefficient_table(coefficients, dictionary, panel),
        one_stage=reporting.one_stage_table(coefficients, dictionary, panel.roles.treatments),
        unit_effects=reporting.unit_effect_table(levels | rounds[0].unit_effects, panel),
        notes=notes,
        warnings=[*warnings, *reporting.convergence_warnings(fit_table, uses_estimators)],
        removed_levels=removed_levels,
    )


def _require_binary(arrays: Arrays, treatments: list[str]) -> None:
    for name in treatments:
        values = arrays.numbers[name]
        others = values[(values != 0) & (values != 1)]
        if len(others):
            raise DataError(
                f"first_stage.treatment_link: logit needs a treatment that is 0 or 1, but '{name}' holds "
                f"{others[0]:g}. Recode it in data.derive, or use treatment_link: identity."
            )


def _by_fold(models: dict[str, list[FoldModel]], part: str) -> dict[str, Floats]:
    """One part of the folds' models, stacked, for each equation that has it."""
    parts = {name: [getattr(model, part) for model in each] for name, each in models.items()}
    return {name: np.array(each) for name, each in parts.items() if each[0] is not None}
