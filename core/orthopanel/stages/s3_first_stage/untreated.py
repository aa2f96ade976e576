"""The first stage of an event study: its dictionary, and least squares on the untreated rows."""

import math
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints, add_up
from orthopanel._base.notices import Notice, name_some
from orthopanel.config.models import Model
from orthopanel.data.columns.roles import Control
from orthopanel.design.adoption import Adoption
from orthopanel.design.block_diagonal import inverse_of_ties
from orthopanel.design.dictionary import NEVER_TREATED, Dictionary, FirstStageDesign, Target
from orthopanel.design.imputation import EventRows, UntreatedFit
from orthopanel.design.layout import Factor, LayoutBuilder, Variable
from orthopanel.design.leaves import are_many_leaves
from orthopanel.design.memory import require_dense_memory
from orthopanel.design.modifiers import Modifiers, choose_left_out
from orthopanel.design.reader import TIME_CELL, Reader
from orthopanel.design.regression import Equation
from orthopanel.design.windows import Windows
from orthopanel.errors import ConfigError, DataError
from orthopanel.runtime.workspace import Part, Workspace
from orthopanel.solvers.least_squares import NEGLIGIBLE
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s3_first_stage.dictionary.controls import without_duplicates

_NONE = np.zeros(0, dtype=np.int64)
# A column that is scaled to a mean square of one and moves by less than this moves by rounding.
_ROUNDING = 1e-5


def untreated_dictionary(panel: Panel, adoption: Adoption, model: Model, workspace: Workspace) -> Dictionary:
    """Lay out the time cells, the controls and the outcome, and find the groups that have treated rows."""
    roles, described = panel.roles, panel.spreads | panel.groupings
    controls, notes = without_duplicates(roles, panel.spreads, panel.groupings)
    varying = [each for each in controls if any(described[name].varies_in_unit for name in each.columns)]
    if absorbed := [":".join(c.columns) for c in controls if c not in varying and not roles.is_modifier(c)]:
        message = f"The unit effects absorb these controls: {name_some(absorbed)}."
        notes.append(Notice("absorbed_control", message))
    for name in (":".join(each.columns) for each in varying if each.from_outcome):
        raise ConfigError(
            f"model.event_study: '{name}' is made from the outcome, so as a control it would hold part of "
            "the effect. Remove it."
        )
    builder = LayoutBuilder()
    builder.term(Variable(), Factor((TIME_CELL,), (len(adoption.cell_set),)))
    for control in varying:
        builder.term(*_as_term(control, panel))
    (treatment,), centre = roles.treatments, panel.spreads[roles.outcome].mean
    outcome = builder.term(Variable((roles.outcome,), (centre,)), Factor()).start
    layout, groupings = builder.build(), [panel.groupings[name] for name in roles.groups]

    count = partial(_count_levels, panel.reader([], roles.groups), adoption, roles.groups)
    rows = add_up(workspace.map("groups", count, panel.parts))
    is_empty = np.split(rows[1:] == 0, np.cumsum([each.size for each in groupings]))[:-1]
    if rows[0] <= max([1, *(int((~each).sum()) for each in is_empty)]) + len(roles.continuous):
        raise DataError(
            f"model.event_study needs more treated rows to compare than effects, and has only {rows[0]:,}. "
            "Add later periods, or use coarser groups in model.heterogeneity."
        )
    left_out = [
        choose_left_out(each, model.reference.get(each.name, []), flags)
        for each, flags in zip(groupings, is_empty, strict=True)
    ]
    centres = np.array([panel.spreads[name].mean for name in roles.continuous])
    modifiers = Modifiers(groupings, left_out, roles.continuous, centres)
    # The last stage has a score for each of these columns, each of K's, and each time before and since.
    size = require_dense_memory(
        layout.size + modifiers.size + min(2 * int(np.ptp(adoption.calendar)), len(adoption.calendar) ** 2),
        "An event study has one for each group, control and time effect, and two for each period. Use "
        "coarser groups or model.time_effects, or longer periods under data.aggregate.",
        workspace,
    )
    # An untreated row's treatment is known to be zero, so that equation has no regressors.
    equations = (
        [Equation(treatment, -1, 0.0, _NONE, _NONE)],
        Equation(roles.outcome, outcome, centre, np.arange(outcome), _NONE),
    )
    labels = [name for name in layout.grouping_names if name != TIME_CELL]
    return Dictionary(
        modifiers=modifiers,
        targets=[Target(treatment, 0.0, 0)],
        design=FirstStageDesign(
            layout, np.full(layout.size, -1), *equations, _NONE, np.arange(len(adoption.cell_set)), 0, notes
        ),
        reader=panel.reader([*layout.numeric_columns, *roles.continuous], [*labels, *roles.groups]),
        unit_effects_name="local",
        windows=Windows(),
        histories=[],
        unusable=np.pad(NEVER_TREATED * (rows == 0), (0, len(centres)))[None],
        relative_noise=np.ones((1, len(rows))),
        expanded=False,
        by_leaves=are_many_leaves(groupings, roles.continuous),
        stays_sparse=False,
        first_stage_bytes=0.0,
        second_stage_bytes=size,
    )


