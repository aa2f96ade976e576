"""Who competes with whom under `model.cross_prices`, and the indexes of the rivals' prices.

A market and the nests within it make a tree. A product's rivals fall into rings by the finest level that they
share with it: the same brand, say, then the same category, then only the market. Each ring has an index,

    index_i = Σ_j share_ij · (p_j − p̄_j),     share_ij = revenue_j / the revenue of the nest that i and j share

over the ring's rivals j in i's market and period. p̄_j is the rival's usual log price in that market, so a
rival that is absent adds nothing, and its coming or going is no change in price. Shares are the same in all
markets and periods.

Two passes over the partitions come before they are cleaned: `survey_units`, and then `RivalPrices.sum_partition`.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from orthopanel._base.arrays import Floats, Ints, ratio
from orthopanel._base.cells import run_starts
from orthopanel._base.notices import Notice
from orthopanel.data.columns.cleaning import History, sort_rows, with_late_columns
from orthopanel.data.columns.groupings import text_levels
from orthopanel.data.columns.keys import PERIOD, UNIT, Timeline
from orthopanel.data.columns.plan import PanelPlan, RivalColumns
from orthopanel.data.columns.recipe import Lag, inputs_of
from orthopanel.data.columns.roles import Control
from orthopanel.data.sources.numbers import as_numbers
from orthopanel.errors import ConfigError, DataError

KEY = "model.cross_prices"
MARKET = "market"
# A product's pairs cost the square of its number of rivals. Beyond this, only its nest's products are rivals.
MOST_RIVALS = 250
# Rounding and gaps alone leave about this share of the variation in prices that all markets have in common.
_LEAST_VARIATION_LEFT = 0.01
# No two amounts that are sold differ by a factor of e to this power.
_WIDEST_LOGARITHMS = 40.0
_ROWS, _UNITS, _REVENUE, _LOW, _HIGH = "\0rows", "\0units", "\0revenue", "\0low", "\0high"


@dataclass(frozen=True)
class ProductTree:
    """The products, their tree, and their places in the panel. Arrays by ring go from the widest inward."""

    # The columns of the log price and of the products, and the products themselves.
    price: str
    product_column: str
    products: list[str]
    # For each ring: the level that its rivals share, and its index's column, if it has one.
    rings: list[str]
    indexes: list[str | None]
    # Rings × products: the number of the product's nest at that level, and its name.
    nests: Ints
    nest_names: list[list[str]]
    # For each product: its mean units and revenue in a period in which it has a price.
    units: Floats
    revenue: Floats
    # Rings × products: the mean revenue of its nest in a market and period.
    nest_revenue: Floats
    # For each of the panel's units, or −1.
    product_of: Ints
    market_of: Ints
    # Whether period effects would absorb an index, so that `time_effects: auto` must do without them.
    needs_time: bool = False

    def pairs(self, members: Ints) -> tuple[Ints, Floats]:
        """For products × rivals among `members`: the ring, or −1 for the product itself; and share_ij."""
        nests = self.nests[:, members]
        ring = (nests[:, :, None] == nests[:, None, :]).sum(axis=0) - 1
        share = ratio(self.revenue[members], self.nest_revenue[ring, members[:, None]])
        is_own = np.eye(len(members), dtype=bool)
        return np.where(is_own, -1, ring), np.where(is_own, 0.0, share)

    @property
    def has_rivals(self) -> np.ndarray:
        """Rings × products: whether the ring holds any product."""
        sizes = np.array([np.bincount(each)[each] for each in self.nests])
        return sizes > np.vstack([sizes[1:], np.ones(len(self.products))])


def _with_prices(frame: pl.DataFrame, plan: PanelPlan, timeline: Timeline) -> pl.DataFrame:
    """The partition in order, with those late columns that the prices and the outcome need."""
    assert plan.rivals is not None
    needed, steps = {*plan.rivals.prices, plan.roles.outcome, *plan.rivals.labels, *plan.roles.time_cells}, []
    for step in reversed(plan.recipe.late):
        if step.name in needed:
            steps.insert(0, step)
            needed.update(inputs_of(step))
    frame = sort_rows(frame)
    return with_late_columns(frame, replace(plan.recipe, late=steps), History.of(frame, timeline))[0]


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


def survey_units(frame: pl.DataFrame, plan: PanelPlan, timeline: Timeline) -> pl.DataFrame:
    """A row for each unit of a partition: its labels as text, and its rows, units and revenue in all."""
    columns, frame = plan.rivals, _with_prices(frame, plan, timeline)
    assert columns is not None
    unit = frame[UNIT].to_numpy()
    starts, labels = run_starts(unit), {}
    for name in dict.fromkeys([*columns.labels, *plan.roles.time_cells]):
        texts, codes = text_levels(frame[name])
        changes = np.flatnonzero((codes[1:] != codes[:-1]) & (unit[1:] == unit[:-1]))
        if len(changes) and name in columns.labels:
            before, after = (texts[code] for code in codes[changes[0] : changes[0] + 2])
            raise DataError(
                f"{KEY}: '{name}' changes within a unit, from {before!r} to {after!r}. Give each unit one "
                "value, say by joining it from a table of products."
            )
        labels[name] = pl.Series(texts, dtype=pl.String).gather(codes[starts])
    price, outcome = (as_numbers(frame[n], KEY).to_numpy() for n in (columns.prices[0], plan.roles.outcome))
    is_sold = np.isfinite(price) & (outcome < np.inf)
    with np.errstate(over="ignore", invalid="ignore"):
        sold = np.where(is_sold, outcome if plan.roles.has_log_link else columns.base**outcome, 0.0)
        revenue = np.where(is_sold, sold * columns.base**price, 0.0)
    logs = price if plan.roles.has_log_link else price + outcome
    logs = np.where(np.isfinite(logs), logs * math.log(columns.base), np.nan)
    sums = {_ROWS: is_sold * 1.0, _UNITS: sold, _REVENUE: revenue}
    return pl.DataFrame(
        {UNIT: unit[starts], **labels}
        | {name: np.add.reduceat(values, starts) for name, values in sums.items()}
        | {_LOW: np.fmin.reduceat(logs, starts), _HIGH: np.fmax.reduceat(logs, starts)},
        nan_to_null=True,
    )


def _codes(table: pl.DataFrame, names: Iterable[str], within: Ints | None = None) -> Ints:
    """Dense numbers for the distinct rows of these columns, and of the codes `within`."""
    codes = np.zeros(table.height, dtype=np.int64) if within is None else within
    for name in names:
        own = table[name].rank("dense").fill_null(0).to_numpy()
        codes = np.unique(codes * (int(own.max()) + 1) + own, return_inverse=True)[1]
    return codes


def find_rivals(
    survey: pl.DataFrame, columns: RivalColumns, unit_count: int
) -> tuple[ProductTree, list[Notice]]:
    """The tree, from every partition's `survey_units`. Its `nest_revenue` is left for `RivalPrices`."""
    settings, notes = columns.settings, []
    _refuse_unusable(survey, columns)
    market, product = _codes(survey, settings.market), _codes(survey, [settings.product])
    table = survey[np.unique(product, return_index=True)[1]]
    sold_in = sparse.csr_array((np.ones(len(market)), (product, market + table.height)))
    sold_in.resize((sold_in.shape[1],) * 2)
    # Products that no chain of markets links are no rivals.
    levels = [_codes(table, [], connected_components(sold_in, directed=False)[1][: table.height])]
    for name in settings.nests:
        levels.append(_codes(table, [name], levels[-1]))
    largest = [int(np.bincount(each).max()) for each in levels]
    if largest[-1] > MOST_RIVALS:
        raise DataError(
            f"{KEY}: {largest[-1]:,} products compete with each other, and the limit is {MOST_RIVALS}. Add a "
            "column that divides them, such as the category, to nests or market."
        )
    first, rings = next(n for n, size in enumerate(largest) if size <= MOST_RIVALS), [MARKET, *settings.nests]
    if largest[first] == 1:
        raise DataError(
            f"{KEY}: no product has a rival. Check that market names where buyers choose, such as the store, "
            "and that product names what they choose among."
        )
    if first:
        message = (
            f"A market has up to {largest[0]:,} products, too many for an effect between every two. Only those "
            f"of one '{rings[first]}' count as rivals."
        )
        notes.append(Notice("rivals_within_nests", message))
    # A market's column names a set of products if it divides them, as a category does.
    sets = levels[0].max()
    dividing = [n for n in settings.market if 0 < sets == _codes(survey, [n], levels[0][product]).max()]
    names = [
        table.select(pl.concat_str(path, separator=" / ")).to_series().to_list()
        if path
        else ["all"] * table.height
        for path in ([*dividing, *settings.nests[:depth]] for depth in range(first, len(rings)))
    ]
    rows, of_units = np.bincount(product, survey[_ROWS]), np.full((2, unit_count), -1)
    of_units[:, survey[UNIT].to_numpy()] = product, market
    rivals = ProductTree(
        price=columns.prices[0],
        product_column=settings.product,
        products=table[settings.product].to_list(),
        rings=rings[first:],
        indexes=[f"rivals_in_{ring}" for ring in rings[first:]],
        nests=np.array(levels[first:]),
        nest_names=names,
        units=ratio(np.bincount(product, survey[_UNITS]), rows),
        revenue=ratio(np.bincount(product, survey[_REVENUE]), rows),
        nest_revenue=np.zeros(0),
        product_of=of_units[0],
        market_of=of_units[1],
    )
    return rivals, notes


