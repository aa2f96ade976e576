"""One regression's rows, as a sum of blocks."""

from functools import cached_property

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.design.blocks import BlockSums, Matrix, add_blocks
from orthopanel.solvers.gram import (
    Gram,
    ResidualisedGram,
    RowGram,
    SparseGram,
    StoredGram,
    WithinGram,
    stored_gram,
)
from orthopanel.solvers.least_squares import NEGLIGIBLE

_MOST_COLUMNS_OF_A_UNIT = 64
# A level with under this part of its due in some blocks, such as a late group's first weeks, would get slopes
# that follow the shocks of those few periods. It keeps the shared slopes there.
_LEAST_OF_A_LEVEL = 0.5


class BlockSample:
    """The cross-products of the `chosen` blocks, such as those that train one fold.

    A column with a `partner` (its level's indicator) is centred on its mean within that level, over these
    blocks alone. So a slope's penalty ignores where a control has its zero, and no held-out row moves it.
    Without partners, `shift` can supply another sample's centring: the columns X become X · shift.
    """

    def __init__(
        self,
        sums: BlockSums,
        chosen: Flags,
        partner: Ints | None = None,
        shift: sparse.csr_array | None = None,
    ) -> None:
        self.chosen, self.time_effects = chosen, sums.time_effects
        self.rows, self.weight, weight_square, self.absorbed = sums.totals[chosen].sum(axis=0).tolist()
        # Kish's factor: how much unequal weights raise a score's variance.
        self.design_effect = weight_square / self.weight if self.weight else 1.0
        from_rows = sums.products is None
        matrix = sums.rows_of(chosen) if from_rows else sums.products_of(chosen)
        make = RowGram if from_rows else StoredGram
        self._before_time_effects = make(matrix) if sums.time_effects is not None else None
        diagonal = make(matrix).diagonal
        squares = diagonal if sums.magnitudes is None else sums.magnitudes[chosen].sum(axis=0)
        if partner is not None and (partner >= 0).any():
            shift = _centring(matrix, from_rows, partner, diagonal * (diagonal > NEGLIGIBLE * squares))
        self.shift, effects = shift, sums.time_effects
        self.unit_sums = None if sums.unit_sums is None else add_blocks(sums.unit_sums, chosen)
        if shift is not None:
            change = shift.toarray() if isinstance(matrix, np.ndarray) and not from_rows else shift
            centred = matrix @ change if from_rows else change.T @ (matrix @ change)
            matrix = centred if isinstance(centred, np.ndarray) else centred.tocsr()
            effects = None if effects is None else effects @ shift
            self.unit_sums = None if self.unit_sums is None else self.unit_sums @ shift
        self.gram: Gram
        if effects is None:
            self.gram = RowGram(matrix) if from_rows else stored_gram(matrix)
        else:
            self.gram = RowGram(matrix - matrix @ effects) if from_rows else ResidualisedGram(matrix, effects)
        if partner is not None and sums.magnitudes is not None:
            due = sums.magnitudes.sum(axis=0) * self.weight / sums.totals[:, 1].sum()
            squares = np.where((partner >= 0) & (squares < _LEAST_OF_A_LEVEL * due)[partner], 0.0, squares)
        # Each column's size before anything was removed from it. A level that these blocks lack shows in
        # them only through local effects, so it is given a size that makes it negligible.
        self.magnitude = np.where(squares > 0, squares, 2 * np.abs(self.gram.diagonal) / NEGLIGIBLE)

    @cached_property
    def unit_weight(self) -> Floats:
        """Σ w for each unit, which is its sum of the first column, the constant."""
        assert self.unit_sums is not None
        return self.unit_sums @ np.eye(1, self.gram.size).ravel()

    @cached_property
    def unit_shares(self) -> Floats:
        """1 / Σ w for each unit, or 0 for one without rows here."""
        weight = self.unit_weight
        return np.divide(1.0, weight, out=np.zeros(len(weight)), where=weight > 0)

    @cached_property
    def within(self) -> Gram:
        """The Gram matrix after each unit's mean is removed: Σ w (x − x̄_unit)(x − x̄_unit)′."""
        assert self.unit_sums is not None
        # Units that span many columns, as with time effects, would fill the matrix in.
        if (
            isinstance(self.gram, SparseGram)
            and np.diff(self.unit_sums.indptr).max() <= _MOST_COLUMNS_OF_A_UNIT
        ):
            means = sparse.diags_array(self.unit_shares) @ self.unit_sums
            return stored_gram(sparse.csr_array(self.gram.matrix - self.unit_sums.T @ means))
        return WithinGram(self.gram, self.unit_sums, self.unit_shares)

    def time_effects_explain(self, column: int) -> float:
        """The sum of squares that removing the time effects took out of a column."""
        if self.time_effects is None or self._before_time_effects is None:
            return 0.0
        unit = np.eye(1, self.gram.size, column).ravel()
        return float((self.time_effects @ unit) @ self._before_time_effects.times(unit))

    def uncentred(self, coefficients: Floats) -> Floats:
        """Convert coefficients on the centred columns into coefficients on the layout's own columns."""
        return coefficients if self.shift is None else self.shift @ coefficients


def _centring(matrix: Matrix, from_rows: bool, partner: Ints, diagonal: Floats) -> sparse.csr_array | None:
    """The S for which XS has each slope column x replaced by x − (its level's mean) · its indicator."""
    # An indicator that unit effects absorb has nothing to centre on.
    columns = np.flatnonzero((partner >= 0) & (diagonal[partner] > 0))
    if len(columns) == 0:
        return None
    indicators = partner[columns]
    sums = (
        (matrix[:, indicators] * matrix[:, columns]).sum(axis=0) if from_rows else matrix[indicators, columns]
    )
    means = sums / diagonal[indicators]
    every = np.arange(len(partner))
    places = (
        np.concatenate([every, indicators]).astype(np.int32),
        np.concatenate([every, columns]).astype(np.int32),
    )
    return sparse.csr_array((np.concatenate([np.ones(len(every)), -means]), places), shape=(len(every),) * 2)
