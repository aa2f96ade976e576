"""The covariance and adjustments of `assembly.py` for many groups, from tables of leaves × clusters."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.leaf_covariance import LeafCovariance
from orthopanel.effects.leaf_weights import LeafCoding, LeafWeights, Table
from orthopanel.runtime.workspace import Workspace
from orthopanel.solvers.gram import as_dense
from orthopanel.stages.s7_bands.earlier import EarlierStages
from orthopanel.stages.s7_bands.variance.leaf_scores import LeafPass, TableBuilder, cluster_count
from orthopanel.stages.s7_bands.variance.leaf_shifts import ShiftPass
from orthopanel.stages.s7_bands.variance.sums import Sandwich, ScorePass


def leaf_sandwich(
    earlier: EarlierStages,
    repeat: int,
    scoring: ScorePass,
    beta: Floats,
    functionals: sparse.csr_array,
    coding: LeafCoding,
    workspace: Workspace,
) -> Sandwich:
    """Each leaf's error is Σ z·U over its rows, so a cluster's share of it is one entry of the root."""
    panel, fit = earlier.panel, earlier.second_stage.rounds[repeat]
    assert fit.leaf_inverses is not None
    passing, (dimension,) = LeafPass(scoring, fit.leaf_inverses, beta), scoring.dimensions
    leaves, treatments = fit.leaf_inverses.shape[:2]
    builder = partial(TableBuilder, treatments, leaves, rows=fit.rows)
    if passing.is_nested:
        scores, leverage = builder(1, treatments), builder(1, 2)
    else:
        clusters = cluster_count(dimension, panel)
        scores, leverage = builder(clusters, 1), builder(clusters, 1)
    by_period, seen, checks = builder(len(panel.period_rows), 1), [], None
    partitions = earlier.residuals.partitions(panel, earlier.folds, repeat)
    for part in workspace.map("scores", passing.sum_part, partitions):
        scores.add(part.scores)
        leverage.add(part.leverage)
        if part.period_scores is not None:
            by_period.add(part.period_scores)
        seen.append(part.clusters if dimension.kind != "row" else part.clusters[:0])
        checks = part.checks if checks is None else checks + part.checks
    assert checks is not None
    weights, table = coding.on_leaves(functionals), leverage.table()
    if passing.is_nested:
        root = _block_roots(as_dense(scores.table()), leaves)
        total, table = as_dense(table)[:, 0], sparse.diags_array(np.sqrt(as_dense(table)[:, 1]), format="csr")
    else:
        root, total = scores.table(), table.sum(axis=1)
    squares = weights.squared()
    adjustment = _adjustment(
        squares, total, table, fit.instrumented.noise if fit.instrumented else fit.leaf_inverses
    )
    del leverage, table
    shifted = None
    if len(scoring.shifts):
        by_time = root if dimension.kind == "time" else None
        shifting = ShiftPass(passing.shift_part, treatments, leaves, scoring.period_count, fit.rows)
        shifted = shifting.variances(weights, by_time, scoring.shifts, partitions, workspace)
    return Sandwich(
        covariance=LeafCovariance(coding, [root]),
        by_period=LeafCovariance(coding, [by_period.table()]) if scoring.check_periods else None,
        cluster_keys=[len(np.unique(np.concatenate(seen)))],
        repaired=False,
        adjustment=adjustment,
        shifted=shifted,
        representers=squares.times(np.einsum("lkk->kl", fit.leaf_inverses).ravel()) * fit.weight,
        sums=checks,
    )


def _block_roots(products: Floats, leaves: int) -> sparse.csr_array:
    """From each leaf's Σ s s′, as many made-up clusters as treatments that have the same."""
    count = products.shape[1]
    blocks = products.reshape(count, leaves, count).transpose(1, 0, 2)
    scale = np.sqrt(np.maximum(np.einsum("lkk->lk", blocks), 1e-300))
    values, vectors = np.linalg.eigh(blocks / scale[:, :, None] / scale[:, None, :])
    roots = (scale[:, :, None] * vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :]).transpose(1, 0, 2)
    columns = np.tile(np.arange(leaves * count), count)
    return sparse.csr_array((roots.ravel(), columns, count * np.arange(count * leaves + 1)))


def _adjustment(squares: LeafWeights, total: Floats, leverage: Table, inverses: Floats) -> Adjustment:
    """As `measure_adjustment`. An estimate's leverage in a cluster is Σ weight² · its cells' leverage there.

    Its squared correlation with a leaf's effect on treatment j is weight² · Ω_kj² / Ω_jj over its variance.
    """
    # Fourth powers of raw weights could leave the range of floats.
    scale = np.repeat(np.maximum(total.reshape(inverses.shape[1], -1).max(axis=1), 1e-300), len(inverses))
    total = total / scale
    if isinstance(leverage, np.ndarray):
        leverage /= scale[:, None]
    else:
        leverage = sparse.csr_array(sparse.diags_array(1 / scale) @ leverage)
    clusters = _ratio(squares.times(total) ** 2, squares.squares(leverage), 0.0)
    cells = replace(
        squares,
        own=sparse.eye_array(len(total), format="csr"),
        overall=np.zeros((len(total), inverses.shape[1])),
    )
    cell_loss = _ratio(cells.squares(leverage), total**2, 0.0).reshape(inverses.shape[1], -1)
    variances = np.einsum("lkk->kl", inverses)
    loss, variance = _ratio(np.ones(len(clusters)), clusters, 1.0), squares.times(variances.ravel())
    for treatment, own_loss in enumerate(cell_loss):
        shared = _ratio(inverses[:, :, treatment].T ** 2, variances[[treatment]], 0.0) * own_loss
        loss = np.maximum(loss, _ratio(squares.times(shared.ravel()), variance, 0.0))
    retained = np.maximum(1 - loss, 0.0)
    return Adjustment(clusters * retained, retained, np.ones(len(clusters)))


def _ratio(above: Floats, below: Floats, otherwise: float) -> Floats:
    return np.divide(above, below, out=np.full(above.shape, otherwise), where=below > 0)
