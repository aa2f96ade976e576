"""Which columns the treatments, the controls and their slopes by group add to a dictionary."""

import math
from functools import partial

import numpy as np

from orthopanel._base.arrays import Ints
from orthopanel._base.notices import Notice, name_some
from orthopanel.data.columns.groupings import Grouping
from orthopanel.data.columns.roles import Control
from orthopanel.design.layout import Factor, Term, Variable
from orthopanel.stages.s3_first_stage.dictionary.draft import DesignSettings, Draft

_ROWS_PER_FREE_SLOPE = 10


def offer_treatments(draft: Draft) -> Ints:
    settings, outcome_only = draft.settings, (False, True)
    columns = []
    for target in settings.targets:
        base = Variable((target.name,), (target.centre,))
        free = target.is_base and not settings.penalize_all
        columns.append([draft.offer(base, Factor(), outcome_only, free).start])
        if settings.modifiers is None:
            continue
        if not settings.centre:
            base = Variable((target.name,), (0.0,))
        levels = [
            *(~flags for flags in settings.modifiers.left_out),
            *[None] * len(settings.modifiers.continuous),
        ]
        for (variable, factor), coded in zip(settings.modifiers.pairs[1:], levels, strict=True):
            term = draft.offer(
                base.times(variable), factor, outcome_only, levels=coded, recentre=settings.centre
            )
            columns.append(list(range(term.start, term.stop)))
    return np.concatenate(columns)


def offer_controls(draft: Draft) -> list[Notice]:
    settings = draft.settings
    constant, absorbed = [], []
    for control in settings.controls:
        if all(_is_constant(name, settings) for name in control.columns):
            constant.append(":".join(control.columns))
        elif _is_absorbed(control.columns, settings):
            absorbed.append(control)
        elif control in settings.in_full:
            _offer_every_level(draft, control)
        else:
            free = control.is_own_lag and not settings.penalize_all
            _offer_product(draft, control.columns, (control.in_treatment, control.in_outcome), free)
    notes = []
    if names := [":".join(control.columns) for control in settings.in_full]:
        message = f"Too many levels to select from, so every level gets an effect: {name_some(names)}."
        notes.append(Notice("every_level_fitted", message))
    if constant:
        notes.append(Notice("constant_control", f"Constant, so not used as controls: {name_some(constant)}."))
    modifiers = {
        *(settings.modifiers.starts if settings.modifiers else ()),
        *(settings.modifiers.continuous if settings.modifiers else ()),
    }
    if listed := [":".join(c.columns) for c in absorbed if not set(c.columns) <= modifiers]:
        notes.append(
            Notice("absorbed_control", f"The unit effects absorb these controls: {name_some(listed)}.")
        )
    return notes


def _offer_every_level(draft: Draft, control: Control) -> None:
    """Where no unit or time effect is cross-fitted, the levels' are not either: none needs training rows."""
    settings, enters = draft.settings, (control.in_treatment, control.in_outcome)
    offer = partial(draft.offer, Variable(), _factor(control.columns, settings))
    has_no_effects = settings.unit_effects == "none" and settings.time_cells is None
    if settings.logit:
        # Unpenalised, a level that is always treated would have an infinite effect in the link.
        offer((control.in_treatment, False))
        offer((False, control.in_outcome), free=True)
    elif all(enters) and (settings.unit_effects == "local" or has_no_effects):
        draft.removed_controls.append(offer((False, False)))
    else:
        offer(enters, free=True)


def _offer_product(
    draft: Draft, columns: list[str], enters: tuple[bool, bool], free: bool = False, slope: bool = False
) -> Term:
    """A product is centred only where the equations hold the terms that centring would add to them."""
    settings = draft.settings
    numeric = [name for name in columns if name not in settings.groupings]
    factor = _factor([name for name in columns if name in settings.groupings], settings)
    means = tuple(settings.spreads[name].mean for name in numeric)

    def present(names: list[str]) -> bool:
        return _is_absorbed(names, settings) or any(
            sorted(control.columns) == sorted(names)
            and control.in_treatment >= enters[0]
            and control.in_outcome >= enters[1]
            for control in settings.controls
        )

    recentre = bool(factor.names) and settings.centre and (slope or present(list(factor.names)))
    if (len(numeric) == 1 and (recentre or not factor.names)) or (
        len(numeric) == 2
        and not factor.names
        and settings.centre
        and all(present([name]) for name in numeric)
    ):
        variable = Variable(tuple(numeric), means)
    else:
        shifted = bool(numeric) and (recentre or not factor.names)
        variable = Variable(tuple(numeric), (0.0,) * len(numeric), math.prod(means) if shifted else 0.0)
    return draft.offer(variable, factor, enters, free, recentre=recentre)


