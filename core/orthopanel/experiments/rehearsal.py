"""Sorts clusters into strata of similar ones, draws the arms, and rehearses the test on past periods."""

import math
from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Floats, Ints, ratio, sum_by
from orthopanel.data.columns.keys import Timeline
from orthopanel.experiments.contrast import PeriodEffects, choose_cells, members_of
from orthopanel.experiments.sales import UnitSales, baseline_periods

# Two for each arm. Strata of three would match more closely, but leave a fifth fewer degrees of freedom.
STRATUM = 6
_PATTERNS = 3
# Past windows overlap by half, so twelve of eight weeks cover a year. A large panel needs fewer, and takes
# only as many as hold this many rows.
_MOST_WINDOWS, _FEWEST_WINDOWS, _ROWS_IN_WINDOWS = 12, 2, 1_500_000


def match(paths: Floats, size: Floats, block: Ints) -> Ints:
    """Each cluster's stratum. No stratum spans two blocks.

    `paths` is clusters × periods, of log sales beyond the common ones. Clusters are halved again and again,
    by their log `size` or by one of the paths' principal components, whichever differs most among them.
    """
    centred = paths - paths.mean(axis=0)
    patterns = centred @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :_PATTERNS]
    features = np.column_stack([size / (size.std() or 1.0), patterns / (patterns[:, 0].std() or 1.0)])
    stratum, count = np.empty(len(block), np.int64), 0
    waiting = np.split(np.argsort(block, kind="stable"), np.bincount(block).cumsum()[:-1])[::-1]
    while waiting:
        members = waiting.pop()
        if len(members) < 2 * STRATUM:
            stratum[members], count = count, count + bool(len(members))
            continue
        own = features[members]
        ordered = members[np.argsort(own[:, own.var(axis=0).argmax()], kind="stable")]
        waiting += np.split(ordered, [len(members) // (2 * STRATUM) * STRATUM])[::-1]
    return stratum


def draw_arms(stratum: Ints, seed: int) -> Ints:
    """−1, 0 or 1 for each cluster, dealt in turn to a random order, so that every stratum has all three."""
    rng = np.random.default_rng(seed)
    arms = np.empty(len(stratum), np.int64)
    arms[np.lexsort((rng.random(len(stratum)), stratum))] = np.resize(
        rng.permutation([-1, 0, 1]), len(stratum)
    )
    return arms


def history_needed(timeline: Timeline, periods: int, longest: int) -> int:
    """The periods in which to rehearse a test of `periods` in every window, and one of `longest` in some."""
    return baseline_periods(timeline, longest) + longest + (_MOST_WINDOWS - 1) * max(periods // 2, 1)


@dataclass(frozen=True)
class PastSales:
    """The units that a test would move, up to its start. `block` has an entry for each cluster."""

    sales: UnitSales
    cluster: Ints
    cell: Ints
    block: Ints

    @classmethod
    def of(cls, sales: UnitSales, by: str, groups: list[str]) -> "PastSales":
        cluster = sales.codes([by])
        cells, first = choose_cells(sales, cluster, groups), np.unique(cluster, return_index=True)[1]
        whole = [name for name in cells if sales.codes([by, name]).max() == cluster.max()]
        return cls(sales, cluster, sales.codes(cells), sales.codes(whole)[first])

    def rehearse(self, start: int, baseline: int, periods: int, elasticity: float) -> tuple[Ints, float]:
        """The strata for a test at the place `start`; and the variance of its estimate times that of z.

        The variance is over all draws of the arms, had the test run for `periods` and moved nothing else.
        """
        sales, members = self.sales.part(None, start - baseline, start + periods), members_of(self.cluster)
        effects, before = PeriodEffects([self.cell], True), start - sales.first
        fitted = effects.fit(sales)
        priced = fitted.weight * np.isfinite(sales.log_price)
        left = fitted.score - elasticity * priced * effects.removed_from(
            np.nan_to_num(sales.log_price), priced
        )
        totals, weights = (members @ each[:, :before] for each in (left, fitted.weight))
        paths = ratio(totals - weights * ratio(totals.sum(axis=1), weights.sum(axis=1))[:, None], weights)
        stratum = match(paths, np.log1p(members @ sales.sold[:, :before].sum(axis=1)), self.block)
        earlier, later = fitted.weight[:, :before].sum(axis=1), fitted.weight[:, before:].sum(axis=1)
        score, size = (
            members @ left[:, before:].sum(axis=1),
            members @ ratio(earlier * later, earlier + later),
        )
        score -= size * ratio(sum_by(stratum, score), sum_by(stratum, size))[stratum]
        count = np.bincount(stratum)[stratum].astype(float)
        return stratum, float(ratio(score**2 @ ratio(count, count - 1), size.sum() ** 2, np.nan))

    def variance(self, baseline: int, periods: int, elasticity: float) -> float:
        """The mean of `rehearse` over past windows. A history too short for one rehearses a shorter test."""
        first, stop = self.sales.first, self.sales.stop
        periods = min(periods, (stop - first) // 2)
        last, stride = stop - periods, max(periods // 2, 1)
        earliest = max(min(first + baseline, last), last - (_MOST_WINDOWS - 1) * stride)
        affordable = max(_ROWS_IN_WINDOWS // (len(self.cell) * (baseline + periods)), _FEWEST_WINDOWS)
        starts = np.linspace(last, earliest, min(affordable, (last - earliest) // stride + 1)).round()
        found = np.array([self.rehearse(int(each), baseline, periods, elasticity)[1] for each in starts])
        return float(np.mean(found[np.isfinite(found)])) if np.isfinite(found).any() else math.inf
