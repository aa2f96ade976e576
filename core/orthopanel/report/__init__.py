"""Charts and the HTML page."""

from orthopanel.report.rendering import render_report

__all__ = ["render_report"]
