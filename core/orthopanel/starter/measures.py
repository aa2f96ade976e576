"""Proposes the outcome and the treatment, and whether to take their logarithms."""

from collections.abc import Sequence

import polars as pl

from orthopanel._base.notices import name_some
from orthopanel.starter import vocabulary as named
from orthopanel.starter.columns import Column
from orthopanel.starter.questions import Finding

# A logarithm drops the rows at zero and below, which is a fair price only when they are rare.
_MOST_LOST_TO_LOGS = 0.02
_Clue = tuple[frozenset[str], str]


def find_outcome(columns: Sequence[Column]) -> Finding:
    clues = [(named.OUTCOME, "an outcome"), (named.QUANTITY, "a quantity"), (named.SALES, "sales")]
    return _by_name([column for column in columns if not column.is_called(named.PRICE)], clues)


def find_treatment(columns: Sequence[Column], has_y: bool) -> Finding:
    clues = [(named.TREATMENT, "a treatment"), (named.PRICE, "a price")]
    return _by_name(columns, [*clues, (named.TREATMENT_LETTERS, "a treatment")] if has_y else clues)


def wants_log(column: Column) -> tuple[bool, str]:
    """Whether to take the logarithm, and a clause saying why; empty where the question does not arise."""
    is_amount = column.is_called(named.QUANTITY | named.SALES | named.PRICE)
    if not is_amount or column.is_called(named.LOGARITHM) or len(column.levels) <= 2 or not column.is_number:
        return False, ""
    values = column.values.cast(pl.Float64).drop_nulls().drop_nans()
    lost = (values <= 0).sum() / max(1, len(values))
    if lost > _MOST_LOST_TO_LOGS:
        return False, f"not in logs, since {lost:.0%} of its values are zero or less"
    if lost:
        return True, f"in logs, which drops the {100 * lost:.2g}% of rows at zero or less"
    return True, "in logs, since it is positive"


def _by_name(columns: Sequence[Column], clues: Sequence[_Clue]) -> Finding:
    numbers = [column for column in columns if column.is_number and column.varies]
    own = [column for column in numbers if not column.is_called(named.SECONDHAND | {"id", "code"})]
    for vocabulary, meaning in clues:
        fitting = [column for column in own if column.is_called(vocabulary)]
        # `price` beats `list_price`, and `log_price` too.
        best = [column for column in fitting if len(column.words) == 1] or fitting
        names = [column.name for column in best]
        if len(best) == 1:
            return Finding(names, f"its name suggests {meaning}", [column.name for column in fitting])
        if best:
            return Finding(None, f"the names of {name_some(names)} all suggest {meaning}", names)
    reason = "no numeric column's name suggests one"
    for column in columns:
        if column not in numbers and any(column.is_called(vocabulary) for vocabulary, _ in clues):
            reason = f"{column.name} {'never varies' if column.is_number else 'does not hold numbers'}"
    return Finding(None, reason, [column.name for column in numbers])
