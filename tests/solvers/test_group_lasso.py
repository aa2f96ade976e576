import os
import subprocess
import sys

import numpy as np
import pytest

from orthopanel.solvers import group_lasso as module
from orthopanel.solvers.group_lasso import group_lasso


def paired_design(n, pairs, spread, seed=0):
    """Column g and column pairs + g form group g, and differ by `spread` times noise."""
    rng = np.random.default_rng(seed)
    first = rng.standard_normal((n, pairs)) + rng.standard_normal((n, 1))
    rows = np.c_[first, first + spread * rng.standard_normal((n, pairs))]
    target = rows[:, 0] - rows[:, 1] + 2 * rows[:, pairs + 2] + rng.standard_normal(n)
    return rows, target, np.tile(np.arange(pairs), 2)


def fit(rows, target, groups, penalties, start=None):
    n = len(rows)
    return group_lasso(rows.T @ rows / n, rows.T @ target / n, target @ target / n, groups, penalties, start)


def test_an_orthonormal_design_shrinks_each_group_by_its_penalty():
    moment, groups = np.array([3.0, -2.0, 4.0, 0.3, 0.4, 7.0]), np.array([0, 1, 0, 2, 2, 3])
    result = group_lasso(np.eye(6), moment, 100.0, groups, np.array([1.0, 0.5, 0.6, 0.0]))
    assert result.converged
    np.testing.assert_allclose(result.coefficients, [2.4, -1.5, 3.2, 0, 0, 7.0], atol=1e-13)


SKGLM_SCRIPT = """
import numpy as np
from skglm import GroupLasso

problem = np.load("problem.npz")
members = [[g, 12 + g] for g in range(12)]
model = GroupLasso(members, alpha=0.05, weights=problem["weights"], fit_intercept=False, tol=1e-13)
np.save("expected.npy", model.fit(problem["rows"], problem["target"]).coef_)
"""


def test_matches_skglm(tmp_path):
    rows, target, groups = paired_design(120, 12, spread=0.7)
    weights = np.linspace(0.5, 2, 12)
    np.savez(tmp_path / "problem.npz", rows=rows, target=target, weights=weights)
    # skglm compiles at every start, which takes far longer than interpreting a problem this small.
    interpreted = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", SKGLM_SCRIPT], cwd=tmp_path, env=interpreted, check=True)
    expected = np.load(tmp_path / "expected.npy")
    assert 0 < np.count_nonzero(expected) < 24
    np.testing.assert_allclose(fit(rows, target, groups, 0.05 * weights).coefficients, expected, atol=1e-10)


@pytest.mark.parametrize("spread", [0.0, 1e-4, 1.0])
@pytest.mark.parametrize("n", [25, 300])
@pytest.mark.parametrize("penalty", [0.001, 0.1])
def test_any_start_reaches_the_optimality_conditions(n, spread, penalty):
    rows, target, groups = paired_design(n, 30, spread)
    rows[:, 30] = 1.0
    penalties = np.r_[0.0, np.full(29, penalty)]
    cold = fit(rows, target, groups, penalties)
    warm = fit(rows, target, groups, penalties, start=np.random.default_rng(1).standard_normal(60))
    assert cold.converged
    assert cold.gap < 1e-11
    np.testing.assert_allclose(warm.coefficients, cold.coefficients, atol=1e-11)
    score = rows.T @ (target - rows @ cold.coefficients) / n
    for g in range(30):
        beta, pull = cold.coefficients[groups == g], score[groups == g]
        if beta.any():
            np.testing.assert_allclose(pull, penalties[g] * beta / np.linalg.norm(beta), atol=1e-12)
        else:
            assert np.linalg.norm(pull) <= penalties[g] + 1e-12


def test_zero_penalties_give_least_squares():
    rows, target, groups = paired_design(100, 5, spread=1.0)
    expected = np.linalg.lstsq(rows, target)[0]
    np.testing.assert_allclose(fit(rows, target, groups, np.zeros(5)).coefficients, expected, atol=1e-12)


def test_empty_groups_and_large_penalties_give_zeros():
    rows, target, groups = paired_design(100, 5, spread=1.0)
    rows[:, groups >= 3] = 0.0
    result = fit(rows, target, groups, np.array([0.1, 0.1, 0.1, 0.1, 0.0]), start=np.ones(10))
    assert result.converged
    np.testing.assert_array_equal(result.coefficients != 0, groups < 3)
    for outcome, penalty in ((target, 1e3), (0 * target, 0.1)):
        result = fit(rows, outcome, groups, np.full(5, penalty), start=np.ones(10))
        assert result.converged
        assert not result.coefficients.any()


def test_stopping_early_is_reported(monkeypatch):
    for name, value in (("_ROUNDS", 1), ("_SWEEPS_PER_ROUND", 1), ("_NEWTON_STEPS", 0)):
        monkeypatch.setattr(module, name, value)
    result = fit(*paired_design(100, 10, spread=1.0), np.full(10, 0.01))
    assert not result.converged
    assert result.gap > 1e-3
