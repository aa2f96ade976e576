"""Warns of a treatment that is set for groups of units, where the clusters take those to be independent."""

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.design.dependence import (
    UnitSample,
    autocorrelation,
    directions,
    likeness_within_paths,
    sums_by_path,
    treatment_paths,
    variance_between_paths,
)

# The treatment is shared if units that have a twin hold this much of its variation.
_SHARED_VARIATION = 0.5
# A variance that is this many times too small makes a 95% interval cover 89%.
_NOTICEABLE_FACTOR = 1.5
# For each of two tests, so that sound data warn in about one run in a hundred.
_CHANCE = 0.005
# Shifts in time measure a lasting shock well only in a panel that holds this many independent stretches.
_ENOUGH_STRETCHES = 24
_OTHERWISE = "its effect may instead differ between paths or change over time"


def shared_treatment_warnings(
    sample: UnitSample, treatments: list[str], by_period: bool, otherwise: str = _OTHERWISE
) -> list[Notice]:
    """The first treatment whose path many units share, if those units' errors move together too.

    Errors that rest on clusters `by_period` allow for that, unless what the units share also lasts.
    `otherwise` is the message's other explanation.
    """
    for name, values, instrument in zip(treatments, sample.treatments, sample.instruments, strict=True):
        if not instrument.any():
            continue
        path = treatment_paths(values)
        sizes, variation = np.bincount(path), ((instrument / np.abs(instrument).max()) ** 2).sum(axis=1)
        if len(sizes) == 1 or variation[sizes[path] > 1].sum() < _SHARED_VARIATION * variation.sum():
            continue
        instrument, errors = directions(instrument), directions(sample.errors)
        if _move_together(path, errors) and (not by_period or _lasts(path, instrument, errors)):
            message = (
                f"'{name}' seems to be set for groups of units: the {len(path):,} units that were examined "
                f"follow only {len(sizes):,} paths, and units on one path share shocks to the outcome"
                f"{' that last' if by_period else ''}. The clusters do not allow for that, so the intervals "
                "cannot be trusted. Name the column at which it is set, such as the state, in "
                f"inference.cluster. If it is set unit by unit, {otherwise}."
            )
            return [Notice("shared_treatment", message)]
    return []


def _move_together(path: Ints, errors: Floats) -> bool:
    """Whether the errors of units on one path are correlated, clearly and by enough to matter."""
    factor, p_value = variance_between_paths(path, errors)
    return factor > _NOTICEABLE_FACTOR and (
        p_value < _CHANCE or likeness_within_paths(path, errors) < _CHANCE
    )


def _lasts(path: Ints, instrument: Floats, errors: Floats) -> bool:
    """Whether the paths' scores persist, for too long a part of the panel.

    With r the product of the two autocorrelations, a variance grows by (1 + r) / (1 − r).
    """
    of_treatment, of_errors = (
        max(autocorrelation(sums_by_path(path, each)), 0.0) for each in (instrument, errors)
    )
    factor = (1 + of_treatment * of_errors) / (1 - of_treatment * of_errors)
    return factor > max(_NOTICEABLE_FACTOR, errors.shape[1] / _ENOUGH_STRETCHES)
