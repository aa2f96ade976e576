"""Builds the first stage's dictionary from the treatments, the controls and their slopes by group."""

import numpy as np

from orthopanel._base.arrays import Ints, in_both, in_either, in_first_only
from orthopanel._base.notices import Notice
from orthopanel.design.dictionary import Equation, FirstStageDesign
from orthopanel.design.layout import Factor, Layout, Variable
from orthopanel.design.reader import TIME_CELL
from orthopanel.stages.s3_first_stage.dictionary.draft import DesignSettings, Draft
from orthopanel.stages.s3_first_stage.dictionary.offers import offer_controls, offer_slopes, offer_treatments

# A joint test factors a matrix of this size for every equation in every fold.
MOST_TESTED_TOGETHER = 1_000


def design_first_stage(settings: DesignSettings) -> FirstStageDesign:
    """One layout for all equations: 1, periods, Y, P, P · K, the controls X, and X × groups."""
    draft = Draft(settings)
    draft.offer(Variable(), Factor(), (True, True), free=True)
    periods = np.zeros(0, dtype=np.int64)
    if settings.time_cells is not None:
        factor, enters = Factor((TIME_CELL,), (len(settings.time_cells),)), settings.unit_effects != "local"
        term = draft.offer(Variable(), factor, (enters, enters), free=True, levels=settings.time_cells)
        periods = term.start + np.flatnonzero(settings.time_cells)
    outcome = draft.builder.term(draft.number(settings.outcome), Factor())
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
    if draft.quiet_columns and not settings.penalize_all:
        free, penalised = columns[0]
        quiet = in_both(np.concatenate(draft.quiet_columns), penalised)
        columns[0] = in_either(free, quiet), in_first_only(penalised, quiet)
    layout = draft.builder.build()
    # P · K is no control: whatever is missed of it, the second stage estimates.
    sets = [in_first_only(each, treatment_columns) for each in _sets_to_test(layout, settings, first_slope)]
    most = min(MOST_TESTED_TOGETHER, settings.rows // 3)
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
            settings.outcome, outcome.start, settings.spreads[settings.outcome].mean, *for_outcome
        ),
        treatment_columns=treatment_columns,
        period_columns=periods,
        slope_columns=draft.slope_columns,
        notes=notes,
        removed_controls=draft.removed_controls,
    )


def _sets_to_test(layout: Layout, settings: DesignSettings, first_slope: int) -> list[Ints]:
    """The numeric controls; with the modifiers too; all but the group slopes; and every column."""
    in_k = set(settings.modifiers.continuous if settings.modifiers else ())
    numeric = [term for term in layout.terms if term.factor == 0]
    listed = [term for term in numeric if in_k.isdisjoint(layout.variables[term.variable].columns)]
    starts = [np.array([term.start for term in terms]) for terms in (listed, numeric)]
    return [*starts, np.arange(first_slope), np.arange(layout.size)]
