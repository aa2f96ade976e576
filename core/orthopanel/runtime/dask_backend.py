"""Runs partition functions on dask.distributed, which schedules them and repeats a lost worker's tasks."""

import asyncio
import logging
import pickle
import time
import traceback
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from orthopanel._base.checksums import code_fingerprint
from orthopanel.config.models import Execution
from orthopanel.errors import ConfigError, DataError, OrthopanelError, OutputError, missing_extra
from orthopanel.runtime.local_dask import start_local_dask
from orthopanel.runtime.machine import thread_count
from orthopanel.runtime.threads import blas_threads
from orthopanel.runtime.workspace import Item, Output

# Scheduling a task takes several milliseconds of processor time, as long as a pass over a partition may.
_TASK_SECONDS = 0.5
# Of a task's items and outputs together, since several tasks' worth wait in the driver.
_TASK_BYTES = 4e6

_CONNECT_SECONDS = 15
_WORKER_SECONDS = 120
_POLL_SECONDS = 5
# Enough that no thread waits for the driver, and few enough to bound the results that wait for their turn.
_TASKS_AHEAD = 3


class Done(NamedTuple):
    """Outputs and the error are pickled. The outputs end before the item that failed."""

    outputs: list[bytes]
    error: bytes | None
    seconds: float
    size: int


@dataclass
class TaskSizer:
    """Gives a task one item until the first have shown what an item costs."""

    workers: int
    _most: int = 1

    def observe(self, done: Done) -> None:
        share = max(done.seconds / _TASK_SECONDS, done.size / _TASK_BYTES)
        self._most = int(len(done.outputs) / share)

    def items_of(self, left: int) -> int:
        """Tasks shrink toward the end, so that the workers finish together."""
        return max(1, min(self._most, left // (2 * self.workers)))


def run_task(function: bytes, items: list[bytes], code: str, shared: Path | None) -> Done:
    outputs: list[bytes] = []
    error, started = None, time.perf_counter()
    try:
        _check_worker(code, shared)
        call = pickle.loads(function)
        # Unpickling may have imported the libraries, which says nothing about the items.
        started = time.perf_counter()
        with blas_threads(1):
            for item in items:
                outputs.append(pickle.dumps(call(pickle.loads(item))))
    except Exception as raised:
        error = _pickled(raised)
    return Done(outputs, error, time.perf_counter() - started, sum(map(len, items + outputs)))


def _check_worker(code: str, shared: Path | None) -> None:
    if code != code_fingerprint():
        raise ConfigError("A Dask worker has another version of orthopanel. Install the same everywhere.")
    if shared is not None and not shared.exists():
        raise OutputError(
            f"A Dask worker cannot see {shared}. The output must be on a shared file system, "
            "at the same path on every machine."
        )


def _pickled(error: Exception) -> bytes:
    where = f"On a Dask worker:\n{traceback.format_exc()}"
    if not isinstance(error, OrthopanelError):
        error.add_note(where)
    try:
        packed = pickle.dumps(error)
        pickle.loads(packed)
    except Exception:
        packed = pickle.dumps(RuntimeError(where))
    return packed


class _RunningTask(NamedTuple):
    future: Any
    worker: str | None
    items: int


@dataclass
class DaskExecutor:
    client: Any
    workers: int
    # A path that every worker must be able to see.
    shared: Path | None = None

    def map(self, function: Callable[[Item], Output], items: Iterable[Item]) -> Iterator[Output]:
        # As bytes, arguments are opaque to Dask, which would otherwise search them for tasks. They are part
        # of the graph rather than scattered, so that no worker's death can lose them.
        packed = self._submit(bytes, pickle.dumps(function))
        with _cluster_faults():
            threads = self.client.nthreads()
        waiting, running, sizer = deque(items), deque[_RunningTask](), TaskSizer(self.workers)
        while waiting or running:
            while waiting and len(running) <= _TASKS_AHEAD * self.workers:
                batch = [pickle.dumps(waiting.popleft()) for _ in range(sizer.items_of(len(waiting)))]
                # Dask would queue every task on the one worker that holds the function.
                worker = _least_busy(threads, running)
                call = run_task, packed, batch, code_fingerprint(), self.shared
                future = self._submit(*call, workers=worker, allow_other_workers=worker is not None)
                running.append(_RunningTask(future, worker, len(batch)))
            done = self._result(running.popleft().future)
            yield from map(pickle.loads, done.outputs)
            if done.error is not None:
                raise pickle.loads(done.error)
            sizer.observe(done)

    def _submit(self, *call: Any, **placement: Any) -> Any:
        with _cluster_faults():
            return self.client.submit(*call, pure=False, **placement)

    def _result(self, future: Any) -> Done:
        with _cluster_faults():
            while True:
                try:
                    return future.result(timeout=_POLL_SECONDS)
                except TimeoutError:
                    _await_worker(self.client)


def _least_busy(threads: dict[str, int], running: Iterable[_RunningTask]) -> str | None:
    """The worker with the fewest unfinished items for each of its threads."""
    load = Counter[str | None]()
    for task in running:
        load[task.worker] += 0 if task.future.done() else task.items
    return min(threads, key=lambda worker: load[worker] / threads[worker], default=None)


@contextmanager
def open_dask(settings: Execution, shared: Path | None = None) -> Iterator[DaskExecutor]:
    if find_spec("dask") is None or find_spec("distributed") is None:
        raise missing_extra("dask", "execution.backend: dask")
    with ExitStack() as stack:
        # Started first, so that it loads Dask while this process does.
        local = None if settings.scheduler else stack.enter_context(start_local_dask(thread_count(settings)))
        import dask
        from distributed import Client
        from distributed.utils import silence_logging_cmgr

        # Whatever goes wrong is reported once, as an error of ours.
        stack.enter_context(silence_logging_cmgr(logging.CRITICAL + 1))
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))
        address = local() if local else settings.scheduler
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
        except Exception as error:
            raise ConfigError(f"execution.scheduler: {_why_not_connected(str(address), error)}") from None
        with _cluster_faults():
            _await_worker(client)
            workers = max(1, sum(client.nthreads().values()))
        yield DaskExecutor(client, workers, shared)


