"""The Lasso with a penalised effect for each unit, from cross-products and the units' sums.

    minimise  ½ Σ (y − x′β − ξ_unit)² + Σ penalties_j |β_j| + Σ unit_penalties_i |ξ_i|

Given β, each ξ is a soft-thresholded mean, so the units never become columns. What is left is
piecewise quadratic in β. Each step solves the Lasso on the present piece, where the units with an
effect are profiled out, and searches along the line to that solution.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel
from orthopanel.solvers.gram import Gram, WithinGram, residual_weights
from orthopanel.solvers.lasso import LassoFit, Regression, duality_gap, relative

_STEPS = 500
_OPTIMALITY = 1e-11


@dataclass(frozen=True)
class UnitProblem:
    """The data of a Lasso with unit effects. `free`, `candidates` and `magnitude` are as in `Regression`."""

    gram: Gram
    # Units × columns; each unit's total weight; and its reciprocal, or zero for a unit with no rows.
    sums: sparse.csr_array
    unit_weight: Floats
    unit_shares: Floats
    # The target is one of the columns.
    target: int
    free: Ints
    candidates: Ints
    magnitude: Floats


def unit_lasso(
    problem: UnitProblem, penalties: Floats, unit_penalties: Floats, start: Floats | None = None
) -> tuple[LassoFit, Floats]:
    """Minimise the objective above, from the coefficients `start`. Returns the fit of β, and each unit's ξ.

    `penalties` has an entry for every column of the Gram matrix, and `unit_penalties` one for every unit.
    """
    gram, sums, shares = problem.gram, problem.sums, problem.unit_shares
    inside = np.concatenate([problem.free, problem.candidates])
    bound = np.concatenate([np.zeros(len(problem.free)), penalties[problem.candidates]])
    target_square = float(gram.diagonal[problem.target])
    noise = _OPTIMALITY * np.sqrt(problem.magnitude[inside] * target_square)
    beta = np.zeros(gram.size)
    if start is not None:
        beta[inside] = start[inside]
    # A little of the profiled curvature is kept, or a column that is constant in units would have none.
    damping = 1e-2
    for attempt in range(_STEPS + 1):
        weights = residual_weights(beta, problem.target)
        totals = sums @ weights
        effects = np.sign(totals) * np.maximum(np.abs(totals) - unit_penalties, 0.0) * shares
        raw_gradient = gram.times(weights)
        gradient = raw_gradient - effects @ sums
        here, slope = beta[inside], gradient[inside]
        violation = np.where(here != 0, np.abs(slope - bound * np.sign(here)), np.abs(slope) - bound)
        if (violation <= noise).all() or attempt == _STEPS:
            break
        piece = WithinGram(gram, sums, np.where(effects != 0, (1 - damping) * shares, 0.0))
        moment = gradient + piece.times(beta)
        model = Regression(piece, moment, target_square, problem.free, problem.candidates, problem.magnitude)
        proposal = model.lasso(penalties, beta).coefficients
        step = proposal - beta
        quadratic = float(step @ raw_gradient), float(step @ gram.times(step))
        units = totals, sums @ step, unit_penalties, shares
        length = _line_search(quadratic, units, here, step[inside], bound)
        beta = proposal if length == 1.0 else beta + length * step
        damping = max(damping * 0.02, 1e-7) if length > 0.9 else min(damping * 4, 1.0)
    residual_square = max(
        float(weights @ raw_gradient - effects @ (2 * totals - effects * problem.unit_weight)), 0.0
    )
    gap = duality_gap(
        np.concatenate([here, effects]),
        np.concatenate([slope, np.clip(totals, -unit_penalties, unit_penalties)]),
        np.concatenate([bound, unit_penalties]),
        residual_square,
        np.concatenate([100 * noise, np.zeros(len(effects))]),
    )
    at_bound = (here != 0) | (np.abs(slope) > (1 - 1e-6) * bound)
    selected = problem.candidates[at_bound[len(problem.free) :]]
    return LassoFit(beta, selected, residual_square, relative(gap, target_square)), effects


@kernel
def _line_search(
    quadratic: tuple[float, float], units: tuple[Floats, ...], beta: Floats, step: Floats, penalties: Floats
) -> float:
    """A length in [0, 1] just short of where the objective's slope turns positive, by bisection.

    `quadratic` is the descent and curvature along `step` without unit effects. `units` is each unit's sum of
    residuals, how much the step lowers that, its penalty, and 1 / its weight.
    """
    (descent, curvature), (totals, moves, unit_penalties, shares) = quadratic, units
    low, high, length = 0.0, 1.0, 0.95
    for attempt in range(60):
        slope = length * curvature - descent
        for unit in range(len(totals)):
            total = totals[unit] - length * moves[unit]
            kept = min(max(total, -unit_penalties[unit]), unit_penalties[unit])
            slope += (total - kept) * shares[unit] * moves[unit]
        for j in range(len(beta)):
            slope += penalties[j] * (step[j] if beta[j] + length * step[j] > 0.0 else -step[j])
        if slope <= 0.0:
            if attempt == 0:
                # Close enough to the whole step, which keeps the Lasso's exact zeros.
                return 1.0
            low = length
        else:
            high = length
        if high - low <= 0.02 * high:
            break
        length = 0.5 * (low + high)
    return low
