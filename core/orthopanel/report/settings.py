"""What a run did, where its summary does not say so in one field."""

from orthopanel.report.treatments import Row


def is_format_1(summary: Row) -> bool:
    """Such a run knew no local effects, group history, joint tests or dependence over time."""
    return "window" not in summary


def has_own_lags(summary: Row) -> bool:
    own = {summary["outcome"], *summary["treatments"]}
    return any(lags for column, lags in summary["config"]["data"]["lags"].items() if column in own)
