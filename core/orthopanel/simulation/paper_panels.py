"""Scenarios on the paper's autoregression: hard panels, then other layouts, treatments and estimators."""

import numpy as np
from numpy.random import Generator

from orthopanel._base.arrays import Floats
from orthopanel.simulation.process import (
    BASELINE,
    MARKET_SIZE,
    Grid,
    Heterogeneity,
    Process,
    add_main_effects,
    add_mundlak_levels,
    add_noise,
    add_rivals,
    add_unit_levels,
    chain,
    correlated_pair,
    entry_and_exit,
    equal_groups,
    group_coefficients,
    groups,
    hierarchy,
    modifier_coefficients,
    modifiers,
    plain_process,
    random_gaps,
    share_noise,
)
from orthopanel.simulation.simulated import Simulated, observe

GROUPS = 20
RAGGED_GROUP_SIZES = [90, 3, 40, 12, 25, 20, 8, 15, 30, 14, 10, 7, 6, 5, 4, 3, 2, 2, 2, 2]
TREE = {
    "Dairy": ["Yogurt", "Butter", "Cheese", "Milk"],
    "Drinks": ["Juice", "Coffee", "Soda", "Tea"],
    "Snacks": ["Crackers", "Chips", "Nuts", "Popcorn"],
}


def _grouped(rng: Generator, grid: Grid, small: float, count: int = GROUPS) -> Process:
    """Equal groups, whose small departures from the baseline are of the size `small`."""
    return plain_process(rng, grid, equal_groups(grid, count), group_coefficients(count, small))


def _with_levels(rng: Generator, grid: Grid, small: float, count: int = GROUPS) -> Process:
    """The same, with a level for every unit."""
    process = _grouped(rng, grid, small, count)
    add_unit_levels(rng, process)
    return process


def sparse(rng: Generator) -> Simulated:
    process = _grouped(rng, Grid(200, 100), small=0.05)
    add_mundlak_levels(rng, process)
    return observe(process)


def dense(rng: Generator) -> Simulated:
    return observe(_with_levels(rng, Grid(300, 40), small=0.065))


def shocks(rng: Generator) -> Simulated:
    process = _with_levels(rng, Grid(200, 60), small=0.11)
    share_noise(rng, process, np.arange(process.grid.units) % GROUPS)
    return observe(process)


def slopes(rng: Generator) -> Simulated:
    process = _with_levels(rng, Grid(200, 60), small=0.065)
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
    return observe(_with_levels(rng, Grid(300, 20), small=0.09))


def many_units(rng: Generator) -> Simulated:
    grid = Grid(3000, 52)
    process = plain_process(rng, grid, equal_groups(grid, 6), group_coefficients(6, 0.01), confounders=1)
    add_unit_levels(rng, process)
    return observe(process)


def _many_modifiers(rng: Generator, grid: Grid, count: int, small: float) -> Process:
    process = plain_process(rng, grid, modifiers(rng, grid, count), modifier_coefficients(small))
    add_main_effects(process)
    add_unit_levels(rng, process)
    return process


def wide(rng: Generator) -> Simulated:
    return observe(_many_modifiers(rng, Grid(40, 50), count=200, small=0.033))


def ultra_wide(rng: Generator) -> Simulated:
    return observe(_many_modifiers(rng, Grid(20, 50), count=1499, small=0.045))


def cross_section(rng: Generator) -> Simulated:
    return observe(_grouped(rng, Grid(3000), 0.09, count=10))


def unit_folds(rng: Generator) -> Simulated:
    process = _grouped(rng, Grid(400, 8), 0.09, count=10)
    process.configure("model", unit_effects="none")
    process.configure("folds", scheme="unit")
    return observe(process)


def time_series(rng: Generator) -> Simulated:
    grid = Grid(1, 2000)
    process = plain_process(rng, grid, modifiers(rng, grid, 12), modifier_coefficients(small=0.03))
    add_main_effects(process)
    return observe(process)


def _with_period_levels(rng: Generator, grid: Grid) -> Process:
    process = _grouped(rng, grid, 0.09, count=10)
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


def _with_square(process: Process, step: int, index: Floats) -> tuple[Floats, Floats]:
    price, mean = add_noise(process, step, index)
    return np.vstack([price, price**2]), np.vstack([mean, mean**2 + process.noise_scale[step] ** 2])


def polynomial(rng: Generator) -> Simulated:
    process = _with_levels(rng, Grid(80, 50), small=0.06, count=5)
    process.coefficients["p_squared"] = {BASELINE: -0.1, "group=g02": 0.1, "group=g04": -0.02}
    process.assign = _with_square
    # Stronger feedback through a square would let a rare large price run away.
    process.feedback = 0.03
    process.configure(
        "data", derive={"p_squared": "p * p", "z1_squared": "z1 * z1"}, lags={"y": 1, "p": 1, "p_squared": 1}
    )
    # E[P² | X] is quadratic in the controls. These are its largest terms; the rest stay in the residual.
    process.configure("model", treatment=["p", "p_squared"], treatment_controls=["z1_squared", "p_lag1:z1"])
    return observe(process)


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


