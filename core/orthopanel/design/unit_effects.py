"""The kinds of unit effect ξ in y = x′θ + ξ + noise. Each knows its sums, fit, removal and variance factor.

    none     ξ = 0
    local    one level, or line in time, for each spell; removed over all rows before θ is fitted
    fixed    one level for each unit; learnt from the fold's training rows
    sparse   the same under a penalty, so that most units have none

The stages ask one of these objects, and never compare the name of the setting.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.design.blocks import BlockSums, ColumnSums, sum_blocks
from orthopanel.design.layout import Layout, Rows
from orthopanel.design.reader import TIME_CELL, Arrays
from orthopanel.design.regression import FixedEffectsModel, LinearModel, SparseEffectsModel
from orthopanel.design.time_effects import TimeCells, TimeTable
from orthopanel.design.windows import (
    SpellMeans,
    Spells,
    Windows,
    sum_local_blocks,
    with_absorbed_rows,
    within_matrix,
)
from orthopanel.solvers.penalties import plugin_penalty

# Two windows that are offset by a random share f have f² + (1 − f)² in common: two thirds on average.
_WINDOW_OVERLAP = 2 / 3
# Bounds the memory of the units' blocks × blocks matrices.
_CELLS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class UnitEffects:
    """No unit effects, and the interface of the other kinds."""

    name: ClassVar[str] = "none"
    # Fits one equation to this kind's `block_sums`.
    model: ClassVar[type[LinearModel]] = LinearModel
    # Whether the effects are removed over all rows, before anything is fitted.
    is_local: ClassVar[bool] = False
    # Whether each fold learns its own effects, from its training rows.
    is_cross_fitted: ClassVar[bool] = False
    # Whether nothing is left of a column that is constant in every unit.
    absorbs_constants: ClassVar[bool] = False
    # Whether most units are taken to have no effect.
    assumes_few: ClassVar[bool] = False

    # None unless the effects are local.
    windows: Windows | None = None
    # Effects for each row that estimates them, which is the share of noise variance in a row's own effect.
    noise: float = 0.0

    @property
    def exist(self) -> bool:
        """Whether units have effects at all."""
        return self.is_local or self.is_cross_fitted

    @property
    def need_training_rows(self) -> bool:
        """Whether a unit with no training rows in a fold can have no residuals there."""
        return self.is_cross_fitted and self.absorbs_constants

    @property
    def window(self) -> int | None:
        """The periods in a window, or None if an effect lasts for all time."""
        return self.windows.length if self.windows else None

    def inside_logit(self) -> "UnitEffects":
        """Return the unit effects to use inside a logit link: penalised ones, as no mean can be removed."""
        return SparseEffects() if self.exist else self

    def inside_exponential(self) -> "UnitEffects":
        """Return the unit effects to use inside the log link: the same, without local trends.

        A trend has no closed form there, and is infinite in a spell with one sale at its edge. So trends are
        left to the linear step.
        """
        return replace(self, windows=self.windows and replace(self.windows, calendar=None))

    def spells(self, arrays: Arrays) -> Spells | None:
        """The runs of rows that share an effect."""
        return Spells.of(arrays) if self.exist else None

    def block_sums(
        self, layout: Layout, rows: Rows, arrays: Arrays, block: Ints, blocks: int, keep_rows: bool
    ) -> BlockSums:
        """Compute a partition's Σ w · x x′ by block, with whatever else this kind's `model` needs.

        `arrays` gives the units and weights. The other arguments are those of `sum_blocks`.
        """
        unit = arrays.unit if self.is_cross_fitted else None
        return sum_blocks(layout, rows, arrays.weight, block, blocks, unit, keep_rows)

    def pooled_sums(self, layout: Layout, rows: Rows, arrays: Arrays, keep_rows: bool) -> BlockSums:
        """`block_sums` with all rows in one block, and with the columns' own sums."""
        block = np.zeros(arrays.count, dtype=np.uint8)
        sums = self.block_sums(layout, rows, arrays, block, 1, keep_rows)
        return replace(sums, columns=ColumnSums.of(layout, rows, arrays.weight, block, 1))

    def remove(self, arrays: Arrays, values: Floats) -> Floats:
        """The values, less any effects that are removed before the fit."""
        return values

    def remove_all(self, layout: Layout, arrays: Arrays, residuals: Floats) -> Floats:
        """An equation's residuals, less these effects and any time effects that its layout lacks.

        `arrays` must be all the rows that were fitted.
        """
        return self.remove(arrays, residuals)

    def matrix(self, layout: Layout, arrays: Arrays) -> sparse.csr_array:
        """Return the design matrix (rows × columns), less any effects that are removed before the fit."""
        return layout.matrix(arrays.rows(layout))

    def spell_means(
        self, layout: Layout, rows: Rows, arrays: Arrays, among: Flags | None = None
    ) -> SpellMeans | None:
        """Return the spells' column means, from which any equation's local effects can be recovered.

        `among` limits the rows that enter the means. It returns None unless the effects are local.
        """
        return None

    def of_units(self, arrays: Arrays, values: Floats, training: Flags, units: int) -> Floats:
        """Estimate each unit's effect: its mean of `values` in the `training` rows, less their mean."""
        values = values - arrays.means_by(np.zeros(arrays.count, dtype=np.int64), 1, values, training)
        return arrays.means_by(arrays.unit, units, values, training)

    def of_rows(self, arrays: Arrays, values: Floats, training: Flags, units: int) -> Floats:
        """Estimate the unit effects in `values` as `of_units` does, and return each row's."""
        if not self.exist:
            return np.zeros(arrays.count)
        return self.of_units(arrays, values, training, units)[arrays.unit]

    def variance_factors(self, unit_block_rows: Ints, trains: Flags) -> tuple[float, float]:
        """Return the factor that corrects a variance for the dependence left by estimating unit effects.

        A second number is the part of that factor which the correction for serial dependence also picks up,
        and which must not count twice. `unit_block_rows` counts rows as units × blocks, and `trains` flags
        folds × blocks.
        """
        return 1.0, 1.0


