"""Recognise sale lines, such as the items on receipts, and choose the unit and period to sum them to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from orthopanel.config.inputs import WEEKDAYS, Aggregate, CalendarOptions
from orthopanel.data import vocabulary as named
from orthopanel.data.calendar.numbers import serial_reading
from orthopanel.data.prepare.grouping import period_starts
from orthopanel.data.prepare.stray_dates import StrayDates, find_stray_dates
from orthopanel.starter.columns import ColumnProfile, distinct_rows, key_of, share, values_for_each
from orthopanel.starter.key_columns import (
    LEAST_FILLED_GRID,
    filled_share,
    share_of_calendar_filled,
    timestamps_of,
)
from orthopanel.starter.measures import MOST_LOST_TO_LOGS

# A receipt has one time, save for the few that straddle a minute or were amended.
_MOST_TIMES_OF_A_RECEIPT = 1.1
# Fewer repeats than this share of a full panel's rows are mistakes.
_LEAST_REPEATS = 0.1
# A week or two of a year's 53 lie partly in the next.
_MOST_WEEKS, _MOST_STRADDLING = 53, 1.05
# A column that stands for the product accounts for most of the differences in price.
_LEAST_PRICE_EXPLAINED = 0.5

# With fewer weeks, or months, the folds and lags leave little to learn from.
_LEAST_WEEKS, _LEAST_MONTHS = 12, 24
# Shares of periods in which a unit sells: nearly all, and the fewest that are worth a finer grain.
_FULL, _HALF = 0.95, 0.5
# Fewer changes of price can fall on one weekday by chance.
_LEAST_CHANGES = 20
# In standard errors, and as a ratio. A quiet day's prices are noisier, which is no change of price.
_LEAST_EVIDENCE, _LEAST_EXCESS = 5, 1.25
# Prices that differ by less than this are the same but for rounding.
_SAME_PRICE = 0.005


def marks_of_lines(
    time: ColumnProfile, others: Sequence[ColumnProfile], calendar: CalendarOptions
) -> str | None:
    """What no panel has, if the file has it. This shows in any sample of the rows."""
    for column in others:
        if (
            column.is_only_called(named.RECEIPT, named.CODE)
            and len(column.levels) > len(time.levels)
            and (column.is_text or column.is_whole)
            and values_for_each([column], time) <= _MOST_TIMES_OF_A_RECEIPT
        ):
            return f"{column.name} numbers the sales"
    # The fraction of a serial date is its time of day.
    serial = time.is_number and not time.is_whole and serial_reading(time.numbers.drop_nulls())
    calendar = calendar.model_copy(update={"format": serial[0]}) if serial else calendar
    stamps = None if time.is_number and not serial else timestamps_of(time, calendar)
    if stamps is None or stamps.dt.time().drop_nulls().n_unique() == 1:
        return None
    # Readings by the hour leave out the night, but every unit still shares them.
    is_scattered = share_of_calendar_filled(time.levels, calendar) < 0.25
    return f"{time.name} holds scattered times of day" if is_scattered else None


def repeats_of_lines(time: ColumnProfile, sold: list[ColumnProfile], quantity: ColumnProfile) -> str | None:
    """Whether rows that share a product and a period are separate sales. It needs whole periods."""
    rows, cells = len(time.values), distinct_rows([*sold, time])
    repeats = rows - cells
    is_full = filled_share(sold, time) >= LEAST_FILLED_GRID
    if not repeats or (is_full and repeats < _LEAST_REPEATS * rows):
        return None
    # Copies of rows agree in their quantity, and a panel that lacks a key repeats every cell alike.
    are_copies = distinct_rows([*sold, time, quantity]) - cells < _LEAST_REPEATS * repeats
    if are_copies or key_of([*sold, time], rows).unique_counts().n_unique() == 1:
        return None
    keys = ", ".join(column.name for column in sold)
    return f"{repeats:,} rows repeat another's {keys} and {time.name}"


def starts_again(time: ColumnProfile, times: Sequence[ColumnProfile]) -> ColumnProfile | None:
    """The column within which this one counts, as weeks do in a year. A sum over it would merge periods."""
    if not time.is_whole or (time.numbers > _MOST_WEEKS).any():
        return None
    longer = {"year", "yr", "month", "week"} if time.is_called({"day"}) else {"year", "yr"}
    outer = (other for other in times if other is not time and other.is_called(longer))
    return next((other for other in outer if values_for_each([time], other) > _MOST_STRADDLING), None)


def find_product(columns: Sequence[ColumnProfile], price: ColumnProfile | None) -> ColumnProfile | None:
    """By name, with a code before a description. Failing that, the label that best accounts for prices."""
    if product := find_named(columns, named.PRODUCT):
        return product
    if price is None:
        return None
    others = named.RECEIPT | named.BUYER | named.PLACE
    labels = [c for c in columns if c.is_label and c.varies and not c.is_called(others)]
    explained = {column: _explained(price, column) for column in labels}
    best = max(explained.values(), default=0)
    # A code and its description do about equally well.
    fitting = [column for column in labels if explained[column] >= max(0.98 * best, _LEAST_PRICE_EXPLAINED)]
    return min(fitting, key=lambda column: column.is_called(named.DESCRIPTION), default=None)


def find_named(columns: Sequence[ColumnProfile], vocabulary: frozenset[str]) -> ColumnProfile | None:
    """The label that is named for a product or an outlet: a code before a description, and the finest."""
    fitting = [
        column
        for column in columns
        if column.is_only_called(vocabulary, named.CODE | named.DESCRIPTION)
        and column.is_label
        and column.varies
    ]
    return min(fitting, key=lambda c: (c.is_called(named.DESCRIPTION), -len(c.levels)), default=None)


def _explained(price: ColumnProfile, label: ColumnProfile) -> float:
    """The share of the variance in log price, less what as many levels would explain by chance."""
    rows = pl.DataFrame({"label": label.values, "price": price.numbers.log()}).filter(
        pl.col("price").is_finite()
    )
    spare = rows.height - len(label.levels)
    if 2 * spare < rows.height or rows["price"].n_unique() < 2:
        return 0
    left = (pl.col("price") - pl.col("price").mean().over("label")).pow(2).sum() / spare
    return 1 - rows.select(left / pl.col("price").var()).item()


@dataclass(frozen=True)
class Grain:
    unit: list[ColumnProfile]
    # None where the time column's values are periods already.
    period: str | None
    week_starts: str
    reason: str
    # Lines that belong to no period of the panel.
    stray: StrayDates | None = None


@dataclass(frozen=True)
class LinePrices:
    """How the prices of one unit's lines differ within a period."""

    # The share of lines at the median price.
    at_median: float
    # The correlation of log price with log quantity.
    with_quantity: float


