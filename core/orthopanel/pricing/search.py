"""Finds the prices that raise the objective most within the limits.

Each round offers the zones a menu, and takes its best plan. The next looks more closely around that plan, and
linearises any cross-price effects there. Limits that all rows share are first only charged for, and are met
exactly in the last round.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from orthopanel._base.arrays import Floats
from orthopanel.pricing.limits import Limits
from orthopanel.pricing.menu import Menu, PriceGrid
from orthopanel.pricing.objective import SHARED_RULES, Objective
from orthopanel.pricing.shared import Accuracy, keeps_limits, relax, settle

# For cross-price effects: the most linearisations at one spacing, and with the shared limits met.
_MOST_ROUNDS, _MOST_FINAL_ROUNDS = 30, 4
# If moving all zones at once overshoots, half of them move, and so on down to this share.
_LEAST_MOVING = 0.1
# For each zone, as a share of the gain.
_LEAST_RISE = 1e-8


@dataclass(frozen=True)
class Thoroughness:
    # As `PriceGrid` takes them.
    candidates: int
    most: int
    complete: int
    accuracy: Accuracy


THOROUGH = Thoroughness(
    40_000, 512, 1_000_000, Accuracy(tolerance=3e-4, whole=1_000, nearby=(150, 1_000, 4_000))
)


@dataclass(frozen=True)
class BestPlan:
    # For each zone.
    plan: Floats
    gain: float
    # How much more any plan on the last menu could gain; and whether that held every allowed price, exactly.
    gap: float
    is_proven: bool
    # What a unit of each of `SHARED_RULES` is worth.
    charges: Floats
    has_settled: bool = True


class Search:
    """`objective` is fixed, or gives the linearisation around the rows' prices."""

    def __init__(
        self,
        limits: Limits,
        objective: Objective | Callable[[Floats], Objective],
        effort: Thoroughness = THOROUGH,
    ) -> None:
        self.limits, self._objective, self._accuracy = limits, objective, effort.accuracy
        self.is_linear = isinstance(objective, Objective)
        self.is_shared = any(getattr(limits.rules, rule) is not None for rule in SHARED_RULES)
        # With every price on the menu, the bound is a proof. Cross-price effects would need it many times.
        self.grid = PriceGrid(limits, effort.candidates, effort.most, effort.complete * self.is_linear)
        self._has_settled = True

    def around(self, plan: Floats) -> Objective:
        if isinstance(self._objective, Objective):
            return self._objective
        return self._objective(self.limits.of_rows(plan))

    def menu(self, plan: Floats) -> Menu:
        """The whole grid, the plan, and the prices near it."""
        near = [self.grid.around(plan, each) for each in self.grid.looks[:1]]
        return Menu.of(self.limits, self.around(plan), np.column_stack([self.grid.wide, plan, *near]))

    def run(self, near: Floats | None = None, start: Floats | None = None) -> BestPlan | None:
        """None if no plan keeps the shared limits. `near` are charges that are about right."""
        plan, tolerance = self.limits.repairs[0] if start is None else start, self._accuracy.tolerance
        is_one_round = self.is_shared and self.is_linear and self.grid.is_complete
        if not is_one_round:
            if self.is_shared and near is None:
                wide = Menu.of(self.limits, self.around(plan), self.grid.wide)
                near = relax(wide, None, tolerance).charges
            plan = self.climb(plan, np.zeros(3) if near is None else near)
        outcomes: list[BestPlan] = []
        for _ in range(_MOST_FINAL_ROUNDS if self.is_shared and not self.is_linear else 1):
            gap, charges = 0.0, np.zeros(3)
            if self.is_shared:
                menu = self.menu(plan)
                relaxed = relax(menu, near, tolerance)
                chosen, bound = settle(menu, relaxed, self._accuracy)
                if chosen is None:
                    break
                plan, gap = menu.price[chosen], max(bound - menu.values.score[chosen].sum(), 0.0)
                near = charges = relaxed.charges
            if (safe := self._retreat(plan, charges)) is not None:
                gain = self.gain(safe)
                gap += 0.0 if safe is plan else max(self.gain(plan) - gain, 0.0)
                is_proven = self.is_linear and self.grid.is_complete
                outcomes.append(BestPlan(safe, gain, float(gap), is_proven, charges, self._has_settled))
                if any(abs(each.gain - gain) <= tolerance * abs(gain) for each in outcomes[:-1]):
                    break
        return max(outcomes, key=lambda each: each.gain, default=None)

    def gain(self, plan: Floats) -> float:
        objective = self.around(plan)
        return float(objective.of(self.limits, np.arange(len(plan)), plan).gain.sum() + objective.gain_offset)

    def climb(self, plan: Floats, charges: Floats) -> Floats:
        """The best plan at these charges."""
        grid, limits = self.grid, self.limits
        if not self.is_linear:
            plan = self._relinearise(plan, charges, lambda _: grid.wide)
            for spacing in grid.looks:
                plan = self._relinearise(plan, charges, partial(grid.around, spacing=spacing))
            return plan
        objective = self.around(plan)

        def best_of(table: Floats) -> Floats:
            menu = Menu.of(limits, objective, np.column_stack([table, plan]))
            return menu.price[menu.best(charges)]

        plan = best_of(grid.wide)
        if grid.looks:
            # Most prices stop at a bound or stay, and need no closer look unless a link ties them.
            is_open = (best_of(grid.beside(plan)) != plan) | limits.links.is_linked[: limits.count]
            for spacing in grid.looks:
                plan = best_of(grid.around(plan, spacing, is_open))
        return plan

    def _relinearise(self, plan: Floats, charges: Floats, table: Callable[[Floats], Floats]) -> Floats:
        """Until the true charged gain stops rising. A plan with a move that is no longer certain is left."""
        limits, zones, draws = self.limits, np.arange(len(plan)), np.random.default_rng(0)
        # A short list is cheap to polish, and in a long one some zone always has a little to gain.
        least_rise = min(_LEAST_RISE * len(plan), self._accuracy.tolerance)

        def judge(plan: Floats) -> tuple[Objective, float, bool]:
            objective = self.around(plan)
            values = objective.of(limits, zones, plan)
            merit = values.score.sum() + objective.gain_offset - charges @ objective.used(values)
            return objective, merit, bool(values.is_allowed.all())

        (objective, merit, is_allowed), moving = judge(plan), 1.0
        for _ in range(_MOST_ROUNDS):
            offered = np.where((draws.random(len(plan)) < moving)[:, None], table(plan), np.nan)
            menu = Menu.of(limits, objective, np.column_stack([offered, plan]))
            trial = menu.price[menu.best(charges)]
            if moving == 1 and np.array_equal(trial, plan):
                return plan
            judged = judge(trial)
            rise = judged[1] - merit
            if rise > 0 or not is_allowed:
                plan, (objective, merit, is_allowed) = trial, judged
                if moving == 1 and abs(rise) <= least_rise * abs(merit):
                    return plan
                moving = min(2 * moving, 1.0)
            elif (moving := moving / 2) < _LEAST_MOVING:
                return plan
        self._has_settled = False
        return plan

    def _retreat(self, plan: Floats, charges: Floats) -> Floats | None:
        """Takes moves back until all are certain and the limits are kept, by the true cross-price effects."""
        while not self.is_linear:
            menu = Menu.of(self.limits, self.around(plan), plan[:, None])
            if (place := menu.place_of(plan)) is not None and keeps_limits(menu, place):
                break
            chosen: np.ndarray | None = menu.best(charges)
            if self.is_shared:
                chosen = settle(menu, relax(menu, charges, self._accuracy.tolerance), self._accuracy)[0]
            if chosen is None:
                return None
            plan = menu.price[chosen]
        return plan
