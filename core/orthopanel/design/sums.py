"""A layout's cross-products, under each kind of unit effect."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Additive, Floats, Ints
from orthopanel.design.blocks import BlockSums, sum_blocks
from orthopanel.design.dictionary import FirstStageDesign
from orthopanel.design.layout import Layout, Rows
from orthopanel.design.local_effects import sum_local_blocks, without_time_effects
from orthopanel.design.products import group_sums
from orthopanel.design.windows import Spells


@dataclass(frozen=True)
class ColumnSums(Additive):
    """Blocks × columns: Σ w · x and Σ w · x², with no effect removed."""

    # Sparse while partitions are added, since each has few of very many groups.
    powers: list[sparse.csr_array]

    @property
    def sums(self) -> Floats:
        return self.powers[0].toarray()

    @property
    def squares(self) -> Floats:
        return self.powers[1].toarray()


def sum_rows(
    layout: Layout,
    rows: Rows,
    weight: Floats | None,
    block: Ints,
    blocks: int,
    spells: Spells | None,
    unit: Ints | None,
    keep_rows: bool,
) -> tuple[BlockSums, ColumnSums]:
    sums = block_sums(layout, rows, weight, block, blocks, spells, unit, keep_rows)
    return sums, column_sums(layout, rows, weight, block, blocks)


def block_sums(
    layout: Layout,
    rows: Rows,
    weight: Floats | None,
    block: Ints,
    blocks: int,
    spells: Spells | None,
    unit: Ints | None,
    keep_rows: bool,
) -> BlockSums:
    """Σ w · x x′ by block: within `spells` for local effects, or with sums by `unit` for the others."""
    if spells is None:
        return sum_blocks(layout, rows, weight, block, blocks, unit, keep_rows)
    return sum_local_blocks(layout, rows, spells, block, blocks, keep_rows)


def column_sums(layout: Layout, rows: Rows, weight: Floats | None, block: Ints, blocks: int) -> ColumnSums:
    powers = (rows, Rows(rows.values**2, rows.codes))
    return ColumnSums([group_sums(layout, each, weight, block, blocks) for each in powers])


def finish_sums(sums: BlockSums, columns: ColumnSums, design: FirstStageDesign, local: bool) -> BlockSums:
    """Once all rows are summed, the columns can lose the time and level effects that are not cross-fitted."""
    if not local and not design.removed_controls:
        return sums
    sums = replace(sums, magnitudes=(squares := columns.squares))
    dummies = design.removed_columns[np.any(squares[:, design.removed_columns], axis=0)]
    return without_time_effects(sums, dummies) if len(dummies) else sums
