"""The linear first stage of one round: one pass for the cross-products, then every fold from them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import RunningTotal
from orthopanel.config import limits
from orthopanel.design.blocks import BlockSums, BlockTotal, keeps_rows
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.local_effects import spell_means, within_matrix
from orthopanel.design.reader import Partition
from orthopanel.design.splits import Split
from orthopanel.design.sums import ColumnSums, finish_sums, sum_rows
from orthopanel.design.windows import Spells
from orthopanel.errors import DataError
from orthopanel.stages.s3_first_stage.learners.linear import LinearModel
from orthopanel.stages.s3_first_stage.learners.tuning import FoldFitter, FoldModel
from orthopanel.stages.s3_first_stage.poisson import with_design_effect
from orthopanel.stages.s3_first_stage.problem import FirstStageInputs

# Below this many stored unit sums or columns, threads cost more than they save.
_THREADED_SUMS = 200_000
_THREADED_COLUMNS = 1_000


@dataclass(frozen=True)
class CrossProducts:
    blocks: BlockSums
    columns: ColumnSums
    # Under local effects, units × columns: the means over all of a unit's rows.
    unit_means: sparse.csr_array | None


def cross_products(problem: FirstStageInputs, split: Split, local: bool) -> CrossProducts:
    """Σ w · x x′ for each block, in one pass."""
    panel, dictionary, workspace = problem.panel, problem.dictionary, problem.workspace
    layout, outcome = dictionary.design.layout, dictionary.design.outcome
    remedy = (
        "Use fewer controls, a lower folds.count, model.group_slopes: false, or coarser model.time_effects."
    )
    dense = outcome.width if problem.config.first_stage.learner == "ols" else len(outcome.free)
    dense += sum(term.stop - term.start for term in dictionary.design.removed_controls)
    if dense > limits.DENSE_COLUMNS and not dictionary.stays_sparse:
        raise DataError(
            f"The first stage has {dense:,} unpenalised columns, above the limit of "
            f"{limits.DENSE_COLUMNS:,}. {remedy}"
        )
    units = 0 if problem.folds.unit_effects == "none" else panel.unit_count
    purpose = f"A first stage with {layout.size:,} columns and {units:,} unit effects"
    written_out = 0.0 if dictionary.stays_sparse else 40.0 * dense * layout.size
    workspace.require_memory(dictionary.first_stage_bytes + written_out, purpose, remedy)
    keep_rows = keeps_rows(layout, panel.rows, split.block_count)
    accumulate = partial(_sum_part, dictionary, split, local, units > 0, keep_rows)
    of_blocks, of_columns, unit_means = BlockTotal(panel.unit_count), RunningTotal[ColumnSums](), []
    parts = workspace.map("cross-products", accumulate, panel.partitions)
    for partition, part in zip(panel.partitions, parts, strict=True):
        of_blocks.add(part.blocks, partition.units.start)
        of_columns.add(part.columns)
        unit_means.append(part.unit_means)
    columns = of_columns.value()
    sums = finish_sums(of_blocks.value(), columns, dictionary.design, local)
    if dictionary.exponential_mean:
        sums = with_design_effect(sums, dictionary.exponential_mean.design_effect)
    return CrossProducts(sums, columns, sparse.vstack(unit_means, format="csr") if local else None)


def _sum_part(
    dictionary: Dictionary, split: Split, local: bool, by_unit: bool, keep_rows: bool, partition: Partition
) -> CrossProducts:
    arrays, layout = dictionary.read(partition.part), dictionary.design.layout
    rows, block = arrays.rows(layout), split.block_of(arrays, partition.first_row)
    unit = arrays.unit - partition.units.start if by_unit else None
    spells = dictionary.windows.spells(arrays) if local and dictionary.windows else None
    sums, columns = sum_rows(layout, rows, arrays.weight, block, split.block_count, spells, unit, keep_rows)
    return CrossProducts(sums, columns, spell_means(layout, rows, Spells.of(arrays))[0] if local else None)


def fit_folds(problem: FirstStageInputs, split: Split, sums: BlockSums) -> dict[str, list[FoldModel]]:
    """For each equation, its model in each fold."""
    design, settings, whole = problem.dictionary.design, problem.config.first_stage, problem.whole
    windows, unit_effects = problem.dictionary.windows, problem.folds.unit_effects
    make_model: Callable[..., LinearModel] = LinearModel
    if whole is not None and settings.learner == "glmnet":
        from orthopanel.stages.s3_first_stage.learners.glmnet import GlmnetModel

        rows, weight = whole.rows(design.layout), whole.weighted(np.ones(whole.count))
        matrix = (
            within_matrix(design.layout, rows, windows.spells(whole))
            if windows
            else design.layout.matrix(rows)
        )
        matrix = matrix if sums.time_effects is None else matrix - matrix @ sums.time_effects
        make_model = partial(
            GlmnetModel, matrix=matrix, unit=whole.unit, weight=weight, block=split.block_of(whole, 0)
        )

    def fitter_on(sums: BlockSums, unit_effects: str, fold: int) -> FoldFitter:
        return FoldFitter(
            sums, design, settings, unit_effects, split.trains, problem.panel.unit_count, fold, make_model
        )

    in_link = None
    if whole is not None and settings.treatment_link == "logit":
        from orthopanel.stages.s3_first_stage.learners.logistic import fit_logistic

        in_link = partial(
            fit_logistic, arrays=whole, rows=whole.rows(design.layout), block=split.block_of(whole, 0)
        )
        # No mean can be removed inside a link, so there units have penalised effects.
        raw = cross_products(problem, split, local=False).blocks if windows else sums

    def fit_fold(fold: int) -> dict[str, FoldModel]:
        fitter = fitter_on(sums, "none" if windows else unit_effects, fold)
        fit_treatment = partial(in_link, fitter_on(raw, unit_effects, fold)) if in_link else fitter.fit
        models = {equation.name: fit_treatment(equation) for equation in design.treatments}
        return models | {design.outcome.name: fitter.fit(design.outcome)}

    many_sums = sums.unit_sums is not None and sums.unit_sums.nnz > _THREADED_SUMS
    # glmnet's Fortran keeps global state.
    threaded = (many_sums or design.layout.size > _THREADED_COLUMNS) and settings.learner != "glmnet"
    folds = list(
        problem.workspace.map("folds", fit_fold, range(split.count), "here" if threaded else "inline")
    )
    return {equation.name: [fold[equation.name] for fold in folds] for equation in design.equations}
