"""Panels in which unit effects, or the folds, have few periods to work with."""

import numpy as np
from numpy.random import Generator

from orthopanel.simulation.process import (
    BASELINE,
    Grid,
    Heterogeneity,
    Process,
    add_unit_levels,
    equal_groups,
    plain_process,
)
from orthopanel.simulation.simulated import Simulated, observe


def long_lived_item(rng: Generator) -> Simulated:
    """Random prices. All items but the first have only the last 52 of 260 weeks."""
    grid = Grid(100, 259)
    process = _bare_process(rng, grid, equal_groups(grid, 4))
    process.persistence = process.feedback = process.inertia = 0.0
    process.observed = (grid.period >= 208) | (np.arange(grid.units) == 0)
    return observe(process)


def outcome_lag_only(rng: Generator) -> Simulated:
    """The outcome's equation needs only its own lag, and the model has no other."""
    process = _bare_process(rng, Grid(1_000, 11), Heterogeneity())
    process.configure("data", lags={"y": 1})
    return observe(process)


def five_periods(rng: Generator) -> Simulated:
    """The outcome's equation needs no lag, and the model has none, but the treatment answers the outcome."""
    process = _bare_process(rng, Grid(1_000, 4), Heterogeneity())
    process.inertia = 0.0
    process.configure("data", lags={})
    return observe(process)


def trends_beside_lags(rng: Generator) -> Simulated:
    """The outcome's level is a random walk that the treatment ignores, so trends have nothing to cure."""
    process = _bare_process(rng, Grid(200, 64), Heterogeneity())
    process.persistence, process.feedback = 0.8, 0.0
    process.outcome_shift = process.outcome_shift + rng.normal(0, 0.3, process.grid.shape).cumsum(axis=0)
    return observe(process)


def _bare_process(rng: Generator, grid: Grid, heterogeneity: Heterogeneity) -> Process:
    """An effect of −2, confounded only by the units' levels and the last period."""
    process = plain_process(rng, grid, heterogeneity, {BASELINE: -2.0}, confounders=1)
    del process.columns["z1"], process.config["model"]["controls"]
    process.treatment_shift = process.outcome_shift = np.zeros(grid.shape)
    process.treatment_noise, process.outcome_noise = rng.standard_normal((2, *grid.shape))
    process.persistence, process.feedback, process.carryover = 0.8, 0.2, (0.0,)
    add_unit_levels(rng, process)
    return process
