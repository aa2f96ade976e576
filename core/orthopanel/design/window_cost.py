"""What windows cost, and whether they change the estimate: the pilot under them, and under one window.

Drift biases an estimate only where the treatment drifts with it. So for a slow treatment, whose variation
windows mostly remove, they are worth their cost only if the two estimates differ (Hausman's test).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from orthopanel._base.arrays import Floats, ratio
from orthopanel.data.columns.roles import ColumnRoles
from orthopanel.design.pilot import PilotEffects, PilotFit, PilotRegression, linearised
from orthopanel.design.pilot_sample import PilotSample
from orthopanel.design.treatment_noise import share_of_changes
from orthopanel.design.windows import Windows

# Windows that leave less than this share of a treatment's variation take most of it.
_MOST = 0.5
# A policy or a sticky price changes in fewer periods than this, and windows then take more than a quarter of
# it. A rare promotion changes as seldom, but loses only the share of the rows that the effects use up.
_SELDOM, _LEFT_OF_A_STEP = 0.1, 0.75
# How often the two estimates differ by more than chance is allowed, although both are right.
_TEST_SIZE = 0.01


@dataclass(frozen=True)
class WindowCost:
    """The pilot's slopes with windows and with one effect for all time, and the variation that windows cost.

    Each list has an entry for each treatment. A slope is None where nothing is left to identify it.
    """

    # The length of the windows that were weighed; None for one window with trends.
    length: int | None
    with_windows: list[float | None]
    with_one_window: list[float | None]
    difference_error: list[float]
    # The share that windows leave of the variation that identifies the effect, once the controls are fitted.
    left: list[float]
    # Whether they take most of that or of the treatment as it stands; and whether its slopes differ.
    take_most: list[bool]
    differs: list[bool]
    is_slow: bool
    change_enough: bool

    @property
    def are_worth_it(self) -> bool:
        """Whether `auto` keeps them."""
        return self.change_enough or not self.is_slow


def weigh_windows(
    sample: PilotSample, roles: ColumnRoles, windows: Windows, whole: Windows, time_effects: bool
) -> WindowCost:
    """Fit the pilot under `windows` and under the single window `whole`, and compare the two.

    They change the estimate enough if the difference is beyond chance, and beyond their own standard error
    times 1 / left, the factor by which they magnify any error in the treatment. So windows that erase a
    treatment never do.
    """
    arrays, cells = sample.arrays, sample.time_cells(roles) if time_effects else None
    pilots, count = (
        [sample.pilot(roles, each.spells(arrays)) for each in (windows, whole)],
        len(roles.treatments),
    )
    as_it_stands, identifying, fits = [], [], []
    for pilot in pilots:
        treatments = PilotEffects(pilot, cells).remove(pilot.regressors[:, :count])
        as_it_stands.append(np.sum(treatments**2, axis=0))
        if roles.has_log_link:
            # As in the run, trends are left to the linear step.
            pilot = replace(linearised(replace(pilot, trend=None), cells), trend=pilot.trend)
        regression = PilotRegression(pilot, cells)
        identifying.append(regression.variation[:count])
        fits.append(regression.fit(pilot.outcome))
    raw_left, left = (np.minimum(ratio(*pair), 1.0) for pair in (as_it_stands, identifying))
    is_seldom = np.array([share_of_changes(each, pilot.unit) < _SELDOM for each in pilot.treatments.T])
    is_slow = (left < _MOST) | (is_seldom & (raw_left < _LEFT_OF_A_STEP))
    errors = pilot.largest_errors(fits[0].scores - fits[1].scores)
    moves = np.abs(fits[0].slopes - fits[1].slopes) * (left > 0)
    clusters = min(int(each.max()) for each in pilot.clusterings)
    differs = moves > errors * stdtrit(max(clusters, 1), 1 - _TEST_SIZE / 2 / count)
    return WindowCost(
        length=windows.length,
        with_windows=_slopes(fits[0], identifying[0]),
        with_one_window=_slopes(fits[1], identifying[1]),
        difference_error=errors.tolist(),
        left=left.tolist(),
        take_most=(is_slow | (raw_left < _MOST)).tolist(),
        differs=differs.tolist(),
        is_slow=bool(is_slow.any()),
        change_enough=bool((differs & (moves * left.min() > pilot.largest_errors(fits[0].scores))).any()),
    )


def _slopes(fit: PilotFit, variation: Floats) -> list[float | None]:
    return [float(slope) if size > 0 else None for slope, size in zip(fit.slopes, variation, strict=True)]
