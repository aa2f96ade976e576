"""The prices that each zone may take, and the links between zones. The rows of a zone share a price."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.config.price_rules import PriceGap, PriceRules
from orthopanel.pricing.lattice import Lattice
from orthopanel.pricing.links import TOLERANCE, Links, Sides, connected, expand, order_sides, starts_of
from orthopanel.pricing.price_list import PriceList

BOUNDING_RULES = np.array(["lock", "on_conflict", "max_change", "stay_in_range", "min_margin"], object)
# A smaller step is only the rounding of a price that was stored in single precision.
_LEAST_STEP = 2e-7


@dataclass(frozen=True)
class RowFacts:
    """What the rules need to know. Every array's last axis is the rows."""

    price: Floats
    # NaN where they are not known.
    cost: Floats
    seen: Floats
    # Numbers for the groups of `same_price` and of `keep_order`.
    zone: Ints
    family: Ints
    # Gaps × rows.
    gap_group: Ints
    is_cheaper: Flags
    is_dearer: Flags
    is_locked: Flags
    # A held row keeps its price, whatever rule that breaks. Others are compared with it if it is believed.
    is_held: Flags
    is_believed: Flags

    @classmethod
    def of(
        cls,
        listed: PriceList,
        rules: PriceRules,
        price: Floats,
        cost: Floats | None,
        seen: tuple[Floats, Floats] | None,
        is_believed: Flags,
    ) -> "RowFacts":
        rows, conditions = len(price), {name: listed.meets(name) for name in rules.conditions}

        def of_gaps(side: str) -> Flags:
            found = [conditions[f"rules.gaps[{place}].{side}"] for place in range(len(rules.gaps))]
            return np.array(found, dtype=bool).reshape(-1, rows)

        return cls(
            price=price,
            cost=np.full(rows, np.nan) if cost is None else cost,
            seen=np.array(seen) if seen else np.full((2, rows), np.nan),
            zone=listed.codes(rules.same_price, "same_price") if rules.same_price else np.arange(rows),
            family=listed.codes(rules.keep_order, "keep_order"),
            gap_group=np.array([listed.codes(gap.within, "gaps") for gap in rules.gaps], int).reshape(
                -1, rows
            ),
            is_cheaper=of_gaps("cheaper"),
            is_dearer=of_gaps("dearer"),
            is_locked=conditions.get("rules.lock", np.zeros(rows, dtype=bool)),
            is_held=listed.holds.rows.copy(),
            is_believed=is_believed,
        )

    def gaps(self, rules: PriceRules) -> Iterator[tuple[PriceGap, Ints, Flags, Flags]]:
        """Each gap with its groups and its two sides. None if `rules` has dropped them."""
        return zip(rules.gaps, self.gap_group, self.is_cheaper, self.is_dearer, strict=False)

    def take(self, rows: Ints) -> "RowFacts":
        return replace(self, **{name: values[..., rows] for name, values in vars(self).items()})

    def linked_sets(self, rules: PriceRules) -> Ints:
        """For each row: those that any rule could tie together share a number."""
        groups = [self.zone, *([self.family] if rules.keep_order else []), *self.gap_group]
        ends = np.cumsum([len(self.price), *(each.max() + 1 for each in groups)])
        rows = np.tile(np.arange(len(self.price)), len(groups))
        found = connected(rows, (np.array(groups) + ends[:-1, None]).ravel(), int(ends[-1]))
        return np.unique(found[: len(self.price)], return_inverse=True)[1]


