"""Number the units and periods, and total each market for `data.others_mean`.

A first pass adds up a `KeyTally` over all batches, from which `number_keys` makes the `Keys`. A second pass
applies them to each batch.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Ints
from orthopanel._base.notices import Notice
from orthopanel.config.models import Data
from orthopanel.data.calendar import build_calendar
from orthopanel.data.columns.recipe import OthersMean
from orthopanel.data.columns.regular_prices import longest_promotion
from orthopanel.data.distinct import COUNT, Distinct, Lookup, add_counts, count_rows
from orthopanel.data.sources.numbers import as_numbers

_SUM, _MEMBERS, _TIME, _OWN = "sum", "members", "time", "own"

# Columns of our own, named so that no user's column collides with them.
UNIT = "__unit"
PERIOD = "__period"
ROW = "__row"


@dataclass(frozen=True)
class MarketTotals:
    """A column's sum and count in each market and period, from which to take the mean over the other
    units.
    """

    step: OthersMean
    table: pl.DataFrame

    def others_mean(self, batch: pl.DataFrame, period: pl.Series) -> pl.Series:
        """Null where no other member has a usable value."""
        rows = _market_rows(batch, self.step, period)
        on = [name for name in rows.columns if name != _OWN]
        joined = rows.join(self.table, on=on, how="left", nulls_equal=True, maintain_order="left")
        others = pl.col(_MEMBERS) - pl.col(_OWN).is_not_null()
        mean = pl.when(others > 0).then((pl.col(_SUM) - pl.col(_OWN).fill_null(0)) / others)
        return joined.select(mean.alias(self.step.name)).to_series()


def market_totals(batch: pl.DataFrame, step: OthersMean, data: Data) -> pl.DataFrame:
    time = batch.get_column(data.time) if data.time else pl.zeros(batch.height, pl.UInt32, eager=True)
    rows = _market_rows(batch, step, time)
    for name in data.unit:
        unit = batch.get_column(name)
        missing = (unit.fill_nan(None) if unit.dtype.is_float() else unit).is_null()
        rows = rows.with_columns(pl.when(~missing).then(pl.col(_OWN)).alias(_OWN))
    own = pl.col(_OWN)
    return rows.group_by(pl.exclude(_OWN)).agg(
        own.sum().alias(_SUM), own.count().cast(pl.Int64).alias(_MEMBERS)
    )


def merge_totals(pieces: list[pl.DataFrame], step: OthersMean, periods: pl.DataFrame | None) -> MarketTotals:
    """Add up the batches. `periods` has two columns: a time value, and the period it falls in."""
    table = pl.concat(pieces)
    if periods is not None:
        lookup = pl.DataFrame({_TIME: periods.to_series(0), "period": periods.to_series(1)})
        table = table.join(lookup, on=_TIME).drop(_TIME).rename({"period": _TIME})
    return MarketTotals(step, table.group_by(pl.exclude(_SUM, _MEMBERS)).sum())


def _market_rows(batch: pl.DataFrame, step: OthersMean, time: pl.Series) -> pl.DataFrame:
    values = as_numbers(batch.get_column(step.column), "data.others_mean")
    market = {f"market{position}": batch.get_column(name) for position, name in enumerate(step.market)}
    rows = pl.DataFrame({**market, _TIME: time, _OWN: values})
    return rows.with_columns(pl.when(pl.col(_OWN).is_finite()).then(pl.col(_OWN)).alias(_OWN))


@dataclass(frozen=True)
class Timeline:
    """The periods that occur. `PERIOD` indexes these; `numbers` keeps the calendar's gaps."""

    numbers: Ints
    labels: list[str]
    # One column: the time column's own value for each period.
    values: pl.DataFrame
    step: str

    @property
    def longest_promotion(self) -> int:
        """The default of `data.promotions.longest`."""
        return longest_promotion(self.step, self.values.columns[0])

    def earlier(self, lag: int) -> Ints:
        """For each period, the index of the one `lag` steps before it, or −1."""
        found = np.searchsorted(self.numbers, self.numbers - lag)
        return np.where(self.numbers[found] == self.numbers - lag, found, -1)


@dataclass(frozen=True)
class RowKeys:
    """Some rows' units and times, in a fraction of the memory that their columns take."""

    units: Distinct | None
    times: Distinct | None

    @classmethod
    def of(cls, batch: pl.DataFrame, data: Data) -> "RowKeys":
        def distinct(names: list[str]) -> Distinct:
            return Distinct.of(pl.DataFrame([batch.get_column(name) for name in names]))

        return cls(distinct(data.unit) if data.unit else None, distinct([data.time]) if data.time else None)


