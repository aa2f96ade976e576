"""How many refits run at once, and where."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from orthopanel.config.models import Config
from orthopanel.pipeline.budget import BASE_BYTES, Budget
from orthopanel.runtime.processes import MapFunction, open_map
from orthopanel.runtime.threads import Threads


def affordable_workers(budget: Budget, matrix_bytes: float, in_processes: bool) -> int:
    """The most n, but at least one, for which this process and n refits stay within the memory limit.

    A refit holds its shifted rows and its matrices. A process adds Python and its own copy of the panel.
    """
    rows = budget.in_memory * budget.resident_bytes
    each = rows + budget.working_bytes + matrix_bytes + in_processes * (BASE_BYTES + rows)
    return max(int((budget.limit - BASE_BYTES - rows) // each), 1)


@contextmanager
def open_workers(
    config: Config, count: int, in_processes: bool, folder: Path | None
) -> Iterator[MapFunction]:
    if in_processes:
        execution = config.execution.model_copy(update={"threads": count})
        with open_map(execution, count, folder) as map_function:
            yield map_function
    else:
        # glmnet's Fortran keeps global state.
        with closing(Threads(1 if config.first_stage.learner == "glmnet" else count)) as threads:
            yield threads.map
