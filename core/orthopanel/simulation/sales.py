"""Weekly sales with sticky prices and promotions, and the ways in which real ones drift.

Then the panels on which the ordinary elasticity misleads: stockpiling, zero sales, and hidden demand.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from orthopanel._base.arrays import Floats
from orthopanel.simulation.process import (
    BASELINE,
    MARKET_SIZE,
    Grid,
    Heterogeneity,
    Process,
    add_rivals,
    chain,
    correlated_pair,
    equal_groups,
    groups,
    plain_process,
    random_gaps,
    run,
)
from orthopanel.simulation.simulated import Simulated, cells_of, observe

GRID, GROUPS = Grid(120, 104), 6
GROUP = np.arange(GRID.units) % GROUPS
ELASTICITIES = {BASELINE: -2.0, "group=g02": 0.8, "group=g03": -0.6, "group=g04": 0.15}
_WEEKS_IN_YEAR = 52
_SHORT_LIFE = 24
HORIZONS = 6
# With this level 40% of the weeks have no sale. The shape makes the variance μ + μ² / 2.
_LOG_LEVEL, _GAMMA_SHAPE = 0.1, 2.0
_COST_PERSISTENCE = 0.7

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


def rivals(rng: Generator, process: Process) -> None:
    """Rivals' prices raise a unit's sales, and the prices in a market share a surprise."""
    add_rivals(process, {BASELINE: 0.8, "group=g02": -0.4, "group=g05": 0.2})
    process.treatment_noise = process.treatment_noise + 0.05 * _by_market(rng)


def regions(rng: Generator, process: Process) -> None:
    """A second grouping adds to the elasticity. Each group has its own mix of the three regions."""
    second, first = groups((np.arange(GRID.units) // GROUPS + GROUP) // 9, "region"), process.heterogeneity
    process.heterogeneity = Heterogeneity(
        first.columns | second.columns, first.terms | second.terms, first.groupings | second.groupings
    )
    process.coefficients["p"] |= {"region=g02": 0.5, "region=g03": -0.2}
    process.configure("model", heterogeneity=["group", "region"], reference={"group": "g01", "region": "g01"})


def common_shocks(rng: Generator, process: Process) -> None:
    """All units share each week's shocks to price and to demand. Errors are clustered by unit and week."""
    to_price, to_demand = rng.standard_normal((2, GRID.shape[0], 1))
    process.treatment_noise = process.treatment_noise + 0.04 * to_price
    process.outcome_noise = process.outcome_noise + 0.15 * to_demand
    process.configure("inference", cluster=["unit", "period"])


def _by_market(rng: Generator) -> Floats:
    return rng.standard_normal((GRID.shape[0], GRID.units // MARKET_SIZE)).repeat(MARKET_SIZE, axis=1)


def stockpiling(*difficulties: Difficulty, seasonal: bool = False) -> Callable[[Generator], Simulated]:
    """Promotions linger, and half of what they add is taken from later weeks.

    y = βp − 0.75 βp₋₁ + 0.5 y₋₁, so the response h weeks into a lasting change is β (1 + 0.5^h) / 2.
    A rival's price also has a carryover, so that its response takes another shape.
    """

    def draw(rng: Generator) -> Simulated:
        process = sales_process(rng, *difficulties, seasonal=seasonal)
        process.persistence, process.inertia, process.borrowed = 0.3, 0.5, 0.75
        process.carryover = (0.0, 0.4)[: len(process.coefficients)]
        process.configure("model", horizons=HORIZONS)
        return observe(process)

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


def hidden_demand(*difficulties: Difficulty, **pass_through: float) -> Callable[[Generator], Simulated]:
    """The seller sees a shock to demand and raises the price. Each cost moves price by its `pass_through`.

    A cost is persistent, and a third of its variance is shared by the group. With rivals, half of the shock's
    variance is the market's, so that their price is endogenous too, and their mean `cost` is an instrument.
    """

    def draw(rng: Generator) -> Simulated:
        process = sales_process(rng, *difficulties)
        shock, instruments = rng.standard_normal(GRID.shape), list(pass_through)
        if rivals in difficulties:
            shock = np.sqrt(0.5) * (shock + _by_market(rng))
            process.config["data"]["others_mean"]["cost"] = ["market"]
            instruments.append("cost_others")
        process.treatment_noise = process.treatment_noise + 0.1 * shock
        process.outcome_noise = process.outcome_noise + 0.25 * shock
        for name, share in pass_through.items():
            news = (np.sqrt(2) * rng.standard_normal(GRID.shape) + by_group(rng)) / np.sqrt(3)
            cost = process.columns[name] = 0.1 * chain(news, _COST_PERSISTENCE, axis=0)
            expected = _COST_PERSISTENCE * np.roll(cost, 1, axis=0)
            process.treatment_shift = process.treatment_shift + share * expected
            process.treatment_noise = process.treatment_noise + share * (cost - expected)
        process.config["data"]["lags"] |= dict.fromkeys(instruments, 1)
        process.configure("model", instruments=instruments)
        return observe(process)

    return draw
