"""The Lasso and least squares of one equation on one sample, with each kind of unit effect.

    minimise  (1 / 2n) Σ w (y − x′β − ξ_unit)² + λ Σ loading_j |β_j| + λ Σ loading_i |ξ_i|

Standardised, a loading is the column's root mean square after the unpenalised columns are partialled
out, and √(n_i / n) for a unit. Otherwise they are 1 and 1 / √N, as in the paper. Fixed effects carry
no penalty. Local effects are gone from the sample already, so the plain `LinearModel` serves them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import fdtri

from orthopanel._base.arrays import Floats, Ints, in_both, in_either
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

# Takes the place of `LinearModel.solve`.
Solver = Callable[[Floats, Floats, Floats | None], tuple[LassoFit, Floats | None]]


@dataclass(frozen=True)
class Equation:
    """The regression of one column of the layout on others.

    `target`, `free` and `penalised` are column numbers, and the free columns carry no penalty. `centre` is
    what was subtracted from the target.
    """

    name: str
    target: int
    centre: float
    free: Ints
    penalised: Ints
    # Growing sets of the penalised columns, each to be tested for mattering together.
    tested_together: list[Ints] = field(default_factory=list)

    @property
    def width(self) -> int:
        """The number of regressors."""
        return len(self.free) + len(self.penalised)

    def prediction(self, index: Floats, is_probability: bool) -> Floats:
        """Turn the linear `index` into a prediction: by the logistic function, or by adding `centre` back."""
        return 0.5 + 0.5 * np.tanh(0.5 * index) if is_probability else index + self.centre


@dataclass(frozen=True)
class LinearFit:
    """One equation's fit at the penalty λ, with coefficients on the sample's centred columns.

    `parameters` counts the independent columns and unit effects of a least-squares fit.
    """

    fit: LassoFit
    # None for fixed effects, which follow from the coefficients, and without unit effects.
    sparse_effects: Floats | None
    penalty: float
    parameters: float = 0


class LinearModel:
    """One equation on one sample, without unit effects. `make_solver` replaces our own solver."""

    def __init__(
        self,
        sample: BlockSample,
        equation: Equation,
        standardize: bool = True,
        make_solver: Callable[["LinearModel"], Solver] | None = None,
    ) -> None:
        self.sample, self.equation, self.standardize = sample, equation, standardize
        self.units = 0 if sample.unit_sums is None else int(np.count_nonzero(sample.unit_weight))
        self.regression = self._regress(self.gram)
        spread = np.sqrt(np.maximum(self.regression.gram.diagonal, 0.0) / sample.weight)
        self.loadings = spread if standardize else np.ones(len(spread))
        self._solver = make_solver(self) if make_solver else None

    @property
    def gram(self) -> Gram:
        """Σ w · x x′, less any unpenalised unit effects."""
        return self.sample.gram

    @property
    def free_effects(self) -> float:
        """The number of unpenalised unit effects."""
        return self.sample.absorbed

    @property
    def unit_loadings(self) -> Floats:
        """The loadings of the penalised unit effects."""
        return np.zeros(0)

    @property
    def degrees_of_freedom(self) -> float:
        """The number of rows, less the unpenalised columns and unit effects."""
        return self.sample.rows - self.regression.free_rank - self.free_effects

    def lasso(
        self, penalty: float, start: LinearFit | None = None, for_units: float | None = None
    ) -> LinearFit:
        """Minimise the module's objective at λ = `penalty`, starting from the earlier fit `start`.

        `for_units`, if given, is a separate λ for the unit effects.
        """
        weight, warm = self.sample.weight, None if start is None else start.fit.coefficients
        of_units = (penalty if for_units is None else for_units) * weight * self.unit_loadings
        solve = self._solver or self.solve
        return LinearFit(*solve(penalty * weight * self.loadings, of_units, warm), penalty)

    def solve(
        self, penalties: Floats, unit_penalties: Floats, start: Floats | None
    ) -> tuple[LassoFit, Floats | None]:
        """The β and penalised ξ that minimise ½ Σ w · residual² + Σ penalties |β| + Σ unit_penalties |ξ|."""
        return self.regression.lasso(penalties, start), None

    def refit(self, chosen: LinearFit) -> LinearFit:
        """Least squares on the columns, and the units, that a Lasso selected."""
        fit, rank = self.regression.least_squares(chosen.fit.selected)
        return LinearFit(replace(fit, gap=chosen.fit.gap), None, chosen.penalty, rank + self.free_effects)

    def least_squares(self) -> LinearFit:
        """Fit all the columns without a penalty."""
        fit, rank = self.regression.least_squares(self.regression.candidates)
        return LinearFit(fit, None, 0.0, rank + self.free_effects)

    def plugin(self) -> tuple[LinearFit, LinearFit]:
        """Return the Lasso at the plug-in penalty, and the least-squares refit on what it selects.

        The penalty depends on the noise level, so the two are iterated until that settles. If controls are
        then added by `with_joint_controls`, the wider refit is returned in both places.
        """
        sample, columns = self.sample, len(self.regression.candidates)
        # The first guess counts all signal as noise, so its root is halved.
        variance = (
            0.25
            * self.regression.target_square
            / sample.weight
            * sample.rows
            / max(self.degrees_of_freedom, 1.0)
        )
        variance, lasso = max(variance, self._least_variance), None
        for attempt in range(_PLUGIN_ROUNDS):
            noise = np.sqrt(variance * sample.design_effect)
            penalty = lenient_plugin_penalty(noise, sample.weight, columns)
            # Units keep the strict level: their effects are assumed to be few.
            for_units = plugin_penalty(noise, sample.weight, columns + self.units)
            lasso = self.lasso(penalty, lasso, for_units)
            refit = self.refit(lasso)
            previous, variance = variance, self.noise_variance(refit)
            if attempt and abs(variance - previous) <= 0.01 * previous:
                break
        assert lasso is not None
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
            tested = len(selected)
            wider = self.refit(replace(lasso, fit=replace(lasso.fit, selected=selected)))
            added, spare = round(wider.parameters - refit.parameters), self.sample.rows - wider.parameters
            if min(added, spare) < 1:
                continue
            noise = added * self.noise_variance(wider) * self.sample.design_effect
            separate = self._scores(refit)[selected] ** 2 / self.regression.gram.diagonal[selected]
            limit = max(noise, separate.sum()) * fdtri(added, spare, 1 - _JOINT_TEST_SIZE)
            if refit.fit.residual_square - wider.fit.residual_square > limit:
                refit = wider
        return refit

    def _scores(self, result: LinearFit) -> Floats:
        """Σ w · x_j · residual, for each column j."""
        return self.gram.times(residual_weights(result.fit.coefficients, self.equation.target))

    def coefficients_of(self, result: LinearFit) -> Floats:
        """Return a fit's coefficients on the layout's uncentred columns, including any time dummies."""
        coefficients, effects = self.sample.uncentred(result.fit.coefficients), self.sample.time_effects
        if effects is None:
            return coefficients
        return coefficients + effects @ residual_weights(coefficients, self.equation.target)

    def noise_variance(self, refit: LinearFit) -> float:
        """σ̂² = mean of w · residual² × n / (n − parameters)."""
        sample = self.sample
        spare = max(sample.rows - refit.parameters, 1.0)
        return max(refit.fit.residual_square / sample.weight * sample.rows / spare, self._least_variance)

    @property
    def _least_variance(self) -> float:
        """Keeps the penalty above rounding when the fit is exact."""
        return float(NEGLIGIBLE * self.sample.magnitude[self.equation.target] / self.sample.weight)

    def largest_penalty(self) -> float:
        """The smallest λ that selects nothing."""
        inside = self.regression.candidates
        largest = np.abs(self.regression.moment[inside] / self.loadings[inside]).max(initial=0.0)
        return float(largest / self.sample.weight)

    def effects_of(self, result: LinearFit, unseen: Floats | float = 0.0) -> Floats | None:
        """Return each unit's effect ξ̂, or None if the model has none.

        A unit whose fixed effect cannot be estimated from this sample gets the value `unseen`.
        """
        return result.sparse_effects

    def unit_variance_ratio(self, result: LinearFit) -> float:
        """Return the F statistic for giving every unit an effect, against only those that were selected.

        It is zero unless the unit effects are sparse.
        """
        return 0.0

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
        """Σ w (y − x′β) over each unit's rows."""
        assert self.sample.unit_sums is not None
        return self.sample.unit_sums @ residual_weights(coefficients, self.equation.target)


