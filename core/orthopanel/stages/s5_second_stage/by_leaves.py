"""Least squares leaf by leaf, where Q̂ is one small block for each."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats
from orthopanel.design.leaves import Leaves
from orthopanel.design.moment import Moment
from orthopanel.stages.s5_second_stage.identification import TOLERANCE, Identification


@dataclass(frozen=True)
class LeafFit:
    identification: Identification
    # Leaves × treatments × treatments: the inverse of Σ w · V̂V̂′. It is zero for an effect that is unknown.
    inverses: Floats
    ols: Floats


def fit_leaves(products: sparse.csr_array, moment: Moment) -> LeafFit:
    """γ̂ = (Σ w · V̂V̂′)⁻¹ Σ w · V̂Ỹ in each leaf. `products` are those of (V, Ỹ)."""
    leaves, count = Leaves(moment.modifiers), len(moment.position)
    size, nodes = leaves.grouping.size, moment.modifiers.size
    columns = leaves.nodes[:, None] + nodes * np.arange(count)
    left, right = np.broadcast_arrays(columns[:, :, None], columns[:, None, :])
    blocks = np.asarray(products[left.ravel(), right.ravel()]).reshape(size, count, count)
    with_outcome = products[[moment.outcome_column]].toarray()[0][columns]
    coding = sparse.block_diag([leaves.coding] * count, format="csr")

    inverses, active, redundant, directions = np.zeros(blocks.shape), [], [], []
    # Each treatment in turn joins the inverse, in the leaves where it adds something to those before it.
    for k in range(count):
        own = np.eye(count)[k] - np.einsum("lij,lj->li", inverses, blocks[:, :, k])
        remaining = np.einsum("li,li->l", own, blocks[:, :, k])
        kept = remaining > TOLERANCE * blocks[:, k, k]
        inverses[kept] += own[kept, :, None] * own[kept, None, :] / remaining[kept, None, None]
        usable, repeats = leaves.independent_nodes(kept)
        repeats[leaves.nodes] |= ~kept & (blocks[:, k, k] > 0)
        active.append(k * nodes + np.flatnonzero(usable))
        redundant.append(k * nodes + np.flatnonzero(repeats))
        unknown = np.flatnonzero(~kept)
        scales = np.sqrt(np.einsum("lii->li", blocks[unknown]))
        along = np.where(np.abs(own[unknown]) * scales < 1e-6 * scales[:, [k]], 0.0, own[unknown])
        cells = (unknown[:, None] + size * np.arange(count)).ravel()
        pointers = count * np.arange(len(unknown) + 1)
        directions.append(
            sparse.csr_array((along.ravel(), cells, pointers), (len(unknown), size * count)) @ coding.T
        )
    effects = np.einsum("lij,lj->il", inverses, with_outcome).ravel()
    identification = Identification(
        np.concatenate(active), np.concatenate(redundant), sparse.vstack(directions, format="csr")
    )
    return LeafFit(identification, inverses, coding @ effects)
