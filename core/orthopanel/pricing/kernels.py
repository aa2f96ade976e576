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

# `doubt` is |today's objective| · the half-width of κ: how far this row can be off for each unit of S.
_ROW_NUMBERS = ("price", "log_price", "units", "cost", "own", "own_low", "own_high", "kappa", "doubt")
ROW = np.dtype([*((name, float) for name in _ROW_NUMBERS), ("market", np.int64)])
# A zone's rows; its bounds; and the numbers of its first and last point on the lattice.
_ZONE_NAMES = ["start", "stop", "low", "high", "first", "last", "may_hold", "is_known"]
ZONE = np.dtype({"names": _ZONE_NAMES, "formats": ["i8", "i8", "f8", "f8", "i8", "i8", "?", "?"]}, align=True)
# `steps` is S. `stirred` is Σ |change in ℓ| so far, times `share`, which is 1 / rows.
MARKET = np.dtype(
    [("series", float, SERIES_TERMS), *((name, float) for name in ("steps", "doubt", "stirred", "share"))]
)
Markets: TypeAlias = np.recarray
Zone: TypeAlias = np.record


class ZoneProblem(NamedTuple):
    # Records of ROW, sorted by zone and then by market; and of ZONE.
    rows: np.recarray
    zones: np.recarray
    unit: float
    endings: Floats
    has_cross: bool
    must_be_certain: bool


@kernel
def enter(problem: ZoneProblem, markets: Markets, first: int, stop: int, prices: Floats, sign: float) -> None:
    """Adds these rows to their markets' sums, or with a negative sign takes them out."""
    for place in range(first, stop if problem.has_cross else first):
        row = problem.rows[place]
        market, step = markets[row.market], math.log(prices[place]) - row.log_price
        term = sign * row.units * (prices[place] - row.cost) * math.exp((row.own - row.kappa) * step)
        market.steps += sign * step
        for power in range(SERIES_TERMS):
            market.series[power] += term
            term *= row.kappa / (power + 1)


@kernel
def _value(problem: ZoneProblem, markets: Markets, zone: Zone, price: float) -> tuple[float, float]:
    """The objective of the zone's markets at this price; and how much less it may be within the intervals."""
    rows, first = problem.rows, zone.start
    value, risk, log_price = 0.0, 0.0, math.log(price)
    while first < zone.stop:
        market, stop, moved = markets[rows[first].market], first, 0.0
        while stop < zone.stop and rows[stop].market == rows[first].market:
            moved += log_price - rows[stop].log_price
            stop += 1
        total = market.steps + moved
        if problem.has_cross:
            others = 0.0
            for power in range(SERIES_TERMS - 1, -1, -1):
                others = others * total + market.series[power]
            value += others
            risk += (market.doubt - rows[first].doubt) * abs(moved)
        for place in range(first, stop):
            row = rows[place]
            step = log_price - row.log_price
            own = row.units * (price - row.cost) * math.exp(row.own * step + row.kappa * (total - step))
            value += own
            if own * step != 0:
                worst = row.own_low if own * step > 0 else row.own_high
                risk += own * (1 - math.exp((worst - row.own) * step))
        first = stop
    return value, risk


@kernel
def _score(problem: ZoneProblem, markets: Markets, zone: Zone, price: float, of_holding: float) -> float:
    """What the search maximises. A zone that has to move without knowing the way moves least."""
    if not zone.is_known:
        return -abs(price - problem.rows[zone.start].price)
    value, risk = _value(problem, markets, zone, price)
    if not problem.must_be_certain:
        return value
    if not zone.may_hold:
        return max(value - risk, -1e300)
    return value if value - risk > of_holding + _ROUNDING * abs(of_holding) else -math.inf


@kernel
def _point(problem: ZoneProblem, number: int) -> float:
    return number // len(problem.endings) * problem.unit + problem.endings[number % len(problem.endings)]


@kernel
def _number_from(problem: ZoneProblem, price: float) -> int:
    whole = math.floor(price / problem.unit)
    return whole * len(problem.endings) + int(np.searchsorted(problem.endings, price - whole * problem.unit))


@kernel
def _grid_steps(problem: ZoneProblem, zone: Zone) -> int:
    """One row's own objective has one hill. A sum over several rows may have more."""
    return 8 if zone.stop - zone.start > 1 else 3 if problem.has_cross else 1


