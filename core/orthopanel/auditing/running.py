"""The audit from start to finish: the panel once, the main fit, and then every refit."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from orthopanel._base.notices import Notice
from orthopanel.auditing.backtest import backtest
from orthopanel.auditing.placebo import choose_shifts, score_placebo
from orthopanel.auditing.refitting import (
    Record,
    Refit,
    RefitJob,
    SharedInputs,
    affordable_workers,
    fitted,
    open_workers,
    refit,
    refit_of,
)
from orthopanel.auditing.shifting import Circle, moved_columns
from orthopanel.auditing.stability import FOLD_COUNTS, fold_variants, score_stability, window_variants
from orthopanel.auditing.within import has_unit_effects, within_regression
from orthopanel.config.combinations import check_combinations
from orthopanel.config.learners import require_learner
from orthopanel.config.models import Config
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.rows import RowSource
from orthopanel.design.windows import Windows
from orthopanel.errors import ConfigError
from orthopanel.pipeline.opening import (
    Budget,
    open_data,
    open_frame,
    plan_budget,
    scratch_folder,
    scratch_workspace,
)
from orthopanel.pipeline.stages import Stages
from orthopanel.pipeline.summary import summarise
from orthopanel.progress import Progress
from orthopanel.runtime.executors import check_workers
from orthopanel.runtime.machine import thread_count
from orthopanel.runtime.threads import Threads, blas_threads
from orthopanel.runtime.workspace import Workspace, format_size

CANNOT_DETECT = (
    "A confounder that moves the treatment and the outcome in the same period, such as an unrecorded "
    "promotion. Shifting breaks that link too.",
    "A price computed as revenue over units. Its error is tied to sales in the same period only.",
    "Whether a high rate comes from a yearly pattern. A shift of about a year lines it up again.",
    "A fault shared with the standard errors, whose allowance for dependence over time is also estimated "
    "from shifts. A pass is necessary, but it is not proof.",
)
_FROM_SUMMARY = (
    *("outcome", "treatments", "rows_used", "units", "periods"),
    *("folds", "unit_effects", "window", "local_trends", "group_history", "time_effects"),
)


@dataclass(frozen=True)
class Effort:
    """How many shifts to run, and on how many workers. None takes the default."""

    shifts: int | None = None
    workers: int | None = None
    # New processes import the caller's script again, so only the command starts them.
    in_processes: bool = False

    def __post_init__(self) -> None:
        # A simulation error needs two shifts.
        for name, value, least in (("shifts", self.shifts, 2), ("workers", self.workers, 1)):
            is_whole = isinstance(value, Integral) and not isinstance(value, bool)
            if value is not None and not (is_whole and value >= least):
                raise ConfigError(f"{name} must be a whole number, {least} or more, not {value!r}.")


@dataclass(frozen=True)
class _MainFit:
    """What is kept of the main fit, so that its residuals are freed before the refits start."""

    refit: Refit
    within: Refit
    summary: Record
    windows: Windows | None
    # Those of the refit with most folds.
    matrix_bytes: float


def audit_file(config: Config, effort: Effort, progress: Progress) -> Record:
    """Audits the data that the config names. The output folder is not touched."""
    _check(config, effort)
    with scratch_folder(config.data.is_prepared) as scratch:
        return _audit(config, *open_data(config, progress, scratch), effort, progress)


def audit_frame(frame: Any, config: Config, effort: Effort, progress: Progress) -> Record:
    """Audits a table. It is in memory already, and stays there."""
    _check(config, effort)
    require_learner(config.first_stage)
    source, plan = open_frame(frame, config)
    budget = replace(plan_budget(source.rows, plan, config.execution), in_memory=True)
    return _audit(config, source, plan, budget, effort, progress)


def _check(config: Config, effort: Effort) -> None:
    check_combinations(config)
    check_workers(config.execution, effort.workers)
    if config.model.event_study:
        raise ConfigError(
            "audit does not work with model.event_study, since a shifted outcome would keep the lasting "
            "effect. A run has its own placebos: the periods before adoption, in the event_study table."
        )


def _audit(
    config: Config, source: RowSource, plan: PanelPlan, budget: Budget, effort: Effort, progress: Progress
) -> Record:
    with ExitStack() as stack:
        # Refits on threads set and restore this limit at once, which is safe only if it is theirs already.
        stack.enter_context(blas_threads(1))
        folder = stack.enter_context(scratch_folder(not budget.in_memory))
        threads = stack.enter_context(closing(Threads(thread_count(config.execution))))
        workspace = stack.enter_context(scratch_workspace(budget, threads, progress, folder))
        with _step("main fit", progress):
            panel = Stages(config, source, plan).run("panel", workspace)
            shared = SharedInputs(panel, plan, budget, Circle.of(panel) if panel.timeline else None, folder)
            main = _fit_main(shared, config, threads, workspace)
        # Contrasts are not audited, and one would stop a refit that has lost a group that it names.
        inference = config.inference.model_copy(update={"contrasts": {}, "joint_tests": {}})
        # A placebo must test the time effects that the main fit chose, and not choose its own.
        model = config.model.model_copy(update={"time_effects": main.summary["time_effects"]})
        plain = config.model_copy(update={"inference": inference, "model": model})
        shifts = choose_shifts(shared.circle, effort.shifts, len(main.refit.groups))
        of_windows, window_notes = window_variants(plain, main.windows, shared.circle)
        in_time = main.summary["folds"]["scheme"] == "nlo"
        variants = [
            *fold_variants(plain, int(np.count_nonzero(panel.period_rows)) if in_time else None),
            *of_windows,
        ]
        jobs = [
            *(RefitJob(each.config) for each in variants),
            *(RefitJob(plain, shift) for shift in shifts.periods),
        ]
        with _step("refits", progress):
            refits = _run_jobs(shared, jobs, config, effort, main.matrix_bytes, progress)
        with _step("backtest", progress):
            tested, backtest_warnings = backtest(shared, plain, threads)
    of_variants = list(zip(variants, refits[: len(variants)], strict=True))
    placebos, level = refits[len(variants) :], config.inference.level
    shortage = Notice("fewer_shifts", f"The panel's {shifts.shortage}.")
    fits, warnings = [*refits, main.within], list(main.summary["warnings"])
    warnings += [each.record() for each in backtest_warnings]
    for reason, count in Counter(each.failure for each in fits if each.failure).most_common():
        message = f"{count:,} of {len(fits):,} refits failed with: {reason}"
        warnings.append(Notice("refits_failed", message).record())
    return {
        "orthopanel": main.summary["orthopanel"],
        "level": level,
        "fit": {name: main.summary[name] for name in _FROM_SUMMARY},
        "placebo": score_placebo(shifts, placebos, main.refit, level, moved_columns(plan)),
        "stability": score_stability(
            main.refit, of_variants, main.within, has_unit_effects(panel), window_notes
        ),
        "backtest": tested,
        "ladder": main.summary["ladder"],
        "cannot_detect": list(CANNOT_DETECT),
        "notes": [shortage.record()] if shifts.periods and shifts.shortage else [],
        "warnings": warnings,
    }


def _fit_main(shared: SharedInputs, config: Config, threads: Threads, workspace: Workspace) -> _MainFit:
    with fitted(shared, shared.panel, config, threads, workspace.progress) as stages:
        dictionary, summary = stages["first_stage"].dictionary, summarise(stages)
        # The first stage keeps cross-products for each fold.
        growth = max(max(FOLD_COUNTS) / summary["folds"]["count"], 1)
        matrices = growth * dictionary.first_stage_bytes + dictionary.second_stage_bytes
        main = refit_of(stages)
        within = within_regression(stages, main.effects, workspace)
        return _MainFit(main, within, summary, dictionary.windows, matrices)


def _run_jobs(
    shared: SharedInputs,
    jobs: list[RefitJob],
    config: Config,
    effort: Effort,
    matrix_bytes: float,
    progress: Progress,
) -> list[Refit]:
    wanted = min(int(effort.workers or thread_count(config.execution)), len(jobs))
    in_processes = effort.in_processes or config.execution.backend == "dask"
    count = min(wanted, affordable_workers(shared.budget, matrix_bytes, in_processes))
    if count < wanted and not config.execution.scheduler:
        progress.announce(
            f"Refits run {count} at a time, not {wanted}, to stay within {format_size(shared.budget.limit)}."
        )
    refits = []
    progress.advance("fitted", 0, len(jobs))
    with open_workers(config, count, in_processes, shared.folder) as map_function:
        for each in map_function(partial(refit, shared), jobs):
            refits.append(each)
            progress.advance("fitted", len(refits), len(jobs))
    return refits


@contextmanager
def _step(name: str, progress: Progress) -> Iterator[None]:
    started = time.perf_counter()
    progress.start(name)
    yield
    progress.finish(name, time.perf_counter() - started, False)
