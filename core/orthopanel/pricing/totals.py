"""Sums the rows' changes, with intervals that allow for shared errors and for having chosen the prices."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from orthopanel._base.arrays import Floats
from orthopanel.pricing.elasticities import Demand, Elasticities
from orthopanel.pricing.sales import MEASURES, Sales

# Three-point Gauss–Hermite: a normal error is ±√3 standard errors, each a sixth of the time, and else zero.
_NODE, _NODE_WEIGHT = math.sqrt(3), 1 / 6


def total_change(
    sales: Sales, demand: Demand, prices: Floats, measure: str, optimism: float
) -> dict[str, float | None]:
    """The sum over the rows that have an estimate. An end of the interval is None if it is unbounded.

    Each row is taken the same share λ of the way to its own interval's end. λ is the total's margin of error
    over the sum of the rows' margins: one if all share one error, and near zero for many unrelated ones.
    """
    log_change = sales.log_change(prices)
    changes = sales.change(measure, prices, log_change)
    known = np.isfinite(changes)
    if not known.any():
        return dict.fromkeys(("estimate", "low", "high"))
    estimate = float(changes[known].sum())
    later = np.where(known, changes + sales.worth(measure, sales.price), 0.0)
    below, above = (np.where(later != 0, each, 0.0) for each in sales.half_widths(prices))
    if not np.isfinite(below + above).all():
        return {"estimate": estimate, "low": None, "high": None}
    steps = sales.steps(prices)
    margin, critical = _margin(demand, [later * step for step in steps])
    if demand.pairs:
        margin = math.hypot(margin, demand.pairs.margin_of_total(later, steps[0]))
    # Sets for weak instruments are wider than the errors that the margin is made from, and widen it in step.
    of_rows = np.abs(later) @ (below + above) / 2
    if demand.own.shrinkage is None and sales.rivals is None:
        margins = np.hypot(demand.own.error * demand.own.critical, demand.own.unit_margin)
        of_rows = np.abs(later * steps[0]) @ np.nan_to_num(demand.own.of_rows(margins))
    share = margin / of_rows if of_rows > 0 else 0.0
    worse, better = np.where(later > 0, -below, above), np.where(later > 0, above, -below)
    low, high = (estimate + later @ np.expm1(share * each) for each in (worse, better))
    # exp() is convex: noise in a raw estimate raises it, and so would the true spread that an estimate hides.
    variance = ((below + above) / 2 / critical) ** 2
    hidden = demand.own.hidden_variance(steps[0], variance)
    shift = later @ (2 * hidden - variance) / 2 * max(1 - share**2, 0.0) - optimism
    # One wild estimate could make the shift exceed the loss with every row at its own worst.
    low = max(low + shift, estimate + later @ np.expm1(worse))
    return {
        "estimate": estimate,
        "low": float(min(low, estimate)),
        "high": float(max(high + shift, estimate)),
    }


def _margin(demand: Demand, amounts: list[Floats]) -> tuple[float, float]:
    """The margin of error of Σ amount · elasticity over both elasticities, and its critical value."""
    slopes = [each for each in (demand.own, demand.cross) if each]
    weights, rests, criticals = zip(
        *(each.errors_of_sum(own) for each, own in zip(slopes, amounts, strict=False)), strict=True
    )
    if demand.is_joint:
        variance = demand.covariance.variances(sum(weights[1:], weights[0]))[0]
    else:
        variance = sum(np.sqrt(max(demand.covariance.variances(each)[0], 0.0)) for each in weights) ** 2
    return max(criticals) * math.sqrt(max(variance + sum(rests), 0.0)), max(criticals)


def optimism_of_choosing(sales: Sales, demand: Demand, choose: Callable[[Sales], Floats]) -> dict[str, float]:
    """By how much prices that were chosen on noisy estimates look better on those estimates than they are.

    It is the bootstrap's: take the estimates for the truth, add errors, choose again, and compare the two
    values. A shrunk deviation is right on average whatever is then chosen, so only its centre gets an error.
    """
    optimism = dict.fromkeys(MEASURES, 0.0)
    slopes: dict[str, Elasticities | None] = {"own": demand.own, "cross": demand.cross}
    for name, slope in slopes.items():
        if slope is None:
            continue
        for node in (-_NODE, _NODE):
            error = node * np.nan_to_num(slope.of_rows(slope.unshrunk_error))
            noisy = replace(sales, **{name: getattr(sales, name).moved(error)})
            prices = choose(noisy)
            seeming, true = noisy.log_change(prices), sales.log_change(prices)
            for measure in MEASURES:
                excess = sales.change(measure, prices, seeming) - sales.change(measure, prices, true)
                optimism[measure] += _NODE_WEIGHT * float(np.nansum(excess))
    return optimism
