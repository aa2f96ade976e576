"""Aligned columns, wrapped text, and paths as a user would type them.

Rich's tables are not used, because they cut numbers to fit and are slow to import.
"""

import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path

from orthopanel.shell import shell_word
from orthopanel_cli.streams import printable, styled, terminal_width

GAP = "  "
_PROSE_WIDTH = 100


def width_of(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def column_widths(rows: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(width_of, column)) for column in zip(*rows, strict=True)]


def aligned(cells: Sequence[str], widths: Sequence[int], is_text: Sequence[bool]) -> str:
    padded = []
    for cell, width, text in zip(cells, widths, is_text, strict=True):
        padding = " " * (width - width_of(cell))
        padded.append(cell + padding if text else padding + cell)
    return GAP.join(padded).rstrip()


def grid(rows: Sequence[Sequence[str]], is_text: Sequence[bool]) -> list[str]:
    """The first row is the header."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = column_widths(cells)
    header, *body = (aligned(row, widths, is_text) for row in cells)
    return [bold(header), *body]


def facts(pairs: Sequence[tuple[str, str]]) -> list[str]:
    """Labels, each beside text that may wrap."""
    width = max(len(label) for label, _ in pairs) + len(GAP)
    return [line for label, text in pairs for line in prose(text, label.ljust(width), " " * width)]


def prose(text: str, first_indent: str = "", indent: str | None = None) -> list[str]:
    """Wrapped on a terminal; elsewhere one line, which suits grep."""
    text, width = printable(text), terminal_width(sys.stdout)
    if width is None:
        return [first_indent + text]
    return textwrap.wrap(
        text,
        min(width, _PROSE_WIDTH),
        initial_indent=first_indent,
        subsequent_indent=first_indent if indent is None else indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def shortened(name: str, width: int) -> str:
    """A path in a hierarchy loses its upper levels first. Any other name loses its middle."""
    if width_of(name) <= width:
        return name
    mark = printable("…")
    indent, levels = name[: len(name) - len(name.lstrip())], name.lstrip().split(" / ")
    for first in range(1, len(levels)):
        name = f"{indent}{mark}/{' / '.join(levels[first:])}"
        if width_of(name) <= width:
            return name
    head, tail = name[: width * 2 // 3], name[-width:]
    while width_of(head) > width * 2 // 3:
        head = head[:-1]
    while tail and width_of(head + mark + tail) > width:
        tail = tail[1:]
    return head + mark + tail


def bold(text: str) -> str:
    return styled(text, "1", sys.stdout)


def short_path(path: Path) -> Path:
    here = Path.cwd() if path.is_absolute() else Path()
    return path.relative_to(here) if path.is_relative_to(here) else path


def typed_path(path: Path) -> str:
    return shell_word(str(short_path(path)))
