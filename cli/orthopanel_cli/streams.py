"""Standard output and error that survive a closed pipe, a full disk and a narrow encoding."""

import codecs
import errno
import io
import os
import select
import sys
from typing import Any, TextIO

from orthopanel.errors import OutputError
from orthopanel.exports import visible

_SPELT = "orthopanel_spelt"
_IN_ASCII = {"×": "x", "−": "-", "–": "-", "…": "...", "²": "^2", "≤": "<=", "≥": ">=", "→": "->", "±": "+-"}
_STANDARD_OUTPUT = 1


class _Descriptor(io.RawIOBase):
    def __init__(self, number: int) -> None:
        self._number = number
        # A Windows console gets a class of its own here, which writes Unicode whatever the code page.
        self._file = open(number, "wb", buffering=0, closefd=False)  # noqa: SIM115

    def fileno(self) -> int:
        return self._number

    def isatty(self) -> bool:
        # Windows calls NUL a terminal too, but only a console has a size.
        try:
            os.get_terminal_size(self._number)
        except (OSError, ValueError):
            return False
        return True

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        rest = memoryview(content)
        while rest:
            try:
                written = self._file.write(rest)
            except OSError as error:
                # A reader such as `head` has all it wants, and a failing standard error cannot be reported.
                if _reader_left(error) or self._number != _STANDARD_OUTPUT:
                    break
                raise OutputError(f"Cannot write to standard output: {error.strerror}.") from None
            if written is None:
                select.select([], [self._number], [])
            rest = rest[written or 0 :]
        return len(content)


def _reader_left(error: OSError) -> bool:
    return isinstance(error, BrokenPipeError) or (sys.platform == "win32" and error.errno == errno.EINVAL)


def guard_streams() -> None:
    """Both streams become unbuffered, so that they interleave in order and nothing is left to flush."""
    # A closed descriptor's number would go to the next file opened, which would then get our output.
    while (number := os.open(os.devnull, os.O_RDONLY)) <= 2:
        os.set_inheritable(number, True)
    os.close(number)
    sys.stdout, sys.stderr = _guarded(1, sys.stdout), _guarded(2, sys.stderr)


def printable(text: str) -> str:
    """`text` as standard output will show it, so that its width can be measured."""
    encoding = sys.stdout.encoding or "utf-8"
    return visible(text).encode(encoding, _SPELT).decode(encoding)


def print_lines(lines: list[str]) -> None:
    sys.stdout.write("".join(f"{line}\n" for line in lines))


def print_document(text: str) -> None:
    """What goes to a file or a program is UTF-8, whatever the locale."""
    if sys.stdout.isatty():
        sys.stdout.write(text)
    else:
        sys.stdout.buffer.write(text.encode(errors="backslashreplace"))


def terminal_width(stream: TextIO) -> int | None:
    """None when the stream is no terminal."""
    if not stream.isatty():
        return None
    columns = os.environ.get("COLUMNS", "")
    return max(20, (int(columns) if columns.isdecimal() else os.get_terminal_size(stream.fileno())[0]) or 80)


def can_draw(stream: TextIO) -> bool:
    if not stream.isatty() or os.environ.get("TERM", "") in ("dumb", "unknown"):
        return False
    if sys.platform != "win32":
        return True
    from rich.console import Console

    # The older console would print escape codes as text.
    return not Console().legacy_windows


def styled(text: str, code: str, stream: TextIO) -> str:
    return f"\x1b[{code}m{text}\x1b[0m" if can_draw(stream) and not os.environ.get("NO_COLOR") else text


def _guarded(number: int, original: TextIO | None) -> TextIO:
    encoding = original.encoding if original else "utf-8"
    return io.TextIOWrapper(_Descriptor(number), encoding, _SPELT, write_through=True)  # type: ignore[type-var]


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    return _IN_ASCII.get(character) or character.encode("unicode_escape").decode(), error.start + 1


codecs.register_error(_SPELT, _spell)
