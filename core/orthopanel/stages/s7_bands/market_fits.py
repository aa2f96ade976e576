"""Gathers the residuals of products that compete, and regresses each one's sales on all their prices.

Partitions hold whole units and not whole markets, so this is done in the driver, a few markets at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints, ratio, sum_by
from orthopanel.data.columns.rivals import KEY, ProductTree
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.log_link import RELATIVE_MEAN
from orthopanel.design.moment import Moment, ResidualPartition
from orthopanel.design.pair_regression import PairRegression
from orthopanel.effects.pairs import PairEvidence
from orthopanel.runtime.workspace import ALWAYS_ALLOWED, Workspace
from orthopanel.stages.s7_bands.plan import EarlierStages

# What is left between two prices that are this correlated is mostly error in recording and predicting them.
_ALIKE = 0.98
# Residuals are gathered for as many products at once as fit in this share of the memory limit.
_SHARE_OF_MEMORY, _BYTES_OF_A_ROW = 0.2, 100
# Of the table of periods × markets × products, and of that of products × rivals × rivals.
_BYTES_OF_A_CELL, _BYTES_OF_A_TRIPLE = 48, 16


class NestResponse(NamedTuple):
    """The change in a nest's log units when all of its log prices rise by one."""

    ring: int
    # One of its products, and their number.
    member: int
    products: int
    estimate: float
    error: float
    dof: float


@dataclass(frozen=True)
class MarketFit:
    """What the residuals say of products that are each other's rivals. Arrays go by `members`."""

    members: Ints
    evidence: PairEvidence
    dof: Floats
    # The own elasticity that the moment gives a product's rows. NaN if its price never moves.
    own_effect: Floats
    # Products × rivals: the markets and periods in which both have a row.
    rows: Floats
    # The sets of products whose prices move together.
    alike: list[Ints]
    nests: list[NestResponse]


@dataclass(frozen=True)
class _ResidualReader:
    moment: Moment
    dictionary: Dictionary
    beta: Floats
    price: str
    treatments: list[str]
    # Each index's γ.
    centres: dict[str, float]

    def read(self, is_wanted: Flags, partition: ResidualPartition) -> tuple[Ints, Floats]:
        """For the wanted units' rows: (unit, period) and (V̂, U, w, the own price's effect times V̂).

        U keeps whatever its group's effects of the indexes have beyond γ.
        """
        rows = self.moment.read(partition.within_cells)
        arrays = rows.arrays

        def with_effects_of(names: list[str]) -> Floats:
            places = self.moment.position[[self.treatments.index(name) for name in names]]
            return rows.residuals(np.where(np.isin(np.arange(len(self.beta)), places), 0.0, self.beta))

        left = with_effects_of(list(self.centres))
        of_own = with_effects_of([*self.centres, self.price]) - left
        left -= sum(centre * rows.first_stage_residual(name) for name, centre in self.centres.items())
        weight = arrays.weighted(np.ones(arrays.count))
        series = np.array([rows.first_stage_residual(self.price), left, weight, of_own])
        if self.dictionary.exponential_mean:
            # These residuals are stored times √μ̂, which is no part of the price that a rival's buyers see.
            mean = self.dictionary.read(partition.panel.part).numbers[RELATIVE_MEAN]
            mean = mean if rows.keep is None else mean[rows.keep]
            series[[0, 1, 3]] = ratio(series[[0, 1, 3]], np.sqrt(mean))
            series[2] *= mean
        wanted = is_wanted[arrays.unit]
        return np.array([arrays.unit, arrays.period])[:, wanted], series[:, wanted]


def fit_markets(
    earlier: EarlierStages, tree: ProductTree, beta: Floats, centres: Floats, workspace: Workspace
) -> Iterator[MarketFit]:
    """One fit for each set of rivals. `centres` has each ring's γ."""
    panel, linked = earlier.panel, np.where(tree.product_of < 0, -1, tree.nests[0, tree.product_of])
    reader = _ResidualReader(
        earlier.second_stage.moment,
        earlier.first_stage.dictionary,
        beta,
        tree.price,
        panel.roles.treatments,
        {name: centre for name, centre in zip(tree.indexes, centres, strict=True) if name},
    )
    sizes, units = np.bincount(tree.nests[0]), np.bincount(linked + 1)[1:]
    markets = np.bincount(np.unique([linked + 1, tree.market_of], axis=1)[0])[1:]
    cells = np.max(sizes * markets) * len(panel.period_rows)
    workspace.require_memory(
        _BYTES_OF_A_TRIPLE * np.sum(sizes**3.0) + _BYTES_OF_A_CELL * cells,
        f"The cross effects among {sizes.max():,} products",
        f"Add a column that divides the products, such as the category, to {KEY}.market.",
    )
    room = max(_SHARE_OF_MEMORY * workspace.memory_limit, ALWAYS_ALLOWED) / _BYTES_OF_A_ROW
    batch = (np.cumsum(units) - units) * (panel.rows / panel.unit_count) // room
    for number in np.unique(batch):
        read = partial(reader.read, (linked >= 0) & (batch[linked] == number))
        keys, series = map(np.hstack, zip(*workspace.map("rivals", read, earlier.partitions(0)), strict=True))
        order = np.argsort(linked[keys[0]], kind="stable")
        pieces = np.split(order, np.flatnonzero(np.diff(linked[keys[0, order]])) + 1) if len(order) else []
        yield from workspace.map("pairs", partial(_fit_market, tree, centres, keys, series), pieces, "here")