@dataclass(frozen=True)
class Keys:
    """The numbering of all units and periods, and the market totals."""

    # The unit columns, one row for each unit, sorted. `UNIT` indexes these rows.
    units: pl.DataFrame | None
    unit_rows: Ints
    timeline: Timeline | None
    unit_lookup: Lookup | None
    time_lookup: Lookup | None
    markets: list[MarketTotals]
    notes: list[Notice]
    warnings: list[Notice]

    def number(self, batch: pl.DataFrame, own: RowKeys | None = None) -> pl.DataFrame:
        """Add `UNIT` and `PERIOD`, which are null where a key is missing, and the `_others` means.

        With `own`, which holds the batch's keys, the batch itself needs no key columns.
        """

        def find(lookup: Lookup | None, distinct: Distinct | None) -> pl.Series:
            if lookup is None:
                return pl.zeros(batch.height, pl.UInt32, eager=True)
            return lookup.find(batch) if distinct is None else distinct.each_row(lookup.find(distinct.rows))

        own = own or RowKeys(None, None)
        unit, period = find(self.unit_lookup, own.units), find(self.time_lookup, own.times)
        means = (market.others_mean(batch, period) for market in self.markets)
        return batch.with_columns(unit.alias(UNIT), period.alias(PERIOD), *means)


@dataclass(frozen=True)
class KeyTally:
    """What the first pass learns from some of the rows. The tallies of batches add up to that of all rows."""

    rows: int
    unit_counts: pl.DataFrame | None
    times: pl.Series | None
    # For each market step, every batch's totals.
    market_totals: list[list[pl.DataFrame]]
    # For each column of codes in `data.labels`, the number of rows with each pair of a code and a name.
    name_counts: dict[str, pl.DataFrame]

    @classmethod
    def of(
        cls, batch: pl.DataFrame, data: Data, markets: list[OthersMean], own: RowKeys, labels: dict[str, str]
    ) -> "KeyTally":
        """Tally one batch. `own` holds its keys, and `labels` maps columns of codes to columns of names."""
        return cls(
            batch.height,
            count_rows(own.units) if own.units else None,
            own.times.rows.to_series() if own.times else None,
            [[market_totals(batch, step, data)] for step in markets],
            {of: count_rows(pl.DataFrame({"code": batch[of], "name": batch[labels[of]]})) for of in labels},
        )

    def __add__(self, other: "KeyTally") -> "KeyTally":
        counts, times = self.unit_counts, self.times
        if counts is not None and other.unit_counts is not None:
            counts = add_counts(counts, other.unit_counts)
        if times is not None and other.times is not None:
            times = pl.concat([times, other.times]).unique()
        totals = [ours + theirs for ours, theirs in zip(self.market_totals, other.market_totals, strict=True)]
        names = {
            codes: add_counts(each, other.name_counts[codes]) for codes, each in self.name_counts.items()
        }
        return KeyTally(self.rows + other.rows, counts, times, totals, names)


def number_keys(tally: KeyTally, data: Data, markets: list[OthersMean]) -> Keys:
    """Number units in sorted order and periods by the calendar, from the tally of all rows."""
    rows, unit_counts, times, totals = tally.rows, tally.unit_counts, tally.times, tally.market_totals
    units, unit_rows, by_unit = None, np.array([rows]), None
    if unit_counts is not None:
        unit_counts = unit_counts.fill_nan(None).drop_nulls().sort(pl.exclude(COUNT))
        units, unit_rows = unit_counts.drop(COUNT), unit_counts[COUNT].to_numpy()
        by_unit = Lookup(units, pl.int_range(units.height, dtype=pl.UInt32, eager=True))
    if times is None:
        merged = [merge_totals(pieces, step, None) for step, pieces in zip(markets, totals, strict=True)]
        return Keys(units, unit_rows, None, by_unit, None, merged, [], [])
    times = times.drop_nulls()
    calendar = build_calendar(times, data.calendar)
    known = calendar.periods.is_not_null()
    order = times.filter(known).arg_sort().to_numpy()
    times = times.filter(known)[order]
    labels = pl.Series(calendar.labels, dtype=pl.String).filter(known)[order]
    numbers, first, index = np.unique(
        calendar.periods.drop_nulls().to_numpy()[order], return_index=True, return_inverse=True
    )
    timeline = Timeline(numbers, labels[first].to_list(), times[first].to_frame(), calendar.step)
    lookup = pl.DataFrame([times, pl.Series(PERIOD, index, pl.UInt32)])
    merged = [merge_totals(pieces, step, lookup) for step, pieces in zip(markets, totals, strict=True)]
    by_time = Lookup(times.to_frame(), lookup[PERIOD])
    return Keys(units, unit_rows, timeline, by_unit, by_time, merged, calendar.notes, calendar.warnings)
