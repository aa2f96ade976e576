"""The loops that find each zone's best price, with the other zones' prices held still.

A market's rows depend on each other only through S, the sum of their ℓ. With κ = χ / (rows − 1), their
objective is Σ A · exp(κS). That is kept as a power series in S, so a trial price needs no pass over them.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.compiled import kernel

# |κS| is at most about χ times the largest step. Up to 3, this many terms leave an error of 1e-10.
SERIES_TERMS = 22
# What stopped a zone from going further.
NOTHING, LOW, HIGH, LATTICE, DOUBT = range(5)
_HALVINGS = 24
# A lattice with up to this many points in each step of the grid is tried in full.
_POINTS_IN_A_STEP = 5
# A step that is small beside any price, and large beside the search's precision.
_NUDGE = 1e-5
_ROUNDING = 1e-13
# A zone is searched again once the others in a market have moved by this much on average.
_STIR = 1e-7


# Records, since every array that a compiled call is handed costs it about as much as an exponential.
ROW = np.dtype(
    [
        *(
            (name, float)
            for name in ("price", "log_price", "units", "cost", "own", "own_low", "own_high", "kappa")
        ),
        # |Today's objective| · the half-width of κ: how far this row can be off for each unit of S.
        ("doubt", float),
        ("market", np.int64),
    ]
)
ZONE = np.dtype(
    [
        # Its rows; its bounds; and the numbers of its first and last point on the lattice.
        *(
            ("start", np.int64),
            ("stop", np.int64),
            ("low", float),
            ("high", float),
            ("first", np.int64),
            ("last", np.int64),
        ),
        *(("may_hold", bool), ("is_known", bool)),
    ],
    align=True,
)
# `steps` is S. `stirred` is Σ |change in ℓ| so far, times `share`, which is 1 / rows.
MARKET = np.dtype(
    [("series", float, SERIES_TERMS), *((name, float) for name in ("steps", "doubt", "stirred", "share"))]
)
Markets: TypeAlias = np.recarray


class Problem(NamedTuple):
    # Sorted by zone, and then by market.
    rows: np.recarray
    zones: np.recarray
    unit: float
    endings: Floats
    has_cross: bool
    must_be_certain: bool


@kernel
def enter(problem: Problem, markets: Markets, first: int, stop: int, prices: Floats, sign: float) -> None:
    """Adds these rows to their markets' sums, or with a negative sign takes them out."""
    for row in range(first, stop if problem.has_cross else first):
        market, step = problem.rows[row].market, math.log(prices[row]) - problem.rows[row].log_price
        term = sign * problem.rows[row].units * (prices[row] - problem.rows[row].cost)
        term *= math.exp((problem.rows[row].own - problem.rows[row].kappa) * step)
        markets[market].steps += sign * step
        for power in range(SERIES_TERMS):
            markets[market].series[power] += term
            term *= problem.rows[row].kappa / (power + 1)


@kernel
def _value(problem: Problem, markets: Markets, zone: int, price: float) -> tuple[float, float]:
    """The objective of the zone's markets at this price; and how much less it may be within the intervals."""
    value, risk, log_price = 0.0, 0.0, math.log(price)
    first, end = problem.zones[zone].start, problem.zones[zone].stop
    while first < end:
        market, stop, moved = problem.rows[first].market, first, 0.0
        while stop < end and problem.rows[stop].market == market:
            moved += log_price - problem.rows[stop].log_price
            stop += 1
        total = markets[market].steps + moved
        if problem.has_cross:
            others = 0.0
            for power in range(SERIES_TERMS - 1, -1, -1):
                others = others * total + markets[market].series[power]
            value += others
            risk += (markets[market].doubt - problem.rows[first].doubt) * abs(moved)
        for row in range(first, stop):
            step = log_price - problem.rows[row].log_price
            own = problem.rows[row].units * (price - problem.rows[row].cost)
            own *= math.exp(problem.rows[row].own * step + problem.rows[row].kappa * (total - step))
            value += own
            if own * step != 0:
                worst = problem.rows[row].own_low if own * step > 0 else problem.rows[row].own_high
                risk += own * (1 - math.exp((worst - problem.rows[row].own) * step))
        first = stop
    return value, risk


