"""The indexes of the rivals' prices. Each ring of `rivals.py` has one:

    index_i = Σ_j share_ij · (p_j − p̄_j)

over the ring's rivals j in i's market and period. p̄_j is the rival's usual log price in that market. So a
rival that is absent adds nothing, and its coming or going is no change in price.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints, ratio, sum_by
from orthopanel._base.cells import run_starts
from orthopanel._base.notices import Notice
from orthopanel.data.columns.cleaning import sort_rows
from orthopanel.data.columns.groupings import number_rows
from orthopanel.data.columns.keys import PERIOD, UNIT, Timeline
from orthopanel.data.columns.plan import PanelPlan, RivalColumns
from orthopanel.data.columns.recipe import Lag
from orthopanel.data.columns.rivals import KEY, ProductTree, with_prices
from orthopanel.data.columns.roles import Control
from orthopanel.data.sources.numbers import as_numbers
from orthopanel.errors import ConfigError

# Rounding and gaps alone leave about this share of the variation in prices that all markets have in common.
_LEAST_VARIATION_LEFT = 0.01


def _unit_means(values: Floats, starts: Ints) -> Floats:
    """Of the finite values, for each run of rows. Zero where there are none."""
    is_known = np.isfinite(values)
    sums, counts = (np.add.reduceat(each, starts) for each in (np.where(is_known, values, 0), is_known * 1.0))
    return ratio(sums, counts)


def _moves(frame: pl.DataFrame, name: str) -> Floats:
    """p − p̄ for each row, or zero where it has no price."""
    values, starts = as_numbers(frame[name], KEY).to_numpy(), run_starts(frame[UNIT].to_numpy())
    moves = values - _unit_means(values, starts).repeat(np.diff(starts, append=len(values)))
    return np.where(np.isfinite(moves), moves, 0.0)


@dataclass(frozen=True)
class RivalPrices:
    """Σ revenue · (p − p̄) in each market, nest and period, from which each row's indexes follow."""

    rivals: ProductTree
    plan: PanelPlan
    timeline: Timeline
    # Rings × units: the number of the unit's nest in its market.
    places: Ints
    # For each ring: (each of the prices, then the revenue that is on sale) × places × periods.
    totals: list[Floats]

    @classmethod
    def empty(cls, rivals: ProductTree, plan: PanelPlan, timeline: Timeline) -> "RivalPrices":
        keys = rivals.market_of * len(rivals.products) + rivals.nests[:, rivals.product_of]
        places = np.array([np.unique(each, return_inverse=True)[1] for each in keys])
        return cls(rivals, plan, timeline, places, [])

    @property
    def columns(self) -> RivalColumns:
        assert self.plan.rivals is not None
        return self.plan.rivals

    def _own_parts(self, frame: pl.DataFrame) -> Floats:
        """What each row adds to the totals."""
        moves = [_moves(frame, name) for name in self.columns.prices]
        is_priced = np.isfinite(as_numbers(frame[self.columns.prices[0]], KEY).to_numpy())
        return np.array([*moves, is_priced]) * self.rivals.revenue[self.rivals.product_of[frame[UNIT]]]

    def sum_partition(self, frame: pl.DataFrame) -> tuple[Ints, Floats]:
        """A partition's part of the innermost totals: the flat numbers of its cells, and their sums."""
        frame = with_prices(frame, self.plan, self.timeline)
        cell = self.places[-1][frame[UNIT]] * len(self.timeline.numbers) + frame[PERIOD].to_numpy()
        cells, place = np.unique(cell, return_inverse=True)
        return cells, np.array([np.bincount(place, each) for each in self._own_parts(frame)])

    def summed(self, parts: Iterable[tuple[Ints, Floats]]) -> "RivalPrices":
        """With the totals of all partitions, and with `nest_revenue` filled in."""
        count, rivals = int(self.places[-1].max()) + 1, self.rivals
        inner = np.zeros((len(self.columns.prices) + 1, count * len(self.timeline.numbers)))
        for cells, sums in parts:
            inner[:, cells] += sums
        by_place, a_unit = (
            inner.reshape(len(inner), count, -1),
            np.unique(self.places[-1], return_index=True)[1],
        )
        totals, revenue = [], []
        for places, nests in zip(self.places, rivals.nests, strict=True):
            adding = sparse.csr_array((np.ones(count), (places[a_unit], np.arange(count))))
            totals.append(np.array([adding @ each for each in by_place]))
            nest = nests[rivals.product_of[np.unique(places, return_index=True)[1]]]
            on_sale = totals[-1][-1]
            revenue.append(
                ratio(sum_by(nest, on_sale.sum(axis=1)), sum_by(nest, (on_sale > 0).sum(axis=1)))[nests]
            )
        return replace(self, totals=totals, rivals=replace(rivals, nest_revenue=np.array(revenue)))

    def with_usable_indexes(self, survey: pl.DataFrame) -> tuple["RivalPrices", list[Notice]]:
        """Without the indexes of empty rings, or of rings that time effects absorb; and a warning of those.

        Under `time_effects: auto` the indexes stay, and period effects give way to them.
        """
        rivals, setting = self.rivals, self.columns.time_effects
        cell, units = number_rows(survey, self.plan.roles.time_cells), survey[UNIT].to_numpy()
        filled = np.flatnonzero(rivals.has_rivals.any(axis=1)).tolist()
        absorbed = [
            r for r in filled if setting and self._variation_left(r, cell, units) < _LEAST_VARIATION_LEFT
        ]
        lost = [] if setting == "auto" else absorbed
        names = [
            name if ring in filled and ring not in lost else None for ring, name in enumerate(rivals.indexes)
        ]
        rivals = replace(rivals, indexes=names, needs_time=absorbed != lost)
        message = (
            "Prices move alike in all markets, so the time effects take the mean effect of the rivals that "
            f"share only the {' or the '.join(rivals.rings[ring] for ring in lost)}. It is set to zero, and "
            "the other cross effects are measured from it. To estimate it, use fewer time effects, or none."
        )
        return replace(self, rivals=rivals), [Notice("rivals_absorbed", message)] if lost else []

    def _variation_left(self, ring: int, cell: Ints, units: Ints) -> float:
        """The share of the variation in a ring's totals that the `units`' time effects leave."""
        cell, place = np.unique([cell, self.places[ring][units]], axis=1)
        series, is_there = self.totals[ring][0, place], self.totals[ring][-1, place] > 0
        adding = sparse.csr_array((np.ones(len(cell)), (cell, np.arange(len(cell)))))
        explained = ratio((adding @ series) ** 2, adding @ (is_there * 1.0)).sum()
        return 1 - explained / total if (total := float((series**2).sum())) else 1.0

    def _names(self, index: str) -> list[str]:
        """A ring's column for each of the prices."""
        return [index, *(f"{index}_{name}" for name in self.columns.prices[1:])]

    def add_indexes(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The partition in order, with the columns of the indexes."""
        frame, rivals = sort_rows(frame), self.rivals
        unit, period = frame[UNIT].to_numpy(), frame[PERIOD].to_numpy()
        inside, product = (
            self._own_parts(with_prices(frame, self.plan, self.timeline))[:-1],
            rivals.product_of[unit],
        )
        scales = ratio(rivals.has_rivals * 1.0, rivals.nest_revenue)
        for ring in reversed(range(len(rivals.rings))):
            total = self.totals[ring][:-1, self.places[ring][unit], period]
            if index := rivals.indexes[ring]:
                frame = frame.with_columns(
                    **dict(zip(self._names(index), (total - inside) * scales[ring, product], strict=True))
                )
            inside = total
        return frame

    def extended_plan(self) -> PanelPlan:
        """The plan with the price's indexes as treatments, and the discount's as controls.

        Each has the lags of the column that it averages. Groups share their slopes on those controls, which
        are too small a part of sales to be worth several times the work.
        """
        plan, indexes = self.plan, [name for name in reversed(self.rivals.indexes) if name]
        sources = {
            n: price
            for index in indexes
            for n, price in zip(self._names(index), self.columns.prices, strict=True)
        }
        lags = [
            Lag(f"{name}_lag{lag.periods}", name, lag.periods)
            for name, price in sources.items()
            for lag in plan.recipe.lags
            if lag.column == price
        ]
        added = [*sources, *(lag.name for lag in lags)]
        for name in (name for name in added if name in plan.recipe.origins):
            raise ConfigError(f"{KEY} adds '{name}', but that column exists already. Rename it.")
        controls = [Control([name], True, True, has_slopes=False) for name in sources if name not in indexes]
        controls += [Control([lag.name], True, True, lag.column in indexes, has_slopes=False) for lag in lags]
        roles = replace(
            plan.roles,
            treatments=[*plan.roles.treatments, *indexes],
            controls=[*plan.roles.controls, *controls],
            numeric=[*plan.roles.numeric, *added],
        )
        return replace(plan, roles=roles, recipe=replace(plan.recipe, late=[*plan.recipe.late, *lags]))
