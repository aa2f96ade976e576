"""Propose the outcome and the treatment, whether to take their logarithms, and how to code yes and no."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from orthopanel._base.notices import name_some
from orthopanel.config.expression_syntax import sql_text
from orthopanel.data import vocabulary as named
from orthopanel.data.sources.spellings import FALSE_WORDS, MISSING_WORDS, TRUE_WORDS
from orthopanel.starter.columns import ColumnProfile, RoleEvidence, names_of, share

# Counts of sales have a long upper tail. Codes, calendars and scores have none.
_LEAST_SKEW_OF_COUNTS = 0.5
# Returns are few beside sales.
_MOST_NEGATIVE_COUNTS = 0.1
_Clue = tuple[frozenset[str], str]

# A logarithm drops the rows at zero and below. Past this share a run warns that too many are lost.
MOST_LOST_TO_LOGS = 0.10
# The logarithm of 500 million.
_LARGEST_LOG = 20
# Logarithms of sales are roughly symmetric, and sales are not.
_MOST_SKEW_OF_LOGS = 1

_YES = {*TRUE_WORDS, "yes", "y", "t", "on", "ja", "j", "oui", "si", "sí", "sim", "treated", "treatment"}
_NO = {*FALSE_WORDS, "no", "n", "f", "off", "nein", "non", "não", "none", "control", "placebo", "untreated"}
# Two answers, each in a few cases and paddings, and some ways to say that there is none.
_MOST_SPELLINGS = 20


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
        if vocabulary is named.PRICE:
            best = [column for column in best if not _is_for_show(column, best)] or best
        elif vocabulary is named.QUANTITY:
            # Beside the units sold, a count that is mostly one is the number of items that a price is for.
            best = [column for column in best if share(column.numbers == 1) <= 0.5] or best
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


def _is_for_show(price: ColumnProfile, prices: Sequence[ColumnProfile]) -> bool:
    """A "compare at" or list price: so named, and at times above another."""
    is_above = any((price.numbers > other.numbers).any() for other in prices)
    return price.is_called({"compare"}) or (is_above and price.is_called(named.BASE - {"shelf"}))


def _numbers(columns: Sequence[ColumnProfile]) -> list[ColumnProfile]:
    """Those that could measure something."""
    return [
        column
        for column in columns
        if (column.is_number or is_yes_or_no(column))
        and column.varies
        and not column.numbers_the_rows
        and not column.is_called({"id", "code"})
    ]


def _looks_like_counts(column: ColumnProfile) -> bool:
    return (
        column.is_whole
        and not column.is_label
        and not column.is_called(named.TIME | named.ATTRIBUTE | named.SECONDHAND)
        and not column.is_called(named.PROMOTION | named.OCCASION)
        and len(column.levels) > 2
        and share(column.numbers < 0) <= _MOST_NEGATIVE_COUNTS
        and (column.numbers.clip(0).skew() or 0) > _LEAST_SKEW_OF_COUNTS
    )


def is_amount(column: ColumnProfile, answers_a_price: bool) -> bool:
    """A quantity, sum or price as it is counted: by its name, or by its values where it answers a price."""
    if not column.is_number or column.is_called(named.LOGARITHM):
        return False
    if column.is_called(named.QUANTITY | named.SALES | named.PRICE):
        return True
    is_positive = len(column.levels) > 2 and share(column.numbers < 0) <= MOST_LOST_TO_LOGS
    return answers_a_price and is_positive and not _may_be_logs(column)


def wants_log(
    column: ColumnProfile, answers_a_price: bool = False, is_summed: bool = False
) -> tuple[bool, str]:
    """Whether to take the logarithm, and a clause saying why; empty where the question does not arise.

    Sales that `init` has summed are always logged, since it added their zeros or chose the period for that.
    """
    if not column.is_number or set(column.levels.head(3).cast(float)) <= {0, 1}:
        return False, ""
    if column.is_called(named.LOGARITHM):
        return False, "taken to be in logs already, by its name"
    if not is_summed and not is_amount(column, answers_a_price):
        return False, "not in logs, since its values could be logs already" if answers_a_price else ""
    lost = share(column.numbers <= 0)
    if lost > MOST_LOST_TO_LOGS and not is_summed:
        return False, f"not in logs, since {lost:.0%} of its values are zero or less"
    if lost:
        return True, f"in logs, which drops the {100 * lost:.2g}% of rows at zero or less"
    return True, "in logs, since it is positive"


def _may_be_logs(column: ColumnProfile) -> bool:
    is_small = (column.numbers < _LARGEST_LOG).all()
    return not column.is_whole and is_small and (column.numbers.skew() or 0) < _MOST_SKEW_OF_LOGS


@dataclass(frozen=True)
class BinaryCoding:
    one: str
    zero: str
    # Whether the words themselves say which is which.
    is_evident: bool

    def sql(self, column: ColumnProfile) -> str:
        text = f"lower(trim({column.sql}))"
        return f"CASE {text} WHEN {sql_text(self.one)} THEN 1 WHEN {sql_text(self.zero)} THEN 0 END"

    def __str__(self) -> str:
        guess = "" if self.is_evident else ", which is a guess"
        return f"'{self.one}' counts as 1 and '{self.zero}' as 0{guess}"


def coding_of(column: ColumnProfile) -> BinaryCoding | None:
    if not column.is_text or len(column.levels) > _MOST_SPELLINGS:
        return None
    spelled = set(column.levels.cast(pl.String).str.strip_chars().str.to_lowercase())
    answers = sorted(spelled - (set(MISSING_WORDS) - _NO if len(spelled) == 2 else set(MISSING_WORDS)))
    if len(answers) != 2 or all(re.fullmatch(r"[\d.,]+", answer) for answer in answers):
        return None
    for one, zero in (answers, answers[::-1]):
        if zero in _NO or one in _YES or re.fullmatch(rf"(not?|non|un|in)[-_ ]?{re.escape(one)}", zero):
            # F is as likely to stand beside M as beside T.
            return BinaryCoding(
                one, zero, is_evident=min(len(one), len(zero)) > 1 or (one in _YES and zero in _NO)
            )
    return BinaryCoding(answers[1], answers[0], is_evident=False)


def is_yes_or_no(column: ColumnProfile) -> bool:
    coding = coding_of(column)
    return coding is not None and coding.is_evident
