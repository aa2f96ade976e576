import numpy as np
import pytest
from scipy.optimize import linprog

from orthopanel.errors import ConfigError, DataError
from orthopanel.solvers import clime
from orthopanel.solvers._clime.columns import clime_inverse, solve_clime_columns
from orthopanel.solvers._clime.search import ColumnSearch, certify
from orthopanel.solvers._clime.simplex import INPUTS, OUTPUTS, rebuild_core
from orthopanel.solvers.ridge import plain_inverse


def gram_of(rows):
    return rows.T @ rows / len(rows)


def correlation(gram):
    scale = np.sqrt(np.diag(gram))
    return gram / np.outer(scale, scale)


def dummies(labels):
    return np.eye(labels.max() + 1)[labels][:, 1:]


def flat(groups):
    return gram_of(np.c_[np.ones(groups), dummies(np.arange(groups))])


def tree():
    leaf = np.arange(27)
    columns = [leaf >= 0, *(leaf // 9 == k for k in (1, 2))]
    columns += [leaf // 3 == k for k in range(9) if k % 3] + [leaf == k for k in range(27) if k % 3]
    return gram_of(np.array(columns, dtype=float).T)


def crossed():
    cell = np.arange(42)
    return gram_of(np.c_[np.ones(42), dummies(cell // 7), dummies(cell % 7)])


def continuous(n, d, seed=0):
    rows = np.random.default_rng(seed).standard_normal((n, d))
    return gram_of(rows + 0.6 * np.roll(rows, 1, axis=1))


def duplicated():
    return continuous(60, 10)[np.ix_(*2 * [[*range(10), 2, 2, 7]])]


def highs_objective(gram, penalty, column):
    target, both = np.eye(len(gram))[column], np.c_[gram, -gram]
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    bounds = np.r_[penalty + target, penalty - target]
    return linprog(np.ones(2 * len(gram)), A_ub=np.r_[both, -both], b_ub=bounds, options=tight).fun


def highs_smallest_penalty(gram, column):
    d = len(gram)
    target, slack = np.eye(d)[column], -np.ones((d, 1))
    rows = np.block([[gram, slack], [-gram, slack]])
    return linprog(np.eye(d + 1)[d], A_ub=rows, b_ub=np.r_[target, -target], bounds=(None, None)).fun


def assert_optimal(gram, solved, checked):
    assert solved.converged.all()
    assert np.all(np.abs(solved.weights @ gram - np.eye(len(gram))).max(axis=1) <= solved.penalty + 1e-9)
    for column in checked:
        expected = highs_objective(gram, solved.penalty[column], column)
        assert np.abs(solved.weights[column]).sum() == pytest.approx(expected, rel=1e-6)


SCALES = 10 ** np.linspace(-2, 2, 20)
GRAMS = {
    "flat": flat(20),
    "flat correlation": correlation(flat(20)),
    "tree": tree(),
    "tree correlation": correlation(tree()),
    "crossed": crossed(),
    "treatments": np.kron(np.eye(3) + 1, flat(8)),
    "continuous": continuous(80, 30),
    "wide": continuous(15, 30),
    "duplicated": duplicated(),
    "badly scaled": continuous(80, 20) * np.outer(SCALES, SCALES),
    "nearly collinear": 0.999 + 0.001 * np.eye(25),
}


@pytest.mark.parametrize("penalty", [0.0, 0.002, 0.05, 0.25, 0.5])
@pytest.mark.parametrize("name", GRAMS)
def test_both_ends_reach_the_same_optimum_as_highs_despite_rounding(name, penalty):
    gram = GRAMS[name]
    d = len(gram)
    solved = solve_clime_columns(gram, penalty, range(d))
    assert_optimal(gram, solved, [0, 2, d // 2, d - 1])

    noise = np.random.default_rng(0).standard_normal((d, d))
    shaken = gram * (1 + 5e-16 * (noise + noise.T))
    again = solve_clime_columns(shaken, penalty, range(d), plain_inverse(shaken))
    assert again.converged.all()
    np.testing.assert_allclose(again.weights, solved.weights, atol=1e-9 * np.abs(solved.weights).max())


@pytest.mark.parametrize("seed", range(60))
def test_random_zero_one_designs_match_highs(seed):
    rng = np.random.default_rng(seed)
    gram = gram_of(1.0 * (rng.random(rng.integers(4, 30, size=2)) < rng.choice([0.15, 0.5])))
    penalty = rng.choice([0.01, 0.1, 0.2, 0.25, 1 / 3, 0.5])
    solved = solve_clime_columns(gram, penalty, range(len(gram)), plain_inverse(gram))
    assert_optimal(gram, solved, rng.integers(len(gram), size=3))


@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize("penalty", [0.0, 0.3, 1 - 1e-12])
def test_a_diagonal_matrix_has_a_shrunk_inverse(scale, penalty):
    diagonal = scale * np.array([1e-6, 2.0, 1e6])
    np.testing.assert_allclose(clime(np.diag(diagonal), penalty), np.diag((1 - penalty) / diagonal))


def test_penalty_zero_inverts_columns_of_any_scale():
    gram, scale = continuous(80, 20), 10 ** np.linspace(-6, 6, 20)
    scales = np.outer(scale, scale)
    np.testing.assert_allclose(clime(gram * scales, 0) * scales, np.linalg.inv(gram), atol=1e-10)


def test_small_and_trivial_problems():
    np.testing.assert_allclose(clime([[4]], 0.2), [[0.2]])
    np.testing.assert_allclose(clime([[0, 2], [2, 0]], 0.5), [[0, 0.25], [0.25, 0]])
    assert clime(np.empty((0, 0)), 0.1).shape == (0, 0)
    for penalty in (1, 7.5, np.inf):
        assert not clime(flat(5), penalty).any()
        solved = solve_clime_columns(flat(5), penalty, range(5), plain_inverse(flat(5)))
        assert solved.converged.all()
        assert not solved.weights.any()


def test_columns_of_the_result_are_the_solutions_whatever_the_threads_or_chunks():
    gram = continuous(200, 70)
    result = clime(gram, 0.02, threads=3)
    assert not np.allclose(result, result.T)
    np.testing.assert_array_equal(result, clime(gram, 0.02, threads=1))
    chunk = solve_clime_columns(gram, 0.02, np.array([69, 3, 40]), clime_inverse(gram, 0.02))
    np.testing.assert_array_equal(chunk.weights, result[:, [69, 3, 40]].T)


def test_tied_optima_follow_a_permutation_of_the_columns():
    rows = np.random.default_rng(0).standard_normal((80, 8))
    # Weight on an average of two columns costs the same as half of it on each.
    gram = gram_of(np.c_[rows, (rows[:, :4] + rows[:, 4:]) / 2])
    order = np.ix_(*2 * [np.random.default_rng(0).permutation(12)])
    np.testing.assert_allclose(clime(gram[order], 0.6), clime(gram, 0.6)[order], atol=1e-9)


def test_the_inverse_is_offered_only_for_dense_solutions_and_saves_pivots():
    gram = correlation(flat(60))
    assert clime_inverse(continuous(2000, 60), 0.2) is None
    assert clime_inverse(continuous(20, 60), 0.001) is None
    dense = solve_clime_columns(gram, 1e-3, range(60), clime_inverse(gram, 1e-3))
    assert dense.pivots.max() == 0
    assert solve_clime_columns(gram, 1e-3, range(60)).pivots.min() >= 60


def test_an_inaccurate_inverse_does_not_spoil_the_answer():
    gram = continuous(200, 20)
    assert_optimal(gram, solve_clime_columns(gram, 1e-3, range(20), plain_inverse(gram) * 1.001), [0])


def test_an_infeasible_column_is_solved_a_little_above_its_smallest_feasible_penalty():
    gram = continuous(15, 30)
    solved = solve_clime_columns(gram, 0.01, range(5))
    smallest = np.array([highs_smallest_penalty(gram, column) for column in range(5)])
    np.testing.assert_allclose(solved.smallest_feasible, smallest, rtol=1e-7)
    np.testing.assert_allclose(solved.penalty, 1.2 * smallest, rtol=1e-3)


def test_a_large_singular_problem_reaches_the_edge_of_feasibility():
    gram = continuous(150, 300)
    solved = solve_clime_columns(gram, 0.001, [0])
    assert solved.converged[0]
    assert solved.smallest_feasible[0] == pytest.approx(highs_smallest_penalty(gram, 0), rel=1e-6)
    assert np.abs(solved.weights).sum() == pytest.approx(
        highs_objective(gram, solved.penalty[0], 0), rel=1e-6
    )


@pytest.mark.parametrize("rank", [2, 3, 4])
def test_rounding_is_not_mistaken_for_rank(rank):
    for seed in range(20):
        solved = solve_clime_columns(correlation(continuous(rank, 55, seed)), 0.1, range(55))
        assert solved.converged.all()


def test_only_infeasible_columns_have_their_penalty_raised():
    solved = solve_clime_columns(duplicated(), 0.1, [0, 2, 7])
    np.testing.assert_array_equal(solved.penalty, [0.1, 0.6, 0.6])
    np.testing.assert_array_equal(solve_clime_columns(np.diag([1.0, 0.0]), 0.1, [0, 1]).penalty, [0.1, 1])


@pytest.mark.parametrize("threads", [1, 2])
def test_infeasibility_names_the_first_column_and_a_penalty_that_works(threads):
    gram = continuous(300, 70)[np.ix_(*2 * [[*range(70), 40]])]
    with pytest.raises(DataError, match=r"column 40 .* is 0\.5\.$"):
        clime(gram, 0.1, threads=threads)
    assert np.abs(gram @ clime(gram, 0.5) - np.eye(71)).max() <= 0.5 + 1e-9


def test_the_certificate_rejects_wrong_weights():
    def check(weights):
        duals = np.array([1.0, 0.0])
        return certify(np.eye(2), np.ones(2), 0, 0.2, np.array(weights), duals)

    assert check([0.8, 0.0]) == pytest.approx((0, 0))
    assert check([1.0, 0.0]) == pytest.approx((-0.2, 0.2))
    assert check([0.5, 0.0])[0] == pytest.approx(0.3)


def test_rebuilding_the_core_inverts_the_basis_block():
    gram = continuous(80, 30)
    search = ColumnSearch(gram, np.sqrt(np.diag(gram)), np.ones(30), from_inverse=False)
    search.start(0, 0.03)
    assert search.solve(limit=2) is None
    search.solve(limit=1000)
    core, members, size = search._core, search._members, search._size
    assert size > 10
    core[:] = np.nan
    rebuild_core(gram, core, members, size, search._state)
    block = gram[np.ix_(members[OUTPUTS, :size], members[INPUTS, :size])]
    np.testing.assert_allclose(core[:size, :size] @ block, np.eye(size), atol=1e-12)


@pytest.mark.parametrize(
    ("gram", "penalty", "threads", "message"),
    [
        (np.ones((2, 3)), 0.1, None, "square"),
        ([1.0, 2.0], 0.1, None, "square"),
        ([[1, 0], [0]], 0.1, None, "real numbers"),
        ([["a"]], 0.1, None, "real numbers"),
        ([[1j]], 0.1, None, "real numbers"),
        ([[np.nan]], 0.1, None, "finite"),
        ([[1e-12, 5e-13], [0, 1e-12]], 0.1, None, "symmetric"),
        ([[1]], -0.1, None, "penalty"),
        ([[1]], np.nan, None, "penalty"),
        ([[1]], "0.1", None, "penalty"),
        ([[1]], 0.1, 0, "threads"),
    ],
)
def test_malformed_arguments_are_refused(gram, penalty, threads, message):
    with pytest.raises(ConfigError, match=message):
        clime(gram, penalty, threads=threads)
