"""Pointwise intervals, simultaneous bands and step-down p-values for families of estimates.

Given the data, a Gaussian multiplier bootstrap is a draw from N(0, Σ̂). Student's t enters row by row,
through tail probabilities, since each row has its own degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse, special

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel
from orthopanel.config.models import Inference
from orthopanel.design.block_diagonal import repeatable_root
from orthopanel.effects.covariance import Covariance

INFERRED = ("std_error", "p_value", "p_adjusted", "ci_low", "ci_high", "band_low", "band_high")
# A family's weights, and its observed |Z|, strongest first.
_Ranked: TypeAlias = tuple[sparse.csr_array, Floats]
# Draws are made in batches of about this many numbers.
_NUMBERS_AT_ONCE = 2_000_000
# With many groups, enough to keep a matrix product busy. A million parameters then take 1 GB.
_DRAWS_AT_ONCE = 256


@dataclass(frozen=True)
class Statistics:
    """One family's t statistics, their rows' weights on β, and their degrees of freedom."""

    statistic: Floats
    weights: sparse.csr_array
    dof: Floats


@dataclass(frozen=True)
class Family:
    """The p-values and critical values of estimates that are tested together, with an entry for each."""

    p_value: Floats
    p_adjusted: Floats
    # Half-widths, in standard errors.
    pointwise: Floats
    simultaneous: Floats

    def columns(self, estimate: Floats, error: Floats) -> dict[str, Floats]:
        """Return the columns `INFERRED` of a result table, from the estimates and their standard errors."""
        ends = (
            estimate + sign * half * error for half in (self.pointwise, self.simultaneous) for sign in (-1, 1)
        )
        return dict(zip(INFERRED, (error, self.p_value, self.p_adjusted, *ends), strict=True))


def critical_value(tail: float | Floats, dof: Floats) -> Floats:
    """Return the c with P(|T| > c) = `tail` under Student's t, or the normal where `dof` is infinite."""
    finite = np.isfinite(dof)
    return -np.where(finite, special.stdtrit(np.where(finite, dof, 1.0), tail / 2), special.ndtri(tail / 2))


def two_sided_p(statistic: Floats, dof: Floats) -> Floats:
    """2 · P(T > |statistic|) under Student's t; infinite degrees of freedom give the normal's."""
    finite = np.isfinite(dof)
    return 2 * np.where(
        finite,
        special.stdtr(np.where(finite, dof, 1.0), -np.abs(statistic)),
        special.ndtr(-np.abs(statistic)),
    )


def infer_families(
    asked: Sequence[Statistics], covariance: Covariance, level: float, draws: int, seed: int
) -> list[Family]:
    """Compute p-values and critical values for each family of estimates, from `draws` bootstrap draws.

    A family's simultaneous band comes from the `level` quantile of max_j |Z_j| over its estimates. Its
    adjusted p-values are Romano and Wolf's step-down ones.
    """
    p_values = [two_sided_p(each.statistic, each.dof) for each in asked]
    # Ordered by evidence, so that neither labels nor the order of rows can change a draw.
    orders = [
        np.lexsort((-np.round(np.abs(each.statistic), 7), np.round(np.log(np.maximum(p_value, 1e-300)), 7)))
        for each, p_value in zip(asked, p_values, strict=True)
    ]
    ranked = [
        (each.weights[order], -special.ndtri(p_value[order] / 2))
        for each, p_value, order in zip(asked, p_values, orders, strict=True)
    ]
    if covariance.coding.shares.shape[0]:
        simulated = _draw_by_clusters(ranked, covariance.without_overlap, draws, seed)
    else:
        simulated = [
            _draw_exactly(covariance.matrix(weights), observed, draws, seed) for weights, observed in ranked
        ]
    families = []
    for each, p_value, order, (maxima, exceeded) in zip(asked, p_values, orders, simulated, strict=True):
        p_adjusted, remaining = np.empty(len(order)), np.arange(len(order), 0, -1)
        p_adjusted[order] = np.maximum.accumulate(_adjusted_p(p_value[order], exceeded, draws, remaining))
        tail = _band_tail(np.quantile(maxima, level), len(order), level)
        families.append(
            Family(
                p_value,
                p_adjusted,
                critical_value(1 - level, each.dof),
                critical_value(tail, each.dof),
            )
        )
    return families


