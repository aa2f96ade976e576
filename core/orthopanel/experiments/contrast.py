"""The elasticity that an assignment shows, with errors from the assignment itself.

    E units = exp(a unit's effect + an item's effect in the period + a stratum's in the period + γ z)

z is the assigned log change during the test, and zero otherwise. It instruments the log price x that was
charged. With z̃ for what the effects leave of z, the moment is that of `design/moment.py` under the log link:

    Σ w z̃ (ỹ − ε x̃) = 0,     ỹ the working outcome

Its scores are summed by the values that were assigned, here called clusters.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints, ratio, sum_by
from orthopanel.effects.bootstrap import critical_value, two_sided_p
from orthopanel.effects.weak_sets import anderson_rubin
from orthopanel.experiments.sales import UnitSales

# Sales vary by about 45% beyond the noise of counting, and the two are equal at a mean of five sales. Rows
# are weighted by the inverse of the sum, so that fast sellers count alike and slow ones for less.
_EVEN_SALES = 5.0
# Of a sweep's mean squared change. What is left moves the estimate only in the second order.
_SETTLED, _MOST_SWEEPS = 1e-8, 200
# γ z is found again until it moves by less than this. One linear step is then exact to four digits.
_NEAR, _MOST_ROUNDS = 0.02, 8
# A group has its own effects in each period if that leaves this many clusters to compare.
_CLUSTERS_OF_A_GROUP = 6
# An item did not move if its prices followed the plan less than half as far as is usual, by this many errors.
_ERRORS_OF_UNMOVED = 3.0
# With fewer degrees of freedom, the clusters say next to nothing about an error.
_LEAST_DOF = 1.5
_ROUNDING = 1e-12


def members_of(codes: Ints) -> sparse.csr_array:
    """Levels × entries, to sum the rows of a table by level."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _pairs(first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    """Each entry's pair, and each pair's two codes."""
    size = int(second.max(initial=0)) + 1
    keys, pair = np.unique(first.astype(np.int64) * size + second, return_inverse=True)
    return pair, keys // size, keys % size


def choose_cells(sales: UnitSales, cluster: Ints, groups: Sequence[str]) -> list[str]:
    """The columns within which clusters are compared: the item in a test of stores, and then any groups."""
    keys, chosen = [*sales.place_columns, *sales.item_columns], list[str]()
    for name in dict.fromkeys([*keys, *groups]):
        cell = sales.codes([*chosen, name])
        clusters = np.bincount(_pairs(cell, cluster)[1])[cell].mean()
        if clusters >= (2 if name in keys else min(_CLUSTERS_OF_A_GROUP, cluster.max() + 1)):
            chosen.append(name)
    return chosen


class PeriodEffects:
    """An effect in each period for each level of some groupings of units, and perhaps for each unit."""

    def __init__(self, groupings: list[Ints], of_units: bool) -> None:
        self._groupings, self._of_units = [(codes, members_of(codes)) for codes in groupings], of_units

    def removed_from(self, values: Floats, weight: Floats) -> Floats:
        """The residuals of weighted least squares, by alternating means."""
        left, of_units = values.copy(), weight.sum(axis=1)
        totals = [members @ weight for _, members in self._groupings]
        for _ in range(_MOST_SWEEPS):
            if self._of_units:
                left -= ratio(np.einsum("ut,ut->u", weight, left), of_units)[:, None]
            change = 0.0
            for (codes, members), total in zip(self._groupings, totals, strict=True):
                means = ratio(members @ (weight * left), total)
                left -= means[codes]
                change += float((total * means**2).sum())
            if change <= _SETTLED * np.einsum("ut,ut,ut->", weight, left, left):
                break
        return left

    def fit(self, sales: UnitSales, start: Floats | None = None) -> "FittedSales":
        """Scales the means `start` until Σ (sold − mean) / (mean + k) is zero for each effect."""
        sold, even = sales.sold, _EVEN_SALES * sales.least_sale[:, None]
        mean = sales.is_known.astype(float) if start is None else start.copy()
        for _ in range(_MOST_SWEEPS):
            if self._of_units:
                weight = 1 / (mean + even)
                mean *= ratio(*(np.einsum("ut,ut->u", weight, each) for each in (sold, mean)))[:, None]
            change = total = 0.0
            for codes, members in self._groupings:
                weight = 1 / (mean + even)
                seen, expected = members @ (weight * sold), members @ (weight * mean)
                factor = ratio(seen, expected)
                mean *= factor[codes]
                change, total = change + float((expected * (factor - 1) ** 2).sum()), expected.sum()
            if change <= _SETTLED * total:
                break
        scale = 1 / (mean + even)
        return FittedSales(mean, (sold - mean) * scale, mean * (sold + even) * scale**2)


@dataclass(frozen=True)
class FittedSales:
    """Units × periods: the fitted sales, w ỹ, and w, which is how fast w ỹ falls as the log mean rises."""

    mean: Floats
    score: Floats
    weight: Floats


@dataclass(frozen=True)
class Assigned:
    """For each unit: its cluster, its cluster's stratum, its cell, and whether the plan was to move it."""

    cluster: Ints
    stratum: Ints
    cell: Ints
    in_scope: Flags
    # Units × periods: z.
    step: Floats
    has_baseline: bool

    @cached_property
    def groupings(self) -> list[Ints]:
        groupings = [self.cell, *([self.stratum] if self.stratum.any() else [])]
        return [_pairs(codes, self.in_scope * 1)[0] for codes in groupings]


