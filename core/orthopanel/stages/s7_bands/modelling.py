"""Keeps what `predict` and `price` need of the last stage."""

from typing import Any

import numpy as np
import polars as pl

from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.covariance import DenseCovariance
from orthopanel.effects.effect_model import EffectModel, JointErrors, Root
from orthopanel.effects.functionals import CoefficientMap, Functionals
from orthopanel.effects.leaf_covariance import LeafCovariance
from orthopanel.effects.leaf_weights import Table
from orthopanel.effects.tables import Pooled
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s5_second_stage import SecondStageFit


def effect_model(
    mapping: CoefficientMap,
    families: dict[str, Functionals],
    adjustments: dict[str, Adjustment],
    pooled: Pooled,
    second_stage: SecondStageFit,
    panel: Panel,
    warnings: pl.Series,
) -> EffectModel:
    """Many groups keep only each one's variance."""
    position, slopes = mapping.position, len(mapping.modifiers.continuous)
    coded = position >= 0

    def by_column(of_effects: Any, of_coefficients: Any) -> Any:
        coefficients = of_coefficients.reshape(len(position), -1)
        return np.hstack(
            [of_effects.reshape(len(position), -1), coefficients[:, coefficients.shape[1] - slopes :]]
        )

    covariances = level_variances = None
    if isinstance(pooled.covariance, DenseCovariance):
        matrix = pooled.covariance.matrix
        covariances = np.array(
            [matrix[np.ix_(p, p)] * np.outer(c, c) for p, c in zip(position, coded, strict=True)]
        )
    else:
        level_variances = pooled.covariance.variances(families["effects"].weights).reshape(len(position), -1)
    return EffectModel(
        treatments=mapping.treatments,
        modifiers=mapping.modifiers,
        hierarchy=panel.roles.hierarchy,
        beta=pooled.estimate[position] * coded,
        covariances=covariances,
        level_variances=level_variances,
        freedom=by_column(adjustments["effects"].freedom, adjustments["coefficients"].freedom),
        retained=by_column(adjustments["effects"].retained, adjustments["coefficients"].retained),
        dependence=by_column(adjustments["effects"].dependence, adjustments["coefficients"].dependence),
        known=by_column(families["effects"].known, families["coefficients"].known),
        level_weights=np.array([sums[:, [0]].toarray().ravel() for sums in second_stage.modifier_sums]),
        warnings=warnings.to_numpy().reshape(len(position), -1).tolist(),
        level=pooled.settings.level,
        small_sample=pooled.settings.small_sample,
    )


def joint_errors(
    mapping: CoefficientMap, effects: Functionals, pooled: Pooled, lasting_roots: list[Table]
) -> JointErrors:
    covariance, roots, position = None, [], mapping.position.ravel()
    if isinstance(pooled.covariance, LeafCovariance):
        on_leaves = pooled.covariance.coding.on_leaves(effects.weights).own
        roots = [on_leaves @ root for root in pooled.covariance.roots]
    elif isinstance(pooled.covariance, DenseCovariance) and len(mapping.treatments) > 1:
        covariance = pooled.covariance.matrix[np.ix_(position, position)] * np.outer(
            position >= 0, position >= 0
        )
    return JointErrors(
        covariance, [_stored(each) for each in roots], [_stored(each) for each in lasting_roots]
    )


def _stored(root: Table) -> Root:
    """Only correlations are taken from it, so single precision is ample."""
    return Root(root.astype(np.float32), None) if isinstance(root, np.ndarray) else Root(None, root)
