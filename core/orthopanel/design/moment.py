"""The moment that the last three stages solve, debias and take the variance of.

    score      ψ(β) = w · Z · (Ỹ − V′β),     V = V̂ · K
    Jacobian   Q̂ = −∂ mean ψ / ∂β′ = mean of w · Z V′

Z is V itself, or with instruments Z̃ · K. Under the log link, V̂ and Ỹ are stored times √μ̂. Where K is a large
tree, the parameters are the leaves' effects in place of β, and Q̂ has one small block for each leaf. Horizons
add an equation of the same form for each later outcome.

Where time effects span groups, removing them from V̂ is not the same as removing them from V̂ · K. V̂ then keeps
the surprise in its time effects, and the moment removes them from each column, as `influence.py` describes.

`MomentRows` gives the score row by row.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.cells import run_starts
from orthopanel.data.columns.groupings import Grouping
from orthopanel.data.columns.keys import ROW
from orthopanel.design.blocks import Matrix
from orthopanel.design.dictionary import residual_column
from orthopanel.design.layout import Layout, Rows
from orthopanel.design.leads import LeadResiduals
from orthopanel.design.leaves import Leaves, large_beside_others
from orthopanel.design.modifiers import Modifiers
from orthopanel.design.products import block_products, dense_products
from orthopanel.design.reader import Arrays, Partition, Reader
from orthopanel.design.splits import Split
from orthopanel.design.time_effects import TimeCells
from orthopanel.design.windows import Windows
from orthopanel.runtime.workspace import Part

_INSTRUMENT = "\0\0instrument"
ROOT_OF_MEAN = "root of the mean"
# The weight of a row whose mean is zero. It is nothing beside any other, but a spell of them still has a
# mean.
_NEGLIGIBLE_WEIGHT = 1e-30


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
    # Where time effects span groups, the residuals that keep the surprise in them. Each treatment and
    # instrument also has a `scored_column`, and the log link adds `ROOT_OF_MEAN`.
    with_time: Part | None = None

    @property
    def within_cells(self) -> "ResidualPartition":
        """With only the residuals that compare the rows of one time cell."""
        return replace(self, with_time=None)


@dataclass(frozen=True)
class MomentTime:
    """Some rows' time cells, for time effects that span groups."""

    count: int
    cells: TimeCells
    # The value of a cell's indicator in its rows: one, or under the log link √μ̂.
    indicator: Floats
    # w · that.
    factor: Floats

    def column_sums(self, layout: Layout, rows: Rows) -> sparse.csr_array:
        """Return D̃′W X for the layout's columns X, as time cells × columns."""
        return self.cells.column_sums(layout, rows, self.count, self.factor)

    def of_rows(self, effects: Floats) -> Floats:
        """Turn an effect τ for each time cell into D̃τ: each row's time effect, net of unit effects."""
        return self.indicator * self.cells.of_rows(effects)


