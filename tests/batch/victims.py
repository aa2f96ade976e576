"""Runs the command in a process of its own, and does it harm at a chosen moment."""

import errno
import multiprocessing
import os
import resource
import signal
import sys
import tempfile
import time
from dataclasses import dataclass
from multiprocessing import forkserver
from pathlib import Path
from unittest import mock

PATIENCE = 240
_CONTEXT = multiprocessing.get_context("forkserver")
# Imported once, in the server that every victim is forked from.
_CONTEXT.set_forkserver_preload(
    [
        "orthopanel.pipeline.producing",
        "orthopanel.pipeline.runner",
        "orthopanel_cli.app",
        "pyarrow.parquet",
        "pyarrow.compute",
        "pytest",
        "batch.warm_start",
    ]
)
# Older Pythons do not pass `sys.path` on to that server.
_SERVER_PATH = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[1])]))


@dataclass
class Ending:
    code: int
    errors: str


def run_command(arguments, harm=None):
    """`harm` is called in the new process, before the command starts."""
    with mock.patch.dict(os.environ, PYTHONPATH=_SERVER_PATH):
        forkserver.ensure_running()
    with tempfile.NamedTemporaryFile("r") as errors:
        process = _CONTEXT.Process(target=_main, args=(arguments, harm, errors.name))
        process.start()
        process.join(PATIENCE)
        if process.exitcode is None:
            process.kill()
            raise AssertionError(f"{arguments} did not end")
        return Ending(process.exitcode, errors.read())


def _main(arguments, harm, errors):
    from orthopanel_cli.main import main

    os.setsid()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    os.dup2(os.open(errors, os.O_WRONLY), 2)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.argv = ["orthopanel", *arguments]
    if harm:
        harm()
    main()


def signal_at_rename(number, fragment, before=None):
    """Signals the process group, as a terminal does, when a file whose path holds `fragment` is renamed."""
    sent = []

    def watch(event, arguments):
        if event == "os.rename" and fragment in str(arguments[0]) and not sent:
            sent.append(number)
            if before:
                before()
            os.killpg(0, number)

    sys.addaudithook(watch)


def signal_with_time_to_stop(number, fragment):
    """The command ends itself a few seconds after a signal, which is too soon on a busy machine."""
    mock.patch("orthopanel_cli.signals._GRACE_SECONDS", PATIENCE).start()
    signal_at_rename(number, fragment)


def kill_at_change(step):
    """Dies just before the file system's change number `step`, counted from the start of publishing."""
    changes = []

    def watch(event, arguments):
        if event in ("os.rename", "os.remove", "os.rmdir") and (changes or ".next" in str(arguments[0])):
            changes.append(event)
            if len(changes) > step:
                os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)


def without_flock(code):
    return mock.patch("fcntl.flock", side_effect=OSError(code, os.strerror(code)))


def kill_without_flock(fragment):
    without_flock(errno.ENOSYS).start()
    signal_at_rename(signal.SIGKILL, fragment)


def limit_file_size(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def fork_a_survivor(pid_file):
    """A child that inherits every open file, and outlives the run."""
    if pid := os.fork():
        Path(pid_file).write_text(str(pid))
        os.setpgid(pid, pid)
    else:
        os.closerange(0, 3)
        time.sleep(PATIENCE)
        os._exit(0)


def list_children(pid_file):
    import psutil

    Path(pid_file).write_text(" ".join(str(child.pid) for child in psutil.Process().children(recursive=True)))


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value