def _why_not_connected(address: str, error: Exception) -> str:
    from distributed import __version__ as ours

    unreachable = f"cannot reach a Dask scheduler at {address}."
    if isinstance(error, OSError):
        return unreachable
    theirs = _scheduler_version(address)
    if theirs in (None, ours):
        return f"{unreachable} {_first_line(error)}"
    return (
        f"the scheduler at {address} runs Dask {theirs}, and cannot work with the Dask {ours} "
        f"installed here. Install one version everywhere, for example here: pip install distributed=={theirs}"
    )


def _scheduler_version(address: str) -> str | None:
    """Asked without a client, whose greeting is what changes between versions."""
    from distributed import Security, rpc

    async def ask() -> str:
        async with rpc(address, connection_args=Security().get_connection_args("client")) as scheduler:
            answer = await asyncio.wait_for(scheduler.versions(), _CONNECT_SECONDS)
        return answer["packages"]["distributed"]

    # On a thread of its own, since a notebook's has an event loop already.
    with ThreadPoolExecutor(1) as pool, suppress(Exception):
        return pool.submit(asyncio.run, ask()).result()
    return None


@contextmanager
def _cluster_faults() -> Iterator[None]:
    """A task's own error comes back as its result, so whatever Dask raises is about the cluster."""
    from distributed import KilledWorker

    try:
        yield
    except OrthopanelError:
        raise
    except KilledWorker:
        raise DataError(
            "Dask workers died repeatedly on one partition, most likely for lack of memory. "
            "Lower execution.partition_rows, or give the workers more."
        ) from None
    except (CancelledError, OSError):
        raise ConfigError("The connection to the Dask scheduler was lost. Run again to resume.") from None
    except Exception as error:
        raise ConfigError(
            f"The Dask cluster failed ({_first_line(error)}). Check that the scheduler is up and that it and "
            "every worker have this version of orthopanel, then run again to resume."
        ) from None


def _first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:200]


def _await_worker(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise ConfigError(
            f"execution.scheduler: the Dask cluster has had no worker for {_WORKER_SECONDS} seconds."
        ) from None
