"""Wires the seven stages together: what each needs from the config and from those before it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from orthopanel.config.event_study import with_event_design
from orthopanel.config.learners import Estimator
from orthopanel.config.models import Config
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.rows import RowSource
from orthopanel.effects.contrasts import check_contrasts
from orthopanel.errors import DataError
from orthopanel.runtime.threads import blas_threads
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel import Panel, load_panel
from orthopanel.stages.s2_folds import FoldPlan, make_folds
from orthopanel.stages.s3_first_stage import FirstStageFit, fit_first_stage
from orthopanel.stages.s4_residuals import Residuals, compute_residuals
from orthopanel.stages.s5_second_stage import SecondStageFit, fit_second_stage
from orthopanel.stages.s6_debias import Debiased, debias
from orthopanel.stages.s7_bands import Bands, make_bands

# BLAS threads only slow down matrices smaller than this.
_THREADED_COLUMNS = 600


@dataclass
class Stages:
    config: Config
    source: RowSource
    plan: PanelPlan
    estimators: Mapping[str, Estimator] | None = None
    # Brings back a stage that an earlier run finished.
    restore: Callable[[str], Any] | None = None
    outputs: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.config = with_event_design(self.config)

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
                self.outputs[stage] = STAGE_TABLE[stage].compute(self, self.config, workspace)
        except MemoryError:
            raise DataError(
                f"The {stage} stage ran out of memory. Set execution.memory_limit to what is really free, or "
                "use a smaller model."
            ) from None
        return self.outputs[stage]


class Stage(NamedTuple):
    output: type
    compute: Callable[[Stages, Config, Workspace], Any]


def _first_stage(done: Stages, config: Config, workspace: Workspace) -> FirstStageFit:
    # A misspelt contrast is refused now, not after the fits.
    check_contrasts(config.inference.contrasts, done["panel"].roles, done["panel"].groupings)
    return fit_first_stage(done["panel"], done["folds"], config, done.estimators, workspace)


# `s` holds the stages that are done, `c` is the config and `w` the workspace.
STAGE_TABLE = {
    "panel": Stage(Panel, lambda s, c, w: load_panel(s.source, s.plan, w)),
    "folds": Stage(FoldPlan, lambda s, c, w: make_folds(s["panel"], c, w)),
    "first_stage": Stage(FirstStageFit, _first_stage),
    "residuals": Stage(
        Residuals, lambda s, c, w: compute_residuals(s["panel"], s["folds"], s["first_stage"], w)
    ),
    "second_stage": Stage(
        SecondStageFit,
        lambda s, c, w: fit_second_stage(
            s["panel"],
            s["folds"],
            s["first_stage"].dictionary,
            s["residuals"],
            c.second_stage,
            c.model.horizons,
            w,
        ),
    ),
    "debias": Stage(Debiased, lambda s, c, w: debias(s["second_stage"], c.debias, w)),
    "bands": Stage(
        Bands,
        lambda s, c, w: make_bands(
            s["panel"], s["folds"], s["first_stage"], s["residuals"], s["second_stage"], s["debias"], c, w
        ),
    ),
}
