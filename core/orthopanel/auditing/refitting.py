"""A refit runs stages 2 to 7 on a panel that is already built. Several run at once, as memory allows."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from orthopanel.auditing.shifting import Circle, moved_columns, shift_panel
from orthopanel.config.models import Config
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.sources import Source
from orthopanel.effects.functionals import OVERALL
from orthopanel.effects.reported import effect_name
from orthopanel.errors import OrthopanelError
from orthopanel.pipeline.opening import Budget, scratch_workspace
from orthopanel.pipeline.stages import Stages
from orthopanel.progress import Progress
from orthopanel.runtime.executors import MapFunction, open_map
from orthopanel.runtime.machine import BASE_BYTES
from orthopanel.runtime.threads import Threads
from orthopanel.stages.s1_panel import Panel
from orthopanel.store.cache_keys import STAGES

Record = dict[str, Any]
# What identifies a row of the effects.
LABELS = ("treatment", "by", "group")


@dataclass(frozen=True)
class SharedInputs:
    """What all refits share."""

    panel: Panel
    plan: PanelPlan
    budget: Budget
    # None in a cross-section.
    circle: Circle | None
    # Holds every refit's temporary folders, so that those of a worker that was killed are removed too.
    folder: Path | None


@dataclass(frozen=True)
class RefitJob:
    config: Config
    shift: int | None = None


@dataclass(frozen=True)
class Refit:
    """What the audit needs from one fit; small enough to send between processes."""

    effects: list[Record] = field(default_factory=list)
    folds: int | None = None
    rows_left_out: int | None = None
    failure: str | None = None

    @property
    def groups(self) -> list[Record]:
        """The groups' effects, or the overall ones where there are no groups."""
        return [row for row in self.effects if row["by"] != OVERALL] or self.effects


def labels_of(row: Record) -> Record:
    return {name: row[name] for name in (*LABELS, "name")}


def key_of(row: Record) -> tuple[str, ...]:
    return tuple(row[name] for name in LABELS)


@contextmanager
def fitted(
    shared: SharedInputs, panel: Panel, config: Config, threads: Threads, progress: Progress
) -> Iterator[Stages]:
    """All stages' outputs. Their rows on disk last until the block ends."""
    # Only the panel stage reads the source, and it is done.
    stages = Stages(config, cast(Source, None), shared.plan, outputs={"panel": panel})
    with ExitStack() as stack:
        for stage in STAGES[1:]:
            workspace = stack.enter_context(
                scratch_workspace(shared.budget, threads, progress, shared.folder)
            )
            stages.run(stage, workspace)
        yield stages


def refit_of(stages: Stages, rows_left_out: int = 0) -> Refit:
    columns = (*LABELS, "estimate", "std_error", "p_value", "band_low", "band_high")
    # The rivals' indexes are treatments too, but not ones that the user asked about.
    named = stages.config.model.treatment
    effects = [row for row in stages["bands"].effects.select(columns).to_dicts() if row["treatment"] in named]
    for row in effects:
        row["name"] = effect_name(row, len(named))
    return Refit(effects, stages["folds"].rounds[0].split.count, rows_left_out)


def refit(shared: SharedInputs, job: RefitJob) -> Refit:
    """It gets one thread, because refits are what runs in parallel."""
    panel, thread, silent = shared.panel, Threads(1), Progress()
    try:
        with scratch_workspace(shared.budget, thread, silent, shared.folder) as workspace:
            if job.shift is not None:
                assert shared.circle is not None
                panel = shift_panel(
                    panel, shared.circle, moved_columns(shared.plan), job.shift, workspace.store
                )
            with fitted(shared, panel, job.config, thread, silent) as stages:
                return refit_of(stages, shared.panel.rows - panel.rows)
    except OrthopanelError as error:
        return Refit(failure=str(error))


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