def _as_term(control: Control, panel: Panel) -> tuple[Variable, Factor]:
    """A control as its numbers' product, times its labels' indicators."""
    labels = tuple(name for name in control.columns if name in panel.groupings)
    numbers = tuple(name for name in control.columns if name not in labels)
    offset = 0.0 if labels else math.prod(panel.spreads[name].mean for name in numbers)
    sizes = tuple(panel.groupings[name].size for name in labels)
    return Variable(numbers, (0.0,) * len(numbers), offset), Factor(labels, sizes)


def _count_levels(reader: Reader, adoption: Adoption, groups: list[str], part: Part) -> Ints:
    """The treated rows with an effect: in all, and then in each level."""
    arrays = reader.read(part)
    arrays = arrays.take(adoption.compared(arrays))
    by_level = (np.bincount(arrays.codes[name], minlength=reader.groupings[name].size) for name in groups)
    return np.concatenate([[arrays.count], *by_level])


def fit_untreated(
    panel: Panel, adoption: Adoption, dictionary: Dictionary, workspace: Workspace
) -> UntreatedFit:
    """Raises `DataError` if the prediction of a treated row needs a slope that untreated rows do not show."""
    read = partial(_sum_part, dictionary, adoption)
    total = add_up(workspace.map("cross-products", read, panel.parts))
    products, squares = total[:-1], total[[total.shape[0] - 1]].toarray()[0, :-1]
    ties = products[:-1, :-1]
    inverse = inverse_of_ties(ties, squares)
    fit = UntreatedFit(inverse, inverse @ products[:-1, [dictionary.design.outcome.target]].toarray()[:, 0])
    for term in dictionary.design.layout.terms[1:-1]:
        layout = dictionary.design.layout
        names = [*layout.variables[term.variable].columns, *layout.factors[term.factor].names]
        own = slice(term.start, term.stop)
        # A change of γ that no untreated row shows. The columns have random weights, so none cancels another.
        change = np.zeros(len(squares))
        change[own] = np.random.default_rng(0).uniform(1, 2, term.stop - term.start)
        if panel.roles.is_modifier(Control(names, True, True)):
            # A level that only treated rows have, such as a late phase, is meant to be part of the effect.
            change[own] *= ties.diagonal()[own] > NEGLIGIBLE * squares[own]
        scale = np.sqrt(squares[own].sum() / panel.rows)
        change = (change - inverse @ (ties @ change)) / (scale or 1.0)
        if np.abs(change[own]).max() * (scale or 1.0) > _ROUNDING:
            moves = partial(_largest_move, dictionary, adoption, np.append(change, 0.0))
            if max(workspace.map("controls", moves, panel.parts)) > _ROUNDING:
                raise DataError(
                    f"model.event_study cannot learn what '{':'.join(names)}' does in treated rows, since "
                    "the untreated rows do not vary in that way beyond their unit and period. Remove it from "
                    "the model, or merge the levels that only treated rows have."
                )
    return fit


def _sum_part(dictionary: Dictionary, adoption: Adoption, part: Part) -> sparse.csr_array:
    """Σ w (x̃, Ỹ)(x̃, Ỹ)′ over the untreated rows, and below it each column's Σ w x²."""
    rows = EventRows.of(dictionary.read(part), adoption, dictionary.design.layout)
    columns = rows.of_untreated()
    return sparse.vstack([rows.products(columns), sparse.csr_array([rows.weight @ columns**2])], format="csr")


def _largest_move(dictionary: Dictionary, adoption: Adoption, change: Floats, part: Part) -> float:
    rows = EventRows.of(dictionary.read(part), adoption, dictionary.design.layout)
    return float(np.abs(rows.within(change)).max(initial=0.0))
