"""One round's covariance of β̂, with every correction that `inference.small_sample` turns on.

    Σ̂ = Ω̂ · Σ_clusters s s′ · Ω̂′ / n²  ×  n / (n − k)  ×  the factor for unit effects

Each reported a′β then gets an `Adjustment` of its own, since each rests on its own number of clusters,
and has its own dependence over time.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel.config.models import Config
from orthopanel.design.clusters import ROWS, Dimension
from orthopanel.design.influence import Influence
from orthopanel.design.leaves import Leaves
from orthopanel.design.moment import Moment, MomentRows, ResidualPartition
from orthopanel.design.reader import Arrays
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.covariance import Covariance
from orthopanel.effects.weights import Coding
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s7_bands.leverage import LeverageByLeaves, LeverageByRows, plan_leverage
from orthopanel.stages.s7_bands.plan import EarlierStages, InferencePlan
from orthopanel.stages.s7_bands.residual_sums import ScoreSums, SeriesSums, sum_pooled_scores, sum_series
from orthopanel.stages.s7_bands.scores import (
    Clustering,
    ScoreTerm,
    add_in_turn,
    cluster_roots,
    require_table_memory,
    time_term,
)
from orthopanel.stages.s7_bands.time_dependence import dependence_factors

# Two clusters' scores sum to zero, which leaves one number to estimate a variance from.
_FEWEST_CLUSTERS = 3
# With more coefficients than this for each row, the debiased estimate overfits its own residuals.
_MOST_COEFFICIENTS = 0.25
# Continuous modifiers do so sooner, since they overfit the very rows that weigh most.
_MOST_CONTINUOUS = 0.01
# From here on, a sum divided by the norm of its own terms has tails no heavier than the normal's.
_SELF_NORMALISING_DOF = 7
# β, and the time effects of its residuals where those span groups.
_Fitted: TypeAlias = tuple[Floats, Floats | None]


@dataclass(frozen=True)
class RoundVariance:
    """One round's covariance of the estimates under one clustering, with the sums that the checks need."""

    # With `correction`, but without each estimate's own `adjustment`.
    covariance: Covariance
    adjustment: Adjustment
    cluster_counts: list[int]
    # Whether a two-way covariance had to be repaired.
    repaired: bool
    # The factor by which fitting the unit effects changes a variance; and the product of all the factors that
    # every estimate shares.
    fold_correction: float
    correction: float
    # The part of `fold_correction` that the factor for dependence over time also measures. It is divided out
    # of that factor, so that it does not count twice.
    seen_by_shifts: float
    # Each estimate's variance if clustered by period, where the clustering is to be checked against that.
    by_period: Floats | None
    series: SeriesSums
    # In the first round, if the plan examines units.
    scores: ScoreSums | None
    # The part of each estimate's factor for dependence over time that clusters by unit added.
    widening: Floats


