"""The Lasso of `lasso.py` on a Gram matrix that stays sparse, as one of many groups does.

Partialling out the free columns would fill the matrix in, so they are coordinates without a penalty.
"""

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints, in_either, in_first_only
from orthopanel._base.compiled import kernel
from orthopanel.solvers.gram import Gram, SparseGram
from orthopanel.solvers.lasso import OPTIMALITY, ROUNDS, LassoFit, Regression
from orthopanel.solvers.least_squares import NEGLIGIBLE
from orthopanel.solvers.sparse_factor import SparseArrays, SparseFactor, kernel_arrays, restricted

_SWEEPS = 8
# Columns that changed sign are dropped, and the rest solved again, this many times.
_SIGN_ROUNDS = 4
_SLIDES = 20
# Columns that are copies of each other have equal penalties, up to this share.
_FLAT = 1e-6
# Far above rounding and far below any variation that matters. Each refinement shrinks its bias by as much.
_RIDGE = 1e-8
_REFINEMENTS = 3


def regression_on(
    gram: Gram, moment: Floats, target_square: float, free: Ints, penalised: Ints, magnitude: Floats
) -> Regression:
    """A `Regression` of these arguments, with the dense or the sparse solver as suits `gram`."""
    if isinstance(gram, SparseGram):
        return SparseRegression(gram, moment, target_square, free, penalised, magnitude)
    return Regression(gram, moment, target_square, free, penalised, magnitude)


class _Partialled(Gram):
    def __init__(self, whole: SparseGram, free: SparseFactor, others: Ints) -> None:
        diagonal = np.zeros(whole.size)
        diagonal[others] = free.left_of(others)
        super().__init__(diagonal)
        self._whole, self._free = whole, free

    def _compute(self, index: Ints) -> Floats:
        return np.array([row - self._whole.times(self._free.solve(row)) for row in self._whole.rows(index)])


class SparseRegression(Regression):
    """A `Regression` with the same arguments and results, solved by sparse factorisations."""

    def __init__(
        self,
        gram: SparseGram,
        moment: Floats,
        target_square: float,
        free: Ints,
        penalised: Ints,
        magnitude: Floats,
    ) -> None:
        self._whole, self._whole_moment, self._whole_square = gram, moment, target_square
        # Local effects leave nothing of the constant.
        free = free[gram.diagonal[free] > NEGLIGIBLE * magnitude[free]]
        self._free, self._magnitude = free, magnitude
        self._free_factor = SparseFactor(gram.matrix, free, magnitude)
        self._independent, self.free_rank = self._free_factor.kept, self._free_factor.rank
        explained = self._free_factor.solve(moment)
        self.gram = _Partialled(gram, self._free_factor, penalised)
        self.moment = moment - gram.times(explained)
        self.target_square = max(target_square - float(explained @ moment), 0.0)
        self.candidates = penalised[self.gram.diagonal[penalised] > NEGLIGIBLE * magnitude[penalised]]

    def lasso(self, penalties: Floats, start: Floats | None = None) -> LassoFit:
        """As `Regression.lasso`, but every column that violates its bound joins the working set at once."""
        inside, whole = self.candidates, self._whole
        bound = np.full(whole.size, np.inf)
        bound[inside], bound[self._independent] = penalties[inside], 0.0
        beta = np.zeros(whole.size)
        beta[inside] = 0.0 if start is None else start[inside]
        spread = np.sqrt(np.maximum(whole.diagonal, 1e-300))
        # Nothing was partialled out, so rounding is on the scale of the whole target.
        tolerance = 10 * OPTIMALITY * np.sqrt(self._whole_square)
        exact = not beta.any()
        beta += self._free_factor.solve(self._whole_moment - whole.times(beta))
        for _ in range(ROUNDS):
            gradient = self._whole_moment - whole.times(beta)
            entering = (np.abs(gradient) - bound > tolerance * spread) & (beta == 0)
            if not entering[inside].any() and exact:
                break
            working = np.flatnonzero(entering | (beta != 0) | (bound == 0))
            local = restricted(whole.matrix, working)
            values = beta[working]
            sizes = whole.diagonal[working], self._magnitude[working]
            exact = _minimise(local, gradient[working], bound[working], values, *sizes, tolerance)
            beta[working] = values
        beta = self.with_free(beta)
        return self._judged(beta, self._whole_moment - whole.times(beta), bound, tolerance * spread)

    def least_squares(self, selected: Ints) -> tuple[LassoFit, int]:
        """Fit as the base class does. Redundant columns get the shortest standardised solution."""
        columns = in_either(self._independent, selected)
        factor = SparseFactor(self._whole.matrix, columns, self._magnitude)
        if factor.rank == len(columns):
            beta = factor.solve(self._whole_moment)
        else:
            beta = self._shortest(columns, self._whole_moment, self.gram.diagonal)
        beta[self._free] = 0.0
        residual_square = max(self.target_square - float(beta @ self.moment), 0.0)
        return LassoFit(self.with_free(beta), selected, residual_square), factor.rank

    def with_free(self, beta: Floats) -> Floats:
        beta[self._free] = 0.0
        moment = self._whole_moment - self._whole.times(beta)
        if self.free_rank == len(self._free):
            return beta + self._free_factor.solve(moment)
        return beta + self._shortest(self._free, moment, self._whole.diagonal)

    def _shortest(self, columns: Ints, moment: Floats, sizes: Floats) -> Floats:
        """Ridge steps from zero converge to the solution with the least Σ size · β²."""
        factor = SparseFactor(self._whole.matrix, columns, 1e-4 * self._whole.diagonal, _RIDGE * sizes)
        beta = factor.solve(moment)
        for _ in range(_REFINEMENTS):
            beta += factor.solve(moment - self._whole.times(beta))
        return beta


