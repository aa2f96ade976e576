"""Where partition functions run: on this process's threads, or on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from orthopanel.config.models import Execution
from orthopanel.pipeline.machine import thread_count
from orthopanel.workspace import Executor, Item, Output


@cache
def _controller() -> Any:
    # Both of the BLAS libraries must be loaded before they can be found.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def blas_threads(count: int) -> AbstractContextManager[Any]:
    return _controller().limit(limits=count)


@dataclass
class Threads:
    """Numba kernels, BLAS and Polars all release the GIL, so threads suffice."""

    workers: int

    def map(self, function: Callable[[Item], Output], items: Sequence[Item]) -> Iterator[Output]:
        if self.workers == 1 or len(items) <= 1:
            yield from map(function, items)
            return
        pool = ThreadPoolExecutor(self.workers, thread_name_prefix="orthopanel")
        running: deque[Future[Output]] = deque()
        try:
            with blas_threads(1):
                for item in items:
                    running.append(pool.submit(function, item))
                    # Bounds the results that wait in memory for their turn.
                    if len(running) > self.workers + 1:
                        yield running.popleft().result()
                while running:
                    yield running.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def open_executors(settings: Execution) -> Iterator[tuple[Executor, Executor]]:
    """The executor for partitions, and the one for work that stays in this process."""
    local = Threads(thread_count(settings))
    with ExitStack() as stack:
        if settings.backend == "dask":
            from orthopanel.pipeline.cluster import open_cluster

            yield stack.enter_context(open_cluster(settings)), local
        else:
            yield local, local
