"""Turns the rules into the prices that each zone may take. A zone is a set of rows that share one price."""

from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.config.price_rules import PriceRules
from orthopanel.pricing.price_list import PriceList
from orthopanel.pricing.sales import Sales

BOUNDING_RULES = ("max_change", "stay_in_range", "min_margin")
# A price that is on a bound but for rounding is within it.
_SLACK = 1e-12


@dataclass(frozen=True)
class Lattice:
    """The prices k · unit + ending, numbered in order. With no endings, any price is allowed."""

    unit: float
    endings: Floats

    @classmethod
    def of(cls, rules: PriceRules) -> "Lattice":
        return cls(
            rules.round_to or 1.0,
            np.zeros(1) if rules.round_to else np.unique(np.array(rules.endings, float)),
        )

    def first_from(self, prices: Floats) -> Ints:
        """The number of the first point at or above each price."""
        whole = np.floor(prices / self.unit)
        return whole.astype(np.int64) * len(self.endings) + np.searchsorted(
            self.endings, prices - whole * self.unit
        )

    def price(self, number: Ints) -> Floats:
        return number // len(self.endings) * self.unit + self.endings[number % len(self.endings)]


@dataclass(frozen=True)
class Limits:
    zone: Ints
    # For each zone: the bounds on a new price, and the place of the rule behind each among `BOUNDING_RULES`.
    low: Floats
    high: Floats
    low_rule: Ints
    high_rule: Ints
    # The numbers of its first and last point on the lattice.
    first: Ints
    last: Ints
    lattice: Lattice
    # Whether today's price breaks no rule. Endings and the range bind only a price that moves.
    may_hold: Flags


def find_limits(
    rules: PriceRules, sales: Sales, seen: tuple[Floats, Floats] | None, zone: Ints, listed: PriceList
) -> Limits:
    """`seen` is each row's range. A zone that can neither stay nor move is refused."""
    price, zones, anything = sales.price, int(zone.max()) + 1, np.full(len(sales.price), np.inf)
    seen_low, seen_high = seen if seen and rules.stay_in_range else (-anything, anything)
    least = (
        -anything if rules.min_margin is None or sales.cost is None else sales.cost / (1 - rules.min_margin)
    )

    def over_zones(values: Floats, pick: np.ufunc) -> Floats:
        out = np.full(zones, np.nan)
        pick.at(out, zone, values)
        return out

    lows = np.array([over_zones(each, np.fmax) for each in (price * (1 - rules.max_change), seen_low, least)])
    highs = np.array([over_zones(each, np.fmin) for each in (price * (1 + rules.max_change), seen_high)])
    low, high, lattice = np.nanmax(lows, axis=0), np.nanmin(highs, axis=0), Lattice.of(rules)
    is_open, nowhere = low <= high * (1 + _SLACK), np.zeros(zones, dtype=np.int64)
    first = lattice.first_from(low * (1 - _SLACK)) if len(lattice.endings) else nowhere
    last = lattice.first_from(high * (1 + _SLACK)) - 1 if len(lattice.endings) else nowhere
    cheapest = over_zones(price, np.fmin)
    is_even, has_margin = over_zones(price, np.fmax) == cheapest, cheapest >= lows[2] * (1 - _SLACK)
    limits = Limits(
        zone,
        low,
        np.where(is_open, np.maximum(low, high), high),
        np.nanargmax(lows, axis=0),
        np.nanargmin(highs, axis=0),
        first,
        last,
        lattice,
        is_even & has_margin,
    )
    stuck = ~limits.may_hold & ~(is_open & (first <= last))
    if stuck.any():
        at = int(zone[stuck[zone].argmax()])
        cause = (
            "today's price breaks min_margin"
            if is_even[at]
            else "same_price joins rows whose prices differ today"
        )
        bounds = (
            f"{BOUNDING_RULES[limits.low_rule[at]]} needs {low[at]:.6g} or more, and "
            f"{BOUNDING_RULES[limits.high_rule[at]]} allows {high[at]:.6g} at most"
        )
        gap = (
            f", with no price between that {'round_to' if rules.round_to else 'endings'} allows"
            if is_open[at]
            else ""
        )
        listed.refuse(
            stuck[zone],
            f"the rules contradict each other: {cause}; {bounds}{gap}",
            "Loosen a rule, or leave those rows out with --where.",
        )
    return limits
