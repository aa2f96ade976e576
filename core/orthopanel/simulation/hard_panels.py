"""Scenarios for the default settings. Each makes a different thing hard."""

import numpy as np
from numpy.random import Generator

from orthopanel.simulation.autoregression import Process
from orthopanel.simulation.grid import Grid, correlated_pair, entry_and_exit, random_gaps
from orthopanel.simulation.heterogeneity import equal_groups, groups, modifiers
from orthopanel.simulation.ingredients import (
    add_main_effects,
    add_mundlak_levels,
    add_unit_levels,
    group_coefficients,
    modifier_coefficients,
    plain_process,
    share_noise,
)
from orthopanel.simulation.observation import observe
from orthopanel.simulation.simulated import Simulated

GROUPS = 20
RAGGED_GROUP_SIZES = [90, 3, 40, 12, 25, 20, 8, 15, 30, 14, 10, 7, 6, 5, 4, 3, 2, 2, 2, 2]


def _grouped(rng: Generator, grid: Grid, small: float) -> Process:
    return plain_process(rng, grid, equal_groups(grid, GROUPS), group_coefficients(GROUPS, small))


def sparse(rng: Generator) -> Simulated:
    process = _grouped(rng, Grid(200, 100), small=0.05)
    add_mundlak_levels(rng, process)
    return observe(process)


def dense(rng: Generator) -> Simulated:
    process = _grouped(rng, Grid(300, 40), small=0.065)
    add_unit_levels(rng, process)
    return observe(process)


def shocks(rng: Generator) -> Simulated:
    process = _grouped(rng, Grid(200, 60), small=0.11)
    add_unit_levels(rng, process)
    share_noise(rng, process, np.arange(process.grid.units) % GROUPS)
    return observe(process)


def slopes(rng: Generator) -> Simulated:
    process = _grouped(rng, Grid(200, 60), small=0.065)
    add_unit_levels(rng, process)
    codes = np.arange(process.grid.units) % GROUPS
    for control in ("z1", "z2", "z3"):
        process.shift(0.4 * correlated_pair(rng, 1, GROUPS)[..., codes] * process.columns[control])
    return observe(process)


def ragged(rng: Generator) -> Simulated:
    grid = Grid(sum(RAGGED_GROUP_SIZES), 60)
    codes = np.repeat(np.arange(GROUPS), RAGGED_GROUP_SIZES)
    process = plain_process(rng, grid, groups(codes), group_coefficients(GROUPS, small=0.045))
    add_unit_levels(rng, process)
    # A spell outlasts three of ten time blocks, so that the rows a fit uses hardly depend on its folds.
    process.observed = entry_and_exit(rng, grid, shortest=25) & random_gaps(rng, grid, share=0.08)
    return observe(process)


def short(rng: Generator) -> Simulated:
    process = _grouped(rng, Grid(300, 20), small=0.09)
    add_unit_levels(rng, process)
    return observe(process)


def many_units(rng: Generator) -> Simulated:
    grid = Grid(3000, 52)
    process = plain_process(rng, grid, equal_groups(grid, 6), group_coefficients(6, 0.01), confounders=1)
    add_unit_levels(rng, process)
    return observe(process)


def _many_modifiers(rng: Generator, grid: Grid, count: int, small: float) -> Simulated:
    process = plain_process(rng, grid, modifiers(rng, grid, count), modifier_coefficients(small))
    add_main_effects(process)
    add_unit_levels(rng, process)
    return observe(process)


def wide(rng: Generator) -> Simulated:
    return _many_modifiers(rng, Grid(40, 50), count=200, small=0.033)


def ultra_wide(rng: Generator) -> Simulated:
    return _many_modifiers(rng, Grid(20, 50), count=1499, small=0.045)