def _fit_market(tree: ProductTree, centres: Floats, keys: Ints, series: Floats, rows: Ints) -> MarketFit:
    (unit, period), series = keys[:, rows], series[:, rows]
    members = np.flatnonzero(tree.nests[0] == tree.nests[0, tree.product_of[unit[0]]])
    period, market = (np.unique(each, return_inverse=True)[1] for each in (period, tree.market_of[unit]))
    product, count = np.searchsorted(members, tree.product_of[unit]), len(members)
    prices, outcomes, weights = tables = np.zeros((3, period.max() + 1, market.max() + 1, count))
    tables[:, period, market, product] = series[:3]
    mover = series[0] * series[2]
    own = ratio(sum_by(product, mover * series[3], count), sum_by(product, mover * series[0], count), np.nan)
    is_there = (weights > 0).reshape(-1, count) * 1.0
    alike = _merge_alike(prices.reshape(is_there.shape), is_there)
    precision, score, dof = np.zeros((count,) * 3), np.zeros((count,) * 2), np.ones(count)
    for each in np.flatnonzero(is_there.any(axis=0)):
        regression = PairRegression(prices, outcomes[..., each], weights[..., each])
        precision[each], score[each], dof[each] = regression.evidence()
    evidence = PairEvidence(*tree.pairs(members), precision, score)
    nests = list(_nest_responses(tree, members, tables, own, centres[evidence.ring] * evidence.share))
    return MarketFit(
        members, evidence, dof, own, is_there.T @ is_there, [members[each] for each in alike], nests
    )


def _nest_responses(
    tree: ProductTree, members: Ints, tables: Floats, own: Floats, centre: Floats
) -> Iterator[NestResponse]:
    """For the market and its widest nests, by a regression of the nest's whole sales on every price.

    Nothing is shrunk here, since small errors in many pairs would add up. Each product counts by its units,
    and by the share of the markets and periods in which it is sold.
    """
    prices, outcomes, weights = tables
    on_sale = (weights > 0).sum(axis=(0, 1)) / weights.any(axis=2).sum()
    units, moves = tree.units[members], prices.any(axis=(0, 1))
    for ring, codes in enumerate(tree.nests[:2, members]):
        for inside in (each for code in np.unique(codes) if (each := (codes == code) * on_sale) @ moves):
            part = ratio(units * (inside > 0), units @ inside)
            regression = PairRegression(prices, outcomes @ part, weights @ part)
            slopes, error, dof = regression.sum_of_slopes(inside * moves)
            # A product whose price never moves is given the own elasticity of the rest.
            usual = np.nansum(own * inside) / np.sum(np.isfinite(own) * inside)
            fitted = (part * inside) @ (np.where(np.isfinite(own), own, usual) + centre @ inside)
            yield NestResponse(
                ring, members[inside > 0][0], int(np.sum(inside > 0)), fitted + slopes, error, dof
            )


def _merge_alike(prices: Floats, is_there: Floats) -> list[Ints]:
    """Give products whose prices move together their mean price, in place, and return those sets.

    Two are compared where both are sold, if that holds half of the variation in either's price.
    """
    from scipy.sparse.csgraph import connected_components

    squares = (prices**2).T @ is_there
    overlaps = squares > squares.diagonal()[:, None] / 2
    is_alike = (prices.T @ prices > _ALIKE * np.sqrt(squares * squares.T)) & (overlaps | overlaps.T)
    label = connected_components(is_alike, directed=False)[1]
    sets: list[Ints] = [np.flatnonzero(label == each) for each in np.flatnonzero(np.bincount(label) > 1)]
    for each in sets:
        prices[:, each] = (
            is_there[:, each] * ratio(prices[:, each].sum(axis=1), is_there[:, each].sum(axis=1))[:, None]
        )
    return sets
