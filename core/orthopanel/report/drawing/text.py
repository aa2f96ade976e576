"""How wide a label can get, without a font to measure it in.

Widths are upper bounds for DejaVu Sans, the widest font that a viewer commonly falls back to.
"""

import unicodedata
from functools import cache

from orthopanel.report.formatting import visible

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


def text_width(text: str, size: float, bold: bool = False) -> float:
    return sum(map(_ems, text)) * size * (_BOLD if bold else 1.0)


def fit_text(text: str, room: float, size: float, bold: bool = False) -> str:
    """Safe for XML, and shortened in the middle, since paths and ids differ at their ends."""
    text = _without_tall_stacks(visible(text))
    if text_width(text, size, bold) <= room:
        return text
    ems = room / size / (_BOLD if bold else 1.0) - _ems(_ELLIPSIS)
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
