"""The group Lasso on a Gram matrix: block descent finds the groups, and Newton steps finish them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel
from orthopanel.solvers.least_squares import NormalEquations

_GAP_TOLERANCE = 1e-12
_GRADIENT_TOLERANCE = 1e-14
_ROUNDS = 500
_SWEEPS_PER_ROUND = 20
_NEWTON_STEPS = 30


@dataclass(frozen=True)
class GroupLassoFit:
    """A coefficient for each column, and how near they are to the group Lasso's optimum."""

    coefficients: Floats
    gap: float
    """The duality gap, relative to the objective at zero."""
    converged: bool


def group_lasso(
    gram: Floats,
    moment: Floats,
    target_square: float,
    groups: Ints,
    penalties: Floats,
    start: Floats | None = None,
) -> GroupLassoFit:
    """Minimise ½·(target_square − 2·moment′β + β′·gram·β) + Σ_g penalties[g]·‖β_g‖₂.

    `groups` gives each column's group, as an index into `penalties`. A penalty may be zero, or infinite to
    keep a group out. `start` holds coefficients to begin from. Returns the coefficients, the duality gap and
    whether the optimality conditions hold.
    """
    column_penalty = np.asarray(penalties, dtype=np.float64)[groups]
    present = np.diag(gram) > 0
    free = np.flatnonzero(present & (column_penalty == 0))
    held = np.flatnonzero(present & (column_penalty > 0) & np.isfinite(column_penalty))
    held = held[np.argsort(groups[held], kind="stable")]

    # Unpenalised columns are profiled out: the duality gap needs their gradient to be exactly zero.
    free_system = NormalEquations(gram[np.ix_(free, free)], np.diag(gram)[free])
    across = gram[np.ix_(free, held)]
    cross, free_moment = free_system.whiten(across), free_system.whiten(moment[free])
    profiled = np.asarray(gram[np.ix_(held, held)], dtype=np.float64, order="C")
    if free.size:
        profiled -= cross.T @ cross
    firsts = np.unique(groups[held], return_index=True)[1]
    problem = _PenalisedGroups(
        gram=profiled,
        moment=moment[held] - free_moment @ cross,
        target_square=target_square - float(free_moment @ free_moment),
        edges=np.append(firsts, len(held)),
        penalties=column_penalty[held[firsts]],
        scale=np.sqrt(np.diag(gram)[held]),
        target_scale=np.sqrt(target_square) if target_square > 0 else 1.0,
    )
    beta = np.zeros(len(held)) if start is None else np.array(start[held], dtype=np.float64)
    gap, converged = problem.solve(beta) if held.size else (0.0, True)
    coefficients = np.zeros(len(moment))
    coefficients[held], coefficients[free] = beta, free_system.solve(moment[free] - across @ beta)
    return GroupLassoFit(coefficients, gap, converged)


