"""The responses over the horizons: the moment, with one more equation for each later outcome.

    one-off      Σ w · Z_t · (Ỹ_{t+h} − Σ_{j ≤ h} θ_j′ P̃_{t+h−j}) = 0
    projection   Σ w · Z_t · (Ỹ_{t+h} − β_h′ P̃_t) = 0

θ_j is the response j periods after a change that lasts one period. A surprise in a treatment also moves its
later values, so the plain projection β_h mixes several θ's. The triangular system parts them. As in the main
moment, Z and P̃ stand for each treatment's residual times K.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Additive, Floats, Ints, add_up
from orthopanel.design.block_diagonal import BlockDiagonal
from orthopanel.design.leaves import Cells, is_one_tree
from orthopanel.design.memory import require_dense_memory
from orthopanel.design.moment import Moment, MomentMeans, ResidualPartition
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s5_second_stage.identification import Identification

# A horizon that keeps less than this share of a column's variation has only rounding left.
_VANISHED = 1e-6


@dataclass(frozen=True)
class Responses:
    """The parameters run over (projection, one-off) × horizons × treatments × `cells.columns`."""

    cells: Cells
    # Its Jacobian and scores are sums over rows.
    equations: MomentMeans
    # For each horizon: in each row, a change of that horizon's parameters that the data cannot see.
    undetermined_directions: list[sparse.csr_array]
    # (All rows, then each level) × horizons: the rows that reach each.
    rows: Ints


@dataclass(frozen=True)
class _HorizonSums(Additive):
    # For each horizon h, `Cells.products` of Z with (Ỹ_{t+h}, Z, P̃_t, …, P̃_{t+h}).
    products: list[Floats]
    rows: Ints


def fit_responses(
    moment: Moment,
    identification: Identification,
    horizons: int,
    partitions: list[ResidualPartition],
    workspace: Workspace,
) -> Responses:
    """Sums the equations of this many `horizons`, zero included.

    No penalty is used, so any tree is solved by leaves. A parameter counts at horizon h if it does at h − 1,
    and varies among the rows that reach h.
    """
    modifiers, count = moment.modifiers, len(moment.position)
    cells = Cells(modifiers, is_one_tree(modifiers.groupings, modifiers.continuous))
    width, cell_count = cells.columns.shape
    size = count * width
    require_dense_memory(2 * horizons * size, "Use coarser groups, or fewer model.horizons.", workspace)
    sums = add_up(workspace.map("horizons", partial(_sum_part, moment, cells), partitions))

    jacobian = np.zeros((cell_count, 2, horizons, size, 2, horizons, size))
    at_zero, kept, directions = [], [], []
    candidates = np.ones(size * cell_count, dtype=bool) if cells.by_leaves else identification.kept
    for horizon, products in enumerate(sums.products):
        at_zero.append(products[:, :, :, 0, 0].reshape(cell_count, size).T.ravel())
        squares, *by_lead = np.moveaxis(products[:, :, :, 1:].reshape(cell_count, size, -1, size), 2, 0)
        jacobian[:, 0, horizon, :, 0, horizon] = by_lead[0]
        jacobian[:, 1, horizon, :, 1, : horizon + 1] = np.stack(by_lead[::-1], axis=2)
        if horizon == 0:
            alive, least = candidates, _VANISHED * BlockDiagonal(squares).diagonal()
        alive, unseen = BlockDiagonal(squares).independent_columns(np.where(alive, least, np.inf))
        kept.append(alive)
        directions.append(unseen[np.flatnonzero(candidates[~alive])])
    blocks = BlockDiagonal(jacobian.reshape(cell_count, 2 * horizons * size, -1))
    equations = MomentMeans(blocks, np.concatenate(2 * at_zero), np.concatenate(2 * kept))
    return Responses(cells, equations, directions, sums.rows[:, ::-1].cumsum(axis=1)[:, ::-1])


def _sum_part(moment: Moment, cells: Cells, partition: ResidualPartition) -> _HorizonSums:
    arrays, leads = moment.read_leads(partition)
    count, horizons, _ = leads.treatments.shape
    series = np.vstack([leads.outcome, *leads.instruments, *leads.treatments])
    instruments, treatments = horizons + np.arange(2 * count * horizons).reshape(2, count, horizons)
    products = [
        cells.products(
            arrays, series, own, np.concatenate([[horizon], own, treatments.T[: horizon + 1].ravel()])
        )
        for horizon, own in enumerate(instruments.T)
    ]
    # Each row is counted at the last horizon that it reaches.
    last, size = np.minimum(leads.periods_ahead, horizons - 1), moment.modifiers.first_continuous * horizons
    levels = [
        0,
        *(start + arrays.codes[name].astype(np.int64) for name, start in moment.modifiers.starts.items()),
    ]
    rows = np.sum([np.bincount(level * horizons + last, minlength=size) for level in levels], axis=0)
    return _HorizonSums(products, rows.reshape(-1, horizons))
