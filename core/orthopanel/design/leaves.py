"""One grouping or one tree, seen from its finest groups.

Each leaf then has an effect γ of its own, and no row belongs to two leaves. So Q̂ is diagonal in γ, and β is
a sparse function of it. Nothing of size groups × groups is needed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.cells import cells_of
from orthopanel.data.columns.groupings import Grouping
from orthopanel.design.kernels import add_grouped_products
from orthopanel.design.layout import Layout, LayoutBuilder, Rows, Variable
from orthopanel.design.modifiers import Modifiers
from orthopanel.design.reader import Arrays

# With fewer columns of K, dense matrices cost nothing, and they allow every estimator and clustering.
MANY_LEVELS = 300
# Beside those levels, continuous modifiers are few while there are this many levels for each.
_LEVELS_FOR_A_SLOPE = 10


def is_one_tree(groupings: list[Grouping], continuous: list[str]) -> bool:
    """Whether K is one grouping, or the levels of one hierarchy."""
    return not continuous and [each.parent for each in groupings] == [
        None,
        *(each.name for each in groupings[:-1]),
    ]


def are_many_leaves(groupings: list[Grouping], continuous: list[str]) -> bool:
    """Whether K is one grouping or hierarchy with at least `MANY_LEVELS` levels in all."""
    return is_one_tree(groupings, continuous) and sum(each.size for each in groupings) >= MANY_LEVELS


def large_beside_others(groupings: list[Grouping], continuous: list[str]) -> Grouping | None:
    """Return the largest grouping if it has many levels and K has other modifiers too; otherwise None."""
    largest = max(groupings, key=lambda each: each.size, default=None)
    if largest is None or is_one_tree(groupings, continuous):
        return None
    return largest if largest.size >= max(MANY_LEVELS, _LEVELS_FOR_A_SLOPE * len(continuous)) else None


@dataclass(frozen=True)
class Leaves:
    """K as a tree. Each column of K is a node: the constant is the root, and the others are levels."""

    modifiers: Modifiers

    @property
    def grouping(self) -> Grouping:
        """The finest grouping, whose levels are the leaves."""
        return self.modifiers.groupings[-1]

    @property
    def nodes(self) -> Ints:
        """The column of K that belongs to each leaf."""
        return self.modifiers.starts[self.grouping.name] + np.arange(self.grouping.size)

    @cached_property
    def parents(self) -> Ints:
        """The parent of each node, as a column of K. The root is its own parent."""
        starts = [0, *self.modifiers.starts.values()]
        own = (start + each.parents for start, each in zip(starts, self.modifiers.groupings, strict=False))
        return np.concatenate([[0], *own]).astype(np.int64)

    @cached_property
    def membership(self) -> sparse.csr_array:
        """Leaves × nodes: each leaf's row of K, so that γ = membership · β."""
        path = [self.nodes]
        for _ in self.modifiers.groupings:
            path.append(self.parents[path[-1]])
        places = np.tile(np.arange(self.grouping.size), len(path)), np.concatenate(path)
        return sparse.csr_array(
            (np.ones(len(places[0])), places), shape=(self.grouping.size, self.modifiers.size)
        )

    @cached_property
    def coding(self) -> sparse.csr_array:
        """Nodes × leaves: β = coding · γ.

        Going down through left-out levels leads from each node to one leaf. A coefficient is the effect of
        its node's leaf less that of its parent's.
        """
        size, left_out = self.modifiers.size, np.flatnonzero(~self.modifiers.coded)
        below = np.arange(size)
        below[self.parents[left_out]] = left_out
        leaf = np.arange(size)
        for _ in self.modifiers.groupings:
            leaf = below[leaf]
        own = sparse.csr_array(
            (np.ones(size), leaf - self.nodes[0], np.arange(size + 1)), (size, len(self.nodes))
        )
        return sparse.csr_array(own - sparse.diags_array((np.arange(size) > 0) * 1.0) @ own[self.parents])

    def independent_nodes(self, alive: Flags) -> tuple[Flags, Flags]:
        """Find the coefficients that can be estimated, given which leaves have an effect (`alive`).

        Returns two flags for each node: whether it has a coefficient, and whether it is redundant. Where a
        left-out level has no effect, its largest sibling becomes the reference, and so is redundant.
        """
        has_effect = self.membership.T @ alive.astype(float) > 0
        coded, order = self.modifiers.coded, self.modifiers.priority[1:]
        orphaned = np.zeros(len(coded), dtype=bool)
        orphaned[self.parents[~coded & ~has_effect]] = True
        candidates = order[has_effect[order] & orphaned[self.parents[order]]][::-1]
        repeats = np.zeros(len(coded), dtype=bool)
        repeats[candidates[np.unique(self.parents[candidates], return_index=True)[1]]] = True
        return coded & has_effect & ~repeats, repeats


@dataclass(frozen=True)
class Cells:
    """The sets of rows in which a moment is solved apart, and the parameters of one effect in them.

    By leaves, each leaf is a cell whose one parameter is its effect γ. Otherwise all rows are one cell, whose
    parameters are the coefficients on K.
    """

    modifiers: Modifiers
    by_leaves: bool

    @cached_property
    def columns(self) -> Ints:
        """Parameters of a cell × cells: the column of K that each parameter multiplies."""
        return (
            Leaves(self.modifiers).nodes[None, :]
            if self.by_leaves
            else np.arange(self.modifiers.size)[:, None]
        )

    @cached_property
    def layout(self) -> Layout:
        """The layout of those columns."""
        if not self.by_leaves:
            return self.modifiers.layout
        builder = LayoutBuilder()
        builder.term(Variable(), self.modifiers.pairs[-1][1])
        return builder.build()

    def products(self, arrays: Arrays, series: Floats, left: Ints, right: Ints) -> Floats:
        """Σ w · (x ⊗ k)(y ⊗ k)′ in each cell, as cells × left × parameters × right × parameters.

        x and y are the `left` and `right` rows of `series`, and k is a row's values of the cell's columns.
        """
        rows, (width, count) = arrays.rows(self.layout), self.columns.shape
        total, factors = np.zeros((count, len(left), width, len(right), width)), self.layout.factors
        for one in self.layout.terms:
            weighted = arrays.weighted(series[left] * rows.values[one.variable])
            for other in self.layout.terms:
                size = factors[other.factor].size
                pair, keys = cells_of(
                    rows.codes[one.factor], factors[one.factor].size, rows.codes[other.factor], size
                )
                sums = np.zeros((len(keys), len(left), len(right)))
                values = weighted * rows.values[other.variable] if other.variable else weighted
                add_grouped_products(sums, pair, values, np.arange(len(left)), series, right, False)
                (row, cell), column = (
                    np.divmod(one.start + keys // size, count),
                    (other.start + keys % size) // count,
                )
                total[cell, :, row, :, column] = sums
        return total

    def effects(self, rows: Rows, parameters: Floats) -> tuple[Floats, Ints]:
        """Evaluate effects in these rows, from `parameters` (effects × parameters of one effect).

        Returns a table of effects × values, and each row's column in it. The rows of one leaf share a column.
        """
        if self.by_leaves or self.modifiers.size == 1:
            return parameters, rows.codes[-1]
        values = [self.layout.predict(rows, each) for each in parameters]
        return np.array(values), np.arange(len(values[0]), dtype=np.int32)
