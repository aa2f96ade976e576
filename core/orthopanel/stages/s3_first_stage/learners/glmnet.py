"""The same Lasso, penalties and refit as `learner: lasso`, solved by glmnet on the rows."""

import warnings

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel.design.regression import LinearModel
from orthopanel.errors import DataError
from orthopanel.solvers.lasso import LassoFit

_TOLERANCE = 1e-13


class GlmnetSolver:
    """Solves one model from its training rows. `matrix` and the other arrays hold all rows."""

    def __init__(
        self, matrix: sparse.csr_array, unit: Ints, weight: Floats, block: Ints, model: LinearModel
    ) -> None:
        self._model, sample, equation = model, model.sample, model.equation
        training = np.flatnonzero(sample.chosen[block])
        rows = matrix[training] if sample.shift is None else matrix[training] @ sample.shift
        # glmnet fits the intercept, our first column, itself. Local effects leave none.
        self._columns = np.concatenate([equation.free[1:], model.regression.candidates])
        self._target, self._weight = rows[:, [equation.target]].toarray().ravel(), weight[training]
        pieces = [rows[:, self._columns]]
        if model.units:
            places = (np.arange(len(training)), unit[training])
            pieces.append(
                sparse.csr_array((np.ones(len(training)), places), (len(training), len(sample.unit_weight)))
            )
        self._rows = sparse.hstack(pieces, format="csr")

    def __call__(
        self, penalties: Floats, unit_penalties: Floats, start: Floats | None
    ) -> tuple[LassoFit, Floats | None]:
        """The minimum of ½ Σ w · residual² + Σ penalties |β|, with unit effects as dummies."""
        model = self._model
        candidates, count = model.regression.candidates, len(self._columns)
        factors = np.zeros(self._rows.shape[1])
        factors[count - len(candidates) : count] = penalties[candidates]
        factors[count : count + len(unit_penalties)] = unit_penalties
        if not factors.any() or model.regression.target_square == 0:
            # With nothing to penalise this is least squares, which glmnet refuses.
            return model.solve(penalties, unit_penalties, start)
        intercept, solution = solve_with_glmnet(
            self._rows, self._target, self._weight, factors, intercept=not model.sample.absorbed
        )
        beta = np.zeros(len(penalties))
        beta[self._columns] = solution[:count]
        beta[0] = intercept
        residual = self._target - intercept - self._rows @ solution
        fit = LassoFit(beta, candidates[beta[candidates] != 0], float(self._weight @ residual**2))
        return fit, solution[count:] if len(unit_penalties) else None


def solve_with_glmnet(
    rows: sparse.csr_array,
    target: Floats,
    weight: Floats,
    penalties: Floats,
    tolerance: float = _TOLERANCE,
    intercept: bool = True,
) -> tuple[float, Floats]:
    """Minimise ½ Σ weight · residual² + Σ penalties |β|, and return the intercept and β."""
    from glmnet import ElasticNet

    # glmnet rescales the penalty factors to a mean of one, and divides the squares by the total weight.
    level = penalties.mean() / weight.sum()
    model = ElasticNet(
        lambda_path=np.array([level]),
        standardize=False,
        n_splits=0,
        fit_intercept=intercept,
        tol=tolerance,
        max_iter=10**7,
    )
    matrix = sparse.csc_matrix(rows)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            model.fit(matrix, target, sample_weight=weight, relative_penalties=penalties / penalties.mean())
        except (RuntimeError, RuntimeWarning, ValueError) as failure:
            raise DataError(f"glmnet failed: {failure} Use first_stage.learner: lasso.") from None
    return float(model.intercept_path_[0]), model.coef_path_[:, 0]
