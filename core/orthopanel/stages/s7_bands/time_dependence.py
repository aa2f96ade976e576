"""How much dependence over time adds to a variance that is clustered by period.

    c_t(s) = Σ_i w · a′Ω̂ V_it · U_i,t+s,     with t + s wrapping round
    factor = Σ_s (Σ_t c_t(s))²  /  Σ_s Σ_t c_t(s)²

Shifting U in time keeps the persistence of V and of U, and gives many independent sums of scores whose
spread can be seen. This is Bartlett's formula, estimated without a bandwidth.
"""

from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints, ratio
from orthopanel._base.compiled import kernel
from orthopanel.design.blocks import Matrix
from orthopanel.design.influence import Influence
from orthopanel.design.moment import ResidualPartition
from orthopanel.effects.weights import Weights, row_products
from orthopanel.runtime.machine import spare_memory
from orthopanel.runtime.workspace import ALWAYS_ALLOWED, Workspace
from orthopanel.stages.s7_bands.scores import DENSE_ENTRIES, ReadScores, ScoreTable, ScoreTerm

# At small shifts, fitted lags and shared windows still tie U to V, which would pass for variance.
_SMALLEST_SHIFT = 3
_PARTS_OF_PANEL = 8
# The factor's noise is √(2 / shifts).
_MOST_SHIFTS = 64
_FEWEST_SHIFTS = 6
# Fewer shifts keep their sums to 200 MB. The memory limit plays no part, so that it changes no result.
_MOST_SUMS = 25_000_000
_SHIFTS_AT_ANY_COST = 16
# Shifted scores take this share of the spare memory at once. Further shifts take another pass.
_SHARE_FOR_SHIFTS = 0.3
# Beyond this, another pass is quicker than touching more fresh memory.
_BYTES_FOR_A_ROW = 64
# A shorter run of rows does not repay the start of a vectorised loop.
_LEAST_RUN = 8