def offer_slopes(draft: Draft) -> list[Notice]:
    """Controls × every level of each group. Under a budget, numbers go first, and coarse groups."""
    settings = draft.settings
    if settings.modifiers is None or settings.slope_budget == 0:
        return []
    plain = [c for c in settings.controls if len(c.columns) == 1 and not _is_constant(c.columns[0], settings)]
    numeric = [c for c in plain if c.columns[0] not in settings.groupings]
    labels = [
        c
        for c in plain
        if c.columns[0] in settings.groupings and c.columns[0] not in settings.modifiers.starts
    ]
    if settings.slope_budget is not None:
        # Levels that are too thin to select from are thinner still within a group.
        labels = [c for c in labels if c not in settings.in_full]
    groups = sorted((g for g in settings.modifiers.groupings if g.size > 1), key=lambda each: each.size)
    batches = [("numeric controls", numeric, group) for group in groups]
    batches += [(control.columns[0], [control], group) for group in groups for control in labels]
    added, skipped, total, exceeded = [], [], 0, 0
    for what, controls, group in batches:
        useful = [c for c in controls if not _is_absorbed([*c.columns, group.name], settings)]
        size = group.size * sum(_factor(c.columns, settings).size for c in useful)
        budget = settings.numeric_slope_budget if controls is numeric else settings.slope_budget
        if budget is not None and total + size > budget:
            exceeded = max(exceeded, budget)
            skipped.append(f"{what} × {group.name}")
        elif useful:
            total += size
            added.append(f"{what} × {group.name}")
            for control in useful:
                enters = (control.in_treatment, control.in_outcome)
                term = _offer_product(draft, [*control.columns, group.name], enters, slope=True)
                draft.quiet_columns.append(_quiet_columns(term, control, group, settings))
    draft.slope_columns = total
    message = f"Group slopes offered to the first stage ({total:,} columns): {name_some(added, 8) or 'none'}."
    if skipped:
        message += (
            f" Left out, to stay within {exceeded:,} columns: {name_some(skipped, 8)}. "
            "model.group_slopes: true adds them."
        )
    return [Notice("group_slopes", message)] if added or skipped else []


def _quiet_columns(term: Term, control: Control, group: Grouping, settings: DesignSettings) -> Ints:
    """A penalty set by the usual noise would leave a quiet group on the shared slopes. Its residuals would
    then be mostly the error of those slopes, and its effect would look far more precise than it is."""
    factor = _factor([*control.columns, group.name], settings)
    level = np.indices(factor.sizes)[factor.names.index(group.name)].ravel()
    affordable = group.rows >= _ROWS_PER_FREE_SLOPE * factor.size // group.size
    return term.start + np.flatnonzero((settings.quiet_levels[group.name] & affordable)[level])


def _factor(names: list[str], settings: DesignSettings) -> Factor:
    factor = Factor()
    for name in names:
        if name in settings.groupings:
            factor = factor.times(Factor((name,), (settings.groupings[name].size,)))
    return factor


def _is_constant(name: str, settings: DesignSettings) -> bool:
    return (
        settings.groupings[name].size == 1
        if name in settings.groupings
        else settings.spreads[name].is_constant
    )


def _is_absorbed(names: list[str], settings: DesignSettings) -> bool:
    described = [
        settings.groupings[name] if name in settings.groupings else settings.spreads[name] for name in names
    ]
    return settings.unit_effects in ("local", "fixed") and not any(each.varies_in_unit for each in described)
