"""The cores and memory a run may use."""

import os
from contextlib import suppress
from pathlib import Path

from orthopanel.config.models import Execution, parse_size

_MEMORY_SHARE = 0.7


def thread_count(settings: Execution) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores if settings.threads == "auto" else min(settings.threads, cores)


def memory_limit(settings: Execution) -> int:
    if settings.memory_limit != "auto":
        return parse_size(settings.memory_limit)
    import psutil

    total = psutil.virtual_memory().total
    # A container's limit is not in the machine's total.
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path("/sys/fs/cgroup", name).read_text()))
    return int(_MEMORY_SHARE * total)
