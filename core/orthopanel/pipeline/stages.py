"""Wires the seven stages together: what each needs from the config and from those before it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from orthopanel.config.models import Config
from orthopanel.errors import DataError
from orthopanel.learners.estimators import Estimator
from orthopanel.panel.plan import PanelPlan
from orthopanel.pipeline.executors import blas_threads
from orthopanel.sources import Source
from orthopanel.stages.bands import Bands, make_bands
from orthopanel.stages.debias import Debiased, debias
from orthopanel.stages.first_stage import FirstStageFit, fit_first_stage
from orthopanel.stages.folds import Folds, make_folds
from orthopanel.stages.panel import Panel, load_panel
from orthopanel.stages.residuals import Residuals, compute_residuals
from orthopanel.stages.second_stage import SecondStageFit, fit_second_stage
from orthopanel.workspace import Workspace

OUTPUT_TYPES: dict[str, type] = {
    "panel": Panel,
    "folds": Folds,
    "first_stage": FirstStageFit,
    "residuals": Residuals,
    "second_stage": SecondStageFit,
    "debias": Debiased,
    "bands": Bands,
}
# BLAS threads only slow down matrices smaller than this.
_THREADED_COLUMNS = 600


@dataclass
class Stages:
    config: Config
    source: Source
    plan: PanelPlan
    estimators: Mapping[str, Estimator] | None = None
    # Brings back a stage that an earlier run finished.
    restore: Callable[[str], Any] | None = None
    outputs: dict[str, Any] = field(default_factory=dict)

    def __getitem__(self, stage: str) -> Any:
        if stage not in self.outputs:
            assert self.restore is not None
            self.outputs[stage] = self.restore(stage)
        return self.outputs[stage]

    def run(self, stage: str, workspace: Workspace) -> Any:
        roles = self.plan.roles
        width = len(roles.numeric)
        if stage != "panel":
            width += sum(self["panel"].groupings[name].size for name in roles.groups)
        try:
            with blas_threads(workspace.local.workers if width > _THREADED_COLUMNS else 1):
                self.outputs[stage] = self._compute(stage, workspace)
        except MemoryError:
            raise DataError(
                f"The {stage} stage ran out of memory. Set execution.memory_limit to what is really free, or "
                "use a smaller model."
            ) from None
        return self.outputs[stage]

    def _compute(self, stage: str, workspace: Workspace) -> Any:
        config = self.config
        if stage == "panel":
            return load_panel(self.source, self.plan, workspace)
        if stage == "folds":
            return make_folds(self["panel"], config, workspace)
        if stage == "debias":
            return debias(self["second_stage"], config.second_stage.estimator, config.debias, workspace)
        panel, folds = self["panel"], self["folds"]
        if stage == "first_stage":
            return fit_first_stage(panel, folds, config, workspace, self.estimators)
        if stage == "residuals":
            return compute_residuals(panel, folds, self["first_stage"], config.model.time_effects, workspace)
        dictionary, residuals = self["first_stage"].dictionary, self["residuals"]
        if stage == "second_stage":
            return fit_second_stage(panel, folds, dictionary, residuals, config.second_stage, workspace)
        return make_bands(
            panel,
            folds,
            self["first_stage"],
            residuals,
            self["second_stage"],
            self["debias"],
            config,
            workspace,
        )
