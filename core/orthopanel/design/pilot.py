"""The pilot: one plain regression on a sample, quick enough to repeat under each kind of time effect.

    Y = P′β + X′γ + unit effects + effects of the categorical controls + time effects + U

Nothing is penalised or cross-fitted, so only its differences between kinds of time effect are used.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel.design.clusters import ENOUGH_CLUSTERS

# The effects are solved for until their error is this share of a column. Slopes are off by its square.
_TOLERANCE = 1e-4
_MOST_ITERATIONS = 60
# A column with less than this share of its sum of squares left holds only that error.
_ABSORBED = 1e-6
# A group's own slope is drawn toward the pooled one by this many rows, so that a tiny group keeps residuals.
_PRIOR_ROWS = 10
# Under the log link: steps stop once one gains less than this share of the first's gain in likelihood.
_MOST_NEWTON_STEPS, _SETTLED_GAIN = 6, 0.02
_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.03)
# In units of the outcome's mean. A spell of zeros says nothing, and keeps this negligible weight.
_LEAST_MEAN = 1e-9


def dense_codes(*keys: Ints) -> Ints:
    """Number the combinations of these codes that occur as 0, 1, …, and return each row's number."""
    joint = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        joint = joint * (int(key.max()) + 1) + key
        if joint.max() > 4 * len(joint):
            joint = np.unique(joint, return_inverse=True)[1]
    return (np.cumsum(np.bincount(joint) > 0) - 1)[joint]


@dataclass(frozen=True)
class Pilot:
    """The data of the pilot regression. Tables are rows × columns, and codes run from zero without gaps."""

    unit: Ints
    period: Ints
    # The finest groups whose effects differ.
    group: Ints
    # The rows that share a unit effect; and with local trends, each row's time from its spell's middle.
    spell: Ints
    trend: Floats | None
    weight: Floats
    outcome: Floats
    treatments: Floats
    instruments: Floats
    controls: Floats
    # The categorical controls.
    labels: list[Ints]

    @cached_property
    def root(self) -> Floats:
        """√w, as a column. Everything that is fitted is first multiplied by it."""
        return np.sqrt(self.weight)[:, None]

    @cached_property
    def spell_basis(self) -> sparse.csr_array:
        """Orthonormal columns that span the unit effects."""
        levels = _indicators(self.spell, self.root[:, 0])
        if self.trend is None:
            return levels
        trend = self.trend * self.root[:, 0]
        lines = _indicators(self.spell, trend - levels @ (levels.T @ trend))
        return sparse.hstack([levels, lines], format="csr")

    def within_spells(self, columns: Floats) -> Floats:
        """Multiply the columns (rows × columns) by √w, and remove their unit effects."""
        columns = columns * self.root
        return columns - self.spell_basis @ (self.spell_basis.T @ columns)

    @cached_property
    def regressors(self) -> Floats:
        """The treatments, instruments and controls, net of unit effects. An absorbed column is zero."""
        columns = np.hstack([self.treatments, self.instruments, self.controls])
        columns -= columns[0].copy()
        within = self.within_spells(columns)
        return within * (_squares(within) > 1e-18 * _squares(columns))

    @property
    def clusterings(self) -> list[Ints]:
        """Each row's cluster by period and by unit, where each gives enough; or else each row alone."""
        enough = [codes for codes in (self.period, self.unit) if codes.max() + 1 >= ENOUGH_CLUSTERS]
        return enough or [np.arange(len(self.unit))]

    def largest_errors(self, scores: Floats) -> Floats:
        """For each column of `scores` (rows × estimates), its largest standard error among `clusterings`."""
        return np.max([clustered_errors(scores, each) for each in self.clusterings], axis=0)


