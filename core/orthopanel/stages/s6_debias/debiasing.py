"""Finds Ω̂, an approximate inverse of the moment's Jacobian, and takes the step."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.config.models import Debias, PaperPenalty, ValuePenalty
from orthopanel.design.block_diagonal import BlockDiagonal
from orthopanel.design.influence import MomentMeans
from orthopanel.design.leaves import is_one_tree
from orthopanel.design.memory import require_dense_memory
from orthopanel.design.moment import Moment
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Workspace
from orthopanel.solvers._clime.columns import clime_inverse, dense_clime, solve_clime_columns
from orthopanel.solvers.penalties import paper_clime_penalty
from orthopanel.solvers.ridge import plain_inverse, ridge_inverse
from orthopanel.stages.s5_second_stage import SecondStageFit

# Below this many columns CLIME takes less time than handing it to workers.
_SHARED_COLUMNS = 100
# In standard errors. A bias of this size costs an interval a tenth of a point of coverage.
_MOST_SLACK = 0.1


@dataclass(frozen=True)
class DebiasedRound:
    """One round's debiased β̂, with the Ω̂ that made it and the penalty of CLIME or ridge, if any."""

    # The equations, and Ω̂ over their parameters.
    means: MomentMeans
    inverse: BlockDiagonal
    estimate: Floats
    penalty: float | None
    # The largest entry of |Ω̂Q̂ − I| on the correlation scale: the share of the Lasso's error that can remain.
    imbalance: float


@dataclass(frozen=True)
class Debiased:
    """The output of stage 6. `method` says how Ω̂ was found: `clime`, `ridge` or `inverse`."""

    # The second stage's moment. It no longer works by leaves if Ω̂ is a full matrix.
    moment: Moment
    rounds: list[DebiasedRound]
    method: str
    warnings: list[Notice]


def debias(second_stage: SecondStageFit, settings: Debias, workspace: Workspace) -> Debiased:
    """Find Ω̂ in each round, and return the debiased estimates β̂ + Ω̂ · mean ψ(β̂).

    Four cases take the exact solution, with Ω̂ = Q̂⁻¹:

    - Least squares and instruments, which have no shrinkage to remove.
    - A tree of many groups, under the default settings. CLIME's rescaled rows would there be Q̂⁻¹ too.
    - Many groups beside a second modifier, under those settings. CLIME's slack in each level would add up in
      the overall effect.
    - A smaller tree whose groups have so little variation that the slack could add up there too.

    Raises `DataError` if Q̂ has no inverse where one is needed, or if the penalty leaves a coefficient
    undebiased.
    """
    moment, fits = second_stage.moment, second_stage.rounds
    if (
        moment.instruments
        or (moment.has_many_levels and (second_stage.least_squares or settings.may_be_exact))
        or (settings.may_be_exact and _slack_adds_up(second_stage, settings))
    ):
        exact = [
            DebiasedRound(fit.means, fit.means.inverse(), fit.ols, None, 0.0)
            for fit in fits
            if fit.ols is not None
        ]
        if len(exact) == len(fits):
            return Debiased(moment, exact, "inverse", [])
    method = "inverse" if second_stage.least_squares else settings.method
    rounds: list[DebiasedRound] = []
    warnings: list[Notice] = []
    for fit in fits:
        active = fit.identification.active
        if moment.by_leaves:
            require_dense_memory(len(active), "Leave `debias` at its defaults.", workspace)
        means = _over_coefficients(fit.means, moment, active)
        jacobian = means.jacobian.blocks[0][np.ix_(active, active)]
        if method == "inverse":
            matrix, penalty = plain_inverse(jacobian) if fit.ols is not None else None, None
        else:
            penalty = _penalty(settings, len(active), fit.rows, fit.effective_rows)
            matrix = _approximate_inverse(jacobian, penalty, settings, workspace, warnings)
        if matrix is None:
            raise DataError(
                f"The treatment residuals' covariance has no inverse ({len(active):,} coefficients, "
                f"{fit.rows:,} rows). Use second_stage.estimator: lasso with debias.method: clime or ridge."
            )
        imbalance = _balance(matrix, jacobian, penalty, settings.rescale)
        inverse = np.zeros((moment.size, moment.size))
        inverse[np.ix_(active, active)] = matrix
        step = inverse @ means.score(fit.lasso)
        estimate = fit.ols if second_stage.least_squares and fit.ols is not None else fit.lasso + step
        rounds.append(DebiasedRound(means, BlockDiagonal(inverse[None]), estimate, penalty, imbalance))
    return Debiased(replace(moment, by_leaves=False), rounds, method, list(dict.fromkeys(warnings)))