class Limits:
    """Arrays have an entry for each zone, except `zone` and `order`."""

    def __init__(self, rules: PriceRules, facts: RowFacts, lattice: Lattice) -> None:
        self.rules, self.facts, self.lattice = rules, facts, lattice
        self.zone = _zones(rules, facts)
        self.count = int(self.zone.max()) + 1
        # The rows by zone, and where each zone's begin.
        self.order, self.starts = np.argsort(self.zone, kind="stable"), starts_of(self.zone, self.count)
        self.least_step = max(rules.min_change or 0.0, _LEAST_STEP)
        price = facts.price
        self.today, self.dearest = self.over_rows(np.fmin, price), self.over_rows(np.fmax, price)
        unset = np.full((2, len(price)), np.nan)
        locked = np.where(facts.is_locked & bool(rules.lock), price, np.nan)
        held = np.where(facts.is_held, price, np.nan)
        seen = facts.seen if rules.stay_in_range else unset
        least = unset[0] if rules.min_margin is None else facts.cost / (1 - rules.min_margin)
        least = np.where(facts.is_held, np.nan, least)
        lows = self.over_rows(
            np.fmax, np.array([locked, held, price * (1 - rules.max_change), seen[0], least])
        )
        highs = self.over_rows(np.fmin, np.array([locked, held, price * (1 + rules.max_change), seen[1]]))
        # The bounds on a new price, and the rule behind each.
        self.low: Floats = np.fmax.reduce(lows)
        self.high: Floats = np.fmin.reduce(highs)
        self.low_rule = BOUNDING_RULES[(lows == self.low).argmax(axis=0)]
        self.high_rule = BOUNDING_RULES[(highs == self.high).argmax(axis=0)]
        # The numbers of the first and last point of the lattice within them.
        self.first = lattice.first_from(np.minimum(self.low, 2 * self.dearest))
        self.last = lattice.last_to(self.high)
        self.is_even = self.dearest <= self.today * (1 + TOLERANCE)
        # Whether today's price breaks no rule of its own. The lattice and the range bind only a move.
        self.may_hold = self.is_even & ~(self.today < lows[-1] * (1 - TOLERANCE))
        everyone = np.arange(self.count)
        # The lowest and the highest price that each may take. Infinite if there is none.
        self.bottom = self.nearest(everyone, np.fmin(self.low, self.today), 1)
        self.top = self.nearest(everyone, np.fmax(self.high, self.today), -1)

    def over_rows(self, pick: np.ufunc, values: np.ndarray) -> np.ndarray:
        return pick.reduceat(values[..., self.order], self.starts[:-1], axis=-1)

    def of_rows(self, prices: Floats) -> Floats:
        """A price that has not moved keeps every digit."""
        spread, today = prices[self.zone], self.facts.price
        return np.where(np.abs(spread - today) <= 2 * TOLERANCE * today, today, spread)

    def point_from(self, zones: Ints, prices: Floats, way: int) -> Floats:
        """The first point of the lattice within the bounds, going up from each price or down. Or infinity."""
        first, last = self.first[zones], self.last[zones]
        prices = np.minimum(prices, 2 * self.dearest[zones])
        if way > 0:
            number = np.maximum(self.lattice.first_from(prices), first)
        else:
            number = np.minimum(self.lattice.last_to(prices), last)
        return np.where((first <= number) & (number <= last), self.lattice.price(number), way * np.inf)

    def nearest(self, zones: Ints, prices: Floats, way: int) -> Floats:
        """As `point_from`, for the prices that are allowed: today's too, and no step that is too small."""
        found, pending = self.point_from(zones, prices, way), np.arange(len(zones))
        while len(pending):
            place, rows = expand(self.starts, zones[pending])
            place, old = pending[place], self.facts.price[self.order[rows]]
            step = found[place] / old - 1
            is_small = (np.abs(step) > TOLERANCE) & (np.abs(step) < self.least_step - TOLERANCE)
            further = np.where(step * way < 0, old, old * (1 + way * self.least_step))
            (np.maximum if way > 0 else np.minimum).at(found, place[is_small], further[is_small])
            pending = np.unique(place[is_small])
            found[pending] = self.point_from(zones[pending], found[pending], way)
        today = self.today[zones]
        comes_first = np.minimum((today - prices) * way, (found - today) * way) >= -TOLERANCE * today
        return np.where(self.may_hold[zones] & comes_first, today, found)

    @cached_property
    def links(self) -> Links:
        rules, facts, sides = self.rules, self.facts, []
        if rules.keep_order:
            sides.append(order_sides(facts.family, facts.price, facts.is_believed))
        for gap, group, cheaper, dearer in facts.gaps(rules):
            # Two rows that are both held need not keep the gap.
            for lower, upper in (
                (cheaper, dearer & ~facts.is_held),
                (cheaper & ~facts.is_held, dearer & facts.is_held),
            ):
                ends = (np.where(each & facts.is_believed, group, -1) for each in (lower, upper))
                sides.append(Sides("gaps", 1 - gap.at_least, *ends))
        return Links.between(sides, self.zone, self.bottom, self.top)

    def push(self, start: Floats, way: int) -> tuple[Floats, Ints, Flags]:
        """Moves the zones up from `start`, or down, no further than the links need.

        For each node, returns its price, the link that last moved it or −1, and whether it ran out of prices.
        """
        links = self.links
        source, target = (links.lower, links.upper) if way > 0 else (links.upper, links.lower)
        by_source, starts = np.argsort(source, kind="stable"), starts_of(source, links.nodes)
        prices, active = links.with_hubs(start, way), np.arange(len(source))
        moved_by, is_stuck = np.full(links.nodes, -1), np.zeros(links.nodes, dtype=bool)
        prices[links.zones :] = 0.0 if way > 0 else 2 * self.top.max()
        while len(active):
            need = prices[source[active]] * links.factor[active] ** -way
            is_short = ((need - prices[target[active]]) * way > TOLERANCE * need) & ~is_stuck[target[active]]
            most_first = np.flatnonzero(is_short)[np.argsort(-way * need[is_short], kind="stable")]
            nodes, first = np.unique(target[active[most_first]], return_index=True)
            moved_by[nodes], found = active[most_first[first]], need[most_first[first]]
            is_zone = nodes < links.zones
            found[is_zone] = self.nearest(nodes[is_zone], found[is_zone], way)
            is_stuck[nodes], moved = np.isinf(found), nodes[np.isfinite(found)]
            prices[moved] = found[np.isfinite(found)]
            active = by_source[expand(starts, moved)[1]]
        return prices, moved_by, is_stuck

    @cached_property
    def nearest_to_today(self) -> Floats:
        """Each zone's, whatever the links."""
        above = self.nearest(np.arange(self.count), self.today, 1)
        return np.where(np.isfinite(above), above, self.top)

    @cached_property
    def repairs(self) -> list[Floats]:
        """Plans near today's that keep the bounds and the links: by raises where it can, and by cuts."""
        start, zones = self.nearest_to_today, slice(self.count)
        if not self.links.are_broken(start).any():
            return [start]
        start = np.clip(start, self.push(self.bottom, 1)[0][zones], self.push(self.top, -1)[0][zones])
        return [self.push(start, way)[0][zones] for way in (1, -1)]

    @cached_property
    def is_forced(self) -> Flags:
        """Whether a rule that is broken today may need this zone to move."""
        return ~self.may_hold | (np.array(self.repairs) != self.today).any(axis=0)


def _zones(rules: PriceRules, facts: RowFacts) -> Ints:
    """A row stands alone if its price is not believed, or if all of its zone is held."""
    rows = np.arange(len(facts.price))
    if not rules.same_price:
        return rows
    is_alone = ~facts.is_believed | (np.bincount(facts.zone, ~facts.is_held) == 0)[facts.zone]
    return np.unique(np.where(is_alone, facts.zone.max() + 1 + rows, facts.zone), return_inverse=True)[1]
