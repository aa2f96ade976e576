"""Each effect's response at every horizon, with intervals and with a band over the horizons.

The scores are those of the second stage's equations for the horizons:

    projection   Z_t · (Ỹ_{t+h} − β̂_h′ P̃_t)
    one-off      Z_t · (Ỹ_{t+h} − C̃_{t+h} − Σ_j θ̂_j′ P̃_{t+h−j})

A lasting response is the sum of the one-off responses so far.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints, ratio
from orthopanel._base.compiled import kernel
from orthopanel._base.notices import Notice
from orthopanel.config.models import Inference
from orthopanel.design.influence import Influence
from orthopanel.design.leaves import Cells
from orthopanel.design.moment import Moment, ResidualPartition
from orthopanel.design.reader import Arrays
from orthopanel.design.windows import Windows
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.bootstrap import infer_paths
from orthopanel.effects.covariance import Covariance, pool_rounds
from orthopanel.effects.functionals import Functionals, is_undetermined, modifier_means
from orthopanel.effects.weights import Coding
from orthopanel.results import LATER_TABLES
from orthopanel.runtime.machine import give_back_memory
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s7_bands.plan import EarlierStages, InferencePlan
from orthopanel.stages.s7_bands.sandwich import RoundVariance
from orthopanel.stages.s7_bands.scores import DENSE_ENTRIES, ScoreTerm, sum_scores, time_term
from orthopanel.stages.s7_bands.time_dependence import choose_shifts, dependence_factors, newey_west_factors

KINDS = ("projection", "one_off", "lasting")
# Every series of scores is shifted, so a large panel takes fewer shifts: about this many products in all.
_SHIFTED_PRODUCTS = 1e9
_FEWEST_SHIFTS = 16
# A panel must hold this many bandwidths, or their sums would say nothing.
_FEWEST_SPANS = 4
# The shortest windows at which coverage was measured, in multiples of the horizon.
_SPANS_IN_A_WINDOW = 2
# Every horizon of this many rows stays in the processor's cache.
_ROWS_AT_ONCE = 512


@dataclass(frozen=True)
class LastingEffects:
    """The last horizon's lasting responses, as pricing needs them."""

    cells: Cells
    # The estimates of the parameters of the horizons' equations, and their covariance.
    parameters: Floats
    covariance: Covariance
    # The weights on those parameters that give a lasting response: for each row of the effects table, and for
    # each treatment and column of `cells`.
    of_effects: sparse.csr_array
    of_columns: sparse.csr_array
    # For each row of the effects table.
    adjustment: Adjustment
    known: Flags


