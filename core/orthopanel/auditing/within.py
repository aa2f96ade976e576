"""The plain within regression: least squares on all rows, with one effect for each unit."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel.auditing.refitting import Record, Refit, labels_of
from orthopanel.config import limits
from orthopanel.design.blocks import BlockSums
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.unit_effects import LocalEffects, UnitEffects
from orthopanel.design.windows import Windows, without_time_effects
from orthopanel.effects.functionals import modifier_means
from orthopanel.errors import DataError
from orthopanel.pipeline.stages import Stages
from orthopanel.runtime.workspace import Part, Workspace
from orthopanel.solvers.least_squares import NormalEquations
from orthopanel.stages.s1_panel import Panel

# The Gram matrix, its scaled copy, its factor and the factor's triangle.
_SQUARE_MATRICES = 4
# Rounding can leave about 1e-5 in a solution whose pivots are only just accepted.
_UNDETERMINED = 1e-4


def has_unit_effects(panel: Panel) -> bool:
    """Without units that recur, an intercept takes their place."""
    return 1 < panel.unit_count < panel.rows


def within_regression(main: Stages, effects: list[Record], workspace: Workspace) -> Refit:
    """Y on P · K, the main fit's controls and their slopes by group, unit effects and any time effects.

    Each of the main fit's `effects` is its mean of K′β, over the same rows. It is null where a′d ≠ 0
    for a direction d that the data leave undetermined.
    """
    dictionary: Dictionary = main["first_stage"].dictionary
    regressors = _regressors(dictionary)
    purpose = f"Least squares on {len(regressors):,} columns"
    remedy = "Use fewer controls, or model.group_slopes: false."
    if len(regressors) > limits.DENSE_COLUMNS:
        return Refit(failure=f"{purpose} is above the limit of {limits.DENSE_COLUMNS:,}. {remedy}")
    try:
        workspace.require_memory(8.0 * _SQUARE_MATRICES * len(regressors) ** 2, purpose, remedy)
    except DataError as error:
        return Refit(failure=str(error))
    products, magnitudes = _cross_products(main["panel"], dictionary, regressors, workspace)
    gram, magnitudes = products[:, :-1], magnitudes[regressors]
    equations = NormalEquations(gram, magnitudes)
    # What the equations cannot give back of an arbitrary vector is a mix of all undetermined directions.
    probe = np.random.default_rng(0).uniform(1, 2, len(gram)) / np.sqrt(
        np.where(magnitudes > 0, magnitudes, 1)
    )
    undetermined = probe - equations.solve(gram @ probe)
    weights = _effect_weights(dictionary, main["second_stage"].modifier_sums)[:, regressors]
    # Any further rows are those of the rivals' indexes.
    weights = weights[: len(effects)]
    estimates = weights @ equations.solve(products[:, -1])
    known = np.abs(weights @ undetermined) < _UNDETERMINED * (abs(weights) @ probe)
    return Refit(
        [
            labels_of(row) | {"estimate": estimate if is_known else None}
            for row, estimate, is_known in zip(effects, estimates.tolist(), known, strict=True)
        ]
    )


def _regressors(dictionary: Dictionary) -> Ints:
    """The columns of every first-stage equation, less the groups' histories and the time effects."""
    design, histories = dictionary.design, {each.name for each in dictionary.histories}
    offered = np.zeros(design.layout.size, dtype=bool)
    for equation in design.equations:
        offered[equation.free] = offered[equation.penalised] = True
    offered[design.period_columns] = False
    for term in design.layout.terms:
        if histories.intersection(design.layout.variables[term.variable].columns):
            offered[term.start : term.stop] = False
    return np.flatnonzero(offered)


def _cross_products(
    panel: Panel, dictionary: Dictionary, regressors: Ints, workspace: Workspace
) -> tuple[Floats, Floats]:
    """X̃′W[X̃, Ỹ], free of unit and time effects; and Σ w · x² of the layout's columns before that."""
    design = dictionary.design
    effects = LocalEffects() if has_unit_effects(panel) else UnitEffects()
    if dictionary.time_effects and dictionary.time_effects.are_tabulated:
        effects = (
            replace(dictionary, windows=Windows())
            .with_time_table(panel.parts, panel.rows, workspace)
            .unit_effects
        )
    pieces = workspace.map("within", partial(_sum_part, dictionary, effects), panel.parts)
    sums = next(pieces)
    for piece in pieces:
        assert sums.products is not None and sums.magnitudes is not None and piece.magnitudes is not None
        sums = replace(
            sums, products=sums.products + piece.products, magnitudes=sums.magnitudes + piece.magnitudes
        )
    assert sums.products is not None and sums.magnitudes is not None
    rows, columns = sums.products[regressors], np.append(regressors, design.outcome.target)
    products = rows[:, columns]
    if len(design.removed_columns):
        removed = without_time_effects(sums, design.removed_columns).time_effects
        assert removed is not None
        products = products - rows @ removed[:, columns]
    return products.toarray(), sums.magnitudes[0]


def _sum_part(dictionary: Dictionary, effects: UnitEffects, part: Part) -> BlockSums:
    arrays, layout = dictionary.read(part), dictionary.design.layout
    sums = effects.pooled_sums(layout, arrays.rows(layout), arrays, keep_rows=False)
    assert sums.columns is not None
    return replace(sums, magnitudes=sums.columns.squares)


def _effect_weights(dictionary: Dictionary, modifier_sums: list[sparse.csr_array]) -> sparse.csr_array:
    """Effects × the layout's columns: each group's mean of K, on the columns of its treatment's P · K."""
    design, width = dictionary.design, dictionary.modifiers.size
    if dictionary.expanded:
        treatment, modifier = np.array([(each.treatment, each.modifier) for each in dictionary.targets]).T
    else:
        treatment, modifier = np.divmod(np.arange(len(design.treatment_columns)), width)
    pieces = []
    for position, sums in enumerate(modifier_sums):
        own = treatment == position
        places = (modifier[own], design.treatment_columns[own])
        placing = sparse.csr_array((np.ones(own.sum()), places), shape=(width, design.layout.size))
        pieces.append(modifier_means(sums) @ placing)
    return sparse.vstack(pieces, format="csr")