def cross_price(rng: Generator) -> Simulated:
    process = _with_levels(rng, Grid(40 * MARKET_SIZE, 30), small=0.06, count=5)
    add_rivals(process, {BASELINE: 0.4, "group=g02": -0.4, "group=g04": 0.12})
    share_noise(rng, process, process.columns["market"] - 1)
    process.carryover = (0.2, -0.1)
    process.configure("inference", cluster=["market"])
    return observe(process)


def _by_logit(process: Process, step: int, index: Floats) -> tuple[Floats, Floats]:
    return (index + process.treatment_noise[step] > 0).astype(float), 1 / (1 + np.exp(-index))


def binary(rng: Generator) -> Simulated:
    process = _grouped(rng, Grid(100, 40), small=0.11, count=5)
    add_mundlak_levels(rng, process, deviation=1.5)
    # Halved, so that treated and untreated rows overlap.
    process.treatment_shift = 0.5 * process.treatment_shift
    process.treatment_noise = rng.logistic(size=process.grid.shape)
    process.assign = _by_logit
    process.configure("model", unit_effects="sparse")
    process.configure("first_stage", treatment_link="logit")
    return observe(process)


def group_lasso(rng: Generator) -> Simulated:
    process = _many_modifiers(rng, Grid(60, 50), count=30, small=0.025)
    process.configure("second_stage", estimator="group_lasso")
    return observe(process)


def _nonlinear(rng: Generator, grid: Grid, learner: str) -> Process:
    """A kink, a step and a curve that move both equations, and that a linear first stage misses."""
    coefficients = group_coefficients(5, small=0.08)
    process = plain_process(rng, grid, equal_groups(grid, 5), coefficients, confounders=5)
    z1, z2, z3 = (process.columns[name] for name in ("z1", "z2", "z3"))
    kink, step, curve = np.abs(z2) - 0.8, (z3 > 0.5) - 0.3, np.cos(z1) - 0.6
    process.shift(np.stack([0.6 * kink + 0.5 * step + 0.5 * curve, 0.8 * kink + 0.4 * step + 0.5 * curve]))
    process.configure("first_stage", learner=learner)
    return process


def forest(rng: Generator) -> Simulated:
    return observe(_nonlinear(rng, Grid(2000), "random_forest"))


def boosting(rng: Generator) -> Simulated:
    process = _nonlinear(rng, Grid(40, 50), "boosting")
    add_unit_levels(rng, process)
    return observe(process)


def boosting_with_horizons(rng: Generator) -> Simulated:
    """Every horizon refits the learner in every fold, so there are few horizons and few trees."""
    process = _nonlinear(rng, Grid(40, 50), "boosting")
    add_unit_levels(rng, process)
    process.configure("model", horizons=2)
    process.configure("first_stage", params={"max_iter": 30, "learning_rate": 0.35})
    return observe(process)


def neural_network(rng: Generator) -> Simulated:
    return observe(_nonlinear(rng, Grid(2000), "neural_network"))


def glmnet(rng: Generator) -> Simulated:
    process = _with_levels(rng, Grid(60, 50), small=0.09, count=10)
    process.configure("first_stage", learner="glmnet")
    return observe(process)


def application(rng: Generator) -> Simulated:
    """Three products in each category, sold in three stores. Prices do not respond to past sales."""
    categories, products, stores = 12, 36, 3
    grid = Grid(products * stores, 50)
    product, store = np.divmod(np.arange(grid.units), stores)
    category = product % categories
    coefficients = {
        BASELINE: -1.0,
        "department=Snacks": -0.8,
        "category=Dairy / Milk": 0.6,
        "category=Drinks / Soda": -0.15,
        "category=Snacks / Nuts": 0.1,
    }
    process = plain_process(rng, grid, hierarchy(TREE, category), coefficients, confounders=5)
    process.feedback = 0.0
    process.persistence = rng.uniform(0.3, 0.7, categories)[category]
    process.shift(0.5 * correlated_pair(rng, products)[:, product])
    process.shift(0.3 * correlated_pair(rng, stores)[:, store])
    cost, weather = rng.standard_normal((2, *grid.shape))
    process.shift(np.stack([0.4 * cost, 0.4 * weather]))
    process.columns |= {"product": product + 1, "store": store + 1, "cost": cost, "weather": weather}
    del process.columns["unit"]
    process.configure("data", unit=["product", "store"], categorical=["product", "store"])
    process.config["model"]["controls"] += ["product", "store"]
    process.configure(
        "model",
        treatment_controls=["cost", "p_lag1:category"],
        outcome_controls=["weather"],
        unit_effects="none",
    )
    process.configure("second_stage", penalty="cv")
    process.configure("debias", method="ridge")
    return observe(process)
