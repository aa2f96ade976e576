"""Infer each unit's regular price from the prices that were paid.

The regular price is the step function r that explains a unit's log prices p at the least cost:

    Σ loss(p − r) + λ · (the number of changes in r),     λ = (the longest promotion + ½) / 2

With z = (p − r) / tolerance, the loss is z². It stops at 1 for a price below r, which is a period on
promotion, and at λ for a price above it. A dip and its return cost 2λ as changes of the regular price, and
their length as a promotion. So a dip is a promotion if it is no longer than the longest. A price that
stands above the rest for one period is an error. The tolerance follows each unit's noise, so that revenue
over units gives a regular price as steady as a shelf price does.
"""

import math
import re
from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Additive, Flags, Floats, Ints
from orthopanel._base.cells import run_starts
from orthopanel._base.compiled import kernel
from orthopanel.config.inputs import parse_step

# A smaller discount is the rounding of a price, or a few coupons in its average, and no promotion.
LEAST_DISCOUNT = 0.03
# Shops seldom run an offer for longer, and seldom take back a regular price sooner.
_LONGEST_PROMOTION_DAYS = 56
_DAYS = {"second": 1 / 86_400, "minute": 1 / 1_440, "hour": 1 / 24, "day": 1, "business day": 1.4}
_DAYS |= {"week": 7, "month": 30, "quarter": 91, "year": 365}
# Shelf prices that differ by less are the same price, but for rounding.
_LEAST_TOLERANCE = 0.01
# A move from one period to the next that is larger than this is no noise.
_LARGEST_NOISE, _NOISE_BINS = 0.10, 100
# The median move of normal noise is 0.95 of its standard deviation, so the tolerance is about three.
_MOVES_IN_TOLERANCE = 3.0
# A flagged period may be at any discount. It still costs a little, so that a lasting flag hides no change.
_FLAGGED_LOSS = 0.25
# Costs that differ by less are equal, but for rounding.
_TIE = 1e-9


def longest_promotion(step: str, time_column: str) -> int:
    """Eight weeks, in periods of the calendar's `step`."""
    return math.ceil(_LONGEST_PROMOTION_DAYS / days_in_period(step, time_column) - 1e-9)


def days_in_period(step: str, time_column: str) -> float:
    """The length of the calendar's `step`.

    Periods that are plain numbers count as the unit that their column is named for, or else as weeks.
    """
    try:
        size, unit = parse_step(step)
    except ValueError:
        size, unit = 1.0, None
    if unit is None:
        named = re.search("hour|day|month|quarter|year", time_column.lower())
        size, unit = (size, named[0]) if named else (1.0, "week")
    return size * _DAYS[unit]


@dataclass(frozen=True)
class PriceCounts(Additive):
    """How many rows have a price, and how many lie at, well below and well above their regular price."""

    rows: int
    at_regular: int
    below: int
    above: int

    @classmethod
    def of(cls, price: Floats, regular: Floats) -> "PriceCounts":
        with np.errstate(divide="ignore", invalid="ignore"):
            gap = price / regular - 1
        gap, far = gap[np.isfinite(gap) & (price > 0)], 2 * LEAST_DISCOUNT
        counts = (np.abs(gap) <= LEAST_DISCOUNT, gap < -far, gap > far)
        return cls(len(gap), *(int(np.count_nonzero(each)) for each in counts))

    @property
    def show_promotions(self) -> bool:
        """Whether prices rest on a level for a third of the time, and dip below it in 2% of rows or more.

        Noise leaves a level in both directions, so the dips must also be three times as common as the peaks.
        """
        return 3 * self.at_regular >= self.rows and self.below > max(0.02 * self.rows, 3 * self.above)


def infer_regular_prices(unit: Ints, price: Floats, flagged: Flags, longest: int) -> Floats:
    """Each row's regular price. Rows are sorted by unit and period, and a gap between them is ignored.

    `longest` is the longest promotion, in rows. The result is NaN where the price is not above zero.
    """
    usable = np.flatnonzero(np.isfinite(price) & (price > 0))
    regular, paid, source = np.full(len(price), np.nan), price[usable], np.empty(len(usable), np.int64)
    edges = np.append(run_starts(unit[usable]), len(usable))
    _find_regular_rows(source, edges, np.log(paid), flagged[usable], (longest + 0.5) / 2)
    regular[usable] = paid[source]
    return regular


