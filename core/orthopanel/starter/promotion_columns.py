"""Finds the columns that record promotions: a base price beside the price paid, and flags."""

import re
from collections.abc import Sequence

import polars as pl

from orthopanel.config.expression_syntax import sql_text
from orthopanel.data import vocabulary as named
from orthopanel.data.columns.regular_prices import LEAST_DISCOUNT
from orthopanel.data.sources.spellings import FALSE_WORDS, MISSING_WORDS
from orthopanel.starter.columns import ColumnProfile, share
from orthopanel.starter.measures import is_price

# A base price lags a rise in the price by a period or so. It is seldom well below it for any other reason.
_MOST_ABOVE = 0.10
# A wholesaler nearly always gives a small discount. A list price that nobody comes near is no regular price.
_NEAR, _LEAST_NEAR = 0.10, 0.20
# Promotions in fewer rows than this hardly move an elasticity.
LEAST_PROMOTED = 0.01
# A typical discount that is deeper is a change of scale, as from cents to dollars or from a case to a can.
_DEEPEST_DISCOUNT = 2 / 3
# Fewer blanks than this are missing values, and do not say that there was no promotion.
_STRAY_BLANKS = 0.02
# A column that is on in more rows than this does not mark the exceptions.
_MOST_FLAGGED = 0.8
_MOST_KINDS_OF_PROMOTION = 30
_NOT = r"not?(?![a-z])"
_OFF_WORDS = {*MISSING_WORDS, *FALSE_WORDS, "0", "n", "f", "off", "nein", "non", "regular", "normal"}


def find_paid_price(columns: Sequence[ColumnProfile], by_name: list[str]) -> ColumnProfile | None:
    """The price that lies below a base price. `by_name` holds the one that its name alone would choose."""
    paid = [column for column in _prices(columns) if is_price(column) and find_base_price(columns, column)]
    preferred = [column for column in paid if column.name in by_name] or paid
    return preferred[0] if len(preferred) == 1 else None


def find_base_price(columns: Sequence[ColumnProfile], paid: ColumnProfile) -> ColumnProfile | None:
    """By the name of either price, and then by their values. Among several, the one most often paid."""
    is_net = paid.is_called(named.PAID | named.OFFER)
    fitting = {
        column: share(ratio > 1 - LEAST_DISCOUNT)
        for column in _prices(columns)
        if column is not paid
        and (column.is_called(named.BASE) or (is_net and not column.is_called(named.PAID | named.OFFER)))
        and _is_discounting(ratio := _ratio(paid, column))
    }
    return max(fitting, key=fitting.__getitem__, default=None)


def _prices(columns: Sequence[ColumnProfile]) -> list[ColumnProfile]:
    return [
        column
        for column in columns
        if column.is_number
        and (is_price(column) or column.is_only_called(named.BASE, named.PLAIN | {"at"}))
        and not column.is_called(named.SECONDHAND | named.LOGARITHM | named.CODE)
    ]


def _ratio(paid: ColumnProfile, base: ColumnProfile) -> pl.Series:
    """Row by row. It is 1 where a blank in either says that there was no promotion."""
    ratio = (paid.numbers / base.numbers).set(~(_is_priced(paid) & _is_priced(base)), 1.0)
    return ratio.filter(_is_priced(paid) | (_is_priced(base) & paid.is_called(named.OFFER)))


def _is_discounting(ratio: pl.Series) -> bool:
    is_cut = ratio < 1 - LEAST_DISCOUNT
    return (
        share(is_cut) >= LEAST_PROMOTED
        and share(ratio > 1 + 2 * LEAST_DISCOUNT) <= _MOST_ABOVE
        and share((ratio - 1).abs() <= _NEAR) >= _LEAST_NEAR
        and share(ratio.filter(is_cut) < 1 - _DEEPEST_DISCOUNT) < 0.5
    )


def _is_priced(column: ColumnProfile) -> pl.Series:
    return (column.numbers > 0).fill_null(False)


def filled_price(price: ColumnProfile, other: ColumnProfile) -> str | None:
    """SQL that takes the `other` price where this one is blank or zero, if that is a habit."""
    if share(_is_priced(other) & ~_is_priced(price)) <= _STRAY_BLANKS:
        return None
    return f"CASE WHEN {price.sql} > 0 THEN {price.sql} ELSE {other.sql} END"


def flag_of(column: ColumnProfile) -> ColumnProfile | None:
    """The column as a number that is zero off promotion, if it marks promotions. A blank is no promotion.

    The result has an expression if the column cannot serve as it is.
    """
    is_named = column.is_called(named.FLAG) and not column.is_called(named.MONEY | named.SECONDHAND)
    # As a number, `sale` could be an amount.
    is_sale = column.is_only_called(named.ON_SALE, named.CODE | {"on", "is", "flag", "type"})
    if not is_named and not (is_sale and (column.is_text or len(column.levels) <= 2)):
        return None
    flag = _text_flag(column) if column.is_text else _number_flag(column) if column.is_number else None
    return flag if flag and 0 < share(flag.numbers != 0) <= _MOST_FLAGGED else None


def _text_flag(column: ColumnProfile) -> ColumnProfile | None:
    if len(column.levels) > _MOST_KINDS_OF_PROMOTION and not column.is_called(named.CODE):
        return None
    text = column.values.cast(pl.String).str.strip_chars().str.to_lowercase().fill_null("")
    off = sorted({"", *(each for each in text.unique() if each in _OFF_WORDS or re.match(_NOT, each))})
    sql = f"lower(trim(coalesce({column.sql}, ''))) NOT IN ({', '.join(map(sql_text, off))})"
    return ColumnProfile(column.name, ~text.is_in(off), sql)


def _number_flag(column: ColumnProfile) -> ColumnProfile | None:
    numbers = column.numbers.fill_null(0)
    if (numbers < 0).any():
        return None
    if column.values.dtype == pl.Boolean:
        sql = f"coalesce({column.sql}, false)"
        return ColumnProfile(column.name, numbers > 0, sql) if column.values.has_nulls() else column
    if column.is_label and len(column.levels) > 2:
        return ColumnProfile(column.name, numbers > 0, f"coalesce({column.sql}, 0) > 0")
    if column.numbers.has_nulls():
        return ColumnProfile(column.name, numbers, f"coalesce({column.sql}, 0)")
    return column