def _slack_adds_up(second_stage: SecondStageFit, settings: Debias) -> bool:
    """Whether K is a tree in which CLIME could leave the groups a shared bias.

    CLIME leaves up to the share λ of each coefficient's Lasso error in every other. With d coefficients that
    are each off by about a standard error, that is up to d · λ standard errors.
    """
    modifiers, fit = second_stage.moment.modifiers, second_stage.rounds[0]
    columns = len(fit.identification.active)
    slack = columns * _penalty(settings, columns, fit.rows, fit.effective_rows)
    return is_one_tree(modifiers.groupings, modifiers.continuous) and slack > _MOST_SLACK


def _over_coefficients(means: MomentMeans, moment: Moment, active: Ints) -> MomentMeans:
    """Rewrite equations in the leaves' parameters as one dense system in β. Others stay as they are."""
    return (
        means.written_out(moment.membership, np.isin(np.arange(moment.size), active))
        if moment.by_leaves
        else means
    )


def _penalty(settings: Debias, columns: int, rows: int, effective_rows: float) -> float:
    """The penalty of CLIME or ridge. Under `auto` it vanishes as rows come to outnumber columns.

    The exact inverse then costs next to no variance.
    """
    if isinstance(settings.penalty, ValuePenalty):
        return settings.penalty.value
    if isinstance(settings.penalty, PaperPenalty):
        return paper_clime_penalty(settings.penalty.constant, rows, columns)
    ratio = min(columns / rows, 1.0)
    if settings.method == "ridge":
        return ratio**2
    return min(ratio * math.sqrt(math.log(columns) / effective_rows), 0.5)


def _approximate_inverse(
    jacobian: Floats, penalty: float, settings: Debias, workspace: Workspace, warnings: list[Notice]
) -> Floats:
    scale = np.sqrt(jacobian.diagonal()) if settings.standardize else np.ones(len(jacobian))
    scaled = jacobian / np.outer(scale, scale)
    if settings.method == "ridge":
        return ridge_inverse(scaled, penalty) / np.outer(scale, scale)
    matrix = dense_clime(scaled, penalty) if len(scaled) < _SHARED_COLUMNS else None
    matrix = _clime(scaled, penalty, workspace, warnings) if matrix is None else matrix
    return (_symmetrised(matrix) if settings.symmetrize else matrix) / np.outer(scale, scale)


def _balance(matrix: Floats, jacobian: Floats, penalty: float | None, rescale: bool) -> float:
    """Return the largest entry of |Ω̂Q̂ − I| on the correlation scale, where `matrix` is Ω̂.

    With `rescale`, the rows of `matrix` are first scaled in place so that diag(Ω̂Q̂) = 1.
    """
    balance, spread = matrix @ jacobian, np.sqrt(jacobian.diagonal())
    own = balance.diagonal()[:, None].copy()
    if (own <= 1e-8).any():
        raise DataError(
            f"With the debiasing penalty at {penalty:.3g}, some coefficients are not debiased at all. "
            "Lower debias.penalty, or set it to auto."
        )
    if rescale:
        matrix /= own
        balance /= own
    balance *= spread[:, None] / spread
    balance.flat[:: len(balance) + 1] -= 1.0
    return float(np.abs(balance).max())


def _clime(gram: Floats, penalty: float, workspace: Workspace, warnings: list[Notice]) -> Floats:
    """Solve CLIME for each column of `gram`, on the workers if it is large. Failures join `warnings`."""
    size = len(gram)
    solve = partial(solve_clime_columns, gram, penalty, inverse=clime_inverse(gram, penalty))
    chunks = np.array_split(np.arange(size), 1 if size < _SHARED_COLUMNS else 4 * workspace.executor.workers)
    solved = list(
        workspace.map(
            "CLIME",
            solve,
            [chunk for chunk in chunks if len(chunk)],
            "inline" if len(chunks) == 1 else "anywhere",
        )
    )
    matrix = np.vstack([chunk.weights for chunk in solved])
    met = np.concatenate([chunk.penalty for chunk in solved])
    if (met > penalty).any():
        message = (
            f"CLIME has no solution at penalty {penalty:.3g} for {int((met > penalty).sum()):,} of {size:,} "
            f"coefficients; for those it was raised, at most to {met.max():.3g}. Raise debias.penalty, or "
            "use fewer columns in model.heterogeneity."
        )
        warnings.append(Notice("clime_penalty_raised", message))
    if failed := sum(int((~chunk.converged).sum()) for chunk in solved):
        message = (
            f"CLIME did not converge for {failed:,} coefficients. Raise debias.penalty, or use "
            "debias.method: ridge."
        )
        warnings.append(Notice("not_converged", message))
    return matrix


def _symmetrised(matrix: Floats) -> Floats:
    """Make `matrix` symmetric by taking the smaller in size of entries (j, k) and (k, j), as CLIME does."""
    upper = np.triu(np.where(np.abs(matrix) <= np.abs(matrix.T), matrix, matrix.T))
    return upper + np.triu(upper, 1).T
