"""A Dask cluster on loopback, in a process of its own that ends when its run does.

Started in the caller's process, Dask's workers would each import the caller's script again, print to its
terminal, and leave their thread limits in its environment.
"""

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from orthopanel.errors import ConfigError
from orthopanel.runtime.allocation import MMAP_THRESHOLD, TRIM_THRESHOLD

_CLOSE_SECONDS = 30
_SETTINGS = {
    # Dask has glibc hand every freed array back, and a worker then spends a third of its time on page faults.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": TRIM_THRESHOLD,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": MMAP_THRESHOLD,
    # These feed a dashboard, which this cluster does not have.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "1m",
}


@contextmanager
def start_local_dask(workers: int) -> Iterator[Callable[[], str]]:
    """Yields at once, with a function that waits for the scheduler's address."""
    with ExitStack() as stack:
        try:
            errors = stack.enter_context(tempfile.TemporaryFile())
            process = stack.enter_context(_start(workers, errors))
        except OSError as error:
            raise _failure(str(error)) from None
        stack.callback(_stop, process)

        def address() -> str:
            assert process.stdout is not None
            if line := process.stdout.readline().decode().strip():
                return line
            # Its last words come after its output is closed.
            _stop(process)
            errors.seek(0)
            raise _failure(errors.read().decode(errors="replace").strip().rpartition("\n")[2])

        yield address


def _start(workers: int, errors: IO[bytes]) -> subprocess.Popen[bytes]:
    search_path = os.pathsep.join(str(Path(each).absolute()) for each in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, str(workers)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=errors,
        env={**os.environ, "PYTHONPATH": search_path, "POLARS_MAX_THREADS": "1"},
        # Ctrl-C is for the run, which then closes the cluster.
        start_new_session=True,
    )


def _stop(process: subprocess.Popen[bytes]) -> None:
    assert process.stdin is not None
    process.stdin.close()
    try:
        process.wait(_CLOSE_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()


def _failure(cause: str) -> ConfigError:
    return ConfigError(f"execution.backend: the local Dask cluster did not start. {cause}")


def _serve(workers: int) -> None:
    # Standard output carries the address and nothing else; no worker inherits it.
    answer = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    import dask
    from distributed import LocalCluster

    with (
        tempfile.TemporaryDirectory(prefix="orthopanel-dask-", ignore_cleanup_errors=True) as scratch,
        dask.config.set({"temporary-directory": scratch, **_SETTINGS}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            # Partitions are sized to the run's own limit. Dask's would pause a worker with nothing to spill.
            memory_limit=0,
            silence_logs=logging.ERROR,
        ) as cluster,
    ):
        with answer:
            answer.write(f"{cluster.scheduler_address}\n")
        # The pipe closes when the run ends, even if it is killed.
        sys.stdin.read()


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
