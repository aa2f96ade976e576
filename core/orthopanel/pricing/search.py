"""Finds the prices that raise the objective most within the limits."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.config.price_rules import PriceRules
from orthopanel.pricing import kernels
from orthopanel.pricing.kernels import Markets, ZoneProblem
from orthopanel.pricing.limits import BOUNDING_RULES, Limits
from orthopanel.pricing.sales import Sales

_MOST_SWEEPS = 40
# Trying every combination of a few linked zones' prices may take this many rows' evaluations in all.
_MOST_EVALUATIONS = 10_000_000
# Setting up one set of zones costs about as much as this many.
_SETUP = 5_000
_DIGITS = 12


@dataclass(frozen=True)
class Recommendation:
    """For each row."""

    prices: Floats
    limited_by: np.ndarray
    # Whether the intervals leave open which way today's price should go.
    is_unsure: Flags
    has_settled: bool


class PriceSearch:
    """Searches within `limits` for the objective of `rules`. `market` is each row's market number."""

    def __init__(self, limits: Limits, rules: PriceRules, market: Ints) -> None:
        self._limits, self._rules = limits, rules
        self._order = np.lexsort((market, limits.zone))
        self._starts = np.append(0, np.bincount(limits.zone).cumsum())

    def recommend(self, sales: Sales) -> Recommendation:
        """Zone by zone until none moves. Where few zones are linked, every combination is tried as well."""
        problem, limits = self._problem(sales), self._limits
        prices, has_settled = _ascend(problem, problem.rows.price, _MOST_SWEEPS)
        if problem.has_cross and not problem.must_be_certain:
            tried = _best_combinations(problem, limits, prices)
            if tried is not None:
                prices, has_settled = _ascend(problem, tried, _MOST_SWEEPS)
        stopped_by, is_unsure = kernels.explain(problem, _markets(problem, prices), prices)
        lattice_rule = "round_to" if self._rules.round_to else "endings"
        names = np.array([*BOUNDING_RULES, lattice_rule, "require", "same_price", None])
        shared, first = np.diff(self._starts) > 1, len(BOUNDING_RULES)
        rule = np.choose(
            stopped_by, [np.where(shared, first + 2, -1), limits.low_rule, limits.high_rule, first, first + 1]
        )
        return Recommendation(
            self._unsorted(prices, sales), names[rule][limits.zone], is_unsure[limits.zone], has_settled
        )

    def adjust(self, sales: Sales, start: Floats) -> Floats:
        """The prices under slightly different elasticities, from one sweep."""
        return self._unsorted(_ascend(self._problem(sales), start[self._order], 1)[0], sales)

    def _unsorted(self, prices: Floats, sales: Sales) -> Floats:
        """Rounded, so that 2 × 1.1 is 2.2. A price that has not moved keeps every digit."""
        out = np.empty(len(prices))
        scale = 10.0 ** (_DIGITS - np.ceil(np.log10(prices)))
        out[self._order] = np.round(prices * scale) / scale
        is_same = np.isclose(out, sales.price, rtol=10.0 ** (1 - _DIGITS), atol=0)
        return np.where(is_same & self._limits.may_hold[self._limits.zone], sales.price, out)

    def _problem(self, sales: Sales) -> ZoneProblem:
        limits, known = self._limits, np.isfinite(sales.own.estimate)
        counts_cost = self._rules.objective == "profit"
        cost = sales.cost if counts_cost and sales.cost is not None else np.zeros(len(known))
        kappa, half = (
            np.nan_to_num(each * sales.share_of_others)
            for each in (sales.cross.estimate, sales.cross.high - sales.cross.estimate)
        )
        ends = sales.own.low + min(sales.other_estimate, 0.0), sales.own.high + max(sales.other_estimate, 0.0)
        own = [np.where(known, each, 0.0) for each in (sales.own.estimate, *ends)]
        doubt = np.abs(sales.units * (sales.price - cost)) * half
        rows = [sales.price, np.log(sales.price), sales.units, cost, *own, kappa, doubt, sales.market]
        is_known = np.bincount(limits.zone, ~known) == 0
        zones = [self._starts[:-1], self._starts[1:], limits.low, limits.high, limits.first, limits.last]
        return ZoneProblem(
            rows=np.rec.fromarrays([each[self._order] for each in rows], dtype=kernels.ROW),
            zones=np.rec.fromarrays([*zones, limits.may_hold, is_known], dtype=kernels.ZONE),
            unit=float(limits.lattice.unit),
            endings=limits.lattice.endings,
            has_cross=sales.has_cross,
            must_be_certain=self._rules.require == "certain",
        )


