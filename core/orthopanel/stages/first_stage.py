"""Stage 3: for each fold, the treatment and outcome equations fitted on its training blocks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from orthopanel.arrays import Floats
from orthopanel.config import limits
from orthopanel.config.models import SCIKIT_LEARNERS, Config
from orthopanel.design.blocks import BlockSums, estimate_bytes, keeps_rows, merge_blocks, sum_blocks
from orthopanel.design.equations import Equation
from orthopanel.design.reader import Arrays, Reader, concatenate
from orthopanel.design.splits import Split
from orthopanel.design.targets import target_values
from orthopanel.errors import DataError
from orthopanel.learners.estimators import Estimator
from orthopanel.learners.tuning import FoldFitter, FoldModel
from orthopanel.notices import Notice
from orthopanel.stages import first_stage_tables as tables
from orthopanel.stages.dictionary import Dictionary, build_dictionary
from orthopanel.stages.folds import Folds, Located, locate
from orthopanel.stages.held_out import LinearStage, predict_with_estimators
from orthopanel.stages.panel import Panel
from orthopanel.workspace import Part, Workspace

# Below this many stored unit sums or columns, threads cost more than they save.
_THREADED_SUMS = 200_000
_THREADED_COLUMNS = 1_000


@dataclass(frozen=True)
class FittedRound:
    """Equations are the targets in order, then the outcome."""

    # Equations × folds × columns. None where a scikit-learn learner works alone.
    coefficients: Floats | None
    # Equations × folds × units.
    unit_effects: Floats | None
    # A scikit-learn learner's held-out predictions, added to those of the coefficients.
    predictions: list[Part]
    # The share of noise variance that both equations' predictions get from estimating the same controls.
    shared_noise: float = 0.0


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


def needs_all_rows(config: Config, estimators: Mapping[str, Estimator] | None = None) -> str | None:
    """The setting that needs every row in memory, if there is one."""
    first = config.first_stage
    if estimators:
        return "A scikit-learn learner"
    if first.learner not in ("lasso", "ols"):
        return f"first_stage.learner: {first.learner}"
    return "first_stage.treatment_link: logit" if first.treatment_link == "logit" else None


def fit_first_stage(
    panel: Panel,
    folds: Folds,
    config: Config,
    workspace: Workspace,
    estimators: Mapping[str, Estimator] | None = None,
) -> FirstStageFit:
    settings = config.first_stage
    logit = settings.treatment_link == "logit"
    dictionary = build_dictionary(panel, folds, config, workspace)
    reader = dictionary.reader(panel)
    whole = None
    if reason := needs_all_rows(config, estimators):
        size = 40.0 * panel.rows * len(dictionary.design.layout.terms)
        workspace.require_memory(
            size, f"{reason}, which holds all rows,", "Use learner: lasso with the identity link."
        )
        whole = concatenate([read_arrays(part, reader, dictionary) for part in panel.parts])
        if logit:
            _require_binary(whole, panel.roles.treatments)
    uses_estimators = bool(estimators) or settings.learner in SCIKIT_LEARNERS
    is_linear = not uses_estimators or settings.has_linear_part(given=bool(estimators))
    notes = list(dictionary.design.notes) if is_linear else []
    if is_linear and logit and folds.unit_effects == "fixed":
        message = "Unit effects inside the logit link are penalised; the outcome's are fixed."
        notes.append(Notice("sparse_effects_in_link", message))
    warnings: list[Notice] = []
    rounds, fits = [], []
    for repeat, each in enumerate(folds.rounds):
        fitted, linear = FittedRound(None, None, []), None
        records: list[list[tables.FitRecord]] = [
            [(None, None, None, True)] * (len(dictionary.targets) + 1)
        ] * each.split.count
        if is_linear:
            sums = _sum_blocks(panel, folds, each.split, dictionary, config, workspace)
            models = _fit_folds(sums, panel, folds, each.split, dictionary, whole, config, workspace)
            fitted = _stack(models)
            assert fitted.coefficients is not None
            linear = LinearStage(fitted.coefficients, fitted.unit_effects, logit)
            # glmnet checks its own convergence, and reports no gap.
            has_gap = settings.learner != "glmnet"
            records = [
                [(m.penalty, m.selected, m.gap if has_gap else None, m.converged) for m in fold]
                for fold in models
            ]
            if repeat == 0:
                warnings += tables.dense_effect_warnings(models[0], folds, dictionary)
                warnings += tables.unseen_level_warnings(sums, each.split, dictionary, panel)
        if uses_estimators:
            assert whole is not None
            found = predict_with_estimators(
                panel, folds, repeat, dictionary, whole, linear, config, estimators, workspace
            )
            fitted = replace(fitted, unit_effects=found.unit_effects, predictions=found.parts)
            records = [
                [
                    (*record[:3], record[3] and converged)
                    for record, converged in zip(fold, flags, strict=True)
                ]
                for fold, flags in zip(records, found.converged.tolist(), strict=True)
            ]
        rounds.append(fitted)
        fits.append(records)
    fit_table = tables.fit_table(fits, dictionary)
    coefficients = [each.coefficients for each in rounds if each.coefficients is not None]
    return FirstStageFit(
        dictionary=dictionary,
        rounds=rounds,
        logit=logit,
        fits=fit_table,
        coefficients=tables.coefficient_table(coefficients, dictionary, panel),
        one_stage=tables.one_stage_table(coefficients, dictionary, panel.roles.treatments),
        unit_effects=tables.unit_effect_table(rounds[0].unit_effects, dictionary, panel),
        notes=notes,
        warnings=[*warnings, *tables.convergence_warnings(fit_table, uses_estimators)],
    )


def read_arrays(part: Part, reader: Reader, dictionary: Dictionary) -> Arrays:
    arrays = reader.read(part)
    return arrays.with_numbers(
        target_values(dictionary.targets, dictionary.modifiers, arrays.numbers, arrays.codes)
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


def _sum_blocks(
    panel: Panel, folds: Folds, split: Split, dictionary: Dictionary, config: Config, workspace: Workspace
) -> BlockSums:
    layout, outcome = dictionary.design.layout, dictionary.design.outcome
    remedy = "Use fewer controls, a lower folds.count, or model.group_slopes: false."
    dense = len(outcome.free) + (len(outcome.penalised) if config.first_stage.learner == "ols" else 0)
    if dense > limits.DENSE_COLUMNS:
        raise DataError(
            f"The first stage has {dense:,} unpenalised columns, above the limit of "
            f"{limits.DENSE_COLUMNS:,}. {remedy}"
        )
    units = 0 if folds.unit_effects == "none" else panel.unit_count
    size = estimate_bytes(layout, panel.rows, split.count, units) + 40.0 * dense * layout.size
    workspace.require_memory(
        size, f"A first stage with {layout.size:,} columns and {units:,} unit effects", remedy
    )
    accumulate = partial(
        _sum_part,
        reader=dictionary.reader(panel),
        dictionary=dictionary,
        split=split,
        by_unit=folds.unit_effects != "none",
        keep_rows=keeps_rows(layout, panel.rows, split.count),
    )
    return merge_blocks(workspace.map("cross-products", accumulate, locate(panel)), panel.unit_count)


def _sum_part(
    located: Located, reader: Reader, dictionary: Dictionary, split: Split, by_unit: bool, keep_rows: bool
) -> tuple[int, BlockSums]:
    arrays, layout = read_arrays(located.part, reader, dictionary), dictionary.design.layout
    unit = arrays.unit - located.units.start if by_unit else None
    block = split.block_of(arrays, located.first_row)
    return located.units.start, sum_blocks(
        layout, arrays.rows(layout), arrays.weight, block, split.count, unit, keep_rows
    )


def _fit_folds(
    sums: BlockSums,
    panel: Panel,
    folds: Folds,
    split: Split,
    dictionary: Dictionary,
    whole: Arrays | None,
    config: Config,
    workspace: Workspace,
) -> list[list[FoldModel]]:
    design, settings = dictionary.design, config.first_stage
    make_fitter = partial(
        FoldFitter, sums, design, settings, folds.unit_effects, split.trains, panel.unit_count
    )
    fit_treatment: Callable[[FoldFitter, Equation], FoldModel] = FoldFitter.fit
    if whole is not None and (settings.treatment_link == "logit" or settings.learner == "glmnet"):
        rows, block = whole.rows(design.layout), split.block_of(whole, 0)
        if settings.treatment_link == "logit":
            from orthopanel.learners.logistic import fit_logistic

            fit_treatment = partial(fit_logistic, arrays=whole, rows=rows, block=block)
        else:
            from orthopanel.learners.glmnet import GlmnetModel

            weight = whole.weighted(np.ones(whole.count))
            model = partial(
                GlmnetModel, matrix=design.layout.matrix(rows), unit=whole.unit, weight=weight, block=block
            )
            make_fitter = partial(make_fitter, make_model=model)

    def fit_fold(fold: int) -> list[FoldModel]:
        fitter = make_fitter(fold)
        return [
            *(fit_treatment(fitter, equation) for equation in design.treatments),
            fitter.fit(design.outcome),
        ]

    large = design.layout.size > _THREADED_COLUMNS or (
        sums.unit_sums is not None and sums.unit_sums.nnz > _THREADED_SUMS
    )
    # glmnet's Fortran keeps global state.
    threaded = large and settings.learner != "glmnet"
    return list(workspace.map("folds", fit_fold, range(split.count), where="here" if threaded else "inline"))


def _stack(models: list[list[FoldModel]]) -> FittedRound:
    by_equation = list(zip(*models, strict=True))
    coefficients = np.array([[model.coefficients for model in equation] for equation in by_equation])
    unit_effects = None
    if models[0][-1].unit_effects is not None:
        unit_effects = np.array([[model.unit_effects for model in equation] for equation in by_equation])
    shared = [
        np.minimum(fold[0].noise_shares, fold[-1].noise_shares).sum()
        for fold in models
        if fold[0].noise_shares is not None and fold[-1].noise_shares is not None
    ]
    return FittedRound(coefficients, unit_effects, [], float(np.mean(shared)) if shared else 0.0)
