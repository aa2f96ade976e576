"""The residuals' autocorrelations, judged by the rule of the run's own serial_correlation warning."""

from orthopanel.report.settings import has_own_lags, is_format_1
from orthopanel.report.treatments import Row


def judged(rows: list[Row], summary: Row) -> list[Row]:
    """Each row with `limits`, the values that it is set against, and `warns`."""
    if is_format_1(summary):
        return [
            row
            | {"limits": [row["limit"], -row["limit"]], "warns": abs(row["autocorrelation"]) > row["limit"]}
            for row in rows
        ]
    hidden = hidden_by_local_effects(summary)
    rows = [row | {"limits": [row["limit"] - hidden * (row["lag"] == 1)]} for row in rows]
    above = [row for row in rows if is_above_limit(row)]
    of_outcome = {row["lag"] for row in above if row["series"] == summary["outcome"]}
    shared = of_outcome & {row["lag"] for row in above if row["series"] != summary["outcome"]}
    return [row | {"warns": is_above_limit(row) and row["lag"] in shared} for row in rows]


def is_above_limit(row: Row) -> bool:
    return row["autocorrelation"] > row["limits"][0]


def hidden_by_local_effects(summary: Row) -> float:
    """What they take off the first autocorrelation, unless lags restore it: their share q of the rows."""
    if summary["unit_effects"] != "local" or has_own_lags(summary):
        return 0.0
    # The correction is 1 / (1 − q).
    return 1 - 1 / summary["diagnostics"]["fold_correction"]
