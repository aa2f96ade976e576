"""One round's estimates and covariance for every path: a group's responses of one kind, over the horizons."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel.design.leads import LeafResponses
from orthopanel.design.leaves import finest_nodes
from orthopanel.effects.leaf_weights import LeafWeights, Table, row_products
from orthopanel.runtime.machine import give_back_memory
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s7_bands.earlier import EarlierStages
from orthopanel.stages.s7_bands.responses.scores import ResponsePass
from orthopanel.stages.s7_bands.variance.assembly import RoundVariance
from orthopanel.stages.s7_bands.variance.leaf_scores import TableBuilder, cluster_count
from orthopanel.stages.s7_bands.variance.leaf_shifts import ShiftPass
from orthopanel.stages.s7_bands.variance.sums import ScorePass
from orthopanel.stages.s7_bands.variance.time_dependence import choose_shifts, dependence_factors

KINDS = ("projection", "one_off", "lasting")
_CELLS_AT_ONCE = 2_000_000
# Every series of scores is shifted, so a large panel takes fewer shifts: about this many products in all.
_SHIFTED_PRODUCTS = 1e9
_FEWEST_SHIFTS = 16
# A panel must hold this many bandwidths, or their sums would say nothing.
_FEWEST_SPANS = 4


@dataclass(frozen=True)
class Paths:
    """Effects × kinds × horizons, where the effects are the rows of their table."""

    estimate: Floats
    # With one more axis of horizons. It lacks the corrections that each estimate has of its own.
    covariance: Floats
    dependence: Floats
    # By horizon, what the bandwidth adds to 1 / (degrees of freedom): Bartlett's (2 / 3) · span / periods.
    lost_freedom: Floats
    # Effects × clusters: each cluster's share of the error in the last lasting response.
    lasting_root: Table


def leaf_shares(earlier: EarlierStages) -> list[sparse.csr_array]:
    """For each horizon, effects × leaves: the weights of the leaves that every round knows there."""
    second_stage = earlier.second_stage
    known = np.all([fit.responses.known for fit in second_stage.rounds if fit.responses], axis=0)
    weights = second_stage.modifier_sums[0][:, finest_nodes(second_stage.moment.modifiers)]
    return [_rows_summing_to_one(weights @ sparse.diags_array(each * 1.0)) for each in known.T]


def round_paths(
    earlier: EarlierStages,
    repeat: int,
    scoring: ScorePass,
    shares: list[sparse.csr_array],
    variance: RoundVariance,
    workspace: Workspace,
) -> Paths:
    panel, fit = earlier.panel, earlier.second_stage.rounds[repeat].responses
    assert fit is not None
    passing, (leaves, count) = ResponsePass(scoring, fit), fit.known.shape
    clusters, shape = cluster_count(passing.dimension, panel), (shares[0].shape[0], len(KINDS), count)
    workspace.require_memory(
        2 * 16.0 * count * min(leaves * max(clusters, scoring.period_count), 3 * panel.rows),
        f"The responses of {leaves:,} groups at {count} horizons",
        "Use coarser groups, or fewer model.horizons.",
    )
    give_back_memory(workspace.memory_limit)
    partitions = earlier.residuals.partitions(panel, earlier.folds, repeat)
    builder = TableBuilder(2 * count, leaves, clusters, 1, panel.rows)
    for entries in workspace.map("responses", passing.sum_part, partitions):
        builder.add(entries)
    table, weights, dependence = builder.table(), _influence(fit, shares), np.ones(shape)
    on_leaves = LeafWeights(weights, np.zeros((weights.shape[0], 0)), sparse.csr_array((0, weights.shape[1])))
    if len(shifts := _shifts(scoring, leaves, count, panel.rows)):
        shifting = ShiftPass(passing.shift_part, 2 * count, leaves, scoring.period_count, panel.rows)
        by_time = table if passing.dimension.kind == "time" else None
        windows = earlier.first_stage.dictionary.windows
        dependence = dependence_factors(
            shifting.variances(on_leaves, by_time, shifts, partitions, workspace),
            len(shifts),
            variance.seen_by_shifts,
            variance.sandwich.adjustment.retained[: shape[0]].repeat(len(KINDS) * count),
            drifts=bool(windows and windows.length),
        ).reshape(shape)
    spans = np.ones(count, dtype=np.int64)
    if scoring.over_time and passing.dimension.kind == "time":
        spans = np.minimum(2 * np.arange(count) + 1, scoring.period_count // _FEWEST_SPANS + 1)
        for horizon, span in enumerate(spans.tolist()):
            factors = _overlap_factors(replace(on_leaves, own=weights[horizon::count]), table, span)
            dependence[..., horizon] = np.maximum(
                dependence[..., horizon], factors.reshape(shape[:2]) / variance.seen_by_shifts
            )
    values = np.array([fit.projection, fit.one_off, fit.one_off.cumsum(axis=1)])
    estimate = np.stack([each @ values[:, :, horizon].T for horizon, each in enumerate(shares)], axis=-1)
    covariance = variance.correction * _covariances(weights, table, count).reshape(*shape, count)
    root = np.sqrt(variance.correction) * (weights[len(KINDS) * count - 1 :: len(KINDS) * count] @ table)
    return Paths(estimate, covariance, dependence, (spans - 1) / 1.5 / scoring.period_count, root)


def _influence(fit: LeafResponses, shares: list[sparse.csr_array]) -> sparse.csr_array:
    """(effects · kinds · horizons) × (series of scores · leaves): each estimate's error, from the scores."""
    count, effects = len(shares), shares[0].shape[0]
    none = np.zeros_like(fit.inverse)
    by_kind = [
        np.dstack([none, fit.inverse * np.eye(count)]),
        np.dstack([fit.inverse, none]),
        np.dstack([fit.inverse.cumsum(axis=1), none]),
    ]
    blocks = [
        each @ sparse.hstack([sparse.diags_array(column) for column in of_kind[:, horizon].T], format="csr")
        for of_kind in by_kind
        for horizon, each in enumerate(shares)
    ]
    return sparse.vstack(blocks, format="csr")[
        np.arange(len(blocks) * effects).reshape(-1, effects).T.ravel()
    ]


