"""Pointwise intervals, simultaneous bands and step-down p-values for families of estimates.

Given the data, a Gaussian multiplier bootstrap is a draw from N(0, Σ̂). Student's t enters row by row,
through tail probabilities, since each row has its own degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from orthopanel._base.arrays import Floats, Ints
from orthopanel.effects.covariance import Covariance


@dataclass(frozen=True)
class Statistics:
    """One family's t statistics, their rows' weights on β, and their degrees of freedom."""

    statistic: Floats
    weights: sparse.csr_array
    freedom: Floats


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


def infer_families(
    asked: Sequence[Statistics], covariance: Covariance, level: float, draws: int, seed: int
) -> list[Family]:
    """Each one's band from the `level` quantile of max_j |Z_j|, and Romano and Wolf's step-down p-values."""
    p_values = [two_sided_p(each.statistic, each.freedom) for each in asked]
    # Ordered by evidence, so that neither labels nor the order of rows can change a draw.
    orders = [
        np.lexsort((-np.round(np.abs(each.statistic), 7), np.round(np.log(np.maximum(p_value, 1e-300)), 7)))
        for each, p_value in zip(asked, p_values, strict=True)
    ]
    ranked = [
        (each.weights[order], -special.ndtri(p_value[order] / 2))
        for each, p_value, order in zip(asked, p_values, orders, strict=True)
    ]
    simulated = covariance.simulate(ranked, draws, seed)
    return [
        _family(each.freedom, p_value, order, *drawn, level)
        for each, p_value, order, drawn in zip(asked, p_values, orders, simulated, strict=True)
    ]


def _family(
    freedom: Floats, p_value: Floats, order: Ints, maxima: Floats, exceeded: Floats, level: float
) -> Family:
    """Simulation noise is held between the two bounds that are known: no correction, and Šidák's."""
    count, ranked = len(order), p_value[order]
    with np.errstate(divide="ignore"):
        sidak = -np.expm1(np.arange(count, 0, -1) * np.log1p(-ranked))
    p_adjusted = np.empty(count)
    p_adjusted[order] = np.maximum.accumulate(
        np.maximum(np.minimum((exceeded + 1) / (len(maxima) + 1), sidak), ranked)
    )
    tail = float(np.clip(2 * special.ndtr(-np.quantile(maxima, level)), 1 - level ** (1 / count), 1 - level))
    return Family(p_value, p_adjusted, critical_value(1 - level, freedom), critical_value(tail, freedom))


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
