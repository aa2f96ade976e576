"""A moment's equations, and how its scores become errors of the parameters.

Time effects that span groups tie the groups' parameters to each other. With M removing them, the moment is

    Z′M (Y − Xθ) = 0,     Q = Z′X − H_z′ C⁺ H_x,     H = D̃′W · (Z or X)

for the cells' indicators D̃ and C = D̃′WD̃. The term that Q loses has a rank of at most the number of time
cells. So where each leaf has a block of its own, Woodbury's identity inverts Q without writing it out.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats
from orthopanel.design.block_diagonal import BlockDiagonal, compact, inverse_in_pieces, inverse_of_ties
from orthopanel.design.blocks import Matrix
from orthopanel.design.layout import Layout, Rows
from orthopanel.design.moment import MomentTime
from orthopanel.design.time_effects import FIRM_SHARE
from orthopanel.solvers.gram import as_dense


@dataclass(frozen=True)
class TimeSums:
    """The sums over rows that are needed to partial out time effects. They add up over partitions.

    `ties` is C (time cells × time cells), `weights` is each time cell's Σ w, and `columns` is H = D̃′W · X
    (time cells × columns).
    """

    ties: sparse.csr_array
    weights: Floats
    columns: sparse.csr_array

    @classmethod
    def of(cls, time: MomentTime, layout: Layout, rows: Rows) -> "TimeSums":
        """Compute the sums for one partition's rows, where X is the columns of `layout`."""
        return cls(*time.cells.ties(time.count), time.column_sums(layout, rows))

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


@dataclass(frozen=True)
class TimeTerms:
    """The terms that time effects add to the moment's equations.

    `inverse_ties` is C⁺. `instruments` and `regressors` are H_z and H_x, each time cells × parameters.
    `outcome` is D̃′WY, with an entry for each time cell.
    """

    inverse_ties: sparse.csr_array
    instruments: sparse.csr_array
    regressors: sparse.csr_array
    outcome: Floats
    # `TimeSums.firm_inverse`, where scores are to be shifted.
    firm_inverse: sparse.csr_array | None = None

    def __truediv__(self, number: float) -> "TimeTerms":
        """Turn sums over this `number` of rows into means. The inverses are multiplied by it."""
        return TimeTerms(
            self.inverse_ties * number,
            self.instruments / number,
            self.regressors / number,
            self.outcome / number,
            None if self.firm_inverse is None else self.firm_inverse * number,
        )

    def effects(self, parameters: Floats) -> Floats:
        """Estimate the time effects of Y − Xθ at θ = `parameters`, one for each time cell."""
        return self.inverse_ties @ (self.outcome - self.regressors @ parameters)

    @cached_property
    def of_instruments(self) -> Matrix:
        """The time effects of each column of Z: C⁺ H_z."""
        return compact(self.inverse_ties) @ compact(self.instruments)

    @cached_property
    def of_firm_instruments(self) -> Matrix:
        """The well-identified part of the time effects of each column of Z, from `firm_inverse`."""
        assert self.firm_inverse is not None
        return compact(self.firm_inverse) @ compact(self.instruments)

    @cached_property
    def of_regressors(self) -> Matrix:
        """The time effects of each column of X: C⁺ H_x."""
        return compact(self.inverse_ties) @ compact(self.regressors)

    def explained(self) -> Floats:
        """Return H_z′ C⁺ H_x, the part of Z′X that time effects explain, as a dense matrix."""
        return as_dense(compact(self.instruments).T @ self.of_regressors)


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
        at_zero = self.score_at_zero - time.instruments.T @ (time.inverse_ties @ time.outcome)
        is_whole = len(self.jacobian.blocks) == 1
        jacobian = BlockDiagonal(self.jacobian.blocks - time.explained()) if is_whole else self.jacobian
        return MomentMeans(jacobian, at_zero, self.kept, time)

    def time_effects(self, parameters: Floats) -> Floats | None:
        """Estimate the time effects of Y − Xθ, or return None unless time effects span groups."""
        return self.time.effects(parameters) if self.time else None

    def written_out(self, membership: sparse.csr_array, kept: Flags) -> "MomentMeans":
        """The same equations as one block, in the coefficients β with θ = membership · β."""
        jacobian, time = self.jacobian.written_out(membership.T), self.time
        if time:
            time = replace(
                time, instruments=time.instruments @ membership, regressors=time.regressors @ membership
            )
            if len(self.jacobian.blocks) > 1:
                jacobian = BlockDiagonal(jacobian.blocks - time.explained())
        return MomentMeans(jacobian, membership.T @ self.score_at_zero, kept, time)

    def score(self, parameters: Floats) -> Floats:
        """mean ψ(θ) = mean ψ(0) − Q̂θ, for equations in one block."""
        return self.score_at_zero - self.jacobian.matrix() @ parameters

    def solution(self) -> Floats:
        """Solve the equations: θ̂ = Q̂⁻¹ · mean ψ(0)."""
        apart = self.jacobian.solve(self.score_at_zero, self.kept)
        return (
            apart
            if self.time is None or self.coupling is None
            else apart + self.coupling @ (self.time.of_regressors @ apart)
        )

    def inverse(self) -> BlockDiagonal:
        """Invert `jacobian` over the kept parameters. It is Q̂⁻¹ unless there is a `coupling`."""
        return self.jacobian.inverse(self.kept)

    @cached_property
    def coupling(self) -> Matrix | None:
        """Woodbury's correction for the time effects that tie the blocks together, or None if none do.

        With A for `jacobian`, it is the matrix L (parameters × time cells) in Q⁻¹ = (I + L C⁺H_x) A⁻¹.
        """
        if self.time is None or len(self.jacobian.blocks) == 1:
            return None
        spread = compact(self.inverse().matrix() @ self.time.instruments.T)
        among_cells = sparse.eye_array(spread.shape[1]) - sparse.csr_array(self.time.of_regressors @ spread)
        return spread @ compact(inverse_in_pieces(sparse.csr_array(among_cells), np.linalg.inv))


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
        if self.time is None or self.time.firm_inverse is None:
            return self.times(table)
        size = self.inverse.size
        firm = self.time.of_firm_instruments.T @ table[size:]
        return self._errors(np.ascontiguousarray(as_dense(table[:size] - firm)))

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
        if self.means and self.time and self.means.coupling is not None:
            of_time = sparse.hstack(
                [sparse.csr_array(self.time.of_regressors @ self.inverse.matrix()), -self.time.inverse_ties]
            )
            of_time = compact(sparse.csr_array(of_time))
            covariance = as_dense(of_time @ (of_time @ squares).T)
            roots.append(self.factor * self.means.coupling @ BlockDiagonal(covariance[None]).root())
        return roots

    def _net(self, table: Matrix) -> Matrix:
        """The parameters' scores once Z has lost its time effects."""
        if self.time is None:
            return table
        size = self.inverse.size
        return np.ascontiguousarray(as_dense(table[:size] - self.time.of_instruments.T @ table[size:]))

    def _errors(self, scores: Matrix) -> Matrix:
        errors = (self.inverse * self.factor).times(scores)
        if self.means and self.time and self.means.coupling is not None:
            left, right = self.means.coupling, self.time.of_regressors
            # With more time cells than parameters, as in daily data, it is quicker to join these two first.
            errors += (left @ right) @ errors if right.shape[0] > right.shape[1] else left @ (right @ errors)
        return errors