def _markets(problem: ZoneProblem, prices: Floats) -> Markets:
    rows = np.bincount(problem.rows.market)
    markets = np.zeros(len(rows), kernels.MARKET).view(np.recarray)
    markets["doubt"], markets["share"] = np.bincount(problem.rows.market, problem.rows.doubt), 1 / rows
    kernels.enter(problem, markets, 0, len(prices), prices, 1.0)
    return markets


def _ascend(problem: ZoneProblem, start: Floats, sweeps: int) -> tuple[Floats, bool]:
    """Coordinate ascent over the zones. Returns the prices, and whether a sweep moved none of them."""
    prices, last_seen = start.copy(), np.full(len(problem.zones), -np.inf)
    markets = _markets(problem, prices)
    for _ in range(sweeps):
        if kernels.sweep(problem, markets, prices, last_seen) == 0:
            return prices, True
    return prices, False


def _best_combinations(problem: ZoneProblem, limits: Limits, prices: Floats) -> Floats | None:
    """Moving one zone at a time misses gains that need several to move together. None if none is found.

    Each zone tries its present price, today's, and its lattice or else both of its bounds. The smallest sets
    of linked zones go first, for as long as that is affordable.
    """
    from scipy.sparse.csgraph import connected_components

    zones, sizes = len(problem.zones), problem.zones.stop - problem.zones.start
    zone, nodes = np.repeat(np.arange(zones), sizes), zones + int(problem.rows.market.max()) + 1
    links = sparse.csr_array((np.ones(len(zone)), (zone, zones + problem.rows.market)), shape=(nodes, nodes))
    piece = connected_components(links, directed=False)[1][:zones]
    points = np.maximum(problem.zones.last - problem.zones.first + 1, 0)
    options = 2 + (points if len(problem.endings) else np.full(zones, 2))
    log_work = np.bincount(piece, np.log(options)) + np.log(np.maximum(np.bincount(piece, sizes), 1))
    work = np.where(np.bincount(piece) > 1, np.exp(np.minimum(log_work, 50.0)) + _SETUP, np.inf)
    cheapest, better = np.argsort(work, kind="stable"), prices.copy()
    by_piece = np.argsort(piece, kind="stable")
    edges = np.append(0, np.bincount(piece).cumsum())
    for each in cheapest[work[cheapest].cumsum() <= _MOST_EVALUATIONS]:
        members = by_piece[edges[each] : edges[each + 1]]
        rows = np.concatenate(
            [np.arange(problem.zones.start[member], problem.zones.stop[member]) for member in members]
        )
        choices = [_choices(problem, limits, member, prices) for member in members]
        grid = np.indices([len(own) for own in choices]).reshape(len(choices), math.prod(map(len, choices)))
        tried = np.repeat(
            [own[place] for own, place in zip(choices, grid, strict=True)], sizes[members], axis=0
        )
        values = _objective(problem, rows, tried)
        if values.max() > values[0] + 1e-12 * abs(values[0]):
            better[rows] = tried[:, values.argmax()]
    return None if np.array_equal(better, prices) else better


def _choices(problem: ZoneProblem, limits: Limits, number: int, prices: Floats) -> Floats:
    """The prices that one zone tries, its present one first."""
    zone = problem.zones[number]
    choices = [prices[zone.start], problem.rows.price[zone.start]] if zone.may_hold else [prices[zone.start]]
    if zone.is_known and zone.low <= zone.high:
        points = np.arange(zone.first, zone.last + 1)
        choices.extend(limits.lattice.price(points) if len(problem.endings) else (zone.low, zone.high))
    return np.array(choices)


def _objective(problem: ZoneProblem, rows: Ints, prices: Floats) -> Floats:
    """`prices` is rows × combinations. The rows make up whole markets."""
    steps = np.log(prices) - problem.rows.log_price[rows, None]
    market = np.unique(problem.rows.market[rows], return_inverse=True)[1]
    others = (sparse.csr_array((np.ones(len(rows)), (market, np.arange(len(rows))))) @ steps)[market] - steps
    growth = np.exp(problem.rows.own[rows, None] * steps + problem.rows.kappa[rows, None] * others)
    return problem.rows.units[rows] @ ((prices - problem.rows.cost[rows, None]) * growth)
