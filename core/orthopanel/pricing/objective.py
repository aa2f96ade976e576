"""What a zone gains at a price, and what it uses of the limits that all rows share.

Cross-price effects are linearised around one plan. With ℓ a row's log step, u its units at that plan's other
prices and a the effect of its step on the others' objective, its gain is then

    u · e^(εℓ) · (p − c) − u · (today's p − c) + aℓ

and the sum over the rows, with a constant, is exact at that plan.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.compiled import kernel
from orthopanel.config.price_rules import PriceRules
from orthopanel.pricing.limits import Limits
from orthopanel.pricing.links import TOLERANCE
from orthopanel.pricing.sales import Sales

SHARED_RULES = ("max_changes", "max_index_change", "max_units_loss")
# As elasticities of revenue. A row that must move without an elasticity moves least, and no doubt counts for
# more. A row that sells nothing has no gain to go by, and stays if it can.
_WITHOUT_ESTIMATE, _MOST_DOUBT, _WITHOUT_SALES = 10.0, 100.0, 1e-6
_ROUNDING = 1e-13


class RowTerms(NamedTuple):
    """For each row. All but the prices and elasticities are amounts, which a sample's weight multiplies."""

    price: Floats
    log_price: Floats
    cost: Floats
    own: Floats
    own_low: Floats
    own_high: Floats
    units: Floats
    # The effect of its step on the others' objective, that effect's margin of error, and that on their units.
    pull: Floats
    doubt: Floats
    pull_on_units: Floats
    # What a step costs in the search alone.
    reluctance: Floats
    revenue: Floats
    rows: Floats


_FIRST_AMOUNT = RowTerms._fields.index("units")


@dataclass(frozen=True)
class Values:
    """For each of some prices."""

    gain: Floats
    # What the search raises: the gain, less its doubt where a move is forced.
    score: Floats
    # `SHARED_RULES` × prices: the rows that change, the change in the index, and the share of units lost.
    usage: Floats
    is_allowed: Flags

    def charged(self, charges: Floats) -> Floats:
        """The score, if a unit of each shared limit costs `charges`."""
        return self.score - np.einsum("r,rp->p", charges, self.usage) if charges.any() else self.score

    def take(self, which: Ints) -> "Values":
        return Values(*(each.take(which, axis=-1) for each in vars(self).values()))


@dataclass(frozen=True)
class Objective:
    terms: RowTerms
    is_known: Flags
    # Today's totals over the whole list.
    revenue: float
    units: float
    # What a plan gains, and uses of each shared limit, besides the sum over these rows.
    gain_offset: float
    usage_offset: Floats

    @classmethod
    def around(cls, prices: Floats, sales: Sales, rules: PriceRules) -> "Objective":
        nothing, is_known = np.zeros(len(prices)), np.isfinite(sales.own.estimate)
        cost = sales.cost if rules.objective == "profit" and sales.cost is not None else nothing
        ends = sales.own.low + min(sales.other_estimate, 0.0), sales.own.high + max(sales.other_estimate, 0.0)
        own, low, high = (np.where(is_known, each, 0.0) for each in (sales.own.estimate, *ends))
        revenue, units, pull, doubt, pull_on_units = sales.units * sales.price, sales.units, *[nothing] * 3
        steps = np.log(prices / sales.price)
        if rivals := sales.rivals:
            units = sales.units * np.exp(rivals.on_units(steps))
            later = units * np.exp(own * steps)
            pull, pull_on_units = rivals.on_sum(later * (prices - cost)), rivals.on_sum(later)
            doubt = rivals.margin_on_sum(np.abs(sales.units * (sales.price - cost)))
        idle = _WITHOUT_SALES * (revenue.mean() or 1.0)
        reluctance = np.where(revenue > 0, _WITHOUT_ESTIMATE * revenue * ~is_known, idle)
        amounts = units, pull, doubt, pull_on_units, reluctance, revenue, nothing + 1
        columns = sales.price, np.log(sales.price), cost, own, low, high, *amounts
        total_units = float(sales.units.sum()) or 1.0
        return cls(
            # Copies, since read-only arrays would need the kernel compiled anew.
            RowTerms(*(np.require(each, float, ["C", "W"]) for each in columns)),
            is_known,
            float(revenue.sum()) or 1.0,
            total_units,
            float(((units - sales.units) * (sales.price - cost) - pull * steps).sum()),
            np.array([0.0, 0.0, (sales.units - units + pull_on_units * steps).sum() / total_units]),
        )

    def used(self, values: Values) -> Floats:
        """What a whole plan with these values uses of each shared limit."""
        return values.usage.sum(axis=1) + self.usage_offset

    def sample(self, rows: Ints, weights: Floats) -> "Objective":
        """These rows, each standing for `weights` of them."""
        terms = (
            each[rows] * (weights if place >= _FIRST_AMOUNT else 1.0) for place, each in enumerate(self.terms)
        )
        return replace(self, terms=RowTerms(*terms), is_known=self.is_known[rows])

    def of(self, limits: Limits, zones: Ints, prices: Floats) -> Values:
        """The prices are taken to be within the zones' bounds."""
        is_forced, must_be_certain = limits.is_forced, limits.rules.require == "certain"
        is_known = limits.over_rows(np.logical_and, self.is_known)
        zoning = _Zoning(limits.order, limits.starts, is_forced, is_known, limits.least_step, TOLERANCE)
        gain, score, usage, is_allowed = _value(self.terms, zoning, zones, prices, must_be_certain)
        usage[1:] /= np.array([[self.revenue], [self.units]])
        return Values(gain, score, usage, is_allowed)


