"""The cores and memory a run may use, within the limits of its Linux control group, such as a container's."""

import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from orthopanel.config.models import Execution, parse_size

_MEMORY_SHARE = 0.7
# Python, Polars and SciPy, and Numba while it compiles.
BASE_BYTES = 350e6

_PROCESS = Path("/proc/self")


def visible_cores() -> int:
    """The cores that the process may run on, which is all that most libraries look at."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_cores() -> int:
    """A quota of a core and a half takes two threads to use."""
    return math.ceil(min(visible_cores(), cpu_quota()))


def thread_count(settings: Execution) -> int:
    return usable_cores() if settings.threads == "auto" else min(settings.threads, usable_cores())


def memory_limit(settings: Execution) -> int:
    if settings.memory_limit != "auto":
        return parse_size(settings.memory_limit)
    return int(_MEMORY_SHARE * min(psutil.virtual_memory().total, memory_ceiling()))


def spare_memory(limit: float) -> float:
    """The bytes of the limit that the libraries leave for rows and tables, and at least a tenth of it."""
    return max(limit - BASE_BYTES, 0.1 * limit)


def is_near(limit: float) -> bool:
    """Whether the process has taken over half of the memory that the limit leaves spare. Only on Linux."""
    if sys.platform != "linux":
        return False
    import resource

    # The peak so far is much quicker to ask for than the present size.
    peak, near = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, spare_memory(limit) / 2
    return limit - peak < near and limit - psutil.Process().memory_info().rss < near


def give_back_memory(limit: float) -> None:
    """glibc keeps what has been freed. That saves time, but counts against a limit that is near."""
    if is_near(limit) and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)) is not None:
        trim(0)


def memory_ceiling() -> float:
    """The bytes past which the process is killed or held back; infinite without a limit."""
    limits = []
    for group in _groups("memory"):
        limits += [_read(group / name) for name in ("memory.max", "memory.high", "memory.limit_in_bytes")]
        # Version 1 also tells of the groups above a container, which are not mounted inside it.
        limits += re.findall(r"^hierarchical_memory_limit (\d+)", _read(group / "memory.stat"), re.MULTILINE)
    return min((int(limit) for limit in limits if limit.isdecimal()), default=math.inf)


def cpu_quota() -> float:
    """How many cores' worth of time the process may use; infinite without a quota."""
    quotas = []
    for group in _groups("cpu"):
        quota, _, period = _read(group / "cpu.max").partition(" ")
        quotas += [(quota, period), (_read(group / "cpu.cfs_quota_us"), _read(group / "cpu.cfs_period_us"))]
    shares = (
        int(quota) / int(period) for quota, period in quotas if quota.isdecimal() and period.isdecimal()
    )
    return min(shares, default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's own group and of each above it, whose limits bind it too."""
    own = {}
    for line in _read(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read(_PROCESS / "mountinfo").splitlines():
        mount, _, described = line.partition(" - ")
        kind, options = described.partition(" ")[0], described.rpartition(" ")[2]
        if kind not in own or (kind == "cgroup" and controller not in options.split(",")):
            continue
        root, folder = map(_unescaped, mount.split(" ")[3:5])
        # A container may see only its own group, mounted under another name than the host's.
        below = own[kind].relative_to(root).parts if own[kind].is_relative_to(root) else ()
        yield from (Path(folder, *below[:depth]) for depth in range(len(below) + 1))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _read(path: Path) -> str:
    """Empty where there is no such file, as on other systems, or in the other version of cgroups."""
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape").strip()
    except OSError:
        return ""
