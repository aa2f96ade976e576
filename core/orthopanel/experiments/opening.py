"""Opens a config's data for a test, and fits the config's own model to the periods before it."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, is_dataclass, replace
from os import PathLike
from typing import Any

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.auditing.refitting import SharedInputs, fitted
from orthopanel.auditing.shifting import changed_panel
from orthopanel.config.combinations import check_combinations
from orthopanel.config.inputs import ReadOptions
from orthopanel.config.models import Config
from orthopanel.data.columns.keys import PERIOD
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import frame_source, match_column, open_source
from orthopanel.errors import ConfigError, DataError
from orthopanel.experiments.sales import SalesReader
from orthopanel.pipeline.in_memory import results_of
from orthopanel.pipeline.opening import (
    Budget,
    open_data,
    open_frame,
    plan_budget,
    scratch_folder,
    scratch_workspace,
)
from orthopanel.pipeline.stages import Stages
from orthopanel.pricing.roles import PriceRoles, find_roles
from orthopanel.progress import Progress
from orthopanel.results import Results
from orthopanel.runtime.machine import thread_count
from orthopanel.runtime.threads import Threads, blas_threads


@dataclass(frozen=True)
class Opened:
    config: Config
    roles: PriceRoles
    source: RowSource
    plan: PanelPlan
    budget: Budget
    threads: Threads
    # Keeps rows that went to disk until the command ends.
    stack: ExitStack
    # What `fit_model` finds to say about the data and the model.
    notes: list[Notice] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)

    def reader(self, by: str, where: str | None) -> SalesReader:
        recipe = self.plan.recipe
        if not recipe.knows(by):
            recipe.require(by, "--by")
        by = match_column(by, list(recipe.origins)) or by
        workspace = self.stack.enter_context(scratch_workspace(self.budget, self.threads, Progress()))
        return SalesReader(self.config, self.source, self.roles, by, where, workspace)

    def fit_model(self, before: int) -> Results | None:
        """On the periods before this place in the timeline. A test needs no model, so a failure is a note."""
        try:
            with scratch_workspace(self.budget, self.threads, Progress()) as workspace:
                panel = Stages(self.config, self.source, self.plan).run("panel", workspace)
                # The rows that the model drops, zeros among them, are not lost to the test.
                self.warnings.extend(each for each in panel.warnings if each.code != "many_rows_dropped")
                if panel.period_rows[before:].any():
                    is_earlier, store = pl.col(PERIOD) < before, workspace.store
                    panel = changed_panel(panel, lambda rows: rows.filter(is_earlier), store, "those periods")
                if panel is None:
                    raise DataError("It has no rows there.")
                shared = SharedInputs(panel, self.plan, self.budget, None, None)
                with fitted(shared, panel, self.config, self.threads, Progress()) as stages:
                    results = results_of(stages)
        except (DataError, ConfigError) as error:
            message = f"The model cannot be fitted to the periods before the test. {error}"
            self.notes.append(Notice("no_forecast", message))
            return None
        if codes := list(dict.fromkeys(each["code"] for each in results.warnings)):
            message = f"The model has warnings, which orthopanel run explains: {', '.join(codes)}."
            self.notes.append(Notice("run_warnings", message))
        return results


@contextmanager
def open_for_test(config: Config, frame: Any, assume_logs: bool) -> Iterator[Opened]:
    """The data that the config names, or else the table `frame`."""
    check_combinations(config)
    roles = find_roles(config.model_dump(), None, assume_logs)
    if not config.data.unit:
        raise ConfigError("A test compares stores, items or customers. Name their columns in data.unit.")
    with ExitStack() as stack:
        stack.enter_context(blas_threads(1))
        if frame is None:
            scratch = stack.enter_context(scratch_folder(config.data.is_prepared))
            source, plan, budget = open_data(config, Progress(), scratch)
        else:
            source, plan = open_frame(frame, config)
            budget = replace(plan_budget(source.rows, plan, config.execution), in_memory=True)
        threads = stack.enter_context(closing(Threads(thread_count(config.execution))))
        yield Opened(config, roles, source, plan, budget, threads, stack)


def open_table(given: Any) -> RowSource:
    """A file, a table, or a result that holds its table as `frame`."""
    if isinstance(given, str | PathLike):
        return open_source(str(given), ReadOptions())
    return frame_source(given.frame if is_dataclass(given) and hasattr(given, "frame") else given)
