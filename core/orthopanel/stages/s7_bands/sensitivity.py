"""Bounds on the bias from a hidden confounder (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis).

    |bias| ≤ ρ · √(c_y · c_d / (1 − c_d)) · S,    S² = E[u²] · E[α²]

c_y and c_d are the shares of the outcome's and the treatment's unexplained variance that the confounder
explains, and α is the weight the estimate gives a row's outcome. Means run over the group's own rows.
"""

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats
from orthopanel.config.models import Sensitivity
from orthopanel.stages.s7_bands.earlier import EarlierStages


def with_sensitivity(
    table: pl.DataFrame,
    representers: Floats,
    squares: Floats,
    earlier: EarlierStages,
    settings: Sensitivity,
) -> pl.DataFrame:
    """The effects' table with its bounds. `squares` is Σ w·U² for all rows, then for each level.

    The robustness value is the share, equal in both equations, at which a bound reaches zero.
    """
    fit, estimate = earlier.second_stage.rounds[0], table["estimate"].to_numpy()
    # Over a group's own rows, E[u²] · E[α²] is a′Ω̂Q̂Ω̂′a times the group's Σ w·u² / n.
    representer = np.maximum(representers, 0.0)
    scale = np.sqrt(representer * np.tile(squares, len(earlier.panel.roles.treatments)) / fit.weight)
    if earlier.panel.roles.instruments or earlier.panel.roles.has_log_link:
        # The bounds are derived for the partially linear model alone.
        scale = np.full(len(scale), np.nan)
    strength = np.sqrt(settings.outcome_share * settings.treatment_share / (1 - settings.treatment_share))
    bias = settings.correlation * strength * scale
    ratio = np.abs(estimate) / np.maximum(settings.correlation * scale, 1e-150)
    columns = {
        "bound_low": estimate - bias,
        "bound_high": estimate + bias,
        "robustness_value": 2 * ratio / (ratio + np.hypot(ratio, 2.0)),
    }
    added = [pl.Series(name, values, nan_to_null=True) for name, values in columns.items()]
    return table.drop("note").hstack([*added, table["note"]])