def _covariances(weights: sparse.csr_array, table: Table, count: int) -> Floats:
    """Paths × horizons × horizons."""
    out = np.zeros((weights.shape[0] // count, count, count))
    step = max(_CELLS_AT_ONCE // (count * table.shape[1]), 1) if isinstance(table, np.ndarray) else len(out)
    for start in range(0, len(out), step):
        errors = weights[start * count : (start + step) * count] @ table
        by_horizon = [errors[horizon::count] for horizon in range(count)]
        for one, other in zip(*np.triu_indices(count), strict=True):
            products = row_products(by_horizon[one], by_horizon[other])
            out[start : start + step, one, other] = out[start : start + step, other, one] = products
    return out


def _overlap_factors(weights: LeafWeights, by_period: Table, span: int) -> Floats:
    """Newey and West's variance over the clustered one. `span` is the bandwidth.

    Shifts treat V̂ and the errors as unrelated series, and so miss what overlapping horizons tie together.
    """
    periods = by_period.shape[1]
    moving_sums = sparse.diags_array(
        [1.0] * span, offsets=range(span), shape=(periods, periods + span - 1), format="csr"
    )
    plain, moving = np.zeros((2, weights.own.shape[0]))
    for place, scores in weights.pieces(by_period):
        sums = scores @ moving_sums
        plain[place], moving[place] = row_products(scores, scores), row_products(sums, sums)
    # Scores sum to zero, which takes the share span / periods of their moving sums' variance.
    plain *= 1 - (span - 1) / periods
    return np.divide(moving, span * plain, out=np.ones(len(plain)), where=plain > 0)


def _shifts(scoring: ScorePass, leaves: int, count: int, rows: int) -> Ints:
    """Within the horizons of zero, either way round, a shift would meet the response itself."""
    if len(scoring.shifts) == 0:
        return scoring.shifts
    periods = scoring.period_count
    near = (*range(count), *range(periods - count + 1, periods))
    most = max(int(_SHIFTED_PRODUCTS / (2 * count * rows)), _FEWEST_SHIFTS)
    return choose_shifts(periods, 2 * count * leaves * periods, near, most)


def _rows_summing_to_one(weights: sparse.csr_array) -> sparse.csr_array:
    totals = weights.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(totals > 0, totals, np.inf)) @ weights)
