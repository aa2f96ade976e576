"""How much dependence over time adds to a variance that is clustered by period.

    c_t(s) = Σ_i w · a′Ω̂ V_it · U_i,t+s,     with t + s wrapping round
    factor = Σ_s (Σ_t c_t(s))²  /  Σ_s Σ_t c_t(s)²

Shifting U in time keeps the persistence of V and of U, and gives many independent sums of scores whose
spread can be seen. This is Bartlett's formula, estimated without a bandwidth.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.cells import add_rows_by, cells_of
from orthopanel._base.compiled import kernel
from orthopanel.design.moment import MomentRows
from orthopanel.stages.s7_bands.variance.scores import add_by_key

# At small shifts, fitted lags and shared windows still tie U to V, which would pass for variance.
_SMALLEST_SHIFT = 3
_PARTS_OF_PANEL = 8
# The factor's noise is √(2 / shifts).
_MOST_SHIFTS = 64
_FEWEST_SHIFTS = 6
# Fewer shifts keep their sums to 200 MB. The memory limit plays no part, so that it changes no result.
_MOST_SUMS = 25_000_000
_SHIFTS_AT_ANY_COST = 16


def choose_shifts(periods: int, cells: int, realigning: tuple[int, ...], most: int = _MOST_SHIFTS) -> Ints:
    """Evenly spread; none in a panel too short to measure the factor. Each holds a sum for `cells` cells.

    Near a placebo's `realigning` shifts the true effect would pass for variance, and hide false alarms.
    """
    smallest = max(_SMALLEST_SHIFT, periods // _PARTS_OF_PANEL)
    shifts = np.arange(smallest, periods - smallest + 1)
    distances = np.abs(np.subtract.outer(shifts, np.array(realigning, dtype=np.int64)))
    shifts = shifts[distances.min(axis=1, initial=periods) >= _SMALLEST_SHIFT]
    affordable = np.clip(_MOST_SUMS // cells, _SHIFTS_AT_ANY_COST, min(most, _MOST_SHIFTS))
    count = min(len(shifts), int(affordable)) if len(shifts) >= _FEWEST_SHIFTS else 0
    return shifts[
        np.linspace(smallest, smallest + len(shifts) - 1, count).round().astype(np.int64) - smallest
    ]


def dependence_factors(
    variances: tuple[Floats, Floats, Floats], shifts: int, explained: float, retained: Floats, drifts: bool
) -> Floats:
    """The factor on each estimate's variance. Unit effects have `explained` some of it already.

    Without drift, the excess e over one is discounted to e · max(1 − (2 / shifts) / e², 0), as James and
    Stein do, so that the factor's own noise widens nothing. With drift, dependence is expected and e is
    believed. Such panels also have spikes, which leave the clustered variance small by luck in many
    estimates, so it is raised to its mean over the shifts.
    """
    actual, clustered, whole = variances
    excess = np.maximum(_ratio(whole, clustered * explained) - 1, 0.0)
    if drifts:
        return (1 + excess) * np.maximum(_ratio(clustered * retained**2, actual), 1.0)
    excess = np.maximum(excess, np.sqrt(2 / shifts))
    return np.maximum(1 + excess - 2 / shifts / excess, 1.0)


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.ones(len(below)), where=below > 0)


@dataclass(frozen=True)
class ShiftedScores:
    # period · columns + column, for each pair that occurs; and those pairs × (no shift, then each shift).
    keys: Ints
    sums: Floats

    def __add__(self, other: "ShiftedScores") -> "ShiftedScores":
        return ShiftedScores(*add_by_key(self.keys, self.sums, other.keys, other.sums))

    def variances(self, influence: Floats) -> tuple[Floats, Floats, Floats]:
        """For each estimate: Σ_t c_t(0)², and the means over shifts of Σ_t c_t(s)² and of (Σ_t c_t(s))².

        `influence` is columns × estimates.
        """
        size, count = len(influence), self.sums.shape[1] - 1
        cells = (int(self.keys.max()) // size + 1) * size
        tables = (np.bincount(self.keys, sums, cells).reshape(-1, size) for sums in self.sums.T)
        actual = ((next(tables) @ influence) ** 2).sum(axis=0)
        totals, products = np.zeros((count, size)), np.zeros((size, size))
        for total, by_period in zip(totals, tables, strict=True):
            total[:] = by_period.sum(axis=0)
            products += by_period.T @ by_period
        clustered = (influence * (products @ influence)).sum(axis=0) / count
        return actual, clustered, ((totals @ influence) ** 2).mean(axis=0)


def shifted_scores(rows: MomentRows, residuals: Floats, place: Ints, shifts: Ints) -> ShiftedScores:
    """Σ_i w · V_it · U_i,t+s by period and column. `place` numbers the periods that are in use."""
    arrays, layout, shifts = rows.arrays, rows.layout, np.append(0, shifts)
    period, periods = place.take(arrays.period), int(place.max()) + 1
    keys, sums = [], []
    by_level: dict[int, tuple[Ints, Floats]] = {}

    @cache
    def cells(factor: int) -> tuple[Ints, Ints]:
        return cells_of(rows.rows.codes[factor], layout.factors[factor].size, period, periods)

    # A variable's sums over all rows follow from those by level, so its terms with levels come first.
    for variable, factor, start in sorted(rows.regressor_terms().tolist(), key=lambda term: term[1] == 0):
        if factor == 0 and variable in by_level:
            of_cell, finer = by_level[variable]
            own, table = add_rows_by(of_cell, periods, finer)
        else:
            cell, own = cells(factor)
            values = arrays.weighted(rows.rows.values[variable])
            table = sum_shifted(cell, len(own), values, residuals, arrays.unit, period, shifts, periods)
            by_level[variable] = own % periods, table
        keys.append(own % periods * (layout.size - 1) + start + own // periods)
        sums.append(table)
    return ShiftedScores(np.concatenate(keys), np.concatenate(sums))


def sum_shifted(
    cell: Ints,
    cells: int,
    values: Floats,
    residuals: Floats,
    unit: Ints,
    period: Ints,
    shifts: Ints,
    periods: int,
) -> Floats:
    """Cells × shifts: Σ value · the residual of the row's unit, that many periods on."""
    out = np.zeros((cells, len(shifts)))
    # One unit's residuals by period, twice over so that a shift needs no remainder.
    series = np.zeros(2 * periods)
    _add_shifted(out, cell, values, residuals, unit, period, shifts, series)
    return out


@kernel
def _add_shifted(
    out: Floats,
    cell: Ints,
    values: Floats,
    residuals: Floats,
    unit: Ints,
    period: Ints,
    shifts: Ints,
    series: Floats,
) -> None:
    first, periods = 0, len(series) // 2
    while first < len(unit):
        stop = first
        while stop < len(unit) and unit[stop] == unit[first]:
            series[period[stop]] = series[period[stop] + periods] = residuals[stop]
            stop += 1
        for row in range(first, stop):
            here, value, now = np.uint64(cell[row]), values[row], period[row]
            for s in range(len(shifts)):
                out[here, s] += value * series[np.uint64(now + shifts[s])]
        for row in range(first, stop):
            series[period[row]] = series[period[row] + periods] = 0.0
        first = stop
