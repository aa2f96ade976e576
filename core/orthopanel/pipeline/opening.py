"""Opens a config's data and plans where its rows are kept, refusing at once what cannot fit in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from orthopanel.config.learners import require_learner
from orthopanel.config.models import Config, Execution
from orthopanel.data.columns.plan import PanelPlan, plan_panel
from orthopanel.data.prepare import Aggregated, WorkingMemory, prepare_source
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import frame_source, open_source
from orthopanel.errors import DataError
from orthopanel.progress import Progress
from orthopanel.runtime.machine import BASE_BYTES, memory_limit, spare_memory, thread_count
from orthopanel.runtime.workspace import ALWAYS_ALLOWED, Executor, MemoryParts, Workspace, format_size
from orthopanel.store.parts import FolderParts, SpillFile
from orthopanel.store.scratch import scratch_folder

_LARGEST_PARTITION = 250_000
_SMALLEST_PARTITION = 2_000
# Copies of a row that exist at once: of all rows in memory, and of a partition that is being worked on.
_RESIDENT_COPIES = 2.0
_WORKING_COPIES = 6.0

# More lines than this take seconds, before the first stage shows any progress.
_SLOW_LINES = 5_000_000


@dataclass(frozen=True)
class Budget:
    limit: int
    in_memory: bool
    partition_rows: int
    # Holding every row; and working on the partitions in flight.
    resident_bytes: float
    working_bytes: float

    @property
    def expected_bytes(self) -> float:
        return BASE_BYTES + self.working_bytes + self.in_memory * self.resident_bytes


def plan_budget(rows: int, plan: PanelPlan, settings: Execution) -> Budget:
    """Decide from the source's shape alone whether its rows stay in memory, and how large partitions are."""
    roles, limit = plan.roles, memory_limit(settings)
    columns = {*plan.recipe.origins, *roles.columns}
    labels = {*roles.categorical, *roles.clusters, *plan.data.unit}
    row_bytes = 8.0 * (len(columns) + len(labels) + len(roles.treatments) + 3 + plan.horizons)
    in_flight = _WORKING_COPIES * row_bytes * thread_count(settings)
    available = spare_memory(limit)
    partition_rows = settings.partition_rows
    if partition_rows == "auto":
        affordable = min(0.35 * available, 200e6 * thread_count(settings)) / in_flight
        partition_rows = int(max(min(_LARGEST_PARTITION, affordable), _SMALLEST_PARTITION))
    resident = _RESIDENT_COPIES * row_bytes * rows
    working = in_flight * min(partition_rows if plan.data.unit else rows, rows / thread_count(settings))
    return Budget(limit, resident + working <= available, partition_rows, resident, working)


def open_frame(frame: Any, config: Config) -> tuple[RowSource, PanelPlan]:
    source = prepare_source(frame_source(frame, config.data.read), config.data)
    return source, plan_panel(config, source)


def open_data(
    config: Config, progress: Progress, scratch: Path | None, rows: int | None = None
) -> tuple[RowSource, PanelPlan, Budget]:
    """Rows wait in `scratch` to be joined or summed. Summing is put off if the `rows` it makes are known."""
    require_learner(config.first_stage)
    spill = None if scratch is None else partial(SpillFile.numbered, scratch / "lines")
    memory = WorkingMemory(spare_memory(memory_limit(config.execution)), spill)
    settings = " ".join(_words(config.model_dump(mode="json", exclude_defaults=True)))
    source = prepare_source(
        open_source(config.data.path or "", config.data.read, settings), config.data, memory
    )
    plan = plan_panel(config, source)
    if rows is None and isinstance(source, Aggregated) and source.lines.rows > _SLOW_LINES:
        progress.announce(f"Summing {source.lines.rows:,} lines.")
    rows = source.rows if rows is None else rows
    budget = plan_budget(rows, plan, config.execution)
    limit = format_size(budget.limit)
    whole = format_size(BASE_BYTES + budget.resident_bytes + budget.working_bytes)
    learner = config.first_stage.needs_all_rows
    if not budget.in_memory:
        if learner:
            raise DataError(
                f"{learner} needs all {rows:,} rows in memory, about {whole}, and "
                f"execution.memory_limit is {limit}. Raise the limit, or use learner: lasso with the "
                "identity link, which streams."
            )
        if not config.data.unit and budget.resident_bytes > max(budget.limit - BASE_BYTES, ALWAYS_ALLOWED):
            raise DataError(
                f"Rows stream in partitions of whole units, and there is no data.unit. All {rows:,} "
                f"rows need about {whole} of memory, and execution.memory_limit is {limit}. Name an id as "
                "data.unit."
            )
        progress.announce(
            f"The rows do not fit in {limit}, so they stream from disk, {budget.partition_rows:,} at a time."
        )
    elif learner:
        progress.announce(f"{learner} holds all {rows:,} rows in memory.")
    if budget.limit < BASE_BYTES:
        progress.announce(
            f"Python and its libraries take about {format_size(BASE_BYTES)}, more than "
            "execution.memory_limit."
        )
    return source, plan, budget


def _words(settings: Any) -> Iterator[str]:
    if isinstance(settings, dict):
        settings = [*settings, *settings.values()]
    if isinstance(settings, list):
        yield from (word for each in settings for word in _words(each))
    else:
        yield str(settings)


@contextmanager
def scratch_workspace(
    budget: Budget, threads: Executor, progress: Progress, inside: Path | None = None
) -> Iterator[Workspace]:
    """Stages give their partitions the same names, so each that stores rows needs a workspace of its own."""
    with scratch_folder(not budget.in_memory, inside) as folder:
        yield Workspace(
            threads,
            threads,
            budget.limit,
            progress,
            store=MemoryParts() if folder is None else FolderParts(folder, keep_in_memory=False),
            spill=None if folder is None else partial(SpillFile.numbered, folder),
            partition_rows=budget.partition_rows,
        )
