"""Collects shapes into an SVG that needs no style sheet, script or id, so it can stand alone or inline."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Literal

from orthopanel.report.drawing import palette
from orthopanel.report.drawing.text import fit_text, text_width
from orthopanel.report.formatting import visible

WIDTH = 820
MARGIN = 14
FONT_SIZE = 12
LINE_HEIGHT = 20
_FONTS = "Arial, Helvetica, 'Liberation Sans', sans-serif"
_KEY_WIDTH = 22

Point = tuple[float, float]
Box = tuple[float, float, float, float]
Key = tuple[Literal["box", "dot", "diamond", "line", "dashes"], str, str]


class Canvas:
    """`bottom` is how far down the drawing reaches; each part of a chart starts there and moves it on."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._shapes: list[str] = []
        self.text(MARGIN, 20, title, size=14, bold=True)
        self.bottom = 36.0

    def text(
        self,
        x: float,
        middle: float,
        text: str,
        *,
        room: float = WIDTH - 2 * MARGIN,
        anchor: Literal["start", "middle", "end"] = "start",
        size: int = FONT_SIZE,
        colour: str = palette.INK,
        bold: bool = False,
    ) -> None:
        shown = fit_text(text, room, size, bold)
        tooltip = "" if shown == text else f"<title>{escape(visible(text))}</title>"
        weight = ' font-weight="bold"' if bold else ""
        self._shapes.append(
            f'<text x="{x:.1f}" y="{middle + 0.35 * size:.1f}" font-size="{size}" fill="{colour}" '
            f'text-anchor="{anchor}"{weight}>{escape(shown)}{tooltip}</text>'
        )

    def line(self, points: Sequence[Point], colour: str, width: float = 1, dashed: bool = False) -> None:
        dashes = ' stroke-dasharray="4 3"' if dashed else ""
        self._shapes.append(
            f'<path d="{_path(points)}" fill="none" stroke="{colour}" stroke-width="{width:g}"{dashes}/>'
        )

    def polygon(self, points: Sequence[Point], colour: str) -> None:
        self._shapes.append(f'<path d="{_path(points)}Z" fill="{colour}"/>')

    def boxes(self, boxes: Iterable[Box], colour: str) -> None:
        """Each is left, top, right and bottom. One path holds them all, since there can be thousands."""
        if path := "".join(f"M{a:.2f} {b:.1f}H{c:.2f}V{d:.1f}H{a:.2f}Z" for a, b, c, d in boxes):
            self._shapes.append(f'<path d="{path}" fill="{colour}"/>')

    def dots(self, points: Iterable[Point], colour: str, radius: float = 4) -> None:
        if path := "".join(f"M{x:.1f} {y:.1f}h0.01" for x, y in points):
            self._shapes.append(
                f'<path d="{path}" stroke="{colour}" stroke-width="{2 * radius:g}" stroke-linecap="round"/>'
            )

    def diamond(self, x: float, y: float, colour: str) -> None:
        self.polygon([(x - 6, y), (x, y - 6), (x + 6, y), (x, y + 6)], colour)

    def legend(self, keys: Iterable[Key]) -> None:
        x, y = float(MARGIN), self.bottom + LINE_HEIGHT / 2
        for shape, colour, name in keys:
            width = _KEY_WIDTH + min(text_width(fit_text(name, 240, FONT_SIZE), FONT_SIZE), 240)
            if x + width > WIDTH - MARGIN:
                x, y = MARGIN, y + LINE_HEIGHT
            if shape == "box":
                self.boxes([(x, y - 5, x + 16, y + 5)], colour)
            elif shape == "dot":
                self.dots([(x + 10, y)], colour)
            elif shape == "diamond":
                self.diamond(x + 10, y, colour)
            else:
                self.line([(x, y), (x + 16, y)], colour, 1.5, dashed=shape == "dashes")
            self.text(x + _KEY_WIDTH, y, name, room=240, colour=palette.MUTED)
            x += width + 8
        self.bottom = y + LINE_HEIGHT

    def footer(self, text: str, centre: float = WIDTH / 2) -> None:
        room = 2 * (min(centre, WIDTH - centre) - MARGIN)
        self.text(
            centre, self.bottom + LINE_HEIGHT / 2, text, room=room, anchor="middle", colour=palette.MUTED
        )
        self.bottom += LINE_HEIGHT

    def svg(self) -> str:
        height = round(self.bottom + 8)
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
            f'viewBox="0 0 {WIDTH} {height}" role="img" font-family="{_FONTS}">\n'
            f"<title>{escape(visible(self._title))}</title>\n"
            f'<rect width="{WIDTH}" height="{height}" fill="#fff"/>\n'
            + "\n".join(self._shapes)
            + "\n</svg>\n"
        )


def _path(points: Sequence[Point]) -> str:
    return "M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in points)
