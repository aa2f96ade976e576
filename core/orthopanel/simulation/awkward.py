"""Small panels whose difficulties are drawn at random, to find the faults that the named scenarios miss.

    y = β_group · p + inertia · y₋₁ + unit level + period's demand + market's shock + drift + noise

Under the log link the same index, without the lag, is the logarithm of a count's mean. Unit levels and the
period's demand also move the treatment. Nothing else confounds it, apart from any error in its record.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import polars as pl
from numpy.random import Generator

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.simulation.process import chain

Choice = TypeVar("Choice")
# Periods before the first that is seen, so that the lags start from their usual spread.
_BURN_IN = 10
# The ranges of periods, and of units. Each gives a few thousand rows.
_SHAPES = (((5, 12), (100, 400)), ((16, 60), (30, 120)), ((80, 200), (12, 40)))
# Of a count whose variance is μ + μ² / 3.
_GAMMA_SHAPE = 3.0
POLICIES = ("one date", "staggered")


@dataclass(frozen=True)
class AwkwardDesign:
    units: int
    periods: int
    groups: int
    # Which units are seen when; and the share of those rows that are missing.
    presence: str
    gaps: float
    treatment: str
    # The number of markets, which the config never names. If `shared`, each has one treatment.
    markets: int
    shared: bool
    # The standard deviation of the error in a recorded price.
    record_noise: float
    link: str
    # Whether the config has one lag of the outcome and of the treatment.
    lags: bool
    inertia: float
    # Of last period's outcome on the treatment.
    feedback: float
    noise_persistence: float
    heavy_tails: bool
    # Standard deviations: of a step in each unit's random walk, and of each market's persistent shock.
    drift: float
    market_shocks: float
    # What all units' demand follows.
    common: str

    @classmethod
    def draw(cls, rng: Generator) -> "AwkwardDesign":
        """The config is always one that could be right: whatever needs the lags has them."""

        def one_of(*choices: Choice) -> Choice:
            return choices[rng.integers(len(choices))]

        periods, units = (int(rng.integers(low, high + 1)) for low, high in one_of(*_SHAPES))
        treatment = one_of(
            "promotions", "promotions", "persistent", "persistent", "rare", "rare", "flag", *POLICIES
        )
        link = one_of("identity", "logit") if treatment == "flag" else one_of("identity", "identity", "log")
        shared, lags = one_of(False, False, True), one_of(False, True)
        inertia = one_of(0.0, 0.3, 0.6) if lags and link != "log" else 0.0
        return cls(
            units=units,
            periods=periods,
            groups=one_of(1, 1, 3, 5),
            presence=one_of("balanced", "balanced", "entry", "entry and exit", "few early", "few late"),
            gaps=one_of(0.0, 0.0, 0.03, 0.15),
            treatment=treatment,
            markets=int(rng.integers(6, min(units // 2, 40) + 1)),
            shared=shared,
            record_noise=one_of(0.0, 0.0, 0.02) if treatment in ("promotions", "rare") else 0.0,
            link=link,
            lags=lags,
            inertia=inertia,
            feedback=one_of(0.0, 0.05) if inertia and treatment == "persistent" and not shared else 0.0,
            noise_persistence=0.0 if inertia else one_of(0.0, 0.5, 0.9),
            heavy_tails=one_of(False, False, True),
            drift=one_of(0.0, 0.0, 0.04),
            market_shocks=one_of(0.0, 0.15),
            common=one_of("nothing", "nothing", "shocks", "season", "trend"),
        )


@dataclass(frozen=True)
class AwkwardPanel:
    design: AwkwardDesign
    frame: pl.DataFrame
    config: dict[str, Any]
    # Each group's true effect.
    effects: dict[str, float]

    def true_overall(self, effects: pl.DataFrame) -> float:
        """The mean effect over the rows that a fit's table of `effects` averages."""
        groups = effects.filter(by="group").drop_nulls("estimate")
        if groups.is_empty():
            return self.effects["g0"]
        return float(np.average([self.effects[name] for name in groups["group"]], weights=groups["rows"]))


def draw_awkward(seed: int) -> AwkwardPanel:
    rng = np.random.default_rng(seed)
    return awkward_panel(AwkwardDesign.draw(rng), rng)


