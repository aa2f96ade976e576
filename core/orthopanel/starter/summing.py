"""Proposes `data.aggregate`: which lines count, and how their columns are combined."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.expression_syntax import sql_text
from orthopanel.data import vocabulary as named
from orthopanel.starter.columns import ColumnProfile, distinct_rows, share, unused_name
from orthopanel.starter.covariates import is_fixed_within, moves_demand
from orthopanel.starter.measures import coding_of, is_money, is_yes_or_no
from orthopanel.starter.promotion_columns import filled_price, flag_of
from orthopanel.starter.sale_lines import Grain, LinePrices

# The expression of a quantity where each line is one item.
ONE_EACH = "1"
# A column of statuses has a handful of values. One of descriptions may mention a refund too.
_MOST_STATUSES = 10
# Few trades get back more of their sales than this.
_MOST_RETURNS = 0.25
# Of quantity and price among one unit's lines in one period. Past it, the discounts are systematic.
_DISCOUNT_CORRELATION = -0.2


@dataclass
class Summing:
    evidence: str
    grain: Grain
    # The names of the summed quantity and of the treatment.
    outcome: str
    treatment: str
    fills: bool
    # Each condition on the lines, and what it leaves out.
    conditions: dict[str, str] = field(default_factory=dict)
    # Each new column's expression, and why it is made so.
    columns: dict[str, tuple[str, str]] = field(default_factory=dict)
    # The lines' columns that are the same throughout a unit.
    carried: list[str] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    has_quantity_discounts: bool = False

    def take_last(self, column: ColumnProfile, why: str) -> None:
        self.carried = [name for name in self.carried if name != column.name]
        self.columns[column.name] = f"last({column.sql})", why

    @property
    def left_out(self) -> str:
        return "it leaves out " + ", ".join(self.conditions.values())

    @property
    def settings(self) -> dict[str, Any]:
        starts = self.grain.week_starts if self.grain.period == "week" else None
        settings = {
            "period": self.grain.period,
            "week_starts": starts,
            "where": " AND ".join(self.conditions),
            "columns": {name: expression for name, (expression, _) in self.columns.items()},
            "fill": {self.outcome: 0} if self.fills else None,
        }
        return {key: value for key, value in settings.items() if value}


def propose_summing(
    evidence: str,
    grain: Grain,
    measures: tuple[ColumnProfile, ColumnProfile],
    others: Sequence[ColumnProfile],
    prices: LinePrices | None,
    base_price: ColumnProfile | None,
) -> Summing:
    """`measures` are the quantity and the treatment. Without `prices`, the rows are days of a panel.

    `base_price` is one of the `others`.
    """
    quantity, treatment = measures
    are_lines = prices is not None
    taken = [column.name for column in (*grain.unit, *others)]
    is_price = treatment.is_called(named.PRICE)
    is_count = quantity.is_called(named.QUANTITY) or (quantity.is_whole and not is_money(quantity))
    outcome = unused_name("units", taken) if is_count else quantity.name
    # Days at zero show that a day without a row is a gap in the data.
    lists_zeros = not are_lines and (quantity.numbers == 0).any()
    price = unused_name("paid_price" if base_price and base_price.words == ["price"] else "price", taken)
    summing = Summing(evidence, grain, outcome, price if is_price else treatment.name, not lists_zeros)
    if quantity.expression == ONE_EACH:
        summing.columns[outcome] = "count(*)", "each line is one item"
    else:
        summing.columns[outcome] = f"sum({quantity.sql})", ""
        if not lists_zeros or (quantity.numbers < 0).any():
            summing.conditions[f"{quantity.sql} {'>=' if lists_zeros else '>'} 0"] = "returns"
    if grain.stray and grain.period:
        summing.conditions[grain.stray.condition] = "dates far from all others"
        message = f"{grain.stray}. The year may be mistyped, so data.aggregate.where leaves them out."
        summing.warnings.append(Notice("stray_dates", message))
    if (negative := share(quantity.numbers < 0)) > _MOST_RETURNS:
        message = (
            f"'{quantity.name}' is negative in {negative:.0%} of the rows, which are left out as returns. If "
            "sales are the negative ones, change its sign in data.aggregate."
        )
        summing.warnings.append(Notice("many_returns", message))
    summary, why = _choose_summary(summing, prices) if is_price and prices else ("mean({})", "")
    summing.columns[summing.treatment] = summary.format(treatment.sql), why
    if is_price and not treatment.is_called(named.LOGARITHM) and (are_lines or _has_unpriced(*measures)):
        summing.conditions[f"{treatment.sql} > 0"] = "rows without a positive price"
    for column in others:
        if are_lines and (condition := _not_cancelled(column)):
            summing.conditions[condition] = f"lines whose {column.name} undoes them"
        elif column is base_price:
            filled = filled_price(column, treatment) or column.sql
            summing.columns[column.name] = summary.format(filled), "like the price, so that the two compare"
        else:
            _combine(summing, column, quantity)
    return summing


def _choose_summary(summing: Summing, prices: LinePrices) -> tuple[str, str]:
    """Of the lines' prices, and why. In revenue over units, one large order would move both sides."""
    summing.has_quantity_discounts = has_discounts = prices.with_quantity < _DISCOUNT_CORRELATION
    if has_discounts:
        message = (
            f"Within a unit and period, larger orders pay less (correlation {prices.with_quantity:.2f}). If "
            "that is a discount for quantity, the price falls because more was bought, and the elasticity "
            "is overstated. Prefer a list price, or keep one kind of buyer with data.aggregate.where."
        )
        summing.warnings.append(Notice("quantity_discounts", message))
    if prices.at_median >= 0.5 or has_discounts:
        return "median({})", "the usual price, not revenue over units"
    return "exp(mean(ln({})))", "the lines' average, since a period has no one usual price"