class PilotEffects:
    """Partials time effects and categorical controls out of columns that are already net of unit effects.

    `cells` gives each row's time cell, or is None for no time effects.

    With D their indicators and B the spells' basis, (D′D − D′BB′D) τ = D′x is solved by conjugate gradients.
    """

    def __init__(self, pilot: Pilot, cells: Ints | None) -> None:
        factors = [*pilot.labels, *([] if cells is None else [cells])]
        self._basis, self._dummies = pilot.spell_basis, None
        if factors:
            dummies = sparse.hstack([_indicators(each, pilot.root[:, 0]) for each in factors], format="csr")
            self._dummies, self._ties = dummies, self._basis.T.tocsr() @ dummies
            self._overlaps = dummies.T.tocsr() @ dummies

    def remove(self, columns: Floats) -> Floats:
        """Return the residuals of the columns (rows × columns) on the dummies."""
        if self._dummies is None:
            return columns
        gradient, goal = self._dummies.T @ columns, _TOLERANCE**2 * _squares(columns)
        effects, direction, size = np.zeros(gradient.shape), gradient.copy(), _squares(gradient)
        for _ in range(_MOST_ITERATIONS):
            if not (is_open := size > goal).any():
                break
            image = self._overlaps @ direction - self._ties.T @ (self._ties @ direction)
            step = _ratio(size * is_open, np.einsum("ij,ij->j", direction, image))
            effects += step * direction
            gradient -= step * image
            size, before = _squares(gradient), size
            direction = gradient + _ratio(size, before) * direction
        return columns - self._dummies @ effects + self._basis @ (self._ties @ effects)