def estimate_responses(
    earlier: EarlierStages,
    plan: InferencePlan,
    variances: list[RoundVariance],
    effects: Functionals,
    adjustment: Adjustment,
    settings: Inference,
    workspace: Workspace,
) -> tuple[pl.DataFrame, LastingEffects]:
    """Return the table of responses, and the last horizon's lasting effects for pricing.

    The table has a row for each effect, kind of response and horizon. `variances` has the main moment's
    result for each round, and `adjustment` is that of `effects`. A response takes its effect's degrees of
    freedom, reduced by the share of the rows that do not reach its horizon.
    """
    fits = [each.responses for each in earlier.second_stage.rounds if each.responses]
    means, known, is_partial = _effects_by_horizon(earlier)
    count, shape = len(means), (len(effects), len(KINDS), len(means))
    weights, parameters = _response_weights(means), np.array([each.equations.solution() for each in fits])
    spans = np.ones(count, dtype=np.int64)
    if plan.over_time and any(each.kind in ("time", "row") for each in plan.dimensions):
        spans = np.minimum(2 * np.arange(count) + 1, plan.shifts.periods // _FEWEST_SPANS + 1)
    rounds = [
        _round_covariance(earlier, repeat, plan, own, weights, spans, variance, workspace)
        for repeat, (own, variance) in enumerate(zip(parameters, variances, strict=True))
    ]
    covariance = pool_rounds([each for each, _ in rounds], parameters)
    give_back_memory(workspace.memory_limit)

    def for_each_kind(values: np.ndarray) -> np.ndarray:
        """From effects × horizons, to the rows of the table."""
        return np.broadcast_to(values[:, None, :], shape).ravel()

    rows = np.tile(fits[0].rows, (len(plan.moment.position), 1))
    known, estimate = for_each_kind(known & effects.known[:, None]), weights @ parameters.mean(axis=0)
    clusters = adjustment.dof[:, None] * rows / np.maximum(rows[:, :1], 1)
    # Bartlett's kernel adds (2 / 3) · span / periods to 1 / (degrees of freedom).
    adjustment = Adjustment(
        for_each_kind(clusters / (1 + clusters * (spans - 1) / 1.5 / plan.shifts.periods)),
        for_each_kind(adjustment.retained[:, None]),
        np.mean([each for _, each in rounds], axis=0),
    )
    dof, correction = adjustment.applied(settings.small_sample)
    variance = covariance.variances(weights) * correction
    usable = known & adjustment.suffices & (variance > 0)
    error, by_path = (
        np.sqrt(np.where(usable, variance, np.nan)).reshape(-1, count),
        estimate.reshape(-1, count),
    )
    family = infer_paths(
        by_path / error, dof.reshape(-1, count), covariance.within_runs(weights, count), settings
    )
    numbers = {
        "estimate": np.where(known, estimate, np.nan),
        **family.columns(by_path, error),
        "effective_clusters": np.where(known, adjustment.dof + 1, np.nan),
    }
    effect, kind, horizon = np.indices(shape).reshape(3, -1)
    reasons = {
        "not identified: see the group's effect": ~effects.known[effect],
        "cannot be followed this long: too little variation, or unstable equations": ~known,
        "no error: it rests on too few clusters": ~usable,
        "leaves out the groups that are not followed this long": for_each_kind(is_partial),
    }
    note = np.select(list(reasons.values()), range(len(reasons)), len(reasons))
    columns = {
        **{
            name: pl.Series(effects.labels[name], dtype=pl.String).gather(effect)
            for name in ("treatment", "by", "group")
        },
        "horizon": horizon,
        "kind": pl.Series(KINDS).gather(kind),
        "rows": for_each_kind(rows),
        **{name: pl.Series(values.ravel(), nan_to_null=True) for name, values in numbers.items()},
        "note": pl.Series([*reasons, None]).gather(note),
    }
    last = np.flatnonzero((kind == KINDS.index("lasting")) & (horizon == count - 1))
    summed = sparse.kron(
        np.repeat([[0.0, 1.0]], count, axis=1), sparse.eye_array(means[0].shape[1]), format="csr"
    )
    lasting = LastingEffects(
        fits[0].cells,
        parameters.mean(axis=0),
        covariance,
        weights[last],
        sparse.csr_array(summed),
        adjustment[last],
        known[last],
    )
    return pl.DataFrame(columns).select(LATER_TABLES["responses"]), lasting


def window_notes(windows: Windows | None, horizons: int) -> list[Notice]:
    """A note, if there are windows, that projections are biased in them.

    A window's mean holds part of every response. Only the one-off and lasting responses take that back out.
    """
    if windows is None or windows.length is None:
        return []
    message = (
        f"In windows of {windows.length} periods, projections after horizon 0 are measured from the "
        "window's own level, and their intervals do not allow for that. The one_off and lasting responses "
        "do."
    )
    if windows.length < _SPANS_IN_A_WINDOW * horizons:
        message += f" Those too are safer with a model.window of {_SPANS_IN_A_WINDOW * horizons} or more."
    return [Notice("responses_in_windows", message)]


def _effects_by_horizon(earlier: EarlierStages) -> tuple[list[sparse.csr_array], Flags, Flags]:
    """Express each effect, at each horizon, as weights on that horizon's parameters.

    Returns one matrix (effects × parameters) for each horizon, and two tables of flags (effects × horizons):
    which responses are identified, and which leave out leaves that horizon zero has. In a tree, a mean is
    over the leaves that every round identifies. Any other effect is known whole, or not at all.
    """
    fits = [each.responses for each in earlier.second_stage.rounds if each.responses]
    cells, means, known, leaves = fits[0].cells, [], [], []
    sums = earlier.second_stage.modifier_sums
    whole = sparse.block_diag([modifier_means(each)[:, cells.columns.ravel()] for each in sums], format="csr")
    if not cells.by_leaves:
        whole = whole @ sparse.diags_array(np.tile(cells.modifiers.coded, len(sums)) * 1.0)
    for of_rounds in zip(*(each.undetermined_directions for each in fits), strict=True):
        directions, weights = sparse.vstack(of_rounds, format="csr"), whole
        if cells.by_leaves:
            weights = whole @ sparse.diags_array((abs(directions).sum(axis=0) == 0) * 1.0)
            weights = sparse.diags_array(ratio(np.ones(whole.shape[0]), weights.sum(axis=1))) @ weights
        means.append(sparse.csr_array(weights))
        leaves.append((weights != 0).sum(axis=1))
        known.append((leaves[-1] > 0) & ~is_undetermined(weights, directions))
    return means, np.transpose(known), np.transpose(np.less(leaves, leaves[0]))


def _response_weights(means: list[sparse.csr_array]) -> sparse.csr_array:
    """Weights on all parameters for each row of the table: (effects · kinds · horizons) × parameters.

    `means` is the first result of `_effects_by_horizon`.
    """
    count = len(means)
    own, none = np.eye(count), np.zeros((count, count))
    # (Kinds · horizons) × (projections, then one-off responses).
    sums = np.block([[own, none], [none, own], [none, np.tri(count)]])
    blocks = [sparse.kron(each[None, :], means[row % count], format="csr") for row, each in enumerate(sums)]
    order = np.arange(len(blocks) * means[0].shape[0]).reshape(len(blocks), -1).T.ravel()
    return sparse.csr_array(sparse.vstack(blocks, format="csr"))[order]


def _round_covariance(
    earlier: EarlierStages,
    repeat: int,
    plan: InferencePlan,
    parameters: Floats,
    weights: sparse.csr_array,
    spans: Ints,
    variance: RoundVariance,
    workspace: Workspace,
) -> tuple[Covariance, Floats]:
    """One round's covariance of the parameters, and each response's factor for dependence over time.

    That is the larger of the factor from shifts and Newey and West's, whose bandwidths are `spans`. It is
    widened as much as clusters by unit widened the effect's own variance, and is then at least the effect's.
    """
    panel, fit, partitions = (
        earlier.panel,
        earlier.second_stage.rounds[repeat].responses,
        earlier.partitions(repeat),
    )
    assert fit is not None
    count, size, periods = len(spans), len(parameters), plan.shifts.periods
    series = size // fit.cells.columns.size
    # A unit's horizons overlap, so rows are never clusters of their own.
    clusterings = replace(plan, check_periods=False).clusterings(
        panel, fit.cells.by_leaves, rows_by_period=True
    )
    clusters = max([periods, *(each.sizes[0] for each in clusterings if not each.is_nested)])
    workspace.require_memory(
        16.0 * min(size * clusters, DENSE_ENTRIES * series * panel.rows),
        f"The responses of {fit.cells.columns.size:,} groups at {count} horizons",
        "Use coarser groups, or fewer model.horizons.",
    )
    time_effects = fit.equations.time_effects(parameters)
    read = partial(_read_scores, plan.moment, fit.cells, parameters.reshape(series, -1), time_effects)
    bread = Influence(fit.equations.inverse(), np.sqrt(variance.correction), fit.equations)
    coding, dependence = Coding.identity(size), np.ones(weights.shape[0])
    # Within the horizons of zero, either way round, a shift would meet the response itself.
    near = (*range(count), *range(periods - count + 1, periods))
    most = max(int(_SHIFTED_PRODUCTS / (series * panel.rows)), _FEWEST_SHIFTS)
    shifts = replace(plan.shifts, lengths=choose_shifts(periods, size * periods, near, most))
    own, shifted = coding.on_parameters(weights), None
    # The shifts go first, so that their table is gone before the roots are made. Each is as large.
    if len(plan.shifts.lengths) and len(shifts.lengths):
        shifted = shifts.variances(read, bread, own, partitions, workspace)
    roots, by_period = sum_scores("responses", read, clusterings, bread, partitions, workspace)
    if shifted:
        dependence = dependence_factors(
            (own.squares(by_period), *shifted),
            len(shifts.lengths),
            variance.seen_by_shifts,
            variance.adjustment.retained[: len(dependence) // len(KINDS) // count].repeat(len(KINDS) * count),
            earlier.drifts,
        )
    for horizon in np.flatnonzero(spans > 1):
        give_back_memory(workspace.memory_limit)
        factors = newey_west_factors(
            coding.on_parameters(weights[horizon::count]), by_period, int(spans[horizon])
        )
        dependence[horizon::count] = np.maximum(dependence[horizon::count], factors / variance.seen_by_shifts)
    widening, of_effect = (
        each[: len(dependence) // len(KINDS) // count].repeat(len(KINDS) * count)
        for each in (variance.widening, variance.adjustment.dependence)
    )
    return Covariance(coding, roots), np.maximum(dependence * widening, of_effect * (widening > 1))


def _read_scores(
    moment: Moment,
    cells: Cells,
    parameters: Floats,
    time_effects: Floats | None,
    partition: ResidualPartition,
) -> tuple[Arrays, list[ScoreTerm]]:
    """Read one partition's rows, and the scores of every horizon's equations.

    `parameters` is ((projection, one-off) · horizons · treatments) × `cells.columns`.
    """
    arrays, leads = moment.read_leads(partition)
    (treatments, count, _), rows = leads.treatments.shape, arrays.rows(cells.layout)
    effects, place = cells.effects(rows, parameters)
    effects = effects.reshape(2, count, treatments, -1)
    errors = _errors(leads.outcomes, leads.treatments, leads.periods_ahead.astype(np.int64), place, effects)
    codes, terms = list(rows.codes), []
    for horizon, k in np.ndindex(count, treatments):
        # The first variable of K is the constant.
        instruments = [leads.instruments[k, horizon], *(leads.instruments[k, horizon] * rows.values[1:])]
        for kind, error in enumerate(errors[:, horizon]):
            start = ((kind * count + horizon) * treatments + k) * cells.columns.size
            terms += [
                ScoreTerm(
                    instruments[each.variable],
                    error,
                    codes[each.factor],
                    each.stop - each.start,
                    start + each.start,
                )
                for each in cells.layout.terms
            ]
    if time_effects is not None:
        whole = moment.time_of(arrays)
        for horizon in range(int(min(leads.periods_ahead.max() + 1, count))):
            reach = np.flatnonzero(leads.periods_ahead >= horizon)
            time = moment.time_of(arrays.without_columns().take(reach)).cells
            # Earlier horizons' residuals were centred in other spells. Centred in these, each time cell's
            # errors sum to zero, as its scores need.
            for error, of_cells in zip(
                errors[:, horizon], time_effects.reshape(2, count, -1)[:, horizon], strict=True
            ):
                error[reach] = time.within(error.take(reach) - of_cells.take(time.cell))
            starts = parameters.size + (np.arange(2) * count + horizon) * whole.count
            own = replace(whole, indicator=(leads.periods_ahead >= horizon).astype(float))
            terms += [time_term(own, *pair) for pair in zip(errors[:, horizon], starts.tolist(), strict=True)]
    return arrays, terms


@kernel
def _errors(outcomes: Floats, treatments: Floats, ahead: Ints, place: Ints, effects: Floats) -> Floats:
    """(Projection, one-off) × horizons × rows: the errors, or zero where a row does not reach the horizon.

    A row's effects are `effects[kind, horizon, treatment, place[row]]`. Runs of rows in one place are taken
    together, so that the loops vectorise.
    """
    errors, first = np.empty((2, outcomes.shape[1], len(place))), 0
    while first < len(place):
        stop = first + 1
        while stop < min(len(place), first + _ROWS_AT_ONCE) and place[stop] == place[first]:
            stop += 1
        rows = range(np.uint64(first), np.uint64(stop))
        for kind in range(2):
            outcome = outcomes[kind * (len(outcomes) - 1)]
            for h in range(len(outcome)):
                for row in rows:
                    errors[kind, h, row] = outcome[h, row]
                for k in range(len(treatments)):
                    for j in range(0 if kind else h, h + 1):
                        effect = effects[kind, j, k, place[first]]
                        for row in rows:
                            errors[kind, h, row] -= effect * treatments[k, h - j, row] * (ahead[row] >= h)
        first = stop
    return errors
