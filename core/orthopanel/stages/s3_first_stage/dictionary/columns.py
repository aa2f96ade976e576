"""Builds the first stage's dictionary from the treatments, the controls and their slopes by group."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from orthopanel._base.arrays import Flags, Ints, in_both, in_either, in_first_only
from orthopanel._base.notices import Notice, name_some
from orthopanel.config import limits
from orthopanel.config.models import FirstStage, Model
from orthopanel.data.columns.groupings import Grouping
from orthopanel.data.columns.roles import Control
from orthopanel.data.columns.summaries import Spread
from orthopanel.design.dictionary import FirstStageDesign, Target
from orthopanel.design.layout import Factor, Layout, LayoutBuilder, Term, Variable
from orthopanel.design.modifiers import Modifiers
from orthopanel.design.reader import TIME_CELL
from orthopanel.design.regression import Equation
from orthopanel.design.unit_effects import UnitEffects
from orthopanel.errors import DataError
from orthopanel.stages.s1_panel import Panel

# A joint test factors a matrix of this size for every equation in every fold.
MOST_TESTED_TOGETHER = 1_000
# A slope that is unpenalised, or offered beyond the usual budget, needs this many rows.
_ROWS_PER_SLOPE = 10


@dataclass(frozen=True)
class DesignSettings:
    """What decides the columns of the first stage."""

    panel: Panel
    model: Model
    first: FirstStage
    targets: list[Target]
    instruments: list[Target]
    # None when the targets are the technical treatments themselves.
    modifiers: Modifiers | None
    controls: list[Control]
    # Those of the controls that get an effect for every level.
    in_full: list[Control]
    spreads: Mapping[str, Spread]
    unit_effects: UnitEffects
    # With time effects, which time cells hold rows.
    time_cells: Flags | None
    # Whether the Gram matrix stays sparse, which affords far more slopes.
    stays_sparse: bool
    # For each grouping, the levels whose treatment has far less noise than the others'.
    quiet_levels: Mapping[str, Flags]


@dataclass
class DesignDraft:
    """The layout while terms are added to it, and which of them each equation may use."""

    settings: DesignSettings
    builder: LayoutBuilder = field(default_factory=LayoutBuilder)
    # For the treatment and the outcome equations: term → (is it free, which of its levels are offered).
    offered: tuple[dict[Term, tuple[bool, Flags | None]], ...] = field(default_factory=lambda: ({}, {}))
    partners: dict[Term, Term] = field(default_factory=dict)
    slope_columns: int = 0
    removed_controls: list[Term] = field(default_factory=list)
    # Slope columns that the treatment equation does not penalise.
    quiet_columns: list[Ints] = field(default_factory=list)

    def number(self, name: str) -> Variable:
        """A numeric column, measured from its mean."""
        return Variable((name,), (self.settings.spreads[name].mean,))

    def offer(
        self,
        variable: Variable,
        factor: Factor,
        enters: tuple[bool, bool],
        free: bool = False,
        levels: Flags | None = None,
        recentre: bool = False,
    ) -> Term:
        """Adds variable × factor to the layout, and to the equations that it `enters`: (treatment, outcome).

        A `free` term has no penalty. Only its `levels` are offered, if given. With `recentre`, each of its
        columns is centred within its level.
        """
        term = self.builder.term(variable, factor)
        if self.builder.size > limits.FIRST_STAGE_COLUMNS:
            raise DataError(
                f"The controls make {self.builder.size:,} columns or more with {' × '.join(factor.names)}, "
                f"above the limit of {limits.FIRST_STAGE_COLUMNS:,}. Use coarser columns, or "
                "model.group_slopes: false."
            )
        for equation, entering in zip(self.offered, enters, strict=True):
            if entering:
                equation.setdefault(term, (free, levels))
        if recentre and variable.columns and factor.names:
            self.partners[term] = self.builder.term(Variable(), factor)
        return term

    def columns(self, equation: int, free: bool) -> Ints:
        """The unpenalised or the penalised columns of the treatments' equations (0) or the outcome's (1)."""
        chosen = [
            np.arange(term.start, term.stop)[slice(None) if levels is None else levels]
            for term, (is_free, levels) in self.offered[equation].items()
            if is_free == free
        ]
        return np.sort(np.concatenate([np.zeros(0, dtype=np.int64), *chosen]))


def design_first_stage(settings: DesignSettings) -> FirstStageDesign:
    """Lay out the columns that all equations share, and say which each may use, with or without a penalty.

    In order, they are the constant, the time cells, Y, P, P · K, the controls X, and X × groups.
    """
    draft = DesignDraft(settings)
    draft.offer(Variable(), Factor(), (True, True), free=True)
    periods = np.zeros(0, dtype=np.int64)
    if settings.time_cells is not None:
        factor, enters = Factor((TIME_CELL,), (len(settings.time_cells),)), not settings.unit_effects.is_local
        term = draft.offer(Variable(), factor, (enters, enters), free=True, levels=settings.time_cells)
        periods = term.start + np.flatnonzero(settings.time_cells)
    outcome = draft.builder.term(draft.number(settings.panel.roles.outcome), Factor())
    residualised = [*settings.targets, *settings.instruments]
    targets = [draft.builder.term(Variable((t.name,), (t.centre,)), Factor()) for t in residualised]
    treatment_columns = offer_treatments(draft)
    notes = offer_controls(draft)
    first_slope = draft.builder.size
    notes += offer_slopes(draft)

    partner = np.full(draft.builder.size, -1)
    for term, indicator in draft.partners.items():
        # Removing a level's effect centres its slopes already.
        if indicator not in draft.removed_controls:
            partner[term.start : term.stop] = np.arange(indicator.start, indicator.stop)
    columns = [(draft.columns(equation, True), draft.columns(equation, False)) for equation in (0, 1)]
    if draft.quiet_columns and not settings.first.penalize_all:
        free, penalised = columns[0]
        quiet = in_both(np.concatenate(draft.quiet_columns), penalised)
        columns[0] = in_either(free, quiet), in_first_only(penalised, quiet)
    layout = draft.builder.build()
    # P · K is no control: whatever is missed of it, the second stage estimates.
    sets = [in_first_only(each, treatment_columns) for each in _sets_to_test(layout, settings, first_slope)]
    most = min(MOST_TESTED_TOGETHER, settings.panel.rows // 3)
    if max(len(in_both(penalised, sets[1])) for _, penalised in columns) > most:
        message = (
            f"There are more than {most:,} numeric controls and modifiers, too many to test together. Two "
            "that matter only through their difference, such as a column far from zero and its square, may "
            "be missed."
        )
        notes.append(Notice("controls_not_tested_together", message))
    for_treatments, for_outcome = (
        (
            free,
            penalised,
            [each for each in (in_both(penalised, s) for s in sets) if len(each) <= most],
        )
        for free, penalised in columns
    )
    return FirstStageDesign(
        layout=layout,
        partner=partner,
        treatments=[
            Equation(target.name, term.start, target.centre, *for_treatments)
            for target, term in zip(residualised, targets, strict=True)
        ],
        outcome=Equation(
            settings.panel.roles.outcome,
            outcome.start,
            settings.spreads[settings.panel.roles.outcome].mean,
            *for_outcome,
        ),
        treatment_columns=treatment_columns,
        period_columns=periods,
        slope_columns=draft.slope_columns,
        notes=notes,
        removed_controls=draft.removed_controls,
    )


def _sets_to_test(layout: Layout, settings: DesignSettings, first_slope: int) -> list[Ints]:
    """List the sets of columns within which those that the Lasso leaves out are tested jointly.

    They widen in turn: the numeric controls; those and the continuous modifiers; all but the group slopes;
    and every column.
    """
    in_k = set(settings.modifiers.continuous if settings.modifiers else ())
    numeric = [term for term in layout.terms if term.factor == 0]
    listed = [term for term in numeric if in_k.isdisjoint(layout.variables[term.variable].columns)]
    starts = [np.array([term.start for term in terms]) for terms in (listed, numeric)]
    return [*starts, np.arange(first_slope), np.arange(layout.size)]


def offer_treatments(draft: DesignDraft) -> Ints:
    """Offers D = P · K to the outcome's equation, and returns the column of each of its entries."""
    settings, outcome_only = draft.settings, (False, True)
    columns = []
    for target in settings.targets:
        base = Variable((target.name,), (target.centre,))
        free = target.is_base and not settings.first.penalize_all
        columns.append([draft.offer(base, Factor(), outcome_only, free).start])
        if settings.modifiers is None:
            continue
        if not settings.first.standardize:
            base = Variable((target.name,), (0.0,))
        levels = [
            *(~flags for flags in settings.modifiers.left_out),
            *[None] * len(settings.modifiers.continuous),
        ]
        for (variable, factor), coded in zip(settings.modifiers.pairs[1:], levels, strict=True):
            term = draft.offer(
                base.times(variable), factor, outcome_only, levels=coded, recentre=settings.first.standardize
            )
            columns.append(list(range(term.start, term.stop)))
    return np.concatenate(columns)


