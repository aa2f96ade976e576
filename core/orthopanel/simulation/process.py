"""The paper's panel autoregression, which generates every scenario.

    index_it = persistence · P_i,t−1 + feedback · Y_i,t−1 + treatment_shift_it
    P_it     = index_it + treatment_noise_it          (or another rule of assignment)
    Y_it     = P_it · K_it′β + inertia · Y_i,t−1 + (carryover − borrowed · K_it′β) · P_i,t−1
               + outcome_shift_it + outcome_noise_it

With the default coefficients it is stable for K′β from −13 to 1.8.

After the process come the plain one that every scenario starts from, and the features that several add.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints

# As a fit names the constant of K.
BASELINE = "(baseline)"
# Enough steps for the start from zero to be forgotten.
BURN_IN = 40
MARKET_SIZE = 5


@dataclass(frozen=True)
class Grid:
    """Arrays end in the axes (steps, units). The steps are the burn-in, period 0, then periods 1 to T.

    Period 0 is in the data only to supply lags, so that a fit uses `units` × `periods` rows.
    A cross-section has no periods, and a single step.
    """

    units: int
    periods: int = 0

    @property
    def burn_in(self) -> int:
        return BURN_IN if self.periods else 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.burn_in + 1 + self.periods, self.units

    @property
    def period(self) -> np.ndarray:
        """Each step's period, as a column; negative during the burn-in."""
        return np.arange(-self.burn_in, self.periods + 1)[:, None]


def chain(noise: Floats, correlation: float, axis: int) -> Floats:
    """Independent standard normals made into a stationary AR(1) of variance 1 along an axis."""
    series = np.moveaxis(noise, axis, 0).copy()
    innovation_scale = np.sqrt(1 - correlation**2)
    for position in range(1, len(series)):
        series[position] = correlation * series[position - 1] + innovation_scale * series[position]
    return np.moveaxis(series, 0, axis)


def persistent_columns(
    rng: np.random.Generator, grid: Grid, count: int, persistence: float, correlation: float
) -> Floats:
    """Columns of variance 1, each an AR(1) in time, with Toeplitz correlation between them."""
    noise = rng.standard_normal((count, *grid.shape))
    return chain(chain(noise, correlation, axis=0), persistence, axis=1)


def correlated_pair(rng: np.random.Generator, *shape: int) -> Floats:
    """A shift for the treatment and one for the outcome, with correlation 0.7: a confounder."""
    return chain(rng.standard_normal((2, *shape)), 0.7, axis=0)


def random_gaps(rng: np.random.Generator, grid: Grid, share: float) -> Flags:
    """Which cells are observed when each goes missing by chance."""
    return rng.random(grid.shape) >= share


def entry_and_exit(rng: np.random.Generator, grid: Grid, shortest: int) -> Flags:
    """Which cells are observed when each unit is present for one spell of random length."""
    length = rng.integers(shortest, grid.periods + 2, grid.units)
    entry = rng.integers(0, grid.periods + 2 - length)
    return (grid.period >= entry) & (grid.period < entry + length)


@dataclass(frozen=True)
class Heterogeneity:
    """Every array broadcasts to the grid. The default is a constant effect.

    columns: what goes into the data.
    terms: the columns of K besides the constant, by their names in the coefficients table.
    groupings: each row's `group` in the effects table, for each `by`.
    settings: the lines of the config's `model` section that describe it.
    """

    columns: dict[str, np.ndarray] = field(default_factory=dict)
    terms: dict[str, np.ndarray] = field(default_factory=dict)
    groupings: dict[str, np.ndarray] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)

    def combine(self, weights: Mapping[str, float], grid: Grid) -> Floats:
        """K′β in every cell, for a β that is zero where it is not named."""
        total = np.zeros(grid.shape)
        for term, weight in weights.items():
            total += weight if term == BASELINE else weight * self.terms[term]
        return total


def groups(codes: Ints, name: str = "group") -> Heterogeneity:
    """Each unit's level of the column `name`, from g01 (code 0, the level left out) upwards."""
    levels = [f"g{code + 1:02}" for code in range(codes.max() + 1)]
    labels = np.array(levels)[codes]
    return Heterogeneity(
        columns={name: labels},
        terms={f"{name}={level}": labels == level for level in levels[1:]},
        groupings={name: labels},
        settings={"heterogeneity": [name], "reference": {name: levels[0]}},
    )


def equal_groups(grid: Grid, count: int) -> Heterogeneity:
    return groups(np.arange(grid.units) % count)


