"""Scenarios for the other first-stage learners and second-stage estimators."""

import numpy as np
from numpy.random import Generator

from orthopanel.simulation.autoregression import Process
from orthopanel.simulation.grid import Grid, correlated_pair
from orthopanel.simulation.heterogeneity import equal_groups, hierarchy, modifiers
from orthopanel.simulation.ingredients import (
    add_main_effects,
    add_unit_levels,
    group_coefficients,
    modifier_coefficients,
    plain_process,
)
from orthopanel.simulation.observation import observe
from orthopanel.simulation.simulated import BASELINE, Simulated

TREE = {
    "Dairy": ["Yogurt", "Butter", "Cheese", "Milk"],
    "Drinks": ["Juice", "Coffee", "Soda", "Tea"],
    "Snacks": ["Crackers", "Chips", "Nuts", "Popcorn"],
}


def group_lasso(rng: Generator) -> Simulated:
    grid = Grid(60, 50)
    process = plain_process(rng, grid, modifiers(rng, grid, 30), modifier_coefficients(small=0.025))
    add_main_effects(process)
    add_unit_levels(rng, process)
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


def neural_network(rng: Generator) -> Simulated:
    return observe(_nonlinear(rng, Grid(2000), "neural_network"))


def glmnet(rng: Generator) -> Simulated:
    grid = Grid(60, 50)
    process = plain_process(rng, grid, equal_groups(grid, 10), group_coefficients(10, small=0.09))
    add_unit_levels(rng, process)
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
