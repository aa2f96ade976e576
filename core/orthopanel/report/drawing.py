"""A small SVG layer: text that fits, scales, a canvas, axes and grids of subplots."""

import math
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from html import escape
from typing import Literal

from orthopanel.exports import visible
from orthopanel.report import palette
from orthopanel.report.formatting import to_decimals

_ELLIPSIS = "…"
_BOLD = 1.18
_ASCII_EMS = (
    (" ijlI.,:;'|/\\", 0.34),
    ("frt()[]!-", 0.42),
    ('csz"*_`?J', 0.55),
    ("abdeghknopquvxy0123456789${}", 0.64),
    ("mMW@%", 1.02),
)
# Single characters that are drawn as a whole phrase, a long rule or a row of wedges.
_VERY_WIDE = ((0xFDF0, 0xFDFF), (0x2E3A, 0x2E3B), (0xA9C1, 0xA9CD), (0x12000, 0x1254F))
_MOST_STACKED_MARKS = 2
Range = tuple[float, float]
WIDTH = 820
MARGIN = 14
FONT_SIZE = 12
LINE_HEIGHT = 20
_FONTS = "Arial, Helvetica, 'Liberation Sans', sans-serif"
_KEY_WIDTH = 22
Point = tuple[float, float]
Box = tuple[float, float, float, float]
Key = tuple[Literal["box", "dot", "diamond", "line", "dashes"], str, str]
_MOST_COLUMNS = 3
_GUTTER = 18


def text_width(text: str, size: float, bold: bool = False) -> float:
    """An upper bound for DejaVu Sans, the widest font that a viewer commonly falls back to."""
    return sum(map(_ems, text)) * size * (_BOLD if bold else 1.0)


def fit_text(text: str, max_width: float, size: float, bold: bool = False) -> str:
    """Safe for XML, and shortened in the middle, since paths and ids differ at their ends."""
    text = _without_tall_stacks(visible(text))
    if text_width(text, size, bold) <= max_width:
        return text
    ems = max_width / size / (_BOLD if bold else 1.0) - _ems(_ELLIPSIS)
    head = _start_within(text, 0.45 * ems)
    tail = _start_within(text[::-1], ems - sum(map(_ems, head)))[::-1]
    return head.rstrip() + _ELLIPSIS + tail.lstrip()


def _start_within(text: str, ems: float) -> str:
    for position, character in enumerate(text):
        ems -= _ems(character)
        if ems < 0:
            return text[:position]
    return text


def _without_tall_stacks(text: str) -> str:
    """Accents piled on one letter would reach into the line above."""
    if text.isascii():
        return text
    kept, stacked = [], 0
    for character in text:
        stacked = stacked + 1 if unicodedata.category(character) in ("Mn", "Me") else 0
        if stacked <= _MOST_STACKED_MARKS:
            kept.append(character)
    return "".join(kept)


@cache
def _ems(character: str) -> float:
    if character.isascii() or character in "−–×²":
        return next((ems for members, ems in _ASCII_EMS if character in members), 0.84)
    code, base = ord(character), unicodedata.normalize("NFD", character)[0]
    if base.isascii():
        return max(_ems(base), 0.5)
    if any(first <= code <= last for first, last in _VERY_WIDE):
        return 12.0
    if unicodedata.category(character) == "Mn":
        return 0.6
    # Greek and Cyrillic; then Hebrew, Arabic, the northern Indian scripts and Thai.
    if code < 0x530:
        return 1.4 if character.isupper() else 1.0
    if code < 0xB00 or 0xE00 <= code < 0xF00:
        return 1.3
    is_ideograph = unicodedata.east_asian_width(character) in "WF" and 0x2E80 <= code < 0x10000
    return 1.05 if is_ideograph or character in "…‘’" else 1.8


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    start: float
    end: float

    def __call__(self, value: float) -> float:
        """Values beyond the range land on its edge."""
        share = (value - self.low) / (self.high - self.low)
        return self.start + min(max(share, 0.0), 1.0) * (self.end - self.start)

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high