def offer_controls(draft: DesignDraft) -> list[Notice]:
    """Offers the controls X, and returns notes on those that are constant, absorbed or fitted in full."""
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
            free = control.is_own_lag and not settings.first.penalize_all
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


def _offer_every_level(draft: DesignDraft, control: Control) -> None:
    """Give each level of a many-level control an unpenalised effect.

    Where no unit or time effect is cross-fitted, these are not either: they are removed on all rows, so that
    no level needs training rows.
    """
    settings, enters = draft.settings, (control.in_treatment, control.in_outcome)
    offer = partial(draft.offer, Variable(), _factor(control.columns, settings))
    has_no_effects = not settings.unit_effects.exist and settings.time_cells is None
    if settings.first.treatment_link == "logit":
        # Unpenalised, a level that is always treated would have an infinite effect in the link.
        offer((control.in_treatment, False))
        offer((False, control.in_outcome), free=True)
    elif all(enters) and (settings.unit_effects.is_local or has_no_effects):
        draft.removed_controls.append(offer((False, False)))
    else:
        offer(enters, free=True)


def _offer_product(
    draft: DesignDraft, columns: list[str], enters: tuple[bool, bool], free: bool = False, slope: bool = False
) -> Term:
    """Offer the product of `columns` as a control, or as a group's `slope` on one.

    It is centred only where the equations already hold the terms that centring would add to them.
    """
    settings = draft.settings
    numeric = [name for name in columns if name not in settings.panel.groupings]
    factor = _factor([name for name in columns if name in settings.panel.groupings], settings)
    means = tuple(settings.spreads[name].mean for name in numeric)

    def present(names: list[str]) -> bool:
        return _is_absorbed(names, settings) or any(
            sorted(control.columns) == sorted(names)
            and control.in_treatment >= enters[0]
            and control.in_outcome >= enters[1]
            for control in settings.controls
        )

    recentre = bool(factor.names) and settings.first.standardize and (slope or present(list(factor.names)))
    if (len(numeric) == 1 and (recentre or not factor.names)) or (
        len(numeric) == 2
        and not factor.names
        and settings.first.standardize
        and all(present([name]) for name in numeric)
    ):
        variable = Variable(tuple(numeric), means)
    else:
        shifted = bool(numeric) and (recentre or not factor.names)
        variable = Variable(tuple(numeric), (0.0,) * len(numeric), math.prod(means) if shifted else 0.0)
    return draft.offer(variable, factor, enters, free, recentre=recentre)


