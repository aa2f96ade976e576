"""Too many groups to label, side by side from the lowest effect to the highest."""

from collections.abc import Sequence
from statistics import median

from orthopanel.report.charts.intervals import STANDS_OUT
from orthopanel.report.drawing import palette
from orthopanel.report.drawing.axes import Panel, panel_grid
from orthopanel.report.drawing.canvas import Canvas, Key
from orthopanel.report.drawing.scales import bulk_range, padded_range
from orthopanel.report.excerpts import MOST_LISTED
from orthopanel.report.formatting import exact_percent
from orthopanel.report.treatments import Row, stands_out


def ranking_chart(title: str, axis: str, rows: Sequence[Row], level: float, overall: float | None) -> str:
    """Every row must have an estimate."""
    ranked = list(enumerate(sorted(rows, key=lambda row: row["estimate"]), start=1))
    width = max(len(rows) / MOST_LISTED, 1.0)
    ranked = [ranked[int((place + 0.5) * width)] for place in range(min(len(rows), MOST_LISTED))]
    inferred = [(rank, row) for rank, row in ranked if row["band_low"] is not None]
    reach = median(row["band_high"] - row["estimate"] for _, row in inferred) if inferred else 0.0
    low, high = bulk_range([row["estimate"] for row in rows])
    limits = padded_range([low - reach, high + reach, 0.0, overall or 0.0])

    canvas = Canvas(title)
    keys: list[Key] = [
        ("dot", palette.BLUE, "Estimate"),
        ("box", palette.MID_BLUE, f"{exact_percent(level)} interval"),
        ("box", palette.PALE_BLUE, f"{exact_percent(level)} simultaneous band"),
        ("dashes", palette.INK, "Overall"),
    ]
    if any(stands_out(row) for _, row in ranked):
        keys.append(("dot", palette.ORANGE, STANDS_OUT))
    canvas.legend(keys)
    [(x, y)] = panel_grid(canvas, [Panel(axis, (0, len(rows) + 1), limits, whole_x=True)], height=260)
    half = 0.5 * width if len(rows) > 150 else 0.4
    for kind, colour in (("band", palette.PALE_BLUE), ("ci", palette.MID_BLUE)):
        canvas.boxes(
            (
                (x(k - half), y(row[f"{kind}_high"]), x(k + half), y(row[f"{kind}_low"]))
                for k, row in inferred
            ),
            colour,
        )
    canvas.line([(x.start, y(0)), (x.end, y(0))], palette.MUTED)
    if overall is not None:
        canvas.line([(x.start, y(overall)), (x.end, y(overall))], palette.INK, dashed=True)
    for marked, colour, radius in ((False, palette.BLUE, 1.6), (True, palette.ORANGE, 2.6)):
        points = ((x(k), y(row["estimate"])) for k, row in ranked if stands_out(row) == marked)
        canvas.dots(points, colour, radius)
    canvas.footer("Groups, ranked from the lowest estimate to the highest")
    return canvas.svg()