def round_variance(
    earlier: EarlierStages,
    repeat: int,
    plan: InferencePlan,
    functionals: sparse.csr_array,
    coding: Coding,
    groups: list[Ints],
    config: Config,
    workspace: Workspace,
) -> RoundVariance:
    """Sum one round's scores by cluster, into the covariance Σ̂ and each estimate's `Adjustment`.

    `repeat` is the round's number. Each row of `functionals` is the a of one reported a′β, and `coding` maps
    β to the moment's parameters. Each array in `groups` holds the row numbers in `functionals` of the effects
    of one set of disjoint groups. Raises `DataError` if there are under three clusters.
    """
    fit, moment, partitions = earlier.second_stage.rounds[repeat], plan.moment, earlier.partitions(repeat)
    debiased, weights = earlier.debiased.rounds[repeat], coding.on_parameters(functionals)
    inverse, means = debiased.inverse, debiased.means
    beta, parameters = _fit_for_scores(earlier, repeat, config.inference.small_sample)
    clusterings = plan.clusterings(earlier.panel, moment.by_leaves)
    require_table_memory(clusterings, Influence(inverse, 1.0, means), fit.rows, workspace)
    own = clusterings[: len(plan.dimensions)]
    leverage = plan_leverage(moment, inverse, means.time, weights, groups)
    fitted = beta, means.time_effects(moment.membership @ beta)
    calendar = earlier.panel.timeline.numbers if earlier.panel.timeline else None
    plan = replace(plan, examined_units=0) if repeat else plan
    sum_part = partial(
        _sum_part, plan, fitted, clusterings, leverage, earlier.panel.roles.treatments, calendar, fit.rows
    )
    series, scores, *totals = add_in_turn(workspace.map("scores", sum_part, partitions))
    counts = [count_clusters(dimension, totals.pop(0), fit.rows) for dimension in plan.dimensions]
    noise = fit.instrumented.noise if fit.instrumented else inverse
    if noise.blocks.shape != inverse.blocks.shape:
        noise = noise.written_out(earlier.second_stage.moment.coding)
    adjustment = leverage.adjustment(totals[len(clusterings) :], own, weights, noise, groups)
    del totals[len(clusterings) :]

    folds, unit_effects = earlier.folds.rounds[repeat], earlier.first_stage.dictionary.unit_effects
    for_effects, seen_by_shifts = unit_effects.variance_factors(folds.unit_block_rows, folds.split.trains)
    correction = 1.0
    if config.inference.small_sample:
        # A period's cluster holds its time effects whole, and so sees what they take.
        if earlier.folds.time_effects and not any(each.is_by_period for each in own):
            parameters += int(np.count_nonzero(earlier.folds.rounds[repeat].time_cell_rows > 1))
        parameters += _level_effects(earlier, plan.dimensions)
        correction = fit.rows / max(fit.rows - parameters, 1) * (1.0 if plan.holds_units else for_effects)
    bread = Influence(inverse, np.sqrt(correction) / fit.weight, means)
    roots, by_period = cluster_roots(clusterings, totals, bread)
    covariance, repaired = Covariance(coding, roots), False
    if len(own) > 1 and not moment.by_leaves:
        matrix, repaired = covariance.written_out(coding.coding, config.inference.small_sample)
        covariance = replace(Covariance.of_matrix(matrix), coding=coding)

    # An estimate that was held at zero in the residuals took nothing out of its scores.
    unfitted = (abs(functionals) @ _sizes(beta, functionals.shape[1]) == 0) & (
        adjustment.dof >= _SELF_NORMALISING_DOF
    )
    adjustment.dof[unfitted], adjustment.retained[unfitted] = min(counts) - 1.0, 1.0
    if earlier.folds.time_effects and not any(each.is_by_period for each in own):
        # Time effects make two clusters' scores equal. They also sum to zero, so nothing is left of them.
        adjustment.dof[np.round(adjustment.dof, 6) == 1] = 0.0
    if len(plan.shifts.lengths):
        read = partial(_read_scores, moment, fitted)
        shifted = (
            weights.squares(by_period),
            *plan.shifts.variances(read, bread, weights, partitions, workspace),
        )
        adjustment.dependence[:] = dependence_factors(
            shifted, len(plan.shifts.lengths), seen_by_shifts, adjustment.retained, earlier.drifts
        )
    to_compare = weights.squares(by_period) if plan.check_periods else None
    return RoundVariance(
        covariance,
        adjustment,
        counts,
        repaired,
        for_effects,
        correction,
        seen_by_shifts,
        to_compare,
        series,
        scores or None,
        np.ones(len(adjustment.dof)),
    )


def _score_terms(moment: Moment, rows: MomentRows, residuals: Floats) -> list[ScoreTerm]:
    """ψ = w · Z · U, for each of the moment's parameters, and then for any time effects that span groups."""
    if moment.by_leaves:
        leaves = Leaves(moment.modifiers).grouping
        terms = [
            ScoreTerm(
                rows.instrument(name), residuals, rows.arrays.codes[leaves.name], leaves.size, k * leaves.size
            )
            for k, name in enumerate(moment.treatments)
        ]
    else:
        values, codes = list(rows.rows.values), list(rows.rows.codes)
        terms = [
            ScoreTerm(
                values[term.variable], residuals, codes[term.factor], term.stop - term.start, term.start
            )
            for term in moment.layout.terms[:-1]
        ]
    return [*terms, time_term(rows.time, residuals, moment.places.size)] if rows.time else terms


def _read_scores(
    moment: Moment, fitted: _Fitted, partition: ResidualPartition
) -> tuple[Arrays, list[ScoreTerm]]:
    rows = moment.read(partition, for_scores=True)
    return rows.arrays, _score_terms(moment, rows, rows.residuals(*fitted))


