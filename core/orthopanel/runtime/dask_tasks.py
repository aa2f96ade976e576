"""A Dask task: how many items it is given, and what a worker does with them."""

import pickle
import time
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from orthopanel._base.checksums import code_fingerprint
from orthopanel.errors import ConfigError, OrthopanelError, OutputError
from orthopanel.runtime.threads import blas_threads

# Scheduling a task takes several milliseconds of processor time, as long as a pass over a partition may.
_TASK_SECONDS = 0.5
# Of a task's items and outputs together, since several tasks' worth wait in the driver.
_TASK_BYTES = 4e6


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
