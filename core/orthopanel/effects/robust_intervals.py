"""Critical values for intervals around shrunk estimates (Armstrong, Kolesár and Plagborg-Møller, 2022).

A shrunk estimate has a bias of b standard errors, and its interval of ± χ errors misses with probability

    r(b, χ) = Φ(−χ − b) + Φ(−χ + b).

The critical value is the χ at which the mean of r over groups is at most α, for every distribution of b
with E b² = m₂ and E b⁴ ≤ κ · m₂². The worst such distribution puts b² on two points.
"""

import numpy as np
from scipy import special

from orthopanel._base.arrays import Floats

# Each round of the search for the worst distribution narrows its range eightfold.
_SEARCH_POINTS, _SEARCH_ROUNDS = 17, 5
_ROOT_ROUNDS = 12
# Past this many distinct values of m₂, the others are interpolated, to about four digits.
_EXACT_VALUES = 256


def robust_critical_value(second_moment: Floats, kurtosis: float, level: float) -> Floats:
    """Return the critical value χ for each m₂ in `second_moment`, at this confidence `level`.

    `kurtosis` is the bound κ, and may be infinite.
    """
    distinct, place = np.unique(second_moment, return_inverse=True)
    if len(distinct) <= _EXACT_VALUES:
        return _solve(distinct, kurtosis, 1 - level)[place]
    # On these scales the curve is nearly flat at both ends.
    position = np.arcsinh(np.sqrt(second_moment))
    grid = np.linspace(position.min(), min(position.max(), np.arcsinh(1e4)), _EXACT_VALUES)
    exact = _solve(np.sinh(grid) ** 2, kurtosis, 1 - level) / np.cosh(grid)
    return np.interp(position, grid, exact) * np.cosh(position)


def _solve(moment: Floats, kurtosis: float, alpha: float) -> Floats:
    """Find each χ by bisection and false position, between the unbiased value and Chebyshev's bound."""

    def excess(critical: Floats) -> Floats:
        return special.ndtri(_worst_miss(moment, kurtosis, critical) / 2) - special.ndtri(alpha / 2)

    low, high = np.full(len(moment), -special.ndtri(alpha / 2)), np.sqrt((1 + moment) / alpha)
    at_low, at_high = excess(low), excess(high)
    # Bisection first: with a large bias the miss rate falls like a step, which misleads a straight line.
    for attempt in range(2 * _ROOT_ROUNDS):
        drop = at_low - at_high
        can_aim = np.isfinite(drop) & (drop > 0) & (attempt >= _ROOT_ROUNDS)
        share = np.divide(at_low, drop, out=np.full(len(low), 0.5), where=can_aim)
        middle = low + np.clip(share, 0, 1) * (high - low)
        at_middle = excess(middle)
        too_low = at_middle > 0
        low, at_low = np.where(too_low, middle, low), np.where(too_low, at_middle, at_low)
        high, at_high = np.where(too_low, high, middle), np.where(too_low, at_high, at_middle)
    return middle


def _worst_miss(moment: Floats, kurtosis: float, critical: Floats) -> Floats:
    """Return the largest miss rate of ± `critical`, over two-point distributions of b² with these moments.

    It searches over the upper point. The lower point is then as low as κ and zero allow.
    """
    mean, critical = np.maximum(moment, 1e-12)[:, None], critical[:, None]
    variance = (min(kurtosis, 1e30) - 1) * mean**2

    def miss(square: Floats) -> Floats:
        return special.ndtr(-critical - np.sqrt(square)) + special.ndtr(np.sqrt(square) - critical)

    # Eight errors past the interval's end, it always misses.
    start, stop = np.log(mean), np.log(np.maximum((critical + 8) ** 2, mean))
    for _ in range(_SEARCH_ROUNDS):
        step = (stop - start) / (_SEARCH_POINTS - 1)
        points = start + step * np.arange(_SEARCH_POINTS)
        above = np.maximum(np.exp(points) - mean, 1e-12 * mean)
        below = np.minimum(mean, variance / above)
        rates = (above * miss(mean - below) + below * miss(mean + above)) / (above + below)
        best = np.take_along_axis(points, rates.argmax(axis=1)[:, None], axis=1)
        start, stop = np.maximum(best - step, start), np.minimum(best + step, stop)
    return rates.max(axis=1)
