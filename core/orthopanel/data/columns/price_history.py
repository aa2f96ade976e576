"""What a run keeps of each unit's prices and sales, so that it can be priced without another table.

A unit's usual sales are the mean of its latest periods off promotion. `UnitPrices` is one partition's part
of the work, and `PriceHistory` the whole.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.cells import run_starts
from orthopanel._base.notices import Notice
from orthopanel.config.inputs import LOG_REGULAR_PRICE, REGULAR_PRICE, Promotions
from orthopanel.data.checks.totals import Totals
from orthopanel.data.columns.cleaning import CleanRows, is_flagged
from orthopanel.data.columns.keys import PERIOD, UNIT, Timeline
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.columns.recipe import PROMOTIONS
from orthopanel.data.columns.regular_prices import LEAST_DISCOUNT, PriceCounts, infer_regular_prices
from orthopanel.data.sources.numbers import as_numbers

# The columns of `PriceHistory.latest` beside the user's own.
REGULAR, USUAL_UNITS, USUAL_PRICE = "__regular", "__usual_units", "__usual_price"
LOWEST, HIGHEST, IDLE = "__lowest", "__highest", "__idle"
OWN_COLUMNS = (REGULAR, USUAL_UNITS, USUAL_PRICE, LOWEST, HIGHEST, IDLE)
# In units of the longest promotion: how far back usual sales are looked for. A unit that is on promotion
# two thirds of the time still gives one such length of ordinary periods.
_RECENT = 3
FEWEST_USUAL_PERIODS = 4
# The units whose prices are kept whole, among which the report chooses a few to draw.
_EXAMPLES = 24
# Above this share of prices well over the regular one, the column is no regular price.
_MOST_ABOVE = 0.10


@dataclass(frozen=True)
class PriceHistory:
    """Each unit's latest state, some units' whole prices, and the signs of promotions.

    `latest` has a row for each unit: its keys, and the time and the plan's listed columns in its last
    ordinary period. Then these:

    - `REGULAR`: its last regular price.
    - `USUAL_UNITS`, `USUAL_PRICE`: the mean units and price of its latest periods off promotion, or of its
      latest periods if it was always on promotion.
    - `LOWEST`, `HIGHEST`: the range of the prices whose elasticity was estimated.
    - `IDLE`: the periods from its last row to the end of the data.
    """

    latest: pl.DataFrame
    # `name`, `period`, `time`, `price`, `regular_price` and `on_promotion`. No rows without the split.
    paths: pl.DataFrame
    # Of all rows under `data.promotions`, and otherwise of the recent ones.
    counts: PriceCounts
    # The longest promotion, in periods.
    longest: int
    # The key that names what is sold, where there are several: the one within which prices differ least.
    item: str | None
    # The units that are sums of others, if any are.
    totals: Totals | None = None


@dataclass(frozen=True)
class UnitPrices:
    """The tables of `PriceHistory` for one partition, with units and periods still as their numbers."""

    latest: pl.DataFrame
    paths: pl.DataFrame
    counts: PriceCounts


def summarise_prices(
    rows: CleanRows, plan: PanelPlan, units: pl.DataFrame | None, timeline: Timeline
) -> UnitPrices | None:
    """None if no row has a price. A row counts even if the model drops it, say for want of a lag."""
    sales, promotions, frame = plan.sales, plan.data.promotions, rows.whole
    assert sales is not None
    log_price = _numbers(frame, sales.log_price)
    outcome = _numbers(frame, sales.outcome)
    # The logarithm of no sales is minus infinity, and such a period is part of the usual sales.
    usable = np.flatnonzero(rows.chosen & np.isfinite(log_price) & (outcome < np.inf))
    if len(usable) == 0:
        return None
    unit, longest = frame[UNIT].to_numpy(), _longest(promotions, timeline)
    starts = run_starts(unit[usable])
    ends = np.append(starts[1:], len(usable))
    lengths = np.minimum(ends - starts, _RECENT * max(longest, FEWEST_USUAL_PERIODS))
    recent = usable[np.repeat(ends - lengths.cumsum(), lengths) + np.arange(lengths.sum())]
    # The split's prices are the treatment's only where the regular price is the treatment.
    if promotions and sales.log_price == LOG_REGULAR_PRICE:
        paid, regular = (_numbers(frame, name)[recent] for name in (promotions.price, REGULAR_PRICE))
        flagged = is_flagged(frame.select(promotions.flags or UNIT)[recent], promotions.flags)
    else:
        paid, flagged = _undone(log_price[recent], sales.price_base), np.zeros(len(recent), dtype=bool)
        regular = infer_regular_prices(unit[recent], paid, flagged, longest)
    sold = outcome[recent] if sales.outcome_base is None else _undone(outcome[recent], sales.outcome_base)
    is_ordinary = ~flagged & (paid >= (1 - LEAST_DISCOUNT) * regular)
    place = np.repeat(np.arange(len(starts)), lengths)
    usual = _latest(place, is_ordinary, max(longest, FEWEST_USUAL_PERIODS))
    last_usual = recent[usual[np.append(run_starts(place[usual])[1:], len(usual)) - 1]]

    def mean(values: Floats) -> Floats:
        return np.bincount(place[usual], values[usual]) / np.bincount(place[usual])

    latest = frame.select(UNIT, PERIOD, *sales.listed)[last_usual].with_columns(
        pl.col(pl.Categorical).cast(pl.String),
        pl.Series(REGULAR, regular[lengths.cumsum() - 1]),
        pl.Series(USUAL_UNITS, mean(sold)),
        pl.Series(USUAL_PRICE, mean(np.where(paid > 0, paid, regular))),
        pl.Series(LOWEST, _undone(np.minimum.reduceat(log_price[usable], starts), sales.price_base)),
        pl.Series(HIGHEST, _undone(np.maximum.reduceat(log_price[usable], starts), sales.price_base)),
        pl.Series(IDLE, -timeline.numbers[frame[PERIOD].to_numpy()[usable[ends - 1]]]),
    )
    if promotions is None:
        return UnitPrices(latest, pl.DataFrame(), PriceCounts.of(paid, regular))
    paid, regular = (_numbers(frame, name)[usable] for name in (promotions.price, REGULAR_PRICE))
    drawn = np.isin(unit[usable], _example_units(units))
    shown, paths = frame.select(UNIT, PERIOD, *promotions.flags)[usable[drawn]], (paid[drawn], regular[drawn])
    is_promoted = is_flagged(shown, promotions.flags) | (paths[0] < (1 - LEAST_DISCOUNT) * paths[1])
    shown = shown.select(UNIT, PERIOD, price=paths[0], regular_price=paths[1], on_promotion=is_promoted)
    return UnitPrices(latest, shown, PriceCounts.of(paid, regular))


def merge_prices(
    parts: list[UnitPrices], plan: PanelPlan, units: pl.DataFrame | None, timeline: Timeline
) -> PriceHistory:
    """Joins the partitions' parts, and gives units and periods their own values."""
    latest, paths = pl.concat([each.latest for each in parts]), pl.concat([each.paths for each in parts])
    keys = [] if units is None else units[latest[UNIT]].get_columns()
    latest = pl.DataFrame([*keys, *timeline.values[latest[PERIOD]], *latest.drop(UNIT, PERIOD)])
    latest = latest.with_columns(pl.col(IDLE) - pl.col(IDLE).min())
    if paths.width:
        names = _unit_names(latest, plan).gather(
            np.searchsorted(np.concatenate([each.latest[UNIT] for each in parts]), paths[UNIT].to_numpy())
        )
        paths = paths.select(
            names.alias("name"),
            pl.Series("period", timeline.numbers[paths[PERIOD].to_numpy()]),
            pl.Series("time", timeline.labels).gather(paths[PERIOD]),
            pl.exclude(UNIT, PERIOD),
        )
    counts, longest = reduce(add, (each.counts for each in parts)), _longest(plan.data.promotions, timeline)
    return PriceHistory(latest, paths, counts, longest, _item_key(latest, plan.data.unit))


