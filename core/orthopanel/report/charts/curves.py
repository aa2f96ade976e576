"""The effect along continuous modifiers, one panel for each."""

from collections.abc import Mapping, Sequence

from orthopanel.report.drawing import palette
from orthopanel.report.drawing.axes import Panel, panel_grid
from orthopanel.report.drawing.canvas import Canvas
from orthopanel.report.drawing.scales import padded_range
from orthopanel.report.formatting import exact_percent
from orthopanel.report.treatments import Row


def curve_chart(title: str, curves: Mapping[str, Sequence[Row]], level: float, overall: float) -> str:
    points = [point for curve in curves.values() for point in curve]
    effects = padded_range(point[end] for point in points for end in ("band_low", "band_high"))
    panels = [
        Panel(name, padded_range((point["value"] for point in curve), padding=0.0), effects)
        for name, curve in curves.items()
    ]
    canvas = Canvas(title)
    canvas.legend(
        [
            ("line", palette.BLUE, "Estimate"),
            ("box", palette.MID_BLUE, f"{exact_percent(level)} interval"),
            ("box", palette.PALE_BLUE, f"{exact_percent(level)} uniform band"),
            ("dashes", palette.INK, "Overall"),
        ]
    )
    grid = panel_grid(canvas, panels, height=200 if len(panels) < 3 else 140)
    for (x, y), curve in zip(grid, curves.values(), strict=True):
        traces = {
            key: [(x(point["value"]), y(point[key])) for point in curve]
            for key in ("estimate", "ci_low", "ci_high", "band_low", "band_high")
        }
        canvas.polygon(traces["band_low"] + traces["band_high"][::-1], palette.PALE_BLUE)
        canvas.polygon(traces["ci_low"] + traces["ci_high"][::-1], palette.MID_BLUE)
        canvas.line([(x.start, y(overall)), (x.end, y(overall))], palette.INK, dashed=True)
        canvas.line(traces["estimate"], palette.BLUE, 2)
    canvas.footer("The modifier’s value")
    return canvas.svg()
