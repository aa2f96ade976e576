"""Who competes with whom under `model.cross_prices`.

A market and the nests within it make a tree. A product's rivals fall into rings by the finest level that they
share with it: the same brand, say, then the same category, then only the market. Within its ring a rival
counts by its size, as in a nested logit:

    share_ij = revenue_j / the revenue of the finest nest that i and j share

Shares are the same in all markets and periods.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints, ratio, sum_by
from orthopanel._base.cells import run_starts
from orthopanel._base.notices import Notice
from orthopanel.data.columns.cleaning import History, sort_rows, with_late_columns
from orthopanel.data.columns.groupings import number_rows, text_levels
from orthopanel.data.columns.keys import UNIT, Timeline
from orthopanel.data.columns.plan import PanelPlan, RivalColumns
from orthopanel.data.columns.recipe import LateStep, inputs_of
from orthopanel.data.sources.numbers import as_numbers
from orthopanel.errors import ConfigError, DataError

KEY = "model.cross_prices"
MARKET = "market"
# A product's pairs cost the square of its number of rivals. Beyond this, only its nest's products are rivals.
MOST_RIVALS = 250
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


def with_prices(frame: pl.DataFrame, plan: PanelPlan, timeline: Timeline) -> pl.DataFrame:
    """The partition in order, with those late columns that the prices and the outcome need."""
    assert plan.rivals is not None
    needed = {*plan.rivals.prices, plan.roles.outcome, *plan.rivals.labels, *plan.roles.time_cells}
    steps: list[LateStep] = []
    for step in reversed(plan.recipe.late):
        if step.name in needed:
            steps.insert(0, step)
            needed.update(inputs_of(step))
    frame = sort_rows(frame)
    return with_late_columns(frame, replace(plan.recipe, late=steps), History.of(frame, timeline))[0]


def survey_units(frame: pl.DataFrame, plan: PanelPlan, timeline: Timeline) -> pl.DataFrame:
    """A row for each unit of a partition: its labels as text, and its rows, units and revenue in all."""
    columns, frame = plan.rivals, with_prices(frame, plan, timeline)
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


def find_rivals(
    survey: pl.DataFrame, columns: RivalColumns, unit_count: int
) -> tuple[ProductTree, list[Notice]]:
    """The tree, from every partition's `survey_units`. Its `nest_revenue` is left for `RivalPrices`."""
    from scipy.sparse.csgraph import connected_components

    settings, notes = columns.settings, []
    nests = [name for name in settings.nests if name not in settings.market]
    _refuse_unusable(survey, columns)
    market, product = number_rows(survey, settings.market), number_rows(survey, [settings.product])
    table = survey[np.unique(product, return_index=True)[1]]
    sold_in = sparse.csr_array((np.ones(len(market)), (product, market + table.height)))
    sold_in.resize((sold_in.shape[1],) * 2)
    # Products that no chain of markets links are no rivals.
    levels = [connected_components(sold_in, directed=False)[1][: table.height].astype(np.int64)]
    for name in nests:
        levels.append(number_rows(table, [name], levels[-1]))
    largest = [int(np.bincount(each).max()) for each in levels]
    if largest[-1] > MOST_RIVALS:
        raise DataError(
            f"{KEY}: {largest[-1]:,} products compete with each other, and the limit is {MOST_RIVALS}. Add a "
            "column that divides them, such as the category, to nests or market."
        )
    first, rings = next(n for n, size in enumerate(largest) if size <= MOST_RIVALS), [MARKET, *nests]
    if largest[first] == 1:
        raise DataError(
            f"{KEY}: no product has a rival. Check that market names where buyers choose, such as the store, "
            "and that product names what they choose among."
        )
    if first:
        message = (
            f"A market has up to {largest[0]:,} products, too many for an effect between every two. Only "
            f"those of one '{rings[first]}' count as rivals."
        )
        notes.append(Notice("rivals_within_nests", message))
    # A market's column names a set of products if it divides them, as a category does.
    sets = levels[0].max()
    dividing = [n for n in settings.market if 0 < sets == number_rows(survey, [n], levels[0][product]).max()]
    names = [
        table.select(pl.concat_str(path, separator=" / ")).to_series().to_list()
        if path
        else ["all"] * table.height
        for path in ([*dividing, *nests[:depth]] for depth in range(first, len(rings)))
    ]
    rows, of_units = sum_by(product, survey[_ROWS].to_numpy()), np.full((2, unit_count), -1)
    of_units[:, survey[UNIT].to_numpy()] = product, market
    rivals = ProductTree(
        price=columns.prices[0],
        product_column=settings.product,
        products=table[settings.product].to_list(),
        rings=rings[first:],
        indexes=[f"rivals_in_{ring}" for ring in rings[first:]],
        nests=np.array(levels[first:]),
        nest_names=names,
        units=ratio(sum_by(product, survey[_UNITS].to_numpy()), rows),
        revenue=ratio(sum_by(product, survey[_REVENUE].to_numpy()), rows),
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
