"""The responses over the horizons: the moment, with one more equation for each later outcome.

    one-off      Σ w · Z_t · (Ỹ_{t+h} − C̃_{t+h} − Σ_{j ≤ h} θ_j′ P̃_{t+h−j}) = 0
    projection   Σ w · Z_t · (Ỹ_{t+h} − β_h′ P̃_t) = 0

θ_j is the response j periods after a change that lasts one period. A surprise in a treatment also moves its
later values, so the plain projection β_h mixes several θ's. The triangular system parts them. As in the main
moment, Z and P̃ stand for each treatment's residual times K. C is what the held controls after t add to the
later outcome.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Additive, Flags, Floats, Ints, add_up, ratio
from orthopanel.design.block_diagonal import BlockDiagonal
from orthopanel.design.influence import MomentMeans, TimeSums, TimeTerms
from orthopanel.design.layout import Rows
from orthopanel.design.leaves import Cells, is_one_tree
from orthopanel.design.memory import require_dense_memory
from orthopanel.design.moment import Moment, ResidualPartition
from orthopanel.design.reader import Arrays
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s5_second_stage.identification import Identification

# A horizon that keeps less than this share of a column's variation has only rounding left.
_VANISHED = 1e-6
# A leaf is followed while its equations magnify noise at most this many times as much as the median row's do.
# Sticky prices and brief promotions differ by less, and a leaf beyond it says next to nothing.
_MOST_GAIN = 5.0


@dataclass(frozen=True)
class Responses:
    """The equations of every horizon in one round, ready to be solved.

    Their parameters run over (projection, one-off) × horizons × treatments × `cells.columns`.
    """

    cells: Cells
    # Its Jacobian and scores are sums over rows, not means.
    equations: MomentMeans
    # For each horizon: in each row, a change of that horizon's parameters that the data cannot see, or that
    # is too unstable to follow.
    undetermined_directions: list[sparse.csr_array]
    # (All rows, then each level) × horizons: the rows that reach each.
    rows: Ints


@dataclass(frozen=True)
class _HorizonSums(Additive):
    # For each horizon h, `Cells.products` of Z with (`LeadResiduals.outcomes`, Z, P̃_t, …, P̃_{t+h}).
    products: list[Floats]
    rows: Ints
    # Where time effects span groups: for each horizon, the sums of those series times the cells' columns.
    time: list[TimeSums]


def fit_responses(
    moment: Moment,
    identification: Identification,
    horizons: int,
    partitions: list[ResidualPartition],
    workspace: Workspace,
) -> Responses:
    """Build the equations for this many `horizons`, zero included, from one pass over a round's partitions.

    No penalty is used, so any tree is solved by leaves. A parameter is identified at horizon h if it is at
    h − 1, and its column varies among the rows that reach h.
    """
    modifiers, count = moment.modifiers, len(moment.position)
    cells = Cells(modifiers, is_one_tree(modifiers.groupings, modifiers.continuous))
    width, cell_count = cells.columns.shape
    size = count * width
    require_dense_memory(2 * horizons * size, "Use coarser groups, or fewer model.horizons.", workspace)
    sums = add_up(workspace.map("horizons", partial(_sum_part, moment, cells), partitions))

    jacobian = np.zeros((cell_count, 2, horizons, size, 2, horizons, size))
    at_zero, kept, directions, noise = [], [], [], []
    outcomes = sums.products[0].shape[3] - 2 * count
    candidates = np.ones(size * cell_count, dtype=bool) if cells.by_leaves else identification.kept
    for horizon, products in enumerate(sums.products):
        at_zero.append(products[:, :, :, [0, outcomes - 1], 0].reshape(cell_count, size, 2).T)
        squares, *by_lead = np.moveaxis(
            products[:, :, :, outcomes:].reshape(cell_count, size, -1, size), 2, 0
        )
        if sums.time and cell_count == 1:
            squares = squares - sums.time[horizon].explained(slice(outcomes * width, outcomes * width + size))
        jacobian[:, 0, horizon, :, 0, horizon] = by_lead[0]
        jacobian[:, 1, horizon, :, 1, : horizon + 1] = np.stack(by_lead[::-1], axis=2)
        if horizon == 0:
            alive, least = candidates, _VANISHED * BlockDiagonal(squares).diagonal()
        alive, unseen = BlockDiagonal(squares).independent_columns(np.where(alive, least, np.inf))
        kept.append(alive)
        noise.append(squares)
        directions.append(unseen[np.flatnonzero(candidates[~alive])])
    blocks = BlockDiagonal(jacobian.reshape(cell_count, 2 * horizons * size, -1))
    equations = MomentMeans(blocks, np.stack(at_zero, axis=1).ravel(), np.concatenate(2 * kept))
    if sums.time:
        equations = equations.less_time_effects(_time_terms(sums.time, cells, count, outcomes))
    rows = sums.rows[:, ::-1].cumsum(axis=1)[:, ::-1]
    if cell_count > 1:
        one_off = BlockDiagonal(jacobian[:, 1, :, :, 1].reshape(cell_count, horizons * size, -1))
        unstable = _unstable(one_off, np.array(kept), np.array(noise), rows[cells.columns[0], 0])
        own = sparse.eye_array(size * cell_count, format="csr")
        directions = [
            sparse.csr_array(sparse.vstack([each, own[np.flatnonzero(flags)]], format="csr"))
            for each, flags in zip(directions, unstable, strict=True)
        ]
    return Responses(cells, equations, directions, rows)


def _unstable(one_off: BlockDiagonal, kept: Flags, squares: Floats, rows: Ints) -> Flags:
    """Flag the leaves whose equations magnify noise far more than most, from the first horizon that does.

    Each horizon divides by Σ Z·P̃_t and feeds the next, so a leaf with little variation left can multiply its
    error many times over. Its gain is √(v_h / v_0), where v_h = Σ_k a_hk′ (Σ Z Z′)_k a_hk is the variance of
    its lasting response under white noise, and a_hk is that response's weight on the equations of horizon k.
    The outcome plays no part.

    `one_off` is the one-off responses' Jacobian. `kept` flags the identified parameters, and has the result's
    shape: horizons × (treatments · leaves). `squares` is Σ Z Z′, as
    horizons × leaves × treatments × treatments, and `rows` counts each leaf's rows.
    """
    horizons, leaves, count, _ = squares.shape
    weights = (
        one_off.inverse(kept.ravel()).blocks.reshape(leaves, horizons, count, horizons, count).cumsum(axis=1)
    )
    variances = np.einsum("chtka,kcab,chtkb->htc", weights, squares, weights)
    gains, kept = np.sqrt(ratio(variances, variances[0])), kept.reshape(variances.shape)
    unstable = np.zeros(variances.shape, dtype=bool)
    for place in zip(*np.nonzero(kept.any(axis=2)), strict=True):
        usual = np.quantile(gains[place], 0.5, weights=rows * kept[place], method="inverted_cdf")
        unstable[place] = kept[place] & (gains[place] > _MOST_GAIN * usual)
    return np.logical_or.accumulate(unstable).reshape(horizons, -1)


def _time_terms(sums: list[TimeSums], cells: Cells, treatments: int, outcomes: int) -> TimeTerms:
    """Stack the horizons' time effects. Each equation has its own: the projections' come first.

    `sums` is emptied, to free its memory.
    """
    columns, count = cells.columns.size, len(sums)
    size, outcome = treatments * columns, []
    inverse, firm = (
        sparse.block_diag(2 * inverses, format="csr")
        for inverses in ([each.inverse_ties for each in sums], [each.firm_inverse for each in sums])
    )
    # Parameters × equations. With an empty matrix in each gap, SciPy stacks them with fewer copies.
    regressors, instruments = np.full((2, 2 * count, 2 * count), None)
    for blocks in (regressors, instruments):
        blocks.fill(sparse.csr_array((size, len(sums[0].weights))))
    for horizon in range(count):
        each = sums.pop(0)
        # The leaves' indicators add up to one, and otherwise the first column of K is one.
        whole, starts = columns if cells.by_leaves else 1, (0, (outcomes - 1) * columns)
        outcome.append([each.columns[start : start + whole].sum(axis=0) for start in starts])
        own, *by_lead = (
            each.columns[start : start + size]
            for start in range(outcomes * columns, each.columns.shape[0], size)
        )
        instruments[horizon, horizon] = instruments[count + horizon, count + horizon] = own
        regressors[horizon, horizon] = by_lead[0]
        for since, of_lead in enumerate(by_lead[::-1]):
            regressors[count + since, count + horizon] = of_lead
    regressors = sparse.block_array(regressors, format="csr")
    instruments = sparse.block_array(instruments, format="csr")
    return TimeTerms(inverse, regressors, instruments, np.stack(outcome, axis=1).ravel(), firm)


def _time_sums(moment: Moment, cells: Cells, arrays: Arrays, series: list[Floats], reach: Ints) -> TimeSums:
    """Sum each of `series` times each of the cells' columns by time cell, over the rows listed in `reach`."""
    count, size = moment.time_cells, cells.columns.size
    if len(reach) == 0:
        return TimeSums(
            sparse.csr_array((count, count)), np.zeros(count), sparse.csr_array((len(series) * size, count))
        )
    time, rows = moment.time_of(arrays.without_columns().take(reach)), arrays.rows(cells.layout).take(reach)
    values = np.empty((len(series), *rows.values.shape))
    for out, each in zip(values, series, strict=True):
        np.multiply(rows.values, each.take(reach), out=out)
    return TimeSums.of(
        time, cells.layout.repeated(len(series)), Rows(values.reshape(-1, len(reach)), rows.codes)
    )


