"""The seven stages on a frame, with nothing written."""

import time
from functools import partial
from typing import Any

import polars as pl

from orthopanel.config.combinations import check_combinations
from orthopanel.config.learners import given_estimators, require_learner
from orthopanel.config.models import Config
from orthopanel.errors import ConfigError
from orthopanel.pipeline.opening import open_frame, plan_budget
from orthopanel.pipeline.stages import Stages
from orthopanel.pipeline.summary import summarise
from orthopanel.progress import Progress
from orthopanel.results import TABLES, Results
from orthopanel.runtime.executors import open_executors
from orthopanel.runtime.workspace import Part, Workspace
from orthopanel.store.cache_keys import STAGES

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
    if learner is not None and config.model.outcome_link == "log":
        raise ConfigError("model.outcome_link: log does not work with a scikit-learn learner.")
    if learner is not None and config.model.event_study:
        raise ConfigError("model.event_study fits least squares, and takes no scikit-learn learner.")
    source, plan = open_frame(frame, config)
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
    """They hold the tables alone, so they can be pickled, and do not keep the panel alive."""
    places = {
        name: _FIELDS.get(name, ("bands", name))
        for name in (*TABLES, "effect_model", "joint_errors", "cross_model")
    }
    items = {name: getattr(stages[stage], field) for name, (stage, field) in places.items()}
    items["price_history"] = stages["panel"].price_history
    items["modifier_sums"] = stages["second_stage"].modifier_sums
    return Results(
        summarise(stages), partial(_fetch, items, stages["residuals"].rounds[0], stages.config.data.time)
    )


def _fetch(items: dict[str, Any], residuals: list[Part], time_column: str | None, name: str) -> Any:
    if name == "records":
        return {table: items[table].to_dicts() for table in ("effects", "contrasts")}
    if name == "residuals":
        rows = pl.concat([part.load() for part in residuals])
        return rows if time_column else rows.sort("row")
    return items[name]