@dataclass(frozen=True)
class ArmContrast:
    """Each unit's sums over its periods. Every estimate is a ratio of weighted sums of these."""

    cluster: Ints
    # Σ w z̃ ỹ, Σ w z̃ x̃ and Σ w z̃²; and Σ w z̃ over the test's periods.
    sales: Floats
    price: Floats
    size: Floats
    exposure: Floats
    # Whether the prices of the unit's item moved; and whether they did in the other clusters, which decides
    # if it counts. Its own prices must not, or those that moved by chance would bring their promotions in.
    moved: Flags
    counts: Flags
    # The share of its cell, and of its stratum, that the unit's cluster makes up: 2 × units or 1 × units.
    leverage: Floats

    def estimates(self, level: float, weight: Floats | Flags, group: Ints | None = None) -> pl.DataFrame:
        """For each group: Σ weight · sales / Σ weight · price over its units, and the two effects of z.

        `low` and `high` are Anderson and Rubin's. Where those are unbounded there is no estimate.
        """
        group = np.zeros(len(weight), np.int64) if group is None else group
        pair, of_pair, cluster = _pairs(group, self.cluster)
        sales, price, size = (sum_by(pair, weight * each) for each in (self.sales, self.price, self.size))
        reach = sum_by(pair, np.abs(weight) * self.size)
        share = ratio(reach, sum_by(of_pair, reach)[of_pair])
        # Fitting shrinks a cluster's score by its leverage, in the effects and in the estimate.
        leverage = ratio(sum_by(pair, np.abs(weight) * self.size * self.leverage.max(axis=0)), reach)
        retained = np.maximum(1 - leverage - share, 0.1)
        dof = ratio(sum_by(of_pair, share * retained), sum_by(of_pair, share**2))
        total_sales, total_price, total_size = (sum_by(of_pair, each) for each in (sales, price, size))
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate = ratio(total_sales, total_price, np.nan)
            follows, answers = (ratio(each, total_size, np.nan) for each in (total_price, total_sales))
            scores = (sales - estimate[of_pair] * price) / total_price[of_pair]
            # A contrast of two sets of items has no one size, and its own clusters' prices differ little.
            usual = np.where(weight.min() < 0, total_price[of_pair] * share, follows[of_pair] * size)
            shifts = (price - usual) / total_price[of_pair]
            ss, st, tt = (
                sum_by(of_pair, np.nan_to_num(a * b) / retained)
                for a, b in ((scores, scores), (scores, shifts), (shifts, shifts))
            )
            dof = np.where(dof >= _LEAST_DOF, dof, np.nan)
            squared = critical_value(1 - level, np.nan_to_num(dof, nan=1.0)) ** 2
            low, high = estimate + anderson_rubin(squared * ss, squared * st, squared * tt)[:2]
            has_estimate = np.isfinite(low + dof) & (np.abs(total_price) > 1e-6 * sum_by(of_pair, reach))

            def error_of(values: Floats, slope: Floats) -> Floats:
                squares = sum_by(of_pair, np.nan_to_num(values - slope[of_pair] * size) ** 2 / retained)
                return np.where(np.isfinite(dof), np.sqrt(squares) / total_size, np.nan)

            columns = {"estimate": estimate, "std_error": np.sqrt(ss), "low": low, "high": high}
            columns["p_value"] = two_sided_p(answers / error_of(sales, answers), np.nan_to_num(dof, nan=1.0))
            columns["deviation_error"] = self._deviation_errors(weight, of_pair, cluster, scores)
            columns = {name: np.where(has_estimate, each, np.nan) for name, each in columns.items()}
            columns |= {"degrees_of_freedom": dof, "compliance": follows, "sales_effect": answers}
            columns |= {"compliance_error": error_of(price, follows), "sales_error": error_of(sales, answers)}
        return pl.DataFrame(
            {name: np.where(np.isfinite(x), x, np.nan) for name, x in columns.items()}
        ).fill_nan(None)

    def _deviation_errors(self, weight: Floats | Flags, group: Ints, cluster: Ints, scores: Floats) -> Floats:
        """Of each group's estimate less the overall one, from which a cluster's common shock has gone."""
        sales, price = (sum_by(self.cluster, weight * each) for each in (self.sales, self.price))
        overall = (sales - sales.sum() / price.sum() * price) / price.sum()
        scores = np.nan_to_num(scores)
        squares = sum_by(group, scores * (scores - 2 * overall[cluster])) + overall @ overall
        clusters = sum_by(group, scores != 0)
        return np.sqrt(np.maximum(squares, 0.0) * ratio(clusters, np.maximum(clusters - 2, 0), np.nan))


