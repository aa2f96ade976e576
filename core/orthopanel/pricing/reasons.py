"""Why each price stops where it does, and whether testing it could pay."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.pricing.limits import Limits
from orthopanel.pricing.links import TOLERANCE
from orthopanel.pricing.objective import SHARED_RULES, Objective, Values
from orthopanel.pricing.sales import times

# A step that is small beside any price, and large beside rounding.
_NUDGE = 1e-5
_NO_RULE = np.array(None)
# A price is near its best if, at either end of its interval, none of these steps gains this share.
_STEPS, _NEAR_BEST = (-0.1, -0.05, -0.025, 0.025, 0.05, 0.1), 0.01


def limiting_rules(limits: Limits, objective: Objective, plan: Floats, charges: Floats) -> np.ndarray:
    """For each zone: the rule that keeps it from a better price, or None."""
    zones, low, high = np.arange(limits.count), limits.low, limits.high

    def gain(prices: Floats) -> Floats:
        return objective.of(limits, zones, np.where(np.isfinite(prices), prices, plan)).gain

    def going(find: Callable[[Ints, Floats, int], Floats]) -> Floats:
        found = np.empty(len(plan))
        for way, rows in ((1, is_up), (-1, ~is_up)):
            found[rows] = find(zones[rows], plan[rows] * (1 + way * _NUDGE), way)
        return found

    here = objective.of(limits, zones, plan)
    down, up = gain(plan * (1 - _NUDGE)), gain(plan * (1 + _NUDGE))
    is_up = up >= down
    # The next price in the better direction: on the lattice, and with a step that is large enough.
    point, further = going(limits.point_from), going(limits.nearest)
    there = objective.of(limits, zones, np.where(np.isfinite(further), further, plan))
    ahead = np.where(is_up, limits.high_rule, limits.low_rule)
    behind = np.where(is_up, limits.low_rule, limits.high_rule)
    # With no allowed price left before the bound, that is to blame only if the best price lies beyond it.
    bound, way = np.where(is_up, high, low), np.where(is_up, 1, -1)
    is_bound_short = gain(bound * (1 + way * _NUDGE)) > gain(bound)
    is_bound_short |= (bound - plan) * way <= _NUDGE * plan
    at_best = np.where(np.diff(limits.starts) > 1, "same_price", _NO_RULE)
    lattice = np.full(len(plan), limits.lattice.rule, object) if limits.lattice.rule else at_best
    is_known, is_better = limits.over_rows(np.logical_and, objective.is_known), there.gain > here.gain
    link = _blocking_links(limits, plan, further)
    shared = _dearest_limit(limits, objective, here, there, charges)
    is_within = (low * (1 - TOLERANCE) <= plan) & (plan <= high * (1 + TOLERANCE))
    # The first case that applies names the rule.
    cases = [
        (limits.over_rows(np.logical_or, limits.facts.is_held), at_best),
        (limits.over_rows(np.logical_or, limits.facts.is_locked), "lock"),
        (~is_known & limits.may_hold, None),
        (~is_known, np.where(plan > limits.today, limits.low_rule, limits.high_rule)),
        (np.maximum(down, up) <= here.gain, at_best),
        (is_better & ~there.is_allowed, "require"),
        (is_better & link.astype(bool), link),
        (is_better & shared.astype(bool), shared),
        (is_better, np.where(limits.is_forced & (limits.rules.require == "certain"), "require", at_best)),
        (bool(limits.rules.min_change) & (gain(point) > here.gain), "min_change"),
        (np.isfinite(point), np.where(is_within, lattice, behind)),
        (low > high, np.where(plan < low, limits.low_rule, limits.high_rule)),
        (is_bound_short, ahead),
    ]
    return np.select([case for case, _ in cases], [np.asarray(rule, object) for _, rule in cases], lattice)


def _blocking_links(limits: Limits, plan: Floats, further: Floats) -> np.ndarray:
    """The rule of a link that each zone would break by going further alone."""
    links, rule = limits.links, np.full(limits.links.nodes, None)
    tried, factor = (
        np.append(further, np.full(links.nodes - links.zones, np.nan)),
        links.factor * (1 + TOLERANCE),
    )
    too_high = tried[links.lower] > factor * links.with_hubs(plan, -1)[links.upper]
    too_low = factor * tried[links.upper] < links.with_hubs(plan)[links.lower]
    rule[links.lower[too_high]], rule[links.upper[too_low]] = links.rule[too_high], links.rule[too_low]
    return rule[: links.zones]


def _dearest_limit(
    limits: Limits, objective: Objective, here: Values, there: Values, charges: Floats
) -> np.ndarray:
    """The shared limit that charges most for going further, or else one that it would break."""
    change = there.usage - here.usage
    allowed = np.array([getattr(limits.rules, rule) for rule in SHARED_RULES], float)[:, None]
    after = objective.used(here)[:, None] + change
    after[1] = np.abs(after[1])
    charged = np.maximum(charges[:, None] * change, np.finfo(float).tiny * (after > allowed))
    return np.where(charged.max(axis=0) > 0, np.array(SHARED_RULES, object)[charged.argmax(axis=0)], _NO_RULE)


def has_no_sure_direction(limits: Limits, objective: Objective) -> Flags:
    """For each zone: whether the intervals leave open which way today's price should go."""
    terms = objective.terms
    earned = terms.units * (terms.price - terms.cost)
    ends = np.array([times(end, earned) for end in (terms.own_low, terms.own_high)])
    # The objective's slope in the log price, at its least and at its most.
    least, most = (
        limits.over_rows(np.add, terms.units * terms.price + terms.pull + each)
        for each in (ends.min(axis=0) - terms.doubt, ends.max(axis=0) + terms.doubt)
    )
    return ~(((least > 0) | (most < 0)) & limits.over_rows(np.logical_and, objective.is_known))


def is_near_best(limits: Limits, objective: Objective, zones: Ints) -> Flags:
    """Whether today's price is about the best wherever in its interval the elasticity lies."""
    terms = objective.terms
    today = limits.over_rows(np.add, np.abs(terms.units * (terms.price - terms.cost)))[zones]
    prices = np.outer(limits.today[zones], 1 + np.array(_STEPS)).ravel()
    is_near = limits.over_rows(np.logical_and, objective.is_known)[zones]
    for own, pull in ((terms.own_low, terms.pull - terms.doubt), (terms.own_high, terms.pull + terms.doubt)):
        at_end = replace(objective, terms=terms._replace(own=own, pull=pull))
        with np.errstate(invalid="ignore"):
            gains = at_end.of(limits, np.repeat(zones, len(_STEPS)), prices).gain.reshape(-1, len(_STEPS))
        is_near &= (gains <= _NEAR_BEST * today[:, None]).all(axis=1)
    return is_near
