"""The Lasso on a Gram matrix G, a moment c = X′y and a target's sum of squares y′y.

    minimise  ½ (y′y − 2 c′β + β′Gβ) + Σ penalties_j |β_j|

An infinite penalty keeps a column out. Coordinate descent runs on a working set and finds the signs;
Newton steps on the support then reach the exact minimum, which descent alone approaches slowly when
columns are nearly collinear.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from orthopanel._base.arrays import Floats, Ints, in_either
from orthopanel._base.compiled import kernel
from orthopanel.solvers.gram import Gram, PartialledGram
from orthopanel.solvers.least_squares import NEGLIGIBLE, NormalEquations

# The duality gap, as a share of ½ y′y, below which a fit counts as converged.
GAP_TOLERANCE = 1e-7
# The largest correlation with the residual that may be left above a column's penalty.
OPTIMALITY = 1e-13
# A limit on the working sets that are tried. A fit that reaches it shows in its duality gap.
ROUNDS = 200
# Sweeps of descent between Newton steps. From _LARGE columns on, a sweep costs more, so there are fewer.
_SWEEPS, _LARGE_SWEEPS, _LARGE = 25, 10, 150
# A gradient within this share of its penalty is at the bound.
_TIE = 1e-7
_RIDGE = 1e-9
_DROPS = 100


@dataclass(frozen=True)
class LassoFit:
    """A coefficient for every column of G, the residual sum of squares, and the duality gap over ½ y′y."""

    coefficients: Floats
    # Penalised columns whose correlation with the residual is at the bound. Unlike the set of
    # non-zero coefficients, this is unique when columns are tied.
    selected: Ints
    residual_square: float
    gap: float = 0.0

    @property
    def converged(self) -> bool:
        """Whether the duality gap is within the tolerance."""
        return self.gap <= GAP_TOLERANCE


class Regression:
    """One target and its candidate columns. The `free` columns are partialled out once, up front.

    `gram` is X′X, `moment` is X′y and `target_square` is y′y. `free` and `penalised` are column numbers, and
    any other column is left out. `magnitude` is each column's sum of squares before anything was subtracted
    from it, which sets the size of its rounding error. The attributes `gram`, `moment` and `target_square`
    are what is left of those once the free columns are partialled out.
    """

    def __init__(
        self, gram: Gram, moment: Floats, target_square: float, free: Ints, penalised: Ints, magnitude: Floats
    ) -> None:
        self._free, self._magnitude, self._whole_moment = free, magnitude, moment
        self._free_rows = gram.rows(free)
        self._free_system = NormalEquations(self._free_rows[:, free], magnitude[free])
        factor = self._free_system.whiten(self._free_rows)
        explained = self._free_system.whiten(moment[free])
        self.gram: Gram = PartialledGram(gram, factor)
        self.moment = moment - explained @ factor
        self.target_square = max(target_square - float(explained @ explained), 0.0)
        self.free_rank = self._free_system.rank
        # The penalised columns that have any variation left.
        self.candidates = penalised[self.gram.diagonal[penalised] > NEGLIGIBLE * magnitude[penalised]]

    def lasso(self, penalties: Floats, start: Floats | None = None) -> LassoFit:
        """The minimum of the objective above, searched for from the coefficients `start`.

        `penalties` has an entry for every column; only those of the candidates are read.
        """
        bound = np.full(self.gram.size, np.inf)
        bound[self.candidates] = penalties[self.candidates]
        beta = np.zeros(self.gram.size) if start is None else np.where(np.isfinite(bound), start, 0.0)
        spread = np.ones(self.gram.size)
        spread[self.candidates] = np.sqrt(self.gram.diagonal[self.candidates])
        tolerance = OPTIMALITY * max(
            np.sqrt(self.target_square), np.abs(self.moment / spread)[self.candidates].max(initial=0)
        )
        working: Ints = np.flatnonzero(beta)
        exact = len(working) == 0
        for attempt in range(ROUNDS):
            gradient = self.moment - self.gram.times(beta)
            excess = (np.abs(gradient) - bound) / spread
            excess[working] = 0.0
            entering = np.flatnonzero(excess > tolerance)
            if len(entering) == 0 and exact:
                break
            most = max(30, len(working))
            if len(entering) > most:
                entering = entering[np.argpartition(-excess[entering], most)[:most]]
            working = in_either(np.flatnonzero(beta) if attempt < 20 else working, entering)
            scale = spread[working]
            local = self.gram.block(working) / np.outer(scale, scale)
            standardised = beta[working] * scale
            problem = (local, gradient[working] / scale, bound[working] / scale, standardised)
            # While a large working set is still growing fast, its exact minimum is not worth the time.
            exact = len(working) < _LARGE or len(entering) < len(working) // 20 or attempt >= 20
            if exact:
                _minimise(*problem, tolerance)
            else:
                _sweep(*problem, _LARGE_SWEEPS, tolerance)
            beta[working] = standardised / scale
        else:
            gradient = self.moment - self.gram.times(beta)
        return self._judged(self.with_free(beta), gradient, bound, tolerance * spread)

    def least_squares(self, selected: Ints) -> tuple[LassoFit, int]:
        """Fit the free and the `selected` columns without a penalty. Returns the fit and their rank."""
        system = NormalEquations(self.gram.block(selected), self._magnitude[selected])
        beta = np.zeros(self.gram.size)
        beta[selected] = system.solve(self.moment[selected])
        residual_square = max(self.target_square - float(beta @ self.moment), 0.0)
        return LassoFit(self.with_free(beta), selected, residual_square), self.free_rank + system.rank

    def with_free(self, beta: Floats) -> Floats:
        """Fill in the free columns' coefficients given the others, in place: G_ff⁻¹ (c_f − G_f · β)."""
        beta[self._free] = self._free_system.solve(self._whole_moment[self._free] - self._free_rows @ beta)
        return beta

    def _judged(self, beta: Floats, gradient: Floats, bound: Floats, noise: Floats) -> LassoFit:
        """The fit at `beta`, with its duality gap. `noise` is the rounding in each gradient."""
        inside = self.candidates
        own, gradient, bound = beta[inside], gradient[inside], bound[inside]
        residual_square = max(self.target_square - float(own @ (self.moment[inside] + gradient)), 0.0)
        gap = duality_gap(own, gradient, bound, residual_square, 100 * noise[inside])
        at_bound = (own != 0) | (np.abs(gradient) > (1 - _TIE) * bound)
        return LassoFit(beta, inside[at_bound], residual_square, relative(gap, self.target_square))