@kernel
def _find_regular_rows(source: Ints, edges: Ints, log_price: Floats, flagged: Flags, change: float) -> None:
    """Fills `source` with the row whose price is each row's regular price. Units lie between `edges`."""
    for unit in range(len(edges) - 1):
        first, stop = edges[unit], edges[unit + 1]
        prices = log_price[first:stop]
        tolerance = _tolerance(prices)
        level, start = _best_steps(prices, flagged[first:stop], tolerance, change)
        end = filled = len(prices)
        while end > 0:
            begin = start[end - 1]
            typical = first + begin + _typical_row(prices[begin:end], level[end - 1], tolerance)
            since = begin - (_hidden_rows(prices, level, start, begin, level[end - 1], tolerance) + 1) // 2
            for row in range(first + since, first + filled):
                source[row] = typical
            end, filled = begin, since


@kernel
def _hidden_rows(prices: Floats, level: Floats, start: Ints, begin: int, new: float, tolerance: float) -> int:
    """How many rows just before a change at `begin` are on promotion under both the old level and the `new`.

    The change may have come in any of them. Dating it at their middle, not their end, keeps the errors in
    the discount from all having one sign, which would steepen the regular price's elasticity.
    """
    row = begin - 1
    while row >= 0 and row > start[begin - 1] and prices[row] < min(level[begin - 1], new) - tolerance:
        row -= 1
    return begin - 1 - row


@kernel
def _tolerance(prices: Floats) -> float:
    """From the median of the small moves, which is read off a histogram."""
    counts, width, moves = np.zeros(_NOISE_BINS), _LARGEST_NOISE / _NOISE_BINS, 0.0
    for row in range(1, len(prices)):
        place = int(abs(prices[row] - prices[row - 1]) / width)
        if place < _NOISE_BINS:
            counts[place] += 1
            moves += 1
    median, below = 0, counts[0]
    while 2 * below < moves:
        median += 1
        below += counts[median]
    return max(_MOVES_IN_TOLERANCE * median * width, _LEAST_TOLERANCE)


@kernel
def _levels(prices: Floats, tolerance: float) -> Floats:
    """The candidates: each price that is not nearly an earlier one, and so explains other rows."""
    levels, count = np.zeros(len(prices)), 0
    for row in range(len(prices)):
        other = count - 1
        while other >= 0 and abs(prices[row] - levels[other]) > tolerance / 4:
            other -= 1
        if other < 0:
            levels[count] = prices[row]
            count += 1
    return levels[:count]


@kernel
def _best_steps(prices: Floats, flagged: Flags, tolerance: float, change: float) -> tuple[Floats, Ints]:
    """Viterbi's recursion. For the best path up to each row: its last level, and the row where that began.

    `change` is λ.
    """
    levels = _levels(prices, tolerance)
    cost, since = np.zeros(len(levels)), np.zeros(len(levels), np.int64)
    level, start, least = np.zeros(len(prices)), np.zeros(len(prices), np.int64), 0.0
    for row in range(len(prices)):
        after_change, on_promotion = least + change, _FLAGGED_LOSS if flagged[row] else 1.0
        # Just over λ, so that a rise in the last period is a change, though it ties with an error.
        least, best, in_error = np.inf, 0, change + 10 * _TIE
        for each in range(len(levels)):
            # Ties go to the later change, where the new price is first seen.
            if cost[each] > after_change - _TIE:
                cost[each], since[each] = after_change, row
            z = (prices[row] - levels[each]) / tolerance
            cost[each] += min(z * z, on_promotion if z < 0 else in_error)
            if cost[each] < least - _TIE:
                least, best = cost[each], each
        level[row], start[row] = levels[best], since[best]
    return level, start


@kernel
def _typical_row(prices: Floats, level: float, tolerance: float) -> int:
    """The row nearest to the mean of the prices around `level`, so that the result was really charged."""
    total, count, nearest = 0.0, 0, 0
    for price in prices:
        if abs(price - level) <= tolerance:
            total += price
            count += 1
    mean = total / count if count else level
    for row in range(len(prices)):
        if abs(prices[row] - mean) < abs(prices[nearest] - mean):
            nearest = row
    return nearest
