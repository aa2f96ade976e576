"""Opens a config's data, and refuses before any work what cannot fit in memory."""

from functools import partial
from pathlib import Path
from typing import Any

from orthopanel.config.learners import require_learner
from orthopanel.config.models import Config
from orthopanel.data.columns.plan import PanelPlan, plan_panel
from orthopanel.data.prepare import Aggregated, WorkingMemory, prepare_source
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import frame_source, open_source
from orthopanel.errors import DataError
from orthopanel.pipeline.budget import BASE_BYTES, Budget, plan_budget, room_for_rows
from orthopanel.progress import Progress
from orthopanel.runtime.machine import memory_limit
from orthopanel.runtime.workspace import ALWAYS_ALLOWED, format_size
from orthopanel.store.parts import SpillFile

# More lines than this take seconds, before the first stage shows any progress.
_SLOW_LINES = 5_000_000


def open_frame(frame: Any, config: Config) -> tuple[RowSource, PanelPlan]:
    source = prepare_source(frame_source(frame, config.data.read), config.data)
    return source, plan_panel(config, source)


def open_data(
    config: Config, progress: Progress, scratch: Path | None, rows: int | None = None
) -> tuple[RowSource, PanelPlan, Budget]:
    """Rows wait in `scratch` to be joined or summed. Summing is put off if the `rows` it makes are known."""
    require_learner(config.first_stage)
    spill = None if scratch is None else partial(SpillFile.numbered, scratch / "lines")
    room = WorkingMemory(room_for_rows(memory_limit(config.execution)), spill)
    source = prepare_source(open_source(config.data.path or "", config.data.read), config.data, room)
    plan = plan_panel(config, source)
    if rows is None and isinstance(source, Aggregated) and source.lines.rows > _SLOW_LINES:
        progress.announce(f"Summing {source.lines.rows:,} lines.")
    rows = source.rows if rows is None else rows
    budget = plan_budget(rows, plan, config.execution)
    limit, whole = (
        format_size(budget.limit),
        format_size(BASE_BYTES + budget.resident_bytes + budget.working_bytes),
    )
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
