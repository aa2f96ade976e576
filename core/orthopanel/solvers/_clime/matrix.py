"""The public CLIME function: checks its input and shares the columns among threads."""

from concurrent.futures import ThreadPoolExecutor
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from orthopanel._base.arrays import Floats
from orthopanel.errors import ConfigError, DataError
from orthopanel.runtime.machine import usable_cores

_COLUMNS_PER_TASK = 32
# Relative to the correlation scale; loose enough for a matrix summed in single precision.
_ASYMMETRY = 1e-6


def clime(gram: ArrayLike, penalty: float, *, threads: int | None = None) -> Floats:
    """The CLIME approximate inverse of a symmetric matrix, not symmetrised.

    Column j minimises ‖w‖₁ subject to ‖gram·w − e_j‖∞ ≤ penalty. `threads` defaults to all cores.

    Raises ConfigError for a malformed argument, and DataError if some column's constraint cannot be met.
    """
    # Imported here so that the other solvers load without this one.
    from orthopanel.solvers._clime.columns import ClimeProblem, clime_inverse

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

    firsts = range(0, d, _COLUMNS_PER_TASK)
    if threads == 1 or len(firsts) == 1:
        for first in firsts:
            fill(first)
    else:
        # `map` raises the earliest column's error, and cancels the tasks that have not begun.
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill, firsts))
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
