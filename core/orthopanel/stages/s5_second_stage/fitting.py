"""Sums the moment over the partitions, and solves it with and without a penalty."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Additive, Flags, Floats, Ints, add_up
from orthopanel._base.notices import Notice
from orthopanel.config.models import SecondStage
from orthopanel.design.block_diagonal import BlockDiagonal
from orthopanel.design.blocks import Matrix
from orthopanel.design.dictionary import MAIN_EFFECT, Dictionary
from orthopanel.design.influence import MomentMeans, TimeSums, TimeTerms
from orthopanel.design.layout import Factor, LayoutBuilder, Variable
from orthopanel.design.moment import Moment, MomentRows, ResidualPartition, all_products, residual_key
from orthopanel.design.products import group_sums, grouped_products
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Workspace
from orthopanel.solvers.gram import as_dense, stored_gram
from orthopanel.solvers.least_squares import NEGLIGIBLE
from orthopanel.solvers.selection import Selector
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s4_residuals import Residuals
from orthopanel.stages.s5_second_stage.horizons import Responses, fit_responses
from orthopanel.stages.s5_second_stage.identification import (
    Identification,
    identify_columns,
    identify_leaves,
    removal_warnings,
    require_live_rows,
)
from orthopanel.stages.s5_second_stage.selection import column_roles, penalised_fit


@dataclass(frozen=True)
class Instrumented:
    """What the checks on the instruments need."""

    # β from least squares of Ỹ on V, in the same rows.
    uninstrumented: Floats
    # Q̂⁻¹ (mean of w · ZZ′) Q̂⁻¹′: up to a factor, the covariance if all errors were independent and alike.
    noise: BlockDiagonal
    # (Σ w · Z̃Z̃′, Σ w · Z̃V̂′, Σ w · V̂V̂′) × (all rows, then each level) × treatments × treatments.
    level_products: Floats


@dataclass(frozen=True)
class SecondStageRound:
    """What one round of cross-fitting gives. Estimates have an entry for every column of V."""

    identification: Identification
    means: MomentMeans
    rows: int
    weight: float
    # The treatments' least (Σ w·v²)² / Σ (w·v²)²: the number of equal rows that would make Q̂ as precise.
    effective_rows: float
    lasso: Floats
    # The moment's exact solution. None where there are more coefficients than rows.
    ols: Floats | None
    selected: int
    penalty: float
    gap: float
    instrumented: Instrumented | None
    responses: Responses | None


@dataclass(frozen=True)
class SecondStageFit:
    """The output of stage 5: the moment, its solutions in each round, and the sums that averages need."""

    moment: Moment
    rounds: list[SecondStageRound]
    # Whether the estimate is the exact solution, which needs no debiasing.
    least_squares: bool
    # For each treatment, (all rows, then each level) × columns of K: the sum of K over the rows that have an
    # effect, weighted as in an average. A row of it, scaled by its first entry, is the a of a group's effect.
    modifier_sums: list[sparse.csr_array]
    # The number of rows in all, then in each level; and for each treatment, the number of those with an
    # effect.
    group_rows: Ints
    live_rows: Ints
    warnings: list[Notice]


@dataclass(frozen=True)
class _MomentSums(Additive):
    # Of (Z, Ỹ). With instruments, also Σ w · ZV′ and the products of (V, Ỹ).
    products: Matrix
    with_instruments: list[Matrix]
    weight: float
    # Σ (w·v²)² for each treatment.
    fourth_powers: Floats
    modifier_sums: list[sparse.csr_array]
    group_rows: Ints
    live_rows: Ints
    # Where time effects span groups: the sums of (Z, Ỹ), and with instruments those of (V, Ỹ).
    time: list[TimeSums]
    # With instruments, the products of (Z̃, V̂) over all rows and each level.
    by_level: Floats


def fit_second_stage(
    panel: Panel,
    folds: FoldPlan,
    dictionary: Dictionary,
    residuals: Residuals,
    settings: SecondStage,
    horizons: int,
    workspace: Workspace,
) -> SecondStageFit:
    """Regress the outcome's residual on the treatments' residuals times K, in each round of cross-fitting.

    Each round gets the Jacobian Q̂, the exact solution Q̂⁻¹ · mean of w·ZỸ, the orthogonal Lasso, and the
    responses up to `horizons` periods later. With instruments there is no Lasso, since it would pull weakly
    identified effects toward the baseline. Raises `DataError` if no effect can be estimated.
    """
    moment, rounds, warnings = _build_moment(panel, dictionary, residuals), [], []
    is_exact = settings.estimator == "ols" or bool(moment.instruments)
    for repeat in range(len(folds.rounds)):
        partitions = residuals.partitions(panel, folds, repeat)
        sum_part = partial(_sum_part, moment, panel.roles.treatments, panel.roles.average_by)
        sums = add_up(workspace.map("cross-products", sum_part, partitions))
        if moment.large_grouping:
            sums = replace(sums, products=as_dense(sums.products))
        rows, times = int(sums.group_rows[0]), _time_terms(sums, moment)
        products = _less_time_effects(sums.products, sums.time, moment)
        identification = _identify(replace(sums, products=products), moment, panel, dictionary, residuals)
        if repeat == 0:
            first = sums.modifier_sums, sums.group_rows, sums.live_rows
            removed = removal_warnings(moment, identification, panel, dictionary, residuals)
        active = identification.active
        if is_exact and len(active) >= rows:
            key = "model.instruments" if moment.instruments else "second_stage.estimator: ols"
            raise DataError(
                f"{key} needs more rows ({rows:,}) than coefficients ({len(active):,}). "
                f"Use {'coarser groups' if moment.instruments else 'lasso'}."
            )
        across = (sums.with_instruments or [sums.products])[0]
        means = _means(sums, across, sums.products, times[0], moment, identification)
        ols = _solve(means, moment) if len(active) < rows else None
        if moment.instruments:
            lasso, selected, penalty, gap = _solve(means, moment), len(active), 0.0, 0.0
        else:
            roles = column_roles(moment, active, settings)
            if means.coupling and means.time:
                products = _at_time_effects(products, sums.time[0], means.time.effects(means.solution()))
            selector = Selector(stored_gram(products), sums.weight, roles, settings.standardize)
            fit, penalty = penalised_fit(selector, moment, means, partitions, rows, settings, workspace)
            lasso, selected, gap = (
                fit.coefficients[: moment.size],
                len(fit.selected) + len(roles.free),
                fit.gap,
            )
            if not fit.converged:
                message = (
                    f"The second-stage Lasso did not converge (gap {gap:.1g}). Raise second_stage.penalty."
                )
                warnings.append(Notice("not_converged", message))
        squares, varies = sums.products.diagonal()[moment.position[:, 0]], sums.fourth_powers > 0
        rounds.append(
            SecondStageRound(
                identification=identification,
                means=means,
                rows=rows,
                weight=sums.weight,
                effective_rows=float(np.min(squares[varies] ** 2 / sums.fourth_powers[varies], initial=rows)),
                lasso=lasso,
                ols=ols,
                selected=selected,
                penalty=penalty,
                gap=gap,
                instrumented=_instrumented(
                    replace(sums, products=products), means, times[-1], moment, identification
                )
                if moment.instruments
                else None,
                responses=fit_responses(moment, identification, horizons + 1, partitions, workspace)
                if horizons
                else None,
            )
        )
    return SecondStageFit(moment, rounds, is_exact, *first, [*warnings, *removed])


def _build_moment(panel: Panel, dictionary: Dictionary, residuals: Residuals) -> Moment:
    """Lay out the regressors V, which are each treatment's residual times the columns of K.

    Under the group Lasso, each column of P · K was residualised on its own, and V holds those residuals.
    """
    modifiers, builder = dictionary.modifiers, LayoutBuilder()
    position = np.full((len(panel.roles.treatments), modifiers.size), -1)
    main_effect_position = np.full(modifiers.size, -1)
    equations: dict[str, int | None] = {}
    for target in dictionary.targets:
        residual, is_main = Variable((residual_key(target.name),), (0.0,)), target.treatment == MAIN_EFFECT
        equations[target.name] = None if is_main else target.treatment
        places = main_effect_position if is_main else position[target.treatment]
        if dictionary.expanded:
            places[target.modifier] = builder.term(residual, Factor()).start
        else:
            places[:] = np.where(modifiers.coded, builder.size + np.arange(modifiers.size), -1)
            for modifier, factor in modifiers.pairs:
                builder.term(residual.times(modifier), factor)
    builder.term(Variable((residual_key(panel.roles.outcome),), (0.0,)), Factor())
    return Moment(
        modifiers=modifiers,
        layout=builder.build(),
        position=position,
        main_effect_position=main_effect_position,
        equations=equations | {panel.roles.outcome: None},
        unusable=residuals.unusable > 0,
        reader=panel.reader(
            [*modifiers.continuous, *filter(None, [panel.roles.average_by])], modifiers.starts
        ),
        in_source_order=panel.timeline is None,
        by_leaves=dictionary.by_leaves,
        instruments=panel.roles.instruments,
        time_cells=dictionary.time_effects.cells if dictionary.time_effects else 0,
        windows=dictionary.windows,
    )


def _identify(
    sums: _MomentSums, moment: Moment, panel: Panel, dictionary: Dictionary, residuals: Residuals
) -> Identification:
    """What can be estimated, or an error that says why nothing can."""
    if panel.roles.average_by and not sums.modifier_sums[0][0, 0] > 0:
        raise DataError(
            f"inference.average_by: '{panel.roles.average_by}' is zero in every row with an effect."
        )
    live, rows = sums.live_rows > 0, int(sums.group_rows[0])
    require_live_rows(panel.roles.treatments, live)
    if moment.by_leaves:
        found = identify_leaves(BlockDiagonal.taken_from(sums.products, moment.places), moment)
    else:
        found = identify_columns(sums.products, moment, live, panel, dictionary, residuals, rows)
    if len(found.active) == 0:
        raise DataError(
            "No variation in the treatment is left in any group that has an effect. Use fewer "
            "model.controls, coarser model.time_effects, or a longer model.window."
        )
    return found


def _time_terms(sums: _MomentSums, moment: Moment) -> list[TimeTerms | None]:
    """The terms that time effects which span groups add to the equations, or [None] without such effects.

    The first item is for the moment, and the last for least squares. Without instruments they are one item.
    """
    if not sums.time:
        return [None]
    first, places, weight = sums.time[0], moment.places.ravel(), sums.weight
    *instruments, regressors = (each.columns[places] for each in sums.time)
    for each in (*instruments, regressors):
        each.data /= weight
    outcome = sums.time[-1].columns[[moment.outcome_column]].toarray()[0] / weight
    return [
        TimeTerms(first.inverse_ties * weight, regressors, each, outcome, first.firm_inverse * weight)
        for each in (*instruments, None)
    ]


def _less_time_effects(products: Matrix, time: list[TimeSums], moment: Moment) -> Matrix:
    """Partial time effects that span groups out of the cross-products: X′WX − H′C⁺H.

    `design.influence` defines the terms. With many leaves the products are returned as they are, since the
    result would be dense.
    """
    if not time or moment.by_leaves:
        return products
    left = products - time[0].explained(slice(None))
    is_left = left.diagonal() > NEGLIGIBLE * products.diagonal()
    return left * np.outer(is_left, is_left)


def _at_time_effects(products: sparse.csr_array, time: TimeSums, effects: Floats) -> sparse.csr_array:
    """Turn the cross-products of (V, Ỹ) into those of (V, Ỹ − D̃τ), for the time `effects` τ.

    With many leaves, the Lasso holds τ at its least-squares value, which keeps the products sparse.
    """
    change = time.columns @ effects
    change[-1] -= effects @ (time.ties @ effects) / 2
    last = sparse.eye_array(len(change), format="csr")[[len(change) - 1]]
    edge = last.T @ sparse.csr_array(change[None, :])
    return sparse.csr_array(products - edge - edge.T)


def _means(
    sums: _MomentSums,
    across: Matrix,
    with_outcome: Matrix,
    time: TimeTerms | None,
    moment: Moment,
    identification: Identification,
) -> MomentMeans:
    """Build the linear equations. Q̂ is from `across`, Σ w · ZV′, and Σ w · ZỸ is a row of `with_outcome`."""
    at_zero = as_dense(with_outcome[[moment.outcome_column]])[0, moment.places.ravel()]
    jacobian = BlockDiagonal.taken_from(across, moment.places)
    return MomentMeans(jacobian / sums.weight, at_zero / sums.weight, identification.kept).less_time_effects(
        time
    )


def _solve(means: MomentMeans, moment: Moment) -> Floats:
    """The β at which the mean score is zero. Only instruments can leave Q̂ singular over the kept columns."""
    try:
        return moment.coding @ means.solution()
    except np.linalg.LinAlgError:
        raise DataError(
            "The instruments do not move the treatment at all in some group. Use coarser groups, or other "
            "model.instruments."
        ) from None


def _instrumented(
    sums: _MomentSums,
    means: MomentMeans,
    time: TimeTerms | None,
    moment: Moment,
    identification: Identification,
) -> Instrumented:
    ordinary, count = sums.with_instruments[1], len(moment.position)
    inverse, squares = means.inverse().blocks, BlockDiagonal.taken_from(sums.products, moment.places)
    return Instrumented(
        _solve(_means(sums, ordinary, ordinary, time, moment, identification), moment),
        BlockDiagonal(inverse @ squares.blocks @ inverse.transpose(0, 2, 1)) / sums.weight,
        np.array(
            [
                sums.by_level[:, :count, :count],
                sums.by_level[:, :count, count:],
                sums.by_level[:, count:, count:],
            ]
        ),
    )


def _level_products(rows: MomentRows, treatments: list[str], groups: list[tuple[Ints, int]]) -> Floats:
    """(All rows, then each level) × the products of (Z̃, V̂)."""
    series = np.array([*map(rows.instrument, treatments), *map(rows.first_stage_residual, treatments)])
    return np.vstack([grouped_products(series, rows.arrays.weight, *group) for group in groups])


def _sum_part(
    moment: Moment, treatments: list[str], average_by: str | None, partition: ResidualPartition
) -> _MomentSums:
    rows, modifiers = moment.read(partition), moment.modifiers
    arrays = rows.arrays
    groups: list[tuple[Ints, int]] = [(np.zeros(arrays.count, dtype=np.int32), 1)]
    groups += [(arrays.codes[g.name], g.size) for g in modifiers.groupings]
    modifier_rows = arrays.rows(modifiers.layout)

    def over(live: Flags | None) -> tuple[sparse.csr_array, Ints]:
        weight = arrays.numbers[average_by] if average_by else arrays.weighted(np.ones(arrays.count))
        weight = weight if live is None else weight * live
        sums = [group_sums(modifiers.layout, modifier_rows, weight, *group) for group in groups]
        counts = [
            np.bincount(codes if live is None else codes[live], minlength=size) for codes, size in groups
        ]
        return sparse.vstack(sums, format="csr"), np.concatenate(counts)

    all_sums, all_rows = over(None)
    by_treatment = [(all_sums, all_rows) if live is None else over(live) for live in rows.live]
    residuals = np.array([rows.first_stage_residual(name) for name in treatments])
    with_instruments, by_level = [], np.zeros(0)
    if moment.instruments:
        by_level = _level_products(
            moment.read(partition.within_cells) if rows.time else rows, treatments, groups
        )
        across = [
            [
                all_products(modifiers.layout, modifier_rows, both, moment.by_leaves)
                for both in arrays.weighted(rows.instrument(name) * residuals)
            ]
            for name in treatments
        ]
        with_instruments = [
            sparse.block_array(across, format="csr") if moment.by_leaves else np.block(across),
            all_products(rows.layout, rows.regressors, arrays.weight, moment.by_leaves),
        ]
    return _MomentSums(
        time=[
            TimeSums.of(rows.time, rows.layout, each)
            for each in (rows.rows, rows.regressors)[: 1 + bool(moment.instruments)]
            if rows.time
        ],
        by_level=by_level,
        with_instruments=with_instruments,
        products=rows.products(arrays.weight, moment.has_many_levels),
        weight=float(arrays.count if arrays.weight is None else arrays.weight.sum()),
        fourth_powers=np.array([each @ each for each in arrays.weighted(residuals**2)]),
        modifier_sums=[sums for sums, _ in by_treatment],
        group_rows=all_rows,
        live_rows=np.array([counts for _, counts in by_treatment]),
    )
