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
from orthopanel.inference.residual_checks import SeriesSums, sum_series
from orthopanel.inference.scores import Leverage, Scores, cluster_leverage, cluster_scores
from orthopanel.stages.debias import DebiasedRound
from orthopanel.stages.folds import Round
from orthopanel.stages.residual_rows import Pair, ResidualDesign
from orthopanel.stages.second_stage import Estimates
from orthopanel.workspace import Workspace

# Up to this many coefficients for each row, errors are taken at the debiased estimate.
_MODEST_DICTIONARY = 0.25
_BY_PERIOD = Dimension("time")


@dataclass(frozen=True)
class Request:
    dimensions: list[Dimension]
    small_sample: bool
    least_squares: bool
    time_effects: bool
    # Every reported functional, in one matrix.
    functionals: sparse.csr_array
    calendar: Ints | None
    check_units: bool
    check_periods: bool


@dataclass(frozen=True)
class RoundVariance:
    covariance: Floats
    effective_clusters: Floats
    cluster_counts: list[int]
    repaired: bool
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
    estimates: Estimates,
    debiased: DebiasedRound,
    workspace: Workspace,
) -> RoundVariance:
    active, rows, dimensions = estimates.identification.active, estimates.rows, request.dimensions
    # A Lasso's residuals hold the small effects it missed, which would count as noise shared by a cluster.
    at_final = request.least_squares or (request.small_sample and len(active) <= _MODEST_DICTIONARY * rows)
    beta, parameters = (debiased.estimate, len(active)) if at_final else (estimates.lasso, estimates.selected)
    influence = np.zeros((design.size, request.functionals.shape[0]))
    influence[active] = (request.functionals[:, active] @ debiased.matrix).T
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
                f"inference.cluster: there are only {count} clusters of {dimension.name or 'rows'}, too few to "
                "estimate an error from. Cluster on something finer."
            )
    sandwiches = [scores.sandwich(debiased.matrix / estimates.weight, active) for scores in sums.scores]
    plain, repaired = sandwiches[0], False
    if len(dimensions) == 2:
        coarse = int(counts[1] < counts[0])
        plain, repaired = two_way(
            sandwiches[coarse], sandwiches[1 - coarse], sandwiches[2], request.small_sample
        )
    factor = 1.0
    if request.small_sample:
        by_period = any(dimension.kind == "time" for dimension in dimensions)
        if request.time_effects and not by_period:
            parameters += folds.period_count
        factor = (rows - 1) / max(rows - parameters, 1)
        # Clusters that hold whole units already see the dependence between folds.
        if not any(_holds_units(dimension, design) for dimension in dimensions):
            factor *= folds.inflation

    def full(matrix: Floats) -> Floats:
        out = np.zeros((design.size, design.size))
        out[np.ix_(active, active)] = matrix
        return out

    return RoundVariance(
        covariance=full(factor * plain),
        effective_clusters=np.min([leverage.effective_clusters() for leverage in sums.leverage], axis=0),
        cluster_counts=counts,
        repaired=repaired,
        compared=(full(plain), full(sandwiches[-1])) if request.check_periods else None,
        series=sums.series,
        error_sums=sums.error_sums,
    )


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
