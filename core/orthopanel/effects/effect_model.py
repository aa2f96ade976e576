"""The fitted effect function K′β, as much of it as is needed to give any row its effect and interval."""

from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Flags, Floats
from orthopanel.design.modifiers import Modifiers
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.covariance import Root


@dataclass(frozen=True)
class EffectModel:
    """The coefficients and errors from which any row's effect is predicted.

    Arrays are treatments × columns of K, and `covariances` has a second axis of columns of K.
    """

    treatments: list[str]
    modifiers: Modifiers
    hierarchy: list[str]
    beta: Floats
    # Before the correction for few clusters, which depends on the row. Many groups have `level_variances`.
    covariances: Floats | None
    # The `Adjustment` of the overall effect, of each level's effect, and of each modifier's slope.
    freedom: Floats
    retained: Floats
    known: Flags
    # The weight of each level's rows that have an effect.
    level_weights: Floats
    level: float
    small_sample: bool
    # Neither is in a run folder of format 1. The warnings are for the overall effect and each level's.
    dependence: Floats | None = None
    warnings: list[list[str | None]] | None = None
    # Where every row's effect is that of one level, or the overall one.
    level_variances: Floats | None = None

    def adjustment(self, treatment: int) -> Adjustment:
        """Return this treatment's small-sample corrections, with an entry for each column of K."""
        dependence = np.ones_like(self.freedom) if self.dependence is None else self.dependence
        return Adjustment(self.freedom[treatment], self.retained[treatment], dependence[treatment])


@dataclass(frozen=True)
class JointErrors:
    """How the effects' errors move together, before each one's own corrections. Totals over rows need it."""

    # With several treatments and few groups: the covariance of β over (treatments · columns of K).
    covariance: Floats | None
    # With many groups, the roots of the covariance of the effects table's rows.
    roots: list[Root]
    # The same for the last horizon's lasting responses; or, with `lasting_model`, for its coefficients.
    lasting_roots: list[Root]
    # The last horizon's lasting effect of each row, where K is no tree and so the groups' do not say it.
    lasting_model: EffectModel | None = None
