"""Looks for error in a treatment's record, from what its neighbours in time say of this period's outcome.

    Y_t = a · P_t + b · (mean of P_{t−1}, P_{t−2}) + c · (mean of P_{t+1}, P_{t+2}) + Y_{t−1} + X′γ + U

If a persistent treatment is recorded with noise, its neighbours are further readings of it. Then b and c are
about equal, and have the sign of the whole effect a + b + c. A dip or a habit after a price change gives only
a b. Feedback from sales to later prices gives only a c. The two together can give both, so the treatment must
also look like a persistent series plus noise, which it does not if its last value and Y sum up its past.

That test needs many rows. Where it cannot tell, the treatment's own shape may: a few steps that last, and
between them a jitter that the next period undoes.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.design.pilot import Pilot, PilotRegression, dense_codes, linearised

# The test has windows of its own, short enough to keep seasons and life cycles out whatever the run's are.
NOISE_WINDOW = 13
# Noise changes a value in every period, unless it is rounded away. A price that mostly stands still is exact.
_FEWEST_CHANGES = 0.3
# With the last value held fixed, noise gives the one before it a slope. Under this it is too slight to
# matter.
_LEAST_SECOND_LAG = 0.05
# In standard errors: for the two sides together, for later values alone, and for earlier ones alone.
_BOTH_SIDES, _LATER, _EARLIER = 3.0, 2.0, 1.0
# Each side's share of the whole effect. Windows beside a lagged outcome give a sound model up to half of it.
_LEAST_SHARE = 0.1
_FEWEST_ROWS = 200
# A step is this many robust standard deviations of the changes, which one normal change in 16,000 reaches.
_STEP, _FEWEST_STEPS = 4.0, 3
# Noise is wholly undone and a step wholly lasts. These shares allow for chance; an AR(1) cannot reach both.
_UNDONE, _LASTING = 0.8, 0.7
# Jitter with less of the variation inside windows than this pulls the effect down by no more than that share.
_LEAST_JITTER = 0.15


@dataclass(frozen=True)
class NeighbourSlopes:
    """The slopes on the current, earlier and later treatment: a, b and c in the module's equation.

    The three errors are the standard errors of b, c and b + c.
    """

    own: float
    earlier: float
    later: float
    earlier_error: float
    later_error: float
    both_error: float

    @property
    def whole(self) -> float:
        """The effect of a change that lasts through all five periods, which noise shrinks far less."""
        return self.own + self.earlier + self.later

    @property
    def show_noise(self) -> bool:
        """Whether the earlier and the later treatment both carry a clear share of the whole effect."""
        own, earlier, later = np.sign(self.whole) * np.array([self.own, self.earlier, self.later])
        return bool(
            # Strong feedback can outweigh the effect itself, and so give the whole the other sign.
            own > -_BOTH_SIDES * self.both_error
            and earlier + later > _BOTH_SIDES * self.both_error
            and later > _LATER * self.later_error
            and earlier > _EARLIER * self.earlier_error
            and min(earlier, later) > _LEAST_SHARE * abs(self.whole)
        )

    def rule_out(self, share: float) -> bool:
        """Whether b + c is clearly too small for noise to be this `share` of the treatment's variation."""
        sides = np.sign(self.whole) * (self.earlier + self.later)
        return bool(sides + _BOTH_SIDES * self.both_error < share * abs(self.whole))


def shifted(values: Floats, unit: Ints, time: Ints, by: int) -> Floats:
    """The unit's value `by` periods later, or NaN if it has a gap before then. Rows are sorted."""
    is_there = (np.roll(unit, -by) == unit) & (np.roll(time, -by) == time + by)
    return np.where(is_there, np.roll(values, -by), np.nan)


def share_of_changes(values: Floats, unit: Ints) -> float:
    """How often a row's value differs from that of its unit's row before."""
    same_unit = np.diff(unit) == 0
    return float(np.count_nonzero(np.diff(values)[same_unit]) / max(same_unit.sum(), 1))