def describe_split(history: PriceHistory, promotions: Promotions) -> tuple[list[Notice], list[Notice]]:
    """A note on how the price was split, and a warning if the regular price cannot be one."""
    counts, longest = history.counts, history.longest
    below, above = (each / max(counts.rows, 1) for each in (counts.below, counts.above))
    source = f"is '{promotions.regular}'"
    if column := promotions.inferred_from:
        source = (
            f"is inferred from '{column}'. A dip of up to {longest:,} periods counts as a promotion, or in "
            f"a unit's last periods one of up to {longest // 2:,}"
        )
    message = (
        f"The regular price {source}. The price is over {2 * LEAST_DISCOUNT:.0%} below it in {below:.1%} of "
        f"the rows, and as far above it in {above:.1%}. A price above it counts as no discount."
    )
    notes = [Notice("regular_price", message)]
    if above <= _MOST_ABOVE:
        return notes, []
    remedy = (
        "The prices may be too noisy to have a regular level. Sum them over longer periods, or do not split."
        if promotions.regular == "auto"
        else "Check that the two columns are in the same units and not swapped, or set regular: auto."
    )
    message = (
        f"{PROMOTIONS}: '{promotions.price}' is well above the regular price in {above:.0%} of the rows."
    )
    return notes, [Notice("price_above_regular", f"{message} {remedy}")]


