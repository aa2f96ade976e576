"""Combines the rounds of cross-fitting."""

import numpy as np

from orthopanel._base.arrays import Floats
from orthopanel.config.models import Inference
from orthopanel.effects.covariance import Covariance, DenseCovariance
from orthopanel.effects.leaf_covariance import LeafCovariance
from orthopanel.effects.leaf_weights import LeafCoding
from orthopanel.effects.tables import Pooled
from orthopanel.stages.s7_bands.earlier import EarlierStages
from orthopanel.stages.s7_bands.variance.assembly import RoundVariance


def pool_rounds(
    earlier: EarlierStages, variances: list[RoundVariance], coding: LeafCoding | None, settings: Inference
) -> Pooled:
    """The mean over rounds, with their spread about it added to their mean covariance."""
    fits = earlier.second_stage.rounds
    estimates = np.array([each.estimate for each in earlier.debiased.rounds])
    spread = (estimates - estimates.mean(axis=0)) / np.sqrt(len(fits))

    def mean(betas: list[Floats] | Floats) -> Floats:
        return coding.extended(np.mean(betas, axis=0)) if coding else np.mean(betas, axis=0)

    ols = [each.ols for each in fits if each.ols is not None]
    covariance = _mean_covariance(variances, spread, coding)
    return Pooled(
        mean([each.lasso for each in fits]),
        mean(ols) if len(ols) == len(fits) else None,
        mean(estimates),
        covariance,
        settings,
    )


def _mean_covariance(variances: list[RoundVariance], spread: Floats, coding: LeafCoding | None) -> Covariance:
    parts = [(each.correction / len(variances), each.sandwich.covariance) for each in variances]
    if coding is None:
        matrices = (share * each.matrix for share, each in parts if isinstance(each, DenseCovariance))
        return DenseCovariance(sum(matrices, spread.T @ spread))
    roots = [np.sqrt(share) * each.roots[0] for share, each in parts if isinstance(each, LeafCovariance)]
    return LeafCovariance(coding, [*roots, coding.membership @ spread.T] if len(roots) > 1 else roots)
