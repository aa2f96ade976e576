"""Proposes what the effect may depend on, and what else to control for."""

from collections.abc import Sequence

from orthopanel.starter import vocabulary as named
from orthopanel.starter.columns import Column, distinct_rows, with_keys

_MOST_GROUPS_PROPOSED = 30
_MOST_GROUPS_MENTIONED = 1000
_LEAST_ROWS_PER_GROUP = 50


def group_candidates(columns: Sequence[Column], unit: list[Column]) -> list[Column]:
    """Labels that stay fixed within a unit, so that the treatment cannot have moved them. Best first."""
    labels = [
        column
        for column in columns
        if column.is_text
        and 1 < len(column.levels) <= min(_MOST_GROUPS_MENTIONED, len(column.values) / 10)
        and _is_fixed_within(column, unit)
    ]
    return sorted(
        labels, key=lambda c: (not suits_a_first_run(c), not c.is_called(named.GROUP), -len(c.levels))
    )


def suits_a_first_run(column: Column) -> bool:
    return len(column.levels) <= min(_MOST_GROUPS_PROPOSED, len(column.values) / _LEAST_ROWS_PER_GROUP)


def control_candidates(columns: Sequence[Column], unit: list[Column]) -> list[Column]:
    """Unit effects already absorb whatever is fixed within a unit."""
    return [
        column
        for column in columns
        if column.varies
        and (column.is_number or (column.is_text and len(column.levels) <= _MOST_GROUPS_PROPOSED))
        and not (column.is_whole and len(column.levels) == len(column.values) and _counts_rows(column))
        and not (unit and _is_fixed_within(column, unit))
    ]


def is_promotion(column: Column) -> bool:
    """A promotion moves with the price and raises sales by itself, so it belongs in any demand model."""
    about_money = column.is_called(named.PRICE | named.SALES | named.QUANTITY)
    return column.is_called(named.PROMOTION) and not about_money and not column.values.has_nulls()


def _is_fixed_within(column: Column, unit: list[Column]) -> bool:
    if not unit:
        return True
    columns = with_keys(unit, [column])
    return distinct_rows(columns) == distinct_rows(columns[:-1])


def _counts_rows(column: Column) -> bool:
    return column.is_called(named.IDENTIFIER | {"index", "row"}) or column.values.is_sorted()
