"""CLIME beside HiGHS, each on one thread and timed in CPU seconds.

HiGHS solves a sample of the columns, and its time is scaled up to all of them. Each case runs in a fresh
process, so that its peak memory is its own; that peak is read before HiGHS starts.
"""

import json
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits

from orthopanel._base.arrays import Floats
from orthopanel.solvers import clime


def toeplitz(d: int, n: int) -> Floats:
    """The sample covariance of columns with correlation 0.5^|i − k|."""
    columns = np.random.default_rng(0).standard_normal((d, n))
    for j in range(1, d):
        columns[j] = 0.5 * columns[j - 1] + np.sqrt(0.75) * columns[j]
    return columns @ columns.T / n


def flat_dummies(d: int, n: int, spread: float) -> Floats:
    """A constant and a dummy for each group but the largest; `spread` is that of the log group sizes."""
    dictionary = np.eye(d)
    dictionary[:, 0] = 1.0
    return _treatment_correlation(dictionary, np.sort(_group_squares(d, n, spread))[::-1])


def tree_dummies(d: int, n: int) -> Floats:
    """Three levels: 10 leaves under each of 5 branches under each root, with first children left out."""
    leaf = np.arange(d)
    columns = [leaf >= 0, *(leaf // 50 == k for k in range(1, d // 50))]
    columns += [leaf // 10 == k for k in range(d // 10) if k % 5] + [leaf == k for k in leaf if k % 10]
    return _treatment_correlation(np.array(columns, dtype=float).T, _group_squares(d, n, spread=0.7))


def _group_squares(groups: int, n: int, spread: float) -> Floats:
    """Each group's sum of squared treatment residuals."""
    rng = np.random.default_rng(0)
    shares = np.exp(spread * rng.standard_normal(groups))
    return rng.chisquare(n * shares / shares.sum())


def _treatment_correlation(dictionary: Floats, squares: Floats) -> Floats:
    weighted = dictionary * np.sqrt(squares)[:, None]
    weighted /= np.linalg.norm(weighted, axis=0)
    return weighted.T @ weighted


class Case(NamedTuple):
    name: str
    build: Callable[[int, int], Floats]
    d: int
    n: int
    penalty_factor: float
    """The penalty, as a multiple of √(log d / n)."""
    highs_columns: int


CASES = [
    Case("Toeplitz", toeplitz, 1000, 2000, 1.0, 4),
    Case("Toeplitz", toeplitz, 5000, 2000, 1.0, 0),
    Case("Toeplitz", toeplitz, 1500, 1000, 1.0, 0),
    Case("Toeplitz", toeplitz, 200, 2000, 0.2, 4),
    Case("Toeplitz", toeplitz, 200, 2000, 0.3, 4),
    Case("Toeplitz", toeplitz, 20, 2000, 0.1, 4),
    Case("equal groups", partial(flat_dummies, spread=0.0), 501, 50_000, 0.1, 4),
    Case("unequal groups", partial(flat_dummies, spread=0.7), 501, 50_000, 0.1, 4),
    Case("unequal groups", partial(flat_dummies, spread=0.7), 501, 4_000_000, 0.011, 4),
    Case("tree", tree_dummies, 400, 65_000, 0.078, 4),
]


def highs_objective(gram: Floats, penalty: float, column: int) -> float:
    """Bounded slacks and no presolve, which on dense rows is several times faster than the defaults."""
    d = len(gram)
    block = sparse.csc_array(gram)
    equations = sparse.hstack([block, -block, sparse.eye_array(d)])
    bounds = [(0, None)] * (2 * d) + [(-penalty, penalty)] * d
    costs = np.r_[np.ones(2 * d), np.zeros(d)]
    target = np.arange(d) == column
    return linprog(costs, A_eq=equations, b_eq=target, bounds=bounds, options={"presolve": False}).fun


def measure_case(case: Case) -> dict[str, Any]:
    with threadpool_limits(1):
        clime(toeplitz(8, 100), 0.01)  # Compiles the kernels or loads them, outside the timing.
        gram = case.build(case.d, case.n)
        penalty = case.penalty_factor * float(np.sqrt(np.log(case.d) / case.n))
        started = time.process_time()
        result = clime(gram, penalty, threads=1)
        seconds = time.process_time() - started
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        row = {"case": case.name, "d": case.d, "n": case.n, "penalty": penalty, "seconds": seconds}
        row |= {"peak_mb": peak / 1e6, "nonzeros_per_column": np.count_nonzero(result) / case.d}
        if not case.highs_columns:
            return row
        sample = np.linspace(0, case.d - 1, case.highs_columns).astype(int)
        started = time.process_time()
        objective = sum(highs_objective(gram, penalty, column) for column in sample)
        highs_seconds = (time.process_time() - started) * case.d / len(sample)
    return row | {
        "highs_columns": len(sample),
        "highs_seconds": highs_seconds,
        "speedup": highs_seconds / seconds,
        "sample_objective": float(np.abs(result[:, sample]).sum()),
        "highs_sample_objective": objective,
    }


def measure(cases: list[Case]) -> list[dict]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return list(pool.map(measure_case, cases))


if __name__ == "__main__" and "--headline" in sys.argv:
    print(json.dumps(measure(CASES[:2])))
elif __name__ == "__main__":
    for measured in measure(CASES):
        for key, value in measured.items():
            digits = 10 if "objective" in key else 4
            print(f"{key}={value:.{digits}g}" if isinstance(value, float) else f"{key}={value}", end="  ")
        print()
