"""Scenarios with other shapes of data, or other effects than a level for each unit."""

from numpy.random import Generator

from orthopanel.simulation.autoregression import Process
from orthopanel.simulation.grid import Grid, chain, correlated_pair, random_gaps
from orthopanel.simulation.heterogeneity import equal_groups, modifiers
from orthopanel.simulation.ingredients import (
    add_main_effects,
    add_unit_levels,
    group_coefficients,
    modifier_coefficients,
    plain_process,
)
from orthopanel.simulation.observation import observe
from orthopanel.simulation.simulated import Simulated

GROUPS = 10


def _grouped(rng: Generator, grid: Grid) -> Process:
    return plain_process(rng, grid, equal_groups(grid, GROUPS), group_coefficients(GROUPS, small=0.09))


def cross_section(rng: Generator) -> Simulated:
    return observe(_grouped(rng, Grid(3000)))


def unit_folds(rng: Generator) -> Simulated:
    process = _grouped(rng, Grid(400, 8))
    process.configure("model", unit_effects="none")
    process.configure("folds", scheme="unit")
    return observe(process)


def time_series(rng: Generator) -> Simulated:
    grid = Grid(1, 2000)
    process = plain_process(rng, grid, modifiers(rng, grid, 12), modifier_coefficients(small=0.03))
    add_main_effects(process)
    return observe(process)


def _with_period_levels(rng: Generator, grid: Grid) -> Process:
    process = _grouped(rng, grid)
    process.shift(chain(correlated_pair(rng, grid.shape[0], 1), 0.5, axis=1))
    process.configure("model", time_effects=True)
    return process


def time_effects(rng: Generator) -> Simulated:
    process = _with_period_levels(rng, Grid(100, 40))
    process.configure("model", unit_effects="none")
    return observe(process)


def two_way(rng: Generator) -> Simulated:
    process = _with_period_levels(rng, Grid(100, 50))
    add_unit_levels(rng, process)
    process.observed = random_gaps(rng, process.grid, share=0.1)
    return observe(process)