def _minimise(
    gram: sparse.csr_array,
    gradient: Floats,
    penalties: Floats,
    beta: Floats,
    diagonal: Floats,
    magnitude: Floats,
    tolerance: float,
) -> bool:
    """In place: descent finds the signs, and a Newton step the minimum. True if it got there."""
    _sweep(kernel_arrays(gram), diagonal, gradient, penalties, beta)

    def factor_at(values: Floats) -> SparseFactor:
        return SparseFactor(gram, np.flatnonzero((values != 0) | (penalties == 0)), magnitude)

    factor = factor_at(beta)
    for _ in range(_SLIDES):
        if not _slide(gram, factor, penalties, beta):
            break
        factor = factor_at(beta)
    signs = np.sign(beta) * (penalties > 0)
    first = beta + factor.solve(gradient - penalties * signs)
    trial = first.copy()
    for attempt in range(_SIGN_ROUNDS + 1):
        if not (crossed := trial * signs < 0).any():
            break
        trial[crossed] = 0.0
        if attempt < _SIGN_ROUNDS:
            trial += factor_at(trial).solve(gradient - gram @ (trial - beta) - penalties * signs)
    change = trial - beta
    gain = change @ (gradient - 0.5 * (gram @ change)) - penalties @ (np.abs(trial) - np.abs(beta))
    if gain < -(tolerance**2) - 1e-14 * (penalties @ np.abs(beta)):
        # Going only as far as the first change of sign is always a gain.
        crossing = first * signs < 0
        share = (beta[crossing] / (beta - first)[crossing]).min(initial=1.0)
        change = share * (first - beta)
    beta += change
    beta[beta * signs < 0] = 0.0
    # A redundant column is held still by the step, and may not be at its own minimum.
    slope = gradient - gram @ change - penalties * np.sign(beta)
    moving = (beta != 0) | (penalties == 0)
    return bool((np.abs(slope[moving]) <= tolerance * np.sqrt(diagonal[moving])).all())


def _slide(gram: sparse.csr_array, factor: SparseFactor, penalties: Floats, beta: Floats) -> bool:
    """Among redundant columns, lowers the penalty without changing the fit, until a coefficient is zero.

    Descent crawls along such directions. Sets of columns that share no row each go their own distance.
    """
    skipped = in_first_only(np.flatnonzero(beta), factor.kept)
    if len(skipped) == 0:
        return False
    from scipy.sparse.csgraph import connected_components

    pull, direction = penalties * np.sign(beta), np.zeros(len(beta))
    direction[skipped] = (gram @ factor.solve(pull) - pull)[skipped]
    direction[np.abs(direction) <= _FLAT * penalties] = 0.0
    direction /= gram.diagonal()
    direction -= factor.solve(gram @ direction)
    sizes = np.abs(direction) * np.sqrt(gram.diagonal())
    moved = np.flatnonzero(sizes > _FLAT**2 * sizes.max())
    if len(moved) == 0:
        return False
    among = restricted(gram, moved)
    count, piece = connected_components(among, directed=False)
    shrinks = (direction * pull)[moved] < 0
    reach, distance = np.where(shrinks, -beta[moved] / direction[moved], np.inf), np.full(count, np.inf)
    np.minimum.at(distance, piece, reach)
    # Rounding can leave a piece that is no null direction. It stays where it is.
    own = np.bincount(piece, sizes[moved] ** 2)
    change = np.bincount(piece, direction[moved] * (among @ direction[moved]))
    distance[np.isinf(distance) | (change > NEGLIGIBLE * own)] = 0.0
    beta[moved] = np.where(reach == distance[piece], 0.0, beta[moved] + distance[piece] * direction[moved])
    return bool(distance.any())


@kernel
def _sweep(gram: SparseArrays, diagonal: Floats, gradient: Floats, penalties: Floats, beta: Floats) -> None:
    """Coordinate descent in place, keeping gradient = c − Gβ."""
    pointers, columns, values = gram
    for _ in range(_SWEEPS):
        for j in range(len(beta)):
            free = beta[j] * diagonal[j] + gradient[j]
            shrunk = max(abs(free) - penalties[j], 0.0) / diagonal[j]
            updated = shrunk if free > 0.0 else -shrunk
            change = updated - beta[j]
            if change != 0.0:
                beta[j] = updated
                for entry in range(pointers[j], pointers[j + 1]):
                    gradient[columns[entry]] -= change * values[entry]
