"""Decides how the time effects are removed: through the cells' indicators, or from a table."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from orthopanel._base.arrays import Ints
from orthopanel._base.cells import cells_of
from orthopanel.config.models import EffectForm, FirstStage
from orthopanel.data.columns.groupings import with_ancestors
from orthopanel.data.columns.roles import Control
from orthopanel.design.dictionary import EarlierTreatment, GroupHistory, LevelIndicator, TimeEffects
from orthopanel.design.layout import Variable
from orthopanel.design.modifiers import term_of
from orthopanel.design.reader import TIME_CELL, Arrays, Reader
from orthopanel.design.time_effects import FEW_CELLS, MOST_INDICATORS, TimeTable
from orthopanel.design.unit_effects import UnitEffects
from orthopanel.runtime.workspace import Part, Workspace
from orthopanel.stages.s1_panel import Panel

# With fewer rows, the cells' indicators cost a fraction of a second, and they are exact in every model.
_MANY_ROWS = 150_000
# Only so many controls are set against a treatment's own time effects.
_MOST_CONTROLS = 100


def nested_groupings(panel: Panel, workspace: Workspace) -> set[str]:
    """The groupings that are constant inside each time cell, as an item's category is in an item's week."""
    groupings, cells = panel.groupings, panel.roles.time_cells
    nested = {
        *with_ancestors(groupings, cells),
        *(name for name, each in groupings.items() if each.size == 1),
    }
    unknown = [
        name for name, each in groupings.items() if cells and name not in nested and not each.varies_in_unit
    ]
    if unknown:
        pairs = workspace.map(
            "nesting", partial(_level_pairs, panel.reader([], unknown), unknown), panel.parts
        )
        for name, found in zip(unknown, zip(*pairs, strict=True), strict=True):
            levels = np.unique(np.concatenate(found)) // groupings[name].size
            nested |= {name} if len(levels) == len(np.unique(levels)) else set()
    return nested


def _level_pairs(reader: Reader, names: list[str], part: Part) -> list[Ints]:
    """For each grouping, the pairs that occur of one of its levels and one of the time effects' columns'."""
    arrays = reader.read(part)
    level = arrays.codes[TIME_CELL] // reader.periods
    return [
        cells_of(level, int(level.max()) + 1, arrays.codes[n], reader.groupings[n].size)[1] for n in names
    ]


def plan_time_effects(
    panel: Panel,
    effects: UnitEffects,
    controls: list[Control],
    in_full: list[Control],
    nested: set[str],
    first: FirstStage,
    form: EffectForm,
    by_leaves: bool,
) -> tuple[TimeEffects, list[Control]]:
    """Choose how time effects are removed, and return that plan with the controls to use under it.

    A small problem has an indicator for each time cell among its regressors. A large one under local effects
    looks each column's time effects up in a table, if every other factor is constant in each unit.
    Categorical controls that change over time then become numeric indicators.
    """
    roles, groupings, cells = panel.roles, panel.groupings, math.prod(panel.time_cell_shape)
    labels = [
        each
        for each in controls
        if len(each.columns) == 1
        and each.columns[0] in groupings
        and groupings[each.columns[0]].varies_in_unit
    ]
    fits = sum(groupings[each.columns[0]].size for each in labels) <= MOST_INDICATORS
    indicators = {
        LevelIndicator(term_of(name, label), name, level): each
        for each in (labels if fits else [])
        for name in each.columns
        for level, label in enumerate(groupings[name].labels)
    }
    as_numbers = [replace(control, columns=[each.name]) for each, control in indicators.items()]
    factors = {
        *roles.groups,
        *(n for each in controls if len(each.columns) > 1 for n in each.columns if n in groupings),
    }
    tabulates = (
        (by_leaves or cells > FEW_CELLS or panel.rows > _MANY_ROWS)
        and effects.is_local
        and fits
        and not (in_full or form.expanded or first.learner == "glmnet")
        and not any(groupings[name].varies_in_unit for name in factors)
    )
    # The group Lasso residualises each column of P · K itself.
    spans = not form.expanded and bool(
        roles.continuous or (factors if tabulates else {*roles.groups}) - nested
    )
    plain = [each for each in controls if len(each.columns) == 1 and each.columns[0] not in groupings]
    names = [each.columns[0] for each in (*plain, *as_numbers) if each.in_treatment][:_MOST_CONTROLS]
    plan = TimeEffects(
        cells, spans, tabulates, list(indicators) if spans or tabulates else [], names if spans else []
    )
    return plan, [*(each for each in controls if each not in labels), *as_numbers] if tabulates else controls


def with_first_table(
    panel: Panel,
    plan: TimeEffects,
    effects: UnitEffects,
    controls: list[Control],
    made: list[GroupHistory | EarlierTreatment],
    workspace: Workspace,
) -> TimeEffects:
    """Return `plan` with a table of the time effects of the treatments and other plain columns.

    The search for groups without variation needs it before the regressors are laid out. `made` are the
    controls that are computed, not read.
    """
    roles, spreads = panel.roles, panel.spreads_as_read
    names = [*roles.treatments, *roles.instruments, *plan.controls]
    if plan.are_tabulated:
        names += [roles.outcome, *(each.columns[0] for each in controls if len(each.columns) == 1)]
    names = [name for name in names if name not in panel.groupings]
    needed: list[GroupHistory | EarlierTreatment | LevelIndicator] = [*made, *plan.indicators]
    sources = [*names, *(each.source for each in needed)]
    reader = panel.reader((n for n in sources if n in spreads), (n for n in sources if n in panel.groupings))
    read = partial(_read, reader, [each for each in needed if each.name in names])
    variables = [Variable((name,), (spreads[name].mean if name in spreads else 0.0,)) for name in names]
    return replace(
        plan,
        table=TimeTable.over(variables, read, effects.spells, panel.parts, panel.rows, plan.cells, workspace),
    )


def _read(
    reader: Reader,
    made: list[GroupHistory | EarlierTreatment | LevelIndicator],
    part: Part,
    with_numbers: bool,
) -> Arrays:
    if not with_numbers:
        return replace(reader, numeric=[]).read(part)
    arrays = reader.read(part)
    return arrays.with_numbers({each.name: each.values(arrays) for each in made})
