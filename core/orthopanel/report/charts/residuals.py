"""Checks of the first stage, one panel for each equation."""

from collections.abc import Mapping, Sequence

from orthopanel.report.drawing import palette
from orthopanel.report.drawing.axes import Panel, panel_grid
from orthopanel.report.drawing.canvas import Canvas, Key
from orthopanel.report.drawing.scales import padded_range
from orthopanel.report.treatments import Row


def fit_chart(fits: Mapping[str, Sequence[Row]], folds: int) -> str:
    known = {name: [row for row in rows if row["r2"] is not None] for name, rows in fits.items()}
    limits = padded_range([0.0, 1.0, *(row["r2"] for rows in known.values() for row in rows)])
    canvas = Canvas("R² on each fold’s held-out rows")
    panels = [Panel(name, (-0.5, folds - 0.5), limits, whole_x=True) for name in known]
    for (x, y), rows in zip(panel_grid(canvas, panels), known.values(), strict=True):
        canvas.dots(((x(row["fold"]), y(row["r2"])) for row in rows), palette.BLUE, 4 if folds <= 20 else 2)
    canvas.footer("Fold")
    return canvas.svg()


def autocorrelation_chart(series: Mapping[str, Sequence[Row]]) -> str:
    """The rows are those of `autocorrelation.judged`."""
    everything = [row for rows in series.values() for row in rows]
    reach = 1.15 * max(abs(value) for row in everything for value in (row["autocorrelation"], *row["limits"]))
    lags = (0.4, max(row["lag"] for row in everything) + 0.6)
    canvas = Canvas("Autocorrelation of the residuals")
    keys: list[Key] = [("box", palette.BLUE, "Autocorrelation"), ("dashes", palette.MUTED, "Warning limit")]
    if any(row["warns"] for row in everything):
        keys.append(("box", palette.ORANGE, "Raises the warning"))
    canvas.legend(keys)
    panels = [Panel(name, lags, (-reach, reach), whole_x=True) for name in series]
    for (x, y), rows in zip(panel_grid(canvas, panels), series.values(), strict=True):
        for row in rows:
            lag = row["lag"]
            bar = (x(lag - 0.2), y(row["autocorrelation"]), x(lag + 0.2), y(0))
            canvas.boxes([bar], palette.ORANGE if row["warns"] else palette.BLUE)
            for limit in map(y, row["limits"]):
                canvas.line([(x(lag - 0.4), limit), (x(lag + 0.4), limit)], palette.MUTED, dashed=True)
    canvas.footer("Lag, in periods")
    return canvas.svg()
