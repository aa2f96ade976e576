"""Chooses the second stage's penalty, and fits with it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from orthopanel.arrays import Floats
from orthopanel.config.models import PaperPenalty, SecondStage, ValuePenalty
from orthopanel.design.blocks import BlockSums, Sample, keeps_rows, merge_blocks, sum_blocks
from orthopanel.design.products import dense_products
from orthopanel.solvers.gram import residual_weights
from orthopanel.solvers.lasso import LassoFit
from orthopanel.solvers.penalties import cross_validated_penalty, paper_second_stage_penalty
from orthopanel.solvers.selection import Selector
from orthopanel.stages.residual_rows import Pair, ResidualDesign
from orthopanel.workspace import Workspace

_PILOT_ROUNDS = 15


def penalised_fit(
    selector: Selector,
    design: ResidualDesign,
    pairs: list[Pair],
    rows: int,
    settings: SecondStage,
    workspace: Workspace,
) -> tuple[LassoFit, float]:
    loadings, start = selector.loadings, None
    if len(selector.regression.candidates) == 0:
        penalty = 0.0
    elif isinstance(settings.penalty, ValuePenalty):
        penalty = settings.penalty.value
    elif isinstance(settings.penalty, PaperPenalty):
        count = len(selector.columns.free) + len(selector.columns.penalised)
        penalty = paper_second_stage_penalty(settings.penalty.constant, rows, count)
    elif settings.penalty == "cv":
        penalty = _cross_validate(selector, design, pairs, rows, settings, workspace)
    else:
        penalty = selector.plugin_level()
        start, noise = _pilot(selector, penalty, rows)
        square = partial(_score_products, design=design, beta=start.coefficients[:-1])
        loadings = selector.robust_loadings(sum(workspace.map("loadings", square, pairs), np.zeros(())))
        # A column whose few rows are fitted exactly would otherwise go unpenalised.
        loadings = np.maximum(loadings, 0.05 * noise * selector.loadings)
    fit = selector.fit(penalty, loadings, start)
    return (selector.refit(fit)[0] if settings.refits else fit), penalty


def _pilot(selector: Selector, level: float, rows: int) -> tuple[LassoFit, float]:
    """The plug-in fit for errors of equal variance, whose residuals then give robust loadings."""
    total = selector.regression.target_square / selector.weight
    variance, floor, fit = 0.25 * total, 1e-12 * total + 1e-100, None
    for attempt in range(_PILOT_ROUNDS):
        fit = selector.fit(level, np.sqrt(max(variance, floor)) * selector.loadings, fit)
        refit, parameters = selector.refit(fit)
        previous, variance = (
            variance,
            refit.residual_square / selector.weight * rows / max(rows - parameters, 1),
        )
        if attempt and abs(variance - previous) <= 0.01 * max(previous, floor):
            break
    return refit, float(np.sqrt(max(variance, floor)))


def _score_products(pair: Pair, design: ResidualDesign, beta: Floats) -> Floats:
    arrays = design.read(pair).arrays
    rows = arrays.rows(design.layout)
    errors = design.layout.predict(rows, np.append(-beta, 1.0))
    return dense_products(design.layout, rows, arrays.weighted(errors) ** 2)


def _cross_validate(
    selector: Selector,
    design: ResidualDesign,
    pairs: list[Pair],
    rows: int,
    settings: SecondStage,
    workspace: Workspace,
) -> float:
    """On the first stage's folds, so neighbouring periods stay out of training here too."""
    split = design.split
    by_block = partial(_sum_blocks, design=design, keep_rows=keeps_rows(design.layout, rows, split.count))
    sums = merge_blocks(workspace.map("cross-validation", by_block, pairs), 0)

    def validation_loss(fold: int) -> Callable[[float], float]:
        training, held_out = Sample(sums, split.trains[fold]), Sample(sums, np.arange(split.count) == fold)
        inner = Selector(training.gram, training.weight, selector.columns, settings.standardize)
        last: LassoFit | None = None

        def loss(penalty: float) -> float:
            nonlocal last
            last = inner.fit(penalty, inner.loadings, last)
            fit = inner.refit(last)[0] if settings.refits else last
            weights = residual_weights(fit.coefficients, -1)
            return float(weights @ held_out.gram.times(weights))

        return loss

    filled = sums.totals[:, 0] > 0
    losses = [
        validation_loss(fold)
        for fold in range(split.count)
        if filled[fold] and filled[split.trains[fold]].any()
    ]
    return cross_validated_penalty(
        selector.largest_penalty(), len(selector.columns.penalised) > rows / 2, losses
    )


def _sum_blocks(pair: Pair, design: ResidualDesign, keep_rows: bool) -> tuple[int, BlockSums]:
    rows = design.read(pair)
    arrays, layout = rows.arrays, design.layout
    return 0, sum_blocks(
        layout, arrays.rows(layout), arrays.weight, rows.fold, design.split.count, None, keep_rows
    )
