"""From rules to a plan that keeps them all, with the reasons for it and what the rules cost."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from orthopanel._base.arrays import Flags, Floats
from orthopanel._base.notices import Notice
from orthopanel.config.price_rules import PriceRules
from orthopanel.errors import OrthopanelError
from orthopanel.pricing import reasons
from orthopanel.pricing.combinations import best_combination
from orthopanel.pricing.conflicts import broken_rules, consistent_limits, idle_rule_warnings, refuse_conflict
from orthopanel.pricing.lattice import find_lattice
from orthopanel.pricing.limits import RowFacts
from orthopanel.pricing.menu import Menu
from orthopanel.pricing.objective import SHARED_RULES, Objective
from orthopanel.pricing.price_list import PriceList
from orthopanel.pricing.rule_costs import Sample, rule_costs
from orthopanel.pricing.sales import Sales
from orthopanel.pricing.search import BestPlan, Search

SEARCH_FIELDS = ("rule_costs", "rule_costs_sampled", "best_possible")
# A plan that may be further than this share from the best gain is warned of.
_NOTABLE_GAP = 0.05
# With more zones than this, a rough search for the multipliers saves time in the full one.
_QUICK_START = 300


@dataclass(frozen=True)
class Recommendation:
    # For each row.
    prices: Floats
    limited_by: np.ndarray
    # Whether the intervals leave open which way today's price should go, and whether finding out could pay.
    is_unsure: Flags
    is_worth_testing: Flags
    # The summary's `SEARCH_FIELDS`.
    summary: dict[str, Any]
    notes: list[Notice]
    warnings: list[Notice]
    search: Search
    outcome: BestPlan

    def under(self, sales: Sales) -> Floats:
        """The prices under slightly different elasticities, from one round at the same charges."""
        limits, grid, plan = self.search.limits, self.search.grid, self.outcome.plan
        # Near the plan, or over to today's price or a bound.
        near = grid.around(plan, grid.looks[0]) if grid.looks else grid.wide
        table = np.column_stack([near, plan, limits.bottom, limits.top, limits.nearest_to_today])
        menu = Menu.of(limits, Objective.around(self.prices, sales, limits.rules), table)
        return limits.of_rows(menu.price[menu.best(self.outcome.charges)])


def recommend(
    sales: Sales, rules: PriceRules, facts: RowFacts, listed: PriceList, of_run: Floats
) -> Recommendation:
    """`of_run` are the run's own prices. Rows that are held on the way are added to `listed.holds`."""
    believed = sales.price[facts.is_believed]
    lattice, notes = find_lattice(rules, believed, of_run)
    around = partial(Objective.around, sales=sales, rules=rules)
    objective = around if sales.rivals else around(sales.price)
    while True:
        limits = consistent_limits(rules, facts, lattice, listed)
        search = Search(limits, objective)
        if outcome := _best(search, sales):
            break
        _refuse_forced_moves(search, sales, listed)
    prices = limits.of_rows(outcome.plan)
    if broken := _broken(search, sales, prices):
        raise OrthopanelError(
            f"The plan breaks {', '.join(broken)}, so it is not given. This is a bug in orthopanel."
        )
    linearised = search.around(outcome.plan)
    limited_by = reasons.limiting_rules(limits, linearised, outcome.plan, outcome.charges)
    is_unsure = reasons.has_no_sure_direction(limits, linearised)
    is_open = (is_unsure | (limited_by == "require")) & (outcome.plan == limits.today)
    is_open &= ~limits.over_rows(np.logical_or, limits.facts.is_locked | limits.facts.is_held)
    is_open[is_open] = ~reasons.is_near_best(limits, linearised, np.flatnonzero(is_open))
    unrounded = rules.model_copy(update={"endings": [], "round_to": None})
    costs, is_sampled = rule_costs(search, outcome, objective, find_lattice(unrounded, believed, of_run)[0])
    gap = outcome.gap / max(abs(outcome.gain + outcome.gap), abs(outcome.gain)) if outcome.gap else 0.0
    best = {"bound": outcome.gain + outcome.gap, "gap": gap, "proven": outcome.is_proven}
    summary = dict(zip(SEARCH_FIELDS, (costs, is_sampled, best), strict=True))
    warnings = [*idle_rule_warnings(rules, facts), *_search_warnings(outcome, gap)]
    of_rows = limited_by[limits.zone], is_unsure[limits.zone], is_open[limits.zone]
    return Recommendation(prices, *of_rows, summary, notes, warnings, search, outcome)


def _best(search: Search, sales: Sales) -> BestPlan | None:
    limits, near = search.limits, None
    if search.is_shared and limits.count > _QUICK_START:
        near = Sample.of(limits, search.around(limits.repairs[0])).charges()
    outcome = search.run(near)
    if sales.rivals is None or limits.rules.require == "certain":
        return outcome
    start = outcome.plan if outcome else limits.repairs[0]
    plan, is_proven = best_combination(search, sales, sales.rivals, start)
    if _broken(search, sales, limits.of_rows(plan)):
        return outcome
    charges = outcome.charges if outcome else np.zeros(3)
    tried = BestPlan(plan, search.gain(plan), 0.0, is_proven, charges)
    if is_proven:
        return tried
    if outcome and np.array_equal(plan, start):
        return outcome
    again = search.run(charges, plan)
    if again is None or again.gain < tried.gain:
        return replace(tried, gap=max(outcome.gain + outcome.gap - tried.gain, 0.0) if outcome else 0.0)
    return again


def _broken(search: Search, sales: Sales, prices: Floats) -> list[str]:
    units_change = np.nansum(sales.change("units", prices, sales.log_change(prices)))
    return broken_rules(search.limits, prices, sales.units, float(units_change))


def _refuse_forced_moves(search: Search, sales: Sales, listed: PriceList) -> None:
    """Today's prices keep every shared limit, so only the moves that other rules force can break one."""
    limits = search.limits
    forcing = _broken(search, sales, sales.price)
    passed = _broken(search, sales, limits.of_rows(limits.repairs[0])) or [
        rule for rule in SHARED_RULES if getattr(limits.rules, rule) is not None
    ]
    detail = (
        f"today's prices break {' and '.join(forcing)}, and no plan was found that mends that within "
        f"{' and '.join(f'{rule}: {getattr(limits.rules, rule):g}' for rule in passed)}"
    )
    refuse_conflict(listed, limits.is_forced[limits.zone], [*forcing, *passed], detail)


def _search_warnings(outcome: BestPlan, gap: float) -> list[Notice]:
    warnings = []
    if not outcome.has_settled:
        message = (
            "Some prices still moved each other when the search stopped. The plan keeps every rule, but a "
            "slightly better one may exist."
        )
        warnings.append(Notice("not_converged", message))
    if gap > _NOTABLE_GAP:
        message = (
            f"The plan keeps every rule, but may fall {gap:.0%} short of the best one. A shared limit that "
            "leaves almost no room is hard to fill with rounded prices."
        )
        warnings.append(Notice("far_from_best", message))
    return warnings
