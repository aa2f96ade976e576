"""Pointwise intervals, simultaneous bands and step-down p-values for one family of estimates.

Given the data, a Gaussian multiplier bootstrap is a draw from N(0, Σ̂). Σ̂ is factored to its rank, which
is at most the number of clusters, so each draw takes min(clusters, estimates) multipliers. Student's t
enters row by row, through tail probabilities, since each row has its own degrees of freedom.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import lapack

from orthopanel._base.arrays import Floats

_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Family:
    p_value: Floats
    p_adjusted: Floats
    # Half-widths, in standard errors.
    pointwise: Floats
    simultaneous: Floats


def critical_value(tail: float | Floats, freedom: Floats) -> Floats:
    """The two-sided quantile of Student's t; infinite degrees of freedom give the normal's."""
    finite = np.isfinite(freedom)
    return -np.where(
        finite, special.stdtrit(np.where(finite, freedom, 1.0), tail / 2), special.ndtri(tail / 2)
    )


def two_sided_p(statistic: Floats, freedom: Floats) -> Floats:
    """2 · P(T > |statistic|) under Student's t; infinite degrees of freedom give the normal's."""
    finite = np.isfinite(freedom)
    return 2 * np.where(
        finite,
        special.stdtr(np.where(finite, freedom, 1.0), -np.abs(statistic)),
        special.ndtr(-np.abs(statistic)),
    )


def infer_family(
    statistic: Floats, covariance: Floats, freedom: Floats, level: float, draws: int, seed: int
) -> Family:
    """The band from the `level` quantile of max_j |Z_j|, and Romano and Wolf's step-down p-values."""
    count = len(statistic)
    p_value = two_sided_p(statistic, freedom)
    # Ordered by evidence, so that neither labels nor the order of rows can change a draw.
    order = np.lexsort((-np.round(np.abs(statistic), 7), np.round(np.log(np.maximum(p_value, 1e-300)), 7)))
    root = _correlation_root(covariance[np.ix_(order, order)])
    observed = -special.ndtri(p_value[order] / 2)
    maxima, exceeded = np.empty(draws), np.zeros(count)
    step = max(1, _CELLS_AT_ONCE // count)
    for start in range(0, draws, step):
        size = min(step, draws - start)
        multipliers = np.random.default_rng([seed, start]).standard_normal((root.shape[1], size))
        # Row i becomes the largest statistic among the hypotheses still standing at step i.
        remaining = np.abs(root @ multipliers)
        for row in range(count - 2, -1, -1):
            np.maximum(remaining[row], remaining[row + 1], out=remaining[row])
        maxima[start : start + size] = remaining[0]
        exceeded += np.count_nonzero(remaining >= observed[:, None], axis=1)

    # Simulation noise is held between the two bounds that are known: no correction, and Šidák's.
    ranked = p_value[order]
    with np.errstate(divide="ignore"):
        sidak = -np.expm1(np.arange(count, 0, -1) * np.log1p(-ranked))
    p_adjusted = np.empty(count)
    p_adjusted[order] = np.maximum.accumulate(
        np.maximum(np.minimum((exceeded + 1) / (draws + 1), sidak), ranked)
    )
    tail = float(np.clip(2 * special.ndtr(-np.quantile(maxima, level)), 1 - level ** (1 / count), 1 - level))
    return Family(p_value, p_adjusted, critical_value(1 - level, freedom), critical_value(tail, freedom))


def _correlation_root(covariance: Floats) -> Floats:
    """R with RR′ the correlation matrix, by pivoted Cholesky. A slight tilt decides ties between pivots."""
    count = len(covariance)
    tilt = 1 + 0.01 * np.arange(count, 0, -1) / count
    scale = tilt / np.sqrt(covariance.diagonal())
    factor, pivots, rank, _ = lapack.dpstrf(covariance * np.outer(scale, scale), tol=1e-9, lower=True)
    root = np.empty((count, rank))
    root[pivots - 1] = np.tril(factor[:, :rank])
    return root / tilt[:, None]


def line_band(angle: Floats, freedom: Floats, level: float) -> Floats:
    """The critical value of a uniform band for a line whose standardised estimate turns through `angle`.

    Hotelling's tube formula: P(sup |Z| > c) ≤ angle / π · exp(−c² / 2) + 2 Φ(−c).
    """
    low, high = np.zeros(len(angle)), np.full(len(angle), 40.0)
    for _ in range(50):
        middle = (low + high) / 2
        too_low = angle / np.pi * np.exp(-(middle**2) / 2) + 2 * special.ndtr(-middle) > 1 - level
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return critical_value(2 * special.ndtr(-high), freedom)
