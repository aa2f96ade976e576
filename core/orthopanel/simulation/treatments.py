"""Scenarios with other treatments than one continuous column."""

import numpy as np
from numpy.random import Generator

from orthopanel._base.arrays import Floats
from orthopanel.simulation.autoregression import Process, add_noise
from orthopanel.simulation.grid import Grid, chain
from orthopanel.simulation.heterogeneity import Heterogeneity, equal_groups
from orthopanel.simulation.ingredients import (
    add_mundlak_levels,
    add_unit_levels,
    group_coefficients,
    plain_process,
    share_noise,
)
from orthopanel.simulation.observation import observe
from orthopanel.simulation.simulated import BASELINE, Simulated

MARKET_SIZE = 5


def _with_square(process: Process, step: int, index: Floats) -> tuple[Floats, Floats]:
    price, mean = add_noise(process, step, index)
    return np.vstack([price, price**2]), np.vstack([mean, mean**2 + process.noise_scale[step] ** 2])


def polynomial(rng: Generator) -> Simulated:
    grid = Grid(80, 50)
    process = plain_process(rng, grid, equal_groups(grid, 5), group_coefficients(5, small=0.06))
    add_unit_levels(rng, process)
    process.coefficients["p_squared"] = {BASELINE: -0.1, "group=g02": 0.1, "group=g04": -0.02}
    process.assign = _with_square
    # Stronger feedback through a square would let a rare large price run away.
    process.feedback = 0.03
    process.configure(
        "data", derive={"p_squared": "p * p", "z1_squared": "z1 * z1"}, lags={"y": 1, "p": 1, "p_squared": 1}
    )
    # E[P² | X] is quadratic in the controls. These are its largest terms; the rest stay in the residual.
    process.configure("model", treatment=["p", "p_squared"], treatment_controls=["z1_squared", "p_lag1:z1"])
    return observe(process, derived=("p_squared",))


def dictionary(rng: Generator) -> Simulated:
    grid = Grid(60, 50)
    effects = {"p1": -1.0, "p2": 0.5, "p3": 0.05, "p4": -0.03, "p5": 0.0, "p6": 0.0}
    process = plain_process(rng, grid, Heterogeneity(), {})
    add_unit_levels(rng, process)
    process.coefficients = {name: {BASELINE: effect} for name, effect in effects.items()}
    loadings = np.array([1.0, 0.5, -0.5, 0.8, 0.3, -0.8])
    process.treatment_shift = loadings[:, None, None] * process.treatment_shift
    noise = chain(rng.standard_normal((len(effects), *grid.shape)), 0.5, axis=0)
    process.treatment_noise = process.noise_scale * noise
    process.configure("data", lags=dict.fromkeys(["y", *effects], 1))
    process.configure("model", treatment=list(effects))
    return observe(process)


def _with_others_mean(process: Process, step: int, index: Floats) -> tuple[Floats, Floats]:
    def beside_others(own: Floats) -> Floats:
        markets = own.reshape(-1, MARKET_SIZE)
        others = (markets.sum(axis=1, keepdims=True) - markets) / (MARKET_SIZE - 1)
        return np.vstack([own, others.ravel()])

    price, mean = add_noise(process, step, index)
    return beside_others(price), beside_others(mean)


def cross_price(rng: Generator) -> Simulated:
    grid = Grid(40 * MARKET_SIZE, 30)
    markets = np.arange(grid.units) // MARKET_SIZE
    process = plain_process(rng, grid, equal_groups(grid, 5), group_coefficients(5, small=0.06))
    add_unit_levels(rng, process)
    share_noise(rng, process, markets)
    process.coefficients["p_others"] = {BASELINE: 0.4, "group=g02": -0.4, "group=g04": 0.12}
    process.assign = _with_others_mean
    process.carryover = (0.2, -0.1)
    process.columns["market"] = markets + 1
    process.configure("data", others_mean={"p": ["market"]}, lags={"y": 1, "p": 1, "p_others": 1})
    process.configure("model", treatment=["p", "p_others"])
    process.configure("inference", cluster=["market"])
    return observe(process, derived=("p_others",))


def _by_logit(process: Process, step: int, index: Floats) -> tuple[Floats, Floats]:
    return (index + process.treatment_noise[step] > 0).astype(float), 1 / (1 + np.exp(-index))


def binary(rng: Generator) -> Simulated:
    grid = Grid(100, 40)
    process = plain_process(rng, grid, equal_groups(grid, 5), group_coefficients(5, small=0.11))
    add_mundlak_levels(rng, process, deviation=1.5)
    # Halved, so that treated and untreated rows overlap.
    process.treatment_shift = 0.5 * process.treatment_shift
    process.treatment_noise = rng.logistic(size=grid.shape)
    process.assign = _by_logit
    process.configure("model", unit_effects="sparse")
    process.configure("first_stage", treatment_link="logit")
    return observe(process)
