"""The loops that find each zone's best price, with the other zones' prices held still.

A market's rows depend on each other only through S, the sum of their ℓ. With κ = χ / (rows − 1), their
objective is Σ A · exp(κS). That is kept as a power series in S, so a trial price needs no pass over them.
"""

import math
from typing import NamedTuple

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.compiled import kernel

# |κS| is at most about χ times the largest step. Up to 3, this many terms leave an error of 1e-10.
SERIES_TERMS = 22
# What stopped a zone from going further.
NOTHING, LOW, HIGH, LATTICE, DOUBT = range(5)
_GRID, _HALVINGS, _MOST_POINTS = 8, 22, 40
# A step that is small beside any price, and large beside the search's precision.
_NUDGE = 1e-5
_ROUNDING = 1e-13
# A zone is searched again once the others in a market have moved by this much on average.
_STIR = 1e-7


class Problem(NamedTuple):
    """Rows are sorted by zone, and then by market."""

    price: Floats
    log_price: Floats
    units: Floats
    cost: Floats
    own: Floats
    own_low: Floats
    own_high: Floats
    kappa: Floats
    # |Today's objective| · the half-width of κ: how far this row can be off for each unit of S.
    doubt: Floats
    market: Ints
    # For each zone.
    starts: Ints
    low: Floats
    high: Floats
    first: Ints
    last: Ints
    may_hold: Flags
    is_known: Flags
    unit: float
    endings: Floats
    has_cross: bool
    must_be_certain: bool


class Markets(NamedTuple):
    series: Floats
    steps: Floats
    doubt: Floats
    # Σ |change in ℓ| over the rows so far, as a mean over the market's rows; and 1 / their number.
    stirred: Floats
    share: Floats


@kernel
def enter(problem: Problem, markets: Markets, first: int, stop: int, prices: Floats, sign: float) -> None:
    """Adds these rows to their markets' sums, or with a negative sign takes them out."""
    for row in range(first, stop if problem.has_cross else first):
        market, step = problem.market[row], math.log(prices[row]) - problem.log_price[row]
        term = sign * problem.units[row] * (prices[row] - problem.cost[row])
        term *= math.exp((problem.own[row] - problem.kappa[row]) * step)
        markets.steps[market] += sign * step
        for power in range(SERIES_TERMS):
            markets.series[market, power] += term
            term *= problem.kappa[row] / (power + 1)


@kernel
def _value(problem: Problem, markets: Markets, zone: int, price: float) -> tuple[float, float]:
    """The objective of the zone's markets at this price; and how much less it may be within the intervals."""
    value, risk, log_price = 0.0, 0.0, math.log(price)
    first, end = problem.starts[zone], problem.starts[zone + 1]
    while first < end:
        market, stop, moved = problem.market[first], first, 0.0
        while stop < end and problem.market[stop] == market:
            moved += log_price - problem.log_price[stop]
            stop += 1
        total = markets.steps[market] + moved
        if problem.has_cross:
            others = 0.0
            for power in range(SERIES_TERMS - 1, -1, -1):
                others = others * total + markets.series[market, power]
            value += others
            risk += (markets.doubt[market] - problem.doubt[first]) * abs(moved)
        for row in range(first, stop):
            step = log_price - problem.log_price[row]
            own = problem.units[row] * (price - problem.cost[row])
            own *= math.exp(problem.own[row] * step + problem.kappa[row] * (total - step))
            value += own
            if own * step != 0:
                worst = problem.own_low[row] if own * step > 0 else problem.own_high[row]
                risk += own * (1 - math.exp((worst - problem.own[row]) * step))
        first = stop
    return value, risk


@kernel
def _score(problem: Problem, markets: Markets, zone: int, price: float, of_holding: float) -> float:
    """What the search maximises. A zone that has to move without knowing the way moves least."""
    if not problem.is_known[zone]:
        return -abs(price - problem.price[problem.starts[zone] : problem.starts[zone + 1]].mean())
    value, risk = _value(problem, markets, zone, price)
    if not problem.must_be_certain:
        return value
    if not problem.may_hold[zone]:
        return max(value - risk, -1e300)
    return value if value - risk > of_holding + _ROUNDING * abs(of_holding) else -math.inf


@kernel
def _point(problem: Problem, number: int) -> float:
    return number // len(problem.endings) * problem.unit + problem.endings[number % len(problem.endings)]


@kernel
def _number_from(problem: Problem, price: float) -> int:
    whole = math.floor(price / problem.unit)
    return whole * len(problem.endings) + int(np.searchsorted(problem.endings, price - whole * problem.unit))


@kernel
def _best_anywhere(
    problem: Problem, markets: Markets, zone: int, best: float, score: float, of_holding: float
) -> tuple[float, float]:
    """A coarse grid finds the highest hill, and halving steps climb it."""
    low, high = problem.low[zone], problem.high[zone]
    step = (high - low) / _GRID
    for place in range(_GRID + 1):
        price = high if place == _GRID else low + place * step
        found = _score(problem, markets, zone, price, of_holding)
        if found > score:
            best, score = price, found
    if best <= low or best >= high or score == of_holding:
        # At a bound, or at today's price: unless a nudge gains, there is no hill to climb.
        below, above = max(best * (1 - _NUDGE), low), min(best * (1 + _NUDGE), high)
        if (
            below > above
            or max(
                _score(problem, markets, zone, below, of_holding),
                _score(problem, markets, zone, above, of_holding),
            )
            <= score
        ):
            return best, score
    for _ in range(_HALVINGS):
        step /= 2
        for price in (best - step, best + step):
            found = _score(problem, markets, zone, price, of_holding) if low <= price <= high else -math.inf
            if found > score:
                best, score = price, found
                break
    return best, score


