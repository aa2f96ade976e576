"""Whether local trends would add more bias, beside lags, than they remove."""

from dataclasses import replace

import numpy as np

from orthopanel.design.dictionary import EarlierTreatment
from orthopanel.design.lag_bias import TOLERATED_BIAS
from orthopanel.design.pilot_dynamics import PilotDynamics
from orthopanel.design.windows import Windows
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan

# The drift that trends cure counts only beyond this many standard errors, since their bias is certain.
_CHANCE = 2.0


def trends_do_harm(panel: Panel, folds: FoldPlan, windows: Windows, earlier: list[EarlierTreatment]) -> bool:
    """Whether trends move each treatment's slope too far for its error, mostly by the bias that they add.

    The rest of that move is chance, and the drift that they cure. `earlier` are the further lags that the
    run will have.
    """
    if folds.time_choice is None or panel.timeline is None:
        return False
    sample, calendar = folds.time_choice.sample, panel.timeline.numbers
    trends, levels = (
        PilotDynamics.of(sample, panel.roles, calendar, each, folds.time_effects, earlier)
        for each in (windows, replace(windows, calendar=None))
    )
    if trends is None or levels is None or not trends.has_outcome_lag:
        return False
    move, added = trends.slopes_and_biases() - levels.slopes_and_biases()
    move, added, scores = np.abs(move), np.sign(move) * added, trends.scores()
    # Trends can leave too few rows for a lag that levels afford. The two fits then have different rows.
    chance = _CHANCE * trends.errors(scores - levels.scores()) if len(scores) == len(levels.spell) else 0.0
    tolerated = TOLERATED_BIAS * np.sqrt(sample.share) * trends.errors(scores)
    return bool((np.minimum(move, added) > np.maximum(tolerated, move - added - chance)).all())