def _has_unpriced(quantity: ColumnProfile, price: ColumnProfile) -> bool:
    """Days on which the thing was not on offer. A sale whose price is merely missing must stay in the sum."""
    absent = price.numbers.is_null()
    return (price.numbers <= 0).any() or (absent.any() and not (absent & (quantity.numbers > 0)).any())


def _not_cancelled(column: ColumnProfile) -> str | None:
    if column.is_only_called(named.RETURN, {"is", "was", "flag"}) and _is_flag(column):
        return f"coalesce({_as_number(column)}, 0) = 0"
    if not column.is_text or len(column.levels) > _MOST_STATUSES:
        return None
    statuses = sorted(column.levels.cast(pl.String))
    undone = [text for text in statuses if named.RETURN & set(named.words(text)[:1])]
    if not 0 < len(undone) < len(statuses):
        return None
    return f"coalesce({column.sql}, '') NOT IN ({', '.join(map(sql_text, undone))})"


def _combine(summing: Summing, column: ColumnProfile, quantity: ColumnProfile) -> None:
    """A unit's traits are kept, and promotions, flags and costs averaged. The rest describe single lines."""
    unit = summing.grain.unit
    flag, is_cost = flag_of(column), column.is_called(named.COST) and column.is_number and not column.is_label
    if not (column.varies or flag) or column.is_called(named.TIME):
        return
    is_trait = is_fixed_within(column, unit)
    if flag and flag.expression:
        why = "the share of lines; a blank is no promotion"
        summing.columns[column.name] = f"mean({_as_number(flag)})", why
    elif is_cost and column.is_called(named.TOTAL):
        per_unit = f"sum({column.sql}) / nullif(sum({quantity.sql}), 0)"
        summing.columns.setdefault("unit_cost", (per_unit, "the total, for each unit sold"))
    elif is_cost:
        summing.columns[column.name] = f"mean({column.sql})", ""
    elif is_trait and distinct_rows([*unit, column]) == distinct_rows(unit):
        summing.carried.append(column.name)
    elif _is_flag(column):
        summing.columns[column.name] = f"mean({_as_number(column)})", "the share of lines"
    elif (flag or moves_demand(column)) and column.is_number:
        summing.columns[column.name] = f"mean({column.sql})", ""
    elif is_trait:
        summing.take_last(column, "it is missing or differs in some lines")


def _is_flag(column: ColumnProfile) -> bool:
    return is_yes_or_no(column) or (column.is_number and column.numbers.drop_nulls().is_in([0.0, 1.0]).all())


def _as_number(column: ColumnProfile) -> str:
    if coding := coding_of(column):
        return coding.sql(column)
    return f"CAST({column.sql} AS INTEGER)" if column.values.dtype == pl.Boolean else column.sql
