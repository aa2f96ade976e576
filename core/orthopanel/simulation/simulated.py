"""A panel together with the truth behind it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

BASELINE = "(baseline)"
OVERALL = "overall"


@dataclass(frozen=True)
class Simulated:
    """One draw of a scenario.

    frame: the data, as a user would hold them.
    config: the model, for `orthopanel.fit`.
    true_effects: `treatment`, `by`, `group`, `truth`: the mean of K′β over the rows that have their lags.
    true_coefficients: `treatment`, `term`, `truth`. The baseline is the effect at K = 0.
    true_residuals: for the same rows in the frame's order, the unit and time columns and each
        `<column>_residual`: the outcome or treatment less its mean given the controls and the past.
        A count has none.
    true_responses: with horizons, the keys of `true_effects`, `horizon`, `kind` and `truth`.
    """

    frame: pl.DataFrame
    config: dict[str, Any]
    true_effects: pl.DataFrame
    true_coefficients: pl.DataFrame
    true_residuals: pl.DataFrame
    true_responses: pl.DataFrame | None = None


@dataclass(frozen=True)
class Scenario:
    name: str
    description: str
    draw: Callable[[np.random.Generator], Simulated]