def choose_shifts(periods: int, sums: int, realigning: tuple[int, ...], most: int = _MOST_SHIFTS) -> Ints:
    """Choose up to `most` evenly spread shifts, in periods. A very short panel gets none.

    Each shift takes this many `sums` of memory, so a large table gets fewer. Shifts near those in
    `realigning` are left out. They would line the errors up with the treatment again, as in a placebo or at a
    later horizon, and the true effect would then pass for variance.
    """
    smallest = max(_SMALLEST_SHIFT, periods // _PARTS_OF_PANEL)
    shifts = np.arange(smallest, periods - smallest + 1)
    distances = np.abs(np.subtract.outer(shifts, np.array(realigning, dtype=np.int64)))
    shifts = shifts[distances.min(axis=1, initial=periods) >= _SMALLEST_SHIFT]
    affordable = np.clip(_MOST_SUMS // sums, _SHIFTS_AT_ANY_COST, min(most, _MOST_SHIFTS))
    count = min(len(shifts), int(affordable)) if len(shifts) >= _FEWEST_SHIFTS else 0
    return shifts[
        np.linspace(smallest, smallest + len(shifts) - 1, count).round().astype(np.int64) - smallest
    ]


def dependence_factors(
    variances: tuple[Floats, Floats, Floats], shifts: int, explained: float, retained: Floats, drifts: bool
) -> Floats:
    """Return the factor, at least 1, by which dependence over time multiplies each estimate's variance.

    `variances` has three arrays over the estimates: Σ_t c_t(0)², and then the two of `Shifts.variances`,
    which are means over this many `shifts`. `explained` is the factor that unit effects cause, which is
    applied elsewhere and so is divided out. `retained` is that of `Adjustment`, and `drifts` says that the
    model has windows.

    Without drift, the excess e over one is discounted to e · max(1 − (2 / shifts) / e², 0), as James and
    Stein do, so that the factor's own noise widens nothing. With drift, dependence is expected and e is
    believed. Such panels also have spikes, which leave the clustered variance small by luck in many
    estimates, so it is raised to its mean over the shifts.
    """
    actual, clustered, whole = variances
    excess = np.maximum(ratio(whole, clustered * explained, 1.0) - 1, 0.0)
    if drifts:
        return (1 + excess) * np.maximum(ratio(clustered * retained**2, actual, 1.0), 1.0)
    excess = np.maximum(excess, np.sqrt(2 / shifts))
    return np.maximum(1 + excess - 2 / shifts / excess, 1.0)


@dataclass(frozen=True)
class Shifts:
    """The shifts in time that are applied to the errors, and the sums of scores under them."""

    # The length of each shift, counted in the periods that hold rows.
    lengths: Ints
    # Each period's place among those in use.
    places: Ints

    @property
    def periods(self) -> int:
        """The number of periods in use."""
        return int(self.places.max()) + 1

    def variances(
        self,
        read: ReadScores,
        influence: Influence,
        weights: Weights,
        partitions: list[ResidualPartition],
        workspace: Workspace,
    ) -> tuple[Floats, Floats]:
        """For each estimate: the means over shifts of Σ_t c_t(s)² and of (Σ_t c_t(s))².

        `influence` turns the scores that `read` gives into errors.
        """
        rows = sum(each.residuals.rows for each in partitions)
        spare = spare_memory(workspace.memory_limit) - (influence.time.bytes if influence.time else 0)
        memory = min(_SHARE_FOR_SHIFTS * spare, max(_BYTES_FOR_A_ROW * rows, ALWAYS_ALLOWED))
        sums = min(
            influence.size * self.periods, 2 * DENSE_ENTRIES * rows * influence.inverse.blocks.shape[1]
        )
        if influence.time:
            # Time effects fill in the parameters' rows of a sparse table.
            sums = max(sums, influence.inverse.size * self.periods)
        at_once, count = max(int(memory / (8 * sums)), 1), len(self.lengths)
        clustered, whole = np.zeros((2, weights.own.shape[0]))
        for some in np.array_split(self.lengths, -(-count // at_once)):
            parts = workspace.map(
                "shifts", partial(self._sum_part, read, influence.size, rows, some), partitions
            )
            table = influence.times_shifted(reduce(add, parts).matrix())
            clustered += weights.squares(table)
            whole += weights.squares(table @ np.tile(np.eye(len(some)), (self.periods, 1)))
            del table
        return clustered / count, whole / count

    def _sum_part(
        self, read: ReadScores, size: int, rows: int, lengths: Ints, partition: ResidualPartition
    ) -> ScoreTable:
        arrays, terms = read(partition)
        period, periods = self.places.take(arrays.period), self.periods

        def sum_term(term: ScoreTerm, pair: Ints, pairs: int) -> Floats:
            values = arrays.weighted(term.instrument)
            return _sum_shifted(pair, pairs, values, term.error, arrays.unit, period, lengths, periods)

        return ScoreTable.of(terms, period, (size, periods, len(lengths)), rows, sum_term)


def newey_west_factors(weights: Weights, by_period: Matrix, span: int) -> Floats:
    """For each estimate, Newey and West's variance with bandwidth `span`, over that clustered by period.

    `by_period` is the covariance's root, as parameters × periods. Horizons need this factor too: shifts treat
    V̂ and the errors as unrelated series, and so miss what overlapping horizons tie together.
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
    return ratio(moving, span * plain, 1.0)


@kernel
def _sum_shifted(
    pair: Ints,
    pairs: int,
    values: Floats,
    errors: Floats,
    unit: Ints,
    period: Ints,
    shifts: Ints,
    periods: int,
) -> Floats:
    """Pairs × shifts: Σ value · the error of the row's unit, that many periods on.

    Where many units share the pairs, most rows come in runs of consecutive periods and pairs. Those are
    summed apart, one shift at a time, so that the loop vectorises.
    """
    out, are_shared = np.zeros((pairs, len(shifts))), _LEAST_RUN * pairs <= len(pair)
    of_runs = np.zeros((len(shifts), pairs if are_shared else 0))
    # One unit's errors by period, twice over so that a shift needs no remainder.
    series, first = np.zeros(2 * periods), 0
    while first < len(unit):
        stop = first
        while stop < len(unit) and unit[stop] == unit[first]:
            series[period[stop]] = series[period[stop] + periods] = errors[stop]
            stop += 1
        start = first
        while start < stop:
            end = start + 1
            while end < stop and pair[end] - pair[start] == period[end] - period[start] == end - start:
                end += 1
            if are_shared and end - start >= _LEAST_RUN:
                for s in range(len(shifts)):
                    own, here = np.uint64(start), np.uint64(pair[start])
                    later = np.uint64(period[start] + shifts[s])
                    for step in range(np.uint64(end - start)):
                        of_runs[s, here + step] += values[own + step] * series[later + step]
            else:
                for row in range(start, end):
                    here, value, now = np.uint64(pair[row]), values[row], period[row]
                    for s in range(len(shifts)):
                        out[here, s] += value * series[np.uint64(now + shifts[s])]
            start = end
        for row in range(first, stop):
            series[period[row]] = series[period[row] + periods] = 0.0
        first = stop
    for place in range(of_runs.shape[1]):
        for s in range(len(shifts)):
            out[place, s] += of_runs[s, place]
    return out
