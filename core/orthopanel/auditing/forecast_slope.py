"""The slope of the actual change in sales on the forecast one, which is 1 for a good forecast.

    ln sales = slope · elasticity · (the move in ln price) + controls + episode + category × period + error

It is fitted by least squares, or under the log link by Poisson regression. Its variance has two parts:
that of the later sales, clustered by item and by the date of the change, and that of the elasticities.
"""

from dataclasses import dataclass, replace

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel.auditing.later_rows import LaterRows
from orthopanel.auditing.price_changes import Comparisons
from orthopanel.design.pilot import Pilot, PilotRegression, dense_codes, linearised
from orthopanel.errors import DataError
from orthopanel.pricing.elasticities import Demand

# Fewer give no error worth reading.
_FEWEST_CHANGES, _FEWEST_CLUSTERS = 20, 3
_MOST_BINS, _CHANGES_IN_A_BIN = 12, 5


@dataclass(frozen=True)
class ForecastSlope:
    slope: float
    std_error: float
    degrees_of_freedom: float
    changes: int
    # The one elasticity that best fits the forecasts, and the one that best fits what happened.
    forecast_elasticity: float
    actual_elasticity: float
    # Mean log changes, in order of the forecast: `forecast`, `actual` and `changes`.
    bins: list[dict[str, float]]


def fit_slope(later: LaterRows, found: Comparisons, demand: Demand, is_count: bool) -> ForecastSlope:
    """`demand` is that of the rows of `later`. Raises `DataError` if the changes cannot give a slope."""
    elasticity = demand.own.rows.estimate
    known = np.isfinite(elasticity[found.rows])
    rows, move, is_changed = found.rows[known], found.move[known], found.is_changed[known]
    episode = found.episode[known]
    # The episodes that have both a changed price and a baseline.
    changed, sizes = np.bincount(episode, is_changed), np.bincount(episode)
    changes = np.flatnonzero((changed > 0) & (changed < sizes))
    if len(changes) < _FEWEST_CHANGES:
        raise DataError(
            f"The later periods have {len(changes)} such changes with a forecast and with periods to "
            f"compare, and a test needs {_FEWEST_CHANGES}."
        )
    forecast, time = elasticity[rows] * move, found.time[known]
    held = [later.controls] if found.is_lasting else [later.controls, later.price_lags]
    cells = dense_codes(later.category[rows], time - time.min())
    pilot = Pilot(
        unit=later.unit[rows],
        period=time,
        group=later.category[rows],
        spell=dense_codes(episode),
        trend=None,
        weight=np.ones(len(rows)),
        outcome=later.outcome[rows],
        treatments=forecast[:, None],
        instruments=np.zeros((len(rows), 0)),
        controls=np.hstack([each[rows] for each in held]),
        labels=[dense_codes(each[rows]) for each in later.labels],
    )
    pilot = linearised(pilot, cells) if is_count else pilot
    regression, root = PilotRegression(pilot, cells), pilot.root[:, 0]
    if not regression.variation[0] > 0:
        raise DataError("All units changed their prices together, so none is left to compare them with.")
    fit, left = regression.fit(pilot.outcome), regression.treatments[:, 0]
    slope, solver = float(fit.slopes[0]), left / (left @ left)
    date = found.date[known]
    variance, clusters = _clustered(fit.scores[:, 0], solver * left, later.item[rows], date - date.min())
    # How far the slope moves with each row's elasticity, where it is 1. That makes the test of 1 Fieller's.
    amounts = np.bincount(rows, solver * root * move, len(elasticity)).astype(float)
    variance += float(demand.covariance.variances(demand.own.errors_of_sum(amounts)[0])[0])
    del regression
    on_move = PilotRegression(replace(pilot, treatments=move[:, None]), cells)
    actual = slope * forecast + fit.residuals / root
    return ForecastSlope(
        slope,
        float(np.sqrt(variance)),
        clusters - 1,
        len(changes),
        float(on_move.fit(forecast).slopes[0]),
        float(on_move.fit(pilot.outcome).slopes[0]),
        _bins(2 * episode + is_changed, changes, pilot.weight, forecast, actual),
    )


def _clustered(scores: Floats, leverage: Floats, item: Ints, date: Ints) -> tuple[float, float]:
    """The two-way variance, but at least each one-way variance; and the fewer effective clusters, 1 / Σ h².

    A cluster's score is divided by 1 − h, its share h of the leverage, as leaving it out would show.
    A way with too few clusters is not used.
    """

    def one_way(codes: Ints) -> tuple[float, float]:
        shares = np.bincount(codes, leverage)
        sums = np.bincount(codes, scores) / np.maximum(1 - shares, 1e-9)
        return float(sums @ sums), float(1 / (shares @ shares))

    by_item, by_date = one_way(item), one_way(date)
    ways = [each for each in (by_item, by_date) if each[1] >= _FEWEST_CLUSTERS]
    if not ways:
        raise DataError("The changes fall on too few items and dates to give a standard error.")
    variances = [variance for variance, _ in ways]
    if len(ways) == 2:
        variances.append(sum(variances) - one_way(dense_codes(item, date))[0])
    return max(variances), min(count for _, count in ways)


def _bins(
    side: Ints, changes: Ints, weight: Floats, forecast: Floats, actual: Floats
) -> list[dict[str, float]]:
    """`side` is twice the episode, plus one at the changed price. Bins hold equal numbers of changes."""
    before, after = 2 * changes, 2 * changes + 1
    totals = np.bincount(side, weight)

    def differences(values: Floats) -> Floats:
        sums = np.bincount(side, weight * values)
        return sums[after] / totals[after] - sums[before] / totals[before]

    across, height = differences(forecast), differences(actual)
    precision = 1 / (1 / totals[before] + 1 / totals[after])
    # Rounded, so that equal forecasts keep their order on any processor.
    order = np.argsort(across.round(9), kind="stable")
    return [
        {
            "forecast": float(np.average(across[each], weights=precision[each])),
            "actual": float(np.average(height[each], weights=precision[each])),
            "changes": len(each),
        }
        for each in np.array_split(order, min(_MOST_BINS, len(order) // _CHANGES_IN_A_BIN))
    ]