def _sum_part(moment: Moment, cells: Cells, partition: ResidualPartition) -> _HorizonSums:
    arrays, leads = moment.read_leads(partition)
    count, horizons, _ = leads.treatments.shape
    series = np.vstack([*leads.outcomes, *leads.instruments, *leads.treatments])
    outcomes, instruments, treatments = np.split(
        np.arange(len(series)).reshape(-1, horizons), [-2 * count, -count]
    )
    products, time = [], []
    for horizon, own in enumerate(instruments.T):
        right = np.concatenate([outcomes[:, horizon], own, treatments.T[: horizon + 1].ravel()])
        products.append(cells.products(arrays, series, own, right))
        if partition.with_time:
            reach = np.flatnonzero(leads.periods_ahead >= horizon)
            time.append(_time_sums(moment, cells, arrays, [series[each] for each in right], reach))
    # Each row is counted at the last horizon that it reaches.
    last, size = np.minimum(leads.periods_ahead, horizons - 1), moment.modifiers.first_continuous * horizons
    levels = [
        0,
        *(start + arrays.codes[name].astype(np.int64) for name, start in moment.modifiers.starts.items()),
    ]
    rows = np.sum([np.bincount(level * horizons + last, minlength=size) for level in levels], axis=0)
    return _HorizonSums(products, rows.reshape(-1, horizons), time)