@kernel
def _best_anywhere(
    problem: ZoneProblem, markets: Markets, zone: Zone, best: float, score: float, of_holding: float
) -> tuple[float, float]:
    """A coarse grid finds the highest hill, and halving steps climb it."""
    low, high = zone.low, zone.high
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
        if below > above:
            return best, score
        lower = _score(problem, markets, zone, below, of_holding)
        if max(lower, _score(problem, markets, zone, above, of_holding)) <= score:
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
def _best(problem: ZoneProblem, markets: Markets, zone: Zone) -> float:
    today = problem.rows[zone.start].price
    if zone.may_hold and not zone.is_known:
        return today
    of_holding = _value(problem, markets, zone, today)[0] if zone.may_hold else -math.inf
    first, last = zone.first, zone.last
    if zone.low > zone.high or first > last:
        return today
    if len(problem.endings) == 0:
        return _best_anywhere(problem, markets, zone, today, of_holding, of_holding)[0]
    near_first, near_last = first, last
    if last - first >= _POINTS_IN_A_STEP * _grid_steps(problem, zone):
        near = _number_from(problem, _best_anywhere(problem, markets, zone, today, of_holding, of_holding)[0])
        near_first, near_last = min(max(near - 2, first), last), max(min(near + 1, last), first)
    best, score = today, of_holding + _ROUNDING * abs(of_holding) if zone.may_hold else -math.inf
    for number in range(near_first, near_last + 1):
        found = _score(problem, markets, zone, _point(problem, number), of_holding)
        if found > score:
            best, score = _point(problem, number), found
    return best


@kernel
def sweep(problem: ZoneProblem, markets: Markets, prices: Floats, last_seen: Floats) -> int:
    """Moves each zone to its best price, unless its markets are as it last saw them. Counts the moves."""
    moves = 0
    for number, zone in enumerate(problem.zones):
        first, stop = zone.start, zone.stop
        stirred = 0.0
        for row in range(first, stop):
            stirred += markets[problem.rows[row].market].stirred
        if stirred - last_seen[number] < _STIR:
            continue
        enter(problem, markets, first, stop, prices, -1.0)
        best, last_seen[number] = _best(problem, markets, zone), 0.0
        for row in range(first, stop):
            moves += abs(best / prices[row] - 1) > _STIR
            if problem.has_cross:
                market = problem.rows[row].market
                markets[market].stirred += abs(math.log(best / prices[row])) * markets[market].share
            prices[row] = best
        enter(problem, markets, first, stop, prices, 1.0)
        for row in range(first, stop):
            last_seen[number] += markets[problem.rows[row].market].stirred
    return moves


@kernel
def explain(problem: ZoneProblem, markets: Markets, prices: Floats) -> tuple[Ints, Flags]:
    """For each zone: what stopped it, and whether the data leave open which way today's price should go."""
    stopped_by, is_unsure = np.full(len(problem.zones), NOTHING), np.full(len(problem.zones), True)
    for number, zone in enumerate(problem.zones):
        enter(problem, markets, zone.start, zone.stop, prices, -1.0)
        today, price = problem.rows[zone.start].price, prices[zone.start]
        if zone.is_known:
            of_holding = _value(problem, markets, zone, today)[0]
            for nudge in (-_NUDGE, _NUDGE):
                value, risk = _value(problem, markets, zone, today * (1 + nudge))
                if value - risk > of_holding + _ROUNDING * abs(of_holding):
                    is_unsure[number] = False
            stopped_by[number] = _obstacle(problem, markets, zone, price)
        elif not zone.may_hold:
            stopped_by[number] = LOW if price > today else HIGH
        enter(problem, markets, zone.start, zone.stop, prices, 1.0)
    return stopped_by, is_unsure


@kernel
def _obstacle(problem: ZoneProblem, markets: Markets, zone: Zone, price: float) -> int:
    """What keeps the zone from a better price than this one: NOTHING, LOW, HIGH, LATTICE or DOUBT."""
    here = _value(problem, markets, zone, price)[0]
    down = _value(problem, markets, zone, price * (1 - _NUDGE))[0]
    up = _value(problem, markets, zone, price * (1 + _NUDGE))[0]
    if max(down, up) <= here + _ROUNDING * abs(here):
        return NOTHING
    way, low, high = 1 if up >= down else -1, zone.low, zone.high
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
    beyond = _value(problem, markets, zone, bound * (1 + way * _NUDGE))[0]
    is_beyond = beyond > _value(problem, markets, zone, bound)[0]
    if is_beyond or (bound - price) * way <= _NUDGE * price:
        return HIGH if way > 0 else LOW
    return LATTICE
