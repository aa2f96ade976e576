"""The second stage's penalised regressions, on sums of products rather than means.

Lasso         (1 / 2n) Σ w (ỹ − v′β)² + λ Σ loading_j |β_j|
group Lasso   (1 / 2n) Σ w (ỹ − v′β)² + λ Σ_groups ‖(loading_j β_j) for j in the group‖₂
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import chdtri, ndtri

from orthopanel._base.arrays import Floats, Ints
from orthopanel.solvers.gram import Gram, StoredGram
from orthopanel.solvers.group_lasso import group_lasso
from orthopanel.solvers.lasso import LassoFit
from orthopanel.solvers.least_squares import NormalEquations
from orthopanel.solvers.penalties import plugin_error_rate, plugin_penalty
from orthopanel.solvers.sparse_lasso import regression_on


@dataclass(frozen=True)
class Columns:
    """Which column of a Gram matrix is the target, and which regressors are unpenalised or penalised."""

    target: int
    free: Ints
    penalised: Ints
    # Each column's group. None for the plain Lasso.
    groups: Ints | None


class Selector:
    """Fits one target at any penalty.

    `gram` holds Σ w v v′ with ỹ as one of its columns, and `weight` is n = Σ w. With `standardize`, the
    default `loadings` are the columns' root mean squares once the free ones are partialled out; else 1.
    """

    def __init__(self, gram: Gram, weight: float, columns: Columns, standardize: bool) -> None:
        self.gram, self.weight, self.columns = gram, weight, columns
        moment = gram.rows(np.array([columns.target]))[0]
        self.regression = regression_on(
            gram, moment, float(moment[columns.target]), columns.free, columns.penalised, gram.diagonal
        )
        spread = np.sqrt(np.maximum(self.regression.gram.diagonal, 0.0) / weight)
        self.loadings = spread if standardize else np.ones(gram.size)

    def fit(self, penalty: float, loadings: Floats, start: LassoFit | None = None) -> LassoFit:
        """The minimum of the objective above at λ = `penalty`, searched for from the earlier fit `start`."""
        regression, warm = self.regression, None if start is None else start.coefficients
        inside = regression.candidates
        if self.columns.groups is None or len(inside) == 0:
            return regression.lasso(penalty * self.weight * loadings, warm)
        groups, scale = np.unique(self.columns.groups[inside], return_inverse=True)[1], loadings[inside]
        solution = group_lasso(
            regression.gram.block(inside) / np.outer(scale, scale) / self.weight,
            regression.moment[inside] / scale / self.weight,
            regression.target_square / self.weight,
            groups,
            np.full(groups.max() + 1, penalty),
            None if warm is None else warm[inside] * scale,
        )
        beta = np.zeros(self.gram.size)
        beta[inside] = solution.coefficients / scale
        explained = float(beta @ (2 * regression.moment - regression.gram.times(beta)))
        square = regression.target_square - explained
        selected = inside[np.isin(groups, groups[solution.coefficients != 0])]
        return LassoFit(regression.with_free(beta), selected, max(square, 0.0), solution.gap)

    def refit(self, chosen: LassoFit) -> tuple[LassoFit, int]:
        """Least squares on the free and the selected columns, and the rank of those."""
        fit, parameters = self.regression.least_squares(chosen.selected)
        return LassoFit(fit.coefficients, fit.selected, fit.residual_square, chosen.gap), parameters

    def plugin_level(self) -> float:
        """The plug-in λ, for loadings that already include the noise level, as `robust_loadings` do."""
        inside = self.regression.candidates
        if self.columns.groups is None or len(inside) == 0:
            return plugin_penalty(1.0, self.weight, len(inside))
        # A group's score is a χ, where a single column's is a normal.
        sizes = np.unique(self.columns.groups[inside], return_counts=True)[1]
        tail = plugin_error_rate(self.weight) / len(sizes)
        widening = float(np.sqrt(chdtri(sizes.max(), tail)) / -ndtri(tail / 2))
        return plugin_penalty(1.0, self.weight, len(sizes)) * widening

    def robust_loadings(self, score_products: Floats | sparse.csr_array) -> Floats:
        """Return penalty loadings that are robust to heteroskedasticity, one for each column.

        Each is the root mean square of the column's score once the free columns are partialled out.
        `score_products` is Σ (w·u)² v v′ for the residuals u.
        """
        free = self.columns.free
        rows = self.gram.rows(free)
        system = NormalEquations(rows[:, free], self.gram.diagonal[free])
        inverse = np.array([system.solve(unit) for unit in np.eye(len(free))]).reshape(len(free), len(free))
        slopes = inverse @ rows
        of_free = StoredGram(score_products).rows(free)
        adjustment = of_free[:, free] @ slopes - 2 * of_free
        return np.sqrt(
            np.maximum(score_products.diagonal() + (slopes * adjustment).sum(axis=0), 0.0) / self.weight
        )

    def largest_penalty(self) -> float:
        """max_j |mean of w · v_j ỹ| / loading_j: the smallest λ that selects nothing."""
        inside = self.regression.candidates
        scores = self.regression.moment[inside] / self.loadings[inside] / self.weight
        if self.columns.groups is not None:
            scores = np.sqrt(np.bincount(self.columns.groups[inside], scores**2))
        return float(np.abs(scores).max(initial=0.0))