def _refuse_unusable(survey: pl.DataFrame, columns: RivalColumns) -> None:
    settings = columns.settings
    for name in columns.labels:
        if missing := survey[name].null_count():
            raise DataError(
                f"{KEY}: '{name}' is missing for {missing:,} units. Give it a value in data.derive, as in "
                f"coalesce({name}, 'other')."
            )
    keys = list(dict.fromkeys([*settings.market, settings.product]))
    if (repeated := survey.filter(survey.select(keys).is_duplicated())).height:
        example = ", ".join(f"{name}={repeated[name][0]}" for name in keys)
        raise DataError(
            f"{KEY}: several units are one product in one market, such as {example}. Add the column that "
            "tells them apart to market."
        )
    for name in settings.nests:
        torn = survey.filter(pl.col(name).n_unique().over(settings.product) > 1).sort(settings.product)
        if torn.height:
            raise DataError(
                f"{KEY}: the product '{torn[settings.product][0]}' is in more than one '{name}'. A nest must "
                "hold whole products. If the same code means several products, derive one that does not."
            )
    if survey.select(pl.col(_HIGH).max() - pl.col(_LOW).min() > _WIDEST_LOGARITHMS).item():
        raise ConfigError(
            f"{KEY} needs the logarithms of the quantity and the price, and the outcome or "
            f"'{columns.prices[0]}' varies too widely to be one. Take ln(...) of both in data.derive."
        )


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
        frame = _with_prices(frame, self.plan, self.timeline)
        cell = self.places[-1][frame[UNIT]] * len(self.timeline.numbers) + frame[PERIOD].to_numpy()
        cells, place = np.unique(cell, return_inverse=True)
        return cells, np.array([np.bincount(place, each) for each in self._own_parts(frame)])

    def summed(self, parts: Iterable[tuple[Ints, Floats]]) -> "RivalPrices":
        """With the totals of all partitions, and with `nest_revenue` filled in."""
        count, rivals = int(self.places[-1].max()) + 1, self.rivals
        inner = np.zeros((len(self.columns.prices) + 1, count * len(self.timeline.numbers)))
        for cells, sums in parts:
            inner[:, cells] += sums
        inner, a_unit = inner.reshape(len(inner), count, -1), np.unique(self.places[-1], return_index=True)[1]
        totals, revenue = [], []
        for places, nests in zip(self.places, rivals.nests, strict=True):
            adding = sparse.csr_array((np.ones(count), (places[a_unit], np.arange(count))))
            totals.append(np.array([adding @ each for each in inner]))
            nest = nests[rivals.product_of[np.unique(places, return_index=True)[1]]]
            on_sale = totals[-1][-1]
            revenue.append(ratio(*(np.bincount(nest, x.sum(axis=1)) for x in (on_sale, on_sale > 0)))[nests])
        return replace(self, totals=totals, rivals=replace(rivals, nest_revenue=np.array(revenue)))

    def with_usable_indexes(self, survey: pl.DataFrame) -> tuple["RivalPrices", list[Notice]]:
        """Without the indexes of empty rings, or of rings that time effects absorb; and a warning of those.

        Under `time_effects: auto` the indexes stay, and period effects give way to them.
        """
        rivals, setting = self.rivals, self.columns.time_effects
        cell, units = _codes(survey, self.plan.roles.time_cells), survey[UNIT].to_numpy()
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
            "the other cross effects are measured from it. Coarser model.time_effects, or false, bring it back."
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
            self._own_parts(_with_prices(frame, self.plan, self.timeline))[:-1],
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

        Each has the lags of the column that it averages.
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
        controls = [Control([name], True, True) for name in sources if name not in indexes]
        controls += [Control([lag.name], True, True, is_own_lag=lag.column in indexes) for lag in lags]
        roles = replace(
            plan.roles,
            treatments=[*plan.roles.treatments, *indexes],
            controls=[*plan.roles.controls, *controls],
            numeric=[*plan.roles.numeric, *added],
        )
        return replace(plan, roles=roles, recipe=replace(plan.recipe, late=[*plan.recipe.late, *lags]))
