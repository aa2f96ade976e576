"""Tries every combination of prices in small markets, for gains that need several to move together."""

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel.pricing.links import connected, starts_of
from orthopanel.pricing.menu import Menu
from orthopanel.pricing.sales import Rivals, Sales
from orthopanel.pricing.search import Search

# Rows × combinations. All markets try their n-th combination at once.
_MOST_EVALUATIONS = 3_000_000
_ROUNDING = 1e-12


def best_combination(search: Search, sales: Sales, rivals: Rivals, plan: Floats) -> tuple[Floats, bool]:
    """A plan that is no worse, and whether every allowed plan was tried.

    A set of zones that has too many combinations tries only each one's ends, today's price and the plan's.
    """
    limits, rules, objective = search.limits, search.limits.rules, search.around(plan)
    links, terms = limits.links, objective.terms
    nodes = links.nodes + int(rivals.market.max()) + 1
    piece = connected(
        np.append(limits.zone, links.lower), np.append(links.nodes + rivals.market, links.upper), nodes
    )
    piece = np.unique(piece[: links.nodes] * (not search.is_shared), return_inverse=True)[1]
    of_zones, most = piece[: links.zones], np.log(max(_MOST_EVALUATIONS / len(sales.price), 1.0))
    if np.bincount(of_zones).min() * np.log(2) > most:
        return plan, False
    menu = Menu.of(limits, objective, np.column_stack([search.grid.wide, plan]))
    is_planned = menu.price == plan[menu.zone]
    is_end = is_planned | (menu.values.usage[0] == 0)
    is_end[np.append(menu.starts[:-1], menu.starts[1:] - 1)] = True
    offered, is_complete = np.ones(len(is_end), dtype=bool), search.grid.is_complete
    for fewer in (is_end, is_planned):
        is_large = np.bincount(of_zones, np.log(np.bincount(menu.zone, offered))) > most
        offered &= fewer | ~is_large[of_zones[menu.zone]]
        is_complete &= not is_large.any()
    menu = menu.take(offered)
    # The plan itself comes first, and so wins a tie.
    tried = np.column_stack(
        [plan, menu.price[menu.starts[:-1, None] + _digits(np.diff(menu.starts), of_zones)]]
    )
    prices = tried[limits.zone]
    change = prices / sales.price[:, None] - 1
    steps = np.log1p(change)
    units = sales.units[:, None] * np.exp(terms.own[:, None] * steps + rivals.on_units(steps))
    earned = units * (prices - terms.cost[:, None]) - terms.reluctance[:, None] * np.abs(steps)
    by_piece = np.argsort(of_zones[limits.zone], kind="stable")
    totals = np.add.reduceat(earned[by_piece], starts_of(of_zones[limits.zone], 0)[:-1])
    totals[:, 0] += _ROUNDING * np.abs(totals[:, 0])
    link, combination = np.nonzero(links.are_broken(tried))
    totals[piece[links.lower[link]], combination] = -np.inf
    usage = (
        (np.abs(change) > 2 * _ROUNDING).sum(axis=0),
        np.abs(terms.revenue @ change) / objective.revenue,
        (sales.units.sum() - units.sum(axis=0)) / objective.units,
    )
    for limit, used in zip(
        (rules.max_changes, rules.max_index_change, rules.max_units_loss), usage, strict=True
    ):
        totals[:, used > (np.inf if limit is None else limit + _ROUNDING)] = -np.inf
    return tried[np.arange(limits.count), totals.argmax(axis=1)[of_zones]], is_complete


def _digits(counts: Ints, piece: Ints) -> Ints:
    """Zones × combinations: each piece counts through its own, with a digit for each of its zones."""
    order = np.argsort(piece, kind="stable")
    logs = np.log(counts[order])
    before = logs.cumsum() - logs
    place_value = np.empty(len(counts), np.int64)
    place_value[order] = np.round(np.exp(before - before[starts_of(piece, 0)[piece[order]]]))
    return np.arange((place_value * counts).max()) // place_value[:, None] % counts[:, None]
