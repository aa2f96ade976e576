"""Penalty levels, all on one scale: λ in (1 / 2n) Σ residual² + λ Σ loading_j |β_j|, as in glmnet.

The paper's three formulas are converted here and nowhere else.
"""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist

import numpy as np

# Belloni, Chen, Chernozhukov and Hansen's margin over the largest score that noise would produce.
PLUGIN_MARGIN = 1.1
_ROWS_PER_FALSE_SELECTION = 500
_LARGEST_TAIL = 0.035
_PATH_STEP = 0.75
_PATIENCE = 4


def plugin_error_rate(rows: float) -> float:
    """γ = 0.1 / ln n: the chance that noise alone selects any column."""
    return 0.1 / math.log(max(rows, 3.0))


def plugin_penalty(noise: float, rows: float, candidates: int) -> float:
    """λ = 1.1 · σ · Φ⁻¹(1 − γ / 2p) / √n, for noise σ, n rows and p candidate columns."""
    quantile = -NormalDist().inv_cdf(plugin_error_rate(rows) / (2 * max(candidates, 1)))
    return PLUGIN_MARGIN * quantile * noise / math.sqrt(rows)


def lenient_plugin_penalty(noise: float, rows: float, candidates: int) -> float:
    """The plug-in level for a first stage, where a missed control costs more than a needless one.

    A control missed in both equations biases the effect; a needless one adds a share 1 / n of variance.
    So the level allows one false selection in every 500 rows, down to about two standard errors.
    """
    tail = max(plugin_error_rate(rows), rows / _ROWS_PER_FALSE_SELECTION) / (2 * max(candidates, 1))
    return PLUGIN_MARGIN * -NormalDist().inv_cdf(min(tail, _LARGEST_TAIL)) * noise / math.sqrt(rows)


def paper_first_stage_penalty(
    constant: float, rows: int, training_rows: float, columns: int, units: int
) -> float:
    """Return the paper's first-stage penalty on this module's scale, for C = `constant`.

    The paper adds 2λ‖δ‖₁ to a plain sum of squares over the `training_rows`, with λ = C √(NT log³(d_X + N)).
    NT is `rows`, d_X is `columns` and N is `units`.
    """
    return constant * math.sqrt(rows * math.log(columns + units) ** 3) / training_rows


def paper_second_stage_penalty(constant: float, rows: float, columns: int) -> float:
    """Return the paper's second-stage penalty on this module's scale, for C = `constant`.

    The paper adds λ‖β‖₁ to the mean square, with λ = C √(log d / NT) for d `columns` and NT `rows`.
    """
    return 0.5 * constant * math.sqrt(math.log(columns) / rows)


def paper_clime_penalty(constant: float, rows: float, columns: int) -> float:
    """Return the paper's CLIME penalty, C √(log³(d² log NT) log NT / NT), for d `columns` and NT `rows`."""
    log_rows = math.log(max(rows, 3.0))
    return constant * math.sqrt(math.log(columns**2 * log_rows) ** 3 * log_rows / rows)


def cross_validated_penalty(largest: float, wide: bool, losses: Sequence[Callable[[float], float]]) -> float:
    """Return the penalty with the least total validation loss, on a path down from `largest`.

    `losses` has a function for each fold, from a penalty to its loss. Each is called with falling penalties,
    so it can start from its last fit. If the problem is `wide`, with more columns than rows, the path ends
    earlier, before fits interpolate.
    """
    steps = math.ceil(math.log(1e-2 if wide else 1e-4) / math.log(_PATH_STEP))
    path = largest * _PATH_STEP ** np.arange(steps + 1)
    best, least = 0, math.inf
    for position, penalty in enumerate(path):
        loss = sum(each(float(penalty)) for each in losses)
        if loss < least * (1 - 1e-9):
            best, least = position, loss
        elif position - best >= _PATIENCE and loss > least * (1 + 1e-4):
            break
    return float(path[best])
