"""Settles the dictionaries before anything is fitted: which groups have an effect, and the columns."""

from dataclasses import replace
from functools import partial

import numpy as np

from orthopanel._base.arrays import Floats
from orthopanel._base.notices import Notice
from orthopanel.config.models import EffectForm, FirstStage, Model
from orthopanel.data.columns.roles import Control
from orthopanel.data.columns.summaries import Spread
from orthopanel.design.blocks import estimate_bytes
from orthopanel.design.dictionary import (
    Dictionary,
    EarlierTreatment,
    GroupHistory,
    LevelIndicator,
    TimeEffects,
    base_targets,
    expanded_targets,
)
from orthopanel.design.leaves import MANY_LEVELS, are_many_leaves
from orthopanel.design.memory import require_dense_memory, time_sums_bytes, with_libraries
from orthopanel.design.modifiers import Modifiers, choose_left_out
from orthopanel.design.time_effects import FEW_CELLS
from orthopanel.design.unit_effects import UNIT_EFFECTS, LocalEffects, UnitEffects
from orthopanel.design.windows import Windows
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s3_first_stage.dictionary.columns import DesignSettings, design_first_stage
from orthopanel.stages.s3_first_stage.dictionary.controls import many_level_controls, without_duplicates
from orthopanel.stages.s3_first_stage.dictionary.probing import probe_groups
from orthopanel.stages.s3_first_stage.dictionary.survey import (
    history_groupings,
    survey_windows,
    window_notes,
)
from orthopanel.stages.s3_first_stage.dictionary.time_plan import (
    nested_groupings,
    plan_time_effects,
    with_first_table,
)
from orthopanel.stages.s3_first_stage.dictionary.trend_cost import trends_do_harm
from orthopanel.stages.s3_first_stage.dictionary.window_choice import (
    SHORTEST_WINDOW,
    choose_windows,
    price_windows,
)
from orthopanel.stages.s3_first_stage.untreated import untreated_dictionary

# A level whose treatment has less than this share of the usual noise variance counts as quiet.
_QUIET = 0.25
# A sparse entry, in the running total and in the partitions being added to it.
_BYTES_PER_PRODUCT = 80.0
# With many groups, the last stage holds about this many tables of groups × periods at once.
_LEAF_TABLES = 4
# Conjugate gradients hold about this many tables of variables × time cells.
_TIME_TABLES = 6
# With fewer rows for each level, the column is an id, and is refused as one.
_FEWEST_ROWS = 3


