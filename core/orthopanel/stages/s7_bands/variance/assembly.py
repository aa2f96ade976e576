"""One round's covariance of β̂, with every correction that `inference.small_sample` turns on.

    Σ̂ = Ω̂ · Σ_clusters s s′ · Ω̂′ / n²  ×  n / (n − k)  ×  the factor for unit effects

Each reported a′β then gets an `Adjustment` of its own, since each rests on its own number of clusters,
and has its own dependence over time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats
from orthopanel.config.models import Config
from orthopanel.design.clusters import Dimension
from orthopanel.errors import DataError
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s7_bands.earlier import EarlierStages
from orthopanel.stages.s7_bands.variance.shared_folds import shared_effects_inflation
from orthopanel.stages.s7_bands.variance.sums import Sandwich, ScorePass
from orthopanel.stages.s7_bands.variance.time_dependence import dependence_factors

# Two clusters' scores sum to zero, which leaves one number to estimate a variance from.
_FEWEST_CLUSTERS = 3
# With more coefficients than this for each row, the debiased estimate overfits its own residuals.
_MOST_COEFFICIENTS = 0.25
# Continuous modifiers do so sooner, since they overfit the very rows that weigh most.
_MOST_CONTINUOUS = 0.01
# From here on, a sum divided by the norm of its own terms has tails no heavier than the normal's.
_SELF_NORMALISING_FREEDOM = 7
# Two windows that are offset by a random share f have f² + (1 − f)² in common: two thirds on average.
_WINDOW_OVERLAP = 2 / 3


@dataclass(frozen=True)
class RoundVariance:
    sandwich: Sandwich
    cluster_counts: list[int]
    # The factor for unit effects, and the product of all the factors on the sandwich's covariance.
    fold_correction: float
    correction: float
    # The part of the factor for unit effects that shifted scores see too.
    seen_by_shifts: float


def round_variance(
    earlier: EarlierStages,
    repeat: int,
    scoring: ScorePass,
    functionals: sparse.csr_array,
    sandwich_at: Callable[[int, Floats], Sandwich],
    config: Config,
) -> RoundVariance:
    """Σ̂, and the adjustment of each row of `functionals`. `sandwich_at` takes the round and a β."""
    fit, folds = earlier.second_stage.rounds[repeat], earlier.folds.rounds[repeat]
    small_sample, dimensions = config.inference.small_sample, scoring.dimensions
    beta, parameters = _fit_for_scores(earlier, repeat, small_sample)
    sandwich = sandwich_at(repeat, beta)
    counts = [_count(d, keys, fit.rows) for d, keys in zip(dimensions, sandwich.cluster_keys, strict=True)]

    for_effects, seen_by_shifts = _for_unit_effects(earlier, repeat)
    correction = 1.0
    if small_sample:
        # A period's cluster holds its time effects whole, and so sees what they take.
        if config.model.time_effects and not any(each.kind == "time" for each in dimensions):
            parameters += int(np.count_nonzero(folds.time_cell_rows > 1))
        parameters += _level_effects(earlier, dimensions)
        correction = fit.rows / max(fit.rows - parameters, 1)
        correction *= 1.0 if holds_units(dimensions, earlier.panel) else for_effects

    adjustment = sandwich.adjustment
    # An estimate that was held at zero in the residuals took nothing out of its scores.
    unfitted = (abs(functionals) @ _sizes(beta, functionals.shape[1]) == 0) & (
        adjustment.freedom >= _SELF_NORMALISING_FREEDOM
    )
    adjustment.freedom[unfitted], adjustment.retained[unfitted] = min(counts) - 1.0, 1.0
    windows = earlier.first_stage.dictionary.windows
    if sandwich.shifted is not None:
        adjustment.dependence[:] = dependence_factors(
            sandwich.shifted,
            len(scoring.shifts),
            seen_by_shifts,
            adjustment.retained,
            drifts=bool(windows and windows.length),
        )
    return RoundVariance(sandwich, counts, for_effects, correction, seen_by_shifts)


def _sizes(beta: Floats, width: int) -> Floats:
    """|β|. Any overall effects that follow it count as fitted."""
    return np.append(np.abs(beta), np.ones(width - len(beta)))


def _fit_for_scores(earlier: EarlierStages, repeat: int, small_sample: bool) -> tuple[Floats, int]:
    """The β whose residuals make the scores, and its continuous parameters; `Adjustment` covers the groups'.

    A Lasso's residuals hold the small effects it missed, which would count as noise shared by a cluster.
    """
    moment, fit = earlier.second_stage.moment, earlier.second_stage.rounds[repeat]
    debiased, active = earlier.debiased.rounds[repeat].estimate, fit.identification.active
    least_squares = earlier.second_stage.least_squares
    if not small_sample:
        return (debiased if least_squares else fit.lasso), 0
    continuous = np.intersect1d(moment.all_positions[:, moment.modifiers.first_continuous :], active)
    few = len(active) <= _MOST_COEFFICIENTS * fit.rows and len(continuous) <= max(
        _MOST_CONTINUOUS * fit.rows, 2
    )
    if few or least_squares:
        return debiased, len(continuous)
    return fit.lasso, int(np.count_nonzero(fit.lasso[continuous]))


def _level_effects(earlier: EarlierStages, dimensions: list[Dimension]) -> int:
    """The effects of controls that were fitted on all rows, but for those that a cluster holds whole."""
    design, clustered = earlier.first_stage.dictionary.design, {each.name for each in dimensions}
    return sum(
        levels
        for term, levels in zip(design.removed_controls, earlier.first_stage.removed_levels, strict=False)
        if clustered.isdisjoint(design.layout.factors[term.factor].names)
    )


def _count(dimension: Dimension, clusters: int, rows: int) -> int:
    count = rows if dimension.kind == "row" else clusters
    if count < _FEWEST_CLUSTERS:
        raise DataError(
            f"inference.cluster: there are only {count} clusters of {dimension.name or 'rows'}, too few "
            "to estimate a standard error from. Cluster on something finer."
        )
    return count


def _for_unit_effects(earlier: EarlierStages, repeat: int) -> tuple[float, float]:
    """The factor for the dependence that estimated unit effects leave between a unit's rows.

    Also the part of it that shifted scores see, which must not count twice. Local effects use up a share q
    of the rows, for a factor of 1 / (1 − q). Fixed ones are shared between folds.
    """
    folds, dictionary = earlier.folds.rounds[repeat], earlier.first_stage.dictionary
    if dictionary.windows:
        factor = 1 / (1 - dictionary.effect_noise)
        return factor, 1 + (factor - 1) * (_WINDOW_OVERLAP if dictionary.windows.length else 1.0)
    if earlier.folds.unit_effects == "fixed":
        factor = shared_effects_inflation(folds.unit_block_rows, folds.split.trains)
        return factor, factor
    return 1.0, 1.0


def holds_units(dimensions: list[Dimension], panel: Panel) -> bool:
    """Whether some clustering keeps every unit whole, and so allows for any dependence over time."""
    groupings = panel.cluster_groupings
    return any(
        d.kind == "unit" or (d.kind == "column" and not groupings[d.name].varies_in_unit) for d in dimensions
    )