def jitter_share(pilot: Pilot, position: int, time: Ints) -> float | None:
    """Estimate the share of a treatment's variance within spells that is noise between lasting steps.

    `position` picks the treatment, and `time` is each row's number in the calendar. Returns None if the
    treatment does not have that shape, or if the share is too small to matter.

    With d for its changes, noise gives the small ones −2 · Σ d_t d_{t+1} / Σ d_t² = 1, and has half their
    variance. A step lasts if (d_{t−1} + d_t + d_{t+1}) / d_t is near 1, where a brief promotion gives 0.
    """
    values = pilot.treatments[:, position]
    changes = values - shifted(values, pilot.unit, time, -1)
    around = np.array([shifted(changes, pilot.unit, time, by) for by in (-1, 0, 1)])
    before, change, after = around[:, np.isfinite(around.sum(axis=0))]
    if len(change) < _FEWEST_ROWS or not (spread := np.median(np.abs(change)) / NormalDist().inv_cdf(0.75)):
        return None
    is_step = np.abs(change) > _STEP * spread
    is_small = ~is_step & (np.abs(after) <= _STEP * spread)
    if (
        len(np.unique(change[is_step])) < _FEWEST_STEPS
        or np.median((before + change + after)[is_step] / change[is_step]) < _LASTING
        or -2 * change[is_small] @ after[is_small] <= _UNDONE * change[is_small] @ change[is_small]
    ):
        return None
    rows = np.bincount(pilot.spell)
    within = values - (np.bincount(pilot.spell, values) / np.maximum(rows, 1))[pilot.spell]
    share = spread**2 / 2 * (len(values) - np.count_nonzero(rows)) / (within @ within)
    return min(float(share), 1.0) if share > _LEAST_JITTER else None


def neighbour_slopes(
    pilot: Pilot, position: int, time: Ints, cells: Ints | None, has_log_link: bool
) -> NeighbourSlopes | None:
    """Fit the module's equation for the treatment at `position`.

    Returns None if there are too few rows, or the treatment does not look like a persistent series plus
    noise.

    The pilot should have short windows, which keep slow confounders out, and no lags among its controls.
    `time` is each row's number in the calendar, and `cells` its time cell.
    """
    values = pilot.treatments[:, position]
    if share_of_changes(values, pilot.unit) < _FEWEST_CHANGES or len(np.unique(values)) <= 2:
        return None
    outcome = np.log(pilot.outcome + pilot.outcome.mean() / 4 + 1e-300) if has_log_link else pilot.outcome
    around = np.column_stack([shifted(values, pilot.unit, time, by) for by in (-2, -1, 1, 2)])
    last_outcome, rows = shifted(outcome, pilot.unit, time, -1), np.isfinite(around.sum(axis=1))
    if rows.sum() < _FEWEST_ROWS:
        return None
    pilot = _among(replace(pilot, controls=np.column_stack([pilot.controls, last_outcome])), rows)
    around, cells = around[rows], None if cells is None else dense_codes(cells[rows])
    past = replace(pilot, spell=pilot.unit, trend=None, treatments=around[:, :2])
    if PilotRegression(past, cells).fit(values[rows]).slopes[0] < _LEAST_SECOND_LAG:
        return None
    sides = [around[:, :2].mean(axis=1), around[:, 2:].mean(axis=1)]
    pilot = replace(pilot, treatments=np.column_stack([pilot.treatments, *sides]))
    pilot = linearised(pilot, cells) if has_log_link else pilot
    fit = PilotRegression(pilot, cells).fit(pilot.outcome)
    errors = pilot.largest_errors(np.column_stack([fit.scores[:, -2:], fit.scores[:, -2:].sum(axis=1)]))
    return NeighbourSlopes(*fit.slopes[[position, -2, -1]].tolist(), *errors.tolist())


def _among(pilot: Pilot, rows: Flags) -> Pilot:
    """The pilot of these rows."""
    codes = {name: dense_codes(getattr(pilot, name)[rows]) for name in ("unit", "period", "group", "spell")}
    return Pilot(
        **codes,
        trend=None if pilot.trend is None else pilot.trend[rows],
        weight=pilot.weight[rows],
        outcome=pilot.outcome[rows],
        treatments=pilot.treatments[rows],
        instruments=pilot.instruments[rows],
        controls=pilot.controls[rows],
        labels=[dense_codes(each[rows]) for each in pilot.labels],
    )