@dataclass(frozen=True)
class LocalEffects(UnitEffects):
    """A level in each window of time; with `windows.has_trends`, a line."""

    name = "local"
    is_local = absorbs_constants = True

    windows: Windows = Windows()  # noqa: RUF009

    def spells(self, arrays: Arrays) -> Spells:
        return self.windows.spells(arrays)

    def block_sums(
        self, layout: Layout, rows: Rows, arrays: Arrays, block: Ints, blocks: int, keep_rows: bool
    ) -> BlockSums:
        return sum_local_blocks(layout, rows, self.spells(arrays), block, blocks, keep_rows)

    def remove(self, arrays: Arrays, values: Floats) -> Floats:
        return self.spells(arrays).within(values)

    def matrix(self, layout: Layout, arrays: Arrays) -> sparse.csr_array:
        return within_matrix(layout, arrays.rows(layout), self.spells(arrays))

    def spell_means(
        self, layout: Layout, rows: Rows, arrays: Arrays, among: Flags | None = None
    ) -> SpellMeans:
        spells = self.spells(arrays) if among is None else self.windows.spells_among(arrays, among)
        return SpellMeans.of(layout, rows, spells)

    def of_rows(self, arrays: Arrays, values: Floats, training: Flags, units: int) -> Floats:
        return values - self.remove(arrays, values)

    def variance_factors(self, unit_block_rows: Ints, trains: Flags) -> tuple[float, float]:
        """The factor is 1 / (1 − q), where q is the number of effects divided by the number of rows."""
        factor = 1 / (1 - self.noise)
        return factor, 1 + (factor - 1) * (_WINDOW_OVERLAP if self.window else 1.0)