def _sum_part(
    plan: InferencePlan,
    fitted: _Fitted,
    clusterings: list[Clustering],
    leverage: LeverageByLeaves | LeverageByRows,
    treatments: list[str],
    calendar: Ints | None,
    all_rows: int,
    partition: ResidualPartition,
) -> list[Any]:
    """Make all of one partition's sums, as a list that adds up over partitions item by item.

    In order, it holds the `SeriesSums`; the `ScoreSums`, or zero; the rows in each cluster, for each
    dimension; the scores by cluster, for each clustering; and the sums of `leverage`.
    """
    moment, own = plan.moment, clusterings[: len(plan.dimensions)]
    rows, places = moment.read(partition, for_scores=True), moment.places.ravel()
    arrays, residuals = rows.arrays, rows.residuals(*fitted)
    terms, size = _score_terms(moment, rows, residuals), len(places) + (rows.time.count if rows.time else 0)
    within_cells = moment.read(partition.within_cells) if rows.time else rows
    series = [*map(within_cells.first_stage_residual, treatments), residuals]
    return [
        sum_series(arrays, series, moment.modifiers.groupings, calendar, plan.check_units),
        plan.examined_units
        and sum_pooled_scores(
            treatments, plan.shifts.places, plan.examined_units, partition, within_cells, residuals
        ),
        *(
            0 if d == ROWS else np.bincount(d.codes(arrays), minlength=each.sizes[0])
            for d, each in zip(plan.dimensions, own, strict=True)
        ),
        *(
            # Σ ψψ′ needs no table with a column for each row.
            rows.score_products(residuals, moment.has_many_levels)[places][:, places]
            if each.dimensions == (ROWS,) and not rows.time
            else each.sum(arrays, terms, size, all_rows)
            for each in clusterings
        ),
        *leverage.sum(rows, terms, own, all_rows),
    ]


def _sizes(beta: Floats, width: int) -> Floats:
    """|β|, padded with ones to `width`, so that the overall effects that may follow β count as fitted."""
    return np.append(np.abs(beta), np.ones(width - len(beta)))


def _fit_for_scores(earlier: EarlierStages, repeat: int, small_sample: bool) -> tuple[Floats, int]:
    """Choose the β whose residuals make the scores, and count its coefficients on continuous modifiers.

    That count enters n / (n − k). The groups' coefficients do not, since `Adjustment` allows for them. The
    debiased β is preferred unless it overfits: a Lasso's residuals hold the small effects that it missed,
    which would count as noise shared by a cluster.
    """
    moment, fit = earlier.second_stage.moment, earlier.second_stage.rounds[repeat]
    debiased, active = earlier.debiased.rounds[repeat].estimate, fit.identification.active
    least_squares = earlier.second_stage.least_squares
    if not small_sample:
        return (debiased if least_squares else fit.lasso), 0
    continuous = np.intersect1d(moment.all_positions[:, moment.modifiers.first_continuous :], active)
    few = len(active) <= _MOST_COEFFICIENTS * fit.rows and len(continuous) <= max(
        _MOST_CONTINUOUS * fit.rows, 2
    )
    if few or least_squares:
        return debiased, len(continuous)
    return fit.lasso, int(np.count_nonzero(fit.lasso[continuous]))


def _level_effects(earlier: EarlierStages, dimensions: list[Dimension]) -> int:
    """Count the fitted levels of many-level controls, for n / (n − k), unless they are clustered on."""
    design, clustered = earlier.first_stage.dictionary.design, {each.name for each in dimensions}
    return sum(
        levels
        for term, levels in zip(design.removed_controls, earlier.first_stage.removed_levels, strict=False)
        if clustered.isdisjoint(design.layout.factors[term.factor].names)
    )


def count_clusters(dimension: Dimension, cluster_rows: Ints, rows: int) -> int:
    """The number of clusters that hold rows. Raises `DataError` if they are too few."""
    count = rows if dimension == ROWS else int(np.count_nonzero(cluster_rows))
    if count < _FEWEST_CLUSTERS:
        raise DataError(
            f"inference.cluster: there are only {count} clusters of {dimension.name or 'rows'}, too few "
            "to estimate a standard error from. Cluster on something finer."
        )
    return count
