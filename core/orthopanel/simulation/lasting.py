"""What misleads lasting effects: advertising that follows the price, and a group with scattered rows."""

import numpy as np
from numpy.random import Generator

from orthopanel.simulation.process import Process
from orthopanel.simulation.sales import GRID, GROUP, GROUPS

# Weeks after a price cut in which a unit is seldom advertised.
_LULL = 3
# What advertising adds to each group's log sales, in its own week.
_LIFTS = np.linspace(0.3, 0.7, GROUPS)


def advertising(rng: Generator, process: Process) -> None:
    """`feature` marks a third of the weeks, but few of those after a cut. It comes with 10% off the price."""
    is_cut = process.treatment_noise < 0
    is_lull = np.any([np.roll(is_cut, weeks, axis=0) for weeks in range(1, _LULL + 1)], axis=0)
    feature = process.columns["feature"] = (rng.random(GRID.shape) < np.where(is_lull, 0.1, 0.5)) * 1.0
    process.shift(np.stack([-0.1 * feature, _LIFTS[GROUP] * feature]))
    process.configure("model", controls=["feature"])


def scattered_group(rng: Generator, process: Process) -> None:
    """The last group has rows in half of the weeks, so a handful of them reach the last horizon.

    Its elasticity is the others' mean, so the true overall response is the same with it and without it.
    """
    process.observed &= (rng.random(GRID.shape) < 0.5) | (GROUP < GROUPS - 1)
    effects = process.coefficients["p"]
    departures = [value for term, value in effects.items() if term.startswith("group=")]
    effects[f"group=g{GROUPS:02}"] = sum(departures) / (GROUPS - 1)
