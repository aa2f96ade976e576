"""A policy that turns on and stays on, beside shocks that last: the panels of difference in differences."""

from typing import Any

import numpy as np
import polars as pl
from numpy.random import Generator

from orthopanel._base.arrays import Floats, Ints
from orthopanel.simulation.process import BASELINE, chain
from orthopanel.simulation.simulated import OVERALL, Scenario, Simulated

EFFECT = 1.0
_STATES, _COUNTIES_IN_A_STATE = 50, 12


def staggered_laws(rng: Generator) -> Simulated:
    """Half of 50 states adopt, each in its own year, and shocks have an autocorrelation of 0.9."""
    periods = 21
    start = _half_adopt(rng, rng.integers(5, periods - 4, _STATES), periods)
    return _observe(rng, start, chain(rng.standard_normal((periods, _STATES)), 0.9, axis=0))


def one_adoption_date(rng: Generator) -> Simulated:
    """Half of 50 states adopt in the same period of 30. The config is the one that `init` writes.

    The outcome has a lag of its own, so beside both lags only that period says anything.
    """
    periods = 30
    start = _half_adopt(rng, np.full(_STATES, rng.integers(10, 21)), periods)
    return _observe(rng, start, 0.5 * rng.standard_normal((periods, _STATES)), inertia=0.5)


def state_policy(rng: Generator) -> Simulated:
    """Rows are counties, over 8 periods. Their states set the policy, and half of the shocks' variance."""
    periods, state = 8, np.arange(_STATES).repeat(_COUNTIES_IN_A_STATE)
    start = _half_adopt(rng, rng.integers(2, periods - 1, _STATES), periods)[state]
    shared, own = (chain(rng.standard_normal((periods, n)), 0.5, axis=0) for n in (_STATES, len(state)))
    drawn = _observe(rng, start, np.sqrt(0.5) * (shared[:, state] + own))
    drawn.frame.insert_column(0, pl.Series("state", [f"s{each:02}" for each in state.repeat(periods)]))
    return drawn


def _half_adopt(rng: Generator, start: Ints, periods: int) -> Ints:
    """Each state's first treated period, which for a random half is after the panel ends."""
    return np.where(rng.permutation(len(start)) % 2, start, periods)


def _observe(rng: Generator, start: Ints, noise: Floats, inertia: float = 0.0) -> Simulated:
    """y = EFFECT · p + inertia · y₋₁ + the unit's level + a common random walk + `noise`.

    `noise` is periods × units. A policy has no surprise from one period to the next, so the true residuals
    hold only the keys of the rows that a fit uses.
    """
    periods, units = noise.shape
    policy = (np.arange(periods)[:, None] >= start).astype(float)
    outcome = EFFECT * policy + rng.standard_normal(units) + rng.normal(0.1, 0.3, (periods, 1)).cumsum(axis=0)
    outcome += noise
    for period in range(1, periods):
        outcome[period] += inertia * outcome[period - 1]
    keys = {"unit": np.arange(1, units + 1).repeat(periods), "period": np.tile(np.arange(periods), units)}
    config: dict[str, Any] = {
        "data": {"unit": ["unit"], "time": "period"},
        "model": {"outcome": "y", "treatment": "p", "time_effects": True},
    }
    if inertia:
        config["data"]["lags"] = {"y": 1, "p": 1}
        config["model"]["window"] = "all"
    return Simulated(
        pl.DataFrame(keys | {"y": outcome.T.ravel(), "p": policy.T.ravel()}),
        config,
        pl.DataFrame({"treatment": "p", "by": OVERALL, "group": "all", "truth": EFFECT}),
        pl.DataFrame({"treatment": "p", "term": BASELINE, "truth": EFFECT}),
        pl.DataFrame(keys).filter(pl.col("period") >= bool(inertia)),
    )


POLICY_PANELS = (
    Scenario("staggered-laws", "Laws adopted year by year, beside lasting shocks; no lags.", staggered_laws),
    Scenario("one-adoption-date", "Half of the units adopt a policy at once; both lags.", one_adoption_date),
    Scenario("state-policy", "A state's policy and shocks, on county rows; 8 periods.", state_policy),
)
