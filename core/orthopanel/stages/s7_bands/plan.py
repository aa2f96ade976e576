"""What the last stage is given, and what it decides before it sums any scores."""

from dataclasses import dataclass, replace

import numpy as np

from orthopanel._base.arrays import Ints
from orthopanel.config.models import Config
from orthopanel.design.clusters import Dimension, choose_clustering
from orthopanel.design.moment import Moment, ResidualPartition
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s3_first_stage import FirstStageFit
from orthopanel.stages.s4_residuals import Residuals
from orthopanel.stages.s5_second_stage import SecondStageFit
from orthopanel.stages.s6_debias import Debiased
from orthopanel.stages.s7_bands.scores import Clustering
from orthopanel.stages.s7_bands.time_dependence import Shifts, choose_shifts

# With fewer periods, errors clustered by them are too noisy to judge another clustering by.
_PERIODS_TO_COMPARE = 5


@dataclass(frozen=True)
class EarlierStages:
    """The outputs of stages 1 to 6."""

    panel: Panel
    folds: FoldPlan
    first_stage: FirstStageFit
    residuals: Residuals
    second_stage: SecondStageFit
    debiased: Debiased

    @property
    def drifts(self) -> bool:
        """Whether the unit effects change from window to window."""
        return bool(self.first_stage.dictionary.unit_effects.window)

    def partitions(self, repeat: int) -> list[ResidualPartition]:
        """The panel beside its residuals from one round of cross-fitting."""
        return self.residuals.partitions(self.panel, self.folds, repeat)


@dataclass(frozen=True)
class InferencePlan:
    """How the scores are summed: by which clusters, with which checks, and at which shifts in time."""

    # The second stage's moment, with a reader that also reads the columns of clusters.
    moment: Moment
    dimensions: list[Dimension]
    # Whether some clustering keeps every unit whole, and so allows for any dependence over time.
    holds_units: bool
    # Whether to check the residuals for unit effects, and the clustering against one by period.
    check_units: bool
    check_periods: bool
    # The panel's number of units, if a sample of them is to be searched for dependence; otherwise zero.
    examined_units: int
    # Whether to allow for dependence over time, and the shifts that measure it, if any can.
    over_time: bool
    shifts: Shifts

    def clusterings(self, panel: Panel, has_cells: bool, rows_by_period: bool = False) -> list[Clustering]:
        """List the ways in which the scores must be summed.

        There is one for each dimension. Two dimensions are followed by their intersection, which the two-way
        covariance subtracts. Last come the periods, if only a check or the shifts need them.

        `has_cells` says that groups have parameters of their own. `rows_by_period` clusters by period where
        each row would be its own cluster.
        """
        time, groupings = Dimension("time"), self.moment.modifiers.groupings
        dimensions = [time if rows_by_period and each.kind == "row" else each for each in self.dimensions]
        sizes = {"row": panel.rows, "time": len(panel.period_rows), "unit": panel.unit_count}
        counts = [sizes.get(each.kind) or panel.cluster_groupings[each.name].size for each in dimensions]
        units_nest = not (has_cells and any(each.varies_in_unit for each in groupings))
        nests = [each.kind == "row" or (each.kind == "unit" and units_nest) for each in dimensions]
        in_use = [
            self.shifts.periods if d.kind == "time" else n for d, n in zip(dimensions, counts, strict=True)
        ]
        found = [
            Clustering((each,), (counts[k],), nests[k], "coarse" if k == np.argmin(in_use) else "fine")
            for k, each in enumerate(dimensions)
        ]
        if {each.kind for each in dimensions} == {"unit", "time"}:
            found.append(Clustering((Dimension("row"),), (panel.rows,), True, "overlap"))
        elif len(dimensions) == 2:
            found.append(Clustering(tuple(dimensions), tuple(counts), any(nests), "overlap"))
        if (self.check_periods or len(self.shifts.lengths)) and not any(each.is_by_period for each in found):
            found.append(Clustering((time,), (sizes["time"],), False, None))
        return found


def plan_inference(
    earlier: EarlierStages, config: Config, workspace: Workspace, instead: Dimension | None = None
) -> InferencePlan:
    """Choose the clustering, the checks that suit it, and the shifts that measure dependence over time.

    `instead` replaces the config's clustering, so that `cluster: auto` can try another.
    """
    panel, first, moment = earlier.panel, earlier.folds.rounds[0], earlier.debiased.moment
    counts = earlier.second_stage.rounds[0].rows, first.unit_count, first.clustering_periods(panel)
    dimensions = [instead] if instead else choose_clustering(config, *counts)
    clusters = {d.name: panel.cluster_groupings[d.name] for d in dimensions if d.kind == "column"}
    has_units, by_period = first.unit_count > 1, any(dimension.kind == "time" for dimension in dimensions)
    holds_units = any(d.kind == "unit" for d in dimensions) or not all(
        each.varies_in_unit for each in clusters.values()
    )
    over_time = config.inference.small_sample and config.inference.time_dependence and not holds_units
    return InferencePlan(
        moment=replace(moment, reader=replace(moment.reader, clusters=clusters)),
        dimensions=dimensions,
        holds_units=holds_units,
        check_units=has_units
        and panel.timeline is not None
        and not earlier.first_stage.dictionary.unit_effects.absorbs_constants,
        check_periods=has_units and not by_period and first.period_count >= _PERIODS_TO_COMPARE,
        examined_units=panel.unit_count if has_units and panel.timeline and not (instead or clusters) else 0,
        over_time=over_time,
        shifts=Shifts(
            _shift_lengths(panel, moment, workspace) if over_time else np.zeros(0, dtype=np.int64),
            np.maximum(np.cumsum(panel.period_rows > 0) - 1, 0),
        ),
    )


def _shift_lengths(panel: Panel, moment: Moment, workspace: Workspace) -> Ints:
    periods = int(np.count_nonzero(panel.period_rows))
    sums = min(periods * moment.size, panel.rows * len(moment.layout.terms))
    workspace.require_memory(
        8.0 * sums,
        "The allowance for dependence over time",
        "Use coarser groups, or set inference.time_dependence: false.",
    )
    return choose_shifts(periods, sums, panel.realigning_shifts)