@dataclass(frozen=True)
class _PenalisedGroups:
    """The problem once unpenalised columns are partialled out. Group g is columns edges[g]:edges[g + 1]."""

    gram: Floats
    moment: Floats
    target_square: float
    edges: Ints
    penalties: Floats
    scale: Floats
    target_scale: float

    def solve(self, beta: Floats) -> tuple[float, bool]:
        """Move `beta` to the optimum. Returns the gap, and whether it converged."""
        blocks = self._diagonalise_blocks()
        score = self.moment - self.gram @ beta
        for _ in range(_ROUNDS):
            _sweep(self.gram, self.edges, self.penalties, blocks, beta, score, _SWEEPS_PER_ROUND)
            self._newton(beta)
            score = self.moment - self.gram @ beta
            gap, converged = self._optimality(beta, score)
            if converged:
                break
        return gap, converged

    def _diagonalise_blocks(self) -> tuple[Floats, Floats]:
        """Eigenvalues by column, and each group's eigenvectors in the leading columns of its rows."""
        sizes = np.diff(self.edges)
        values, vectors = np.zeros(len(self.gram)), np.zeros((len(self.gram), sizes.max()))
        for size in np.unique(sizes):
            rows = self.edges[:-1][sizes == size, None] + np.arange(size)
            values[rows], vectors[rows, :size] = np.linalg.eigh(self.gram[rows[:, :, None], rows[:, None, :]])
        return np.maximum(values, 0.0), vectors

    def _norms(self, vector: Floats) -> Floats:
        return np.sqrt(np.add.reduceat(vector**2, self.edges[:-1]))

    def _optimality(self, beta: Floats, score: Floats) -> tuple[float, bool]:
        norms, sizes = self._norms(beta), np.diff(self.edges)
        # The gap is blind, to first order, to a group's direction, so the gradient must vanish as well.
        pull = np.where(np.repeat(norms > 0, sizes), beta, score)
        lengths = np.where(norms > 0, norms, np.maximum(self._norms(score), self.penalties))
        gradient = score - pull * np.repeat(self.penalties / lengths, sizes)
        magnitude = self.target_scale + np.abs(beta) @ self.scale
        rounding = _GRADIENT_TOLERANCE * magnitude * self._norms(self.scale)
        stationary = np.all(self._norms(gradient) <= rounding)

        shrink = 1 / float(np.max((self._norms(score) - rounding) / self.penalties, initial=1.0))
        residual_square = max(self.target_square - float(beta @ (self.moment + score)), 0.0)
        gap = (1 - shrink) ** 2 * residual_square / 2 + self.penalties @ norms - shrink * (beta @ score)
        converged = stationary and gap <= _GAP_TOLERANCE * magnitude**2
        return max(float(2 * gap / self.target_scale**2), 0.0), bool(converged)

    def _newton(self, beta: Floats) -> None:
        """Damped Newton steps on the non-zero groups. Descent alone crawls when groups are correlated."""
        group_of = np.repeat(np.arange(len(self.penalties)), np.diff(self.edges))
        for _ in range(_NEWTON_STEPS):
            norms = self._norms(beta)
            active = np.flatnonzero(norms[group_of] > 0)
            if not active.size:
                return
            group, current, scale = group_of[active], beta[active], self.scale[active]
            unit, penalty = current / norms[group], self.penalties[group]
            gram = self.gram[np.ix_(active, active)]
            score = self.moment[active] - gram @ current
            hessian = gram.copy()
            i, k = np.nonzero(group[:, None] == group)
            hessian[i, k] += penalty[i] / norms[group[i]] * ((i == k) - unit[i] * unit[k])
            # The slight ridge keeps the step finite when the non-zero groups are collinear.
            hessian[np.diag_indices_from(hessian)] += 1e-13 * (np.diag(hessian) + scale**2)
            _, step, failed = lapack.dposv(hessian.T, score - penalty * unit, overwrite_a=True)
            if failed:
                return
            move = self._line_search(beta, active, group, gram, score, step)
            beta[active] += move
            settled = np.abs(move) @ scale <= 1e-9 * (np.abs(current) @ scale)
            if settled and np.array_equal(self._norms(beta) > 0, norms > 0):
                return

    def _line_search(
        self, beta: Floats, active: Ints, group: Ints, gram: Floats, score: Floats, step: Floats
    ) -> Floats:
        """A move along `step` that lowers the objective. Groups that it carries past zero stop at zero."""
        current, norms, count = beta[active], self._norms(beta), len(self.penalties)
        inward = -np.bincount(group, current * step, count)
        reach = np.divide(norms**2, inward, out=np.full(count, np.inf), where=inward > 0)[group]
        nearest = min(reach.min(), 1.0)
        longer = [length for length in (1.0, 0.25, 0.05) if length > nearest]
        for length in (*longer, *(nearest / 2.0 ** np.arange(20))):
            move = np.where(reach <= length, -current, length * step)
            # The change in each norm, in a form that does not cancel when the move is tiny.
            total = np.sqrt(np.bincount(group, (current + move) ** 2, count))[group] + norms[group]
            penalty_change = self.penalties[group] @ (move * (2 * current + move) / total)
            if move @ (gram @ move / 2 - score) + penalty_change <= 0:
                return move
        return np.zeros_like(step)


@kernel
def _sweep(
    gram: Floats,
    edges: Ints,
    penalties: Floats,
    blocks: tuple[Floats, Floats],
    beta: Floats,
    score: Floats,
    sweeps: int,
) -> None:
    """Minimise exactly over one group at a time, keeping score = moment − gram·beta."""
    values, vectors = blocks
    pull = np.empty(vectors.shape[1])
    for _ in range(sweeps):
        for g in range(len(penalties)):
            first, size, penalty = edges[g], edges[g + 1] - edges[g], penalties[g]
            square = 0.0
            for k in range(size):
                pull[k] = 0.0
                for i in range(first, first + size):
                    pull[k] += vectors[i, k] * (score[i] + values[first + k] * beta[i])
                if values[first + k] <= 1e-15 * values[first + size - 1]:
                    pull[k] = 0.0
                square += pull[k] ** 2
            # The group's norm t solves Σ (pull / (value·t + penalty))² = 1. That sum to the power −½ is
            # concave in t, so Newton's method rises to the root without overshooting.
            norm = 0.0
            for _ in range(100 if square > penalty**2 else 0):
                total = slope = 0.0
                for k in range(size):
                    denominator = values[first + k] * norm + penalty
                    total += (pull[k] / denominator) ** 2
                    slope += (pull[k] / denominator) ** 2 * values[first + k] / denominator
                rise = total * (np.sqrt(total) - 1.0) / slope
                if not rise > 1e-16 * norm:
                    break
                norm += rise
            for i in range(first, first + size):
                new = 0.0
                for k in range(size):
                    new += vectors[i, k] * pull[k] * norm / (values[first + k] * norm + penalty)
                change, beta[i] = new - beta[i], new
                if change != 0.0:
                    for other in range(len(score)):
                        score[other] -= change * gram[i, other]
