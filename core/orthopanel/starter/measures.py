"""Proposes the outcome and the treatment."""

from collections.abc import Sequence

from orthopanel._base.notices import name_some
from orthopanel.starter import vocabulary as named
from orthopanel.starter.columns import ColumnProfile, names_of, share
from orthopanel.starter.questions import RoleEvidence
from orthopanel.starter.yes_or_no import is_yes_or_no

# Counts of sales have a long upper tail. Codes, calendars and scores have none.
_LEAST_SKEW_OF_COUNTS = 0.5
# Returns are few beside sales.
_MOST_NEGATIVE_COUNTS = 0.1
_Clue = tuple[frozenset[str], str]


def find_outcome(
    columns: Sequence[ColumnProfile], beside_a_price: bool, unit: Sequence[ColumnProfile]
) -> RoleEvidence:
    """`unit` is empty unless the user named it."""
    clues = [(named.OUTCOME, "an outcome"), (named.QUANTITY, "a quantity"), (named.SALES, "sales")]
    pool = [column for column in columns if not column.is_called(named.PRICE | named.COST)]
    finding = _by_name(pool, clues)
    # Beside the price of a house, a count is more likely its rooms.
    is_retail = any(
        column.is_label and column.is_called(named.PRODUCT | named.OUTLET) for column in (*unit, *columns)
    )
    if beside_a_price and is_retail and not any(map(names_an_outcome, pool)):
        counts = [column for column in _numbers(pool) if _looks_like_counts(column)]
        if len(counts) == 1:
            reason = "a guess, since no name suggests a quantity and it alone holds counts"
            return RoleEvidence(names_of(counts), reason, finding.candidates)
    return finding


def find_treatment(columns: Sequence[ColumnProfile], has_y: bool) -> RoleEvidence:
    clues = [(named.TREATMENT, "a treatment"), (named.PRICE, "a price")]
    pool = [column for column in columns if not column.is_called(named.PRICE) or is_price(column)]
    return _by_name(pool, [*clues, (named.TREATMENT_LETTERS, "a treatment")] if has_y else clues)


def find_revenue(columns: Sequence[ColumnProfile]) -> ColumnProfile | None:
    """The one column that says what was paid in all."""
    money = named.SALES | named.TOTAL
    totals = [
        column
        for column in _numbers(columns)
        if column.is_only_called(money, named.PLAIN | named.PRICE | named.RECEIPT | {"line", "net", "gross"})
        # Whole numbers under a name such as `sales` may be counts.
        and (not column.is_whole or is_money(column))
    ]
    return totals[0] if len(totals) == 1 else None


def names_an_outcome(column: ColumnProfile) -> bool:
    """Text may be a quantity that was misread, but `sold_at` and `sales_rep` are none."""
    words = named.OUTCOME | named.QUANTITY | named.SALES
    return column.is_called(words) if column.is_number else column.is_only_called(words, named.PLAIN)


def is_money(column: ColumnProfile) -> bool:
    return column.is_called(named.REVENUE | named.PRICE)


def is_price(column: ColumnProfile) -> bool:
    """A total price is revenue, and a cost price is a cost."""
    return column.is_called(named.PRICE) and not column.is_called(named.COST | {"total", "extended"})


def _by_name(columns: Sequence[ColumnProfile], clues: Sequence[_Clue]) -> RoleEvidence:
    numbers = _numbers(columns)
    own = [column for column in numbers if not column.is_called(named.SECONDHAND)]
    for vocabulary, meaning in clues:
        fitting = [column for column in own if column.is_called(vocabulary)]
        # `price` beats `unit_price`, which beats `list_price` and `log_price`.
        best = (
            [column for column in fitting if len(column.words) == 1]
            or [column for column in fitting if column.is_only_called(vocabulary, named.PLAIN)]
            or fitting
        )
        if len(best) == 1:
            return RoleEvidence(names_of(best), f"its name suggests {meaning}", names_of(fitting))
        if best:
            names = names_of(best)
            return RoleEvidence(None, f"the names of {name_some(names)} all suggest {meaning}", names)
    reason = "no numeric column's name suggests one"
    for column in columns:
        is_unfit = not column.varies or not column.is_number
        if is_unfit and any(column.is_called(vocabulary) for vocabulary, _ in clues):
            reason = f"{column.name} {'never varies' if column.is_number else 'does not hold numbers'}"
    return RoleEvidence(None, reason, names_of(numbers))


def _numbers(columns: Sequence[ColumnProfile]) -> list[ColumnProfile]:
    """Those that could measure something."""
    return [
        column
        for column in columns
        if (column.is_number or is_yes_or_no(column))
        and column.varies
        and not column.numbers_the_rows
        and not column.is_called(frozenset({"id", "code"}))
    ]


def _looks_like_counts(column: ColumnProfile) -> bool:
    return (
        column.is_whole
        and not column.is_label
        and not column.is_called(named.TIME | named.ATTRIBUTE | named.SECONDHAND | named.PROMOTION)
        and len(column.levels) > 2
        and share(column.numbers < 0) <= _MOST_NEGATIVE_COUNTS
        and (column.numbers.clip(0).skew() or 0) > _LEAST_SKEW_OF_COUNTS
    )
