"""The exponential mean μ = E[Y | P, X] = exp(P · K′β + g(X)), as a weighted linear problem.

    working outcome  ln μ̂ + (Y − μ̂) / μ̂,     weight  w · μ̂

Least squares on these is a Newton step from μ̂. It takes the treatment's mean with weights μ̂, which is what
makes the score (Y − μ) · K · (P − m) orthogonal (Belloni, Chernozhukov and Wei).
"""

from dataclasses import dataclass, replace

import numpy as np

from orthopanel._base.arrays import Flags, Floats
from orthopanel.design.layout import Layout, Rows
from orthopanel.design.reader import TIME_CELL, Arrays
from orthopanel.design.unit_effects import UnitEffects
from orthopanel.design.windows import Spells

# Among the arrays: μ̂ over the outcome's mean, which is zero in rows that say nothing.
RELATIVE_MEAN = "\0relative mean"
# The weight of such a row. It is nothing beside any other, but a spell of them still has a mean.
_NEGLIGIBLE_MEAN = 1e-30
# Beyond this, ln μ is a step that overshot, and would overflow.
_LARGEST_LOG = 60.0
# Each Newton step lowers the ln μ of a separated zero by about one, while all other rows have come to rest.
_SEPARATED_FALL = 0.5


@dataclass(frozen=True)
class FittedMeans:
    """Each row's outcome Y and fitted mean μ̂, both divided by the outcome's overall mean."""

    outcome: Floats
    # Both are zero in the rows that say nothing.
    mean: Floats
    log_mean: Floats
    # Which of those rows are not in a spell of zeros.
    separated: Flags

    @property
    def working_residuals(self) -> Floats:
        """(Y − μ̂) / μ̂."""
        return (self.outcome - self.mean) / np.maximum(self.mean, _NEGLIGIBLE_MEAN)

    def weighted(self, arrays: Arrays, outcome: str, values: Floats) -> Arrays:
        """The rows with the weights w · μ̂, and with `values` as their outcome."""
        weight = arrays.weighted(np.maximum(self.mean, _NEGLIGIBLE_MEAN))
        return replace(arrays.with_numbers({outcome: values, RELATIVE_MEAN: self.mean}), weight=weight)


@dataclass(frozen=True)
class ExponentialMean:
    """A fitted Poisson regression: ln(μ / scale) = x′θ + the spell's level.

    The levels are not stored, since given θ they have a closed form.
    """

    scale: float
    # On the layout's columns; then, if those hold no time effects, any time cell's effect.
    coefficients: Floats
    # The last Newton step, if it showed any zeros to be separated.
    last_step: Floats | None = None
    # Σ w²μ²r² / Σ wμr² for the working residual r. Weights that are inverse variances make it one.
    design_effect: float = 1.0

    def fitted(
        self, layout: Layout, rows: Rows, arrays: Arrays, name: str, effects: UnitEffects
    ) -> FittedMeans:
        """μ̂ in each row, for the outcome of this name."""
        outcome, spells = arrays.numbers[name] / self.scale, effects.inside_exponential().spells(arrays)
        log_mean = _log_mean(_index(layout, rows, arrays, self.coefficients), outcome, spells)
        silent, separated = np.isinf(log_mean), np.zeros(len(outcome), dtype=bool)
        if self.last_step is not None:
            before = _log_mean(
                _index(layout, rows, arrays, self.coefficients - self.last_step), outcome, spells
            )
            separated = (outcome == 0) & (log_mean < before - _SEPARATED_FALL)
        silent |= separated
        log_mean = np.where(silent, 0.0, np.clip(log_mean, -_LARGEST_LOG, _LARGEST_LOG))
        return FittedMeans(outcome, np.exp(log_mean) * ~silent, log_mean, separated)

    def linearised(self, arrays: Arrays, layout: Layout, outcome: str, effects: UnitEffects) -> Arrays:
        """The rows with their working outcome and weights."""
        means = self.fitted(layout, arrays.rows(layout), arrays, outcome, effects)
        return means.weighted(arrays, outcome, means.log_mean + means.working_residuals)


def _index(layout: Layout, rows: Rows, arrays: Arrays, coefficients: Floats) -> Floats:
    """x′θ, with any time effects that follow θ in `coefficients`."""
    found, effects = layout.predict(rows, coefficients[: layout.size]), coefficients[layout.size :]
    return found + effects.take(arrays.codes[TIME_CELL]) if len(effects) else found


def _log_mean(index: Floats, outcome: Floats, spells: Spells | None) -> Floats:
    """A spell's level is ln(Σ w · Y / Σ w · e^index), which is −∞ if all of its outcomes are zero."""
    if spells is None:
        return index
    index = index - spells.each_row(np.maximum.reduceat(index, spells.starts))
    with np.errstate(divide="ignore"):
        return index + spells.each_row(np.log(spells.means(outcome) / spells.means(np.exp(index))))
