"""Charts of prices: some units' histories, and the backtest."""

from collections.abc import Mapping, Sequence

from orthopanel.report import palette
from orthopanel.report.drawing import Canvas, Key, Point, Scale, Subplot, padded_range, panel_grid
from orthopanel.report.treatments import Row
from orthopanel.report.wording import PRICE_CHANGES


def history_chart(paths: Mapping[str, Sequence[Row]], axis: str) -> str:
    """Each unit's rows, in order, have `period`, `price`, `regular_price` and `on_promotion`."""
    keys: list[Key] = [
        ("line", palette.MID_BLUE, "Price paid"),
        ("line", palette.INK, "Regular price"),
        ("dot", palette.ORANGE, "On promotion"),
    ]
    canvas = Canvas("Prices, and the regular price through them", keys)
    periods = padded_range((row["period"] for rows in paths.values() for row in rows), padding=0.01)
    panels = [
        Subplot(name, periods, padded_range(r[k] for r in rows for k in ("price", "regular_price")), True)
        for name, rows in paths.items()
    ]
    for (x, y), rows in zip(panel_grid(canvas, panels, 160), paths.values(), strict=True):
        for key, colour, width in (("price", palette.MID_BLUE, 1.2), ("regular_price", palette.INK, 1.8)):
            for line in _stairs(rows, key, x, y):
                canvas.line(line, colour, width)
        promoted = ((x(row["period"]), y(row["price"])) for row in rows if row["on_promotion"])
        canvas.dots(promoted, palette.ORANGE, 2.2 if len(rows) < 300 else 1.2)
    return canvas.svg(axis)


def _stairs(rows: Sequence[Row], key: str, x: Scale, y: Scale) -> list[list[Point]]:
    """A price holds for its whole period. A gap breaks the line."""
    lines: list[list[Point]] = []
    for before, row in zip([None, *rows], rows, strict=False):
        start, end = ((x(row["period"] + side), y(row[key])) for side in (-0.5, 0.5))
        if before is None or row["period"] > before["period"] + 1:
            lines.append([start, end])
        elif row[key] == before[key]:
            lines[-1][-1] = end
        else:
            lines[-1] += [start, end]
    return lines


def backtest_chart(backtest: Row) -> str:
    """The audit's `backtest`: a panel for each kind of change that was tested."""
    tested = {
        name: backtest[kind] for kind, name in PRICE_CHANGES.items() if backtest.get(kind, {}).get("bins")
    }
    title = "Backtest: the actual change in log sales against the forecast"
    if not tested:
        return Canvas(title).svg("No price change could be tested. The audit says why.")
    keys: list[Key] = [
        ("dot", palette.BLUE, "Mean of a bin of changes"),
        ("line", palette.ORANGE, "Fitted slope"),
        ("dashes", palette.INK, "A perfect forecast"),
    ]
    canvas, panels = Canvas(title, keys), []
    for name, test in tested.items():
        limits = padded_range([0.0, *(row[key] for row in test["bins"] for key in ("forecast", "actual"))])
        panels.append(Subplot(name, limits, limits))
    grid = panel_grid(canvas, panels, 220 if len(panels) == 3 else 320)
    for (x, y), test in zip(grid, tested.values(), strict=True):
        canvas.line([(x(end), y(end)) for end in (x.low, x.high)], palette.INK, dashed=True)
        slope = test["slope"]
        # Where the fitted line leaves the panel.
        heights = [min(max(slope * end, y.low), y.high) for end in (x.low, x.high)]
        canvas.line([(x(each / slope), y(each)) for each in heights if slope], palette.ORANGE, 2)
        canvas.dots(((x(row["forecast"]), y(row["actual"])) for row in test["bins"]), palette.BLUE, 3.5)
        text = f"Slope {slope:.2f} ± {test['high'] - slope:.2f}".replace("-", "−")
        canvas.text(x.start + 6, y.end + 10, text, colour=palette.ORANGE)
    return canvas.svg(
        f"Forecast from the periods up to {backtest['fitted_until']}. This shows stability, not cause."
    )