def padded_range(values: Iterable[float], padding: float = 0.04) -> Range:
    """Never empty, even for one value or for values that differ only by rounding."""
    finite = [value for value in values if math.isfinite(value)] or [0.0]
    low, high = min(finite), max(finite)
    if high - low <= max(1e-13 * abs(high), 1e-300):
        reach = 0.1 * abs(high) if abs(high) > 1e-290 else 1.0
        return low - reach, high + reach
    return low - padding * (high - low), high + padding * (high - low)


def bulk_range(values: Sequence[float]) -> Range:
    """The values' range, less any that lie so far out that they would flatten the rest."""
    ordered = sorted(values)
    cut = len(ordered) // 20
    low, high = ordered[cut], ordered[-1 - cut]
    reach = high - low or math.inf
    kept = [value for value in ordered if low - reach <= value <= high + reach]
    return kept[0], kept[-1]


def ticks(limits: Range, most: int, whole: bool = False) -> list[tuple[float, str]]:
    """Multiples of 1, 2 or 5 times a power of ten, with their labels."""
    low, high = limits
    least = max((high - low) / most, float(whole))
    power = math.floor(math.log10(least))
    digit = next(digit for digit in (1, 2, 5, 10) if digit * 10.0**power >= least * (1 - 1e-9))
    step, decimals = digit * 10.0**power, -power - (digit == 10)
    multiples = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return [(k * step, to_decimals(k * step, decimals) if k else "0") for k in multiples]


class Canvas:
    """`bottom` is how far down the drawing reaches; each part of a chart starts there and moves it on."""

    def __init__(self, title: str, legend: Sequence[Key] = ()) -> None:
        self._title = title
        self._shapes: list[str] = []
        self.text(MARGIN, 20, title, size=14, bold=True)
        self.bottom = 36.0
        if legend:
            self._legend(legend)

    def text(
        self,
        x: float,
        middle: float,
        text: str,
        *,
        max_width: float = WIDTH - 2 * MARGIN,
        anchor: Literal["start", "middle", "end"] = "start",
        size: int = FONT_SIZE,
        colour: str = palette.INK,
        bold: bool = False,
    ) -> None:
        shown = fit_text(text, max_width, size, bold)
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

    def _legend(self, keys: Iterable[Key]) -> None:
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
            self.text(x + _KEY_WIDTH, y, name, max_width=240, colour=palette.MUTED)
            x += width + 8
        self.bottom = y + LINE_HEIGHT

    def svg(self, footer: str, centre: float = WIDTH / 2) -> str:
        """The finished drawing, with a last line of text centred on `centre`."""
        middle, width = self.bottom + LINE_HEIGHT / 2, 2 * (min(centre, WIDTH - centre) - MARGIN)
        self.text(centre, middle, footer, max_width=width, anchor="middle", colour=palette.MUTED)
        height = round(self.bottom + LINE_HEIGHT + 8)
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


@dataclass(frozen=True)
class Subplot:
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


def panel_grid(
    canvas: Canvas, panels: Sequence[Subplot], height: float = 140
) -> Iterator[tuple[Scale, Scale]]:
    """Draws each panel's title and axes, and gives its scales."""
    columns = 2 if len(panels) == 4 else min(len(panels), _MOST_COLUMNS)
    width = (WIDTH - 2 * MARGIN + _GUTTER) / columns
    y_ticks = [ticks(panel.y, 6, panel.whole_y) for panel in panels]
    labels = 10 + max((text_width(name, FONT_SIZE) for marks in y_ticks for _, name in marks), default=0.0)
    first, pitch = canvas.bottom, height + 3 * LINE_HEIGHT
    for position, panel in enumerate(panels):
        row, column = divmod(position, columns)
        left, right = MARGIN + column * width + labels, MARGIN + (column + 1) * width - _GUTTER
        top = first + row * pitch + 1.5 * LINE_HEIGHT
        x, y = Scale(*panel.x, left, right), Scale(*panel.y, top + height, top)
        canvas.text(left, top - 18, panel.title, max_width=right - left, bold=True)
        x_axis(canvas, x, top, top + height, panel.whole_x)
        for value, name in y_ticks[position]:
            canvas.line([(left, y(value)), (right, y(value))], palette.GRID if value else palette.MUTED)
            canvas.text(left - 10, y(value), name, anchor="end", colour=palette.MUTED)
        canvas.bottom = first + (row + 1) * pitch
        yield x, y
