"""The paper's panel autoregression, which generates every scenario.

    index_it = persistence · P_i,t−1 + feedback · Y_i,t−1 + treatment_shift_it
    P_it     = index_it + treatment_noise_it          (or another rule of assignment)
    Y_it     = P_it · K_it′β + inertia · Y_i,t−1 + (carryover − borrowed · K_it′β) · P_i,t−1
               + outcome_shift_it + outcome_noise_it

With the default coefficients it is stable for K′β from −13 to 1.8.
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
