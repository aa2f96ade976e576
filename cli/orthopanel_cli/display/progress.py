"""Chooses between progress as lines and the live display."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from orthopanel.progress import Progress
from orthopanel_cli.display.lines import LineProgress
from orthopanel_cli.display.live import LiveProgress
from orthopanel_cli.messages import Messages
from orthopanel_cli.streams import can_draw


@contextmanager
def open_progress(messages: Messages) -> Iterator[Progress]:
    if messages.quiet or messages.as_json or not can_draw(sys.stderr):
        yield LineProgress(messages)
        return
    progress = LiveProgress(messages)
    try:
        yield progress
    finally:
        progress.close()


@contextmanager
def working_on(name: str, messages: Messages) -> Iterator[Progress]:
    """Progress for a command of one step, which leaves no line behind."""
    with open_progress(messages) as progress:
        progress.start(name)
        yield progress
