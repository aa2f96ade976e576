"""A moment's equations, and how its scores become errors of the parameters.

Time effects that span groups tie the groups' parameters to each other. With M removing them, the moment is

    Z′M (Y − Xθ) = 0,     Q = Z′X − H_z′ C⁺ H_x,     H = D̃′W · (Z or X)

for the cells' indicators D̃ and C = D̃′WD̃. The term that Q loses has a rank of at most the number of time
cells. So where each leaf has a block of its own, Woodbury's identity inverts Q without writing it out.
H is then as large as a table of groups × periods, so it is held once, and multiplied in slabs.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, ratio
from orthopanel.design.block_diagonal import (
    BlockDiagonal,
    compact,
    inverse_in_pieces,
    inverse_of_ties,
    repeatable_root,
)
from orthopanel.design.blocks import Matrix
from orthopanel.design.layout import Layout, Rows
from orthopanel.design.moment import MomentTime
from orthopanel.design.slabs import add_product, cross_product, product, slabs_of
from orthopanel.design.time_effects import FIRM_SHARE
from orthopanel.solvers.gram import as_dense

# A share of a time effect's variance that is smaller than this is rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class TimeSums:
    """The sums over rows that are needed to partial out time effects. They add up over partitions.

    `ties` is C (time cells × time cells), `weights` is each time cell's Σ w, and `columns` is H′ = X′WD̃
    (columns × time cells).
    """

    ties: sparse.csr_array
    weights: Floats
    columns: sparse.csr_array

    @classmethod
    def of(cls, time: MomentTime, layout: Layout, rows: Rows) -> "TimeSums":
        """Compute the sums for one partition's rows, where X is the columns of `layout`."""
        return cls(*time.cells.ties(time.count), time.column_sums(layout, rows).T.tocsr())

    def __add__(self, other: "TimeSums") -> "TimeSums":
        return TimeSums(self.ties + other.ties, self.weights + other.weights, self.columns + other.columns)

    @cached_property
    def inverse_ties(self) -> sparse.csr_array:
        """The pseudo-inverse C⁺."""
        return inverse_of_ties(self.ties, self.weights)

    @cached_property
    def firm_inverse(self) -> sparse.csr_array:
        """C⁺ restricted to the combinations of time effects that are well identified; see `FIRM_SHARE`."""
        return inverse_of_ties(self.ties, self.weights, FIRM_SHARE)

    def explained(self, columns: slice) -> Floats:
        """Return H′ C⁺ H for these columns: the part of their cross-products that time effects explain."""
        return TimeTerms(self.inverse_ties, self.columns[columns], None, np.zeros(0)).explained().toarray()


@dataclass(frozen=True)
class TimeTerms:
    """The terms that time effects add to the moment's equations.

    `inverse_ties` is C⁺. `regressors` and `instruments` are H_x′ and H_z′, each parameters × time cells.
    `outcome` is D̃′WY, with an entry for each time cell.
    """

    inverse_ties: sparse.csr_array
    regressors: sparse.csr_array
    # None where Z is X, so that the matrix is stored once.
    own_instruments: sparse.csr_array | None
    outcome: Floats
    # `TimeSums.firm_inverse`, where scores are to be shifted.
    firm_inverse: sparse.csr_array | None = None

    @property
    def instruments(self) -> sparse.csr_array:
        """H_z′."""
        return self.regressors if self.own_instruments is None else self.own_instruments

    @property
    def bytes(self) -> int:
        """The memory that H takes."""
        held = (each for each in (self.regressors, self.own_instruments) if each is not None)
        return sum(each.data.nbytes + each.indices.nbytes for each in held)

    def effects(self, parameters: Floats) -> Floats:
        """Estimate the time effects of Y − Xθ at θ = `parameters`, one for each time cell."""
        return self.inverse_ties @ (self.outcome - parameters @ self.regressors)

    def of_instruments(self, weights: Floats) -> Floats:
        """Return C⁺ H_z · weights: the time effects of combinations of Z's columns."""
        return product(self.inverse_ties, cross_product(self.instruments, weights))

    def explained(self) -> sparse.csr_array:
        """Return H_z′ C⁺ H_x, the part of Z′X that time effects explain."""
        return product(self.instruments, product(self.inverse_ties, self.regressors.T.tocsr()))


