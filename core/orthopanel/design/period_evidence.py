"""The rule of `time_effects: auto`: whether a panel needs an effect for each period, and can afford it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtri

from orthopanel._base.arrays import Floats
from orthopanel.design.pilot import Pilot, PilotRegression, clustered_errors, dense_codes

# Time effects that leave less of a treatment's variation widen intervals over fourfold, and what they leave
# is easily rounding or error in its measurement.
LEAST_VARIATION_LEFT = 0.05
# Below this mean number of rows in a time cell, most rows have no other unit to be compared with.
FEWEST_ROWS_IN_A_CELL = 1.5
# In standard errors. A bias of this size costs under a point of coverage.
_SLIGHT_MOVE = 0.25
# How often each test finds period effects where there are none.
_TEST_SIZE = 0.005
# A few groups and periods would give the tests no power. Period effects that are not needed do little harm.
_LEAST_DEGREES_OF_FREEDOM = 30


@dataclass(frozen=True)
class PeriodEvidence:
    """What period effects do to the pilot."""

    # For each treatment, its slope without them and with them.
    without: list[float]
    with_them: list[float]
    # For each treatment and then each instrument, the share of its variation that they leave.
    left: list[float]
    # Whether the outcome has them beyond chance.
    in_outcome: bool
    change_the_estimate: bool

    @property
    def absorb(self) -> bool:
        """Whether some treatment or instrument moves nearly alike in all units."""
        return min(self.left) < LEAST_VARIATION_LEFT

    @property
    def are_needed(self) -> bool:
        """Whether `auto` takes them."""
        return self.change_the_estimate and not self.absorb


def weigh_period_effects(pilot: Pilot, sampled_share: float = 1.0) -> PeriodEvidence:
    """Fit the pilot with and without period effects, and report whether they change the estimate.

    They do if the outcome or a treatment has period effects beyond chance, and they move the overall effect,
    or the groups', by a quarter of a standard error. That error is the whole panel's, of whose rows the pilot
    holds `sampled_share`.
    """
    plain, timed = PilotRegression(pilot, None), PilotRegression(pilot, pilot.period)
    outcome = plain.with_one_slope(pilot.outcome)
    before, after = plain.fit(outcome), timed.fit(outcome)
    error = np.minimum(*(clustered_errors(each.scores, pilot.clusterings[0]) for each in (before, after)))
    (old, _), (new, squares) = plain.group_slopes(before.residuals), timed.group_slopes(after.residuals)
    group_move = np.sqrt(np.mean((new + after.slopes - old - before.slopes) ** 2 * squares, axis=0))
    slight = _SLIGHT_MOVE * np.sqrt(sampled_share)
    moves = np.abs(after.slopes - before.slopes) > slight * error
    moves |= group_move > slight * after.residuals.std()
    # A rare treatment may not vary in the sample. The outcome then decides alone.
    varies = plain.variation > 0
    moves |= ~varies[: len(moves)]
    noise = timed.fit(timed.with_one_slope(outcome)).residuals
    in_outcome, in_treatment = _beyond_chance(plain, timed, before.residuals, noise)
    return PeriodEvidence(
        without=before.slopes.tolist(),
        with_them=after.slopes.tolist(),
        left=np.divide(timed.variation, plain.variation, out=np.ones(len(varies)), where=varies).tolist(),
        in_outcome=in_outcome,
        change_the_estimate=(in_outcome or in_treatment) and bool(moves.any()),
    )


def _beyond_chance(
    plain: PilotRegression, timed: PilotRegression, residuals: Floats, noise: Floats
) -> tuple[bool, bool]:
    """F tests of the period means: of the `residuals` without period effects, and of the treatments.

    The residuals' means are also tested for a slope on the treatments', which sees a slight trend or season
    that would be lost among many periods. `noise` is the residuals with period effects.
    """
    pilot, columns = plain.pilot, np.column_stack([residuals, plain.moved])
    left = timed.effects.remove(columns)
    products, effects = (columns - left).T @ (columns - left), int(pilot.period.max())
    variances, spare = _chance_variances(pilot, np.column_stack([noise, left[:, 1:]]))
    size = _TEST_SIZE / plain.moved.shape[1]
    are_large = products.diagonal() > variances * effects * fdtri(effects, spare, 1 - size)
    are_tied = products[0, 1:] ** 2 > variances[0] * products.diagonal()[1:] * fdtri(1, spare[0], 1 - size)
    return bool(are_large[0] or are_tied.any()), bool(are_large[1:].any())


def _chance_variances(pilot: Pilot, columns: Floats) -> tuple[Floats, Floats]:
    """For each column, return the sum of squares that one period's effect would explain by chance.

    Also returns its degrees of freedom. A few groups' shocks do not average to zero, so it is at least the
    mean square between the cells of groups × periods.
    """
    effects, cells = int(pilot.period.max()), dense_codes(pilot.group, pilot.period)
    within = max(len(columns) - pilot.spell_basis.shape[1] - effects, 1)
    between = int(cells.max()) - effects - int(pilot.group.max())
    own = np.sum(columns**2, axis=0) / within
    sums = np.array([np.bincount(cells, each) for each in (columns * pilot.root).T])
    shared = (
        sums**2 @ (1 / np.maximum(np.bincount(cells, pilot.weight), 1e-300)) / max(between, 1) * (between > 0)
    )
    spare = np.maximum(np.where(shared > own, between, within), _LEAST_DEGREES_OF_FREEDOM)
    return np.maximum(own, shared), spare.astype(float)
