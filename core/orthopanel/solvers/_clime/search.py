"""Drives the simplex to the optimum of one CLIME column, breaks its ties and checks its answer."""

from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Floats
from orthopanel._base.compiled import kernel
from orthopanel.solvers._clime import simplex
from orthopanel.solvers._clime.simplex import DUAL, DUAL_HIGH, DUAL_LOW, HIGH, LOW, PER_UNIT, PRIMAL, UNIT

_PIVOTS_PER_REFRESH = 200
_GRACE_PIVOTS = 200
_STAGE_RATIO = 0.95

# The most by which the tie-breaking costs can raise the objective, relative to it.
TIE_BREAK = 1e-7


@dataclass(frozen=True)
class Vertex:
    weights: Floats
    duals: Floats
    penalty: float
    smallest_feasible: float


def _safe_penalty(smallest_feasible: float) -> float:
    """Weights blow up at the smallest feasible penalty and vanish at 1, so keep clear of both."""
    penalty = min(1.2 * smallest_feasible, (1 + smallest_feasible) / 2)
    # Four digits hide the rounding in the bound. The nudge keeps round numbers off the halfway points.
    return float(f"{penalty * (1 + 3e-7):.4g}")


class ColumnSearch:
    """One end's working memory, reused from column to column."""

    def __init__(self, matrix: Floats, scale: Floats, costs: Floats, *, from_inverse: bool) -> None:
        d = len(matrix)
        inputs, outputs = slice(0, d), slice(d, 2 * d)
        self._weights, self._slacks = (outputs, inputs) if from_inverse else (inputs, outputs)
        self._matrix, self._from_inverse = matrix, from_inverse
        # Only the pages that a core reaches are ever touched. Rows of an odd number of cache lines
        # do not evict one another.
        self._core = np.empty((d + 1, 8 * ((d // 8 + 1) | 1)))
        self._members = np.zeros((3, d + 1), dtype=np.int64)
        self._state = np.zeros((simplex.STATE_ROWS, 2 * d))
        self._state[simplex.COST, self._weights] = costs
        self._state[UNIT, self._weights] = self._state[PER_UNIT, self._slacks] = scale
        self._state[UNIT, self._slacks] = self._state[PER_UNIT, self._weights] = 1 / scale
        self.pivots = 0

    def start(self, column: int, penalty: float) -> None:
        """Begins on min ‖w‖₁ subject to ‖gram · w − e_column‖∞ ≤ penalty."""
        self._column, self.pivots = column, 0
        self._restart(penalty, steepest=self._from_inverse)

    def violations(self) -> int:
        """How many variables are outside their bounds: a guide to the pivots still to come."""
        state = self._state
        outside = np.maximum(state[LOW] - state[PRIMAL], state[PRIMAL] - state[HIGH]) * state[UNIT]
        return int(np.count_nonzero(outside > self._noise))

    def solve(self, limit: int) -> Vertex | None:
        """The optimum, at a larger penalty if need be; None if `limit` pivots do not reach it."""
        penalty = self._penalty
        smallest = self._settle(self._reach_optimum(limit), limit)
        if smallest is None and self.pivots < limit:
            smallest = self._settle(self._descend(penalty, limit), limit)
        return None if smallest is None else self.vertex(smallest)

    def vertex(self, smallest_feasible: float = 0.0) -> Vertex:
        """The present weights and their duals."""
        weights = self._state[PRIMAL, self._weights].copy()
        if self._penalty >= 1:
            weights[:] = 0.0  # The optimum is zero, so anything left is rounding.
        return Vertex(weights, self._state[DUAL, self._slacks].copy(), self._penalty, smallest_feasible)

    def _settle(self, smallest: float | None, limit: int) -> float | None:
        """If the search ended at the edge of feasibility, move to a safe penalty. Passes `smallest` on."""
        if not smallest:
            return smallest
        self._move_penalty(_safe_penalty(smallest))
        return None if self._reach_optimum(limit) is None else smallest

    def _restart(self, penalty: float, *, steepest: bool) -> None:
        self._penalty, self._steepest, self._size = penalty, steepest, 0
        simplex.start(self._matrix, self._members, self._state, self._column, penalty)
        self._refresh()

    def _descend(self, penalty: float, limit: int) -> float | None:
        """Start again by steepest edge, lowering the penalty in stages: slower steps, but far fewer."""
        self._restart(max(penalty, 0.5), steepest=True)
        while (smallest := self._reach_optimum(limit)) == 0 and self._penalty > penalty:
            self._move_penalty(max(penalty, _STAGE_RATIO * self._penalty - 1e-4))
        return smallest

    def _reach_optimum(self, limit: int) -> float | None:
        """Pivot to the optimum. Returns 0, or the smallest feasible penalty if it had to be raised.

        Returns None at the `limit`, or when pivots without steepest edge have stopped growing the basis.
        """
        basis = self._matrix, self._core, self._members
        smallest, leniency, rebuilt = 0.0, 1.0, False
        while self.pivots < limit and (self._steepest or self.pivots <= _GRACE_PIVOTS + 3 * self._size):
            allowed = min(_PIVOTS_PER_REFRESH, limit - self.pivots)
            status, self._size, pivots = simplex.run_pivots(
                *basis,
                self._size,
                self._state,
                self._penalty,
                leniency * self._noise,
                allowed,
                rebuilt,
                self._steepest,
            )
            self.pivots += pivots
            if status == simplex.OPTIMAL and pivots == 0:
                return smallest
            rebuilt = status == simplex.STALE
            if rebuilt:
                simplex.rebuild_core(*basis, self._size, self._state)
            elif status == simplex.INFEASIBLE:
                # gram·ray = 0, so ray′(e_j − gram·w) = ray_j whatever w is, which bounds the penalty.
                ray = self._state[simplex.DIRECTION, self._slacks]
                bound = float(abs(ray[self._column]) / np.abs(ray).sum())
                if bound > self._penalty + 1e-12:
                    smallest = bound
                    self._move_penalty(bound + 1e-11)
                    continue
                self.pivots += 1
            if status in (simplex.OPTIMAL, simplex.INFEASIBLE):
                # Violations that return after each refresh are rounding, and must not be chased for ever.
                leniency *= 2
            self._refresh()
        return None

    def _move_penalty(self, penalty: float) -> None:
        """Move the slacks' bounds to ± penalty, and each pinned slack with its bound."""
        self._penalty, slacks = penalty, self._state[:, self._slacks]
        is_basic = slacks[DUAL_LOW] == slacks[DUAL_HIGH]
        pinned_at = np.where(slacks[DUAL_HIGH] > 0, penalty, -penalty)
        slacks[LOW] = np.where(is_basic, -penalty, pinned_at)
        slacks[HIGH] = np.where(is_basic, penalty, pinned_at)
        slacks[PRIMAL, ~is_basic], slacks[DUAL, is_basic] = pinned_at[~is_basic], 0.0
        self._refresh()

    def _refresh(self) -> None:
        basis = self._matrix, self._core, self._members, self._size, self._state
        self._noise, accurate = simplex.refresh(*basis, self._column)
        if not accurate:
            simplex.rebuild_core(*basis)
            self._noise, _ = simplex.refresh(*basis, self._column)


def column_scale(gram: Floats) -> Floats:
    """√|gram_jj|, or the largest of those for a column of zeros."""
    scale = np.sqrt(np.abs(np.diag(gram)))
    return np.where(scale > 0, scale, scale.max(initial=0.0) or 1.0)


def tie_breaking_costs(gram: Floats, scale: Floats) -> Floats:
    """Costs just above 1 for the weights, which make the optimum unique and rule out cycling.

    A column's cost follows from its entries, not its position, so reordering the columns reorders the
    answer. Position decides only between columns that look alike to within rounding.
    """
    d = len(gram)
    signature = np.log(scale / scale.max())
    _add_correlation_sums(signature, gram, 1 / scale)
    order = np.argsort(signature)
    look = np.empty(d, dtype=np.int64)
    look[order] = np.cumsum(np.diff(signature[order], prepend=-np.inf) > 1e-10)
    # Well apart, but unevenly, so that sums of costs do not tie either.
    offsets = (np.arange(d) + 0.5 * np.random.default_rng(0).random(d)) / d
    costs = np.empty(d)
    costs[np.argsort(look, kind="stable")] = 1 + TIE_BREAK * offsets
    return costs


@kernel
def _add_correlation_sums(sums: Floats, gram: Floats, per_scale: Floats) -> None:
    for i in range(len(gram)):
        total = 0.0
        for k in range(len(gram)):
            correlation = gram[i, k] * per_scale[i] * per_scale[k]
            total += correlation * (correlation + 0.7)
        sums[i] += total


@kernel
def certify(
    gram: Floats, scale: Floats, column: int, penalty: float, weights: Floats, duals: Floats
) -> tuple[float, float]:
    """How far `weights` exceed the constraint, and their relative duality gap, from the Gram matrix alone.

    Both leave out what rounding in a product with `gram` alone can explain, which matters only if
    the weights are huge or the columns' scales lie many orders apart.

    Any u bounds the objective from below by (u_j − penalty·‖u‖₁) / ‖gram·u‖∞.
    """
    worst, objective = _largest_residual(gram, scale, weights, column)
    if objective == 0.0:
        return worst - penalty, 0.0
    steepest, dual_norm = _largest_residual(gram, scale, duals, -1)
    gap = abs(objective * steepest - duals[column] + penalty * dual_norm) - 1e-15 * dual_norm
    return worst - penalty, max(gap, 0.0) / (objective * steepest)


@kernel
def _largest_residual(gram: Floats, scale: Floats, vector: Floats, column: int) -> tuple[float, float]:
    """‖gram·vector − e_column‖∞ beyond its rounding, and ‖vector‖₁. Column −1 subtracts nothing."""
    residual = np.empty(len(gram))
    for i in range(len(gram)):
        residual[i] = -1.0 if i == column else 0.0
    norm = rounding = largest = 0.0
    for k in range(len(gram)):
        entry = vector[k]
        if entry != 0.0:
            norm += abs(entry)
            rounding += 4e-15 * abs(entry) * scale[k]
            for i in range(len(gram)):
                residual[i] += entry * gram[k, i]
    for i in range(len(gram)):
        largest = max(largest, abs(residual[i]) - rounding * scale[i])
    return largest, norm