class FixedEffectsModel(LinearModel):
    """Every unit has an unpenalised effect, which is profiled out of the cross-products."""

    @property
    def gram(self) -> Gram:
        return self.sample.within

    @property
    def free_effects(self) -> float:
        return self.units

    def effects_of(self, result: LinearFit, unseen: Floats | float = 0.0) -> Floats:
        """Each unit's mean of y − x′β."""
        means = self._unit_totals(result.fit.coefficients) * self.sample.unit_shares
        return np.where(self.sample.unit_weight > 0, means, unseen)


class SparseEffectsModel(LinearModel):
    """Unit effects are penalised and selected like columns."""

    @property
    def unit_loadings(self) -> Floats:
        weight = self.sample.unit_weight
        return (
            np.sqrt(weight / self.sample.weight)
            if self.standardize
            else np.full(len(weight), self.units**-0.5)
        )

    def solve(
        self, penalties: Floats, unit_penalties: Floats, start: Floats | None
    ) -> tuple[LassoFit, Floats]:
        sample, equation = self.sample, self.equation
        problem = UnitProblem(
            sample.gram,
            sample.unit_sums,
            sample.unit_weight,
            sample.unit_shares,
            equation.target,
            equation.free,
            self.regression.candidates,
            sample.magnitude,
        )
        return unit_lasso(problem, penalties, unit_penalties, self._unpenalised() if start is None else start)

    def refit(self, chosen: LinearFit) -> LinearFit:
        sample = self.sample
        shares = sample.unit_shares * (chosen.sparse_effects != 0)
        regression = self._regress(WithinGram(sample.gram, sample.unit_sums, shares))
        fit, rank = regression.least_squares(chosen.fit.selected)
        effects, parameters = (
            self._unit_totals(fit.coefficients) * shares,
            rank + int(np.count_nonzero(shares)),
        )
        return LinearFit(replace(fit, gap=chosen.fit.gap), effects, chosen.penalty, parameters)

    def largest_penalty(self) -> float:
        totals, present = self._unit_totals(self._unpenalised()), self.sample.unit_weight > 0
        of_units = np.abs(totals[present] / self.unit_loadings[present]).max() / self.sample.weight
        return max(super().largest_penalty(), float(of_units))

    def unit_variance_ratio(self, result: LinearFit) -> float:
        few = self.refit(result)
        everyone = self.refit(replace(result, sparse_effects=self.sample.unit_weight))
        gain = max(few.fit.residual_square - everyone.fit.residual_square, 0.0)
        noise = self.noise_variance(everyone) * self.sample.design_effect
        return gain / max(everyone.parameters - few.parameters, 1) / noise

    def _scores(self, result: LinearFit) -> Floats:
        assert result.sparse_effects is not None and self.sample.unit_sums is not None
        return super()._scores(result) - result.sparse_effects @ self.sample.unit_sums

    def _unpenalised(self) -> Floats:
        """The coefficients of least squares on the unpenalised columns alone."""
        return self.regression.least_squares(self.regression.candidates[:0])[0].coefficients
