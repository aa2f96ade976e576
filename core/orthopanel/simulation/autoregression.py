"""The paper's panel autoregression, which generates every scenario.

    index_it = persistence · P_i,t−1 + feedback · Y_i,t−1 + treatment_shift_it
    P_it     = index_it + treatment_noise_it          (or another rule of assignment)
    Y_it     = P_it · K_it′β + inertia · Y_i,t−1 + carryover · P_i,t−1 + outcome_shift_it + outcome_noise_it

With the default coefficients it is stable for K′β from −13 to 1.8.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthopanel._base.arrays import Flags, Floats
from orthopanel.simulation.grid import Grid
from orthopanel.simulation.heterogeneity import Heterogeneity

# (process, step, index) → the treatments and their conditional means, each treatments × units.
Assignment = Callable[["Process", int, Floats], tuple[Floats, Floats]]


def add_noise(process: "Process", step: int, index: Floats) -> tuple[Floats, Floats]:
    return index + process.treatment_noise[..., step, :], index


@dataclass
class Process:
    """Everything that is settled before the first step. A scenario starts from a plain one and edits it.

    The shifts hold the confounders and the unit and period levels. The treatment's shift and noise have a
    leading axis when several treatments each follow an equation of their own.
    """

    grid: Grid
    heterogeneity: Heterogeneity
    coefficients: dict[str, dict[str, float]]  # Treatment → term → β. Terms not named are zero.
    columns: dict[str, np.ndarray]  # The keys and controls that go into the data.
    config: dict[str, Any]
    treatment_shift: Floats
    outcome_shift: Floats
    noise_scale: Floats
    treatment_noise: Floats
    outcome_noise: Floats
    observed: Flags
    assign: Assignment = add_noise
    persistence: float | Floats = 0.5
    feedback: float = 0.15
    inertia: float = 0.4
    carryover: tuple[float, ...] = (0.2,)  # Of the first treatments, in order.

    def shift(self, pair: Floats) -> None:
        """Add pair[0] to the treatment equation and pair[1] to the outcome equation."""
        self.treatment_shift = self.treatment_shift + pair[0]
        self.outcome_shift = self.outcome_shift + pair[1]

    def configure(self, section: str, **settings: Any) -> None:
        self.config.setdefault(section, {}).update(settings)


@dataclass(frozen=True)
class Paths:
    """The outcome is steps × units; the treatments and their effects have a leading axis."""

    treatments: Floats
    treatment_residuals: Floats
    effects: Floats
    outcome: Floats
    outcome_residual: Floats


def run(process: Process) -> Paths:
    grid = process.grid
    effects = np.stack([process.heterogeneity.combine(beta, grid) for beta in process.coefficients.values()])
    shifts = process.treatment_shift.reshape(-1, *grid.shape)
    carryover = np.array(process.carryover)
    treatments, means = np.zeros_like(effects), np.zeros_like(effects)
    outcome = np.zeros(grid.shape)
    for step in range(grid.shape[0]):
        # At the first step this wraps round to the last, which still holds zeros.
        last_treatments, last_outcome = treatments[:, step - 1].copy(), outcome[step - 1].copy()
        index = process.persistence * last_treatments[: len(shifts)] + process.feedback * last_outcome
        treatments[:, step], means[:, step] = process.assign(process, step, index + shifts[:, step])
        outcome[step] = (
            (effects[:, step] * treatments[:, step]).sum(axis=0)
            + process.inertia * last_outcome
            + carryover @ last_treatments[: len(carryover)]
            + process.outcome_shift[step]
            + process.outcome_noise[step]
        )
    residuals = treatments - means
    outcome_residual = (effects * residuals).sum(axis=0) + process.outcome_noise
    return Paths(treatments, residuals, effects, outcome, outcome_residual)
