"""Axes whose labels never collide, and grids of small panels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from orthopanel.report.drawing import palette
from orthopanel.report.drawing.canvas import FONT_SIZE, LINE_HEIGHT, MARGIN, WIDTH, Canvas
from orthopanel.report.drawing.scales import Range, Scale, ticks
from orthopanel.report.drawing.text import text_width

_MOST_COLUMNS = 3
_GUTTER = 18


@dataclass(frozen=True)
class Panel:
    title: str
    x: Range
    y: Range
    whole_x: bool = False
    whole_y: bool = False


def x_axis(canvas: Canvas, x: Scale, top: float, bottom: float, whole: bool = False) -> None:
    """Grid lines from `top` to `bottom`, and labels below them."""
    for most in range(max(int(x.end - x.start) // (22 if whole else 45), 2), 1, -1):
        marks = ticks((x.low, x.high), most, whole)
        widest = max((text_width(name, FONT_SIZE) for _, name in marks), default=0.0)
        if len(marks) < 2 or x(marks[1][0]) - x(marks[0][0]) >= widest + 10:
            break
    taken = x.start - _GUTTER / 2
    for value, name in marks:
        canvas.line([(x(value), top), (x(value), bottom + 4)], palette.GRID)
        half = text_width(name, FONT_SIZE) / 2
        if taken <= x(value) - half and x(value) + half <= x.end + _GUTTER / 2:
            canvas.text(x(value), bottom + 15, name, anchor="middle", colour=palette.MUTED)
            taken = x(value) + half + 4
    canvas.line([(x.start, bottom), (x.end, bottom)], palette.GREY)


def y_axis(canvas: Canvas, y: Scale, left: float, right: float, whole: bool = False) -> None:
    for value, name in _y_ticks((y.low, y.high), whole):
        canvas.line([(left, y(value)), (right, y(value))], palette.GRID if value else palette.MUTED)
        canvas.text(left - 10, y(value), name, anchor="end", colour=palette.MUTED)


def y_label_width(limits: Range, whole: bool = False) -> float:
    return 10 + max((text_width(name, FONT_SIZE) for _, name in _y_ticks(limits, whole)), default=0.0)


def panel_grid(canvas: Canvas, panels: Sequence[Panel], height: float = 140) -> Iterator[tuple[Scale, Scale]]:
    """Draws each panel's title and axes, and gives its scales."""
    columns = 2 if len(panels) == 4 else min(len(panels), _MOST_COLUMNS)
    width = (WIDTH - 2 * MARGIN + _GUTTER) / columns
    labels = max(y_label_width(panel.y, panel.whole_y) for panel in panels)
    first, pitch = canvas.bottom, height + 3 * LINE_HEIGHT
    for position, panel in enumerate(panels):
        row, column = divmod(position, columns)
        left, right = MARGIN + column * width + labels, MARGIN + (column + 1) * width - _GUTTER
        top = first + row * pitch + 1.5 * LINE_HEIGHT
        x, y = Scale(*panel.x, left, right), Scale(*panel.y, top + height, top)
        canvas.text(left, top - 18, panel.title, room=right - left, bold=True)
        x_axis(canvas, x, top, top + height, panel.whole_x)
        y_axis(canvas, y, left, right, panel.whole_y)
        canvas.bottom = first + (row + 1) * pitch
        yield x, y


def _y_ticks(limits: Range, whole: bool) -> list[tuple[float, str]]:
    return ticks(limits, 6, whole)