def contrast_arms(sales: UnitSales, assigned: Assigned) -> ArmContrast:
    effects, step = PeriodEffects(assigned.groupings, assigned.has_baseline), assigned.step
    has_price, log_price = np.isfinite(sales.log_price) & sales.is_known, np.nan_to_num(sales.log_price)
    fitted, slope = effects.fit(sales), np.zeros(len(step))
    for _ in range(_MOST_ROUNDS):
        weight, priced = fitted.weight, fitted.weight * has_price
        left = effects.removed_from(step, weight)
        size = np.einsum("ut,ut,ut->u", weight, left, left)
        size *= size.sum() > _ROUNDING * np.einsum("ut,ut,ut->", weight, step, step)
        answer = np.einsum("ut,ut->u", left, fitted.score) + slope * size
        # A period without a sale often has no price, so the first stage has its own rows.
        of_prices = left if np.array_equal(priced, weight) else effects.removed_from(step, priced)
        price, price_size = (
            np.einsum("ut,ut,ut->u", priced, of_prices, each)
            for each in (effects.removed_from(log_price, priced), of_prices)
        )
        moved, counts = _find_moved(assigned, price, price_size)
        change = moved * ratio(answer[moved].sum(), size[moved].sum()) - slope
        if np.abs(change).max() * np.ptp(step) < _NEAR:
            break
        fitted, slope = effects.fit(sales, fitted.mean * np.exp(change[:, None] * step)), slope + change
    kind = moved * 1
    follows, spread = (ratio(sum_by(kind, each), sum_by(kind, price_size))[kind] for each in (price, size))
    of_units, leverage = weight.sum(axis=1), []
    for codes in assigned.groupings:
        pair = _pairs(codes, assigned.cluster)[0]
        leverage.append(ratio(sum_by(pair, of_units)[pair], sum_by(codes, of_units)[codes]))
    return ArmContrast(
        cluster=assigned.cluster,
        sales=answer,
        price=follows * size + (price - follows * price_size) * spread,
        size=size,
        exposure=(weight * left)[:, step.any(axis=0)].sum(axis=1),
        moved=moved,
        counts=counts,
        leverage=np.array(leverage),
    )


def _find_moved(assigned: Assigned, price: Floats, size: Floats) -> tuple[Flags, Flags]:
    """`ArmContrast.moved` and `counts`. Every cell in the plan's scope moved, unless its prices say not."""
    cell, in_scope = assigned.groupings[0], assigned.in_scope
    pair, of_pair, _ = _pairs(cell, assigned.cluster)
    own_price, own_size = sum_by(pair, price * in_scope), sum_by(pair, size * in_scope)
    price, size = sum_by(of_pair, own_price), sum_by(of_pair, own_size)
    follows, clusters = ratio(price, size), ratio(size**2, sum_by(of_pair, own_size**2))
    squares = sum_by(of_pair, (own_price - follows[of_pair] * own_size) ** 2)
    variance = ratio(squares * clusters, size**2 * np.maximum(clusters - _LEAST_DOF, 0.0), np.inf)
    is_judged = np.isfinite(variance)
    if not price[is_judged].sum() > 1e-6 * size.sum():
        return in_scope, in_scope
    # The mean over cells, weighted by how far each moved: that of the moved ones, if the others stood still.
    usual = size[is_judged] @ (follows**2 - variance)[is_judged] / price[is_judged].sum()
    least = np.minimum(usual / 2, usual - _ERRORS_OF_UNMOVED * np.sqrt(variance))
    of_others = ratio(price[of_pair] - own_price, size[of_pair] - own_size, np.inf)
    return in_scope & (follows >= least)[cell], in_scope & (of_others >= least[of_pair])[pair]