@kernel
def _score(problem: Problem, markets: Markets, zone: int, price: float, of_holding: float) -> float:
    """What the search maximises. A zone that has to move without knowing the way moves least."""
    if not problem.zones[zone].is_known:
        return -abs(price - problem.rows[problem.zones[zone].start].price)
    value, risk = _value(problem, markets, zone, price)
    if not problem.must_be_certain:
        return value
    if not problem.zones[zone].may_hold:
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
def _grid_steps(problem: Problem, zone: int) -> int:
    """One row's own objective has one hill. A sum over several rows may have more."""
    return 8 if problem.zones[zone].stop - problem.zones[zone].start > 1 else 3 if problem.has_cross else 1


@kernel
def _best_anywhere(
    problem: Problem, markets: Markets, zone: int, best: float, score: float, of_holding: float
) -> tuple[float, float]:
    """A coarse grid finds the highest hill, and halving steps climb it."""
    low, high = problem.zones[zone].low, problem.zones[zone].high
    steps = _grid_steps(problem, zone)
    step = (high - low) / steps
    for place in range(steps + 1):
        price = high if place == steps else low + place * step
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
    today = problem.rows[problem.zones[zone].start].price
    if problem.zones[zone].may_hold and not problem.zones[zone].is_known:
        return today
    of_holding = _value(problem, markets, zone, today)[0] if problem.zones[zone].may_hold else -math.inf
    first, last = problem.zones[zone].first, problem.zones[zone].last
    if problem.zones[zone].low > problem.zones[zone].high or first > last:
        return today
    if len(problem.endings) == 0:
        return _best_anywhere(problem, markets, zone, today, of_holding, of_holding)[0]
    near_first, near_last = first, last
    if last - first >= _POINTS_IN_A_STEP * _grid_steps(problem, zone):
        near = _number_from(problem, _best_anywhere(problem, markets, zone, today, of_holding, of_holding)[0])
        near_first, near_last = min(max(near - 2, first), last), max(min(near + 1, last), first)
    best, score = (
        today,
        of_holding + _ROUNDING * abs(of_holding) if problem.zones[zone].may_hold else -math.inf,
    )
    for number in range(near_first, near_last + 1):
        found = _score(problem, markets, zone, _point(problem, number), of_holding)
        if found > score:
            best, score = _point(problem, number), found
    return best


@kernel
def sweep(problem: Problem, markets: Markets, prices: Floats, last_seen: Floats) -> int:
    """Moves each zone to its best price, unless its markets are as it last saw them. Counts the moves."""
    moves = 0
    for zone in range(len(problem.zones)):
        first, stop = problem.zones[zone].start, problem.zones[zone].stop
        stirred = 0.0
        for row in range(first, stop):
            stirred += markets[problem.rows[row].market].stirred
        if stirred - last_seen[zone] < _STIR:
            continue
        enter(problem, markets, first, stop, prices, -1.0)
        best, last_seen[zone] = _best(problem, markets, zone), 0.0
        for row in range(first, stop):
            moves += abs(best / prices[row] - 1) > _STIR
            if problem.has_cross:
                market = problem.rows[row].market
                markets[market].stirred += abs(math.log(best / prices[row])) * markets[market].share
            prices[row] = best
        enter(problem, markets, first, stop, prices, 1.0)
        for row in range(first, stop):
            last_seen[zone] += markets[problem.rows[row].market].stirred
    return moves


@kernel
def explain(problem: Problem, markets: Markets, prices: Floats, stopped_by: Ints, is_unsure: Flags) -> None:
    """For each zone: what stopped it, and whether the data leave open which way today's price should go."""
    for zone in range(len(problem.zones)):
        first, stop = problem.zones[zone].start, problem.zones[zone].stop
        enter(problem, markets, first, stop, prices, -1.0)
        today, is_unsure[zone] = problem.rows[first].price, True
        of_holding = _value(problem, markets, zone, today)[0]
        for nudge in (-_NUDGE, _NUDGE):
            value, risk = _value(problem, markets, zone, today * (1 + nudge))
            is_unsure[zone] &= not (
                problem.zones[zone].is_known and value - risk > of_holding + _ROUNDING * abs(of_holding)
            )
        if problem.zones[zone].is_known:
            stopped_by[zone] = _obstacle(problem, markets, zone, prices[first])
        elif not problem.zones[zone].may_hold:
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
    way, low, high = 1 if up >= down else -1, problem.zones[zone].low, problem.zones[zone].high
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
