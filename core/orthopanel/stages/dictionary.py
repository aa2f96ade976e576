"""Settles the dictionaries before anything is fitted: which groups have an effect, and the columns."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from orthopanel.arrays import Floats, Ints
from orthopanel.config import limits
from orthopanel.config.models import Config
from orthopanel.design.duplicates import without_duplicates
from orthopanel.design.equations import FirstStageDesign
from orthopanel.design.first_stage_columns import DesignSettings, design_first_stage
from orthopanel.design.modifiers import Modifiers, choose_left_out
from orthopanel.design.reader import Reader
from orthopanel.design.targets import Target, base_targets, expanded_targets
from orthopanel.design.variation import MOST_CONTROLS, Variation, VariationProbe
from orthopanel.errors import DataError
from orthopanel.inference.functionals import contrast_rows
from orthopanel.panel.roles import Control
from orthopanel.stages.folds import Folds
from orthopanel.stages.panel import Panel
from orthopanel.workspace import Part, Workspace, format_size

# Why a group has no effect. Zero means that it has one.
CONSTANT, FITTED = 1, 2
# The second stage holds about this many d × d matrices at once.
_SQUARE_MATRICES = 8
# A level whose treatment has less than this share of the usual noise variance counts as quiet.
_QUIET = 0.25


@dataclass(frozen=True)
class Dictionary:
    modifiers: Modifiers
    targets: list[Target]
    design: FirstStageDesign
    # Treatments × columns of K: 0, CONSTANT or FITTED.
    unusable: Ints
    # Treatments × (all rows, then each level): its treatment's own noise variance, over the usual.
    relative_noise: Floats
    # Whether the targets are all the columns of D, as under the group Lasso.
    expanded: bool

    def reader(self, panel: Panel) -> Reader:
        layout, modifiers = self.design.layout, self.modifiers
        numeric = [name for name in (*layout.numeric_columns, *modifiers.continuous) if name in panel.spreads]
        groupings = [name for name in (*layout.grouping_names, *modifiers.starts) if name in panel.groupings]
        return panel.reader(numeric, groupings)


def second_stage_bytes(panel: Panel, expanded: bool) -> tuple[int, float]:
    """The number of columns of the second stage, and the memory its matrices take."""
    roles = panel.roles
    width = 1 + sum(panel.groupings[name].size for name in roles.groups) + len(roles.continuous)
    width *= len(roles.treatments) + expanded
    return width, 8.0 * _SQUARE_MATRICES * width**2


def build_dictionary(panel: Panel, folds: Folds, config: Config, workspace: Workspace) -> Dictionary:
    roles, first = panel.roles, config.first_stage
    expanded = config.second_stage.estimator == "group_lasso"
    _require_room(panel, expanded, workspace)
    controls, notes = without_duplicates(roles, panel.spreads, panel.groupings)
    variation = _probe_variation(panel, folds, controls, workspace)
    unusable = [CONSTANT * each.constant + FITTED * each.fitted_exactly for each in variation]
    groupings = [panel.groupings[name] for name in roles.groups]
    modifiers = Modifiers(
        groupings=groupings,
        left_out=[
            choose_left_out(grouping, config.model.reference.get(grouping.name, []), flags.sum(axis=0) > 0)
            for grouping, flags in zip(groupings, unusable, strict=True)
        ],
        continuous=roles.continuous,
        centres=np.array(
            [panel.spreads[name].mean * config.second_stage.standardize for name in roles.continuous]
        ),
    )
    # A misspelt contrast is refused now, not after the fits.
    for name, contrast in config.inference.contrasts.items():
        contrast_rows(name, contrast, modifiers)
    targets = base_targets(roles.treatments, panel.spreads)
    if expanded:
        targets = expanded_targets(targets, modifiers)
        in_k = {*roles.heterogeneity, *roles.hierarchy}
        controls = [c for c in controls if len(c.columns) > 1 or c.columns[0] not in in_k]
    budget: int | None = None if config.model.group_slopes else 0
    if config.model.group_slopes == "auto":
        budget = limits.AUTO_SLOPE_COLUMNS
        if first.learner == "ols":
            budget = min(budget, max(panel.rows // 10, 1))
    settings = DesignSettings(
        outcome=roles.outcome,
        targets=targets,
        modifiers=None if expanded else modifiers,
        controls=controls,
        spreads=panel.spreads,
        groupings=panel.groupings,
        fixed_effects=folds.unit_effects == "fixed",
        periods=len(panel.period_rows) if config.model.time_effects else 0,
        slope_budget=budget,
        quiet_levels={
            g.name: each.relative_noise.min(axis=0) < _QUIET
            for g, each in zip(groupings, variation, strict=True)
        },
        centre=first.standardize,
        penalize_all=first.penalize_all,
    )
    usable = np.zeros((len(roles.treatments), 1), dtype=np.int64)
    flags = np.hstack([usable, *unusable, usable.repeat(len(roles.continuous), axis=1)])
    noise = np.hstack([np.ones(usable.shape), *(each.relative_noise for each in variation)])
    design = design_first_stage(settings)
    return Dictionary(
        modifiers, targets, replace(design, notes=[*notes, *design.notes]), flags, noise, expanded
    )


def _require_room(panel: Panel, expanded: bool, workspace: Workspace) -> None:
    width, size = second_stage_bytes(panel, expanded)
    remedy = "Use fewer or coarser columns in model.heterogeneity."
    if panel.roles.groups:
        largest = max((panel.groupings[name] for name in panel.roles.groups), key=lambda each: each.size)
        remedy = f"'{largest.name}' has {largest.size:,} levels; is it an id? {remedy}"
    workspace.require_memory(size, f"An effect with {width:,} coefficients", remedy)
    if width > limits.COEFFICIENTS:
        raise DataError(
            f"The effect has {width:,} coefficients, above the limit of {limits.COEFFICIENTS:,}, and would "
            f"need about {format_size(size)} of memory. {remedy}"
        )


def _probe_variation(
    panel: Panel, folds: Folds, offered: list[Control], workspace: Workspace
) -> list[Variation]:
    """One for each grouping. A treatment with no variation anywhere is an error."""
    roles = panel.roles
    within_units = folds.unit_effects != "none"
    plain = [c for c in offered if len(c.columns) == 1 and c.in_treatment and c.columns[0] in panel.spreads]
    plain = [c for c in plain if not panel.spreads[c.columns[0]].is_constant]
    varying = [c for c in plain if panel.spreads[c.columns[0]].varies_in_unit or not within_units]
    # Listed controls come before lags and modifiers, and are the likeliest to decide the treatment.
    chosen = sorted(varying[:MOST_CONTROLS], key=lambda control: control.from_outcome)
    controls = [control.columns[0] for control in chosen]
    names = [*controls, *roles.treatments]
    probe = VariationProbe(
        treatments=roles.treatments,
        controls=controls,
        outcome_controls=sum(control.from_outcome for control in chosen),
        centres={name: panel.spreads[name].mean for name in names},
        groupings=[panel.groupings[name] for name in roles.groups],
        within_units=within_units,
    )
    measure = partial(_probe_part, probe=probe, reader=panel.reader(names, roles.groups))
    totals: list[Floats] = []
    for tables in workspace.map("variation", measure, panel.parts):
        totals = [total + table for total, table in zip(totals, tables, strict=True)] if totals else tables
    variances = np.array([panel.spreads[name].deviation ** 2 for name in roles.treatments])
    overall, *by_level = (probe.judge(total, variances) for total in totals)
    for position, name in enumerate(roles.treatments):
        if overall.constant[position, 0]:
            raise DataError(
                f"The treatment '{name}' never varies within a unit, so unit effects leave nothing of it. "
                "If comparing units is valid here, set model.unit_effects: none."
            )
        if overall.fitted_exactly[position, 0]:
            raise DataError(
                f"The controls fit the treatment '{name}' exactly. Remove the ones that determine it."
            )
    return by_level


def _probe_part(part: Part, probe: VariationProbe, reader: Reader) -> list[Floats]:
    return probe.products(reader.read(part))
