"""Proposes what to control for."""

from collections.abc import Sequence

from orthopanel.starter import vocabulary as named
from orthopanel.starter.columns import ColumnProfile, distinct_rows, names_of, with_keys
from orthopanel.starter.questions import RoleEvidence

_MOST_LEVELS = 30


def find_controls(
    columns: Sequence[ColumnProfile], absorbing: list[ColumnProfile], is_demand: bool
) -> RoleEvidence:
    """The effects of the `absorbing` unit already hold whatever is fixed within it."""
    candidates = [
        column
        for column in columns
        if column.varies
        and (column.is_number or (column.is_text and len(column.levels) <= _MOST_LEVELS))
        and not (column.is_label and len(column.levels) == len(column.values))
        and not (absorbing and _is_absorbed(column, absorbing))
    ]
    # A control with blanks would cost their rows.
    controls = [
        column
        for column in candidates
        if is_demand and is_promotion(column) and not column.values.has_nulls()
    ]
    if controls:
        reason = "promotions move with the price"
    else:
        reason = "the file cannot tell a confounder from a consequence" if candidates else "no column is left"
    return RoleEvidence(names_of(controls), reason, names_of([c for c in candidates if c not in controls]))


def find_cost(columns: Sequence[ColumnProfile]) -> ColumnProfile | None:
    return next((c for c in columns if c.is_number and c.varies and c.is_called(named.COST)), None)


def is_promotion(column: ColumnProfile) -> bool:
    """A promotion moves with the price and raises sales by itself, so it belongs in any demand model."""
    about_money = column.is_called(
        named.PRICE | named.SALES | named.QUANTITY | named.TOTAL | {"disc", "discount"}
    )
    return column.is_called(named.PROMOTION) and not about_money


def _is_absorbed(column: ColumnProfile, unit: list[ColumnProfile]) -> bool:
    columns = with_keys(unit, [column])
    return distinct_rows(columns) == distinct_rows(columns[:-1])
