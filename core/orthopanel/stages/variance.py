"""The pass over residuals behind the bands: one round's covariance of β̂, and its diagnostics.

Var(β̂) = Ω̂ · Σ_clusters s s′ · Ω̂′ / n²,    s = Σ over the cluster of w · V · (Ỹ − V′β)
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel.arrays import Floats, Ints
from orthopanel.errors import DataError
from orthopanel.inference.clusters import Dimension
from orthopanel.inference.covariance import two_way
from orthopanel.inference.fold_correction import shared_slopes_inflation
from orthopanel.inference.residual_checks import SeriesSums, sum_series
from orthopanel.inference.scores import Leverage, Scores, cluster_leverage, cluster_scores
from orthopanel.inference.support import Support, measure_support
from orthopanel.stages.debias import DebiasedRound
from orthopanel.stages.folds import Round
from orthopanel.stages.residual_rows import Pair, ResidualDesign
from orthopanel.stages.second_stage import Estimates
from orthopanel.workspace import Workspace

# Up to this many coefficients for each row, errors are taken at the debiased estimate.
_MOST_COEFFICIENTS = 0.25
_MOST_CONTINUOUS = 0.01
_BY_PERIOD = Dimension("time")


@dataclass(frozen=True)
class Request:
    dimensions: list[Dimension]
    small_sample: bool
    least_squares: bool
    time_effects: bool
    # Every reported functional, in one matrix.
    functionals: sparse.csr_array
    # For each set of disjoint groups, the rows of `functionals` that are their effects.
    group_rows: list[Ints]
    # For each column of V, the autocorrelation of its modifier.
    persistence: Floats
    calendar: Ints | None
    check_units: bool
    check_periods: bool


@dataclass(frozen=True)
class RoundVariance:
    covariance: Floats
    support: Support
    cluster_counts: list[int]
    repaired: bool
    correction: float
    # The covariance without corrections as asked, and as clustered by period; only when checking periods.
    compared: tuple[Floats, Floats] | None
    series: SeriesSums
    # For all rows, then each level: Σ w·u².
    error_sums: Floats


@dataclass(frozen=True)
class _Sums:
    scores: list[Scores]
    leverage: list[Leverage]
    series: SeriesSums
    error_sums: Floats

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            [a + b for a, b in zip(self.scores, other.scores, strict=True)],
            [a + b for a, b in zip(self.leverage, other.leverage, strict=True)],
            self.series + other.series,
            self.error_sums + other.error_sums,
        )


def round_variance(
    request: Request,
    design: ResidualDesign,
    pairs: list[Pair],
    folds: Round,
    shared_noise: float,
    estimates: Estimates,
    debiased: DebiasedRound,
    workspace: Workspace,
) -> RoundVariance:
    active, rows, dimensions = estimates.identification.active, estimates.rows, request.dimensions
    beta, parameters = _fit_for_errors(request, design, estimates, debiased)
    influence = np.zeros((design.size, request.functionals.shape[0]))
    functionals = request.functionals[:, active]
    row_weights = functionals @ debiased.matrix
    influence[active] = row_weights.T
    # Only the shares of leverage matter, and fourth powers of raw weights could leave the range of floats.
    influence /= np.maximum(
        np.abs(influence[active] * np.sqrt(estimates.gram.diagonal())[:, None]).max(axis=0), 1e-300
    )
    parts = workspace.map(
        "scores", partial(_sum_part, design=design, request=request, beta=beta, influence=influence), pairs
    )
    sums = sum(parts, next(parts))

    counts = [
        rows if d.kind == "row" else len(scores.keys)
        for d, scores in zip(dimensions, sums.scores, strict=False)
    ]
    for dimension, count in zip(dimensions, counts, strict=True):
        if count < 3:
            raise DataError(
                f"inference.cluster: there are only {count} clusters of {dimension.name or 'rows'}, too few "
                "to estimate an error from. Cluster on something finer."
            )
    sandwiches = [scores.sandwich(debiased.matrix / estimates.weight, active) for scores in sums.scores]
    plain, repaired = sandwiches[0], False
    if len(dimensions) == 2:
        coarse = int(counts[1] < counts[0])
        plain, repaired = two_way(
            sandwiches[coarse], sandwiches[1 - coarse], sandwiches[2], request.small_sample
        )
    factor = sharing = 1.0
    if request.small_sample:
        by_period = any(dimension.kind == "time" for dimension in dimensions)
        if request.time_effects and not by_period:
            parameters += folds.period_count
        factor = rows / max(rows - parameters, 1)
        sharing = shared_slopes_inflation(shared_noise, folds.block_rows, folds.split.trains)
        # Clusters that hold whole units already see the dependence between folds.
        if not any(_holds_units(dimension, design) for dimension in dimensions):
            sharing *= folds.inflation
    # What folds share cancels out of a modifier that is drawn afresh in each period.
    scale = np.sqrt(factor * (1 + (sharing - 1) * request.persistence[active] ** 2))

    def full(matrix: Floats) -> Floats:
        out = np.zeros((design.size, design.size))
        out[np.ix_(active, active)] = matrix
        return out

    clusters = np.min([leverage.effective_clusters() for leverage in sums.leverage], axis=0)
    support = measure_support(clusters, functionals, row_weights, request.group_rows)
    return RoundVariance(
        covariance=full(plain * np.outer(scale, scale)),
        support=support.unfitted(abs(request.functionals) @ np.abs(beta) == 0, min(counts)),
        cluster_counts=counts,
        repaired=repaired,
        correction=factor * sharing,
        compared=(full(plain), full(sandwiches[-1])) if request.check_periods else None,
        series=sums.series,
        error_sums=sums.error_sums,
    )


def _fit_for_errors(
    request: Request, design: ResidualDesign, estimates: Estimates, debiased: DebiasedRound
) -> tuple[Floats, int]:
    """The β whose residuals make the scores, and its continuous parameters; `Support` covers the groups'."""
    if not request.small_sample:
        return (debiased.estimate if request.least_squares else estimates.lasso), 0
    active, rows = estimates.identification.active, estimates.rows
    continuous = np.intersect1d(design.position[:, design.modifiers.first_continuous :], active)
    # A Lasso's residuals hold the small effects it missed, which would count as noise shared by a cluster.
    # But many continuous columns overfit the very rows that weigh most, and then it is the better choice.
    if len(active) <= _MOST_COEFFICIENTS * rows and len(continuous) <= max(_MOST_CONTINUOUS * rows, 2):
        return debiased.estimate, len(continuous)
    return estimates.lasso, int(np.count_nonzero(estimates.lasso[continuous]))


