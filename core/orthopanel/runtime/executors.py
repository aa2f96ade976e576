"""Chooses where partition functions run: on this process's threads, or on Dask."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from orthopanel.config.models import Execution
from orthopanel.runtime.machine import thread_count
from orthopanel.runtime.threads import Threads, blas_threads
from orthopanel.runtime.workspace import Executor


@contextmanager
def open_executors(settings: Execution, shared: Path | None = None) -> Iterator[tuple[Executor, Executor]]:
    """The executor for partitions, and the one for work that stays in this process.

    `shared` is a path that every worker must be able to see.
    """
    local = Threads(thread_count(settings))
    with ExitStack() as stack:
        # A map that is closed late restores the BLAS limit of its stage; this restores the caller's.
        stack.enter_context(blas_threads(None))
        stack.callback(local.close)
        if settings.backend == "dask":
            from orthopanel.runtime.dask_backend import open_dask

            yield stack.enter_context(open_dask(settings, shared)), local
        else:
            yield local, local
