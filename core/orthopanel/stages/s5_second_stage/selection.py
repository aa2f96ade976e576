"""Chooses the second stage's penalty, and fits with it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from orthopanel._base.arrays import Floats, Ints, add_up
from orthopanel.config.models import PaperPenalty, SecondStage, ValuePenalty
from orthopanel.design.blocks import BlockSums, Matrix, keeps_rows, merge_blocks, sum_blocks
from orthopanel.design.influence import MomentMeans
from orthopanel.design.moment import Moment, ResidualPartition
from orthopanel.design.sample import BlockSample
from orthopanel.runtime.workspace import Workspace
from orthopanel.solvers.gram import residual_weights
from orthopanel.solvers.lasso import LassoFit
from orthopanel.solvers.penalties import cross_validated_penalty, paper_second_stage_penalty
from orthopanel.solvers.selection import Columns, Selector

_PILOT_ROUNDS = 15
# Of the equal-variance loading. A column whose few rows are fitted exactly would otherwise go unpenalised.
_LEAST_LOADING = 0.05


def column_roles(moment: Moment, active: Ints, settings: SecondStage) -> Columns:
    """Split the `active` columns of V into the unpenalised, which are the baseline effects, and the rest.

    Under the group Lasso, the coefficients that share a column of K form a group.
    """
    is_free = np.isin(active, moment.position[:, 0]) & (not settings.penalize_all)
    groups, position = None, moment.all_positions
    if settings.estimator == "group_lasso":
        groups = np.zeros(moment.layout.size, dtype=np.int64)
        groups[position[position >= 0]] = np.nonzero(position >= 0)[1]
    return Columns(moment.outcome_column, active[is_free], active[~is_free], groups)


def penalised_fit(
    selector: Selector,
    moment: Moment,
    means: MomentMeans,
    partitions: list[ResidualPartition],
    rows: int,
    settings: SecondStage,
    workspace: Workspace,
) -> tuple[LassoFit, float]:
    """Choose λ as `settings.penalty` says, and return the second stage's Lasso with that λ.

    Under the plug-in rule each column's penalty has the loading √(mean ψ_j²), at a pilot fit. That allows for
    heteroskedasticity, and takes one more pass over the partitions.
    """
    loadings, start = selector.loadings, None
    if len(selector.regression.candidates) == 0:
        penalty = 0.0
    elif isinstance(settings.penalty, ValuePenalty):
        penalty = settings.penalty.value
    elif isinstance(settings.penalty, PaperPenalty):
        count = len(selector.columns.free) + len(selector.columns.penalised)
        penalty = paper_second_stage_penalty(settings.penalty.constant, rows, count)
    elif settings.penalty == "cv":
        penalty = _cross_validate(selector, moment, partitions, rows, settings, workspace)
    else:
        penalty = selector.plugin_level()
        start, noise = _pilot(selector, penalty, rows)
        beta = start.coefficients[: moment.size]
        square = partial(_score_products, moment, beta, means.time_effects(moment.membership @ beta))
        loadings = selector.robust_loadings(add_up(workspace.map("loadings", square, partitions)))
        loadings = np.maximum(loadings, _LEAST_LOADING * noise * selector.loadings)
    fit = selector.fit(penalty, loadings, start)
    return (selector.refit(fit)[0] if settings.refits else fit), penalty


def _pilot(selector: Selector, level: float, rows: int) -> tuple[LassoFit, float]:
    """Fit the plug-in Lasso for errors of equal variance, iterating on that variance.

    Returns the refit, whose residuals then give robust loadings, and the errors' standard deviation.
    """
    total = selector.regression.target_square / selector.weight
    variance, floor, fit = 0.25 * total, 1e-12 * total + 1e-100, None
    for attempt in range(_PILOT_ROUNDS):
        fit = selector.fit(level, np.sqrt(max(variance, floor)) * selector.loadings, fit)
        refit, parameters = selector.refit(fit)
        previous = variance
        variance = refit.residual_square / selector.weight * rows / max(rows - parameters, 1)
        if attempt and abs(variance - previous) <= 0.01 * max(previous, floor):
            break
    return refit, float(np.sqrt(max(variance, floor)))


def _score_products(
    moment: Moment, beta: Floats, time_effects: Floats | None, partition: ResidualPartition
) -> Matrix:
    rows = moment.read(partition)
    return rows.score_products(rows.residuals(beta, time_effects), moment.has_many_levels)


def _cross_validate(
    selector: Selector,
    moment: Moment,
    partitions: list[ResidualPartition],
    rows: int,
    settings: SecondStage,
    workspace: Workspace,
) -> float:
    """Choose λ by cross-validation on the first stage's folds, which leave neighbouring periods out."""
    split = partitions[0].split
    by_block = partial(_sum_blocks, moment, keeps_rows(moment.layout, rows, split.count))
    sums = merge_blocks(workspace.map("cross-validation", by_block, partitions))

    def validation_loss(fold: int) -> Callable[[float], float]:
        training, held_out = (
            BlockSample(sums, split.trains_whole[fold]),
            BlockSample(sums, np.arange(split.count) == fold),
        )
        inner = Selector(training.gram, training.weight, selector.columns, settings.standardize)
        last: LassoFit | None = None

        def loss(penalty: float) -> float:
            nonlocal last
            last = inner.fit(penalty, inner.loadings, last)
            fit = inner.refit(last)[0] if settings.refits else last
            weights = residual_weights(fit.coefficients, moment.outcome_column)
            return float(weights @ held_out.gram.times(weights))

        return loss

    filled = sums.totals[:, 0] > 0
    losses = [
        validation_loss(fold)
        for fold in range(split.count)
        if filled[fold] and filled[split.trains_whole[fold]].any()
    ]
    return cross_validated_penalty(
        selector.largest_penalty(), len(selector.columns.penalised) > rows / 2, losses
    )


def _sum_blocks(moment: Moment, keep_rows: bool, partition: ResidualPartition) -> BlockSums:
    rows, blocks = moment.read(partition.within_cells), partition.split.count
    return sum_blocks(rows.layout, rows.rows, rows.arrays.weight, rows.fold, blocks, None, keep_rows)
