"""The Lasso and least squares of one equation on one sample, with each kind of unit effect.

    minimise  (1 / 2n) Σ w (y − x′β − ξ_unit)² + λ Σ loading_j |β_j| + λ Σ loading_i |ξ_i|

Standardised, a loading is the column's root mean square after the unpenalised columns are partialled
out, and √(n_i / n) for a unit. Otherwise they are 1 and 1 / √N, as in the paper. Fixed effects carry
no penalty. Local effects are gone from the sample already, so to this module they are `none`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtri

from orthopanel._base.arrays import Floats, Ints, in_both, in_either
from orthopanel.design.dictionary import Equation
from orthopanel.design.sample import BlockSample
from orthopanel.solvers.gram import Gram, WithinGram, residual_weights
from orthopanel.solvers.lasso import LassoFit, Regression
from orthopanel.solvers.least_squares import NEGLIGIBLE
from orthopanel.solvers.penalties import lenient_plugin_penalty, plugin_penalty
from orthopanel.solvers.sparse_lasso import regression_on
from orthopanel.solvers.unit_lasso import UnitProblem, unit_lasso

_PLUGIN_ROUNDS = 15
# A run makes dozens of these tests. A confounder that could move an effect by its error is far past this.
_JOINT_TEST_SIZE = 1e-4


@dataclass(frozen=True)
class LinearFit:
    """Coefficients are on the sample's centred columns."""

    fit: LassoFit
    # None for fixed effects, which follow from the coefficients, and without unit effects.
    sparse_effects: Floats | None
    penalty: float
    parameters: float = 0


