"""Spreads a scenario's replications over processes or a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from orthopanel.config.loading import apply_overrides, parse_config
from orthopanel.config.models import Execution
from orthopanel.errors import ConfigError, DataError
from orthopanel.runtime.machine import thread_count
from orthopanel.simulation.calibration import Calibration, MapFunction, calibrate
from orthopanel.simulation.scenarios import get_scenario


def calibrate_in_parallel(
    scenario: str,
    replications: int,
    seed: int,
    overrides: Sequence[str],
    workers: int | None,
    on_progress: Callable[[int], None],
) -> Calibration:
    """Workers inherit this process's environment, so limit the libraries' threads there first."""
    get_scenario(scenario)
    execution = _execution(overrides, workers)
    # Each fit is local, whatever carries the replications.
    for_each_fit = [*overrides, "execution.scheduler=null"]
    with _open_map(execution, min(workers or thread_count(execution), replications)) as map_function:
        calibration = calibrate(scenario, replications, seed, for_each_fit, map_function, on_progress)
    return replace(calibration, overrides=list(overrides))


def _execution(overrides: Sequence[str], workers: int | None) -> Execution:
    given = apply_overrides({}, overrides).get("execution")
    execution = parse_config({"model": {"outcome": "y", "treatment": "d"}, "execution": given}).execution
    if execution.scheduler and execution.backend != "dask":
        raise ConfigError("execution.scheduler needs --set execution.backend=dask.")
    if execution.scheduler and workers:
        raise ConfigError("--workers has no effect with execution.scheduler, whose cluster has its own.")
    return execution.model_copy(update={"threads": workers}) if workers else execution


@contextmanager
def _open_map(execution: Execution, workers: int) -> Iterator[MapFunction]:
    if execution.backend == "dask":
        from orthopanel.runtime.dask_backend import open_dask

        with open_dask(execution) as dask:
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
