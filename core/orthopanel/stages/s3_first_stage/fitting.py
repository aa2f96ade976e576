"""Runs the configured learners in every round, and gathers their tables and warnings."""

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.learners import Estimator
from orthopanel.config.models import Config
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.imputation import UntreatedFit
from orthopanel.design.reader import Arrays, concatenate
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s3_first_stage import reporting
from orthopanel.stages.s3_first_stage.dictionary.building import build_dictionary
from orthopanel.stages.s3_first_stage.equations import cross_products, fit_equations, fit_horizons
from orthopanel.stages.s3_first_stage.held_controls import with_held_controls
from orthopanel.stages.s3_first_stage.inputs import FirstStageInputs, FittedEquations, FoldModel
from orthopanel.stages.s3_first_stage.poisson import with_exponential_mean
from orthopanel.stages.s3_first_stage.untreated import fit_untreated


@dataclass(frozen=True)
class FirstStageFit:
    """Every fold's equations, for stage 4 to predict with, and the tables and notices that describe them."""

    dictionary: Dictionary
    rounds: list[FittedEquations]
    # For each round, and each horizon from one: the equations of the later treatments and outcome.
    later: list[list[FittedEquations]]
    logit: bool
    fits: pl.DataFrame
    coefficients: pl.DataFrame
    one_stage: pl.DataFrame
    unit_effects: pl.DataFrame
    notes: list[Notice]
    warnings: list[Notice]
    # For each control whose levels' effects are removed on all rows, the number of levels that hold rows.
    removed_levels: list[int]
    # In an event study.
    untreated: UntreatedFit | None = None


def fit_first_stage(
    panel: Panel,
    folds: FoldPlan,
    config: Config,
    estimators: Mapping[str, Estimator] | None,
    workspace: Workspace,
) -> FirstStageFit:
    """Choose the regressors, and fit E[P | X] and E[Y | P, X] on the training rows of every fold and round.

    The fits are linear, by a scikit-learn learner, or by both in turn. `estimators` are learners passed from
    Python, under the keys `treatment` and `outcome`. With horizons, the later targets are fitted too.
    """
    settings = config.first_stage
    logit = settings.treatment_link == "logit"
    dictionary = build_dictionary(panel, folds, config.model, settings, config.effect_form, workspace)
    if folds.adoption:
        return _of_untreated(fit_untreated(panel, folds.adoption, dictionary, workspace), dictionary, panel)
    if panel.roles.has_log_link:
        dictionary = with_exponential_mean(panel, dictionary, settings.learner != "ols", workspace)
    if config.model.horizons:
        dictionary = with_held_controls(panel, dictionary, config.model, workspace)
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
    inputs = FirstStageInputs(panel, folds, dictionary, config, workspace, estimators, whole)
    effects, is_linear = dictionary.unit_effects, inputs.is_linear
    notes = [*dictionary.notes, *(design.notes if is_linear else ())]
    if is_linear and logit and effects.absorbs_constants:
        message = f"Unit effects inside the logit link are penalised; the outcome's are {effects.name}."
        notes.append(Notice("sparse_effects_in_link", message))
    warnings = list(design.warnings) if is_linear else []
    removed_levels: list[int] = []
    rounds, later, fits, later_fits, levels = [], [], [], [], {}
    for repeat, split in enumerate(each.split for each in folds.rounds):
        sums = cross_products(inputs, split, effects) if is_linear else None
        columns, (fitted, models) = sums.columns if sums else None, fit_equations(inputs, repeat, sums)
        if sums and columns and repeat == 0:
            warnings += reporting.dense_effect_warnings(models, folds) if effects.assumes_few else []
            warnings += reporting.untrained_control_warnings(sums, split, dictionary, panel)
            levels = reporting.local_levels(sums.unit_means, fitted.coefficients, design, folds)
            held = columns.squares.sum(axis=0) > 0
            removed_levels = [int(held[term.start : term.stop].sum()) for term in design.removed_controls]
        rounds.append(fitted)
        fits.append(reporting.fit_table(repeat, models))
        # The products may be the largest thing in memory, and each horizon and round has its own.
        del sums, models
        of_horizons = []
        for fitted, models in fit_horizons(inputs, repeat, columns) if config.model.horizons else ():
            of_horizons.append(fitted)
            later_fits.append(reporting.fit_table(repeat, models))
            del models
        later.append(of_horizons)
    warnings += reporting.convergence_warnings(pl.concat([*fits, *later_fits]), inputs.uses_estimators)
    coefficients = [each.coefficients for each in rounds if each.coefficients]
    return FirstStageFit(
        dictionary=dictionary,
        rounds=rounds,
        later=later,
        logit=logit,
        fits=pl.concat(fits),
        coefficients=reporting.coefficient_table(coefficients, dictionary, panel),
        one_stage=reporting.one_stage_table(coefficients, dictionary, panel.roles.treatments),
        unit_effects=reporting.unit_effect_table(levels | rounds[0].unit_effects, panel),
        notes=notes,
        warnings=warnings,
        removed_levels=removed_levels,
    )


def _of_untreated(fit: UntreatedFit, dictionary: Dictionary, panel: Panel) -> FirstStageFit:
    """An event study's first stage, which is one fold with one equation."""
    models = {panel.roles.outcome: [FoldModel(fit.coefficients)]}
    fitted = FittedEquations.of(models, [])
    return FirstStageFit(
        dictionary=dictionary,
        rounds=[fitted],
        later=[],
        logit=False,
        fits=reporting.fit_table(0, models),
        coefficients=reporting.coefficient_table([fitted.coefficients], dictionary, panel),
        one_stage=reporting.one_stage_table([], dictionary, panel.roles.treatments),
        unit_effects=pl.DataFrame(),
        notes=dictionary.design.notes,
        warnings=[],
        removed_levels=[],
        untreated=fit,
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
