"""Weekly sales with sticky prices and promotions, and the ways in which real ones drift."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from orthopanel._base.arrays import Floats
from orthopanel.simulation.autoregression import Process
from orthopanel.simulation.grid import Grid, chain, correlated_pair, random_gaps
from orthopanel.simulation.heterogeneity import equal_groups
from orthopanel.simulation.ingredients import plain_process
from orthopanel.simulation.observation import observe
from orthopanel.simulation.simulated import BASELINE, Simulated

GRID, GROUPS = Grid(120, 104), 6
GROUP = np.arange(GRID.units) % GROUPS
ELASTICITIES = {BASELINE: -2.0, "group=g02": 0.8, "group=g03": -0.6, "group=g04": 0.15}
_WEEKS_IN_YEAR = 52
_SHORT_LIFE = 24

Difficulty = Callable[[Generator, Process], None]


def sales(*difficulties: Difficulty, seasonal: bool = False) -> Callable[[Generator], Simulated]:
    return lambda rng: observe(sales_process(rng, *difficulties, seasonal=seasonal))


def sales_process(rng: Generator, *difficulties: Difficulty, seasonal: bool = False) -> Process:
    """Log price `p` and log units `y`. Sales have a lag of their own, and dip after a promotion.

    With `seasonal`, each group's demand has a yearly wave, and promotions are likeliest at its peak.
    """
    process = plain_process(rng, GRID, equal_groups(GRID, GROUPS), {**ELASTICITIES}, confounders=1)
    del process.columns["z1"], process.config["model"]["controls"]
    process.persistence, process.feedback, process.inertia, process.carryover = 0.0, 0.0, 0.3, (0.9,)
    season = seasonal * np.cos(2 * np.pi * (GRID.period / _WEEKS_IN_YEAR + rng.random(GROUPS)))[:, GROUP]
    levels = correlated_pair(rng, GRID.units)
    regular = 0.3 * levels[0] + _regular_price(rng)
    cuts, expected = _promotions(rng, 1 + 0.8 * season)
    process.treatment_shift, process.treatment_noise = regular + expected, cuts - expected
    process.outcome_shift = levels[1] + 0.4 * season
    process.outcome_noise = 0.25 * rng.standard_normal(GRID.shape) + 0.15 * by_group(rng)
    for add in difficulties:
        add(rng, process)
    return process


def by_group(rng: Generator) -> Floats:
    return rng.standard_normal((GRID.shape[0], GROUPS))[:, GROUP]


def _regular_price(rng: Generator) -> Floats:
    """It changes about twice a year, by about 5%."""
    return np.cumsum((rng.random(GRID.shape) < 0.04) * rng.normal(0, 0.05, GRID.shape), axis=0)


def _promotions(rng: Generator, intensity: Floats) -> tuple[Floats, Floats]:
    """Cuts of 10 to 35% in 5 to 35% of a unit's weeks, in logs, and their expectation.

    Half the time a unit follows its group's calendar.
    """
    shared = rng.random((GRID.shape[0], GROUPS))[:, GROUP]
    draw = np.where(rng.random(GRID.shape) < 0.5, shared, rng.random(GRID.shape))
    chance = intensity * rng.uniform(0.05, 0.35, GRID.units)
    cuts = np.log(1 - (draw < chance) * rng.uniform(0.10, 0.35, GRID.shape))
    return cuts, chance * np.log(np.linspace(0.65, 0.90, 1001)).mean()


def random_walk(rng: Generator, process: Process) -> None:
    process.outcome_shift += np.cumsum(rng.normal(0, 0.05, GRID.shape), axis=0)


def lasting_shocks(rng: Generator, process: Process) -> None:
    """A group's demand and its costs each follow a persistent series, independent of the other."""
    process.outcome_shift += 0.15 * chain(by_group(rng), 0.9, axis=0)
    process.treatment_shift += 0.03 * chain(by_group(rng), 0.9, axis=0)


def life_cycles(rng: Generator, process: Process) -> None:
    """Over two years a unit's log demand rises or falls by about 1.2, and its log price by 0.4."""
    trend = rng.standard_normal(GRID.units) * (GRID.period / GRID.periods - 0.5)
    process.shift(np.stack([0.4 * trend, 1.2 * trend]))


def short_lives(rng: Generator, process: Process, share: float = 1.0) -> None:
    """This share of the units is on sale for 24 weeks only."""
    entry = rng.integers(0, GRID.periods + 2 - _SHORT_LIFE, GRID.units)
    on_sale = (GRID.period >= entry) & (GRID.period < entry + _SHORT_LIFE)
    process.observed &= on_sale | (rng.random(GRID.units) >= share)


def some_short_lives_and_gaps(rng: Generator, process: Process) -> None:
    short_lives(rng, process, share=0.5)
    process.observed &= random_gaps(rng, GRID, share=0.03)


EVERY_DRIFT = (random_walk, lasting_shocks, life_cycles, some_short_lives_and_gaps)