def modifiers(rng: np.random.Generator, grid: Grid, count: int) -> Heterogeneity:
    """Continuous, time-varying columns x1, x2, …; neighbours have correlation 0.5."""
    values = persistent_columns(rng, grid, count, persistence=0.5, correlation=0.5)
    columns = {f"x{number}": column for number, column in enumerate(values, start=1)}
    return Heterogeneity(columns=columns, terms=columns, settings={"heterogeneity": list(columns)})


def hierarchy(tree: Mapping[str, Sequence[str]], leaves: Ints) -> Heterogeneity:
    """Departments and their categories, given each unit's leaf. Every parent's first child is left out."""
    pairs = np.array([(parent, child) for parent, children in tree.items() for child in children])
    departments, categories = pairs[leaves].T
    paths = np.array([" / ".join(pair) for pair in pairs])[leaves]
    first_department, *other_departments = tree
    coded_paths = [f"{parent} / {child}" for parent, children in tree.items() for child in children[1:]]
    return Heterogeneity(
        columns={"department": departments, "category": categories},
        terms={f"department={name}": departments == name for name in other_departments}
        | {f"category={path}": paths == path for path in coded_paths},
        groupings={"department": departments, "category": paths},
        settings={
            "hierarchy": ["department", "category"],
            "reference": {
                "department": first_department,
                "category": [children[0] for children in tree.values()],
            },
        },
    )


# (process, step, index) → the treatments and their conditional means, each treatments × units.
Assignment = Callable[["Process", int, Floats], tuple[Floats, Floats]]


def add_noise(process: "Process", step: int, index: Floats) -> tuple[Floats, Floats]:
    return index + process.treatment_noise[..., step, :], index


@dataclass
class Process:
    """Everything that is settled before the first step. A scenario starts from a plain one and edits it.

    The shifts hold the confounders and the unit and period levels. The treatment's shift and noise have a
    leading axis when several treatments each follow an equation of their own.
    """

    grid: Grid
    heterogeneity: Heterogeneity
    coefficients: dict[str, dict[str, float]]  # Treatment → term → β. Terms not named are zero.
    columns: dict[str, np.ndarray]  # The keys and controls that go into the data.
    config: dict[str, Any]
    treatment_shift: Floats
    outcome_shift: Floats
    noise_scale: Floats
    treatment_noise: Floats
    outcome_noise: Floats
    observed: Flags
    assign: Assignment = add_noise
    persistence: float | Floats = 0.5
    feedback: float = 0.15
    inertia: float = 0.4
    carryover: tuple[float, ...] = (0.2,)  # Of the first treatments, in order.
    borrowed: float = 0.0  # The share of each treatment's effect that the next period gives back.

    def shift(self, pair: Floats) -> None:
        """Add pair[0] to the treatment equation and pair[1] to the outcome equation."""
        self.treatment_shift = self.treatment_shift + pair[0]
        self.outcome_shift = self.outcome_shift + pair[1]

    def configure(self, section: str, **settings: Any) -> None:
        self.config.setdefault(section, {}).update(settings)


@dataclass(frozen=True)
class Trajectory:
    """The outcome is steps × units; the treatments and their effects have a leading axis."""

    treatments: Floats
    treatment_residuals: Floats
    effects: Floats
    outcome: Floats
    outcome_residual: Floats


def run(process: Process) -> Trajectory:
    """Steps through the periods, for all units at once."""
    grid = process.grid
    effects = np.stack([process.heterogeneity.combine(beta, grid) for beta in process.coefficients.values()])
    shifts = process.treatment_shift.reshape(-1, *grid.shape)
    carryover = np.array(process.carryover)
    treatments, means = np.zeros_like(effects), np.zeros_like(effects)
    outcome = np.zeros(grid.shape)
    for step in range(grid.shape[0]):
        # At the first step this wraps round to the last, which still holds zeros.
        last_treatments, last_outcome = treatments[:, step - 1].copy(), outcome[step - 1].copy()
        index = process.persistence * last_treatments[: len(shifts)] + process.feedback * last_outcome
        treatments[:, step], means[:, step] = process.assign(process, step, index + shifts[:, step])
        outcome[step] = (
            (effects[:, step] * (treatments[:, step] - process.borrowed * last_treatments)).sum(axis=0)
            + process.inertia * last_outcome
            + carryover @ last_treatments[: len(carryover)]
            + process.outcome_shift[step]
            + process.outcome_noise[step]
        )
    residuals = treatments - means
    outcome_residual = (effects * residuals).sum(axis=0) + process.outcome_noise
    return Trajectory(treatments, residuals, effects, outcome, outcome_residual)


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
