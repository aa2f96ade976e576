"""Times a command as a whole process, and reads its peak memory from the operating system."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

ORTHOPANEL = [sys.executable, "-m", "orthopanel_cli"]


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_mb: float
    output: str
    # User and system time, which other work on the machine changes less.
    processor_seconds: float


def measure(command: list, environment: dict[str, str] | None = None) -> Cost:
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        child = subprocess.Popen(command, stdout=output, stderr=errors, env=os.environ | (environment or {}))
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - started
        child.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if child.returncode:
            raise RuntimeError(f"{command} failed:\n{errors.read()}")
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
        return Cost(seconds, peak, output.read(), usage.ru_utime + usage.ru_stime)


def typical(costs: list[Cost]) -> Cost:
    """The median time and the highest peak."""
    return Cost(
        statistics.median(c.seconds for c in costs),
        max(c.peak_mb for c in costs),
        costs[-1].output,
        statistics.median(c.processor_seconds for c in costs),
    )


def in_turns(runs: list[Callable[[], Cost]], repeats: int) -> list[Cost]:
    """The runs take turns, so that a busy moment falls on all of them."""
    rounds = [[run() for run in runs] for _ in range(repeats)]
    return [typical(list(costs)) for costs in zip(*rounds, strict=True)]


def side_by_side(commands: list[list], repeats: int) -> list[Cost]:
    return in_turns([partial(measure, command) for command in commands], repeats)


def script(name: str, *arguments: object) -> list[str]:
    return [sys.executable, str(Path(__file__).with_name(name)), *map(str, arguments)]