@dataclass(frozen=True)
class Coupling:
    """Woodbury's correction for the time effects that tie the blocks of a block-diagonal A together.

        Q = A − L B R′,     Q⁻¹ = A⁻¹ + A⁻¹ L K R′ A⁻¹,     K = (I − B R′A⁻¹L)⁻¹ B

    `left`, `core` and `right` are L, K and R. K has a row for each time cell, or for each parameter if those
    are fewer, as in daily data.
    """

    inverse: sparse.csr_array
    left: sparse.csr_array
    core: sparse.csr_array
    right: sparse.csr_array

    @classmethod
    def of(cls, inverse: BlockDiagonal, time: TimeTerms) -> "Coupling":
        """From A⁻¹."""
        left, between, right = time.instruments, time.inverse_ties, time.regressors
        if left.shape[0] < left.shape[1]:
            # The scale frees K of the treatments' units.
            scale = np.sqrt(np.abs(inverse.diagonal()))
            left = right = sparse.diags_array(ratio(np.ones(1), scale), format="csr")
            between = sparse.csr_array(time.explained() * scale[:, None] * scale)
        whole = inverse.matrix()
        feedback = sparse.eye_array(left.shape[1]) - product(between, cross_product(right, left, whole))
        core = product(inverse_in_pieces(sparse.csr_array(feedback), np.linalg.inv), between)
        return cls(whole, left, core, right)

    def add_to(self, scores: Floats) -> Floats:
        """Add L K R′ A⁻¹ · scores to the `scores` in place, so that A⁻¹ turns them into Q⁻¹ · scores."""
        return add_product(
            scores, self.left, product(self.core, cross_product(self.right, scores, self.inverse))
        )

    def added_variances(self, weights: sparse.csr_array) -> Floats:
        """For each row a of `weights`: a′(Q⁻¹ − A⁻¹)a, where A is symmetric."""
        influence, core, added = weights @ self.inverse, compact(self.core), np.zeros(weights.shape[0])
        for rows in slabs_of(len(added), core.shape[0]):
            left, right = (compact(influence[rows] @ each) for each in (self.left, self.right))
            added[rows] = ((left @ core) * right).sum(axis=1)
        return added


@dataclass(frozen=True)
class MomentMeans:
    """Linear equations mean ψ(θ) = 0, in the parameters θ of all cells."""

    # With several blocks, it lacks the term for `time`.
    jacobian: BlockDiagonal
    score_at_zero: Floats
    # The parameters that can be estimated. The others are held at zero, and their equations left out.
    kept: Flags
    time: TimeTerms | None = None

    def less_time_effects(self, time: TimeTerms | None) -> "MomentMeans":
        """The equations once the time effects are removed from Z, X and Y."""
        if time is None:
            return self
        at_zero = self.score_at_zero - time.instruments @ (time.inverse_ties @ time.outcome)
        jacobian = self.jacobian
        if len(jacobian.blocks) == 1:
            jacobian = BlockDiagonal(jacobian.blocks - time.explained().toarray())
        return MomentMeans(jacobian, at_zero, self.kept, time)

    def time_effects(self, parameters: Floats) -> Floats | None:
        """Estimate the time effects of Y − Xθ, or return None unless time effects span groups."""
        return self.time.effects(parameters) if self.time else None

    def written_out(self, membership: sparse.csr_array, kept: Flags) -> "MomentMeans":
        """The same equations as one block, in the coefficients β with θ = membership · β."""
        jacobian, time = self.jacobian.written_out(membership.T), self.time
        if time:
            merged, own = membership.T.tocsr(), time.own_instruments
            time = replace(
                time,
                regressors=merged @ time.regressors,
                own_instruments=None if own is None else merged @ own,
            )
            if len(self.jacobian.blocks) > 1:
                jacobian = BlockDiagonal(jacobian.blocks - time.explained().toarray())
        return MomentMeans(jacobian, membership.T @ self.score_at_zero, kept, time)

    def score(self, parameters: Floats) -> Floats:
        """mean ψ(θ) = mean ψ(0) − Q̂θ, for equations in one block."""
        return self.score_at_zero - self.jacobian.matrix() @ parameters

    def solution(self) -> Floats:
        """Solve the equations: θ̂ = Q̂⁻¹ · mean ψ(0)."""
        scores = self.score_at_zero
        if self.coupling:
            scores = self.coupling.add_to(scores[:, None].copy())[:, 0]
        return self.jacobian.solve(scores, self.kept)

    def inverse(self) -> BlockDiagonal:
        """Invert `jacobian` over the kept parameters. It is Q̂⁻¹ unless there is a `coupling`."""
        return self.jacobian.inverse(self.kept)

    @cached_property
    def coupling(self) -> Coupling | None:
        """What time effects add to the inverse of `jacobian`, or None if that is Q̂⁻¹ already."""
        if self.time is None or len(self.jacobian.blocks) == 1:
            return None
        return Coupling.of(self.inverse(), self.time)


