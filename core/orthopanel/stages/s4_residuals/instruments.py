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
    if count < treatments or count == 1:
        return np.tile(np.eye(count, treatments), (split.count, 1, 1))
    if count == treatments:
        # One invertible π for all folds changes no estimate, so it may come from all rows. It pairs each
        # treatment with its own predictor, which counts in a group where another treatment has no effect.
        return np.tile(_regress(products.sum(axis=0), treatments), (split.count, 1, 1))
    every = np.arange(split.count)
    steps = (every - every[:, None]) % split.count
    follows = (2 * steps < split.count) | ((2 * steps == split.count) & (every > every[:, None]))
    trains = split.trains_whole & (products[:, 0, 0] > 0)
    weights = []
    for fold in every:
        chosen = next(
            each for each in (trains[fold] & follows[fold], trains[fold], every != fold) if each.any()
        )
        weights.append(_regress(products[chosen].sum(axis=0), treatments))
    return np.array(weights)


def _regress(products: Floats, treatments: int) -> Floats:
    """Instruments × treatments: π = (Σ w · Z̃Z̃′)⁺ Σ w · Z̃V̂′, solved on the correlation scale."""
    scale = np.sqrt(np.maximum(products.diagonal()[treatments:], 1e-300))[:, None]
    squares, with_treatments = products[treatments:, treatments:], products[treatments:, :treatments]
    return np.linalg.lstsq(squares / (scale * scale.T), with_treatments / scale, rcond=_COLLINEAR)[0] / scale