def build_dictionary(
    panel: Panel, folds: FoldPlan, model: Model, first: FirstStage, form: EffectForm, workspace: Workspace
) -> Dictionary:
    """Decide everything about the first stage that does not depend on the fold.

    That is the windows and trends of local effects, the groups' histories, the modifiers K, the groups that
    have no effect, the columns to residualise, and each equation's regressors (P · K, X). The dictionary also
    has the notes that tell the user of these choices.
    """
    if folds.adoption:
        return untreated_dictionary(panel, folds.adoption, model, workspace)
    nested = nested_groupings(panel, workspace) if folds.time_effects else None
    assemble = partial(_assemble, panel, folds, model, first, form, nested, workspace)
    effects, cost = UNIT_EFFECTS[folds.unit_effects](), None
    if effects.is_local and panel.timeline:
        calendar, windows = panel.timeline.numbers, Windows()
        if model.window == "auto" and model.unit_effects == "local":
            windows = choose_windows(panel, assemble(effects, None), model.local_trends == "auto", workspace)
            earlier = _earlier_treatments(panel) if _adds_up_bias(model, LocalEffects(windows)) else []
            if windows.has_trends and trends_do_harm(panel, folds, windows, earlier):
                windows = replace(windows, calendar=None)
        elif isinstance(model.window, int):
            cut = Windows.anchored if model.anchor_windows else Windows.cut
            windows = cut(calendar, panel.period_rows, model.window)
        whole = Windows(calendar=calendar if model.local_trends is True else None)
        windows = replace(windows, calendar=calendar) if whole.has_trends else windows
        if windows.length or windows.has_trends != whole.has_trends:
            cost = price_windows(panel, folds, windows, whole, workspace)
        effects = LocalEffects(
            whole if model.window == "auto" and cost and not cost.are_worth_it else windows
        )
    # In a shorter panel, last period's mean less the unit's own gives this period's away.
    is_long = panel.effective_periods >= SHORTEST_WINDOW
    by_default = effects.is_local and is_long and model.unit_effects == "local"
    has_history = by_default if model.group_history == "auto" else model.group_history
    groupings = history_groupings(panel, folds.time_effects) if has_history else []
    if model.group_history == "auto" and not model.horizons and _has_harmless_common_shocks(folds):
        groupings = [name for name in groupings if name is not None]
    curved = panel.roles.movers if _adds_up_bias(model, effects) else []
    # Time effects follow the seasons that all groups share, so a history is then not worth a lag's cost.
    spares_shared = folds.time_effects and model.group_history == "auto"
    survey, histories = survey_windows(panel, effects, groupings, curved, spares_shared, workspace)
    noise = folds.rounds[0].effect_noise
    notes = []
    if effects.windows:
        noise = (survey.parameters - survey.lone_rows) / max(panel.rows - survey.lone_rows, 1)
        notes = window_notes(survey, effects.windows, model.window == "auto", panel.roles.treatments)
    if model.window == "auto" and cost and not cost.are_worth_it:
        message = (
            "The outcome drifts, but each unit keeps one window. Shorter ones, or trends, would leave "
            f"{min(cost.left):.0%} of the variation that identifies the effect, and do not change it enough "
            "to be worth that. model.window sets a length."
        )
        notes.append(Notice("one_window", message))
    dictionary = replace(assemble(effects, histories), effect_noise=noise, notes=notes, window_cost=cost)
    time, variables = dictionary.time_effects, dictionary.design.layout.variables
    if (
        time
        and time.table
        and time.are_tabulated
        and any(time.table.place(each) is None for each in variables[1:])
    ):
        return dictionary.with_time_table(panel.parts, panel.rows, workspace)
    return dictionary


def _has_harmless_common_shocks(folds: FoldPlan) -> bool:
    """Whether the outcome has period effects that do not change the estimate.

    The history of all units together stands in for period effects, so it then has no bias to remove. But its
    slopes are learnt from a few periods, and their error is shared by all the rows of a held-out period.
    """
    evidence = folds.time_choice.evidence if folds.time_choice else None
    return bool(evidence and evidence.in_outcome and not (evidence.change_the_estimate or evidence.absorb))


