"""Panels in which all units share a trend, a weekly rhythm or each period's shock."""

import numpy as np
from numpy.random import Generator

from orthopanel._base.arrays import Floats
from orthopanel.simulation.process import (
    BASELINE,
    Grid,
    Heterogeneity,
    Process,
    chain,
    equal_groups,
    plain_process,
)
from orthopanel.simulation.simulated import Simulated, observe

_DAYS_IN_WEEK = 7


def _static(
    rng: Generator, grid: Grid, heterogeneity: Heterogeneity, effects: dict[str, float], noise: float
) -> Process:
    """y = effect · p + the unit's level + noise, with no controls and no lags."""
    process = plain_process(rng, grid, heterogeneity, effects, confounders=1)
    del process.columns["z1"], process.config["model"]["controls"], process.config["data"]["lags"]
    process.persistence, process.feedback, process.inertia, process.carryover = 0.0, 0.0, 0.0, (0.0,)
    process.outcome_shift = np.zeros(grid.shape) + rng.standard_normal(grid.units)
    process.outcome_noise = noise * rng.standard_normal(grid.shape)
    return process


def _assign(process: Process, treatment: Floats, expected: Floats) -> None:
    process.treatment_shift = np.broadcast_to(expected, treatment.shape).astype(float)
    process.treatment_noise = treatment - process.treatment_shift


def _by_period(rng: Generator, grid: Grid) -> Floats:
    """A persistent shock of variance 1 that all units share."""
    return chain(rng.standard_normal((grid.shape[0], 1)), 0.5, axis=0)


def common_trend(rng: Generator) -> Simulated:
    """Two units in three adopt a policy worth 1, each at its own date, while all outcomes rise by 1.2."""
    grid = Grid(90, 23)
    process = _static(rng, grid, Heterogeneity(), {BASELINE: 1.0}, noise=0.5)
    adoption = np.where(np.arange(grid.units) % 3 == 0, np.inf, rng.integers(4, 21, grid.units))
    treated = (grid.period >= adoption).astype(float)
    _assign(process, treated, treated.mean(axis=1, keepdims=True))
    process.outcome_shift += 0.05 * grid.period
    return observe(process)


def weekend_promotions(rng: Generator) -> Simulated:
    """Daily sales are 40% higher at weekends, when half of the units are on promotion, and else a tenth."""
    grid = Grid(40, 181)
    process = _static(rng, grid, Heterogeneity(), {BASELINE: -2.0}, noise=0.3)
    is_weekend = grid.period % _DAYS_IN_WEEK >= 5
    chance, cut = np.where(is_weekend, 0.5, 0.1), np.log(0.8)
    _assign(process, cut * (rng.random(grid.shape) < chance), cut * chance)
    process.outcome_shift += np.log(1.4) * is_weekend
    return observe(process)


def _three_groups(rng: Generator, grid: Grid, effects: dict[str, float], noise: float) -> Process:
    """With a trend and a shock in each period's outcome, and time effects. So the model is exactly right."""
    process = _static(rng, grid, equal_groups(grid, 3), effects, noise)
    process.outcome_shift += noise * (_by_period(rng, grid) + 3 * grid.period / grid.periods)
    process.configure("model", time_effects=True)
    return process


def three_brands(rng: Generator) -> Simulated:
    """Each of three brands has one price in all 20 stores, and all three follow a rising cost."""
    grid = Grid(60, 79)
    process = _three_groups(rng, grid, {BASELINE: -2.0, "group=g02": 1.0, "group=g03": -1.0}, noise=0.3)
    cost = 0.05 * _by_period(rng, grid) + 0.2 * grid.period / grid.periods
    own = 0.1 * rng.standard_normal((grid.shape[0], 3))
    _assign(process, cost + own[:, np.arange(grid.units) % 3], cost)
    return observe(process)


def three_cohorts(rng: Generator) -> Simulated:
    """Three cohorts of 40 units adopt a policy in periods 6, 12 and 18 of 24, each with its own effect."""
    grid = Grid(120, 23)
    process = _three_groups(rng, grid, {BASELINE: 1.0, "group=g02": 1.0, "group=g03": 2.0}, noise=1.0)
    treated = (grid.period >= 6 * (1 + np.arange(grid.units) % 3)).astype(float)
    _assign(process, treated, treated.mean(axis=1, keepdims=True))
    return observe(process)
