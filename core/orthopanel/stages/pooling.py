"""Combines the rounds of repeated cross-fitting."""

import numpy as np

from orthopanel.arrays import Floats
from orthopanel.config.models import Inference
from orthopanel.inference.tables import Pooled
from orthopanel.stages.debias import DebiasedRound
from orthopanel.stages.second_stage import Estimates


def pool_rounds(
    fits: list[Estimates], debiased: list[DebiasedRound], covariances: list[Floats], settings: Inference
) -> Pooled:
    """The mean over rounds, with their spread about it added to their mean covariance."""
    estimates = np.array([each.estimate for each in debiased])
    covariance = covariances[0]
    if len(estimates) > 1:
        spread = estimates - estimates.mean(axis=0)
        covariance = sum(covariances, spread.T @ spread) / len(estimates)
    ols = [each.ols for each in fits if each.ols is not None]
    return Pooled(
        lasso=np.mean([each.lasso for each in fits], axis=0),
        ols=np.mean(ols, axis=0) if len(ols) == len(estimates) else None,
        estimate=estimates.mean(axis=0),
        covariance=covariance,
        settings=settings,
    )
