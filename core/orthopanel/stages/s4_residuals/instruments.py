"""Combines several instruments into the one that predicts the treatment best.

    Z̃ = Σ_j π_j · Z̃_j ≈ E[P | Z, X] − E[P | X]

Each fold's π is the regression of V̂ on the instruments' residuals in other folds.
"""

import numpy as np

from orthopanel._base.arrays import Floats
from orthopanel.design.kernels import add_grouped_products
from orthopanel.design.splits import Split
from orthopanel.stages.s4_residuals.predicting import HeldOutRows

_COLLINEAR = 1e-10


def products_by_fold(rows: HeldOutRows, names: list[str], folds: int) -> Floats:
    """Folds × names × names: Σ w · the products of their residuals."""
    values, every = np.array([rows.residuals[name] for name in names]), np.arange(len(names))
    out = np.zeros((folds, len(names), len(names)))
    add_grouped_products(
        out, rows.fold.astype(np.int32), rows.arrays.weighted(values), every, values, every, True
    )
    return out


def instrument_weights(products: Floats, split: Split, treatments: int) -> Floats:
    """Folds × instruments × treatments, from `products_by_fold` of the treatments and then the instruments.

    If two folds each learnt from the other, the noise in weak instruments' π would correlate their scores. So
    a fold learns only from the half of the others that follow it, going round.
    """
    count = products.shape[1] - treatments
    if count <= treatments:
        # With one instrument for each treatment, every way to combine them gives the same estimate.
        return np.tile(np.eye(count, treatments), (split.count, 1, 1))
    every = np.arange(split.count)
    steps = (every - every[:, None]) % split.count
    follows = (2 * steps < split.count) | ((2 * steps == split.count) & (every > every[:, None]))
    trains = split.trains_whole & (products[:, 0, 0] > 0)
    weights = []
    for fold in every:
        chosen = next(
            each for each in (trains[fold] & follows[fold], trains[fold], every != fold) if each.any()
        )
        total = products[chosen].sum(axis=0)
        scale = np.sqrt(np.maximum(total.diagonal()[treatments:], 1e-300))[:, None]
        squares, with_treatments = total[treatments:, treatments:], total[treatments:, :treatments]
        solution = np.linalg.lstsq(squares / (scale * scale.T), with_treatments / scale, rcond=_COLLINEAR)
        weights.append(solution[0] / scale)
    return np.array(weights)
