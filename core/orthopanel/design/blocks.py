"""Cross-products by block. Any fold's training problem is a sum of blocks, whatever the number of rows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Additive, Flags, Floats, Ints, RunningTotal
from orthopanel.design.layout import Factor, Layout, Rows
from orthopanel.design.products import block_products, group_sums
from orthopanel.design.reader import TIME_CELL
from orthopanel.design.sparse_total import SparseTotal

Matrix: TypeAlias = Floats | sparse.csr_array
# Up to this many columns, the blocks' products are added faster as dense arrays.
_DENSE_COLUMNS = 150


@dataclass(frozen=True)
class ColumnSums(Additive):
    """Each column's Σ w · x and Σ w · x² in each block, before any unit or time effect is removed."""

    # Sparse while partitions are added, since each has few of very many groups.
    powers: list[sparse.csr_array]

    @classmethod
    def of(cls, layout: Layout, rows: Rows, weight: Floats | None, block: Ints, blocks: int) -> "ColumnSums":
        """Sum these rows. `block` gives each row's block, out of `blocks`."""
        powers = (rows, Rows(rows.values**2, rows.codes))
        return cls([group_sums(layout, each, weight, block, blocks) for each in powers])

    @property
    def sums(self) -> Floats:
        """Σ w · x, as blocks × columns."""
        return self.powers[0].toarray()

    @property
    def squares(self) -> Floats:
        """Σ w · x², as blocks × columns."""
        return self.powers[1].toarray()


@dataclass(frozen=True)
class BlockSums:
    """The sufficient statistics of a linear regression, for each block of cross-fitting.

    They are held as `products`, in which row j · blocks + b is row j of block b's Σ w · x x′. Where the rows
    take less memory than that, they are held instead as `rows` (√w · x) and their `row_blocks`.
    """

    # Blocks × (rows, Σ weight, Σ weight², the rows that local effects have used up).
    totals: Floats
    products: sparse.csr_array | None
    rows: Matrix | None
    row_blocks: Ints | None
    # Row unit · blocks + block holds that unit's Σ w · x there. Only for cross-fitted unit effects.
    unit_sums: sparse.csr_array | None
    # In a partition's sums, the unit that `unit_sums` counts from.
    first_unit: int = 0
    columns: ColumnSums | None = None
    # Under local effects, units × columns: the means over all of a unit's rows.
    unit_means: sparse.csr_array | None = None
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
        """Return √w · x for the rows of the `chosen` blocks, as rows × columns."""
        assert self.rows is not None
        return self.rows[np.flatnonzero(chosen[self.row_blocks])]


def keeps_rows(layout: Layout, rows: int, blocks: int) -> bool:
    """Whether the rows themselves are smaller than their products."""
    dense = max(len(variables) for variables, _ in layout.terms_by_factor().values())
    return dense > 50 and rows * len(layout.terms) < blocks * dense**2


def estimate_bytes(layout: Layout, rows: int, blocks: int, units: int, tree: list[str]) -> float:
    """Estimate the bytes needed to build the block sums of a panel with this many rows and blocks.

    `units` is zero without unit effects. `tree` names the groupings that nest, whose products are fewer.
    """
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
    """Compute one partition's Σ w · x x′ in each block. `block` gives each row's block, out of `blocks`.

    Given each row's `unit`, it also computes each unit's Σ w · x in each block. With `keep_rows`, the
    weighted rows are stored in place of their products.
    """
    counts = np.bincount(block, minlength=blocks).astype(float)
    powers = [counts] * 2 if weight is None else [np.bincount(block, weight**k, blocks) for k in (1, 2)]
    totals = np.column_stack([counts, *powers, np.zeros(blocks)])
    unit_sums, first = None, 0
    if unit is not None:
        first = int(unit[0])
        cell = (unit.astype(np.int64) - first) * blocks + block
        unit_sums = group_sums(layout, rows, weight, cell, (int(unit[-1]) - first + 1) * blocks)
    if not keep_rows:
        return BlockSums(
            totals, block_products(layout, rows, weight, block, blocks), None, None, unit_sums, first
        )
    matrix = layout.matrix(rows)
    if weight is not None:
        matrix = sparse.diags_array(np.sqrt(weight)) @ matrix
    dense = layout.size <= 2 * len(layout.terms)
    return BlockSums(totals, None, matrix.toarray() if dense else matrix, block, unit_sums, first)


class BlockTotal:
    """Adds up partitions' sums as they come, in the order of their units."""

    def __init__(self, units: int = 0, memory_limit: float = np.inf) -> None:
        self._units, self._columns = units, RunningTotal[ColumnSums]()
        self._products = SparseTotal(memory_limit)
        # Without their products and columns' sums, which are added as they come to save memory.
        self._parts: list[BlockSums] = []
        self._has_columns = False

    def add(self, part: BlockSums) -> None:
        if part.products is not None:
            self._products.add(part.products)
        if part.columns is not None:
            self._columns.add(part.columns)
            self._has_columns = True
        self._parts.append(replace(part, products=None, columns=None))

    def value(self) -> BlockSums:
        """Return the sums of all the partitions added. Call it once, since it releases their products."""
        parts, rows = self._parts, _stack([part.rows for part in self._parts])
        return BlockSums(
            totals=np.sum([part.totals for part in parts], axis=0),
            products=self._products.value() if rows is None else None,
            rows=rows,
            row_blocks=None if rows is None else np.hstack([np.asarray(part.row_blocks) for part in parts]),
            unit_sums=_stack(list(self._unit_sums())),
            columns=self._columns.value() if self._has_columns else None,
            unit_means=_stack([part.unit_means for part in parts]),
        )

    def _unit_sums(self) -> Iterator[sparse.csr_array]:
        """The parts' unit sums, with empty rows for the units before, between and after them."""
        blocks, first, filled = self._parts[0].blocks, self._parts[0].unit_sums, 0
        if first is None:
            return
        for part in self._parts:
            assert part.unit_sums is not None
            yield sparse.csr_array((part.first_unit * blocks - filled, first.shape[1]))
            yield part.unit_sums
            filled = part.first_unit * blocks + part.unit_sums.shape[0]
        yield sparse.csr_array((self._units * blocks - filled, first.shape[1]))


def merge_blocks(parts: Iterable[BlockSums], units: int = 0, memory_limit: float = np.inf) -> BlockSums:
    """The total of partitions' sums. `units` is the panel's number, and is needed only for unit sums."""
    total = BlockTotal(units, memory_limit)
    for part in parts:
        total.add(part)
    return total.value()


def add_blocks(stacked: sparse.csr_array, chosen: Flags) -> sparse.csr_array:
    """Sum a stacked matrix over the `chosen` blocks, and return one row for each item.

    Row item · blocks + block of `stacked` belongs to that item, a column or a unit, in that block.
    """
    items, picked = stacked.shape[0] // len(chosen), np.flatnonzero(chosen)
    kind = stacked.indices.dtype
    rows = np.add.outer(np.arange(items) * len(chosen), picked).ravel().astype(kind)
    pointers = (np.arange(items + 1) * len(picked)).astype(kind)
    return sparse.csr_array((np.ones(len(rows)), rows, pointers), shape=(items, stacked.shape[0])) @ stacked


def _stack(parts: list[Matrix | None]) -> Matrix | None:
    """The matrices one above another, or None if none has a row."""
    pieces = [each for each in parts if each is not None and each.shape[0]]
    if len(pieces) <= 1:
        return pieces[0] if pieces else None
    return np.vstack(pieces) if isinstance(pieces[0], np.ndarray) else sparse.vstack(pieces, format="csr")