def _numbers(frame: pl.DataFrame, name: str) -> Floats:
    return as_numbers(frame.get_column(name), "the model").to_numpy()


def _longest(promotions: Promotions | None, timeline: Timeline) -> int:
    stated = promotions and promotions.longest
    return stated if isinstance(stated, int) else timeline.longest_promotion


def _undone(logarithms: Floats, base: float) -> Floats:
    """What the logarithms were taken of, rounded so that 2.99 comes back as 2.99."""
    return pl.Series(base**logarithms).round_sig_figs(13).to_numpy()


def _latest(place: Ints, is_wanted: Flags, count: int) -> Ints:
    """For each run of `place`: its last `count` wanted rows, or its last rows if none is wanted."""
    rows = np.flatnonzero(is_wanted | (np.bincount(place, is_wanted) == 0)[place])
    return rows[np.bincount(place[rows]).cumsum()[place[rows]] - np.arange(len(rows)) <= count]


def _example_units(units: pl.DataFrame | None) -> Ints:
    """Spaced by the golden ratio, so that they fall on different items in different stores."""
    return (np.arange(_EXAMPLES) * (5**0.5 - 1) / 2 % 1 * (1 if units is None else units.height)).astype(int)


def _unit_names(latest: pl.DataFrame, plan: PanelPlan) -> pl.Series:
    """Each unit's keys as text, with any name from `data.labels` beside its code."""
    names = [each for key in plan.data.unit for each in (key, plan.data.labels.get(key)) if each]
    parts = [latest.get_column(name).cast(pl.String) for name in names] or [pl.Series([""])]
    return pl.select(pl.concat_str(parts, separator=" · ", ignore_nulls=True)).to_series()


def _item_key(latest: pl.DataFrame, keys: list[str]) -> str | None:
    """A product's price differs less between stores than a store's prices do between products."""

    def variance_within(key: str) -> float:
        rows = pl.DataFrame({"key": latest.get_column(key), "price": latest[USUAL_PRICE].log()})
        squares = rows.select(((pl.col("price") - pl.col("price").mean().over("key")) ** 2).sum()).item()
        spare = rows.height - rows["key"].n_unique()
        return squares / spare if spare else np.inf

    # A key that never varies, such as the one store, says nothing about what is sold.
    variances = {key: variance_within(key) for key in keys if latest.get_column(key).n_unique() > 1}
    pooling = [key for key, variance in variances.items() if variance < np.inf]
    return min(pooling, key=variances.__getitem__) if len(pooling) == len(variances) > 1 else None