def _holds_units(dimension: Dimension, design: ResidualDesign) -> bool:
    if dimension.kind == "column":
        return not design.reader.clusters[dimension.name].varies_in_unit
    return dimension.kind == "unit"


def _sum_part(pair: Pair, design: ResidualDesign, request: Request, beta: Floats, influence: Floats) -> _Sums:
    residuals, layout = design.read(pair), design.layout
    arrays = residuals.arrays
    rows = arrays.rows(layout)
    errors = layout.predict(rows, np.append(-beta, 1.0))
    codes = [dimension.codes(arrays) for dimension in request.dimensions]
    clusters: list[Ints | None] = [
        None if d.kind == "row" else each for d, each in zip(request.dimensions, codes, strict=True)
    ]
    if len(codes) == 2:
        is_row = {dimension.kind for dimension in request.dimensions} == {"unit", "time"}
        clusters.append(None if is_row else codes[0].astype(np.int64) * 2**31 + codes[1])
    if request.check_periods:
        clusters.append(_BY_PERIOD.codes(arrays))
    weighted = arrays.weighted(errors)
    series = [*(design.treatment_residual(residuals, k) for k in range(len(design.baselines))), errors]
    squares = weighted * errors
    by_level = [
        np.bincount(arrays.codes[each.name], squares, each.size) for each in design.modifiers.groupings
    ]
    return _Sums(
        scores=[cluster_scores(layout, rows, weighted, cluster) for cluster in clusters],
        leverage=[
            cluster_leverage(layout, rows, arrays.weight, influence, each, dimension.within_partitions)
            for dimension, each in zip(request.dimensions, codes, strict=True)
        ],
        series=sum_series(arrays, series, request.calendar, request.check_units),
        error_sums=np.concatenate([[squares.sum()], *by_level]),
    )
