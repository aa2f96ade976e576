"""Drives the compiled simplex steps to the optimum of one CLIME column, from one end."""

from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Floats
from orthopanel.solvers._clime import simplex
from orthopanel.solvers._clime.basis import (
    COST,
    DIRECTION,
    DUAL,
    HIGH,
    LOW,
    PER_UNIT,
    PRIMAL,
    STATE_ROWS,
    UNIT,
    rebuild_core,
)

_PIVOTS_PER_REFRESH = 200
_GRACE_PIVOTS = 200
_STAGE_RATIO = 0.95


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


class Search:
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
        self._state = np.zeros((STATE_ROWS, 2 * d))
        self._state[COST, self._weights] = costs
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
                rebuild_core(*basis, self._size, self._state)
            elif status == simplex.INFEASIBLE:
                # gram·ray = 0, so ray′(e_j − gram·w) = ray_j whatever w is, which bounds the penalty.
                ray = self._state[DIRECTION, self._slacks]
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
        self._penalty = penalty
        simplex.move_penalty(self._state, penalty)
        self._refresh()

    def _refresh(self) -> None:
        basis = self._matrix, self._core, self._members, self._size, self._state
        self._noise, accurate = simplex.refresh(*basis, self._column)
        if not accurate:
            rebuild_core(*basis)
            self._noise, _ = simplex.refresh(*basis, self._column)
