"""Chooses where work runs: on this process's threads, in other processes, or on Dask."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from orthopanel.config.models import Execution
from orthopanel.errors import ConfigError, DataError
from orthopanel.runtime.machine import thread_count
from orthopanel.runtime.threads import Threads, blas_threads
from orthopanel.runtime.workspace import Executor

MapFunction = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]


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


def check_workers(execution: Execution, workers: int | None) -> None:
    if execution.scheduler and workers:
        raise ConfigError("--workers has no effect with execution.scheduler, whose cluster has its own.")


@contextmanager
def open_map(execution: Execution, workers: int, shared: Path | None = None) -> Iterator[MapFunction]:
    """A map that spreads whole fits over processes or a Dask cluster.

    Results come in order. `shared` is a path that Dask's workers must be able to see.
    """
    if execution.backend == "dask":
        from orthopanel.runtime.dask_backend import open_dask

        with open_dask(execution, shared) as dask:
            yield dask.map
    elif workers <= 1:
        yield map
    else:
        with _open_processes(workers) as map_function:
            yield map_function


@contextmanager
def _open_processes(workers: int) -> Iterator[MapFunction]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), initializer=_end_with_parent)

    def map_function(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        with _children_ignore_interrupts():
            futures = [pool.submit(function, item) for item in items[:workers]]
        futures += [pool.submit(function, item) for item in items[workers:]]
        return (future.result() for future in futures)

    try:
        yield map_function
    except BrokenProcessPool:
        raise DataError("A worker process died, most likely for lack of memory. Lower --workers.") from None
    finally:
        # Workers hold nothing worth waiting for.
        for process in set(multiprocessing.active_children()) - others:
            process.kill()
        pool.shutdown()


@contextmanager
def _children_ignore_interrupts() -> Iterator[None]:
    """Ctrl-C reaches the whole process group. Children inherit an ignored signal from their first moment."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _end_with_parent() -> None:
    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
