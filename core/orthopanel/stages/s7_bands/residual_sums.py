"""The sums over the final residuals that the checks, the choice of clusters and the bounds need."""

from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Additive, Floats, Ints
from orthopanel._base.cells import run_starts
from orthopanel._base.compiled import kernel
from orthopanel.data.columns.groupings import Grouping
from orthopanel.design.dependence import UnitSample
from orthopanel.design.moment import MomentRows, ResidualPartition
from orthopanel.design.reader import Arrays

LAGS = 6


@dataclass(frozen=True)
class SeriesSums(Additive):
    """Sums for each residual series: the treatments', then the outcome equation's error."""

    # Series × periods × lags 0 to LAGS: Σ r_t · r_{t−lag}; and periods × lags: the number of such pairs.
    products: Floats
    pairs: Floats
    # Series × (Σ over units of (Σ w r)² / Σ w², Σ w r², Σ w, units).
    units: Floats
    # For all rows, then each level: Σ w · the square of the last series.
    level_squares: Floats


@dataclass(frozen=True)
class ScoreSums(Additive):
    """Sums of each treatment's score w · Z · U and a sample of units, from which clusters are chosen."""

    # Treatments × periods: the sum of the scores. And for each treatment, the sum of their squares.
    by_period: Floats
    squares: Floats
    sample: UnitSample


def sum_pooled_scores(
    treatments: list[str],
    places: Ints,
    units: int,
    partition: ResidualPartition,
    rows: MomentRows,
    errors: Floats,
) -> ScoreSums:
    """Sum one partition's scores, and take its part of the sample of units.

    `places` numbers the periods that are in use, `units` counts the panel's units, and `errors` is each row's
    Û.
    """
    arrays, instruments = rows.arrays, [rows.instrument(name) for name in treatments]
    columns = (column.to_numpy() for column in partition.panel.part.load(treatments))
    values = [each if rows.keep is None else each[rows.keep] for each in columns]
    scores = [arrays.weighted(each * errors) for each in instruments]
    return ScoreSums(
        np.array([np.bincount(arrays.period, each, len(places)) for each in scores]),
        np.array([each @ each for each in scores]),
        UnitSample.of(arrays, places, units, values, instruments, errors),
    )


def sum_series(
    arrays: Arrays, series: list[Floats], groupings: list[Grouping], calendar: Ints | None, by_unit: bool
) -> SeriesSums:
    """Make one partition's `SeriesSums`. Each of `series` has a residual for every row.

    `calendar` has each period's number in time, or is None for a cross-section, which has no lagged products.
    The sums by unit are made only with `by_unit`.
    """
    periods = 0 if calendar is None else len(calendar)
    products, pairs = np.zeros((len(series), periods, LAGS + 1)), np.zeros((periods, LAGS + 1))
    if calendar is not None:
        unit, period = arrays.unit.astype(np.int64), arrays.period.astype(np.int64)
        _add_lagged_products(
            products, pairs, np.array(series), unit, period, calendar[period].astype(np.int64)
        )
    units = np.zeros((len(series), 4))
    if by_unit:
        starts = run_starts(arrays.unit)
        weight = arrays.weighted(np.ones(arrays.count))
        for out, values in zip(units, series, strict=True):
            between = (
                np.add.reduceat(weight * values, starts) ** 2 / np.add.reduceat(weight**2, starts)
            ).sum()
            out[:] = between, weight @ values**2, weight.sum(), len(starts)
    squares = arrays.weighted(series[-1]) * series[-1]
    by_level = (np.bincount(arrays.codes[each.name], squares, each.size) for each in groupings)
    return SeriesSums(products, pairs, units, np.concatenate([[squares.sum()], *by_level]))


@kernel
def _add_lagged_products(
    products: Floats, pairs: Floats, series: Floats, unit: Ints, period: Ints, number: Ints
) -> None:
    for which in range(len(series)):
        values, sums = series[which], products[which]
        for row in range(len(unit)):
            here, value = np.uint64(period[row]), values[row]
            if row >= LAGS and unit[row - LAGS] == unit[row] and number[row] - number[row - LAGS] == LAGS:
                # No gap: a loop of fixed length, which the compiler unrolls.
                for lag in range(LAGS + 1):
                    sums[here, lag] += value * values[np.uint64(row - lag)]
                    if which == 0:
                        pairs[here, lag] += 1.0
                continue
            earlier = row
            while earlier >= 0 and unit[earlier] == unit[row] and number[row] - number[earlier] <= LAGS:
                sums[here, number[row] - number[earlier]] += value * values[earlier]
                if which == 0:
                    pairs[here, number[row] - number[earlier]] += 1.0
                earlier -= 1
