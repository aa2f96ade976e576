"""The candidate prices that each zone chooses from in one round of the search.

Where a zone has few allowed prices, all are candidates. Otherwise a grid covers its bounds, and later rounds
look ever more closely around the price that it chose. The grid is the same for all zones, so linked prices
can meet on it.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.pricing.closure import Closure
from orthopanel.pricing.limits import Limits
from orthopanel.pricing.links import TOLERANCE, expand, starts_of
from orthopanel.pricing.objective import Objective, Values

_FEWEST_POINTS = 8
# Closer looks end at this share of the price, or after this many. Four take the coarsest grid to 0.01%.
_FINEST, _MOST_LOOKS = 1e-6, 4


@dataclass(frozen=True)
class Menu:
    """The candidates, by zone and then by price."""

    limits: Limits
    objective: Objective
    zone: Ints
    price: Floats
    values: Values

    @classmethod
    def of(cls, limits: Limits, objective: Objective, table: Floats) -> "Menu":
        """From zones × prices within the bounds, with NaN for none. A plan that keeps the links is added."""
        table = np.column_stack([table, limits.repairs[0]])
        today = np.where(limits.may_hold, limits.today, np.nan)[:, None]
        np.copyto(table, today, where=np.abs(table - today) <= 2 * TOLERANCE * today)
        table.sort(axis=1)
        is_new = np.isfinite(table)
        is_new[:, 1:] &= table[:, 1:] != table[:, :-1]
        zone, price = np.repeat(np.arange(limits.count), is_new.sum(axis=1)), table[is_new]
        menu = cls(limits, objective, zone, price, objective.of(limits, zone, price))
        return menu.take(menu.values.is_allowed)

    def take(self, which: Flags) -> "Menu":
        if which.all():
            return self
        kept = np.flatnonzero(which)
        return Menu(self.limits, self.objective, self.zone[kept], self.price[kept], self.values.take(kept))

    @cached_property
    def starts(self) -> Ints:
        return starts_of(self.zone, self.limits.count)

    def place_of(self, plan: Floats) -> Ints | None:
        """Each zone's candidate, if the whole plan is on the menu."""
        found = np.flatnonzero(self.price == plan[self.zone])
        return found if len(found) == len(plan) else None

    @cached_property
    def with_hubs(self) -> tuple[Ints, Floats]:
        """`starts` and `price`, followed by each hub's: the prices that can be its lower side's highest."""
        links = self.limits.links
        into = links.upper >= links.zones
        if not into.any():
            return self.starts, self.price
        place, candidates = expand(self.starts, links.lower[into])
        hub, price = links.upper[into][place], self.price[candidates]
        can_be = price >= links.with_hubs(self.price[self.starts[:-1]])[hub]
        order = np.flatnonzero(can_be)[np.lexsort((price[can_be], hub[can_be]))]
        order = order[(np.diff(hub[order], prepend=-1) != 0) | (np.diff(price[order], prepend=0.0) != 0)]
        return starts_of(np.append(self.zone, hub[order]), links.nodes), np.append(self.price, price[order])

    @cached_property
    def _closure(self) -> Closure:
        return Closure(*self.with_hubs, self.limits.links)

    def best(self, charges: Floats) -> Ints:
        """Each zone's candidate, if a unit of each shared limit costs `charges`."""
        return self._closure.best(self.values.charged(charges))


class PriceGrid:
    """Makes the tables of prices for `Menu.of`, with about `candidates` in all and `most` for one zone.

    They hold every allowed price if that takes no more than `complete` entries.
    """

    def __init__(self, limits: Limits, candidates: int, most: int, complete: int = 0) -> None:
        self._limits = limits
        self._counts = np.maximum(limits.last - limits.first + 1, 0)
        wanted, needed = min(max(candidates // limits.count, _FEWEST_POINTS), most), int(self._counts.max())
        self.is_complete = needed <= max(wanted, min(complete // limits.count, most))
        self._points = needed if self.is_complete else wanted
        step, lattice = limits.rules.max_change, limits.lattice
        self._spacing = math.log((1 + step) / (1 - step)) / wanted
        self._mean_step = lattice.unit / len(lattice.endings)
        # The spacing of each closer look, as a share of the price. It spans one step of the last, each way.
        self.looks: list[float] = []
        spacing = self._spacing
        while not self.is_complete and len(self.looks) < _MOST_LOOKS and spacing > _FINEST:
            spacing /= wanted // 2
            self.looks.append(spacing)
            if spacing * limits.top.max() < 1.5 * self._mean_step:
                break

    @cached_property
    def wide(self) -> Floats:
        """Over the whole of the bounds, with the prices at which a rule begins or ends."""
        limits, places = self._limits, np.arange(self._points)
        numbers = limits.first[:, None] + places
        if not self.is_complete:
            dense = self._counts > self._points
            first = np.ceil(np.log(limits.low[dense]) / self._spacing)
            numbers[dense] = limits.lattice.first_from(np.exp((first[:, None] + places) * self._spacing))
        zones, marks = (
            np.arange(limits.count),
            [*limits.repairs[1:], np.where(limits.may_hold, limits.today, np.nan)],
        )
        if limits.rules.min_change or not limits.is_even.all():
            ends = (limits.today, -1), (limits.dearest, 1)
            marks += [
                limits.nearest(zones, price * (1 + way * limits.least_step), way) for price, way in ends
            ]
            marks += (
                [] if limits.is_even.all() else [limits.nearest(zones, price, -way) for price, way in ends]
            )
        return np.column_stack([self._prices(np.column_stack([limits.first, numbers, limits.last])), *marks])

    def around(self, plan: Floats, spacing: float, zones: Flags | None = None) -> Floats:
        """For these zones, or for all."""
        which = slice(None) if zones is None else zones
        stride = np.maximum(np.round(spacing * plan[which] / self._mean_step), 1).astype(np.int64)
        places = np.arange(-(self._points // 2), self._points // 2 + 1)
        numbers = self._limits.lattice.first_from(plan[which])[:, None] + stride[:, None] * places
        table = np.full((len(plan), len(places)), np.nan)
        table[which] = self._prices(numbers, which)
        return table

    def beside(self, plan: Floats) -> Floats:
        """The next point below each price, and the next above."""
        lattice = self._limits.lattice
        return self._prices(np.column_stack([lattice.first_from(plan) - 1, lattice.last_to(plan) + 1]))

    def _prices(self, numbers: Ints, zones: Flags | slice = slice(None)) -> Floats:
        limits = self._limits
        prices = limits.lattice.price(np.clip(numbers, limits.first[zones, None], limits.last[zones, None]))
        prices[self._counts[zones] == 0] = np.nan
        return prices
