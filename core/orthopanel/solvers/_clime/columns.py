"""CLIME column by column: minimise ‖w‖₁ subject to ‖gram·w − e_j‖∞ ≤ penalty."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.solvers._clime.checks import certify, column_scale, tie_breaking_costs
from orthopanel.solvers._clime.search import Search, Vertex
from orthopanel.solvers.ridge import plain_inverse

GAP_TOLERANCE = 1e-6
CONSTRAINT_TOLERANCE = 1e-9

_PROBED_COLUMNS = 8
# The dense end is the nearer one when at most this share of its weights start with the wrong sign.
_DENSE_END_SHARE = 0.55


@dataclass(frozen=True)
class ClimeColumns:
    """Entry or row i of each field belongs to the i-th column asked for."""

    weights: Floats
    penalty: Floats
    """The penalty met: the one asked for or, if that is infeasible, about 1.2 × `smallest_feasible`."""
    smallest_feasible: Floats
    """Zero where the penalty asked for is feasible."""
    gap: Floats
    """The relative duality gap. Breaking ties accounts for up to 1e-7 of it."""
    converged: Flags
    pivots: Ints


def clime_inverse(gram: Floats, penalty: float) -> Floats | None:
    """The inverse to pass to `solve_clime_columns`; None if there is none, or the solutions are sparse."""
    gram = np.ascontiguousarray(gram, dtype=np.float64)
    d = len(gram)
    scale = column_scale(gram)
    search = Search(gram, scale, tie_breaking_costs(gram, scale), from_inverse=False)
    for column in range(0, d, -(-d // _PROBED_COLUMNS)):
        search.start(column, float(penalty))
        if search.solve(limit=d // 4) is None:
            return plain_inverse(gram)
    return None


def solve_clime_columns(
    gram: Floats, penalty: float, columns: Ints | Sequence[int], inverse: Floats | None = None
) -> ClimeColumns:
    """Solve `columns` on one thread. A column's result does not depend on which others are asked for."""
    return ClimeProblem(gram, penalty, inverse).solve(columns)


class ClimeProblem:
    """What all columns share. Threads may call `solve` side by side."""

    def __init__(self, gram: Floats, penalty: float, inverse: Floats | None) -> None:
        self._gram = np.ascontiguousarray(gram, dtype=np.float64)
        self._inverse = None if inverse is None else np.ascontiguousarray(inverse, dtype=np.float64)
        self._penalty = float(penalty)
        self._scale = column_scale(self._gram)
        self._costs = tie_breaking_costs(self._gram, self._scale)
        self._every_row = np.arange(len(gram))

    def solve(self, columns: Ints | Sequence[int], *, stop_at_failure: bool = False) -> ClimeColumns:
        """With `stop_at_failure`, the result ends at the first column that is infeasible or unconverged."""
        count, d = len(columns), len(self._gram)
        if not all(0 <= column < d for column in columns):
            raise IndexError(f"CLIME columns must lie in 0..{d - 1}.")
        sparse = Search(self._gram, self._scale, self._costs, from_inverse=False)
        dense = None
        if self._inverse is not None:
            dense = Search(self._inverse, self._scale, self._costs, from_inverse=True)
        weights = np.empty((count, d))
        penalty, smallest, gap = np.empty((3, count))
        converged, pivots = np.empty(count, dtype=np.bool_), np.empty(count, dtype=np.int64)
        for i, column in enumerate(columns):
            vertex, gap[i], converged[i], pivots[i] = self._solve_column(int(column), sparse, dense)
            weights[i], penalty[i], smallest[i] = vertex.weights, vertex.penalty, vertex.smallest_feasible
            if stop_at_failure and (smallest[i] or not converged[i]):
                count = i + 1
                break
        return ClimeColumns(
            weights[:count], penalty[:count], smallest[:count], gap[:count], converged[:count], pivots[:count]
        )

    def _solve_column(
        self, column: int, sparse: Search, dense: Search | None
    ) -> tuple[Vertex, float, bool, int]:
        d = len(self._gram)
        pivots = 0
        if dense is not None and self._penalty < 1:
            dense.start(column, self._penalty)
            vertex = dense.solve(limit=10 * d) if dense.violations() <= _DENSE_END_SHARE * d else None
            pivots = dense.pivots
            # Both ends lead to one optimum, but rounding in an ill-conditioned inverse can miss it.
            if vertex is not None and not vertex.smallest_feasible:
                gap, converged = self._check(column, vertex)
                if converged:
                    return vertex, gap, True, pivots
        sparse.start(column, self._penalty)
        vertex = sparse.solve(limit=1000 + 50 * d) or sparse.vertex()
        return vertex, *self._check(column, vertex), pivots + sparse.pivots

    def _check(self, column: int, vertex: Vertex) -> tuple[float, bool]:
        excess, gap = certify(
            self._gram, self._scale, self._every_row, column, vertex.penalty, vertex.weights, vertex.duals
        )
        return gap, excess <= CONSTRAINT_TOLERANCE and gap <= GAP_TOLERANCE
