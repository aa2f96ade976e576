"""The seven stages on a frame, with nothing written."""

import time
from typing import Any

import polars as pl

from orthopanel.config.combinations import check_combinations
from orthopanel.config.models import Config
from orthopanel.errors import ConfigError
from orthopanel.learners.estimators import given_estimators, require_learner
from orthopanel.panel.plan import plan_panel
from orthopanel.pipeline.budget import plan_budget
from orthopanel.pipeline.executors import open_executors
from orthopanel.pipeline.keys import STAGES
from orthopanel.pipeline.stages import Stages
from orthopanel.pipeline.summary import summarise
from orthopanel.progress import Progress
from orthopanel.results import Results
from orthopanel.sources import frame_source
from orthopanel.workspace import Workspace

# The stage and field behind each table that does not come from the last stage.
_FIELDS = {
    "folds": ("folds", "layout"),
    "first_stage_fits": ("first_stage", "fits"),
    "first_stage_coefficients": ("first_stage", "coefficients"),
    "one_stage": ("first_stage", "one_stage"),
    "unit_effects": ("first_stage", "unit_effects"),
    "held_out_fit": ("residuals", "held_out_fit"),
}


def fit_frame(frame: Any, config: Config, learner: Any, progress: Progress) -> Results:
    check_combinations(config)
    require_learner(config.first_stage)
    if learner is not None and (config.first_stage.learner != "lasso" or config.first_stage.params):
        raise ConfigError(
            "The learner is given twice: as an estimator, and in first_stage.learner or params."
        )
    source = frame_source(frame)
    plan = plan_panel(config, source)
    stages = Stages(config, source, plan, None if learner is None else given_estimators(learner))
    budget = plan_budget(source.rows, plan, config.execution)
    with open_executors(config.execution) as (executor, local):
        workspace = Workspace(executor, local, budget.limit, progress, partition_rows=budget.partition_rows)
        for stage in STAGES:
            started = time.perf_counter()
            progress.start(stage)
            stages.run(stage, workspace)
            progress.finish(stage, time.perf_counter() - started, False)
    return results_of(stages)


def results_of(stages: Stages) -> Results:
    def fetch(name: str) -> Any:
        if name == "records":
            return {table: getattr(stages["bands"], table).to_dicts() for table in ("effects", "contrasts")}
        if name == "residuals":
            rows = pl.concat([part.load() for part in stages["residuals"].rounds[0]])
            return rows if stages.config.data.time else rows.sort("row")
        stage, field = _FIELDS.get(name, ("bands", name))
        return getattr(stages[stage], field)

    return Results(summarise(stages), fetch)