@dataclass(frozen=True)
class Influence:
    """Turns tables of scores into tables of the parameters' errors: factor · Ω̂ · scores.

    A table has a row for each parameter, and after those, where time effects span groups, one for each time
    cell.
    """

    # Ω̂, less the `coupling` of any `means`.
    inverse: BlockDiagonal
    factor: float
    means: MomentMeans | None = None

    @property
    def time(self) -> TimeTerms | None:
        """The time effects that span groups, if there are any."""
        return self.means.time if self.means else None

    @property
    def size(self) -> int:
        """The number of rows in a table of scores."""
        return self.inverse.size + (len(self.time.outcome) if self.time else 0)

    def times(self, table: Matrix) -> Matrix:
        """Turn a table of clusters' scores into each cluster's share of each parameter's error.

        `table` is `size` × clusters, and may be overwritten. The result is parameters × clusters.
        """
        return self._errors(self._net(table))

    def times_shifted(self, table: Matrix) -> Matrix:
        """Do as `times` does, for scores whose residuals were shifted in time.

        Shifted residuals no longer sum to zero in a time cell. So only the well-identified part of Z's time
        effects is removed, since the rest can be huge.
        """
        return self._errors(self._net(table, self.time.firm_inverse if self.time else None))

    def roots_of_squares(self, squares: Matrix) -> list[Matrix]:
        """Return roots R of the parameters' covariance Σ R R′, for clusters that each lie inside one cell.

        `squares` is Σ s s′ over the clusters' scores s, as `size` × `size`.

        With coupled blocks, the error is each block's own plus what the time effects' errors add. The two
        have a root each. Their covariance is left out: it is zero where the rows' errors are alike.
        """
        size, cells = self.inverse.size, len(self.inverse.blocks)
        squares = self._net(self._net(squares).T) if cells == 1 else squares
        own = BlockDiagonal.taken_from(squares, np.arange(size).reshape(-1, cells)).root()
        roots = [(self.inverse * self.factor).times(own)]
        if self.time and cells > 1:
            covariance = self._time_covariance(self.time, sparse.csr_array(squares))
            root = np.sqrt(np.maximum(covariance.diagonal(), 0.0))[:, None] * repeatable_root(
                covariance, _ROUNDING
            )
            roots.append(self._errors(product(self.time.instruments, root)))
        return roots

    def _time_covariance(self, time: TimeTerms, squares: sparse.csr_array) -> Floats:
        """The covariance of C⁺(H_x A⁻¹ s − t), where s are the parameters' scores and t the time cells'."""
        size, inverse = self.inverse.size, self.inverse.matrix()
        own = cross_product(time.regressors, time.regressors, inverse @ squares[:size, :size] @ inverse.T)
        across = cross_product(time.regressors, squares[:size, size:], inverse)
        total = (own - across - across.T + squares[size:, size:]).toarray()
        return product(time.inverse_ties, product(time.inverse_ties, total).T)

    def _net(self, table: Matrix, inverse_ties: sparse.csr_array | None = None) -> Matrix:
        """The parameters' scores s − H_z′C⁺t, once Z has lost its time effects. `table` is overwritten.

        `inverse_ties` stands in for C⁺.
        """
        if self.time is None:
            return table
        size, left = self.inverse.size, self.time.instruments
        ties = -(self.time.inverse_ties if inverse_ties is None else inverse_ties)
        scores = np.ascontiguousarray(as_dense(table[:size]))
        if size < table.shape[1]:
            # With few parameters, it is quicker to join these two first.
            return add_product(scores, product(left, ties), table[size:])
        return add_product(scores, left, product(ties, table[size:]))

    def _errors(self, scores: Matrix) -> Matrix:
        if self.means and self.means.coupling:
            scores = self.means.coupling.add_to(scores)
        return (self.inverse * self.factor).times(scores)
