"""Whether to take the logarithms of the outcome and the treatment."""

from orthopanel.starter import vocabulary as named
from orthopanel.starter.columns import ColumnProfile, share

# A logarithm drops the rows at zero and below. Past this share a run warns that too many are lost.
MOST_LOST_TO_LOGS = 0.10
# The logarithm of 500 million.
_LARGEST_LOG = 20
# Logarithms of sales are roughly symmetric, and sales are not.
_MOST_SKEW_OF_LOGS = 1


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
