"""The cores and memory a run may use."""

import math
import os
import sys

from orthopanel.config.models import Execution, parse_size
from orthopanel.runtime import cgroups

_MEMORY_SHARE = 0.7


def visible_cores() -> int:
    """The cores that the process may run on, which is all that most libraries look at."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_cores() -> int:
    """A quota of a core and a half takes two threads to use."""
    return math.ceil(min(visible_cores(), cgroups.cpu_quota()))


def thread_count(settings: Execution) -> int:
    return usable_cores() if settings.threads == "auto" else min(settings.threads, usable_cores())


def memory_limit(settings: Execution) -> int:
    if settings.memory_limit != "auto":
        return parse_size(settings.memory_limit)
    import psutil

    return int(_MEMORY_SHARE * min(psutil.virtual_memory().total, cgroups.memory_ceiling()))


def give_back_memory(limit: int) -> None:
    """glibc keeps what a stage has freed. That saves time, but counts against a limit that is near."""
    if sys.platform != "linux":
        return
    import ctypes

    import psutil

    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is not None and psutil.Process().memory_info().rss > limit / 2:
        trim(0)
