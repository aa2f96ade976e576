"""The covariance of a moment's parameters, held as tables of each cluster's share of each one's error.

    Σ̂ = Σ root · root′,     root = Ω̂ · (the scores summed by cluster)

So nothing of size groups × groups is needed. Two-way clustering adds the root of the finer clustering, and
subtracts that of the overlap between the two, whose rows would count twice (Cameron, Gelbach and Miller).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel.design.block_diagonal import BlockDiagonal
from orthopanel.design.blocks import Matrix
from orthopanel.effects.weights import Coding, row_products
from orthopanel.solvers.gram import as_dense

Way: TypeAlias = Literal["coarse", "fine", "overlap"]
# An eigenvalue of a correlation matrix that is negative by less than this is rounding.
_ROUNDING = 1e-10
# A two-way variance under this share of the one-way one is the noise of a difference, not a finding.
_COLLAPSED = 0.25


@dataclass(frozen=True)
class Root:
    """A matrix R (parameters × clusters) whose R R′ is one term of a covariance.

    Either `dense` or the sparse `scattered` is set, so that a run folder can store both forms.
    """

    dense: Floats | None
    scattered: sparse.csr_array | None
    # A one-way clustering has only coarse roots.
    way: Way = "coarse"

    @classmethod
    def of(cls, table: Matrix, way: Way = "coarse") -> "Root":
        """Wrap a dense or a sparse table."""
        return cls(table, None, way) if isinstance(table, np.ndarray) else cls(None, table, way)

    @cached_property
    def table(self) -> Matrix:
        """Whichever form is set, in double precision."""
        return self.scattered if self.dense is None else self.dense.astype(float, copy=False)


@dataclass(frozen=True)
class Covariance:
    """The covariance Σ̂ of β̂, from which that of any estimates a′β̂ is computed on demand.

    In its methods, `weights` is a matrix with the vector a of one estimate in each row.
    """

    coding: Coding
    roots: list[Root]

    @classmethod
    def of_roots(cls, roots: list[Root]) -> "Covariance":
        """Build a covariance whose estimates are weighted sums of the roots' own rows, with no recoding."""
        return cls(Coding.identity(roots[0].table.shape[0]), roots)

    @classmethod
    def of_matrix(cls, matrix: Floats) -> "Covariance":
        """Build a covariance by factoring the dense matrix Σ̂."""
        return cls.of_roots([Root.of(BlockDiagonal(matrix[None]).root())])

    @cached_property
    def without_overlap(self) -> "Covariance":
        """The sum of both clusterings' covariances, with their overlap not subtracted.

        It is positive semidefinite, so the bootstrap can draw from it. Its correlations err on the low side.
        """
        return replace(self, roots=[Root.of(root.table) for root in self.roots if root.way != "overlap"])

    @cached_property
    def parameter_errors(self) -> Floats:
        """The standard error of each parameter, with any overlap left in."""
        return np.sqrt(sum(row_products(root.table, root.table) for root in self.without_overlap.roots))

    def variances(self, weights: sparse.csr_array) -> Floats:
        """Return each estimate's variance a′Σ̂a.

        A second clustering is never allowed to lower it, since a difference of two sums can be low by luck.
        """
        coarse, fine, overlap = self._by_way(self.coding.on_parameters(weights).squares)
        return coarse + np.maximum(fine - overlap, 0.0)

    def largest_errors(self, weights: sparse.csr_array) -> Floats:
        """Return Σ_j |a_j| √Σ̂_jj for each estimate: a bound on its error, used to recognise rounding."""
        found = self.coding.on_parameters(weights)
        return replace(found, own=abs(found.own), overall=np.abs(found.overall)).times(self.parameter_errors)

    def with_anchors(self, weights: sparse.csr_array, anchors: sparse.csr_array, anchor_of: Ints) -> Floats:
        """Return the covariance of each estimate i with the estimate in row `anchor_of[i]` of `anchors`.

        The anchors may have no weight on the overall effects that `Coding` appends to β, nor may the
        estimates.
        """
        rows, anchor_weights = self.coding.on_parameters(weights), self.coding.on_parameters(anchors).own

        def products(table: Matrix) -> Floats:
            total, of_anchors = np.zeros(len(anchor_of)), anchor_weights @ table
            for place, piece in rows.pieces(table):
                if isinstance(piece, np.ndarray):
                    total[place] = row_products(piece, of_anchors[anchor_of[place]])
                elif piece.nnz:
                    # An anchor may span every cluster, so only those of each row are looked up.
                    entries = piece.tocoo()
                    of_anchors.sort_indices()
                    shared = entries.data * of_anchors[anchor_of[place][entries.row], entries.col]
                    total[place] = np.bincount(entries.row, shared, piece.shape[0])
            return total

        coarse, fine, overlap = self._by_way(products)
        return coarse + fine - overlap

    def matrix(self, weights: sparse.csr_array) -> Floats:
        """Return the dense covariance, estimates × estimates.

        The estimates may have no weight on the overall effects that `Coding` appends to β.
        """
        return self.written_out(weights, cautious=True)[0]

    def written_out(self, weights: sparse.csr_array, cautious: bool) -> tuple[Floats, bool]:
        """Return the dense covariance as `matrix` does, and whether `two_way` had to repair it."""
        own = self.coding.on_parameters(weights).own

        def products(table: Matrix) -> Floats:
            errors = own @ table
            return as_dense(errors @ errors.T)

        coarse, fine, overlap = self._by_way(products)
        return two_way(coarse, fine, overlap, cautious) if fine.any() else (coarse, False)

    def within_runs(self, weights: sparse.csr_array, length: int) -> Floats:
        """Return the covariance within each run of `length` consecutive estimates (runs × length × length).

        Under two-way clustering it is that of `without_overlap`.
        """
        out = np.zeros((weights.shape[0] // length, length, length))
        for root in self.without_overlap.roots:
            for place, errors in self.coding.on_parameters(weights).pieces(root.table, length):
                by_place = [errors[step::length] for step in range(length)]
                for one, other in zip(*np.tril_indices(length), strict=True):
                    products = row_products(by_place[one], by_place[other])
                    out[place.start // length : place.stop // length, one, other] += products
        return out + np.tril(out, -1).transpose(0, 2, 1)

    def _by_way(self, measure: Callable[[Matrix], Floats]) -> list[Floats]:
        """The sums of `measure` over the coarse roots, the fine ones and the overlap's."""
        totals: dict[Way, Floats] = {}
        for root in self.roots:
            totals[root.way] = totals.get(root.way, 0.0) + measure(root.table)
        return [totals.get(way, np.zeros(1)) for way in ("coarse", "fine", "overlap")]


def pool_rounds(rounds: list[Covariance], parameters: Floats) -> Covariance:
    """Combine rounds of cross-fitting: their mean covariance, plus the covariance of their estimates.

    `parameters` holds those estimates, as rounds × parameters.
    """
    if len(rounds) == 1:
        return rounds[0]
    roots = [root for each in rounds for root in each.roots] + [
        Root.of((parameters - parameters.mean(axis=0)).T)
    ]
    return replace(rounds[0], roots=[Root.of(root.table / np.sqrt(len(rounds)), root.way) for root in roots])


def two_way(coarse: Floats, fine: Floats, both: Floats, cautious: bool) -> tuple[Floats, bool]:
    """Σ_coarse + Σ_fine − Σ_both, and whether it had to be repaired.

    The sum need not be positive semidefinite. The repair drops the negative part of Σ_fine − Σ_both, so
    the result is never below the one-way Σ_coarse. Dropping the negative part of the whole sum would give
    an error of zero at d = 1. `cautious` also repairs a sum that is positive only by luck.
    """
    scale = np.sqrt(np.maximum((coarse + fine).diagonal(), 1e-300))
    scaling = np.outer(scale, scale)
    plain = coarse + fine - both
    collapsed = cautious and bool((plain.diagonal() < _COLLAPSED * coarse.diagonal()).any())
    if not collapsed and np.linalg.eigvalsh(plain / scaling)[0] > -_ROUNDING:
        return plain, False
    values, vectors = np.linalg.eigh((fine - both) / scaling)
    return coarse + (vectors * np.maximum(values, 0.0)) @ vectors.T * scaling, True
