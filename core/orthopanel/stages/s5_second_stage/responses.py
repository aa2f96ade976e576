"""Each finest group's response over the horizons, from one moment for each.

    Σ w · Z_t · (Ỹ_{t+h} − Σ_{j ≤ h} θ_j · P̃_{t+h−j}) = 0

θ_j is the response j periods after a change that lasts one period. A surprise in the treatment also moves its
later values, so the plain projection of Ỹ_{t+h} on V̂ mixes several θ's; this triangular system parts them.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from orthopanel._base.arrays import Additive, Floats, Ints, add_up
from orthopanel.design.kernels import add_grouped_products
from orthopanel.design.leads import LeafResponses
from orthopanel.design.leaves import finest_codes, finest_nodes
from orthopanel.design.moment import Moment, ResidualPartition
from orthopanel.runtime.workspace import Workspace

# A horizon that keeps less of its group's variation than this has only rounding left.
_VANISHED = 1e-6


@dataclass(frozen=True)
class _Sums(Additive):
    # Leaves × horizons × (the outcome at each horizon, then the treatment): Σ w · Z · residual.
    products: Floats
    # Leaves × horizons: the rows that reach just that far.
    rows: Ints


def fit_responses(moment: Moment, partitions: list[ResidualPartition], workspace: Workspace) -> LeafResponses:
    sums = add_up(workspace.map("horizons", partial(_sum_part, moment), partitions))
    count = sums.rows.shape[1]
    horizon, earlier = np.indices((count, count))
    of_outcome = np.einsum("lhh->lh", sums.products[:, :, :count])
    system = sums.products[:, horizon, count + np.abs(horizon - earlier)] * (earlier <= horizon)
    own = np.abs(np.einsum("lhh->lh", system))
    known = np.logical_and.accumulate((own > _VANISHED * own[:, :1]) & (own[:, :1] > 0), axis=1)
    inverse = (
        np.linalg.inv(np.where(known[:, :, None], system, np.eye(count)))
        * known[:, :, None]
        * (earlier <= horizon)
    )
    return LeafResponses(
        projection=np.einsum("lhh->lh", inverse) * of_outcome,
        one_off=np.einsum("lhj,lj->lh", inverse, of_outcome),
        known=known,
        rows=sums.rows[:, ::-1].cumsum(axis=1)[:, ::-1],
        inverse=inverse,
    )


def _sum_part(moment: Moment, partition: ResidualPartition) -> _Sums:
    arrays, leads = moment.read_leads(partition)
    leaf, leaves = finest_codes(moment.modifiers, arrays), len(finest_nodes(moment.modifiers))
    count, later = len(leads.instruments[0]), np.vstack([leads.outcome, leads.treatments[0]])
    products = np.zeros((leaves, count, 2 * count))
    add_grouped_products(
        products,
        leaf,
        arrays.weighted(leads.instruments[0]),
        np.arange(count),
        later,
        np.arange(2 * count),
        False,
    )
    cell = leaf.astype(np.int64) * count + np.minimum(leads.periods_ahead, count - 1)
    return _Sums(products, np.bincount(cell, minlength=leaves * count).reshape(leaves, count))
