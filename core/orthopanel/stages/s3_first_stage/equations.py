"""Fits any targets, with any weights, by any learner: the equations of one round of cross-fitting.

`fit_equations` serves the treatments, the instruments and the outcome; the log link's working outcome and
weights; and the later targets of each horizon. Linear equations need only each block's cross-products, from
one pass over the rows. A scikit-learn estimator then learns what they leave, or works alone.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Ints, add_up
from orthopanel.config import limits
from orthopanel.design.blocks import BlockSums, BlockTotal, ColumnSums, keeps_rows, merge_blocks
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.leads import at_horizon, periods_ahead, with_later_targets
from orthopanel.design.reader import Arrays, Partition, Reader
from orthopanel.design.splits import Split
from orthopanel.design.unit_effects import UnitEffects
from orthopanel.design.windows import Spells, spell_means
from orthopanel.errors import DataError
from orthopanel.runtime.machine import give_back_memory, is_near
from orthopanel.runtime.workspace import Part
from orthopanel.stages.s3_first_stage.inputs import FirstStageInputs, FittedEquations, FoldModel, FoldModels
from orthopanel.stages.s3_first_stage.learners.flexible import fit_estimators
from orthopanel.stages.s3_first_stage.learners.glmnet import GlmnetSolver
from orthopanel.stages.s3_first_stage.learners.logistic import fit_logistic
from orthopanel.stages.s3_first_stage.learners.tuning import FoldFitter
from orthopanel.stages.s3_first_stage.poisson import with_design_effect

# Below this many stored unit sums or columns, threads cost more than they save.
_THREADED_SUMS = 200_000
_THREADED_COLUMNS = 1_000
# Horizons share a pass over the rows while their sums fit in this share of the memory limit.
_SHARE_FOR_SUMS = 0.05
# However small a total is, about this much of its parts may wait to be added.
_LEAST_BYTES = 64e6


def fit_equations(
    inputs: FirstStageInputs, repeat: int, sums: BlockSums | None
) -> tuple[FittedEquations, FoldModels]:
    """Fit every equation in every fold of round number `repeat`.

    `sums` are the targets' and regressors' cross-products, or None where a scikit-learn estimator works
    alone. Returns the fits stacked for stage 4, and each fold's own model for the tables and warnings.
    """
    split = inputs.folds.rounds[repeat].split
    models = {each.name: [FoldModel()] * split.count for each in inputs.dictionary.design.equations}
    if sums is not None:
        models = _fit_linear(inputs, split, sums)
    models, predictions = fit_estimators(inputs, repeat, models) if inputs.uses_estimators else (models, [])
    return FittedEquations.of(models, predictions), models


def cross_products(inputs: FirstStageInputs, split: Split, effects: UnitEffects) -> BlockSums:
    """Sum w · x x′ of all targets and regressors for each block, under these unit `effects`, in one pass.

    Raises an error first if the columns are too many to solve for, or to fit in memory.
    """
    panel, dictionary, workspace = inputs.panel, inputs.dictionary, inputs.workspace
    layout, outcome = dictionary.design.layout, dictionary.design.outcome
    remedy = (
        "Use fewer controls, a lower folds.count, model.group_slopes: false, or coarser model.time_effects."
    )
    dense = outcome.width if inputs.config.first_stage.learner == "ols" else len(outcome.free)
    dense += sum(term.stop - term.start for term in dictionary.design.removed_controls)
    if dense > limits.DENSE_COLUMNS and not dictionary.stays_sparse:
        raise DataError(
            f"The first stage has {dense:,} unpenalised columns, above the limit of "
            f"{limits.DENSE_COLUMNS:,}. {remedy}"
        )
    units = panel.unit_count if effects.exist else 0
    purpose = f"A first stage with {layout.size:,} columns and {units:,} unit effects"
    written_out = 0.0 if dictionary.stays_sparse else 40.0 * dense * layout.size
    workspace.require_memory(dictionary.first_stage_bytes + written_out, purpose, remedy)
    sum_part = partial(
        _sum_part, dictionary, effects, split, keeps_rows(layout, panel.rows, split.block_count)
    )
    parts = workspace.map("cross-products", sum_part, panel.partitions)
    sums = merge_blocks(parts, panel.unit_count, workspace.memory_limit)
    sums, mean = dictionary.design.finish(sums, effects), dictionary.exponential_mean
    return with_design_effect(sums, mean.design_effect) if mean else sums


def _sum_part(
    dictionary: Dictionary, effects: UnitEffects, split: Split, keep_rows: bool, partition: Partition
) -> BlockSums:
    arrays, layout = dictionary.read(partition.part), dictionary.design.layout
    rows, block = arrays.rows(layout), split.block_of(arrays, partition.first_row)
    return replace(
        effects.block_sums(layout, rows, arrays, block, split.block_count, keep_rows),
        columns=ColumnSums.of(layout, rows, arrays.weight, block, split.block_count),
        unit_means=spell_means(layout, rows, Spells.of(arrays))[0] if effects.is_local else None,
    )


def _fit_linear(inputs: FirstStageInputs, split: Split, sums: BlockSums) -> FoldModels:
    """The Lasso or least squares of each equation and fold; for treatments under the logit link, logistic."""
    design, settings, whole = inputs.dictionary.design, inputs.config.first_stage, inputs.whole
    effects, make_solver, in_link = inputs.dictionary.unit_effects, None, None
    if whole is not None and settings.learner == "glmnet":
        matrix, weight = effects.matrix(design.layout, whole), whole.weighted(np.ones(whole.count))
        matrix = matrix if sums.time_effects is None else matrix - matrix @ sums.time_effects
        make_solver = partial(GlmnetSolver, matrix, whole.unit, weight, split.block_of(whole, 0))
    if whole is not None and settings.treatment_link == "logit":
        rows, block = whole.rows(design.layout), split.block_of(whole, 0)
        in_link = partial(fit_logistic, arrays=whole, rows=rows, block=block, few_units=effects.assumes_few)
        link_sums = cross_products(inputs, split, effects.inside_logit()) if effects.is_local else sums

    def fit_fold(fold: int) -> list[FoldModel]:
        shared = split.trains, inputs.panel.unit_count, fold, make_solver
        fit = fit_treatment = FoldFitter(sums, design, settings, effects, *shared).fit
        if in_link:
            fit_treatment = partial(
                in_link, FoldFitter(link_sums, design, settings, effects.inside_logit(), *shared)
            )
        return [*map(fit_treatment, design.treatments), fit(design.outcome)]

    many_sums = sums.unit_sums is not None and sums.unit_sums.nnz > _THREADED_SUMS
    # glmnet's Fortran keeps global state.
    threaded = (many_sums or design.layout.size > _THREADED_COLUMNS) and settings.learner != "glmnet"
    # Each fold holds its own copy of the sums.
    threaded = threaded and not is_near(inputs.workspace.memory_limit)
    folds = list(
        inputs.workspace.map("folds", fit_fold, range(split.count), "here" if threaded else "inline")
    )
    return {each.name: [fold[place] for fold in folds] for place, each in enumerate(design.equations)}


def fit_horizons(
    inputs: FirstStageInputs, repeat: int, columns: ColumnSums | None
) -> Iterator[tuple[FittedEquations, FoldModels]]:
    """Yield the result of `fit_equations` for each horizon from one, with later values as the targets.

    `columns` are the sums of each column's powers over all rows, which say how small a variation is only
    rounding. They serve every horizon, and are None where a scikit-learn estimator works alone.
    """
    panel, now, workspace = inputs.panel, inputs.dictionary, inputs.workspace
    assert panel.timeline is not None
    split, calendar, later = (
        inputs.folds.rounds[repeat].split,
        panel.timeline.numbers,
        with_later_targets(now),
    )
    horizons = range(1, inputs.config.model.horizons + 1)
    _require_rows(inputs, split, calendar, len(horizons))
    if columns:
        sources = [each.target for each in now.design.treatments[: len(now.targets)]]
        sources += [now.design.outcome.target] if now.held_controls else []
        columns = ColumnSums(
            [sparse.hstack([each, each[:, sources]], format="csr") for each in columns.powers]
        )
    at_once = max(int(_SHARE_FOR_SUMS * workspace.memory_limit / max(now.first_stage_bytes, _LEAST_BYTES)), 1)
    keep_rows = keeps_rows(later.design.layout, panel.rows, split.block_count)
    totals: dict[int, BlockTotal] = {}
    for horizon in horizons:
        if columns and not totals:
            give_back_memory(workspace.memory_limit)
            totals = {
                each: BlockTotal(0, workspace.memory_limit) for each in horizons[horizon - 1 :][:at_once]
            }
            tabulated = {each: _with_later_table(inputs, later, calendar, each) for each in totals}
            effects = {each: own.unit_effects for each, own in tabulated.items()}
            sum_part = partial(_sum_later_part, later, split, calendar, effects, keep_rows)
            for part in workspace.map(f"up to horizon {max(totals)}", sum_part, panel.partitions):
                for each, of_part in part.items():
                    totals[each].add(of_part)
        own, sums = replace(inputs, dictionary=later, horizon=horizon), None
        if whole := inputs.whole:
            reach = np.flatnonzero(periods_ahead(whole, calendar) >= horizon)
            own = replace(
                own, reach=reach, whole=whole.with_numbers(at_horizon(later, whole, horizon)).take(reach)
            )
        if columns:
            sums = later.design.finish(
                replace(totals.pop(horizon).value(), columns=columns), later.unit_effects
            )
        fitted, models = fit_equations(own, repeat, sums)
        yield replace(fitted, time_effects=tabulated[horizon].time_effects if columns else None), models
        # The next pass should not have to share the memory with these.
        del own, sums, models


def _with_later_table(
    inputs: FirstStageInputs, later: Dictionary, calendar: Ints, horizon: int
) -> Dictionary:
    """Return `later` with any table of time effects solved on the rows that reach `horizon`."""
    if not (later.time_effects and later.time_effects.are_tabulated):
        return later
    read = partial(_rows_at_horizon, calendar, horizon)
    return later.with_time_table(inputs.panel.parts, inputs.panel.rows, inputs.workspace, read)


def _rows_at_horizon(
    calendar: Ints, horizon: int, later: Dictionary, part: Part, with_numbers: bool
) -> Arrays:
    arrays = later.read(part, with_numbers)
    arrays = arrays.with_numbers(at_horizon(later, arrays, horizon) if with_numbers else {})
    return arrays.take(np.flatnonzero(periods_ahead(arrays, calendar) >= horizon))


def _sum_later_part(
    later: Dictionary,
    split: Split,
    calendar: Ints,
    effects: dict[int, UnitEffects],
    keep_rows: bool,
    partition: Partition,
) -> dict[int, BlockSums]:
    """One partition's cross-products, for each horizon in `effects` that some of its rows reach."""
    arrays, layout = later.read(partition.part), later.design.layout
    rows, sums = arrays.with_numbers(at_horizon(later, arrays, 0)).rows(layout), {}
    block, ahead = split.block_of(arrays, partition.first_row), periods_ahead(arrays, calendar)
    for horizon, removed in effects.items():
        reach = np.flatnonzero(ahead >= horizon)
        if len(reach) == 0:
            break
        layout.refill(rows, arrays.numbers, at_horizon(later, arrays, horizon))
        own = rows.take(reach), arrays.without_columns().take(reach), block[reach]
        sums[horizon] = removed.block_sums(layout, *own, split.block_count, keep_rows)
    return sums


def _require_rows(inputs: FirstStageInputs, split: Split, calendar: Ints, horizons: int) -> None:
    """Refuses a horizon that some fold has no training rows for."""
    count = partial(_count_part, inputs.panel.reader([], []), split, calendar, horizons)
    by_block = add_up(inputs.workspace.map("horizons", count, inputs.panel.partitions))
    # Folds × horizons: the training rows that reach at least that far.
    training = (split.trains @ by_block)[:, ::-1].cumsum(axis=1)[:, ::-1]
    if not training.all():
        raise DataError(
            f"model.horizons: {horizons} needs units with {horizons + 1} usable periods in a row, and some "
            "fold has none to train on. The most that these data allow is "
            f"{np.count_nonzero(training.all(axis=0)) - 1}."
        )


def _count_part(reader: Reader, split: Split, calendar: Ints, horizons: int, partition: Partition) -> Ints:
    """Count one partition's rows by block and by the last horizon that they reach."""
    arrays = reader.read(partition.part)
    block = split.block_of(arrays, partition.first_row).astype(np.int64)
    cell = block * (horizons + 1) + np.minimum(periods_ahead(arrays, calendar), horizons)
    return np.bincount(cell, minlength=split.block_count * (horizons + 1)).reshape(split.block_count, -1)