class PilotRegression:
    """The pilot regression with an effect for each of the time `cells`, or with no time effects for None.

    The regressors are prepared once, so that `fit` is cheap for any outcome.
    """

    def __init__(self, pilot: Pilot, cells: Ints | None) -> None:
        self.pilot, self.effects = pilot, PilotEffects(pilot, cells)
        count, movers = pilot.treatments.shape[1], pilot.treatments.shape[1] + pilot.instruments.shape[1]
        left, sizes = self.effects.remove(pilot.regressors), _squares(pilot.regressors)
        self._controls = left[:, movers:]
        self._inverse = _inverse(self._controls, sizes[movers:])
        left = self._less_controls(left[:, :movers])
        left *= _squares(left) > _ABSORBED * sizes[:movers]
        self.treatments, instruments = left[:, :count], left[:, count:]
        # The variation that identifies β: the treatments', or the part that the instruments explain.
        self.moved = self.treatments
        if instruments.size:
            first_stage = _inverse(instruments, sizes[count:movers]) @ (instruments.T @ self.treatments)
            self.moved = instruments @ first_stage
        # Σ w · x² of what each treatment has that the others lack, and then of each instrument.
        own = _own_parts(self.moved)
        self.variation = np.concatenate([_squares(own), _squares(instruments)])
        # Rows × treatments: β is this times the outcome.
        self._solver = _ratio(own, _squares(own))

    def _less_controls(self, columns: Floats) -> Floats:
        return columns - self._controls @ (self._inverse @ (self._controls.T @ columns))

    def fit(self, outcome: Floats) -> "PilotFit":
        """Fit an outcome, given unweighted for each row, by least squares or two-stage least squares."""
        left = self._less_controls(self.effects.remove(self.pilot.within_spells(outcome[:, None])))[:, 0]
        slopes = left @ self._solver
        residuals = left - self.treatments @ slopes
        return PilotFit(slopes, residuals, self._solver * residuals[:, None])

    def group_slopes(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Estimate each group's slope less the pooled one, from the pooled fit's `residuals`.

        Returns those departures and the Σ w · x² that each rests on, both as groups × treatments.
        """
        group, slopes, squares = self.pilot.group, [], []
        for moved, treatment in zip(self.moved.T, self.treatments.T, strict=True):
            squares.append(np.bincount(group, moved**2) + _PRIOR_ROWS * np.mean(moved**2))
            slopes.append(_ratio(np.bincount(group, moved * residuals), squares[-1]))
            residuals = residuals - slopes[-1][group] * treatment
        return np.transpose(slopes), np.transpose(squares)

    def with_one_slope(self, outcome: Floats) -> Floats:
        """Return the outcome as it would be if every group had the pooled slope.

        Different time effects weight the groups differently. With this outcome, that alone no longer moves
        the pooled slope.
        """
        pilot = self.pilot
        centred = pilot.treatments - pilot.treatments.mean(axis=0)
        # Time effects tie the groups' slopes to each other, and a second round takes most of that.
        for _ in range(2 if pilot.group.any() else 0):
            departures = self.group_slopes(self.fit(outcome).residuals)[0]
            outcome = outcome - np.einsum("ij,ij->i", departures[pilot.group], centred)
        return outcome


@dataclass(frozen=True)
class PilotFit:
    """One slope for each treatment, the residuals times √w, and each row's share of each slope's error."""

    slopes: Floats
    residuals: Floats
    scores: Floats


def clustered_errors(scores: Floats, clusters: Ints) -> Floats:
    """Return the clustered standard error √Σ (a cluster's sum of scores)² for each column of `scores`."""
    return np.array([np.linalg.norm(np.bincount(clusters, each)) for each in scores.T])


def linearised(pilot: Pilot, cells: Ints | None) -> Pilot:
    """Fit a Poisson regression with these time `cells`, and return the pilot linearised around that fit.

    The new outcome is ln μ + (Y − μ) / μ, with weights w · μ. Least squares on it under other time effects is
    then one Newton step toward their Poisson estimate.
    """
    counts, spell, weight = _ratio(pilot.outcome, pilot.outcome.mean()), pilot.spell, pilot.weight
    totals = np.bincount(spell, weight * counts)

    def mean_at(index: Floats) -> Floats:
        """e^index, at the level that fits each spell's total."""
        relative = np.exp(np.clip(index, -50, 50))
        return np.maximum(
            relative * _ratio(totals, np.bincount(spell, weight * relative))[spell], _LEAST_MEAN
        )

    def likelihood(mean: Floats) -> float:
        return float(weight @ (counts * np.log(mean) - mean))

    def around(mean: Floats) -> Pilot:
        return replace(pilot, outcome=np.log(mean) + counts / mean - 1, weight=weight * mean)

    mean, gains = mean_at(np.zeros(len(counts))), []
    for _ in range(_MOST_NEWTON_STEPS):
        working, before = around(mean), likelihood(mean)
        residuals = PilotRegression(working, cells).fit(working.outcome).residuals
        step = counts / mean - 1 - _ratio(residuals, working.root[:, 0])
        # A whole step overshoots where a few rows sell many times their usual amount.
        mean = max((mean_at(np.log(mean) + length * step) for length in _STEP_LENGTHS), key=likelihood)
        gains.append(likelihood(mean) - before)
        if gains[-1] <= _SETTLED_GAIN * gains[0]:
            break
    return around(mean)


def _indicators(codes: Ints, values: Floats) -> sparse.csr_array:
    """Rows × levels: the values in their level's column, scaled to length one."""
    scaled = _ratio(values, np.sqrt(np.bincount(codes, values**2))[codes])
    return sparse.csr_array((scaled, codes, np.arange(len(codes) + 1)), shape=(len(codes), codes.max() + 1))


def _inverse(columns: Floats, sizes: Floats) -> Floats:
    """Return (X′X)⁺, leaving out directions that keep almost none of the original sums of squares `sizes`."""
    scale = _ratio(np.ones(len(sizes)), np.sqrt(sizes))
    values, vectors = np.linalg.eigh(columns.T @ columns * np.outer(scale, scale))
    kept = vectors[:, values > _ABSORBED] * scale[:, None]
    return kept / values[values > _ABSORBED] @ kept.T


def _own_parts(columns: Floats) -> Floats:
    """Each column's residual on the others, which is zero where they explain it."""
    scale = _ratio(np.ones(columns.shape[1]), np.sqrt(_squares(columns)))
    # A ridge far below `_ABSORBED` lets one inverse serve where columns are collinear.
    inverse = np.linalg.inv(columns.T @ columns * np.outer(scale, scale) + 1e-10 * np.eye(len(scale)))
    own = (columns * scale) @ (inverse / inverse.diagonal())
    return _ratio(own * (_squares(own) > _ABSORBED), scale)


def _squares(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns)


def _ratio(above: np.ndarray, below: np.ndarray) -> Floats:
    """Zero where `below` is not positive."""
    return above * np.divide(1.0, below, out=np.zeros(np.shape(below)), where=below > 0)