@kernel
def _best(problem: Problem, markets: Markets, zone: int) -> float:
    today = problem.price[problem.starts[zone]]
    if problem.may_hold[zone] and not problem.is_known[zone]:
        return today
    of_holding = _value(problem, markets, zone, today)[0] if problem.may_hold[zone] else -math.inf
    first, last = problem.first[zone], problem.last[zone]
    if problem.low[zone] > problem.high[zone] or first > last:
        return today
    if len(problem.endings) == 0:
        return _best_anywhere(problem, markets, zone, today, of_holding, of_holding)[0]
    near_first, near_last = first, last
    if last - first >= _MOST_POINTS:
        near = _number_from(problem, _best_anywhere(problem, markets, zone, today, of_holding, of_holding)[0])
        near_first, near_last = min(max(near - 2, first), last), max(min(near + 1, last), first)
    best, score = today, of_holding + _ROUNDING * abs(of_holding) if problem.may_hold[zone] else -math.inf
    for number in range(near_first, near_last + 1):
        found = _score(problem, markets, zone, _point(problem, number), of_holding)
        if found > score:
            best, score = _point(problem, number), found
    return best


@kernel
def sweep(problem: Problem, markets: Markets, prices: Floats, last_seen: Floats) -> int:
    """Moves each zone to its best price, unless its markets are as it last saw them. Counts the moves."""
    moves = 0
    for zone in range(len(problem.low)):
        first, stop = problem.starts[zone], problem.starts[zone + 1]
        stirred = 0.0
        for row in range(first, stop):
            stirred += markets.stirred[problem.market[row]]
        if stirred - last_seen[zone] < _STIR:
            continue
        enter(problem, markets, first, stop, prices, -1.0)
        best, last_seen[zone] = _best(problem, markets, zone), 0.0
        for row in range(first, stop):
            moves += abs(best / prices[row] - 1) > _STIR
            if problem.has_cross:
                market = problem.market[row]
                markets.stirred[market] += abs(math.log(best / prices[row])) * markets.share[market]
            prices[row] = best
        enter(problem, markets, first, stop, prices, 1.0)
        for row in range(first, stop):
            last_seen[zone] += markets.stirred[problem.market[row]]
    return moves


@kernel
def explain(problem: Problem, markets: Markets, prices: Floats, stopped_by: Ints, is_unsure: Flags) -> None:
    """For each zone: what stopped it, and whether the data leave open which way today's price should go."""
    for zone in range(len(problem.low)):
        first, stop = problem.starts[zone], problem.starts[zone + 1]
        enter(problem, markets, first, stop, prices, -1.0)
        today, is_unsure[zone] = problem.price[first], True
        of_holding = _value(problem, markets, zone, today)[0]
        for nudge in (-_NUDGE, _NUDGE):
            value, risk = _value(problem, markets, zone, today * (1 + nudge))
            is_unsure[zone] &= not (
                problem.is_known[zone] and value - risk > of_holding + _ROUNDING * abs(of_holding)
            )
        if problem.is_known[zone]:
            stopped_by[zone] = _obstacle(problem, markets, zone, prices[first])
        elif not problem.may_hold[zone]:
            stopped_by[zone] = LOW if prices[first] > today else HIGH
        enter(problem, markets, first, stop, prices, 1.0)


@kernel
def _obstacle(problem: Problem, markets: Markets, zone: int, price: float) -> int:
    here = _value(problem, markets, zone, price)[0]
    down, up = (
        _value(problem, markets, zone, price * (1 - _NUDGE))[0],
        _value(problem, markets, zone, price * (1 + _NUDGE))[0],
    )
    if max(down, up) <= here + _ROUNDING * abs(here):
        return NOTHING
    way, low, high = 1 if up >= down else -1, problem.low[zone], problem.high[zone]
    further = max(price * (1 + _NUDGE), low) if way > 0 else min(price * (1 - _NUDGE), high)
    if len(problem.endings):
        further = _point(problem, _number_from(problem, further * (1 - way * _ROUNDING)) - (way < 0))
    if low * (1 - _ROUNDING) <= further <= high * (1 + _ROUNDING):
        if _value(problem, markets, zone, further)[0] > here:
            return DOUBT
        if low <= price <= high:
            return LATTICE
        return LOW if way > 0 else HIGH
    if low > high:
        return LOW if price < low else HIGH
    # No allowed price is left before the bound. That is to blame only if the best price lies beyond it.
    bound = high if way > 0 else low
    is_beyond = (
        _value(problem, markets, zone, bound * (1 + way * _NUDGE))[0]
        > _value(problem, markets, zone, bound)[0]
    )
    if is_beyond or (bound - price) * way <= _NUDGE * price:
        return HIGH if way > 0 else LOW
    return LATTICE
