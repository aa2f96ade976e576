"""Recognises sale lines, and the columns that say what was sold and where."""

from collections.abc import Sequence

import polars as pl

from orthopanel.config.reading import CalendarOptions
from orthopanel.starter import vocabulary as named
from orthopanel.starter.columns import ColumnProfile, distinct_rows, key_of, values_for_each
from orthopanel.starter.key_columns import LEAST_FILLED_GRID, filled_share
from orthopanel.starter.times import moments_of, share_of_calendar_filled

# A receipt has one time, save for the few that straddle a minute or were amended.
_MOST_TIMES_OF_A_RECEIPT = 1.1
# Fewer repeats than this share of a full panel's rows are mistakes.
_LEAST_REPEATS = 0.1
# A week or two of a year's 53 lie partly in the next.
_MOST_WEEKS, _MOST_STRADDLING = 53, 1.05
# A column that stands for the product accounts for most of the differences in price.
_LEAST_PRICE_EXPLAINED = 0.5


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
    moments = None if time.is_number else moments_of(time, calendar)
    if moments is None or moments.dt.time().drop_nulls().n_unique() == 1:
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
    longer = frozenset(
        {"year", "yr", "month", "week"} if time.is_called(frozenset({"day"})) else {"year", "yr"}
    )
    outer = (other for other in times if other is not time and other.is_called(longer))
    return next((other for other in outer if values_for_each([time], other) > _MOST_STRADDLING), None)


def find_product(columns: Sequence[ColumnProfile], price: ColumnProfile | None) -> ColumnProfile | None:
    """By name, with a code before a description. Failing that, the label that best accounts for prices."""
    if product := _named(columns, named.PRODUCT):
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


def find_outlet(columns: Sequence[ColumnProfile]) -> ColumnProfile | None:
    return _named(columns, named.OUTLET)


def _named(columns: Sequence[ColumnProfile], vocabulary: frozenset[str]) -> ColumnProfile | None:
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
