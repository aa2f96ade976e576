"""Ctrl-C and SIGTERM unwind the program, which releases its lock and says one line."""

import os
import signal
import socket
import sys
import threading
import time
from types import FrameType
from typing import Any

from orthopanel_cli.messages import Messages

# Compiled code cannot be unwound. A run folder survives a kill, so after this long the process just ends.
_GRACE_SECONDS = 3.0
received: list[int] = []
_reported = threading.Lock()


class Stopped(BaseException):
    """Raised by either signal. Not a KeyboardInterrupt, which Typer and Dask would handle themselves."""


def stop_on_signals(messages: Messages) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        # A shell starts background jobs with Ctrl-C ignored.
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _unwind)
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    threading.Thread(target=_end_after_grace, args=(reader, messages), daemon=True).start()
    sys.unraisablehook = _hide_swallowed_stop


def ignore_signals() -> None:
    # With SIG_IGN, Python would complain of a signal that had arrived but was not yet handled.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)


def report_stop(messages: Messages) -> int:
    number = received[0] if received else signal.SIGINT
    if _reported.acquire(blocking=False):
        cause = "Interrupted" if number == signal.SIGINT else "Terminated"
        messages.error(f"{cause} before the command finished.", 128 + number)
    return 128 + number


def _unwind(number: int, frame: FrameType | None) -> None:
    # A second signal must not cut short the cleaning up after the first.
    ignore_signals()
    received.append(number)
    raise Stopped


def _end_after_grace(wakeups: socket.socket, messages: Messages) -> None:
    while (number := wakeups.recv(1)[0]) not in (signal.SIGINT, signal.SIGTERM):
        pass
    received.append(number)
    time.sleep(_GRACE_SECONDS)
    os._exit(report_stop(messages))


def _hide_swallowed_stop(unraisable: Any) -> None:
    if not received:
        sys.__unraisablehook__(unraisable)