@dataclass(frozen=True)
class TwoWayEffects(LocalEffects):
    """Local effects, and time effects that are looked up in a table, which suits any number of cells.

    The table serves the variables. That is exact for a variable times a group's indicator too, if each time
    cell lies inside one group. Otherwise the layout may hold the cells' indicators, which take out the rest:
    exactly in a balanced panel, and nearly in any other. The second stage then removes the time effects once
    more.
    """

    table: TimeTable | None = None
    is_exact: bool = True

    def block_sums(
        self, layout: Layout, rows: Rows, arrays: Arrays, block: Ints, blocks: int, keep_rows: bool
    ) -> BlockSums:
        assert self.table is not None
        spells, effects = self.spells(arrays), self.table.of_rows(layout.variables, arrays)
        values = rows.values - effects
        spells.within(values, out=values)
        if TIME_CELL in layout.grouping_names:
            values += effects
            values[layout.variable_of(0)] = 1.0
        sums = sum_blocks(layout, Rows(values, rows.codes), arrays.weight, block, blocks, None, keep_rows)
        return with_absorbed_rows(sums, spells, block)

    def remove_all(self, layout: Layout, arrays: Arrays, residuals: Floats) -> Floats:
        if TIME_CELL in layout.grouping_names:
            return self.remove(arrays, residuals)
        return TimeCells.of(arrays, self.spells(arrays)).remove(residuals)

    def spell_means(
        self, layout: Layout, rows: Rows, arrays: Arrays, among: Flags | None = None
    ) -> SpellMeans:
        means = super().spell_means(layout, rows, arrays, among)
        if self.table is None or not self.is_exact:
            return means
        effects = self.table.of_rows(layout.variables, arrays)
        return replace(
            means, time_effects=(layout, Rows(means.spells.within(effects, out=effects), rows.codes))
        )


class FixedEffects(UnitEffects):
    """An unpenalised level for every unit."""

    name = "fixed"
    model = FixedEffectsModel
    is_cross_fitted = absorbs_constants = True

    def variance_factors(self, unit_block_rows: Ints, trains: Flags) -> tuple[float, float]:
        """Folds share training rows, and so share the errors in their effects."""
        factor = shared_effects_inflation(unit_block_rows, trains)
        return factor, factor


class SparseEffects(UnitEffects):
    """A penalised level for every unit."""

    name = "sparse"
    model = SparseEffectsModel
    is_cross_fitted = assumes_few = True

    def of_units(self, arrays: Arrays, values: Floats, training: Flags, units: int) -> Floats:
        """A mean is kept only where the plug-in penalty would select it."""
        effects = super().of_units(arrays, values, training, units)
        rows, count = np.bincount(arrays.unit[training], minlength=units), int(training.sum())
        noise = float(np.std((values - effects[arrays.unit])[training]))
        return np.where(
            np.abs(effects) * np.sqrt(rows / count) > plugin_penalty(noise, count, units), effects, 0
        )


# By their names in `model.unit_effects`.
UNIT_EFFECTS: dict[str, type[UnitEffects]] = {
    kind.name: kind for kind in (UnitEffects, LocalEffects, FixedEffects, SparseEffects)
}


def shared_effects_inflation(counts: Ints, trains: Flags) -> float:
    """Return the factor by which cross-fitted fixed effects raise the variance of a sum of scores.

    It is ‖B‖²_F / Σ B²_tt, each summed over units, where B = AA′ and A = I − W. Row t of W averages the
    unit's training rows in t's fold. Off its diagonal, B is constant within each pair of blocks, so it is
    never formed. `counts` holds rows as units × blocks, and `trains` flags folds × blocks.
    """
    blocks = len(trains)
    uses = trains.astype(float)
    both_use = (uses[:, None, :] * uses[None, :, :]).reshape(-1, blocks)
    changes = np.flatnonzero(np.concatenate([[True], (counts[1:] != counts[:-1]).any(axis=1)]))
    patterns, copies = counts[changes].astype(float), np.diff(changes, append=len(counts))
    total = diagonal = 0.0
    step = max(1, _CELLS_AT_ONCE // blocks**2)
    for start in range(0, len(patterns), step):
        rows, units = patterns[start : start + step], copies[start : start + step]
        training = rows @ uses.T
        share = np.divide(1.0, training, out=np.zeros_like(training), where=training > 0)
        held_out = rows * (training > 0)
        averaged = share[:, :, None] * uses
        overlap = (rows @ both_use.T).reshape(-1, blocks, blocks) * share[:, :, None] * share[:, None, :]
        between = overlap - averaged - averaged.transpose(0, 2, 1)
        own = units @ (held_out * (1 + share) ** 2).sum(axis=1)
        pairs = np.einsum("uk,ukl,ul->u", held_out, between**2, held_out) - (held_out * share**2).sum(axis=1)
        total += own + units @ pairs
        diagonal += own
    return float(total / diagonal)
