"""Everything that goes to standard error, as text or as JSON lines."""

import json
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from typing import Any

from orthopanel.exports import visible
from orthopanel_cli.streams import styled, terminal_width

_COLOURS = {"note": "36", "warning": "1;33", "error": "1;31"}


class Messages:
    def __init__(self, as_json: bool = False) -> None:
        self.as_json = as_json
        self.quiet = False
        # Set while a live display is drawn, which must be told of every other line.
        self.above_display: Callable[[str], None] | None = None

    def progress(self, event: str, message: str, **fields: Any) -> None:
        if not self.quiet:
            self._write(_json_line(event, message, fields) if self.as_json else visible(message))

    def note(self, message: str, **fields: Any) -> None:
        if not self.quiet:
            self._labelled("note", [message], fields)

    def warning(self, message: str, code: str) -> None:
        self._labelled("warning", [message], {"code": code})

    def error(self, message: str, exit_code: int) -> None:
        self._labelled("error", message.rstrip().split("\n"), {"exit_code": exit_code})

    def notices(self, notes: Iterable[Mapping[str, str]], cautions: Iterable[Mapping[str, str]]) -> None:
        for note in notes:
            self.note(note["message"], code=note["code"])
        for caution in cautions:
            self.warning(caution["message"], caution["code"])

    def capture_library_warnings(self) -> None:
        """What other libraries warn of or log would otherwise break the JSON lines."""
        warnings.showwarning = lambda message, *_, **__: self.warning(str(message), "library")
        if self.as_json:
            import logging

            handler = logging.Handler(logging.WARNING)
            handler.emit = lambda record: self.warning(record.getMessage(), "library")  # type: ignore[method-assign]
            logging.root.addHandler(handler)

    def _labelled(self, label: str, lines: list[str], fields: dict[str, Any]) -> None:
        if self.as_json:
            self._write(_json_line(label, "\n".join(lines), fields))
            return
        shown = [visible(line) for line in (f"{label}: {lines[0]}", *lines[1:])]
        if width := terminal_width(sys.stderr):
            wrapper = textwrap.TextWrapper(
                width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
            )
            shown = [wrapper.fill(line) for line in shown]
        text = "\n".join(shown).removeprefix(f"{label}:")
        self._write(styled(f"{label}:", _COLOURS[label], sys.stderr) + text)

    def _write(self, text: str) -> None:
        if self.above_display:
            self.above_display(text)
        else:
            sys.stderr.write(text + "\n")


def _json_line(event: str, message: str, fields: dict[str, Any]) -> str:
    """The same shape as the lines of run.log."""
    now = datetime.now().astimezone().isoformat(timespec="milliseconds")
    level = event if event in ("warning", "error") else "info"
    return json.dumps({"time": now, "level": level, "event": event, "message": message, **fields})
