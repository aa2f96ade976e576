"""Which columns of V the second stage can use, and what it says about the others."""

import numpy as np

from orthopanel.arrays import Flags, Floats
from orthopanel.design.identification import Identification, identify
from orthopanel.errors import DataError
from orthopanel.notices import Notice, name_some
from orthopanel.stages.dictionary import Dictionary
from orthopanel.stages.folds import Folds
from orthopanel.stages.panel import Panel
from orthopanel.stages.residual_rows import ResidualDesign
from orthopanel.stages.residuals import Residuals


def usable_columns(
    products: Floats,
    design: ResidualDesign,
    live: Flags,
    panel: Panel,
    dictionary: Dictionary,
    residuals: Residuals,
    rows: int,
) -> Identification:
    modifiers, position = design.modifiers, design.position
    for name, has_rows in zip(panel.roles.treatments, live[:, 0], strict=True):
        if not has_rows:
            raise DataError(
                f"In every group, '{name}' never varies or is fitted exactly by the controls. "
                "Use coarser groups in model.heterogeneity, or fewer model.controls."
            )
    usable = position >= 0
    usable[:-1, : modifiers.first_continuous] &= live
    usable[:, modifiers.first_continuous :] &= [
        not panel.spreads[name].is_constant for name in modifiers.continuous
    ] or True
    for target, gone in zip(dictionary.targets, residuals.vanished, strict=True):
        usable[target.treatment, target.modifier] &= not gone
    usable &= products.diagonal()[position] > 0
    order = position[:, modifiers.priority][usable[:, modifiers.priority]]
    owner, modifier = np.zeros((2, design.size), dtype=np.int64)
    owner[position[usable]], modifier[position[usable]] = np.nonzero(usable)
    # Coefficients are differences from the left-out level, so they are unknown if its effect is.
    suspect = np.zeros(len(position), dtype=bool)
    for grouping, left_out in zip(modifiers.groupings, modifiers.left_out, strict=True):
        alive = live[:, modifiers.starts[grouping.name] :][:, : grouping.size]
        for treatment, flags in enumerate(alive):
            suspect[treatment] |= np.isin(grouping.parents[left_out & ~flags], grouping.parents[flags]).any()
    return identify(products, order, modifier < modifiers.first_continuous, owner, suspect[owner], rows)


def removal_warnings(
    design: ResidualDesign,
    identification: Identification,
    panel: Panel,
    dictionary: Dictionary,
    residuals: Residuals,
    folds: Folds,
) -> list[Notice]:
    modifiers, warnings = design.modifiers, []
    repeated = np.flatnonzero(np.isin(design.position[:-1], identification.redundant).any(axis=0))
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
        if gone and t.treatment < 0
    ]
    if absorbed:
        cause = (
            "Fixed unit effects leave no residual"
            if folds.unit_effects == "fixed"
            else "The controls leave no residual"
        )
        message = (
            f"{cause} of {name_some(absorbed)}, so the group Lasso has no main effect for them and selects "
            "their interactions alone. For modifiers that are constant in time, model.unit_effects: sparse "
            "or none suits it."
        )
        warnings.append(Notice("absorbed_main_effects", message))
    return warnings
