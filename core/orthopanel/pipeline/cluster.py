"""Runs partition functions on dask.distributed. Dask does all scheduling, and repeats a lost worker's tasks."""

import logging
import pickle
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from orthopanel.config.models import Execution
from orthopanel.errors import ConfigError, DataError, OutputError, missing_extra
from orthopanel.pipeline.executors import blas_threads
from orthopanel.pipeline.keys import code_fingerprint
from orthopanel.pipeline.machine import thread_count
from orthopanel.workspace import Item, Output

_CONNECT_SECONDS = 15
_WORKER_SECONDS = 120


@dataclass
class Cluster:
    client: Any
    workers: int

    def map(self, function: Callable[[Item], Output], items: Sequence[Item]) -> Iterator[Output]:
        # As bytes, arguments are opaque to Dask, which would otherwise search them for tasks. They are part of
        # the graph rather than scattered, so that no worker's death can lose them.
        packed = self.client.submit(bytes, pickle.dumps(function), pure=False)
        running: deque[Any] = deque()
        try:
            for item in items:
                running.append(
                    self.client.submit(_call, packed, pickle.dumps(item), code_fingerprint(), pure=False)
                )
                if len(running) > 2 * self.workers:
                    yield self._result(running.popleft())
            while running:
                yield self._result(running.popleft())
        finally:
            for future in running:
                future.release()

    def _result(self, future: Any) -> Any:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            while True:
                try:
                    return pickle.loads(future.result(timeout=_WORKER_SECONDS))
                except TimeoutError:
                    _await_worker(self.client)
        except KilledWorker:
            raise DataError(
                "Dask workers died repeatedly on one partition, most likely for lack of memory. "
                "Lower execution.partition_rows, or give the workers more."
            ) from None
        except FileNotFoundError as error:
            raise OutputError(
                f"A Dask worker cannot see the run folder ({error}). It must be on a shared file system."
            ) from None
        except (CancelledError, OSError) as error:
            raise ConfigError(f"The Dask scheduler was lost ({error}). Run again to resume.") from None


@contextmanager
def open_cluster(settings: Execution) -> Iterator[Cluster]:
    try:
        import dask
        from distributed import Client, LocalCluster
    except ImportError:
        raise missing_extra("dask", "execution.backend: dask") from None
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))
        target = settings.scheduler
        if target is None:
            cluster = LocalCluster(
                n_workers=thread_count(settings),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                local_directory=stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)),
                silence_logs=logging.CRITICAL,
                env={"POLARS_MAX_THREADS": "1"},
            )
            target = stack.enter_context(cluster)
        try:
            client = stack.enter_context(Client(target, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError, TypeError):
            raise ConfigError(
                f"execution.scheduler: cannot reach a Dask scheduler at {settings.scheduler}."
            ) from None
        _await_worker(client)
        yield Cluster(client, max(1, sum(client.nthreads().values())))


def _await_worker(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise ConfigError(
            f"execution.scheduler: the Dask cluster has had no worker for {_WORKER_SECONDS} seconds."
        ) from None


def _call(function: bytes, item: bytes, code: str) -> bytes:
    if code != code_fingerprint():
        raise ConfigError("A Dask worker has another version of orthopanel. Install the same one everywhere.")
    with blas_threads(1):
        return pickle.dumps(pickle.loads(function)(pickle.loads(item)))
