"""The plain process that every scenario starts from, and the features that several of them add."""

from typing import Any

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel.simulation.process import (
    BASELINE,
    Grid,
    Heterogeneity,
    Process,
    add_noise,
    correlated_pair,
    persistent_columns,
)

MARKET_SIZE = 5


def group_coefficients(count: int, small: float) -> dict[str, float]:
    """Large and small departures from a baseline of −1, in fewer than half of the groups.

    `small` should be about one standard error. The first departure leaves its group with no effect at all.
    """
    departures = [1.0, 2 * small, -0.8, -small, -3 * small, 0.5, 1.5 * small][: (count - 1) // 2]
    return {BASELINE: -1.0} | {f"group=g{n:02}": value for n, value in enumerate(departures, start=2)}


def modifier_coefficients(small: float) -> dict[str, float]:
    """Three large coefficients and three of 1 to 3 times `small`. K′β has a spread of about 0.6."""
    large = {BASELINE: -1.0, "x1": 0.5, "x2": -0.3, "x5": 0.4}
    return large | {"x3": 2 * small, "x8": -3 * small, "x10": small}


def plain_process(
    rng: np.random.Generator,
    grid: Grid,
    heterogeneity: Heterogeneity,
    coefficients: dict[str, float],
    confounders: int = 20,
) -> Process:
    """One treatment `p`, an outcome `y`, and persistent confounders z1, z2, … whose slopes fall as 1/j².

    The noise of both equations has variance near 1 and one scale, which differs by unit and grows with |z1|.
    """
    values = persistent_columns(rng, grid, confounders, persistence=0.7, correlation=0.3)
    controls = {f"z{number}": column for number, column in enumerate(values, start=1)}
    confounding = np.tensordot(1 / np.arange(1, confounders + 1) ** 2, values, axes=1)
    unit_scale = rng.uniform(0.7, 1.3, grid.units) if grid.units > 1 else 1.0
    noise_scale = unit_scale * np.sqrt(0.7 + 0.3 * values[0] ** 2)
    keys, data = _keys(grid)
    model = {"outcome": "y", "treatment": "p", **heterogeneity.settings, "controls": list(controls)}
    return Process(
        grid=grid,
        heterogeneity=heterogeneity,
        coefficients={"p": coefficients},
        columns=keys | controls,
        config={"data": data, "model": model},
        treatment_shift=0.8 * confounding,
        outcome_shift=confounding,
        noise_scale=noise_scale,
        treatment_noise=noise_scale * rng.standard_normal(grid.shape),
        outcome_noise=noise_scale * rng.standard_normal(grid.shape),
        observed=np.ones(grid.shape, dtype=bool),
    )


def _keys(grid: Grid) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The key columns, and the config's `data` section."""
    if not grid.periods:
        return {}, {}
    timing = {"time": "period", "lags": {"y": 1, "p": 1}}
    if grid.units == 1:
        return {"period": grid.period}, timing
    return {"unit": np.arange(1, grid.units + 1), "period": grid.period}, {"unit": ["unit"], **timing}


def add_unit_levels(rng: np.random.Generator, process: Process) -> None:
    """Every unit has its own level in each equation, and the two are correlated."""
    process.shift(correlated_pair(rng, process.grid.units))


def add_mundlak_levels(rng: np.random.Generator, process: Process, deviation: float = 1.0) -> None:
    """Unit levels that are linear in the unit mean of an exogenous column `m`, plus deviation / i²."""
    grid = process.grid
    column = rng.standard_normal(grid.units) + rng.standard_normal(grid.shape)
    level = 0.5 * column[grid.burn_in :].mean(axis=0)
    shift = 0.2 * column + level + deviation / np.arange(1, grid.units + 1) ** 2
    process.shift(np.stack([shift, shift]))
    process.columns["m"] = column
    process.config["model"]["controls"].append("m")
    process.configure("data", unit_means=["m"])


def add_main_effects(process: Process) -> None:
    """The modifiers with the largest interactions also move the treatment and the outcome directly."""
    slopes = [{"x1": 0.3, "x2": 0.2}, {"x1": 0.5, "x2": 0.4, "x5": -0.3}]
    process.shift(np.stack([process.heterogeneity.combine(each, process.grid) for each in slopes]))


def share_noise(rng: np.random.Generator, process: Process, codes: Ints) -> None:
    """Half the variance of each equation's noise becomes a shock shared by units with the same code.

    The two equations' shocks are independent, of each other and over time: they confound nothing.
    """

    def mix(own: Floats) -> Floats:
        shared = rng.standard_normal((len(own), codes.max() + 1))[:, codes]
        return np.sqrt(0.5) * (own + shared)

    process.treatment_noise = mix(process.treatment_noise)
    process.outcome_noise = mix(process.outcome_noise)


def add_rivals(process: Process, cross_effects: dict[str, float]) -> None:
    """Neighbouring units form markets. The mean price of a unit's rivals is a second treatment."""
    process.coefficients["p_others"] = cross_effects
    process.assign = _with_others_mean
    process.columns["market"] = np.arange(process.grid.units) // MARKET_SIZE + 1
    process.configure("data", others_mean={"p": ["market"]})
    process.config["data"]["lags"]["p_others"] = 1
    process.configure("model", treatment=["p", "p_others"])


def _with_others_mean(process: Process, step: int, index: Floats) -> tuple[Floats, Floats]:
    def beside_others(own: Floats) -> Floats:
        markets = own.reshape(-1, MARKET_SIZE)
        others = (markets.sum(axis=1, keepdims=True) - markets) / (MARKET_SIZE - 1)
        return np.vstack([own, others.ravel()])

    price, mean = add_noise(process, step, index)
    return beside_others(price), beside_others(mean)
