"""Where partition functions run: on this process's threads, or on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any
from weakref import WeakSet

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
    _open: WeakSet[Generator[Any, None, None]] = field(default_factory=WeakSet, repr=False, compare=False)

    def map(self, function: Callable[[Item], Output], items: Sequence[Item]) -> Iterator[Output]:
        outputs = self._map(function, items)
        self._open.add(outputs)
        return outputs

    def close(self) -> None:
        """Stops maps whose reader failed. Its traceback would keep their threads working."""
        for outputs in list(self._open):
            outputs.close()

    def _map(
        self, function: Callable[[Item], Output], items: Sequence[Item]
    ) -> Generator[Output, None, None]:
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
def open_executors(settings: Execution, shared: Path | None = None) -> Iterator[tuple[Executor, Executor]]:
    """The executor for partitions, and the one for work that stays in this process.

    `shared` is a path that every worker must be able to see.
    """
    local = Threads(thread_count(settings))
    with ExitStack() as stack:
        # A map that is closed late restores the BLAS limit of its stage; this restores the caller's.
        stack.callback(_controller().limit().restore_original_limits)
        stack.callback(local.close)
        if settings.backend == "dask":
            from orthopanel.pipeline.cluster import open_cluster

            yield stack.enter_context(open_cluster(settings, shared)), local
        else:
            yield local, local