class SoldRows:
    """The rows with a sale, and when they were."""

    def __init__(
        self,
        time: ColumnProfile,
        stamps: pl.Series | None,
        quantity: ColumnProfile,
        treatment: ColumnProfile,
    ) -> None:
        self._rows = pl.DataFrame(
            {
                "day": time.values if stamps is None else stamps.dt.date(),
                "quantity": quantity.numbers,
                "price": treatment.numbers,
            }
        )
        days = self._rows["day"].drop_nulls()
        self._stray = None if stamps is None else find_stray_dates(time.name, days.value_counts())
        days = self._stray.usual if self._stray else days.unique().sort()
        if self._stray:
            self._rows = self._rows.with_columns(pl.when(pl.col("day").is_in(days.implode())).then("day"))
        # Dates that are mostly a week or more apart name periods, and not the days of sales.
        self.is_daily = stamps is not None and share(days.diff().dt.total_days() < 6) > 0.5
        self._weeks = (days[-1] - days[0]).days / 7 if self.is_daily else 0

    def idle_days(self, unit: list[ColumnProfile]) -> str | None:
        """Why a panel of days is better summed to weeks, if it is."""
        if self._weeks < _LEAST_WEEKS:
            return None
        quantity = self._rows.drop_nulls("price")["quantity"]
        if (quantity == 0).any():
            idle = share(quantity <= 0)
        else:
            # Where single units are common, a day without a row is a day without a sale, not a gap.
            idle = 1 - self._selling(unit, "day") if share(quantity == 1) > MOST_LOST_TO_LOGS else 0
        return f"the rows are days, and {idle:.0%} of them have no sale" if idle > MOST_LOST_TO_LOGS else None

    def grain(self, unit: list[ColumnProfile], outlet: ColumnProfile | None) -> Grain:
        """The finest at which units sell in most periods, since one without a sale has no price or log."""
        return replace(self._finest(unit, outlet), stray=self._stray)

    def _finest(self, unit: list[ColumnProfile], outlet: ColumnProfile | None) -> Grain:
        shelf = [outlet, *unit] if outlet else unit
        if not self.is_daily:
            return Grain(self._unit(unit, shelf, None), None, WEEKDAYS[0], "")
        weekday = self._day_of_price_changes(shelf)
        if self._weeks < _LEAST_WEEKS:
            period, why = "day", "there are too few weeks"
        elif weekday is None and self._has_daily_prices(shelf):
            period, why = "day", "prices change from day to day, and most days have sales"
        elif self._weeks > _LEAST_MONTHS * 52 / 12 and self._selling(unit, "week") < _HALF:
            period, why = "month", "most weeks have no sale"
        elif weekday:
            why = f"prices change on {weekday.capitalize()}s, so weeks start then"
            return Grain(self._unit(unit, shelf, "week"), "week", weekday, why)
        else:
            period, why = "week", "weeks start on Monday, since prices favour no day for a change"
        return Grain(self._unit(unit, shelf, period), period, WEEKDAYS[0], why)

    def line_prices(self, grain: Grain) -> LinePrices:
        rows = self._sold(grain.unit, grain.period, grain.week_starts).filter(pl.col("price") > 0)
        logs = pl.col("quantity", "price").log()
        rows = rows.with_columns(logs - logs.median().over("unit", "period"))
        at_median = share(rows["price"].abs() < _SAME_PRICE)
        # Where nearly all pay the same, a correlation would rest on a few lines or on rounding.
        correlation = rows.select(pl.corr("quantity", "price").fill_nan(0)).item() if at_median < _FULL else 0
        return LinePrices(at_median, correlation or 0)

    def _unit(
        self, unit: list[ColumnProfile], shelf: list[ColumnProfile], period: str | None
    ) -> list[ColumnProfile]:
        """Outlets stay apart if that costs few periods, or if each has prices of its own."""
        if shelf is unit:
            return unit
        selling = self._selling(shelf, period)
        if selling >= _FULL or selling < _HALF:
            return shelf if selling >= _FULL else unit
        prices = self._sold(shelf, period, product=unit).group_by("product", "unit", "period").median()
        typical = pl.col("price").median().over("product", "period")
        differs = prices.select((pl.col("price") / typical - 1).abs() > _SAME_PRICE).to_series()
        return shelf if share(differs) > 0.25 else unit

    def _sold(
        self,
        unit: list[ColumnProfile],
        period: str | None,
        week_starts: str = WEEKDAYS[0],
        **keys: list[ColumnProfile],
    ) -> pl.DataFrame:
        start = self._rows["day"]
        if period:
            settings = {"period": period, "week_starts": week_starts, "columns": {"lines": "count(*)"}}
            start = period_starts(start, Aggregate.model_validate(settings))
        hashes = {
            name: key_of(columns, self._rows.height) for name, columns in {"unit": unit, **keys}.items()
        }
        rows = self._rows.with_columns(period=start, **hashes).drop_nulls()
        return rows.filter(pl.col("quantity") > 0).drop("day")

    def _selling(self, unit: list[ColumnProfile], period: str | None) -> float:
        """For the unit of the average sale, the share of periods with a sale from its first to its last."""
        rank = pl.col("period")
        sold = self._sold(unit, period).with_columns(rank.rank("dense"))
        units = sold.group_by("unit").agg(
            lines=pl.len(), seen=rank.n_unique() / (rank.max() - rank.min() + 1)
        )
        return float((units["lines"] * units["seen"]).sum()) / max(1, sold.height)

    def _steps(self, unit: list[ColumnProfile]) -> pl.DataFrame:
        """Each move from one day's price to the next that is known, at most a weekend later."""
        rows = self._rows.with_columns(unit=key_of(unit, self._rows.height)).filter(pl.col("price") > 0)
        days = rows.drop_nulls("day").group_by("unit", "day").agg(pl.median("price")).sort("unit", "day")
        return days.select(
            weekday=pl.col("day").dt.weekday().cast(pl.Int64) - 1,
            gap=pl.col("day").diff().dt.total_days(),
            size=pl.col("price").log().diff().abs(),
            same=pl.col("unit") == pl.col("unit").shift(),
        ).filter("same", pl.col("gap") <= 3)

    def _day_of_price_changes(self, unit: list[ColumnProfile]) -> str | None:
        """The start of the week across which prices move clearly more than they do inside it."""
        steps = self._steps(unit)
        if (steps["size"] > _SAME_PRICE).sum() < _LEAST_CHANGES:
            return None
        size, crosses = (
            pl.col("size"),
            [(pl.col("weekday") - start) % 7 < pl.col("gap") for start in range(7)],
        )
        excess = steps.select(
            pl.corr(size, each.cast(pl.Float64)).fill_nan(0).alias(day)
            for day, each in zip(WEEKDAYS, crosses, strict=True)
        ).row(0)
        best = excess.index(max(excess))
        across, inside = (
            steps.filter(side).select(size.mean()).item() for side in (crosses[best], ~crosses[best])
        )
        is_clear = excess[best] * steps.height**0.5 > _LEAST_EVIDENCE and across > _LEAST_EXCESS * inside
        return WEEKDAYS[best] if is_clear else None

    def _has_daily_prices(self, unit: list[ColumnProfile]) -> bool:
        moves = share(self._steps(unit)["size"] > _SAME_PRICE) > _HALF
        if not moves or self._selling(unit, "day") < 1 - MOST_LOST_TO_LOGS:
            return False
        # Where buyers pay different prices on one day, the day's median moves by chance.
        days = self._sold(unit, "day").group_by("unit", "period").agg(pl.col("price").log().std())
        return share(days["price"] > _SAME_PRICE) < _HALF
