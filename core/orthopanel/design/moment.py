"""The moment that the last three stages solve, debias and take the variance of.

    score      ψ(β) = w · Z · (Ỹ − V′β),     V = V̂ · K
    Jacobian   Q̂ = −∂ mean ψ / ∂β′ = mean of w · Z V′

Z is V itself, or with instruments Z̃ · K. Under the log link, V̂ and Ỹ are stored times √μ̂. Where K is a large
tree, the parameters are the leaves' effects in place of β, and Q̂ has one small block for each leaf. Horizons
add an equation of the same form for each later outcome.

`MomentRows` gives the score row by row, and `MomentMeans` its mean and its Jacobian.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.data.columns.keys import ROW
from orthopanel.design.block_diagonal import BlockDiagonal
from orthopanel.design.blocks import Matrix
from orthopanel.design.dictionary import residual_column
from orthopanel.design.layout import Layout, Rows
from orthopanel.design.leads import LeadResiduals
from orthopanel.design.leaves import Leaves
from orthopanel.design.modifiers import Modifiers
from orthopanel.design.products import block_products, dense_products
from orthopanel.design.reader import Arrays, Partition, Reader
from orthopanel.design.splits import Split
from orthopanel.runtime.workspace import Part

_INSTRUMENT = "\0\0instrument"


@dataclass(frozen=True)
class ResidualPartition:
    """A partition of the panel, with its residuals from one round of cross-fitting."""

    panel: Partition
    residuals: Part
    split: Split
    # Folds × instruments × treatments: each treatment's Z̃ is their residuals' weighted sum.
    instrument_weights: Floats
    # Of the later outcomes and treatments, if there are horizons.
    leads: Part | None


@dataclass(frozen=True)
class MomentMeans:
    """Linear equations mean ψ(θ) = 0, in the parameters θ of all cells."""

    jacobian: BlockDiagonal
    score_at_zero: Floats
    # The parameters that can be estimated. The others are held at zero, and their equations left out.
    kept: Flags

    def score(self, parameters: Floats) -> Floats:
        """mean ψ(θ) = mean ψ(0) − Q̂θ."""
        return self.score_at_zero - self.jacobian.matrix() @ parameters

    def solution(self) -> Floats:
        """θ̂ = Q̂⁻¹ · mean ψ(0)."""
        return self.jacobian.solve(self.score_at_zero, self.kept)

    def inverse(self) -> BlockDiagonal:
        """Q̂⁻¹, which turns the mean score at the true θ into the error of θ̂."""
        return self.jacobian.inverse(self.kept)


@dataclass(frozen=True)
class MomentRows:
    layout: Layout
    # Of (Z, Ỹ), and of (V, Ỹ).
    rows: Rows
    regressors: Rows
    arrays: Arrays
    fold: Ints
    # Which of the partition's rows these are; None when all.
    keep: Flags | None
    # For each treatment, the rows in groups where it has an effect; None when that is all rows.
    live: list[Flags | None]

    def first_stage_residual(self, equation: str) -> Floats:
        """V̂ for a treatment's name, and Ỹ for the outcome's."""
        return self.arrays.numbers[residual_key(equation)]

    def instrument(self, treatment: str) -> Floats:
        """Z̃, or without instruments V̂."""
        return self.arrays.numbers.get(_INSTRUMENT + treatment, self.first_stage_residual(treatment))

    def residuals(self, beta: Floats) -> Floats:
        """U = Ỹ − V′β."""
        return self.layout.predict(self.regressors, np.append(-beta, 1.0))

    def products(self, weight: Floats | None, keep_sparse: bool) -> Matrix:
        """Σ weight · (Z, Ỹ)(Z, Ỹ)′."""
        return all_products(self.layout, self.rows, weight, keep_sparse)

    def score_products(self, residuals: Floats, keep_sparse: bool = False) -> Matrix:
        """Σ ψψ′ over the rows, from their U."""
        return self.products(self.arrays.weighted(residuals) ** 2, keep_sparse)


@dataclass(frozen=True)
class Moment:
    """How V and Ỹ are rebuilt from a partition's residuals and modifiers."""

    modifiers: Modifiers
    # The columns of V, then `outcome_column`.
    layout: Layout
    # Treatments × columns of K, and for the group Lasso's main effects the columns of K: the entry of β,
    # or −1.
    position: Ints
    main_effect_position: Ints
    # The equations whose residuals are read, each with the position of its treatment if it has one.
    equations: dict[str, int | None]
    # Treatments × columns of K: the levels in which the treatment has no effect.
    unusable: Flags
    reader: Reader
    in_source_order: bool
    # Whether K is a large tree, whose products are kept sparse.
    by_leaves: bool = False
    instruments: list[str] = field(default_factory=list)

    @property
    def size(self) -> int:
        """The length of β."""
        return self.layout.size - 1

    @property
    def outcome_column(self) -> int:
        """Where Ỹ is in the layout."""
        return self.size

    @property
    def all_positions(self) -> Ints:
        """The treatments' rows of `position`, then the main effects' as row `MAIN_EFFECT`."""
        return np.vstack([self.position, self.main_effect_position])

    @property
    def treatments(self) -> list[str]:
        """The equations whose residuals are a treatment's, or under the group Lasso its products'."""
        return [name for name, position in self.equations.items() if position is not None]

    @property
    def places(self) -> Ints:
        """Parameters of a cell × cells: the column of V that each parameter multiplies."""
        if not self.by_leaves:
            return np.arange(self.size)[:, None]
        return Leaves(self.modifiers).nodes + self.modifiers.size * np.arange(len(self.position))[:, None]

    @property
    def coding(self) -> sparse.csr_array:
        """β = coding · the parameters."""
        return self._for_each_treatment(lambda leaves: leaves.coding)

    @property
    def membership(self) -> sparse.csr_array:
        """The parameters = membership · β."""
        return self._for_each_treatment(lambda leaves: leaves.membership)

    def _for_each_treatment(self, of_leaves: Callable[[Leaves], sparse.csr_array]) -> sparse.csr_array:
        if not self.by_leaves:
            return sparse.eye_array(self.size, format="csr")
        return sparse.block_diag([of_leaves(Leaves(self.modifiers))] * len(self.position), format="csr")

    def read(self, partition: ResidualPartition) -> MomentRows:
        """V̂ is set to zero in the groups where its treatment has no effect."""
        part = partition.panel.part
        arrays, fold, keep = partition.split.held_out(self.reader.read(part), partition.panel.first_row)
        frame = partition.residuals.load(
            [residual_column(name) for name in (*self.equations, *self.instruments)]
        )
        if self.in_source_order:
            source_row = part.load([ROW]).to_series().to_numpy()
            frame = frame[np.argsort(np.argsort(source_row if keep is None else source_row[keep]))]
        live, residuals = [self._live_rows(arrays, dead) for dead in self.unusable], {}
        for (name, treatment), column in zip(self.equations.items(), frame.iter_columns(), strict=False):
            alive = None if treatment is None else live[treatment]
            residuals[residual_key(name)] = column.to_numpy() if alive is None else column.to_numpy() * alive
        arrays = arrays.with_numbers(residuals)
        rows = regressors = arrays.rows(self.layout)
        if self.instruments:
            combined = combined_instruments(frame, self.instruments, partition.instrument_weights, fold)
            found = {
                name: values if alive is None else values * alive
                for name, values, alive in zip(self.treatments, combined, live, strict=True)
            }
            arrays = arrays.with_numbers({_INSTRUMENT + name: values for name, values in found.items()})
            in_their_place = {residual_key(name): values for name, values in found.items()}
            rows = arrays.with_numbers(in_their_place).rows(self.layout)
        return MomentRows(self.layout, rows, regressors, arrays, fold, keep, live)

    def read_leads(self, partition: ResidualPartition) -> tuple[Arrays, LeadResiduals]:
        """The rows, and their residuals at every horizon from zero."""
        assert partition.leads is not None
        rows, (*treatments, outcome) = self.read(partition), self.equations
        return rows.arrays, LeadResiduals.from_zero(
            partition.leads,
            [rows.instrument(name) for name in treatments],
            rows.first_stage_residual(outcome),
            [rows.first_stage_residual(name) for name in treatments],
        )

    def _live_rows(self, arrays: Arrays, dead: Flags) -> Flags | None:
        if not dead.any():
            return None
        starts = self.modifiers.starts
        return ~np.any([dead[start + arrays.codes[name]] for name, start in starts.items()], axis=0)


def combined_instruments(
    residuals: pl.DataFrame, instruments: list[str], weights: Floats, fold: Ints
) -> Floats:
    """Treatments × rows: Z̃_k = Σ_j weights[fold, j, k] · the residual of instrument j."""
    columns = [residuals.get_column(residual_column(name)).to_numpy() for name in instruments]
    return np.sum([weights[fold, j].T * column for j, column in enumerate(columns)], axis=0)


def all_products(layout: Layout, rows: Rows, weight: Floats | None, keep_sparse: bool) -> Matrix:
    """Σ weight · x x′."""
    if keep_sparse:
        return block_products(layout, rows, weight, np.zeros(rows.values.shape[1], dtype=np.uint8), 1)
    return dense_products(layout, rows, weight)


def residual_key(equation: str) -> str:
    """A residual's name among the arrays, where no column of the user's can have it."""
    return f"\0{equation}"
