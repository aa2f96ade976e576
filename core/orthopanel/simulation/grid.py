"""The periods × units grid that a simulation runs on, and random series over it."""

from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Flags, Floats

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
