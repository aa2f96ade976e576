"""The solver for many groups gives what the dense one gives."""

import numpy as np
import pytest
from scipy import sparse

from orthopanel.solvers.gram import SparseGram, StoredGram, stored_gram
from orthopanel.solvers.lasso import Regression
from orthopanel.solvers.sparse_lasso import SparseRegression


def tree_problem(seed, leaves=60, branching=3, rows=900):
    """Three numbers, each shared and with a slope in every parent and leaf. The last column is the target."""
    rng = np.random.default_rng(seed)
    leaf = np.minimum(rng.zipf(1.1, rows) % leaves, leaves - 2)
    levels = [np.zeros(rows, int), leaf // branching, leaf]
    numbers = rng.normal(size=(3, rows)) + rng.normal(size=rows)
    blocks = [
        sparse.csr_array((values, (np.arange(rows), level)), shape=(rows, size))
        for level, size in zip(levels, (1, leaves // branching + 1, leaves), strict=True)
        for values in numbers
    ]
    x = sparse.hstack(blocks, format="csr")
    y = x @ (rng.normal(size=x.shape[1]) * (rng.random(x.shape[1]) < 0.3)) + rng.normal(size=rows)
    return sparse.hstack([x, y[:, None]], format="csr")


def both(table, free):
    matrix = sparse.csr_array(table.T @ table)
    moment, size = matrix[[-1]].toarray()[0], matrix.shape[0] - 1
    penalised = np.setdiff1d(np.arange(size), free)
    problem = moment, moment[-1], np.array(free, dtype=int), penalised, matrix.diagonal()
    return Regression(StoredGram(matrix.toarray()), *problem), SparseRegression(SparseGram(matrix), *problem)


# The last holds a parent and all of its leaves, which repeat each other, and a leaf without rows.
FREE = [[], [0, 1], [0, 3, 66, 67, 68, 125]]


@pytest.mark.parametrize("free", FREE, ids=len)
@pytest.mark.parametrize("penalty", [0.01, 0.5, 2.0, 1e3])
def test_the_lasso_and_its_refit(free, penalty):
    table = tree_problem(len(free))
    dense, found = both(table, free)
    assert np.array_equal(found.candidates, dense.candidates) and found.free_rank == dense.free_rank
    spread = np.sqrt(np.abs(dense.gram.diagonal))
    np.testing.assert_allclose(found.gram.diagonal[found.candidates], dense.gram.diagonal[dense.candidates])
    start = found.lasso(2 * penalty * spread).coefficients
    expected, fit = dense.lasso(penalty * spread), found.lasso(penalty * spread, start)
    assert fit.converged and np.array_equal(fit.selected, expected.selected)
    np.testing.assert_allclose(table @ fit.coefficients, table @ expected.coefficients, atol=1e-6)
    (expected, rank), (fit, found_rank) = dense.least_squares(fit.selected), found.least_squares(fit.selected)
    assert found_rank == rank and fit.residual_square == pytest.approx(expected.residual_square)
    np.testing.assert_allclose(fit.coefficients, expected.coefficients, atol=1e-5)


def test_redundant_columns_get_the_shortest_solution():
    dense, found = both(tree_problem(5), [0])
    (expected, rank), (fit, found_rank) = (each.least_squares(each.candidates) for each in (dense, found))
    assert found_rank == rank < len(dense.candidates)
    np.testing.assert_allclose(fit.coefficients, expected.coefficients, atol=1e-4)


def test_only_a_matrix_with_a_sparse_factor_is_solved_as_one():
    table = tree_problem(0, leaves=400, rows=8000)
    assert isinstance(stored_gram(sparse.csr_array(table.T @ table)), SparseGram)
    crossed = sparse.random_array((8000, 1000), density=0.003, rng=0)
    assert not isinstance(stored_gram(sparse.csr_array(crossed.T @ crossed)), SparseGram)
