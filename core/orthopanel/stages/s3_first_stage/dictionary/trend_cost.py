"""Whether local trends would add more bias, beside lags, than they remove."""

from dataclasses import replace

import numpy as np

from orthopanel.design.lag_bias import TOLERATED_BIAS
from orthopanel.design.pilot_dynamics import PilotDynamics
from orthopanel.design.windows import Windows
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan


def trends_do_harm(panel: Panel, folds: FoldPlan, windows: Windows) -> bool:
    """Whether trends move each treatment's slope too far for its error, mostly by the bias that they add.

    The rest of that move is the drift that they cure.
    """
    if folds.time_choice is None or panel.timeline is None:
        return False
    with_trends, with_levels = (
        PilotDynamics.of(
            folds.time_choice.sample, panel.roles, panel.timeline.numbers, each, folds.time_effects
        )
        for each in (windows, replace(windows, calendar=None))
    )
    if with_trends is None or with_levels is None or not with_trends.has_outcome_lag:
        return False
    move, added = with_trends.slopes_and_biases() - with_levels.slopes_and_biases()
    tolerated = TOLERATED_BIAS * np.sqrt(folds.time_choice.sample.share) * with_trends.errors()
    return bool(((np.abs(move) > tolerated) & (np.abs(added) > np.abs(move - added))).all())