def _assemble(
    panel: Panel,
    folds: FoldPlan,
    model: Model,
    first: FirstStage,
    form: EffectForm,
    nested: set[str] | None,
    workspace: Workspace,
    effects: UnitEffects,
    histories: list[GroupHistory] | None,
) -> Dictionary:
    """Build the dictionary under these unit `effects`, with these `histories` among its controls.

    `nested` is the result of `nested_groupings`, or None without time effects. `histories` is None for the
    draft that chooses the windows, which also gets no table of time effects.
    """
    roles, by_leaves, is_pilot, histories = (
        panel.roles,
        works_by_leaves(panel, form),
        histories is None,
        histories or [],
    )
    controls, notes = without_duplicates(roles, panel.spreads, panel.groupings)
    in_full, warnings = many_level_controls(
        [] if first.penalize_all or first.learner == "ols" else controls,
        roles,
        panel.groupings,
        panel.rows,
        within_units=effects.absorbs_constants,
    )
    earlier = _earlier_treatments(panel) if _adds_up_bias(model, effects) else []
    made = {each.name: _spread(each.means) for each in histories} | {
        each.name: panel.spreads[each.source] for each in earlier
    }
    of_indexes = {each.name for each in histories if panel.rivals and each.column in panel.rivals.indexes}
    added = [Control([name], True, True, is_own_lag=True, has_slopes=name not in of_indexes) for name in made]
    offered, time = [*controls, *added], None
    if nested is not None:
        time, offered = plan_time_effects(panel, effects, offered, in_full, nested, first, form, by_leaves)
        made |= {each.name: _spread(np.arange(2.0)) for each in time.indicators}
    obstacles = obstacles_to_leaves(panel, effects, time, first, in_full)
    second_stage_bytes = require_second_stage_memory(panel, form, obstacles, time, model.horizons, workspace)
    if time and not is_pilot:
        time = with_first_table(panel, time, effects, offered, [*histories, *earlier], workspace)
    variation = probe_groups(panel, effects, controls, time.table if time else None, workspace)
    unusable = [each.reasons for each in variation]
    groupings = [panel.groupings[name] for name in roles.groups]
    modifiers = Modifiers(
        groupings=groupings,
        left_out=[
            choose_left_out(grouping, model.reference.get(grouping.name, []), flags.sum(axis=0) > 0)
            for grouping, flags in zip(groupings, unusable, strict=True)
        ],
        continuous=roles.continuous,
        centres=np.array([panel.spreads[name].mean if form.centred else 0.0 for name in roles.continuous]),
    )
    targets = base_targets(roles.treatments, panel.spreads)
    instruments = base_targets(roles.instruments, panel.spreads)
    if form.expanded:
        targets = expanded_targets(targets, modifiers)
        offered = [control for control in offered if not roles.is_modifier(control)]
    stays_sparse = by_leaves and not obstacles
    # Beside a table, the cells' indicators serve only the few groups that they span.
    has_indicators = time and (
        not time.are_tabulated or (time.span_groups and not by_leaves and time.cells <= FEW_CELLS)
    )
    settings = DesignSettings(
        panel=panel,
        model=model,
        first=first,
        targets=targets,
        instruments=instruments,
        modifiers=None if form.expanded else modifiers,
        controls=offered,
        in_full=in_full,
        spreads=panel.spreads_as_read | made,
        unit_effects=effects,
        time_cells=np.any([each.time_cell_rows for each in folds.rounds], axis=0) if has_indicators else None,
        stays_sparse=stays_sparse,
        quiet_levels={
            g.name: each.relative_noise.min(axis=0) < _QUIET
            for g, each in zip(groupings, variation, strict=True)
        },
    )
    usable = np.zeros((len(roles.treatments), 1), dtype=np.int64)
    flags = np.hstack([usable, *unusable, usable.repeat(len(roles.continuous), axis=1)])
    noise = np.hstack([np.ones(usable.shape), *(each.relative_noise for each in variation)])
    design = design_first_stage(settings)
    layout, blocks, periods = design.layout, folds.rounds[0].split.block_count, len(panel.period_rows)
    size = estimate_bytes(
        layout, panel.rows, blocks, panel.unit_count * effects.is_cross_fitted, roles.hierarchy
    )
    if time and time.are_tabulated:
        size += _TIME_TABLES * 8.0 * time.cells * len(layout.variables)
    elif effects.is_local:
        # Local effects tie each time effect to the others of its window, in every block that it overlaps.
        length = min(2 * (effects.window or periods), periods)
        size += _BYTES_PER_PRODUCT * len(design.period_columns) * length * (1 + blocks * length / periods)
    made_from: list[GroupHistory | EarlierTreatment | LevelIndicator] = [
        *histories,
        *earlier,
        *(time.indicators if time else ()),
    ]
    read = [*layout.numeric_columns, *modifiers.continuous, *layout.grouping_names, *modifiers.starts]
    read += [
        *(each.source for each in made_from),
        *(n for each in (time.table.variables if time and time.table else ()) for n in each.columns),
    ]
    return Dictionary(
        modifiers=modifiers,
        targets=targets,
        design=replace(design, notes=[*notes, *design.notes], warnings=warnings),
        reader=panel.reader(
            (n for n in read if n in panel.spreads), (n for n in read if n in panel.groupings)
        ),
        unit_effects_name=effects.name,
        windows=effects.windows,
        histories=histories,
        unusable=flags,
        relative_noise=noise,
        expanded=form.expanded,
        by_leaves=by_leaves,
        stays_sparse=stays_sparse,
        first_stage_bytes=size,
        second_stage_bytes=second_stage_bytes,
        instruments=instruments,
        earlier=earlier,
        time_effects=time,
    )


