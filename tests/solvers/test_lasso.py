"""The first stage's Lassos reach glmnet's objective, with every kind of unit effect."""

import numpy as np
import pytest
from scipy import sparse

from orthopanel.design.blocks import sum_blocks
from orthopanel.design.layout import Factor, LayoutBuilder, Variable
from orthopanel.design.regression import Equation
from orthopanel.design.sample import BlockSample
from orthopanel.design.unit_effects import UNIT_EFFECTS
from orthopanel.solvers.gram import RowGram, StoredGram
from orthopanel.solvers.lasso import Regression
from orthopanel.solvers.least_squares import NormalEquations, independent_columns
from orthopanel.stages.s3_first_stage.learners.glmnet import solve_with_glmnet

UNITS, PERIODS, LEVELS = 50, 12, 6


def problem(seed, weighted):
    """Correlated controls, one constant in units, and a slope for every level beside the shared one."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(UNITS), PERIODS)
    numbers = {f"x{j}": rng.normal(size=len(unit)) * (1 + j) for j in range(8)}
    numbers["x1"] += 2 * numbers["x0"]
    numbers["x7"] = rng.normal(size=UNITS)[unit]
    level = unit % LEVELS
    effects = np.where(np.arange(UNITS) < 8, 3 * rng.normal(size=UNITS), 0.1 * rng.normal(size=UNITS))
    signal = numbers["x0"] * (1 + (level == 2)) - 0.3 * numbers["x3"] + numbers["x7"] + (level == 1)
    numbers["y"] = 5 + signal + effects[unit] + rng.normal(size=len(unit))
    builder, groups = LayoutBuilder(), Factor(("level",), (LEVELS,))
    builder.term(Variable(), Factor())
    for name in numbers:
        builder.term(Variable((name,), (0.0,)), Factor())
    builder.term(Variable(), groups)
    builder.term(Variable(("x0",), (0.0,)), groups)
    layout = builder.build()
    weight = rng.uniform(0.5, 1.5, len(unit)) if weighted else np.ones(len(unit))
    return layout, layout.rows(numbers, {"level": level}, len(unit)), unit, weight


@pytest.mark.parametrize("unit_effects", ["none", "fixed", "sparse"])
@pytest.mark.parametrize("penalty", [0.3, 0.03, 0.002])
@pytest.mark.parametrize(
    ("standardize", "weighted", "keep_rows"), [(True, True, False), (False, False, True)]
)
def test_objective_matches_glmnet(unit_effects, penalty, standardize, weighted, keep_rows):
    layout, rows, unit, weight = problem(0, weighted)
    block = np.zeros(len(unit), dtype=np.uint8)
    sums = sum_blocks(layout, rows, weight, block, 1, None if unit_effects == "none" else unit, keep_rows)
    target, free = 9, np.array([0, 3])
    equation = Equation("y", target, 0.0, free, np.setdiff1d(np.arange(layout.size), [target, *free]))
    model = UNIT_EFFECTS[unit_effects].model(BlockSample(sums, np.ones(1, bool)), equation, standardize)
    result = model.lasso(penalty)
    assert result.fit.converged

    dense = layout.matrix(rows).toarray()
    columns = np.concatenate([free[1:], model.regression.candidates])
    design, ours = dense[:, columns], result.fit.coefficients[columns]
    loadings = np.concatenate([[0.0], model.loadings[model.regression.candidates]])
    if unit_effects != "none":
        design, ours = (
            np.hstack([design, np.eye(UNITS)[unit]]),
            np.concatenate([ours, model.effects_of(result)]),
        )
        loadings = np.concatenate(
            [loadings, model.unit_loadings if unit_effects == "sparse" else np.zeros(UNITS)]
        )
    if unit_effects == "sparse" and not standardize:
        assert model.unit_loadings == pytest.approx(UNITS**-0.5)

    def objective(intercept, beta):
        residual = dense[:, target] - intercept - design @ beta
        return 0.5 * np.average(residual**2, weights=weight) + penalty * loadings @ np.abs(beta)

    penalties = penalty * weight.sum() * loadings
    theirs = objective(
        *solve_with_glmnet(sparse.csr_array(design), dense[:, target], weight, penalties, 1e-16)
    )
    assert objective(result.fit.coefficients[0], ours) == pytest.approx(theirs, rel=1e-6)


def regression(x, y, make=lambda rows: StoredGram(rows.T @ rows)):
    gram = make(x)
    return Regression(gram, x.T @ y, y @ y, np.zeros(0, int), np.arange(x.shape[1]), gram.diagonal)


def test_an_orthogonal_design_is_soft_thresholded():
    fit = regression(np.eye(4), np.array([3.0, -2.0, 0.5, 0.0])).lasso(np.ones(4))
    assert fit.coefficients == pytest.approx([2, -1, 0, 0])
    assert fit.selected.tolist() == [0, 1]


def test_more_columns_than_rows_meets_the_optimality_conditions():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 500)) + rng.normal(size=(60, 1))
    y = x[:, :3].sum(axis=1) + rng.normal(size=60)
    fit = regression(x, y, RowGram).lasso(np.full(500, 2.0))
    slope, chosen = x.T @ (y - x @ fit.coefficients), fit.coefficients != 0
    assert fit.converged and 30 < chosen.sum() <= 60
    assert slope[chosen] == pytest.approx(2 * np.sign(fit.coefficients[chosen]))
    assert np.abs(slope).max() <= 2 + 1e-8


def test_tied_columns_are_both_selected_and_share_the_refit():
    column = np.random.default_rng(0).normal(size=50)
    tied = regression(np.column_stack([column, -column]), 4 * column)
    selected = tied.lasso(np.ones(2)).selected
    assert tied.least_squares(selected)[0].coefficients == pytest.approx([2, -2])


def test_redundant_normal_equations_give_the_shortest_standardised_solution():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 3)) @ rng.normal(size=(3, 6)) * np.logspace(-3, 3, 6)
    y, scale = rng.normal(size=30), np.linalg.norm(x, axis=0)
    system = NormalEquations(x.T @ x, scale**2)
    assert system.rank == 3
    assert system.solve(x.T @ y) * scale == pytest.approx(np.linalg.pinv(x / scale, 1e-10) @ y)
    assert independent_columns(x.T @ x, np.array([5, 1, 0, 2])).tolist() == [True, True, True, False]


def test_repeated_columns_are_found_across_the_pieces_of_a_wide_matrix():
    x = np.random.default_rng(0).normal(size=(700, 600))
    x[:, 3], x[:, 550] = x[:, 0] - x[:, 1], x[:, 2] + x[:, 520]
    x[:, 590] = x[:, 3] + x[:, 550]
    assert np.flatnonzero(~independent_columns(x.T @ x, np.arange(600))).tolist() == [3, 550, 590]
