"""Stage 6: β̂ + Ω̂ · mean of V (Ỹ − V′β̂), where Ω̂ is an approximate inverse of Q̂."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from orthopanel.arrays import Floats
from orthopanel.config.models import Debias, PaperPenalty, ValuePenalty
from orthopanel.errors import DataError
from orthopanel.notices import Notice
from orthopanel.solvers.clime_columns import clime_inverse, solve_clime_columns
from orthopanel.solvers.clime_shortcut import dense_clime
from orthopanel.solvers.penalties import paper_clime_penalty
from orthopanel.solvers.ridge import plain_inverse, ridge_inverse
from orthopanel.stages.second_stage import Estimates, SecondStageFit
from orthopanel.workspace import Workspace

# Below this many columns CLIME takes less time than handing it to workers.
_SHARED_COLUMNS = 100


@dataclass(frozen=True)
class DebiasedRound:
    # Row j debiases active coefficient j.
    matrix: Floats
    estimate: Floats
    penalty: float | None
    # The largest entry of |Ω̂Q̂ − I| on the correlation scale: the share of the Lasso's error that can remain.
    imbalance: float


@dataclass(frozen=True)
class Debiased:
    rounds: list[DebiasedRound]
    method: str
    warnings: list[Notice]


def debias(second_stage: SecondStageFit, estimator: str, settings: Debias, workspace: Workspace) -> Debiased:
    # Least squares has no bias to remove; its sandwich needs the plain inverse.
    method = "inverse" if estimator == "ols" else settings.method
    warnings: list[Notice] = []
    rounds = [
        _debias_round(each, estimator, method, settings, workspace, warnings) for each in second_stage.rounds
    ]
    return Debiased(rounds, method, list(dict.fromkeys(warnings)))


def automatic_penalty(method: str, columns: int, rows: int, effective_rows: float) -> float:
    """Both vanish as rows outnumber columns, where the exact inverse costs next to no variance."""
    ratio = min(columns / rows, 1.0)
    return ratio**2 if method == "ridge" else min(ratio * math.sqrt(math.log(columns) / effective_rows), 0.5)


def _debias_round(
    estimates: Estimates,
    estimator: str,
    method: str,
    settings: Debias,
    workspace: Workspace,
    warnings: list[Notice],
) -> DebiasedRound:
    gram, active = estimates.gram, estimates.identification.active
    spread = np.sqrt(gram.diagonal())
    scale = spread if settings.standardize or method == "inverse" else np.ones(len(gram))
    scaled = gram / np.outer(scale, scale)
    penalty = None
    if method == "inverse":
        matrix = plain_inverse(scaled) if estimates.ols is not None else None
        if matrix is None:
            raise DataError(
                f"The treatment residuals' covariance has no inverse ({len(gram):,} coefficients, "
                f"{estimates.rows:,} rows). Use second_stage.estimator: lasso with debias.method: clime or "
                "ridge."
            )
    else:
        penalty = _penalty(settings, estimates)
        if method == "ridge":
            matrix = ridge_inverse(scaled, penalty)
        else:
            matrix = dense_clime(scaled, penalty) if len(gram) < _SHARED_COLUMNS else None
            matrix = _clime(scaled, penalty, workspace, warnings) if matrix is None else matrix
            matrix = _symmetrised(matrix) if settings.symmetrize else matrix
    matrix = matrix / np.outer(scale, scale)
    balance = matrix @ gram
    if (balance.diagonal() <= 1e-8).any():
        raise DataError(
            f"With the debiasing penalty at {penalty:.3g}, some coefficients are not debiased at all. "
            "Lower debias.penalty, or set it to auto."
        )
    if settings.rescale:
        own = balance.diagonal()[:, None].copy()
        matrix /= own
        balance /= own
    balance *= spread[:, None] / spread
    balance.flat[:: len(gram) + 1] -= 1.0
    start = estimates.lasso if estimates.ols is None or estimator != "ols" else estimates.ols
    estimate = start.copy()
    if estimator != "ols":
        estimate[active] += matrix @ (estimates.moment - gram @ start[active])
    return DebiasedRound(matrix, estimate, penalty, float(np.abs(balance).max()))


def _penalty(settings: Debias, estimates: Estimates) -> float:
    columns, rows = len(estimates.gram), estimates.rows
    if isinstance(settings.penalty, ValuePenalty):
        return settings.penalty.value
    if isinstance(settings.penalty, PaperPenalty):
        return paper_clime_penalty(settings.penalty.constant, rows, columns)
    return automatic_penalty(settings.method, columns, rows, estimates.effective_rows)


def _clime(gram: Floats, penalty: float, workspace: Workspace, warnings: list[Notice]) -> Floats:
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
    """The smaller of each pair of entries. A tie takes the upper triangle's."""
    upper = np.triu(np.where(np.abs(matrix) <= np.abs(matrix.T), matrix, matrix.T))
    return upper + np.triu(upper, 1).T
