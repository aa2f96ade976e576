"""Responses over the horizons, one panel for each group."""

from collections.abc import Mapping, Sequence

from orthopanel.report.drawing import palette
from orthopanel.report.drawing.axes import Panel, panel_grid
from orthopanel.report.drawing.canvas import Canvas
from orthopanel.report.drawing.scales import padded_range
from orthopanel.report.formatting import exact_percent
from orthopanel.report.treatments import Row


def response_chart(title: str, paths: Mapping[str, Sequence[Row]], level: float) -> str:
    """Each path holds its group's rows of the responses table that have an error."""
    rows = [row for path in paths.values() for row in path]
    ends = [row[end] for row in rows if row["kind"] == "lasting" for end in ("band_low", "band_high")]
    limits = padded_range([0.0, *ends, *(row["estimate"] for row in rows if row["kind"] == "one_off")])
    horizons = padded_range(row["horizon"] for row in rows)
    canvas = Canvas(title)
    canvas.legend(
        [
            ("line", palette.BLUE, "A lasting change"),
            ("box", palette.MID_BLUE, f"{exact_percent(level)} interval"),
            ("box", palette.PALE_BLUE, "Band over the horizons"),
            ("dot", palette.ORANGE, "A change for one period"),
        ]
    )
    panels = [Panel(name, horizons, limits, whole_x=True) for name in paths]
    for (x, y), path in zip(
        panel_grid(canvas, panels, 200 if len(paths) < 3 else 140), paths.values(), strict=True
    ):
        lasting, one_off = ([row for row in path if row["kind"] == kind] for kind in ("lasting", "one_off"))
        traces = {
            key: [(x(row["horizon"]), y(row[key])) for row in lasting]
            for key in ("estimate", "ci_low", "ci_high", "band_low", "band_high")
        }
        canvas.polygon(traces["band_low"] + traces["band_high"][::-1], palette.PALE_BLUE)
        canvas.polygon(traces["ci_low"] + traces["ci_high"][::-1], palette.MID_BLUE)
        canvas.line([(x.start, y(0)), (x.end, y(0))], palette.MUTED)
        canvas.line(traces["estimate"], palette.BLUE, 2)
        for row in one_off:
            canvas.line([(x(row["horizon"]), y(row[end])) for end in ("ci_low", "ci_high")], palette.ORANGE)
        canvas.dots(((x(row["horizon"]), y(row["estimate"])) for row in one_off), palette.ORANGE, 2.5)
    canvas.footer("Periods since the change began")
    return canvas.svg()
