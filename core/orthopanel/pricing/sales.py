"""What the rows sell at other prices.

ln(units / today's) = ε · ℓ + χ · (the mean of ℓ over the others in its market),     ℓ = ln(price / today's)
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthopanel._base.arrays import Floats, Ints

MEASURES = ("units", "revenue", "profit")


@dataclass(frozen=True)
class Slope:
    """For each row. NaN where it is not known."""

    estimate: Floats
    low: Floats
    high: Floats

    def moved(self, by: Floats) -> "Slope":
        return Slope(self.estimate + by, self.low + by, self.high + by)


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

    @cached_property
    def share_of_others(self) -> Floats:
        """1 / the number of other rows in each row's market, or 0 where there is none."""
        others = (np.bincount(self.market)[self.market] - 1) * self.has_cross
        return np.divide(1.0, others, out=np.zeros(len(others)), where=others > 0)

    def steps(self, prices: Floats) -> tuple[Floats, Floats]:
        """Each row's ℓ, and the mean of the others'."""
        own = np.log(prices / self.price)
        return own, (np.bincount(self.market, own)[self.market] - own) * self.share_of_others

    def log_change(self, prices: Floats) -> Floats:
        own, others = self.steps(prices)
        return times(self.own.estimate, own) + times(self.cross.estimate, others)

    def half_widths(self, prices: Floats) -> tuple[Floats, Floats]:
        """How far below and above `log_change` its interval reaches."""
        step, others = self.steps(prices)
        ends = np.array([times(end - self.own.estimate, step) for end in (self.own.low, self.own.high)])
        below, above = -ends.min(axis=0), ends.max(axis=0)
        if not self.has_cross:
            return below, above
        own, cross = above * np.sign(step), times(self.cross.high - self.cross.estimate, others)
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
