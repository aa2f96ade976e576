"""Binned residuals with the fitted line, one panel for each group."""

from collections.abc import Mapping, Sequence

from orthopanel.report.drawing import palette
from orthopanel.report.drawing.axes import Panel, panel_grid
from orthopanel.report.drawing.canvas import Canvas
from orthopanel.report.drawing.scales import padded_range
from orthopanel.report.treatments import Row


def evidence_chart(title: str, axis: str, groups: Mapping[str, tuple[float, Sequence[Row]]]) -> str:
    """Each group has its slope and its bins."""
    panels, lines = [], []
    for name, (slope, bins) in groups.items():
        across = [row["treatment_residual"] for row in bins]
        lines.append([(end, slope * end) for end in (min(across), max(across))])
        heights = [*(row["outcome_residual"] for row in bins), *(height for _, height in lines[-1])]
        panels.append(Panel(name, padded_range(across), padded_range(heights)))
    canvas = Canvas(title)
    canvas.legend([("dot", palette.BLUE, "Mean of a bin of rows"), ("line", palette.ORANGE, "The estimate")])
    grid = panel_grid(canvas, panels, 220 if len(panels) < 3 else 140)
    for (x, y), line, (_, bins) in zip(grid, lines, groups.values(), strict=True):
        canvas.line([(x(across), y(height)) for across, height in line], palette.ORANGE, 2)
        canvas.dots(
            ((x(row["treatment_residual"]), y(row["outcome_residual"])) for row in bins), palette.BLUE, 3
        )
    canvas.footer(axis)
    return canvas.svg()