def offer_slopes(draft: DesignDraft) -> list[Notice]:
    """Offer each control times each level of each grouping, and return a note on which were offered.

    Under a budget of columns, numeric controls go first, and coarse groupings before fine ones.
    """
    settings = draft.settings
    if settings.modifiers is None or settings.model.group_slopes is False:
        return []
    plain = [c for c in settings.controls if len(c.columns) == 1 and not _is_constant(c.columns[0], settings)]
    numeric = [c for c in plain if c.has_slopes and c.columns[0] not in settings.panel.groupings]
    labels = [
        c
        for c in plain
        if c.columns[0] in settings.panel.groupings and c.columns[0] not in settings.modifiers.starts
    ]
    if settings.model.group_slopes == "auto":
        # Levels that are too thin to select from are thinner still within a group.
        labels = [c for c in labels if c not in settings.in_full]
    groups = sorted((g for g in settings.modifiers.groupings if g.size > 1), key=lambda each: each.size)
    batches = [("numeric controls", numeric, group) for group in groups]
    batches += [(control.columns[0], [control], group) for group in groups for control in labels]
    added, skipped, total, exceeded = [], [], 0, 0
    for what, controls, group in batches:
        useful = [c for c in controls if not _is_absorbed([*c.columns, group.name], settings)]
        size = group.size * sum(_factor(c.columns, settings).size for c in useful)
        budget = _slope_budget(settings, is_numeric=controls is numeric)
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


def _slope_budget(settings: DesignSettings, is_numeric: bool) -> int | None:
    """The most slope columns in all, once these are added. None is no limit."""
    if settings.model.group_slopes != "auto":
        return None
    affordable, budget = max(settings.panel.rows // _ROWS_PER_SLOPE, 1), limits.AUTO_SLOPE_COLUMNS
    if settings.first.learner == "ols":
        budget = min(budget, affordable)
    if is_numeric and settings.stays_sparse:
        return max(budget, min(limits.AUTO_LEAF_SLOPE_COLUMNS, affordable))
    return budget


def _quiet_columns(term: Term, control: Control, group: Grouping, settings: DesignSettings) -> Ints:
    """The columns of a slope `term` that belong to groups whose treatment has little noise.

    They go unpenalised. A penalty set by the usual noise would leave such a group on the shared slopes. Its
    residuals would then be mostly the error of those slopes, and its effect would look far more precise than
    it is.
    """
    factor = _factor([*control.columns, group.name], settings)
    level = np.indices(factor.sizes)[factor.names.index(group.name)].ravel()
    affordable = group.rows >= _ROWS_PER_SLOPE * factor.size // group.size
    return term.start + np.flatnonzero((settings.quiet_levels[group.name] & affordable)[level])


def _factor(names: list[str], settings: DesignSettings) -> Factor:
    """Every combination of the levels of the categorical columns among these."""
    labels = tuple(sorted({name for name in names if name in settings.panel.groupings}))
    return Factor(labels, tuple(settings.panel.groupings[name].size for name in labels))


def _described(name: str, settings: DesignSettings) -> Grouping | Spread:
    return settings.panel.groupings.get(name) or settings.spreads[name]


def _is_constant(name: str, settings: DesignSettings) -> bool:
    column = _described(name, settings)
    return column.size == 1 if isinstance(column, Grouping) else column.is_constant


def _is_absorbed(names: list[str], settings: DesignSettings) -> bool:
    """Whether the unit effects leave nothing of the product of these columns."""
    varies = any(_described(name, settings).varies_in_unit for name in names)
    return settings.unit_effects.absorbs_constants and not varies
