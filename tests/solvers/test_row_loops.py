"""The compiled shortcuts give what NumPy and SciPy give the long way."""

import numpy as np
import pytest
from scipy import sparse

from orthopanel._base.cells import add_rows_by, cells_of, first_rows, run_starts, stable_order
from orthopanel.design.products import from_entries
from orthopanel.design.reader import Arrays
from orthopanel.design.windows import Spells, Windows
from orthopanel.solvers.sparse_factor import restricted


@pytest.mark.parametrize("rows", [0, 1, 500])
@pytest.mark.parametrize("sizes", [(3, 1), (3, 4), (10**6, 1), (10**9, 50)])
def test_cells_are_numbered_as_they_appear(rows, sizes):
    major, minor = (np.random.default_rng(size).integers(size, size=rows).repeat(2) for size in sizes)
    cell, keys = cells_of(major, sizes[0], minor, sizes[1])
    expected = major * sizes[1] + minor
    assert keys.tolist() == list(dict.fromkeys(expected.tolist()))
    assert keys[cell].tolist() == expected.tolist()


def test_a_code_out_of_range_is_caught():
    for code in (-1, 3):
        with pytest.raises(IndexError, match="out of range"):
            cells_of(np.array([0, code, 1]), 3)


def test_keys_of_any_sign():
    cell, firsts = first_rows(np.array([0, -(2**63), 0, 2**63 - 1, -(2**63)]))
    assert (cell.tolist(), firsts.tolist()) == ([0, 1, 0, 2, 1], [0, 1, 3])


@pytest.mark.parametrize("rows", [0, 1, 500])
def test_orders_runs_and_sums(rows):
    rng = np.random.default_rng(rows)
    codes, values = rng.integers(20, 26, rows), rng.normal(size=(rows, 2, 3))
    assert stable_order(codes).tolist() == np.argsort(codes, kind="stable").tolist()
    assert run_starts(codes).tolist() == [n for n in range(rows) if n == 0 or codes[n] != codes[n - 1]]
    keys, totals = add_rows_by(codes, 26, values)
    assert sorted(keys) == np.unique(codes).tolist()
    for key, total in zip(keys, totals, strict=True):
        np.testing.assert_allclose(total, values[codes == key].sum(axis=0))


def test_a_matrix_from_entries_that_broadcast():
    rng, expected = np.random.default_rng(0), np.zeros((9, 7))
    pieces = [
        (np.array([[[8], [0]], [[3], [5]]]), np.array([6, 1, 2]), rng.normal(size=(2, 2, 3))),
        (np.array([[3], [4]]), np.array([[[0]], [[4]]]), rng.normal(size=(2, 2, 1))),
        (np.zeros((0, 1, 1), dtype=int), np.array([1]), np.zeros((0, 1, 1))),
    ]
    for rows, columns, values in pieces:
        expected[rows, columns] = values
    np.testing.assert_array_equal(from_entries(pieces, (9, 7)).toarray(), expected)


@pytest.mark.parametrize("columns", [[], [4], [0, 3, 4, 29], range(30)])
def test_a_restricted_matrix(columns):
    matrix, columns = sparse.random_array((30, 30), density=0.3, format="csr", rng=0), np.array(columns, int)
    np.testing.assert_array_equal(
        restricted(matrix, columns).toarray(), matrix.toarray()[np.ix_(columns, columns)]
    )


def ragged(seed, kept, weighted=False):
    rng = np.random.default_rng(seed)
    unit, period = (each.astype(np.uint32) for each in np.nonzero(rng.random((30, 40)) < kept))
    return Arrays(unit, period, rng.uniform(0.5, 2, len(unit)) if weighted else None, {}, {})


@pytest.mark.parametrize("kept", [0.05, 0.3, 0.6, 1.0])
@pytest.mark.parametrize("length", [2, 8])
def test_spells_start_where_both_sides_keep_enough_rows(kept, length):
    arrays, fewest, expected = ragged(0, kept), min(length, 4), []
    window = arrays.period.astype(int) // length
    breaks = np.flatnonzero((np.diff(arrays.unit) > 0) | (np.diff(window) > 1)) + 1
    for stretch in np.split(np.arange(arrays.count), breaks):
        expected.append(stretch[0])
        for row in stretch[1:]:
            if window[row] != window[row - 1] and min(row - expected[-1], stretch[-1] + 1 - row) >= fewest:
                expected.append(row)
    assert Windows(length, np.arange(40) // length).spells(arrays).starts.tolist() == expected


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("degree", [0, 1])
def test_local_effects_are_each_spells_weighted_fit(weighted, degree):
    arrays = ragged(1, 0.6, weighted)
    values, spells = np.random.default_rng(2).normal(size=(2, arrays.count)), Spells.of(arrays)
    found = (spells.with_trend(arrays.period) if degree else spells).within(values)
    for rows in np.split(np.arange(arrays.count), spells.starts[1:]):
        time, root = arrays.period[rows].astype(float), np.sqrt(arrays.weighted(np.ones(arrays.count))[rows])
        fit = np.vander(time, degree + 1) @ np.polyfit(time, values[:, rows].T, degree, w=root)
        np.testing.assert_allclose(found[:, rows], values[:, rows] - fit.T, atol=1e-12)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("calendar", [None, np.arange(40)])
def test_spells_among_some_rows_are_those_of_the_rows_alone(weighted, calendar):
    arrays, random = ragged(3, 0.8, weighted), np.random.default_rng(4)
    values = random.normal(size=arrays.count)
    chosen = (random.random(arrays.count) < 0.7) & ~np.isin(arrays.unit, [0, 2])
    windows = Windows(10, np.arange(40) // 10, calendar)
    expected = windows.spells(arrays.take(chosen)).within(values[chosen])
    found = windows.spells_among(arrays, chosen).within(values)
    np.testing.assert_allclose(found[chosen], expected, atol=1e-12)
