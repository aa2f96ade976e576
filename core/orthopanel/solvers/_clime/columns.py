"""CLIME column by column: minimise ‖w‖₁ subject to ‖gram·w − e_j‖∞ ≤ penalty."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.errors import ConfigError, DataError
from orthopanel.runtime.machine import usable_cores
from orthopanel.runtime.threads import Threads
from orthopanel.solvers._clime.search import ColumnSearch, Vertex, certify, column_scale, tie_breaking_costs
from orthopanel.solvers.ridge import plain_inverse

_COLUMNS_PER_TASK = 32
# Relative to the correlation scale; loose enough for a matrix summed in single precision.
_ASYMMETRY = 1e-6

# Signs must be this clear, so that the solution is unique and rounding cannot have decided it.
_MARGIN = 1e-6

GAP_TOLERANCE = 1e-6
CONSTRAINT_TOLERANCE = 1e-9

_PROBED_COLUMNS = 8
# The dense end is the nearer one when at most this share of its weights start with the wrong sign.
_DENSE_END_SHARE = 0.55


def clime(gram: ArrayLike, penalty: float, *, threads: int | None = None) -> Floats:
    """The CLIME approximate inverse of a symmetric matrix, not symmetrised.

    Column j minimises ‖w‖₁ subject to ‖gram·w − e_j‖∞ ≤ penalty. `threads` defaults to all cores.

    Raises ConfigError for a malformed argument, and DataError if some column's constraint cannot be met.
    """
    matrix, penalty, threads = _checked_gram(gram), _checked_penalty(penalty), _checked_threads(threads)
    d = len(matrix)
    result = np.zeros((d, d))
    if d == 0 or penalty >= 1:
        return result
    problem = ClimeProblem(matrix, penalty, clime_inverse(matrix, penalty))

    def fill(first: int) -> None:
        columns = range(first, min(first + _COLUMNS_PER_TASK, d))
        solved = problem.solve(columns, stop_at_failure=True)
        result[:, first : first + len(solved.weights)] = solved.weights.T
        column = columns[len(solved.weights) - 1]
        if smallest := solved.smallest_feasible[-1]:
            raise DataError(
                f"CLIME is infeasible for column {column} at penalty {penalty:g}, because the matrix is "
                f"singular. The smallest feasible penalty for that column is {smallest:.12g}."
            )
        if not solved.converged[-1]:
            raise DataError(
                f"CLIME could not solve column {column} to full accuracy at penalty {penalty:g}. The matrix "
                "is too ill-conditioned: put it on the correlation scale, or use a larger penalty."
            )

    # This raises the earliest column's error, and cancels the tasks that have not begun.
    list(Threads(threads).map(fill, range(0, d, _COLUMNS_PER_TASK)))
    return result


def _checked_gram(gram: ArrayLike) -> Floats:
    try:
        given = np.asarray(gram)
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        matrix = np.asarray(given, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ConfigError(f"gram must be a square matrix of real numbers: {error}") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ConfigError(f"gram must be a square matrix; its shape is {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ConfigError("gram must be finite; it holds NaN or infinity.")
    if np.array_equal(matrix, matrix.T):
        return matrix
    scale = np.sqrt(np.abs(np.diag(matrix)))
    for i, row in enumerate(matrix):
        uneven = np.flatnonzero(abs(row - matrix[:, i]) > _ASYMMETRY * np.maximum(scale[i] * scale, abs(row)))
        if uneven.size:
            k = uneven[0]
            raise ConfigError(f"gram must be symmetric; entries ({i}, {k}) and ({k}, {i}) differ.")
    return (matrix + matrix.T) / 2


def _checked_penalty(penalty: object) -> float:
    number = penalty[()] if isinstance(penalty, np.ndarray) else penalty
    if not isinstance(number, Real) or not float(number) >= 0:
        raise ConfigError(f"penalty must be a number, zero or more; got {penalty!r}.")
    return float(number)


def _checked_threads(threads: object) -> int:
    if threads is None:
        return usable_cores()
    if not isinstance(threads, Integral) or int(threads) < 1:
        raise ConfigError(f"threads must be a whole number, 1 or more; got {threads!r}.")
    return int(threads)


def dense_clime(gram: Floats, penalty: float) -> Floats | None:
    """CLIME in closed form, for a penalty too small to bring any entry of the inverse to zero.

    Then every constraint is tight: w = G⁻¹(e − λ sign(y)), with the dual solution y = G⁻¹ sign(w). This is
    the usual case for flat groups and many rows. Row j of the result solves column j. Returns None unless
    the optimality conditions hold for every column.
    """
    inverse = plain_inverse(gram)
    if inverse is None or not _clear_of_zero(inverse):
        return None
    signs = np.sign(inverse)
    duals = signs @ inverse
    weights = inverse - penalty * np.sign(duals) @ inverse
    optimal = _clear_of_zero(duals) and _clear_of_zero(weights) and np.array_equal(np.sign(weights), signs)
    return weights if optimal else None


def _clear_of_zero(matrix: Floats) -> bool:
    size = np.abs(matrix)
    return bool((size.min(axis=1) > _MARGIN * size.max(axis=1)).all())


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
    search = ColumnSearch(gram, scale, tie_breaking_costs(gram, scale), from_inverse=False)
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

    def solve(self, columns: Ints | Sequence[int], *, stop_at_failure: bool = False) -> ClimeColumns:
        """With `stop_at_failure`, the result ends at the first column that is infeasible or unconverged."""
        count, d = len(columns), len(self._gram)
        if not all(0 <= column < d for column in columns):
            raise IndexError(f"CLIME columns must lie in 0..{d - 1}.")
        sparse = ColumnSearch(self._gram, self._scale, self._costs, from_inverse=False)
        dense = None
        if self._inverse is not None:
            dense = ColumnSearch(self._inverse, self._scale, self._costs, from_inverse=True)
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
        self, column: int, sparse: ColumnSearch, dense: ColumnSearch | None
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
        excess, gap = certify(self._gram, self._scale, column, vertex.penalty, vertex.weights, vertex.duals)
        return gap, excess <= CONSTRAINT_TOLERANCE and gap <= GAP_TOLERANCE
