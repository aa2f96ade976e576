"""Shrinks each group's estimate toward the mean of its parent's groups.

    centre = Σ a_j θ̂_j over the siblings, with a_j ∝ 1 / (μ₂ + σ_j²)
    shrunk = centre + w · (θ̂ − centre),     w = μ₂ / (μ₂ + σ²)

μ₂ is the variance of the true effects around their parent's. σ² is that of θ̂ − centre, which leaves out the
errors that siblings share. Those do not shrink, so the interval has them in full.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.effects.bootstrap import critical_value
from orthopanel.effects.covariance import Covariance
from orthopanel.effects.robust_intervals import robust_critical_value

# With fewer groups, beyond one for each parent, μ₂ is little better than a guess.
FEWEST_GROUPS = 20
COLUMNS = ("shrunk", "shrunk_low", "shrunk_high")


@dataclass(frozen=True)
class Groups:
    """The estimates to be shrunk: one for each level of a grouping.

    `weights` is levels × entries of β. `error` is the standard error, or NaN where a level has none, and
    `dof` its degrees of freedom. Levels with the same `parent` are shrunk toward one centre.
    """

    weights: sparse.csr_array
    estimate: Floats
    error: Floats
    dof: Floats
    parent: Ints


def true_moments(deviation: Floats, variance: Floats, weight: Floats) -> tuple[float, float]:
    """μ₂ and the kurtosis κ of the true deviations, from estimates with these sampling variances.

    The floors are Armstrong, Kolesár and Plagborg-Møller's. They keep a lucky sample from claiming that all
    groups are alike.
    """
    weight = weight / weight.sum()
    second = max(
        weight @ (deviation**2 - variance),
        2 * (weight * variance) @ (weight * variance) / (weight @ variance),
    )
    deviation, variance = deviation / np.sqrt(second), variance / second
    fourth = weight @ (deviation**4 - 6 * variance * deviation**2 + 3 * variance**2)
    return float(second), float(max(fourth, 1 + 32 * (weight**2 @ variance**4) / (weight @ variance**2)))


@dataclass(frozen=True)
class Shrinkage:
    """A grouping's shrunk estimates and intervals, and how they were formed. `spread` is μ₂."""

    # `COLUMNS` × levels.
    values: Floats
    # For each level: w, its share a of its parent's centre, and its estimate less that centre.
    kept: Floats
    share: Floats
    deviation: Floats
    # The centre's standard error, which shrinking leaves whole.
    centre_error: Floats
    parent: Ints
    spread: float

    def errors_of_sum(self, amounts: Floats) -> tuple[Floats, float]:
        """Describe the error of Σ amount · shrunk estimate, given an amount for each level.

        Returns its weights on the errors of the unshrunk estimates, and the variance that comes on top of
        those. That is due to the true deviations that shrinking hides, and to the uncertainty in μ₂, whose
        logarithm has a variance of about 2 / Σ w².
        """
        pooled = np.bincount(self.parent, amounts * (1 - self.kept))[self.parent]
        weights = amounts * self.kept + self.share * pooled
        per_log_spread = amounts @ (self.kept * (1 - self.kept) * self.deviation)
        hidden = self.spread * ((amounts - weights) ** 2).sum()
        return weights, float(hidden + per_log_spread**2 * 2 / (self.kept @ self.kept))


def shrink(groups: Groups, covariance: Covariance, level: float) -> Floats:
    """Return the shrunk estimates and their intervals' ends (3 × levels), or all NaN for too few levels."""
    found = fit_shrinkage(groups, covariance, level)
    return np.full((len(COLUMNS), len(groups.parent)), np.nan) if found is None else found.values


def fit_shrinkage(groups: Groups, covariance: Covariance, level: float) -> Shrinkage | None:
    """Shrink each level toward its parent's centre, with robust intervals at this confidence `level`.

    Returns None if too few levels have a standard error. A level without one is given its parent's centre, if
    a sibling has one.
    """
    out, known = np.full((len(COLUMNS), len(groups.parent)), np.nan), np.isfinite(groups.error)
    if known.sum() - len(np.unique(groups.parent[known])) < FEWEST_GROUPS:
        return None
    variance = groups.error[known] ** 2
    family = _Families(groups, known, covariance, 1 / (variance + np.median(variance)))
    family = _Families(groups, known, covariance, 1 / (variance + family.moments()[0]))
    second, kurtosis = family.moments()

    own = second * family.apart
    kept = np.divide(own, own + family.deviation_variance, out=np.ones(len(own)), where=family.has_siblings)
    of_centre = family.centre_variance[groups.parent]
    centre, weight, noise = family.centre[groups.parent], np.zeros(len(known)), of_centre.copy()
    weight[known] = kept
    noise[known] = (
        kept**2 * variance + 2 * kept * (1 - kept) * family.shared + (1 - kept) ** 2 * of_centre[known]
    )
    # A level outside its centre differs from it by its own deviation, and by the centre's.
    bias = second * (1 + family.concentration[groups.parent])
    bias[known] = (1 - kept) ** 2 * own
    deviation = np.where(known, groups.estimate - centre, 0.0)
    shrunk = centre + weight * deviation

    usable = np.flatnonzero(noise > 0)
    half = robust_critical_value(bias[usable] / noise[usable], kurtosis, level) * np.sqrt(noise[usable])
    # The errors are estimates too, as far as the level's own data count.
    students = critical_value(1 - level, groups.dof[usable]) / -special.ndtri((1 - level) / 2)
    half *= 1 + weight[usable] * (students - 1)
    out[:, usable] = shrunk[usable], shrunk[usable] - half, shrunk[usable] + half
    share = np.zeros(len(known))
    share[known] = family.share
    return Shrinkage(
        out, weight, share, deviation, np.sqrt(np.maximum(of_centre, 0.0)), groups.parent, second
    )


class _Families:
    """Each parent's centre, and how the levels that have an error relate to it."""

    def __init__(self, groups: Groups, known: Flags, covariance: Covariance, precision: Floats) -> None:
        rows, parent = groups.weights[np.flatnonzero(known)], groups.parent[known]
        count, variance = int(groups.parent.max()) + 1, groups.error[known] ** 2
        self.share = share = precision / np.bincount(parent, precision)[parent]
        # Each level's error has its own corrections, which scale its part of the covariance.
        rows = sparse.csr_array(sparse.diags_array(np.sqrt(variance / covariance.variances(rows))) @ rows)
        centres = sparse.csr_array((share, (parent, np.arange(len(parent)))), (count, len(parent))) @ rows
        self.centre = np.bincount(parent, share * groups.estimate[known], count)
        self.shared = covariance.with_anchors(rows, centres, parent)
        self.centre_variance = np.bincount(parent, share * self.shared, count)
        self.concentration = np.bincount(parent, share**2, count)
        self.has_siblings = np.bincount(parent)[parent] > 1
        self.deviation = groups.estimate[known] - self.centre[parent]
        self.deviation_variance = np.maximum(
            variance - 2 * self.shared + self.centre_variance[parent], 1e-12 * variance
        )
        # The share of μ₂ that is left in a deviation from a centre that holds the level itself.
        self.apart = np.maximum(1 - 2 * share + self.concentration[parent], 1e-12)

    def moments(self) -> tuple[float, float]:
        """Estimate μ₂ and κ, favouring precise levels, but not those whose error is small by luck."""
        chosen = self.has_siblings
        apart = self.apart[chosen]
        variance = self.deviation_variance[chosen] / apart
        return true_moments(
            self.deviation[chosen] / np.sqrt(apart), variance, 1 / (variance + np.median(variance)) ** 2
        )
