"""Cross-products by block. Any fold's training problem is a sum of blocks, whatever the number of rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.design.layout import Factor, Layout, Rows
from orthopanel.design.products import block_products, group_sums
from orthopanel.design.reader import TIME_CELL
from orthopanel.design.sparse_total import SparseTotal

Matrix: TypeAlias = Floats | sparse.csr_array
_DENSE_COLUMNS = 150


@dataclass(frozen=True)
class BlockSums:
    """Holds `products`, or `rows` and their blocks where those take less room."""

    # Blocks × (rows, Σ weight, Σ weight², the rows that local effects have used up).
    totals: Floats
    products: sparse.csr_array | None
    rows: Matrix | None
    row_blocks: Ints | None
    # Row unit · blocks + block holds that unit's sums over that block. None without unit effects.
    unit_sums: sparse.csr_array | None
    # Blocks × columns: Σ w · x² before local effects were removed, which sets the size of rounding.
    magnitudes: Floats | None = None
    # Columns × columns, filled in the time dummies' rows. Each column x stands for x − dummies · τ.
    time_effects: sparse.csr_array | None = None

    @property
    def blocks(self) -> int:
        """The number of blocks."""
        return len(self.totals)

    @cached_property
    def _dense_products(self) -> Floats:
        assert self.products is not None
        return self.products.toarray().reshape(-1, self.blocks, self.products.shape[1])

    def products_of(self, chosen: Flags) -> Matrix:
        """Σ w · x x′ over the chosen blocks."""
        assert self.products is not None
        if self.products.shape[1] <= _DENSE_COLUMNS:
            return self._dense_products[:, chosen].sum(axis=1)
        return add_blocks(self.products, chosen)

    def rows_of(self, chosen: Flags) -> Matrix:
        """√w · x for each row of the chosen blocks."""
        assert self.rows is not None
        return self.rows[np.flatnonzero(chosen[self.row_blocks])]


def keeps_rows(layout: Layout, rows: int, blocks: int) -> bool:
    """Whether the rows themselves are smaller than their products."""
    dense = max(len(variables) for variables, _ in layout.terms_by_factor().values())
    return dense > 50 and rows * len(layout.terms) < blocks * dense**2


def estimate_bytes(layout: Layout, rows: int, blocks: int, units: int, tree: list[str]) -> float:
    """About the memory that building the block sums takes. `units` is zero without unit effects."""
    # Each unit's sums exist twice while partitions are merged. A unit has a sum for every period's column.
    by_period = any(TIME_CELL in factor.names for factor in layout.factors)
    unit_sums = 24.0 * (min(units * blocks, rows) * len(layout.terms) + (rows if units and by_period else 0))
    if keeps_rows(layout, rows, blocks):
        return unit_sums + 32.0 * rows * len(layout.terms)
    shapes = [(layout.factors[factor], len(v)) for factor, (v, _) in layout.terms_by_factor().items()]

    def cells(one: Factor, other: Factor) -> int:
        is_nested = one == other or {*one.names, *other.names} <= set(tree)
        return max(one.size, other.size) if is_nested else one.size * other.size

    entries = sum(
        min(blocks * cells(one, other), rows) * count * other_count
        for one, count in shapes
        for other, other_count in shapes
    )
    return unit_sums + 48.0 * entries + 24.0 * blocks * layout.size


def sum_blocks(
    layout: Layout,
    rows: Rows,
    weight: Floats | None,
    block: Ints,
    blocks: int,
    unit: Ints | None,
    keep_rows: bool,
) -> BlockSums:
    """The sums of one partition. `unit` counts from the first unit that is this partition's to report."""
    counts = np.bincount(block, minlength=blocks).astype(float)
    powers = [counts] * 2 if weight is None else [np.bincount(block, weight**k, blocks) for k in (1, 2)]
    totals = np.column_stack([counts, *powers, np.zeros(blocks)])
    unit_sums = None
    if unit is not None:
        cell = unit.astype(np.int64) * blocks + block
        unit_sums = group_sums(layout, rows, weight, cell, (int(unit[-1]) + 1) * blocks)
    if not keep_rows:
        return BlockSums(totals, block_products(layout, rows, weight, block, blocks), None, None, unit_sums)
    matrix = layout.matrix(rows)
    if weight is not None:
        matrix = sparse.diags_array(np.sqrt(weight)) @ matrix
    dense = layout.size <= 2 * len(layout.terms)
    return BlockSums(totals, None, matrix.toarray() if dense else matrix, block, unit_sums)


class BlockTotal:
    """Adds up partitions' sums as they come, in the order of their units."""

    def __init__(self, units: int = 0) -> None:
        self._units, self._next_unit = units, 0
        self._products = SparseTotal()
        self._totals: list[Floats] = []
        self._rows: list[Matrix] = []
        self._row_blocks: list[Ints] = []
        self._unit_sums: list[sparse.csr_array] = []

    def add(self, part: BlockSums, first_unit: int = 0) -> None:
        self._totals.append(part.totals)
        if part.products is not None:
            self._products.add(part.products)
        if part.rows is not None and part.row_blocks is not None:
            self._rows.append(part.rows)
            self._row_blocks.append(part.row_blocks)
        if part.unit_sums is not None:
            self._unit_sums += [self._no_rows(part.unit_sums, first_unit), part.unit_sums]
            self._next_unit = first_unit + part.unit_sums.shape[0] // part.blocks

    def value(self) -> BlockSums:
        rows, unit_sums = self._rows, self._unit_sums
        return BlockSums(
            totals=np.sum(self._totals, axis=0),
            products=None if rows else self._products.value(),
            rows=_stack(rows) if rows else None,
            row_blocks=np.concatenate(self._row_blocks) if rows else None,
            unit_sums=_stack([*unit_sums, self._no_rows(unit_sums[0], self._units)]) if unit_sums else None,
        )

    def _no_rows(self, like: sparse.csr_array, until_unit: int) -> sparse.csr_array:
        """The empty sums of the units that no partition has reported."""
        return sparse.csr_array(((until_unit - self._next_unit) * len(self._totals[0]), like.shape[1]))


def merge_blocks(parts: Iterable[BlockSums], units: int = 0) -> BlockSums:
    """The total of parts that need no first unit: they have no unit sums, or are a single part."""
    total = BlockTotal(units)
    for part in parts:
        total.add(part)
    return total.value()


def add_blocks(stacked: sparse.csr_array, chosen: Flags) -> sparse.csr_array:
    """From rows numbered item · blocks + block, each item's sum over the chosen blocks."""
    items, picked = stacked.shape[0] // len(chosen), np.flatnonzero(chosen)
    kind = stacked.indices.dtype
    rows = np.add.outer(np.arange(items) * len(chosen), picked).ravel().astype(kind)
    pointers = (np.arange(items + 1) * len(picked)).astype(kind)
    return sparse.csr_array((np.ones(len(rows)), rows, pointers), shape=(items, stacked.shape[0])) @ stacked


def _stack(pieces: list[Matrix]) -> Matrix:
    pieces = [piece for piece in pieces if piece.shape[0]]
    if len(pieces) == 1:
        return pieces[0]
    return np.vstack(pieces) if isinstance(pieces[0], np.ndarray) else sparse.vstack(pieces, format="csr")
