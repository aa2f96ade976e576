"""The HTML pages and their charts."""

from typing import Any

from orthopanel.results import Prices, Results

__all__ = ["render_backtest", "render_prices", "render_report"]


def render_backtest(audit: dict[str, Any]) -> str:
    """The SVG chart of the backtest in what `audit` returned."""
    from orthopanel.report.price_charts import backtest_chart

    return backtest_chart(audit["backtest"])


def render_prices(prices: Prices) -> str:
    """The HTML summary of a plan of prices."""
    from orthopanel.report.prices import summary_page

    return summary_page(prices)


def render_report(results: Results) -> dict[str, str]:
    """File name in the run folder → its text."""
    # The terminal shares some wording with this package, and does not need the page's libraries.
    from orthopanel.report.rendering import report_files

    return report_files(results)