@dataclass(frozen=True)
class MomentRows:
    """One partition's residuals and modifiers, from which its rows' scores are computed."""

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
    time: MomentTime | None

    def first_stage_residual(self, equation: str) -> Floats:
        """Return each row's V̂ if `equation` names a treatment, or Ỹ if it names the outcome."""
        return self.arrays.numbers[residual_key(equation)]

    def instrument(self, treatment: str) -> Floats:
        """Return each row's instrument Z̃ for this treatment. Without instruments that is V̂ itself."""
        return self.arrays.numbers.get(_INSTRUMENT + treatment, self.first_stage_residual(treatment))

    def residuals(self, beta: Floats, time_effects: Floats | None = None) -> Floats:
        """U = Ỹ − V′β, less its `time_effects` where those span groups."""
        left = self.layout.predict(self.regressors, np.append(-beta, 1.0))
        return left if self.time is None or time_effects is None else left - self.time.of_rows(time_effects)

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
    # The number of time cells, and the windows of any local effects beside them.
    time_cells: int = 0
    windows: Windows | None = None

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
        """`position`, with `main_effect_position` added as its last row, whose index is `MAIN_EFFECT`."""
        return np.vstack([self.position, self.main_effect_position])

    @property
    def treatments(self) -> list[str]:
        """The equations whose residuals are a treatment's, or under the group Lasso its products'."""
        return [name for name, position in self.equations.items() if position is not None]

    @property
    def large_grouping(self) -> Grouping | None:
        """The grouping that has many levels beside a second modifier, if any. None under the group Lasso."""
        is_expanded = (self.main_effect_position >= 0).any()
        return (
            None if is_expanded else large_beside_others(self.modifiers.groupings, self.modifiers.continuous)
        )

    @property
    def has_many_levels(self) -> bool:
        """Whether K is mostly indicators, so that its products are sparse and Q̂ is inverted exactly."""
        return self.by_leaves or self.large_grouping is not None

    @property
    def places(self) -> Ints:
        """Parameters of a cell × cells: the column of V that each parameter multiplies."""
        if not self.by_leaves:
            return np.arange(self.size)[:, None]
        return Leaves(self.modifiers).nodes + self.modifiers.size * np.arange(len(self.position))[:, None]

    @property
    def coding(self) -> sparse.csr_array:
        """The matrix that turns the moment's parameters into β. It is the identity unless `by_leaves`."""
        return self._for_each_treatment(lambda leaves: leaves.coding)

    @property
    def membership(self) -> sparse.csr_array:
        """The matrix that turns β into the moment's parameters. It is the identity unless `by_leaves`."""
        return self._for_each_treatment(lambda leaves: leaves.membership)

    def _for_each_treatment(self, of_leaves: Callable[[Leaves], sparse.csr_array]) -> sparse.csr_array:
        if not self.by_leaves:
            return sparse.eye_array(self.size, format="csr")
        return sparse.block_diag([of_leaves(Leaves(self.modifiers))] * len(self.position), format="csr")

    def read(self, partition: ResidualPartition, for_scores: bool = False) -> MomentRows:
        """Load a partition's held-out rows with their residuals, and build Z, V and Ỹ from them.

        V̂ is set to zero in the groups where its treatment has no effect. With `for_scores`, Z is taken from
        the columns that `scored_column` names, if the partition has them.
        """
        part, timed = partition.panel.part, partition.with_time
        every = self.reader.read(part)
        arrays, fold, keep = partition.split.held_out(every, partition.panel.first_row)
        frame = (
            timed.load()
            if timed
            else partition.residuals.load(
                [residual_column(name) for name in (*self.equations, *self.instruments)]
            )
        )
        if self.in_source_order:
            source_row = part.load([ROW]).to_series().to_numpy()
            frame = frame[np.argsort(np.argsort(source_row if keep is None else source_row[keep]))]
        live = [self.modifiers.live_rows(arrays, dead) for dead in self.unusable]

        def where_live(name: str, values: Floats) -> Floats:
            alive = None if (treatment := self.equations[name]) is None else live[treatment]
            return values if alive is None else values * alive

        arrays = arrays.with_numbers(
            {
                residual_key(name): where_live(name, frame.get_column(residual_column(name)).to_numpy())
                for name in self.equations
            }
        )
        rows = regressors = arrays.rows(self.layout)
        column = scored_column if timed and for_scores else residual_column
        if self.instruments or column is scored_column:
            columns = [
                frame.get_column(column(name)).to_numpy() for name in self.instruments or self.treatments
            ]
            combined = (
                combined_instruments(columns, partition.instrument_weights, fold)
                if self.instruments
                else columns
            )
            found = {
                name: where_live(name, values) for name, values in zip(self.treatments, combined, strict=True)
            }
            arrays = arrays.with_numbers({_INSTRUMENT + name: values for name, values in found.items()})
            in_their_place = {residual_key(name): values for name, values in found.items()}
            rows = arrays.with_numbers(in_their_place).rows(self.layout)
        root = frame.get_column(ROOT_OF_MEAN).to_numpy() if ROOT_OF_MEAN in frame.columns else None
        starts = None
        if timed and self.windows and keep is not None:
            # The rows that get no residual had their say in where the spells begin.
            starts = run_starts(self.windows.spells(every).codes()[keep])
        return MomentRows(
            self.layout,
            rows,
            regressors,
            arrays,
            fold,
            keep,
            live,
            self.time_of(arrays, root, starts) if timed else None,
        )

    def time_of(self, arrays: Arrays, root: Floats | None = None, starts: Ints | None = None) -> MomentTime:
        """Return these rows' time cells, with the spells of any local effects.

        `root` is the log link's √μ̂. `starts`, if given, fixes the rows at which the spells begin.
        """
        indicator = np.ones(arrays.count) if root is None else root
        factor = arrays.weighted(indicator)
        if root is not None:
            arrays = replace(arrays, weight=np.maximum(factor * root, _NEGLIGIBLE_WEIGHT))
        cells = TimeCells.of(arrays, self.windows.spells(arrays, starts) if self.windows else None)
        return MomentTime(self.time_cells, cells, indicator, factor)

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


def combined_instruments(residuals: list[Floats], weights: Floats, fold: Ints) -> list[Floats]:
    """Combine the instruments' residuals into one instrument for each treatment.

    Z̃_k = Σ_j weights[fold, j, k] · residuals[j], where `fold` is each row's fold.
    """
    return list(np.sum([weights[fold, j].T * column for j, column in enumerate(residuals)], axis=0))


def scored_column(name: str) -> str:
    """Name the stored column that serves as Z in clusters' scores, where time effects span groups.

    It holds V̂ plus the part of its time effect that the controls do not predict. Unit effects are not
    removed from the well-identified share of that part. The errors have no unit effects, so the scores' total
    is the same. But only this way does a move common to all groups drop out of each cluster's score when the
    groups are added up.
    """
    return f"{name}_scored"


def all_products(layout: Layout, rows: Rows, weight: Floats | None, keep_sparse: bool) -> Matrix:
    """Return Σ weight · x x′ over all rows, as a sparse matrix if `keep_sparse` and otherwise dense."""
    if keep_sparse:
        return block_products(layout, rows, weight, np.zeros(rows.values.shape[1], dtype=np.uint8), 1)
    return dense_products(layout, rows, weight)


def residual_key(equation: str) -> str:
    """A residual's name among the arrays, where no column of the user's can have it."""
    return f"\0{equation}"
