"""One refit: stages 2 to 7 on a panel that is already built."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from orthopanel.auditing.moved_columns import moved_columns
from orthopanel.auditing.shifting import Circle, shift_panel
from orthopanel.config.models import Config
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.sources import Source
from orthopanel.effects.functionals import OVERALL
from orthopanel.effects.reported import effect_name
from orthopanel.errors import OrthopanelError
from orthopanel.pipeline.budget import Budget
from orthopanel.pipeline.scratch import scratch_workspace
from orthopanel.pipeline.stages import Stages
from orthopanel.progress import Progress
from orthopanel.runtime.threads import Threads
from orthopanel.stages.s1_panel import Panel
from orthopanel.store.cache_keys import STAGES

Record = dict[str, Any]
# What identifies a row of the effects.
LABELS = ("treatment", "by", "group")


@dataclass(frozen=True)
class Bench:
    """What all refits share."""

    panel: Panel
    plan: PanelPlan
    budget: Budget
    # None in a cross-section.
    circle: Circle | None
    # Holds every refit's temporary folders, so that those of a worker that was killed are removed too.
    folder: Path | None


@dataclass(frozen=True)
class Job:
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
    bench: Bench, panel: Panel, config: Config, threads: Threads, progress: Progress
) -> Iterator[Stages]:
    """All stages' outputs. Their rows on disk last until the block ends."""
    # Only the panel stage reads the source, and it is done.
    stages = Stages(config, cast(Source, None), bench.plan, outputs={"panel": panel})
    with ExitStack() as stack:
        for stage in STAGES[1:]:
            workspace = stack.enter_context(scratch_workspace(bench.budget, threads, progress, bench.folder))
            stages.run(stage, workspace)
        yield stages


def refit_of(stages: Stages, rows_left_out: int = 0) -> Refit:
    columns = (*LABELS, "estimate", "std_error", "p_value", "band_low", "band_high")
    effects = stages["bands"].effects.select(columns).to_dicts()
    for row in effects:
        row["name"] = effect_name(row, len(stages.config.model.treatment))
    return Refit(effects, stages["folds"].rounds[0].split.count, rows_left_out)


def refit(bench: Bench, job: Job) -> Refit:
    """It gets one thread, because refits are what runs in parallel."""
    panel, thread, silent = bench.panel, Threads(1), Progress()
    try:
        with scratch_workspace(bench.budget, thread, silent, bench.folder) as workspace:
            if job.shift is not None:
                assert bench.circle is not None
                panel = shift_panel(
                    panel, bench.circle, moved_columns(bench.plan), job.shift, workspace.store
                )
            with fitted(bench, panel, job.config, thread, silent) as stages:
                return refit_of(stages, bench.panel.rows - panel.rows)
    except OrthopanelError as error:
        return Refit(failure=str(error))
