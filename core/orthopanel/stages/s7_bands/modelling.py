"""Keeps what `predict` and `price` need of the last stage."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel.design.leaves import is_one_tree
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.covariance import Covariance, Root
from orthopanel.effects.effect_model import EffectModel, JointErrors
from orthopanel.effects.functionals import CoefficientMap, Functionals
from orthopanel.effects.tables import Pooled
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s5_second_stage import SecondStageFit
from orthopanel.stages.s7_bands.responses import LastingEffects


def effect_model(
    mapping: CoefficientMap,
    families: dict[str, Functionals],
    adjustments: dict[str, Adjustment],
    pooled: Pooled,
    second_stage: SecondStageFit,
    panel: Panel,
    warnings: pl.Series,
) -> EffectModel:
    """Gather β̂, its covariance and its adjustments into the model that gives any row's effect and error.

    A tree of many groups keeps each group's variance in place of the whole covariance. `warnings` has the
    codes for each row of the effects table.
    """
    position, slopes = mapping.position, len(mapping.modifiers.continuous)
    coded = position >= 0

    def by_column(of_effects: Any, of_coefficients: Any) -> Any:
        coefficients = of_coefficients.reshape(len(position), -1)
        return np.hstack(
            [of_effects.reshape(len(position), -1), coefficients[:, coefficients.shape[1] - slopes :]]
        )

    covariances = level_variances = None
    if _is_by_leaves(mapping):
        level_variances = pooled.covariance.variances(families["effects"].weights).reshape(len(position), -1)
    else:
        covariances = np.array([pooled.covariance.matrix(each) for each in _coefficients(mapping)])
    return EffectModel(
        treatments=mapping.treatments,
        modifiers=mapping.modifiers,
        hierarchy=panel.roles.hierarchy,
        beta=pooled.estimate[position] * coded,
        covariances=covariances,
        level_variances=level_variances,
        freedom=by_column(adjustments["effects"].dof, adjustments["coefficients"].dof),
        retained=by_column(adjustments["effects"].retained, adjustments["coefficients"].retained),
        dependence=by_column(adjustments["effects"].dependence, adjustments["coefficients"].dependence),
        known=by_column(families["effects"].known, families["coefficients"].known),
        level_weights=np.array([sums[:, [0]].toarray().ravel() for sums in second_stage.modifier_sums]),
        warnings=warnings.to_numpy().reshape(len(position), -1).tolist(),
        level=pooled.settings.level,
        small_sample=pooled.settings.small_sample,
    )


def joint_errors(
    mapping: CoefficientMap,
    effects: Functionals,
    pooled: Pooled,
    model: EffectModel,
    lasting: LastingEffects | None,
) -> JointErrors:
    """Gather the covariances that `model` lacks, which pricing needs for the error of a sum of effects.

    They are those across treatments, across many groups, and of any `lasting` responses.
    """
    covariance, roots = None, []
    if _is_by_leaves(mapping):
        roots = _roots(pooled.covariance, effects.weights)
    elif len(mapping.treatments) > 1:
        covariance = pooled.covariance.matrix(sparse.vstack(_coefficients(mapping), format="csr"))
    if lasting is None:
        return JointErrors(covariance, roots, [])
    if lasting.cells.by_leaves or mapping.modifiers.size == 1:
        return JointErrors(covariance, roots, _roots(lasting.covariance, lasting.of_effects))
    return JointErrors(
        covariance, roots, _roots(lasting.covariance, lasting.of_columns), _lasting_model(model, lasting)
    )


def _is_by_leaves(mapping: CoefficientMap) -> bool:
    """Whether a row's effect is its leaf's, so that the leaves' variances serve in place of Σ̂."""
    modifiers = mapping.modifiers
    return mapping.ends_with_overall and is_one_tree(modifiers.groupings, modifiers.continuous)


def _coefficients(mapping: CoefficientMap) -> list[sparse.csr_array]:
    """For each treatment, the matrix (columns of K × entries of β) that picks its coefficients out of β."""
    return [mapping.spread_out(each, sparse.eye_array(len(each), format="csr")) for each in mapping.position]


def _roots(covariance: Covariance, weights: sparse.csr_array) -> list[Root]:
    """The covariance's roots for the estimates in `weights`. Single precision suits correlations."""
    own = covariance.coding.on_parameters(weights).own
    tables = ((own @ root.table, root.way) for root in covariance.roots)
    return [
        Root.of(each.astype(np.float32) if isinstance(each, np.ndarray) else each, way)
        for each, way in tables
    ]


def _lasting_model(model: EffectModel, lasting: LastingEffects) -> EffectModel:
    """A copy of `model` for the lasting responses. Slopes take the overall effect's adjustment."""
    count, size = model.beta.shape

    def by_column(of_effects: Any) -> Any:
        of_effects = of_effects.reshape(count, -1)
        return np.hstack([of_effects, of_effects[:, :1].repeat(size - of_effects.shape[1], axis=1)])

    return replace(
        model,
        beta=(lasting.of_columns @ lasting.parameters).reshape(count, size),
        covariances=np.array(
            [lasting.covariance.matrix(lasting.of_columns[k * size : (k + 1) * size]) for k in range(count)]
        ),
        freedom=np.minimum(by_column(lasting.adjustment.dof), model.freedom),
        dependence=by_column(lasting.adjustment.dependence),
        known=by_column(lasting.known) & model.known,
    )