class LinearModel:
    def __init__(self, sample: BlockSample, equation: Equation, unit_effects: str, standardize: bool) -> None:
        self.sample, self.equation, self.unit_effects = sample, equation, unit_effects
        self.units = 0 if unit_effects == "none" else int(np.count_nonzero(sample.unit_weight))
        self.regression = self._regress(sample.within if unit_effects == "fixed" else sample.gram)
        spread = np.sqrt(np.maximum(self.regression.gram.diagonal, 0.0) / sample.weight)
        self.loadings = spread if standardize else np.ones(len(spread))
        self.unit_loadings = np.zeros(0)
        if unit_effects == "sparse":
            even = np.full(len(sample.unit_weight), self.units**-0.5)
            self.unit_loadings = np.sqrt(sample.unit_weight / sample.weight) if standardize else even

    @property
    def room(self) -> float:
        """The rows left once the unpenalised parameters are paid for."""
        fixed = self.units if self.unit_effects == "fixed" else self.sample.absorbed
        return self.sample.rows - self.regression.free_rank - fixed

    def lasso(self, penalty: float, start: LinearFit | None = None) -> LinearFit:
        """The minimum of the objective above at λ = `penalty`."""
        scale = penalty * self.sample.weight
        warm = None if start is None else start.fit.coefficients
        return LinearFit(*self.solve(scale * self.loadings, scale * self.unit_loadings, warm), penalty)

    def solve(
        self, penalties: Floats, unit_penalties: Floats, start: Floats | None
    ) -> tuple[LassoFit, Floats | None]:
        """Penalties here are on the scale of half the sum of squares."""
        if self.unit_effects != "sparse":
            return self.regression.lasso(penalties, start), None
        if start is None:
            start = self.regression.least_squares(self.regression.candidates[:0])[0].coefficients
        return unit_lasso(self.unit_problem(), penalties, unit_penalties, start)

    def refit(self, chosen: LinearFit) -> LinearFit:
        """Least squares on the columns, and the units, that a Lasso selected."""
        if chosen.sparse_effects is None:
            return self._least_squares(chosen.fit.selected, None, chosen)
        return self._least_squares(
            chosen.fit.selected, self.sample.unit_shares * (chosen.sparse_effects != 0), chosen
        )

    def least_squares(self) -> LinearFit:
        """The fit at λ = 0."""
        return self._least_squares(self.regression.candidates, None, None)

    def plugin(self) -> tuple[LinearFit, LinearFit]:
        """The Lasso and its refit, with the noise level iterated until it settles."""
        sample, columns = self.sample, len(self.regression.candidates)
        # The first guess counts all signal as noise, so its root is halved.
        variance = 0.25 * self.regression.target_square / sample.weight * sample.rows / max(self.room, 1.0)
        variance, start = max(variance, self._least_variance), None
        for attempt in range(_PLUGIN_ROUNDS):
            noise = np.sqrt(variance * sample.design_effect)
            penalty = lenient_plugin_penalty(noise, sample.weight, columns)
            # Units keep the strict level: their effects are assumed to be few.
            for_units = plugin_penalty(noise, sample.weight, columns + self.units)
            penalties = penalty * sample.weight * self.loadings
            lasso = LinearFit(
                *self.solve(penalties, for_units * sample.weight * self.unit_loadings, start), penalty
            )
            refit, start = self.refit(lasso), lasso.fit.coefficients
            previous, variance = variance, self.noise_variance(refit)
            if attempt and abs(variance - previous) <= 0.01 * previous:
                break
        wider = self.with_joint_controls(lasso, refit)
        return (lasso, refit) if wider is refit else (wider, wider)

    def with_joint_controls(self, lasso: LinearFit, refit: LinearFit) -> LinearFit:
        """The refit, widened by each set of left-out columns that matter only together.

        A Lasso looks at one column at a time, so it misses two nearly equal ones whose difference matters.
        The test is an F test of the set's fall in Σ w · residual². Unequal variances, and many small slopes,
        raise the columns' separate falls just as much, so their sum takes the place of noise if it is larger.
        """
        tested = 0
        for columns in self.equation.tested_together:
            selected = in_either(refit.fit.selected, in_both(columns, self.regression.candidates))
            if len(selected) <= max(tested, len(refit.fit.selected)):
                continue
            tested, wider = (
                len(selected),
                self.refit(replace(lasso, fit=replace(lasso.fit, selected=selected))),
            )
            added, freedom = round(wider.parameters - refit.parameters), self.sample.rows - wider.parameters
            if min(added, freedom) < 1:
                continue
            noise = added * self.noise_variance(wider) * self.sample.design_effect
            expected = max(noise, self._separate_falls(refit, selected))
            if refit.fit.residual_square - wider.fit.residual_square > expected * fdtri(
                added, freedom, 1 - _JOINT_TEST_SIZE
            ):
                refit = wider
        return refit

    def _separate_falls(self, refit: LinearFit, columns: Ints) -> float:
        """Σ_j (Σ w · x_j · residual)² / Σ w · x_j²."""
        sample = self.sample
        gram = sample.within if self.unit_effects == "fixed" else sample.gram
        scores = gram.times(residual_weights(refit.fit.coefficients, self.equation.target))
        if refit.sparse_effects is not None and sample.unit_sums is not None:
            scores -= refit.sparse_effects @ sample.unit_sums
        return float((scores[columns] ** 2 / self.regression.gram.diagonal[columns]).sum())

    def coefficients_of(self, result: LinearFit) -> Floats:
        """On the layout's own columns, with the time effects that were removed from them beforehand."""
        coefficients, effects = self.sample.uncentred(result.fit.coefficients), self.sample.time_effects
        if effects is None:
            return coefficients
        return coefficients + effects @ residual_weights(coefficients, self.equation.target)

    def noise_variance(self, refit: LinearFit) -> float:
        """σ̂² = mean of w · residual² × n / (n − parameters)."""
        sample = self.sample
        freedom = max(sample.rows - refit.parameters, 1.0)
        return max(refit.fit.residual_square / sample.weight * sample.rows / freedom, self._least_variance)

    @property
    def _least_variance(self) -> float:
        """Keeps the penalty above rounding when the fit is exact."""
        return float(NEGLIGIBLE * self.sample.magnitude[self.equation.target] / self.sample.weight)

    def unit_variance_ratio(self, result: LinearFit) -> float:
        """The F statistic for giving every unit an effect, beyond the few that were selected."""
        refit = self.refit(result)
        everyone = self._least_squares(result.fit.selected, self.sample.unit_shares, None)
        gain = max(refit.fit.residual_square - everyone.fit.residual_square, 0.0)
        return (
            gain
            / max(everyone.parameters - refit.parameters, 1)
            / self.noise_variance(everyone)
            / self.sample.design_effect
        )

    def largest_penalty(self) -> float:
        """The smallest λ that selects nothing."""
        inside = self.regression.candidates
        largest = np.abs(self.regression.moment[inside] / self.loadings[inside]).max(initial=0.0)
        if self.unit_effects == "sparse":
            totals = self._unit_totals(self.regression.least_squares(inside[:0])[0].coefficients)
            present = self.sample.unit_weight > 0
            largest = max(largest, np.abs(totals[present] / self.unit_loadings[present]).max())
        return float(largest / self.sample.weight)

    def effects_of(self, result: LinearFit) -> Floats | None:
        """ξ̂ for each unit. A fixed effect is the unit's mean of y − x′β."""
        if self.unit_effects == "fixed":
            return self._unit_totals(result.fit.coefficients) * self.sample.unit_shares
        return result.sparse_effects

    def unit_problem(self) -> UnitProblem:
        """This equation, as the solver for sparse unit effects takes it."""
        sample, equation = self.sample, self.equation
        return UnitProblem(
            sample.gram,
            sample.unit_sums,
            sample.unit_weight,
            sample.unit_shares,
            equation.target,
            equation.free,
            self.regression.candidates,
            sample.magnitude,
        )

    def _least_squares(self, selected: Ints, shares: Floats | None, chosen: LinearFit | None) -> LinearFit:
        sample, regression, effects = self.sample, self.regression, None
        units = self.units if self.unit_effects == "fixed" else 0
        if shares is not None:
            regression = self._regress(WithinGram(sample.gram, sample.unit_sums, shares))
            units = int(np.count_nonzero(shares))
        fit, rank = regression.least_squares(selected)
        if shares is not None:
            effects = self._unit_totals(fit.coefficients) * shares
        if chosen is not None:
            fit = replace(fit, gap=chosen.fit.gap)
        return LinearFit(fit, effects, chosen.penalty if chosen else 0.0, rank + units + sample.absorbed)

    def _regress(self, gram: Gram) -> Regression:
        equation, magnitude = self.equation, self.sample.magnitude
        moment = gram.rows(np.array([equation.target]))[0]
        if moment[equation.target] <= NEGLIGIBLE * magnitude[equation.target]:
            # Nothing is left of the target but rounding, which must not be fitted.
            moment[:] = 0.0
        return regression_on(
            gram, moment, float(moment[equation.target]), equation.free, equation.penalised, magnitude
        )

    def _unit_totals(self, coefficients: Floats) -> Floats:
        assert self.sample.unit_sums is not None
        return self.sample.unit_sums @ residual_weights(coefficients, self.equation.target)
