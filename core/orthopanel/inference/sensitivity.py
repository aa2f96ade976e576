"""Bounds on the bias from a hidden confounder (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis).

    |bias| ≤ ρ · √(c_y · c_d / (1 − c_d)) · S,    S² = E[u²] · E[α²]

c_y and c_d are the shares of the outcome's and the treatment's unexplained variance that the confounder
explains, and α is the weight the estimate gives a row's outcome. Means run over the group's own rows.
"""

import numpy as np

from orthopanel.arrays import Floats
from orthopanel.config.models import Sensitivity


def sensitivity_columns(estimate: Floats, scale: Floats, settings: Sensitivity) -> dict[str, Floats]:
    """The robustness value is the share, equal in both equations, at which a bound reaches zero."""
    strength = np.sqrt(settings.outcome_share * settings.treatment_share / (1 - settings.treatment_share))
    bias = settings.correlation * strength * scale
    ratio = np.abs(estimate) / np.maximum(settings.correlation * scale, 1e-150)
    return {
        "bound_low": estimate - bias,
        "bound_high": estimate + bias,
        "robustness_value": 2 * ratio / (ratio + np.hypot(ratio, 2.0)),
    }
