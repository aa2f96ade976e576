"""Decides what the pass over the scores sums: by which clusters, with which checks, and at which shifts."""

from dataclasses import replace

import numpy as np

from orthopanel._base.arrays import Ints
from orthopanel.config.models import Inference
from orthopanel.design.clusters import Dimension
from orthopanel.design.moment import Moment
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s7_bands.earlier import EarlierStages
from orthopanel.stages.s7_bands.variance.assembly import holds_units
from orthopanel.stages.s7_bands.variance.sums import ScorePass
from orthopanel.stages.s7_bands.variance.time_dependence import choose_shifts

# With fewer periods, errors clustered by them are too noisy to judge another clustering by.
_PERIODS_TO_COMPARE = 5


def plan_scores(
    earlier: EarlierStages,
    dimensions: list[Dimension],
    by_leaves: bool,
    settings: Inference,
    workspace: Workspace,
) -> ScorePass:
    panel, first, moment = earlier.panel, earlier.folds.rounds[0], earlier.second_stage.moment
    clusters = {d.name: panel.cluster_groupings[d.name] for d in dimensions if d.kind == "column"}
    has_units, by_period = first.unit_count > 1, any(dimension.kind == "time" for dimension in dimensions)
    over_time = settings.small_sample and settings.time_dependence and not holds_units(dimensions, panel)
    return ScorePass(
        moment=replace(moment, reader=replace(moment.reader, clusters=clusters)),
        dimensions=dimensions,
        treatments=panel.roles.treatments,
        calendar=panel.timeline.numbers if panel.timeline else None,
        check_units=has_units
        and panel.timeline is not None
        and earlier.folds.unit_effects in ("sparse", "none"),
        check_periods=has_units and not by_period and first.period_count >= _PERIODS_TO_COMPARE,
        period_places=np.maximum(np.cumsum(panel.period_rows > 0) - 1, 0),
        over_time=over_time,
        shifts=_shifts(panel, moment, not by_leaves, workspace) if over_time else np.zeros(0, dtype=np.int64),
    )


def _shifts(panel: Panel, moment: Moment, all_at_once: bool, workspace: Workspace) -> Ints:
    periods = int(np.count_nonzero(panel.period_rows))
    cells = min(periods * moment.size, panel.rows * len(moment.layout.terms))
    shifts = choose_shifts(periods, cells, panel.realigning_shifts)
    # The running total and a partition's sums exist side by side.
    workspace.require_memory(
        16.0 * cells * (len(shifts) if all_at_once else 0.5),
        "The allowance for dependence over time",
        "Use coarser groups, or set inference.time_dependence: false.",
    )
    return shifts
