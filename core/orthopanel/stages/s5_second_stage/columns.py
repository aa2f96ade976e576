"""The columns of V: which there are, which can be used, and what is said about the others."""

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.notices import Notice, name_some
from orthopanel.config.models import SecondStage
from orthopanel.design.dictionary import MAIN_EFFECT, Dictionary
from orthopanel.design.layout import Factor, LayoutBuilder, Variable
from orthopanel.design.moment import Moment, residual_key
from orthopanel.errors import DataError
from orthopanel.solvers.selection import Columns
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s4_residuals import Residuals
from orthopanel.stages.s5_second_stage.identification import Identification, identify


def build_moment(panel: Panel, dictionary: Dictionary, residuals: Residuals) -> Moment:
    """V is each treatment's residual times K; under the group Lasso, each target's own residual."""
    modifiers, builder = dictionary.modifiers, LayoutBuilder()
    position = np.full((len(panel.roles.treatments), modifiers.size), -1)
    main_effect_position = np.full(modifiers.size, -1)
    equations: dict[str, int | None] = {}
    for target in dictionary.targets:
        residual, is_main = Variable((residual_key(target.name),), (0.0,)), target.treatment == MAIN_EFFECT
        equations[target.name] = None if is_main else target.treatment
        places = main_effect_position if is_main else position[target.treatment]
        if dictionary.expanded:
            places[target.modifier] = builder.term(residual, Factor()).start
        else:
            places[:] = np.where(modifiers.coded, builder.size + np.arange(modifiers.size), -1)
            for modifier, factor in modifiers.pairs:
                builder.term(residual.times(modifier), factor)
    builder.term(Variable((residual_key(panel.roles.outcome),), (0.0,)), Factor())
    return Moment(
        modifiers=modifiers,
        layout=builder.build(),
        position=position,
        main_effect_position=main_effect_position,
        equations=equations | {panel.roles.outcome: None},
        unusable=residuals.unusable > 0,
        reader=panel.reader(
            [*modifiers.continuous, *filter(None, [panel.roles.average_by])], modifiers.starts
        ),
        in_source_order=panel.timeline is None,
        by_leaves=dictionary.by_leaves,
        instruments=panel.roles.instruments,
    )


def column_roles(moment: Moment, active: Ints, settings: SecondStage) -> Columns:
    """The baseline effects go unpenalised. The group Lasso's groups are the columns of K."""
    is_free = np.isin(active, moment.position[:, 0]) & (not settings.penalize_all)
    groups, position = None, moment.all_positions
    if settings.estimator == "group_lasso":
        groups = np.zeros(moment.layout.size, dtype=np.int64)
        groups[position[position >= 0]] = np.nonzero(position >= 0)[1]
    return Columns(moment.outcome_column, active[is_free], active[~is_free], groups)


def require_live_rows(treatments: list[str], live: Flags) -> None:
    """`live` is treatments × levels: whether any row has an effect."""
    for name, has_rows in zip(treatments, live[:, 0], strict=True):
        if not has_rows:
            raise DataError(
                f"In every group, '{name}' never varies or is fitted exactly by the controls. "
                "Use coarser groups in model.heterogeneity, or fewer model.controls."
            )


def usable_columns(
    products: Floats,
    moment: Moment,
    live: Flags,
    panel: Panel,
    dictionary: Dictionary,
    residuals: Residuals,
    rows: int,
) -> Identification:
    """Those with variation of their own."""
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
    return identify(products, order, modifier < modifiers.first_continuous, owner, suspect[owner], rows)


def removal_warnings(
    moment: Moment,
    identification: Identification,
    panel: Panel,
    dictionary: Dictionary,
    residuals: Residuals,
    folds: FoldPlan,
) -> list[Notice]:
    """The terms that repeat others, and the main effects of which no residual is left."""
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
        by_effects = folds.unit_effects in ("local", "fixed")
        cause = f"The {'unit effects' if by_effects else 'controls'} leave no residual"
        message = (
            f"{cause} of {name_some(absorbed)}, so the group Lasso has no main effect for them and selects "
            "their interactions alone. For modifiers that are constant in time, model.unit_effects: sparse "
            "or none suits it."
        )
        warnings.append(Notice("absorbed_main_effects", message))
    return warnings
