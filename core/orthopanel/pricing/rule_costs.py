"""What each rule costs: how much more the best plan would gain without it, the others kept.

A long list is searched again only in a sample of its linked sets, drawn in proportion to their revenue.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from orthopanel._base.arrays import Floats
from orthopanel.config.price_rules import PriceRules
from orthopanel.pricing.lattice import Lattice
from orthopanel.pricing.limits import Limits
from orthopanel.pricing.objective import SHARED_RULES, Objective
from orthopanel.pricing.search import BestPlan, Search, Thoroughness
from orthopanel.pricing.shared import Accuracy, relax

_LONG_LIST, _SAMPLE_ROWS, _FEWEST_SETS = 5_000, 3_000, 10
# This share of the sample is drawn by rows and not by revenue, since max_changes counts rows.
_BY_ROWS = 0.2
# Up to this many rows, one of them is a large share of the gain, so whole plans are compared. Beyond it, a
# mixture of plans is as good, and needs no integer program.
_FEW_ROWS = 40
_QUICK = Thoroughness(4_000, 32, 0, Accuracy(tolerance=1e-3, whole=60, nearby=(20, 80)))
_OPTIONAL = ("min_margin", "same_price", "keep_order", "gaps", "lock", "min_change", *SHARED_RULES)


@dataclass(frozen=True)
class Sample:
    limits: Limits
    objective: Objective
    rows: np.ndarray

    @classmethod
    def of(cls, limits: Limits, objective: Objective) -> "Sample":
        """The whole list, if it is short or has few linked sets."""
        rows = np.arange(len(limits.zone))
        if len(rows) <= _LONG_LIST:
            return cls(limits, objective, rows)
        member = limits.facts.linked_sets(limits.rules)
        sizes = np.bincount(member)
        of_revenue = np.bincount(member, objective.terms.revenue) / objective.revenue
        share = (1 - _BY_ROWS) * of_revenue + _BY_ROWS * sizes / len(rows)
        chance = np.minimum(share * max(_SAMPLE_ROWS * share.sum() / (share @ sizes), _FEWEST_SETS), 1.0)
        order = np.argsort(chance, kind="stable")
        is_drawn = np.empty(len(sizes), dtype=bool)
        is_drawn[order] = np.diff(np.floor(chance[order].cumsum() + 0.5), prepend=0.0) > 0
        rows = rows[is_drawn[member]]
        drawn = Limits(limits.rules, limits.facts.take(rows), limits.lattice)
        return cls(drawn, objective.sample(rows, 1 / chance[member[rows]]), rows)

    def matched(self, whole: Limits, objective: Objective, plan: Floats) -> "Sample":
        """With as much room under each shared limit, at the whole list's plan, as that has."""
        prices = self.limits.over_rows(np.fmin, plan[whole.zone[self.rows]])
        ours = self.objective.used(self.objective.of(self.limits, np.arange(len(prices)), prices))
        theirs = objective.used(objective.of(whole, np.arange(len(plan)), plan))
        offset = self.objective.usage_offset + theirs - ours
        return replace(self, objective=replace(self.objective, usage_offset=offset))

    def charges(self) -> Floats:
        """About what the whole list's shared limits are worth."""
        search = Search(self.limits, self.objective, _QUICK)
        return relax(search.menu(self.limits.repairs[0]), None, _QUICK.accuracy.tolerance).charges


def rule_costs(
    search: Search,
    outcome: BestPlan,
    objective: Objective | Callable[[Floats], Objective],
    own_precision: Lattice,
) -> tuple[dict[str, float | None], bool]:
    """Each rule's cost, or None if the search found no plan; and whether they come from a sample."""
    limits = search.limits
    linearised = search.around(outcome.plan)
    sample = Sample.of(limits, linearised).matched(limits, linearised, outcome.plan)
    is_short, charges = len(limits.zone) <= _FEW_ROWS, outcome.charges

    def best_gain(rules: PriceRules, lattice: Lattice) -> float:
        looser = Limits(rules, sample.limits.facts, lattice)
        if np.isinf(looser.bottom).any():
            return np.nan
        if is_short:
            found = Search(looser, objective, _QUICK).run(charges)
            return found.gain if found else np.nan
        quick = Search(looser, sample.objective, _QUICK)
        if not quick.is_shared:
            return quick.gain(quick.climb(looser.repairs[0], np.zeros(3))) - sample.objective.gain_offset
        menu = quick.menu(quick.climb(looser.repairs[0], charges))
        relaxed = relax(menu, charges, _QUICK.accuracy.tolerance)
        return relaxed.gain if relaxed.bound > -np.inf else np.nan

    with_all = outcome.gain if is_short else best_gain(limits.rules, limits.lattice)
    costs: dict[str, float | None] = {}
    for rule, rules, lattice in _looser_rules(limits, own_precision):
        cost = best_gain(rules, lattice) - with_all
        costs[rule] = None if np.isnan(cost) else float(cost) if cost > 1e-9 * abs(with_all) else 0.0
    return costs, len(sample.rows) < len(limits.zone)


def _looser_rules(limits: Limits, own_precision: Lattice) -> Iterator[tuple[str, PriceRules, Lattice]]:
    """Without any largest step, some prices would rise for ever. So that rule is only doubled."""
    rules, unset = limits.rules, PriceRules()
    changes: dict[str, object] = {"max_change": min(2 * rules.max_change, (1 + rules.max_change) / 2)}
    changes |= {"stay_in_range": False} if rules.stay_in_range else {}
    changes |= {"require": "expected"} if rules.require == "certain" else {}
    changes |= {
        rule: getattr(unset, rule) for rule in _OPTIONAL if getattr(rules, rule) != getattr(unset, rule)
    }
    for rule, value in changes.items():
        yield rule, rules.model_copy(update={rule: value}), limits.lattice
    if limits.lattice.rule:
        yield limits.lattice.rule, rules, own_precision
