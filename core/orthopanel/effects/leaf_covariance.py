"""The covariance of many groups' effects, held as its square root: Cov(γ̂) = Σ root · root′."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel
from orthopanel.effects.covariance import Ranked
from orthopanel.effects.leaf_weights import LeafCoding, Table, row_products

# Enough to keep a matrix product busy. A million cells then take 1 GB.
_DRAWS_AT_ONCE = 256


@dataclass(frozen=True)
class LeafCovariance:
    """A `Covariance`. Each root is cells × clusters: a cluster's share of each effect's error."""

    coding: LeafCoding
    roots: list[Table]

    @classmethod
    def of_roots(cls, roots: list[Table]) -> "LeafCovariance":
        """Where the weights are on the roots' own rows."""
        size = roots[0].shape[0]
        same = sparse.eye_array(size, format="csr")
        return cls(LeafCoding(same, same, sparse.csr_array((0, size))), roots)

    @cached_property
    def _cell_errors(self) -> Floats:
        return np.sqrt(np.sum([row_products(root, root) for root in self.roots], axis=0))

    def variances(self, weights: sparse.csr_array) -> Floats:
        on_leaves = self.coding.on_leaves(weights)
        return np.sum([on_leaves.squares(root) for root in self.roots], axis=0)

    def largest_errors(self, weights: sparse.csr_array) -> Floats:
        on_leaves = self.coding.on_leaves(weights)
        return replace(on_leaves, own=abs(on_leaves.own), overall=np.abs(on_leaves.overall)).times(
            self._cell_errors
        )

    def with_anchors(self, weights: sparse.csr_array, anchors: sparse.csr_array, anchor_of: Ints) -> Floats:
        """Neither may be a difference from the overall effect."""
        rows, anchor_weights = self.coding.on_leaves(weights), self.coding.on_leaves(anchors).own
        total = np.zeros(len(anchor_of))
        for root in self.roots:
            of_anchors = anchor_weights @ root
            for place, piece in rows.pieces(root):
                if isinstance(piece, np.ndarray):
                    total[place] += row_products(piece, of_anchors[anchor_of[place]])
                else:
                    # An anchor may span every cluster, so only those of each row are looked up.
                    entries = piece.tocoo()
                    of_anchors.sort_indices()
                    shared = entries.data * of_anchors[anchor_of[place][entries.row], entries.col]
                    total[place] += np.bincount(entries.row, shared, piece.shape[0])
        return total

    def simulate(self, families: Sequence[Ranked], draws: int, seed: int) -> list[tuple[Floats, Floats]]:
        """One multiplier for each cluster. Single precision is ample for counting, and twice as fast."""
        # In units of the cells' own errors, no scale of the data can leave single precision's range.
        scale = self._cell_errors
        standardise = sparse.diags_array(1 / np.where(scale > 0, scale, 1.0))
        roots = [(standardise @ root).astype(np.float32) for root in self.roots]
        shares = self.coding.shares @ sparse.diags_array(scale)
        size = np.maximum(shares.max(axis=1).toarray(), 1e-300)
        shares = (sparse.diags_array(1 / size) @ shares).astype(np.float32)
        rows = [
            (*self._on_cells(weights, size), observed.astype(np.float32)) for weights, observed in families
        ]
        found = [(np.empty(draws), np.zeros(len(observed))) for _, observed in families]
        room = np.empty(len(scale) * _DRAWS_AT_ONCE, np.float32)
        for start in range(0, draws, _DRAWS_AT_ONCE):
            rng, count = np.random.default_rng([seed, start]), min(_DRAWS_AT_ONCE, draws - start)
            cells = _draw(roots, rng, room[: len(scale) * count].reshape(-1, count))
            of_overall = shares @ cells
            for (own, overall, observed), (maxima, exceeded) in zip(rows, found, strict=True):
                largest, value = np.zeros((2, count), np.float32)
                _step_down(largest, exceeded, own, overall, cells, of_overall, observed, value)
                maxima[start : start + count] = largest
        return found

    def _on_cells(self, weights: sparse.csr_array, size: Floats) -> tuple[tuple[Ints, Ints, Floats], Floats]:
        """Each row's Z, from the standardised cells and from the overall effects in units of `size`."""
        on_leaves, errors = self.coding.on_leaves(weights), np.sqrt(self.variances(weights))
        own = sparse.csr_array(
            sparse.diags_array(1 / errors) @ on_leaves.own @ sparse.diags_array(self._cell_errors)
        )
        arrays = own.indptr.astype(np.int64), own.indices.astype(np.int64), own.data.astype(np.float32)
        return arrays, (on_leaves.overall * size / errors[:, None]).astype(np.float32)


def _draw(roots: list[Table], rng: np.random.Generator, out: np.ndarray) -> np.ndarray:
    """Σ root · multipliers, into memory that is used again, since fresh memory is slow to touch."""
    first, *others = (rng.standard_normal((root.shape[1], out.shape[1]), np.float32) for root in roots)
    out = np.matmul(roots[0], first, out=out) if isinstance(roots[0], np.ndarray) else roots[0] @ first
    for root, multipliers in zip(roots[1:], others, strict=True):
        out += root @ multipliers
    return out


@kernel
def _step_down(
    largest: np.ndarray,
    exceeded: Floats,
    own: tuple[Ints, Ints, Floats],
    overall: Floats,
    cells: Floats,
    of_overall: Floats,
    observed: np.ndarray,
    value: np.ndarray,
) -> None:
    """From the last row up, keeps each draw's largest |Z|, and counts the draws that reach the row's own."""
    pointers, columns, weights = own
    count = cells.shape[1]
    for row in range(len(observed) - 1, -1, -1):
        value[:] = 0.0
        for entry in range(pointers[row], pointers[row + 1]):
            weight, drawn = weights[entry], cells[columns[entry]]
            for draw in range(count):
                value[draw] += weight * drawn[draw]
        for treatment in range(len(of_overall)):
            weight, drawn = overall[row, treatment], of_overall[treatment]
            if weight != 0:
                for draw in range(count):
                    value[draw] += weight * drawn[draw]
        reached, limit = 0, observed[row]
        for draw in range(count):
            size = abs(value[draw])
            largest[draw] = size if size > largest[draw] else largest[draw]
            reached += largest[draw] >= limit
        exceeded[row] += reached
