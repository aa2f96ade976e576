"""The HTML pages and their charts."""

from orthopanel.results import Prices, Results

__all__ = ["render_prices", "render_report"]


def render_prices(prices: Prices) -> str:
    """The HTML summary of a plan of prices."""
    from orthopanel.report.prices import summary_page

    return summary_page(prices)


def render_report(results: Results) -> dict[str, str]:
    """File name in the run folder → its text."""
    # The terminal shares some wording with this package, and does not need the page's libraries.
    from orthopanel.report.rendering import report_files

    return report_files(results)
