"""What the rows sell at other prices.

ln(units / today's) = ε · ℓ + Σ χⱼ ℓⱼ over the other rows j of its market,     ℓ = ln(price / today's)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints, ratio

MEASURES = ("units", "revenue", "profit")


@dataclass(frozen=True)
class Slope:
    """For each row. NaN where it is not known."""

    estimate: Floats
    low: Floats
    high: Floats

    def moved(self, by: Floats) -> "Slope":
        return Slope(self.estimate + by, self.low + by, self.high + by)


class Rivals(Protocol):
    """The matrix χ of cross-price elasticities: whose units × whose price, with a zero diagonal.

    The search knows them only through this. An effect that is not known counts as zero.
    """

    @property
    def market(self) -> Ints:
        """Each row's, counted from zero. Rows of different markets do not affect each other."""

    def on_units(self, steps: Floats) -> Floats:
        """χℓ: each row's log change in units from the others' steps. `steps` may be rows × plans."""

    def on_sum(self, weights: Floats) -> Floats:
        """χ′w: the effect of each row's step on Σ weight · ln(units) over the others."""

    def margin_on_units(self, steps: Floats) -> Floats:
        """The half-width of the interval of `on_units`. It is negative if an error in χ lowers that."""

    def margin_on_sum(self, weights: Floats) -> Floats:
        """The half-width of the interval of `on_sum`."""


@dataclass(frozen=True)
class MeanOfOthers:
    """Each row answers the mean of the others' steps, with the elasticity `slope`."""

    slope: Slope
    market: Ints

    @cached_property
    def _members(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(self.market)), (self.market, np.arange(len(self.market)))))

    @cached_property
    def _shares(self) -> Floats:
        """1 / the number of other rows in each row's market, or 0 where there is none."""
        return ratio(np.ones(len(self.market)), (np.bincount(self.market) - 1).astype(float)[self.market])

    @cached_property
    def _each(self) -> Floats:
        return np.nan_to_num(self.slope.estimate) * self._shares

    @cached_property
    def _margin_of_each(self) -> Floats:
        return np.nan_to_num(self.slope.high - self.slope.estimate, posinf=np.inf, nan=0.0)

    def _sum_of_others(self, values: Floats) -> Floats:
        return (self._members @ values)[self.market] - values

    def mean(self, steps: Floats) -> Floats:
        return self._sum_of_others(steps) * self._shares

    def on_units(self, steps: Floats) -> Floats:
        return (self._sum_of_others(steps).T * self._each).T

    def on_sum(self, weights: Floats) -> Floats:
        return self._sum_of_others(weights * self._each)

    def margin_on_units(self, steps: Floats) -> Floats:
        return times(self._margin_of_each, self.mean(steps))

    def margin_on_sum(self, weights: Floats) -> Floats:
        """The rows' errors are taken to add up, as they do within one group."""
        margins = times(self._margin_of_each, np.abs(weights) * self._shares)
        is_unbounded = np.isinf(margins)
        finite = self._sum_of_others(np.where(is_unbounded, 0.0, margins))
        return np.where(self._sum_of_others(is_unbounded * 1.0) > 0, np.inf, finite)


@dataclass(frozen=True)
class Sales:
    price: Floats
    units: Floats
    cost: Floats | None
    own: Slope
    # Without cross-price effects, `cross` is zero and all rows are in market 0.
    cross: Slope
    market: Ints
    has_cross: bool
    # Between the errors of a row's two elasticities. NaN takes the worst.
    correlation: Floats
    # How far from `own` another credible estimate lies. A certain gain must hold there too.
    other_estimate: float = 0.0
    # Cross-price effects pair by pair. They take the place of `cross`, which is then zero.
    pairs: Rivals | None = None

    @cached_property
    def rivals(self) -> Rivals | None:
        return self.pairs or (MeanOfOthers(self.cross, self.market) if self.has_cross else None)

    def steps(self, prices: Floats) -> tuple[Floats, Floats]:
        """Each row's ℓ, and the mean of the others' that `cross` multiplies."""
        own = np.log(prices / self.price)
        return own, self.rivals.mean(own) if isinstance(self.rivals, MeanOfOthers) else np.zeros(len(own))

    def log_change(self, prices: Floats) -> Floats:
        """NaN where it depends on an elasticity that is not known."""
        own, others = self.steps(prices)
        of_rivals = self.pairs.on_units(own) if self.pairs else times(self.cross.estimate, others)
        return times(self.own.estimate, own) + of_rivals

    def half_widths(self, prices: Floats) -> tuple[Floats, Floats]:
        """How far below and above `log_change` its interval reaches."""
        step = np.log(prices / self.price)
        ends = np.array([times(end - self.own.estimate, step) for end in (self.own.low, self.own.high)])
        below, above = -ends.min(axis=0), ends.max(axis=0)
        if self.rivals is None:
            return below, above
        own, cross = above * np.sign(step), self.rivals.margin_on_units(step)
        shared = np.where(np.isnan(self.correlation), np.abs(own * cross), self.correlation * own * cross)
        half = np.sqrt(np.maximum(own**2 + cross**2 + 2 * shared, 0.0))
        return half, half

    def worth(self, measure: str, prices: Floats) -> Floats:
        """What today's units would bring in at these prices."""
        if measure == "profit":
            return self.units * (prices - (np.nan if self.cost is None else self.cost))
        return self.units * prices if measure == "revenue" else self.units

    def change(self, measure: str, prices: Floats, log_change: Floats) -> Floats:
        with np.errstate(over="ignore"):
            later = times(np.exp(log_change), self.worth(measure, prices))
        return np.where(np.isnan(log_change), np.nan, later) - self.worth(measure, self.price)


def times(slope: Floats, step: Floats) -> Floats:
    """No step is no change, even where the slope is unknown or unbounded."""
    return np.multiply(slope, step, out=np.zeros(len(step)), where=step != 0)
