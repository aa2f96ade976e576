"""Sales panels on which the ordinary elasticity misleads: stockpiling, zero sales, and hidden demand."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.random import Generator

from orthopanel.simulation.autoregression import run
from orthopanel.simulation.grid import chain
from orthopanel.simulation.observation import cells_of, observe
from orthopanel.simulation.sales import EVERY_DRIFT, GRID, by_group, sales_process
from orthopanel.simulation.simulated import Simulated

HORIZONS = 6
_INERTIA, _BORROWED = 0.5, 0.75
# With this level 40% of the weeks have no sale. The shape makes the variance μ + μ² / 2.
_LOG_LEVEL, _GAMMA_SHAPE = 0.1, 2.0
_COST_PERSISTENCE = 0.7


def stockpiling(drifts: bool) -> Callable[[Generator], Simulated]:
    """Promotions linger, and half of what they add is taken from later weeks.

    y = βp − 0.75 βp₋₁ + 0.5 y₋₁, so the response h weeks into a lasting change is β (1 + 0.5^h) / 2.
    """

    def draw(rng: Generator) -> Simulated:
        process = sales_process(rng, *(EVERY_DRIFT if drifts else ()), seasonal=drifts)
        process.persistence, process.inertia, process.carryover = 0.3, _INERTIA, (0.0,)
        paths = run(process)
        process.outcome_shift = process.outcome_shift - _BORROWED * np.roll(
            paths.effects[0] * paths.treatments[0], 1, axis=0
        )
        process.configure("model", horizons=HORIZONS)
        drawn = observe(process)
        one_off = np.append(1.0, (_INERTIA - _BORROWED) * _INERTIA ** np.arange(HORIZONS))
        shape = pl.DataFrame(
            {"horizon": np.arange(HORIZONS + 1), "kind": "lasting", "share": one_off.cumsum()}
        )
        truth = drawn.true_effects.join(shape, how="cross", maintain_order="left_right")
        return replace(
            drawn,
            true_responses=truth.select(pl.exclude("truth", "share"), pl.col("truth") * pl.col("share")),
        )

    return draw


def zero_sales(rng: Generator) -> Simulated:
    """`y` counts units. Its logarithmic mean has the sales panel's terms, and last week's count."""
    process = sales_process(rng)
    paths, counts = run(process), np.zeros(GRID.shape)
    price = paths.treatments[0]
    index = _LOG_LEVEL + paths.effects[0] * price + 0.5 * np.roll(price, 1, axis=0) + process.outcome_shift
    noise = np.exp(0.15 * by_group(rng)) * rng.gamma(_GAMMA_SHAPE, 1 / _GAMMA_SHAPE, GRID.shape)
    for step in range(len(counts)):
        last = counts[step - 1]
        counts[step] = rng.poisson(
            noise[step] * np.exp(index[step] + 0.2 * np.log(np.maximum(last, 1)) - 0.1 * (last == 0))
        )
    process.configure("model", outcome_link="log")
    drawn = observe(process)
    frame = drawn.frame.with_columns(y=cells_of(counts, process.observed & (GRID.period >= 0)))
    return replace(drawn, frame=frame, true_residuals=drawn.true_residuals.drop("y_residual"))


def hidden_demand(**pass_through: float) -> Callable[[Generator], Simulated]:
    """The seller sees a shock to demand and raises the price. Each cost moves price by its `pass_through`.

    A cost is persistent, and a third of its variance is shared by the group.
    """

    def draw(rng: Generator) -> Simulated:
        process = sales_process(rng)
        shock = rng.standard_normal(GRID.shape)
        process.treatment_noise = process.treatment_noise + 0.1 * shock
        process.outcome_noise = process.outcome_noise + 0.25 * shock
        for name, share in pass_through.items():
            news = (np.sqrt(2) * rng.standard_normal(GRID.shape) + by_group(rng)) / np.sqrt(3)
            cost = process.columns[name] = 0.1 * chain(news, _COST_PERSISTENCE, axis=0)
            expected = _COST_PERSISTENCE * np.roll(cost, 1, axis=0)
            process.treatment_shift = process.treatment_shift + share * expected
            process.treatment_noise = process.treatment_noise + share * (cost - expected)
            process.config["data"]["lags"][name] = 1
        process.configure("model", instruments=list(pass_through))
        return observe(process)

    return draw
