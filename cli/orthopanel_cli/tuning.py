"""Settings of the whole process that make a run faster. A library must not set them; a command may.

The numerical libraries read their thread counts once, when they are imported.
"""

import gc
import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import LazyLoader
from types import ModuleType
from typing import TYPE_CHECKING

from orthopanel.runtime.allocation import MMAP_THRESHOLD, TRIM_THRESHOLD

if TYPE_CHECKING:
    from orthopanel.config.models import Execution

_VARIABLES = (
    "POLARS_MAX_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OMP_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
# Freed memory that is kept counts against the limit, so with less than this to spare, less is kept.
_AMPLE_BYTES = 1.5e9
# With less than this, huge pages matter: a table that is filled here and there takes all of its size at once.
_TIGHT_BYTES = 400e6
# SciPy imports all of NumPy. These parts are slow to import, and no run uses them.
_UNUSED_MODULES = ("numpy.f2py", "numpy.testing")


def tune_process() -> None:
    """The settings that suit every command. They must precede the import of the numerical libraries."""
    # Importing those libraries makes a million objects, and full collections would scan them all.
    gc.set_threshold(500_000, 20, 100)
    # OpenBLAS's threads spin for 2²⁸ cycles at start and after each call, on cores that we need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    # Looking for plugins reads every installed package's metadata, and none has a part in our configs.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    _keep_freed_memory()
    sys.meta_path.insert(0, _Postponing())


def limit_threads(count: int) -> None:
    os.environ.update(dict.fromkeys(_VARIABLES, str(count)))


def follow_settings(execution: "Execution") -> None:
    """Fits the libraries' threads, and the freed memory that is kept, to a run's settings."""
    from orthopanel.runtime.machine import memory_limit, spare_memory, thread_count, visible_cores

    spare = spare_memory(memory_limit(execution))
    _set_thresholds(min(spare / _AMPLE_BYTES, 1.0))
    if spare < _TIGHT_BYTES:
        os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    count = thread_count(execution)
    if execution.threads != "auto":
        limit_threads(count)
    elif count < visible_cores():
        # The libraries would start a thread for each core of the machine, whatever the job's quota.
        for name in _VARIABLES:
            os.environ.setdefault(name, str(count))


def _keep_freed_memory() -> None:
    """Fresh memory is slow to touch, so what one step frees should serve the next."""
    if sys.platform != "linux":
        return
    # Polars' allocator and glibc's reuse memory only within an arena, and by default each thread has its own.
    arenas = -(-len(os.sched_getaffinity(0)) // 4)
    os.environ.setdefault("_RJEM_MALLOC_CONF", f"narenas:{arenas}")
    _mallopt(_M_ARENA_MAX, arenas)
    _set_thresholds(1.0)


def _set_thresholds(share: float) -> None:
    _mallopt(_M_MMAP_THRESHOLD, int(share * MMAP_THRESHOLD))
    _mallopt(_M_TRIM_THRESHOLD, int(share * TRIM_THRESHOLD))


def _mallopt(setting: int, value: int) -> None:
    """Only glibc has these settings."""
    import ctypes

    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt is not None:
        mallopt(setting, value)


class _Postponing:
    """Loads the unused modules only when something first looks inside them."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in _UNUSED_MODULES else None
        if spec and spec.loader:
            spec.loader = LazyLoader(spec.loader)
        return spec
