"""`keep_order` and `gaps` as links between prices: p[lower] ≤ factor · p[upper].

The nodes are the zones, and then hubs. Where many prices must all stay below many others, a hub stands
between the two sides, so that m + n links do the work of m · n. Its price is the highest of its lower side.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints

# Prices that differ by less than this share are equal.
TOLERANCE = 1e-12
# A hub has prices of its own to search, so it must save more links than this.
_LEAST_SAVING = 8


@dataclass(frozen=True)
class Sides:
    """Within each set, every lower price is at most `factor` times every upper one. −1 is in no set."""

    rule: str
    factor: float
    # For each row.
    lower_set: Ints
    upper_set: Ints


def order_sides(family: Ints, price: Floats, takes_part: Flags) -> Sides:
    """Each of a family's prices today stays at or below the next. Rows with equal prices may part."""
    rows = np.flatnonzero(takes_part)
    rows = rows[np.lexsort((price[rows], family[rows]))]
    is_new_family = np.diff(family[rows], prepend=-1) != 0
    is_new_price = np.diff(price[rows], prepend=0.0) > TOLERANCE * price[rows]
    # A number is skipped between families, so that none is linked to the next.
    tier = np.full(len(price), -1)
    tier[rows] = np.where(is_new_family, 2, is_new_price).cumsum()
    return Sides("keep_order", 1.0, tier, np.maximum(tier - 1, -1))


@dataclass(frozen=True)
class Links:
    zones: int
    nodes: int
    # For each link.
    lower: Ints
    upper: Ints
    factor: Floats
    rule: np.ndarray

    @classmethod
    def between(cls, all_sides: list[Sides], zone: Ints, bottom: Floats, top: Floats) -> "Links":
        """`bottom` and `top` bound each zone's price. Links that cannot bind within them are left out."""
        zones = nodes = len(top)
        parts: list[tuple[np.ndarray, ...]] = [
            (np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0, object))
        ]
        for sides in all_sides:
            lower, upper, hubs = _join(sides, zone, bottom, top, nodes)
            # A zone that is on both sides of a gap is a contradiction, which must be kept to be named.
            kept = (lower != upper) | (sides.factor < 1)
            lower, upper = np.divmod(np.unique((lower * (nodes + hubs) + upper)[kept]), nodes + hubs)
            factor = np.where(upper < zones, sides.factor, 1.0)
            parts.append((lower, upper, factor, np.full(len(lower), sides.rule, object)))
            nodes += hubs
        return cls(zones, nodes, *(np.concatenate(each) for each in zip(*parts, strict=True)))

    @cached_property
    def pieces(self) -> Ints:
        """For each node: linked nodes share a number."""
        return connected(self.lower, self.upper, self.nodes)

    @cached_property
    def is_linked(self) -> Flags:
        return np.bincount(np.append(self.lower, self.upper), minlength=self.nodes) > 0

    def with_hubs(self, prices: Floats, way: int = 1) -> Floats:
        """Zones' prices, then hubs': the least that each may take, or if `way` is negative the most."""
        hubs = np.full((self.nodes - self.zones, *prices.shape[1:]), -way * np.inf)
        if way > 0:
            into = self.upper >= self.zones
            np.maximum.at(hubs, self.upper[into] - self.zones, prices[self.lower[into]])
        else:
            out = self.lower >= self.zones
            np.minimum.at(hubs, self.lower[out] - self.zones, self.factor[out] * prices[self.upper[out]])
        return np.concatenate([prices, hubs])

    def are_broken(self, prices: Floats) -> Flags:
        """For each link. `prices` are the zones', and may be zones × plans."""
        prices = self.with_hubs(prices)
        return (prices[self.upper].T * self.factor * (1 + TOLERANCE) < prices[self.lower].T).T

    def in_impossible_circles(self) -> Flags:
        """The links on a circle that holds a gap, along which a price would have to be below itself."""
        circle = connected(self.lower, self.upper, self.nodes, "strong")
        is_inside = circle[self.lower] == circle[self.upper]
        return is_inside & np.isin(circle[self.lower], circle[self.lower[is_inside & (self.factor < 1)]])


def connected(first: Ints, second: Ints, nodes: int, connection: str = "weak") -> Ints:
    """Each node's component in the graph of these pairs."""
    if not len(first):
        return np.arange(nodes)
    from scipy.sparse.csgraph import connected_components

    graph = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(nodes, nodes))
    return connected_components(graph, connection=connection)[1].astype(np.int64)


def expand(starts: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """Every member of the chosen runs, which begin at `starts`: its run's place in `chosen`, and its own."""
    sizes = starts[chosen + 1] - starts[chosen]
    place = np.repeat(np.arange(len(chosen)), sizes)
    return place, np.arange(len(place)) + (starts[chosen] - sizes.cumsum() + sizes)[place]


def starts_of(numbers: Ints, count: int) -> Ints:
    """Where each number's run begins once they are sorted, and where the last ends."""
    return np.append(0, np.bincount(numbers, minlength=count).cumsum())


def _join(sides: Sides, zone: Ints, bottom: Floats, top: Floats, first_hub: int) -> tuple[Ints, Ints, int]:
    """The lower and upper ends of the links, and how many hubs they use."""
    sets = int(max(sides.lower_set.max(), sides.upper_set.max())) + 1
    (low_set, lower), (up_set, upper) = (
        np.divmod(np.unique((each * len(top) + zone)[each >= 0]), len(top))
        for each in (sides.lower_set, sides.upper_set)
    )
    highest, lowest = np.zeros(sets), np.full(sets, np.inf)
    np.maximum.at(highest, low_set, top[lower])
    np.minimum.at(lowest, up_set, sides.factor * bottom[upper])
    may_pass, may_be_passed = top[lower] > lowest[low_set], sides.factor * bottom[upper] < highest[up_set]
    low_set, lower, up_set, upper = (
        low_set[may_pass],
        lower[may_pass],
        up_set[may_be_passed],
        upper[may_be_passed],
    )
    below, above = (np.bincount(each, minlength=sets) for each in (low_set, up_set))
    has_hub = below * above > below + above + _LEAST_SAVING
    hub, into, out = first_hub + has_hub.cumsum() - 1, has_hub[low_set], has_hub[up_set]
    place, partner = expand(starts_of(up_set, sets), low_set[~into])
    return (
        np.concatenate([lower[~into][place], lower[into], hub[up_set[out]]]),
        np.concatenate([upper[partner], hub[low_set[into]], upper[out]]),
        int(has_hub.sum()),
    )
