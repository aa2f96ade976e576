"""Which coefficients can be estimated, what the others make unknowable, and what the user is told."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.notices import Notice, name_some
from orthopanel.design.block_diagonal import BlockDiagonal
from orthopanel.design.dictionary import MAIN_EFFECT, Dictionary
from orthopanel.design.leaves import Leaves
from orthopanel.design.moment import Moment
from orthopanel.errors import DataError
from orthopanel.solvers.least_squares import independent_columns
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s4_residuals import Residuals

# A column that keeps less than this share of its sum of squares, beside those before it, repeats them.
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Identification:
    """Which coefficients one round can estimate. An effect that depends on the others is not reported."""

    # The entries of β that are estimated, and those that repeat others.
    active: Ints
    redundant: Ints
    # Each row is a change of β that leaves the fit as it is, so a′β is unknown unless a is orthogonal to it.
    # Changes that only recode the groups are left out.
    undetermined_directions: sparse.csr_array
    # The moment's parameters that are estimated.
    kept: Flags


def require_live_rows(treatments: list[str], live: Flags) -> None:
    """Raise `DataError` if a treatment has an effect in no row.

    `live` is treatments × (all rows, then each level), and says where any row has an effect.
    """
    for name, has_rows in zip(treatments, live[:, 0], strict=True):
        if not has_rows:
            raise DataError(
                f"In every group, '{name}' never varies or is fitted exactly by the controls. "
                "Use coarser groups in model.heterogeneity, or fewer model.controls."
            )


def identify_leaves(squares: BlockDiagonal, moment: Moment) -> Identification:
    """Find the identified coefficients of a tree with many leaves, from each leaf's Σ w · ZZ′ in `squares`.

    A treatment is identified in the leaves where it is not collinear with the treatments before it.
    """
    leaves, size, variation = Leaves(moment.modifiers), moment.modifiers.size, squares.diagonal()
    kept, directions = squares.independent_columns(_TOLERANCE * variation)
    found = [leaves.independent_nodes(each) for each in kept.reshape(-1, leaves.grouping.size)]
    usable, repeats = np.array(found).transpose(1, 0, 2).reshape(2, size * len(found))
    repeats[moment.places.ravel()] |= ~kept & (variation > 0)
    return Identification(np.flatnonzero(usable), np.flatnonzero(repeats), directions @ moment.coding.T, kept)


def identify_columns(
    products: Floats,
    moment: Moment,
    live: Flags,
    panel: Panel,
    dictionary: Dictionary,
    residuals: Residuals,
    rows: int,
) -> Identification:
    """Find the columns of V that vary, and are not collinear with the columns before them.

    `products` is Σ w · (Z, Ỹ)(Z, Ỹ)′ over `rows` rows, and `live` is as in `require_live_rows`.
    """
    modifiers, position = moment.modifiers, moment.all_positions
    usable = position >= 0
    usable[: len(live), : modifiers.first_continuous] &= live
    usable[:, modifiers.first_continuous :] &= [
        not panel.spreads[name].is_constant for name in modifiers.continuous
    ] or True
    for target, gone in zip(dictionary.targets, residuals.vanished, strict=True):
        usable[target.treatment, target.modifier] &= not gone
    usable &= products.diagonal()[position] > 0
    order = position[:, modifiers.priority][usable[:, modifiers.priority]]
    owner, modifier = np.zeros((2, moment.size), dtype=np.int64)
    owner[position[usable]], modifier[position[usable]] = np.nonzero(usable)
    # Coefficients are differences from the left-out level, so they are unknown if its effect is.
    suspect = np.zeros(len(position), dtype=bool)
    for grouping, left_out in zip(modifiers.groupings, modifiers.left_out, strict=True):
        alive = live[:, modifiers.starts[grouping.name] :][:, : grouping.size]
        for treatment, flags in enumerate(alive):
            suspect[treatment] |= np.isin(grouping.parents[left_out & ~flags], grouping.parents[flags]).any()
    return _identify(products, order, modifier < modifiers.first_continuous, owner, suspect[owner], rows)


def _identify(
    gram: Floats, order: Ints, is_group: Flags, owner: Ints, suspect: Flags, rows: int
) -> Identification:
    """Keep each column in `order` that adds something to those before it.

    Dropping a column that repeats others of the same treatment (`owner`) only changes the coding. One that
    repeats another treatment's, or that is `suspect`, marks something the data cannot tell.
    """
    if len(order) < rows:
        keep = independent_columns(gram, order, _TOLERANCE)
    else:
        keep = _structurally_independent(gram, order, is_group[order])
    active, redundant = np.sort(order[keep]), np.sort(order[~keep])
    directions = np.zeros((0, len(owner)))
    if len(redundant) and len(active) < rows and (suspect.any() or len(set(owner[order])) > 1):
        scale = np.sqrt(gram.diagonal())
        correlation = gram[np.ix_(active, active)] / np.outer(scale[active], scale[active])
        weights = np.linalg.solve(
            correlation, gram[np.ix_(active, redundant)] / np.outer(scale[active], scale[redundant])
        )
        weights[np.abs(weights) < 1e-6] = 0.0
        crosses = ((weights != 0) & (owner[active, None] != owner[redundant])).any(axis=0)
        harmful = np.flatnonzero(crosses | suspect[redundant])
        directions = np.zeros((len(harmful), len(owner)))
        directions[:, active] = weights[:, harmful].T / scale[active]
        directions[np.arange(len(harmful)), redundant[harmful]] = -1 / scale[redundant[harmful]]
    return Identification(
        active, redundant, sparse.csr_array(directions), np.isin(np.arange(len(owner)), active)
    )


def _structurally_independent(gram: Floats, order: Ints, is_group: Flags) -> Flags:
    """With more columns than rows, rank says nothing. Drop what repeats the groups or one other column."""
    keep = np.ones(len(order), dtype=bool)
    keep[is_group] = independent_columns(gram, order[is_group], _TOLERANCE)
    groups, others = order[is_group & keep], order[~is_group]
    across = gram[np.ix_(groups, others)]
    left = gram[np.ix_(others, others)] - across.T @ np.linalg.solve(gram[np.ix_(groups, groups)], across)
    varies = left.diagonal() > _TOLERANCE * gram.diagonal()[others]
    scale = np.sqrt(np.where(varies, left.diagonal(), np.inf))
    repeats = np.triu(np.abs(left) > (1 - _TOLERANCE) * np.outer(scale, scale), 1).any(axis=0)
    keep[~is_group] = varies & ~repeats
    return keep


def removal_warnings(
    moment: Moment,
    identification: Identification,
    panel: Panel,
    dictionary: Dictionary,
    residuals: Residuals,
) -> list[Notice]:
    """Warn of the terms that were removed as collinear, and of main effects that have no residual left."""
    modifiers, warnings = moment.modifiers, []
    repeated = np.flatnonzero(np.isin(moment.position, identification.redundant).any(axis=0))
    terms = [
        *(modifiers.terms[j] for j in repeated),
        *(n for n in modifiers.continuous if panel.spreads[n].is_constant),
    ]
    if terms:
        message = (
            f"These terms are constant or repeat others, and were removed: {name_some(terms)}. The terms "
            "they repeat carry their effect. Check model.heterogeneity and model.treatment."
        )
        warnings.append(Notice("redundant_terms", message))
    absorbed = [
        modifiers.terms[t.modifier]
        for t, gone in zip(dictionary.targets, residuals.vanished, strict=True)
        if gone and t.treatment == MAIN_EFFECT
    ]
    if absorbed:
        by_effects = dictionary.unit_effects.absorbs_constants
        cause = f"The {'unit effects' if by_effects else 'controls'} leave no residual"
        message = (
            f"{cause} of {name_some(absorbed)}, so the group Lasso has no main effect for them and selects "
            "their interactions alone. For modifiers that are constant in time, model.unit_effects: sparse "
            "or none suits it."
        )
        warnings.append(Notice("absorbed_main_effects", message))
    return warnings
