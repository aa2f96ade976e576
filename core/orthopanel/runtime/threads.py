"""Runs partition functions on this process's threads."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cache
from typing import Any
from weakref import WeakSet

from orthopanel.runtime.workspace import Item, Output


@cache
def _controller() -> Any:
    # Both of the BLAS libraries must be loaded before they can be found.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def blas_threads(count: int | None) -> AbstractContextManager[Any]:
    """Limits BLAS until the block ends. None changes nothing, and still restores the limits."""
    return _controller().limit(limits=count)


@dataclass
class Threads:
    """Numba kernels, BLAS and Polars all release the GIL, so threads suffice."""

    workers: int
    _open: WeakSet[Generator[Any, None, None]] = field(default_factory=WeakSet, repr=False, compare=False)

    def map(self, function: Callable[[Item], Output], items: Iterable[Item]) -> Iterator[Output]:
        outputs = self._map(function, items)
        self._open.add(outputs)
        return outputs

    def close(self) -> None:
        """Stops maps whose reader failed. Its traceback would keep their threads working."""
        for outputs in list(self._open):
            outputs.close()

    def _map(
        self, function: Callable[[Item], Output], items: Iterable[Item]
    ) -> Generator[Output, None, None]:
        if self.workers == 1 or (isinstance(items, Sized) and len(items) <= 1):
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
