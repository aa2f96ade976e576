"""The mean of a column over the other units of the same market and period."""

from dataclasses import dataclass

import polars as pl

from orthopanel.config.models import Data
from orthopanel.data.columns.recipe import OthersMean
from orthopanel.data.sources.numbers import as_numbers

_SUM, _MEMBERS, _TIME, _OWN = "sum", "members", "time", "own"


@dataclass(frozen=True)
class MarketTotals:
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
