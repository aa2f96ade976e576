"""Thread counts that the numerical libraries read once, when they are imported."""

import os
from typing import TYPE_CHECKING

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


def shorten_idle_spinning() -> None:
    """OpenBLAS's threads spin for 2²⁸ cycles at start and after each call, on cores that we need."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")


def limit_threads(count: int) -> None:
    os.environ.update(dict.fromkeys(_VARIABLES, str(count)))


def follow_settings(execution: "Execution") -> None:
    from orthopanel.runtime.machine import thread_count, visible_cores

    count = thread_count(execution)
    if execution.threads != "auto":
        limit_threads(count)
    elif count < visible_cores():
        # The libraries would start a thread for each core of the machine, whatever the job's quota.
        for name in _VARIABLES:
            os.environ.setdefault(name, str(count))
