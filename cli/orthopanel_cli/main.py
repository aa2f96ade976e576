"""The process: its streams, its signals, and how each failure becomes a message and an exit code."""

import atexit
import os
import sys
from collections.abc import Sequence
from itertools import pairwise
from typing import NoReturn

from orthopanel.errors import DataError, OrthopanelError
from orthopanel_cli import signals, tuning
from orthopanel_cli.messages import Messages
from orthopanel_cli.streams import guard_streams

BUG = 1


def main() -> NoReturn:
    guard_streams()
    arguments = sys.argv[1:]
    messages = messages_for(arguments)
    messages.capture_library_warnings()
    tuning.tune_process()
    try:
        signals.stop_on_signals(messages)
        code = execute(arguments, messages)
        signals.ignore_signals()
    except signals.Stopped:
        code = signals.report_stop(messages)
    # Taking apart the numerical libraries' objects is slow, and nothing depends on it.
    atexit._run_exitfuncs()
    os._exit(code)


def messages_for(arguments: Sequence[str]) -> Messages:
    """The format is needed before the arguments are parsed, since parsing them can fail."""
    as_json = "--log-format=json" in arguments or ("--log-format", "json") in pairwise(arguments)
    return Messages(as_json)


def execute(arguments: Sequence[str], messages: Messages) -> int:
    try:
        from orthopanel_cli.app import dispatch

        return dispatch(arguments, messages)
    except BaseException as error:
        # A library may turn the exception that a signal raised into one of its own.
        if isinstance(error, KeyboardInterrupt) or signals.received:
            return signals.report_stop(messages)
        return _report(error, messages)


def _report(error: BaseException, messages: Messages) -> int:
    if isinstance(error, SystemExit):
        return int(error.code or 0)
    if isinstance(error, MemoryError):
        error = DataError(
            "Out of memory. Set execution.memory_limit below what is free, so that rows stream."
        )
    if isinstance(error, OrthopanelError):
        messages.error(str(error), error.exit_code)
        return error.exit_code
    import traceback

    trace = "".join(traceback.format_exception(error))
    messages.error(f"This is a bug in orthopanel. Please report it with these lines.\n{trace}", BUG)
    return BUG
