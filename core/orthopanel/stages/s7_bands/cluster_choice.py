"""Finishes `cluster: auto` once the residuals are known.

It starts with periods, which allow any dependence between units. Units are tried in two cases:

- Both residuals persist. Each estimate then takes the larger of its errors by period and by unit.
- Periods are too few to carry the overall effect, as with one adoption date. Units then replace them, unless
  they move together.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from orthopanel._base.arrays import Flags, Ints, ratio
from orthopanel._base.notices import Notice
from orthopanel.design.chance import variance_ratio_limit
from orthopanel.design.clusters import FEWEST_EFFECTIVE, Dimension
from orthopanel.design.dependence import comovement, persistence
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.weights import Weights
from orthopanel.stages.s7_bands.plan import InferencePlan
from orthopanel.stages.s7_bands.residual_sums import ScoreSums
from orthopanel.stages.s7_bands.sandwich import RoundVariance

# Persistence that multiplies a variance by less than this moves its error by under a tenth.
_NOTICEABLE_PERSISTENCE = 1.2
# A variance by unit under this share of the one by period will not be the larger.
_RIVAL_SHARE = 0.5


@dataclass(frozen=True)
class ClusterChoice:
    """The clustering in use, and each round's variance under it."""

    plan: InferencePlan
    variances: list[RoundVariance]
    # The units and their number, where they are used beside the plan's periods.
    beside: tuple[Dimension, int] | None = None
    # Why `auto` did not simply keep its first choice.
    note: Notice | None = None


def settle_clustering(
    first: ClusterChoice,
    unit: Dimension,
    cluster_by: Callable[[Dimension], ClusterChoice],
    weights: Weights,
    known: Flags,
    overall: Ints,
    treatments: list[str],
) -> ClusterChoice:
    """Decide between errors by period, by unit, and the larger of the two. The choice has a note on why.

    `first` is clustered by period. `cluster_by` sums the scores again by another dimension, and is called
    with `unit` only if that may matter. `weights` has a row for every estimate, with the effects first.
    `known` flags the effects that are identified, and `overall` has the row of each treatment's overall
    effect.
    """
    by_period, sums = first.variances[0].adjustment, first.variances[0].scores
    assert sums is not None
    thin = overall[known[overall] & ~_carries(by_period)[overall]]
    factors = _persistence(sums, first.variances[0].fold_correction) if first.plan.over_time else {}
    if not len(thin) and not factors:
        return first
    second, note = cluster_by(unit), None
    by_unit = second.variances[0].adjustment
    if len(thin) and _carries(by_unit)[thin].all():
        subject = f"Fewer than {FEWEST_EFFECTIVE} periods in effect carry the treatment's variation"
        measured = (comovement(each, sums.sample.errors) for each in sums.sample.instruments)
        if any(factor > variance_ratio_limit(dof) for factor, dof in measured):
            message = (
                f"{subject}, but errors stay clustered by period, since units that are treated together "
                "also move together. Set model.time_effects: true if all units share those shocks, or name "
                "the level at which they do in inference.cluster."
            )
        elif (known & (by_period.suffices & ~by_unit.suffices)[: len(known)]).any():
            message = (
                f"{subject}, but errors stay clustered by period, since some groups have too few units. "
                "inference.cluster: unit gives the other effects narrower intervals."
            )
        else:
            message = f"{subject}, and units do not move together, so errors are clustered by unit."
            return replace(second, note=Notice("cluster", message))
        note = Notice("cluster", message)
    if not factors or not (known & _carries(by_unit)[: len(known)]).any():
        return replace(first, note=note)
    position = max(factors, key=lambda each: factors[each])
    message = (
        f"The residuals of both '{treatments[position]}' and the outcome persist within units, which "
        f"multiplies a variance by about {factors[position]:.1f}. So each estimate takes the larger of its "
        "errors clustered by period and by unit."
    )
    if alone := int(np.count_nonzero(known & ~_carries(by_unit)[: len(known)])):
        message += (
            f" Of the effects, {alone:,} rest on fewer than {FEWEST_EFFECTIVE} units, and keep their error "
            "by period."
        )
    return ClusterChoice(
        first.plan,
        [_widened(*pair, weights) for pair in zip(first.variances, second.variances, strict=True)],
        (unit, second.variances[0].cluster_counts[0]),
        Notice("cluster", f"{message} {note.message}" if note else message),
    )


def _carries(adjustment: Adjustment) -> Flags:
    """Which estimates have enough effective clusters for a useful interval."""
    return adjustment.suffices & (np.round(adjustment.dof + 1, 6) >= FEWEST_EFFECTIVE)


def _persistence(sums: ScoreSums, from_effects: float) -> dict[int, float]:
    """Find the treatments whose variance by unit may exceed that by period, because both residuals persist.

    Returns the factor by which persistence multiplies the variance, by the treatment's position. Unit effects
    alone cause the factor `from_effects`, which clusters by period already allow for.
    """
    factors = np.array([persistence(each, sums.sample.errors) for each in sums.sample.instruments])
    rivals = factors * sums.squares > _RIVAL_SHARE * (sums.by_period**2).sum(axis=1)
    chosen = np.flatnonzero(rivals & (factors > _NOTICEABLE_PERSISTENCE * from_effects))
    return {int(each): float(factors[each]) for each in chosen}


def _widened(by_period: RoundVariance, by_unit: RoundVariance, weights: Weights) -> RoundVariance:
    """max(variance by period, variance by unit), with the fewer of their degrees of freedom.

    The covariance stays that by period, and each estimate's factor for dependence over time does the rest.
    Unlike a two-way sum this needs no repair, and keeps what shifts see of shocks that units share and that
    also last.
    """
    own, other = (
        sum(weights.squares(root.table) for root in each.covariance.roots) * each.adjustment.applied(True)[1]
        for each in (by_period, by_unit)
    )
    counts, adjustment = _carries(by_unit.adjustment), by_period.adjustment
    widening = np.where(counts, np.maximum(ratio(other, own, 1.0), 1.0), 1.0)
    dof = np.where(counts, np.minimum(adjustment.dof, by_unit.adjustment.dof), adjustment.dof)
    widened = Adjustment(dof, adjustment.retained, adjustment.dependence * widening)
    return replace(by_period, adjustment=widened, widening=widening)
