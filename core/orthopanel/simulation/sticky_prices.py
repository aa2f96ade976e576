"""A price that seldom changes, beside drifting demand: as it was charged, and as it is recorded."""

from dataclasses import replace

import numpy as np
import polars as pl
from numpy.random import Generator

from orthopanel.simulation.process import BASELINE, Heterogeneity, correlated_pair, plain_process
from orthopanel.simulation.sales import GRID, random_walk
from orthopanel.simulation.simulated import Simulated, observe

_CHANGES_IN_A_WEEK = 1.5 / 52


def sticky_price(rng: Generator) -> Simulated:
    """The price changes 1.5 times a year, by about 10%. Its elasticity is −2, and demand is a random walk."""
    process = plain_process(rng, GRID, Heterogeneity(), {BASELINE: -2.0}, confounders=1)
    del process.columns["z1"], process.config["model"]["controls"]
    process.persistence, process.feedback, process.inertia, process.carryover = 0.0, 0.0, 0.0, (0.0,)
    steps = (rng.random(GRID.shape) < _CHANGES_IN_A_WEEK) * rng.normal(0, 0.1, GRID.shape)
    levels = correlated_pair(rng, GRID.units)
    process.treatment_shift = 0.3 * levels[0] + np.cumsum(steps, axis=0) - steps
    process.treatment_noise = steps
    process.outcome_shift = np.zeros(GRID.shape) + levels[1]
    process.outcome_noise = 0.25 * rng.standard_normal(GRID.shape)
    random_walk(rng, process)
    return observe(process)


def noisy_price(rng: Generator) -> Simulated:
    """The same, but each week's price is recorded with an error of about 2%, which buyers never saw."""
    drawn = sticky_price(rng)
    errors = pl.Series(rng.normal(0, 0.02, drawn.frame.height))
    return replace(drawn, frame=drawn.frame.with_columns(pl.col("p") + errors))