def duality_gap(
    beta: Floats, gradient: Floats, penalties: Floats, residual_square: float, noise: Floats
) -> float:
    """A bound on how far the objective at `beta` is above its minimum. `gradient` is c − Gβ.

    The dual point is the residual, scaled down until no gradient exceeds its penalty plus its `noise`.
    """
    over = np.abs(gradient) > penalties + noise
    scale = float((penalties[over] / np.abs(gradient[over])).min(initial=1.0))
    slack = float(penalties @ np.abs(beta) - scale * beta @ gradient)
    return 0.5 * (1 - scale) ** 2 * residual_square + slack


def relative(gap: float, target_square: float) -> float:
    """Return a duality gap as a share of ½ y′y, which is the objective at β = 0."""
    return abs(gap) / (0.5 * target_square) if target_square > 0 else 0.0


def _minimise(gram: Floats, gradient: Floats, penalties: Floats, beta: Floats, tolerance: float) -> None:
    """Solve the working set's problem in place. `gram` has a unit diagonal."""
    for _ in range(ROUNDS):
        sweeps = _SWEEPS if len(beta) < _LARGE else _LARGE_SWEEPS
        if _sweep(gram, gradient, penalties, beta, sweeps, tolerance):
            return
        for _ in range(5):
            if _newton_step(gram, gradient, penalties, beta):
                break


def _newton_step(gram: Floats, gradient: Floats, penalties: Floats, beta: Floats) -> bool:
    """Move toward the minimum for the present signs, dropping each column that reaches zero on the way.

    True if it got there. One factorisation serves for many drops: holding a column at zero is a rank-one
    change to the inverse.
    """
    support = np.flatnonzero(beta)
    if len(support) == 0:
        return True
    local = gram[support] if len(support) == len(beta) else gram.take(support, axis=0).take(support, axis=1)
    # On a singular support the ridge sends the step along the null direction until a column leaves.
    local.flat[:: len(support) + 1] += _RIDGE
    factor, failed = lapack.dpotrf(local.T, overwrite_a=True, clean=False)
    if failed:
        return True
    values, signs = beta[support], np.sign(beta[support]) * (penalties[support] > 0)
    step = lapack.dpotrs(factor, gradient[support] - penalties[support] * signs)[0]
    # The inverse, with the dropped columns held at zero, is the factor's less held′ · held.
    held = np.zeros((_DROPS, len(support)))
    for drop in range(_DROPS):
        crossing = np.flatnonzero((values + step) * signs < 0)
        if len(crossing) == 0:
            values += step
            break
        shares = -values[crossing] / step[crossing]
        first, share = crossing[shares.argmin()], shares.min()
        values += share * step
        values[first] = signs[first] = 0.0
        column = lapack.dpotrs(factor, np.eye(1, len(support), first)[0])[0]
        column -= held[:drop, first] @ held[:drop]
        if column[first] <= 0:
            break
        held[drop] = column / np.sqrt(column[first])
        step = (1 - share) * (step - column * step[first] / column[first])
        step[(signs == 0) & (values == 0)] = 0.0
    change = np.zeros(len(beta))
    change[support] = values - beta[support]
    moved = gram @ change
    gain = change @ (gradient - 0.5 * moved) - penalties[support] @ (np.abs(values) - np.abs(beta[support]))
    # Rounding in a nearly singular factor can spoil a step; descent alone is always safe.
    if gain < -_RIDGE * (penalties[support] @ np.abs(values)):
        return True
    beta[support] = values
    gradient -= moved
    return len(crossing) == 0


@kernel
def _sweep(
    gram: Floats, gradient: Floats, penalties: Floats, beta: Floats, sweeps: int, tolerance: float
) -> bool:
    """Coordinate descent in place, keeping gradient = c − Gβ. True once no step exceeds `tolerance`."""
    for _ in range(sweeps):
        largest = 0.0
        for j in range(len(beta)):
            free = beta[j] + gradient[j]
            shrunk = abs(free) - penalties[j]
            updated = 0.0 if shrunk <= 0.0 else (shrunk if free > 0.0 else -shrunk)
            change = updated - beta[j]
            if change != 0.0:
                beta[j] = updated
                row = gram[j]
                for k in range(len(beta)):
                    gradient[k] -= change * row[k]
                largest = max(largest, abs(change))
        if largest <= tolerance:
            return True
    return False