def infer_paths(statistic: Floats, dof: Floats, covariance: Floats, settings: Inference) -> Family:
    """Many small families at once: a band and adjusted p-values over the horizons of each path.

    `statistic` and `dof` are paths × horizons, and `covariance` has one more axis of horizons. A
    statistic of NaN is in no family.
    """
    p_value, usable, level = two_sided_p(statistic, dof), ~np.isnan(statistic), settings.level
    scale = usable / np.sqrt(np.maximum(np.einsum("phh->ph", covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance * scale[:, :, None] * scale[:, None, :])
    # The symmetric root, since eigenvectors' signs turn on rounding.
    roots = (vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :]) @ vectors.transpose(0, 2, 1)
    normals = np.random.default_rng(settings.seed).standard_normal((usable.shape[1], settings.draws))
    observed = -special.ndtri(p_value / 2)
    quantiles, exceeded = np.empty((len(roots), 1)), np.empty(observed.shape)
    step = max(_NUMBERS_AT_ONCE // 4 // normals.size, 1)
    for place in (slice(start, start + step) for start in range(0, len(roots), step)):
        maxima = np.abs(roots[place] @ normals).max(axis=1)
        quantiles[place, 0] = np.quantile(maxima, level, axis=1)
        exceeded[place] = (maxima[:, None, :] >= observed[place, :, None]).sum(axis=2)
    size = np.maximum(usable.sum(axis=1, keepdims=True), 1)
    return Family(
        p_value,
        _adjusted_p(p_value, exceeded, settings.draws, size),
        critical_value(1 - level, dof),
        critical_value(_band_tail(quantiles, size, level), dof),
    )


def _adjusted_p(p_value: Floats, exceeded: Floats, draws: int, tests: Ints) -> Floats:
    """Return the share of draws that exceed each statistic, kept between its p-value and Šidák's bound."""
    with np.errstate(divide="ignore"):
        sidak = -np.expm1(tests * np.log1p(-p_value))
    return np.maximum(np.minimum((exceeded + 1) / (draws + 1), sidak), p_value)


def _band_tail(quantile: float | Floats, tests: int | Ints, level: float) -> Floats:
    """Turn a quantile of max |Z| into each row's tail probability, kept between Šidák's and 1 − level."""
    return np.clip(2 * special.ndtr(-quantile), 1 - level ** (1 / tests), 1 - level)


def line_band(angle: Floats, dof: Floats, level: float) -> Floats:
    """The critical value of a uniform band for a line whose standardised estimate turns through `angle`.

    Hotelling's tube formula: P(sup |Z| > c) ≤ angle / π · exp(−c² / 2) + 2 Φ(−c).
    """
    low, high = np.zeros(len(angle)), np.full(len(angle), 40.0)
    for _ in range(50):
        middle = (low + high) / 2
        too_low = angle / np.pi * np.exp(-(middle**2) / 2) + 2 * special.ndtr(-middle) > 1 - level
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return critical_value(2 * special.ndtr(-high), dof)


def _draw_exactly(covariance: Floats, observed: Floats, draws: int, seed: int) -> tuple[Floats, Floats]:
    """Each draw's max_j |Z_j|, and for each row i how often max_{j ≥ i} |Z_j| reaches `observed[i]`.

    The correlations are factored to their rank, so each draw takes min(clusters, rows) multipliers.
    """
    count, root = len(observed), repeatable_root(covariance, 1e-9)
    maxima, exceeded = np.empty(draws), np.zeros(count)
    step = max(1, _NUMBERS_AT_ONCE // count)
    for start in range(0, draws, step):
        size = min(step, draws - start)
        multipliers = np.random.default_rng([seed, start]).standard_normal((root.shape[1], size))
        remaining = np.abs(root @ multipliers)
        for row in range(count - 2, -1, -1):
            np.maximum(remaining[row], remaining[row + 1], out=remaining[row])
        maxima[start : start + size] = remaining[0]
        exceeded += np.count_nonzero(remaining >= observed[:, None], axis=1)
    return maxima, exceeded


def _draw_by_clusters(
    families: Sequence[_Ranked], covariance: Covariance, draws: int, seed: int
) -> list[tuple[Floats, Floats]]:
    """As `_draw_exactly`, for families too large to factor: one multiplier for each cluster.

    Single precision is ample for counting, and twice as fast. In units of the parameters' own errors, no
    scale of the data can leave its range.
    """
    scale = covariance.parameter_errors
    standardise = sparse.diags_array(1 / np.where(scale > 0, scale, 1.0))
    first, *others = ((standardise @ root.table).astype(np.float32) for root in covariance.roots)
    shares = covariance.coding.shares @ sparse.diags_array(scale)
    size = np.maximum(shares.max(axis=1).toarray(), 1e-300)
    shares = (sparse.diags_array(1 / size) @ shares).astype(np.float32)
    rows = []
    for weights, observed in families:
        found, errors = covariance.coding.on_parameters(weights), np.sqrt(covariance.variances(weights))
        own = sparse.csr_array(sparse.diags_array(1 / errors) @ found.own @ sparse.diags_array(scale))
        entries = own.indptr.astype(np.int64), own.indices.astype(np.int64), own.data.astype(np.float32)
        rows.append(
            (
                entries,
                (found.overall * size / errors[:, None]).astype(np.float32),
                observed.astype(np.float32),
            )
        )
    simulated = [(np.empty(draws), np.zeros(len(observed))) for _, observed in families]
    # Used again for each batch, since fresh memory is slow to touch.
    scratch = np.empty(len(scale) * _DRAWS_AT_ONCE, np.float32)
    for start in range(0, draws, _DRAWS_AT_ONCE):
        rng, count = np.random.default_rng([seed, start]), min(_DRAWS_AT_ONCE, draws - start)
        multipliers, out = (
            rng.standard_normal((first.shape[1], count), np.float32),
            scratch[: len(scale) * count],
        )
        drawn = (
            np.matmul(first, multipliers, out=out.reshape(-1, count))
            if isinstance(first, np.ndarray)
            else first @ multipliers
        )
        for root in others:
            drawn += root @ rng.standard_normal((root.shape[1], count), np.float32)
        of_overall = shares @ drawn
        for (entries, overall, limits), (maxima, exceeded) in zip(rows, simulated, strict=True):
            maxima[start : start + count] = _step_down(exceeded, entries, overall, drawn, of_overall, limits)
    return simulated


@kernel
def _step_down(
    exceeded: Floats,
    own: tuple[Ints, Ints, Floats],
    overall: Floats,
    parameters: Floats,
    of_overall: Floats,
    observed: np.ndarray,
) -> np.ndarray:
    """Each draw's largest |Z|. From the last row up, `exceeded` counts the draws that reach the row's own."""
    pointers, columns, weights = own
    count = parameters.shape[1]
    largest, value = np.zeros(count, np.float32), np.zeros(count, np.float32)
    for row in range(len(observed) - 1, -1, -1):
        value[:] = 0.0
        for entry in range(pointers[row], pointers[row + 1]):
            weight, drawn = weights[entry], parameters[columns[entry]]
            for draw in range(count):
                value[draw] += weight * drawn[draw]
        for treatment in range(len(of_overall)):
            weight, drawn = overall[row, treatment], of_overall[treatment]
            if weight != 0:
                for draw in range(count):
                    value[draw] += weight * drawn[draw]
        reached, limit = 0, observed[row]
        for draw in range(count):
            size = abs(value[draw])
            largest[draw] = size if size > largest[draw] else largest[draw]
            reached += largest[draw] >= limit
        exceeded[row] += reached
    return largest