def awkward_panel(design: AwkwardDesign, rng: Generator) -> AwkwardPanel:
    """A draw of this design, with the config that names only its columns, lags and link."""
    shape = (_BURN_IN + design.periods, design.units)
    market, group = np.arange(design.units) % design.markets, rng.permutation(design.units) % design.groups
    setter = market if design.shared else np.arange(design.units)
    is_binary = design.treatment in ("flag", *POLICIES)
    effects = (0.4 if is_binary else -2.0) * (1 + 0.25 * rng.uniform(-1, 1, design.groups))
    level, common = rng.standard_normal(design.units), _common_demand(design, rng)
    treatment = _treatment(design, rng, level, common)[:, setter]

    noise = rng.standard_t(4, shape) / np.sqrt(2) if design.heavy_tails else rng.standard_normal(shape)
    demand = 0.5 * (level[setter] + rng.standard_normal(design.units)) + 0.2 * common
    demand += design.drift * rng.standard_normal(shape).cumsum(axis=0)
    demand += design.market_shocks * chain(rng.standard_normal(shape), 0.7, axis=0)[:, market]
    demand += rng.uniform(0.1, 0.3, design.units) * chain(noise, design.noise_persistence, axis=0)
    outcome = effects[group] * treatment + demand
    for step in range(1, shape[0]):
        treatment[step] += design.feedback * outcome[step - 1]
        outcome[step] = effects[group] * treatment[step] + design.inertia * outcome[step - 1] + demand[step]
    if design.link == "log":
        mean = np.exp(outcome + rng.uniform(0, 2.5)) * rng.gamma(_GAMMA_SHAPE, 1 / _GAMMA_SHAPE, shape)
        outcome = rng.poisson(mean).astype(float)

    period, unit = np.nonzero(_presence(design, rng))
    recorded = treatment + design.record_noise * rng.standard_normal(shape)
    names = np.array([f"g{each}" for each in range(design.groups)])
    keys = {"unit": unit, "period": period + 1, "market": market[unit], "group": names[group[unit]]}
    values = {"p": recorded[period + _BURN_IN, unit], "y": outcome[period + _BURN_IN, unit]}
    truth = dict(zip(names.tolist(), effects.tolist(), strict=True))
    return AwkwardPanel(design, pl.DataFrame(keys | values), _config(design), truth)


def _common_demand(design: AwkwardDesign, rng: Generator) -> Floats:
    """Steps × 1, with a spread near one."""
    step = np.arange(-_BURN_IN, design.periods)
    paths = {
        "nothing": 0.0 * step,
        "shocks": rng.standard_normal(len(step)),
        "season": np.sqrt(2) * np.cos(2 * np.pi * (step / rng.choice([7, 12, 52]) + rng.random())),
        "trend": np.sqrt(12) * (np.maximum(step, 0) / design.periods - 0.5),
    }
    return paths[design.common][:, None]


def _treatment(design: AwkwardDesign, rng: Generator, level: Floats, common: Floats) -> Floats:
    """Steps × units: a log price, a promotion's flag, or a policy. Promotions are likelier in high demand."""
    shape, periods = (len(common), design.units), design.periods
    if design.treatment in POLICIES:
        dates = rng.integers(max(periods // 4, 2), periods - periods // 4, design.units)
        start = dates[0] if design.treatment == "one date" else dates
        # Every second unit or market adopts, so that there are always both kinds.
        return ((np.arange(-_BURN_IN, periods)[:, None] >= start) & (np.arange(design.units) % 2 == 0)) * 1.0
    promoted = rng.random(shape) < 1 / (1 + np.exp(1.5 - 0.3 * level - 0.5 * common))
    if design.treatment == "flag":
        return promoted * 1.0
    if design.treatment == "persistent":
        return (
            0.2 * level
            - 0.04 * common
            + 0.15 * chain(rng.standard_normal(shape), rng.uniform(0.5, 0.95), axis=0)
        )
    changes = rng.random(shape) < max(0.03, 0.5 / periods)
    regular = 0.2 * level + np.cumsum(changes * rng.normal(0, 0.1, shape), axis=0)
    return regular + (design.treatment == "promotions") * promoted * np.log(rng.uniform(0.65, 0.9, shape))


def _presence(design: AwkwardDesign, rng: Generator) -> Flags:
    """Periods × units. With "few early" or "few late", up to three units have the rest of the time alone."""
    periods, units = design.periods, design.units
    shortest = max(periods // 5, 4)
    life: Ints = rng.integers(shortest, periods + 1, units)
    if design.presence == "balanced":
        life[:] = periods
    elif design.presence in ("few early", "few late"):
        life[:] = rng.integers(shortest, max(periods // 2, shortest) + 1)
        life[rng.choice(units, rng.integers(1, 4))] = periods
    starts = {"entry and exit": rng.integers(0, periods - life + 1), "few late": np.zeros_like(life)}
    start, period = starts.get(design.presence, periods - life), np.arange(periods)[:, None]
    return (period >= start) & (period < start + life) & (rng.random((periods, units)) >= design.gaps)


def _config(design: AwkwardDesign) -> dict[str, Any]:
    return {
        "data": {"unit": "unit", "time": "period", "lags": {"y": 1, "p": 1} if design.lags else {}},
        "model": {
            "outcome": "y",
            "treatment": "p",
            "heterogeneity": ["group"] if design.groups > 1 else [],
            "outcome_link": "log" if design.link == "log" else "identity",
        },
        "first_stage": {"treatment_link": "logit" if design.link == "logit" else "identity"},
    }
