"""The prices that each zone may take, by the rules and the range seen. The rows of a zone share a price."""

from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.config.log_scales import log_base
from orthopanel.config.price_rules import PriceRules
from orthopanel.pricing.price_list import PriceList
from orthopanel.pricing.sales import Sales
from orthopanel.results import Results

BOUNDING_RULES = ("max_change", "stay_in_range", "min_margin")
# A price that is on a bound but for rounding is within it.
_SLACK = 1e-12

_MOSTLY = 0.5
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Lattice:
    """The prices k · unit + ending, numbered in order. With no endings, any price is allowed."""

    unit: float
    endings: Floats

    @classmethod
    def of(cls, rules: PriceRules) -> "Lattice":
        endings = [0.0] if rules.round_to else rules.endings
        return cls(rules.round_to or 1.0, np.unique(np.array(endings, float)))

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
    low_rule, high_rule = np.nanargmax(lows, axis=0), np.nanargmin(highs, axis=0)
    ceiling = np.where(is_open, np.maximum(low, high), high)
    limits = Limits(zone, low, ceiling, low_rule, high_rule, first, last, lattice, is_even & has_margin)
    stuck = ~limits.may_hold & ~(is_open & (first <= last))
    if stuck.any():
        at = int(zone[stuck[zone].argmax()])
        cause = "same_price joins rows whose prices differ today"
        if is_even[at]:
            cause = "today's price breaks min_margin"
        bounds = (
            f"{BOUNDING_RULES[low_rule[at]]} needs {low[at]:.6g} or more, and "
            f"{BOUNDING_RULES[high_rule[at]]} allows {high[at]:.6g} at most"
        )
        lattice_rule = "round_to" if rules.round_to else "endings"
        gap = f", with no price between that {lattice_rule} allows" if is_open[at] else ""
        listed.refuse(
            stuck[zone],
            f"the rules contradict each other: {cause}; {bounds}{gap}",
            "Loosen a rule, or leave those rows out with --where.",
        )
    return limits


def seen_prices(
    results: Results, treatment: str, levels: Ints, of_items: tuple[Floats, Floats] | None
) -> tuple[Floats, Floats] | None:
    """Each row's range of prices: its item's own, where `of_items` has it. None for a run of format 1.

    Another row gets its group's range, and in several groupings what all of its groups have seen.
    """
    effects = results.effects.filter(treatment=treatment)
    if "treatment_low" not in effects.columns:
        return None
    base = log_base(results.config, treatment) or np.e
    low, high = (base ** effects[f"treatment_{end}"].to_numpy()[levels] for end in ("low", "high"))
    low, high = np.fmax.reduce(low), np.fmin.reduce(high)
    if of_items is None:
        return low, high
    is_new = np.isnan(of_items[0])
    return np.where(is_new, low, of_items[0]), np.where(is_new, high, of_items[1])


def is_outside(prices: Floats, seen: tuple[Floats, Floats] | None) -> np.ndarray:
    if seen is None:
        return np.zeros(len(prices), dtype=bool)
    return (prices < seen[0] * (1 - _ROUNDING)) | (prices > seen[1] * (1 + _ROUNDING))


def scale_warnings(prices: Floats, seen: tuple[Floats, Floats] | None) -> list[Notice]:
    if (share := is_outside(prices, seen).mean()) <= _MOSTLY:
        return []
    message = (
        f"{share:.0%} of today's prices are outside the range that the fit has seen. Are they in the run's "
        "units? If the run took price per ounce, say, or prices have since risen, set stay_in_range: false."
    )
    return [Notice("prices_out_of_range", message)]