class _Zoning(NamedTuple):
    order: Ints
    starts: Ints
    is_forced: Flags
    is_known: Flags
    least_step: float
    tolerance: float


@kernel
def _value(
    terms: RowTerms, zoning: _Zoning, zones: Ints, prices: Floats, must_be_certain: bool
) -> tuple[Floats, Floats, Floats, Flags]:
    gains, scores, usage = np.empty(len(prices)), np.empty(len(prices)), np.empty((3, len(prices)))
    is_allowed = np.empty(len(prices), np.bool_)
    for place in range(len(prices)):
        zone, price, log_price = zones[place], prices[place], math.log(prices[place])
        gain = risk = penalty = size = changes = index = lost = 0.0
        is_large_enough = True
        for entry in range(zoning.starts[zone], zoning.starts[zone + 1]):
            row = zoning.order[entry]
            change, step = price / terms.price[row] - 1, log_price - terms.log_price[row]
            if abs(change) <= 2 * zoning.tolerance:
                continue
            is_large_enough &= abs(change) >= zoning.least_step - zoning.tolerance
            units = terms.units[row] * math.exp(terms.own[row] * step)
            later, today = (
                units * (price - terms.cost[row]),
                terms.units[row] * (terms.price[row] - terms.cost[row]),
            )
            gain += later - today + terms.pull[row] * step
            size += abs(today)
            changes += terms.rows[row]
            index += terms.revenue[row] * change
            lost += terms.units[row] - units - terms.pull_on_units[row] * step
            penalty += terms.reluctance[row] * abs(step)
            if must_be_certain:
                worst = terms.own_low[row] if later * step > 0 else terms.own_high[row]
                doubt = terms.doubt[row] * abs(step)
                doubt += later * (1 - math.exp((worst - terms.own[row]) * step)) if later else 0.0
                risk += doubt
                if zoning.is_forced[zone]:
                    penalty += min(doubt, _MOST_DOUBT * terms.revenue[row] * abs(step))
        gains[place], scores[place] = gain, gain - penalty - _ROUNDING * size
        usage[0, place], usage[1, place], usage[2, place] = changes, index, lost
        is_certain = gain - risk > _ROUNDING * size
        may_move = zoning.is_forced[zone] or (zoning.is_known[zone] and (is_certain or not must_be_certain))
        is_allowed[place] = changes == 0 or (is_large_enough and may_move)
    return gains, scores, usage, is_allowed
