"""The linear first stage of one round: one pass for the cross-products, then every fold from them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from orthopanel.config import limits
from orthopanel.design.blocks import BlockSums, keeps_rows, merge_blocks, sum_blocks
from orthopanel.design.dictionary import Dictionary, Equation
from orthopanel.design.reader import Partition
from orthopanel.design.splits import Split
from orthopanel.errors import DataError
from orthopanel.stages.s3_first_stage.learners.tuning import FoldFitter, FoldModel
from orthopanel.stages.s3_first_stage.problem import Problem

# Below this many stored unit sums or columns, threads cost more than they save.
_THREADED_SUMS = 200_000
_THREADED_COLUMNS = 1_000


def cross_products(problem: Problem, split: Split) -> BlockSums:
    """Σ w · x x′ for each block, and Σ w · x for each unit in each block."""
    panel, dictionary, workspace = problem.panel, problem.dictionary, problem.workspace
    layout, outcome = dictionary.design.layout, dictionary.design.outcome
    remedy = "Use fewer controls, a lower folds.count, or model.group_slopes: false."
    dense = outcome.width if problem.config.first_stage.learner == "ols" else len(outcome.free)
    if dense > limits.DENSE_COLUMNS:
        raise DataError(
            f"The first stage has {dense:,} unpenalised columns, above the limit of "
            f"{limits.DENSE_COLUMNS:,}. {remedy}"
        )
    units = 0 if problem.folds.unit_effects == "none" else panel.unit_count
    purpose = f"A first stage with {layout.size:,} columns and {units:,} unit effects"
    workspace.require_memory(dictionary.first_stage_bytes + 40.0 * dense * layout.size, purpose, remedy)
    keep_rows = keeps_rows(layout, panel.rows, split.count)
    accumulate = partial(_sum_part, dictionary, split, units > 0, keep_rows)
    return merge_blocks(workspace.map("cross-products", accumulate, panel.partitions), panel.unit_count)


def _sum_part(
    dictionary: Dictionary, split: Split, by_unit: bool, keep_rows: bool, partition: Partition
) -> tuple[int, BlockSums]:
    arrays, layout = dictionary.read(partition.part), dictionary.design.layout
    unit = arrays.unit - partition.units.start if by_unit else None
    block = split.block_of(arrays, partition.first_row)
    sums = sum_blocks(layout, arrays.rows(layout), arrays.weight, block, split.count, unit, keep_rows)
    return partition.units.start, sums


def fit_folds(problem: Problem, split: Split, sums: BlockSums) -> dict[str, list[FoldModel]]:
    """For each equation, its model in each fold."""
    design, settings, whole = problem.dictionary.design, problem.config.first_stage, problem.whole
    make_fitter = partial(
        FoldFitter, sums, design, settings, problem.folds.unit_effects, split.trains, problem.panel.unit_count
    )
    fit_treatment: Callable[[FoldFitter, Equation], FoldModel] = FoldFitter.fit
    if whole is not None and (settings.treatment_link == "logit" or settings.learner == "glmnet"):
        rows, block = whole.rows(design.layout), split.block_of(whole, 0)
        if settings.treatment_link == "logit":
            from orthopanel.stages.s3_first_stage.learners.logistic import fit_logistic

            fit_treatment = partial(fit_logistic, arrays=whole, rows=rows, block=block)
        else:
            from orthopanel.stages.s3_first_stage.learners.glmnet import GlmnetModel

            matrix, weight = design.layout.matrix(rows), whole.weighted(np.ones(whole.count))
            model = partial(GlmnetModel, matrix=matrix, unit=whole.unit, weight=weight, block=block)
            make_fitter = partial(make_fitter, make_model=model)

    def fit_fold(fold: int) -> dict[str, FoldModel]:
        fitter = make_fitter(fold)
        models = {equation.name: fit_treatment(fitter, equation) for equation in design.treatments}
        return models | {design.outcome.name: fitter.fit(design.outcome)}

    many_sums = sums.unit_sums is not None and sums.unit_sums.nnz > _THREADED_SUMS
    # glmnet's Fortran keeps global state.
    threaded = (many_sums or design.layout.size > _THREADED_COLUMNS) and settings.learner != "glmnet"
    folds = list(
        problem.workspace.map("folds", fit_fold, range(split.count), "here" if threaded else "inline")
    )
    return {equation.name: [fold[equation.name] for fold in folds] for equation in design.equations}