def _adds_up_bias(model: Model, effects: UnitEffects) -> bool:
    """Whether responses are summed inside cut windows, where a slight bias in each period adds up."""
    return bool(model.horizons and effects.window)


def _earlier_treatments(panel: Panel) -> list[EarlierTreatment]:
    """For each treatment that has lags among the controls, one more lag, made from its longest."""
    own_lags = [control.columns[0] for control in panel.roles.controls if control.is_own_lag]
    lags = ([lag for lag in own_lags if lag.rpartition("_lag")[0] == name] for name in panel.roles.treatments)
    return [EarlierTreatment(max(each, key=lambda name: (len(name), name))) for each in lags if each]


def _spread(means: Floats) -> Spread:
    return Spread(0.0, float(means.std()), float(means.min()), float(means.max()), True, [])


def works_by_leaves(panel: Panel, form: EffectForm) -> bool:
    """Whether the effect is estimated leaf by leaf, and not with dense matrices.

    It is when K is one grouping or one tree with at least `MANY_LEVELS` levels, unless the group Lasso
    residualises each column of D on its own. This is decided here alone, and kept as `Dictionary.by_leaves`.
    """
    groupings = [panel.groupings[name] for name in panel.roles.groups]
    return not form.expanded and are_many_leaves(groupings, panel.roles.continuous)


def obstacles_to_leaves(
    panel: Panel, effects: UnitEffects, time: TimeEffects | None, first: FirstStage, in_full: list[Control]
) -> list[str]:
    """Name the settings that tie groups together in the first stage, and so make its matrices dense."""
    roles = panel.roles
    is_tree = are_many_leaves([panel.groupings[name] for name in roles.groups], roles.continuous)
    obstacles = {
        "other columns in model.heterogeneity": not is_tree,
        "groups of under three rows": is_tree
        and panel.rows < _FEWEST_ROWS * panel.groupings[roles.groups[-1]].size,
        "model.time_effects": bool(time and not time.are_tabulated),
        "a control with many levels": bool(in_full),
        "sparse unit effects": effects.assumes_few or first.treatment_link == "logit",
        "glmnet": first.learner == "glmnet",
    }
    return [name for name, is_there in obstacles.items() if is_there]


def require_second_stage_memory(
    panel: Panel,
    form: EffectForm,
    obstacles: list[str],
    time: TimeEffects | None,
    horizons: int,
    workspace: Workspace,
) -> float:
    """Return the bytes that stages 5 to 7 will take, or raise an error now if they exceed the memory limit.

    `obstacles` is the result of `obstacles_to_leaves`, which the error names.
    """
    roles = panel.roles
    width = 1 + sum(panel.groupings[name].size for name in roles.groups) + len(roles.continuous)
    width *= len(roles.treatments) + form.expanded
    remedy = "Use fewer or coarser columns in model.heterogeneity."
    if not form.allows_leaves:
        obstacles = [*obstacles, "the group Lasso or `debias` settings"]
    purpose, table = f"An effect with {width:,} coefficients", width * len(panel.period_rows)
    per_entry = 0.0 if obstacles else _LEAF_TABLES * 8.0
    if time and time.span_groups:
        terms = (1 + len(roles.groups) + len(roles.continuous)) * len(roles.treatments)
        size = time_sums_bytes(min(width * time.cells, terms * panel.rows), bool(roles.instruments), horizons)
        size += per_entry * table
        less = "model.time_effects: false" + (", or fewer model.horizons" if horizons else "")
        workspace.require_memory(
            with_libraries(size), f"{purpose} beside time effects", f"{remedy} Or set {less}."
        )
    else:
        # Without those time effects, a table that is mostly empty stays sparse.
        size = per_entry * min(table, 3 * panel.rows * len(roles.treatments))
        workspace.require_memory(size, purpose, remedy)
    if not obstacles:
        return size
    if roles.groups:
        largest = max((panel.groupings[name] for name in roles.groups), key=lambda each: each.size)
        remedy = f"'{largest.name}' has {largest.size:,} levels; is it an id? {remedy}"
        if largest.size >= MANY_LEVELS:
            remedy += f" One grouping or tree takes far less without {' and '.join(obstacles)}."
    return size + require_dense_memory(width, remedy, workspace)
