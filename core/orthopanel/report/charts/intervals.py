"""Labelled estimates, each with its interval and band."""

from collections.abc import Sequence
from statistics import median

from orthopanel.report.drawing import palette
from orthopanel.report.drawing.axes import x_axis
from orthopanel.report.drawing.canvas import FONT_SIZE, LINE_HEIGHT, MARGIN, WIDTH, Canvas, Key
from orthopanel.report.drawing.scales import Range, Scale, padded_range
from orthopanel.report.drawing.text import fit_text, text_width
from orthopanel.report.formatting import exact_percent, label, number
from orthopanel.report.treatments import Row, stands_out

_ROW_HEIGHT = 23
_LABEL_ROOM = 330
STANDS_OUT = "Differs from overall"


def interval_chart(
    title: str, axis: str, rows: Sequence[tuple[str, Row]], level: float, overall: Row | None = None
) -> str:
    """`overall` is drawn first, and as a line through the other rows."""
    lines = [("Overall", overall), *rows] if overall else list(rows)
    canvas = Canvas(title)
    keys: list[Key] = [
        ("dot", palette.BLUE, "Estimate"),
        ("line", palette.BLUE, f"{exact_percent(level)} interval"),
        ("box", palette.PALE_BLUE, f"{exact_percent(level)} simultaneous band"),
    ]
    if any(stands_out(row) and not row.get("is_doubtful") for _, row in rows):
        keys.append(("diamond", palette.ORANGE, STANDS_OUT))
    if any(row.get("is_doubtful") for _, row in rows):
        keys.append(("dot", palette.MUTED, "Less reliable"))
    has_revenue_line = lines[0][1].get("p_minus_one") is not None
    if has_revenue_line:
        keys.append(("line", palette.GREEN, "−1: revenue does not change"))
    canvas.legend(keys)

    values = [number(row["estimate"], row["std_error"]) for _, row in lines]
    names = [label(name) for name, _ in lines]
    widest = max(text_width(fit_text(name, _LABEL_ROOM, FONT_SIZE), FONT_SIZE) for name in names)
    left = MARGIN + max(widest, 56) + 12
    right = WIDTH - MARGIN - max(text_width(value, FONT_SIZE, bold=True) for value in values) - 12
    x = Scale(
        *_limits([row for _, row in lines if not row.get("is_doubtful")], has_revenue_line), left, right
    )
    top, bottom = canvas.bottom, canvas.bottom + len(lines) * _ROW_HEIGHT + 6
    x_axis(canvas, x, top, bottom)
    canvas.line([(x(0), top), (x(0), bottom)], palette.MUTED)
    if has_revenue_line:
        canvas.line([(x(-1), top), (x(-1), bottom)], palette.GREEN, 1.5)
    for position, (name, value, (_, row)) in enumerate(zip(names, values, lines, strict=True)):
        y, bold = top + (position + 0.5) * _ROW_HEIGHT, row is overall
        canvas.text(left - 12, y, name, room=_LABEL_ROOM, anchor="end", bold=bold)
        canvas.text(WIDTH - MARGIN, y, value, anchor="end", bold=bold)
        if row["estimate"] is not None:
            _draw_estimate(canvas, x, y, row, bold)
    if overall and rows and overall["estimate"] is not None:
        place = x(overall["estimate"])
        canvas.line([(place, top + _ROW_HEIGHT / 2), (place, bottom)], palette.INK, dashed=True)
    canvas.bottom = bottom + 1.4 * LINE_HEIGHT
    canvas.footer(axis, (left + right) / 2)
    return canvas.svg()


def _limits(rows: Sequence[Row], with_minus_one: bool) -> Range:
    """Zero and every estimate. A band far wider than is typical is cut, or it would flatten the rest."""
    estimates = [
        0.0,
        -1.0 * with_minus_one,
        *(row["estimate"] for row in rows if row["estimate"] is not None),
    ]
    bands = [(row["band_low"], row["band_high"]) for row in rows if row["band_low"] is not None]
    typical = median(high - low for low, high in bands) if bands else 0.0
    reach = max(2 * typical, max(estimates) - min(estimates))
    floor, ceiling = min(estimates) - reach, max(estimates) + reach
    return padded_range([*estimates, *(min(max(end, floor), ceiling) for band in bands for end in band)])


def _draw_estimate(canvas: Canvas, x: Scale, y: float, row: Row, is_overall: bool) -> None:
    dark, pale = (
        (palette.ORANGE, palette.PALE_ORANGE) if stands_out(row) else (palette.BLUE, palette.PALE_BLUE)
    )
    if is_overall:
        dark, pale = palette.INK, palette.GREY
    if row.get("is_doubtful"):
        dark, pale = palette.MUTED, palette.GRID
    if row["band_low"] is not None:
        canvas.boxes([(x(row["band_low"]), y - 5, x(row["band_high"]), y + 5)], pale)
        canvas.line([(x(row["ci_low"]), y), (x(row["ci_high"]), y)], dark, 2)
        for end, outward in ((row["band_low"], -7), (row["band_high"], 7)):
            if not x.holds(end):
                canvas.polygon([(x(end), y - 6), (x(end) + outward, y), (x(end), y + 6)], dark)
    if not x.holds(row["estimate"]):
        return
    if stands_out(row):
        canvas.diamond(x(row["estimate"]), y, dark)
    else:
        canvas.dots([(x(row["estimate"]), y)], dark)
