"""Charts and the HTML page."""

from orthopanel.results import Results


def render_report(results: Results) -> dict[str, str]:
    """File name in the run folder → its text."""
    return {}
