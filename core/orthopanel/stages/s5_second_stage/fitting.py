"""Sums the moment over the partitions, and solves it with and without a penalty."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Additive, Flags, Floats, Ints, add_up
from orthopanel._base.notices import Notice
from orthopanel.config.models import SecondStage
from orthopanel.design.blocks import Matrix
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.moment import Moment, ResidualPartition, all_products
from orthopanel.design.products import group_sums
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Workspace
from orthopanel.solvers.gram import as_dense, stored_gram
from orthopanel.solvers.least_squares import NormalEquations
from orthopanel.solvers.selection import Selector
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s4_residuals import Residuals
from orthopanel.stages.s5_second_stage import columns
from orthopanel.stages.s5_second_stage.by_leaves import LeafFit, fit_leaves
from orthopanel.stages.s5_second_stage.identification import Identification
from orthopanel.stages.s5_second_stage.instrumented import solve_instrumented
from orthopanel.stages.s5_second_stage.responses import fit_responses
from orthopanel.stages.s5_second_stage.rounds import SecondStageRound
from orthopanel.stages.s5_second_stage.selection import penalised_fit


@dataclass(frozen=True)
class SecondStageFit:
    moment: Moment
    rounds: list[SecondStageRound]
    least_squares: bool
    # For each treatment, (all rows, then each level) × K: Σ average's weight · K over rows with an effect.
    modifier_sums: list[sparse.csr_array]
    # For all rows, then each level: its rows; and for each treatment, those with an effect.
    group_rows: Ints
    live_rows: Ints
    warnings: list[Notice]


@dataclass(frozen=True)
class _Sums(Additive):
    # Of (Z, Ỹ). With instruments, also Σ w · ZV′ and the products of (V, Ỹ).
    products: Matrix
    with_instruments: list[Matrix]
    weight: float
    # Σ (w·v²)² for each treatment.
    fourth_powers: Floats
    modifier_sums: list[sparse.csr_array]
    group_rows: Ints
    live_rows: Ints


def fit_second_stage(
    panel: Panel,
    folds: FoldPlan,
    dictionary: Dictionary,
    residuals: Residuals,
    settings: SecondStage,
    workspace: Workspace,
) -> SecondStageFit:
    """In each round: Q̂, the orthogonal Lasso, and orthogonal least squares Q̂⁻¹ · mean of w·VỸ."""
    moment, rounds, warnings = columns.build_moment(panel, dictionary, residuals), [], []
    for repeat in range(len(folds.rounds)):
        partitions = residuals.partitions(panel, folds, repeat)
        sum_part = partial(_sum_part, moment, panel.roles.treatments, panel.roles.average_by)
        sums = add_up(workspace.map("cross-products", sum_part, partitions))
        products, rows = sums.products, int(sums.group_rows[0])
        if panel.roles.average_by and not sums.modifier_sums[0][0, 0] > 0:
            raise DataError(
                f"inference.average_by: '{panel.roles.average_by}' is zero in every row with an effect."
            )
        live, leaves = sums.live_rows > 0, None
        columns.require_live_rows(panel.roles.treatments, live)
        if isinstance(products, np.ndarray):
            identification = columns.usable_columns(
                products, moment, live, panel, dictionary, residuals, rows
            )
        else:
            identification = (leaves := fit_leaves(products, moment)).identification
        if len(identification.active) == 0:
            raise DataError(
                "No variation in the treatment is left in any group that has an effect. Use fewer "
                "model.controls, coarser model.time_effects, or a longer model.window."
            )
        if repeat == 0:
            first = sums.modifier_sums, sums.group_rows, sums.live_rows
            removed = columns.removal_warnings(moment, identification, panel, dictionary, residuals, folds)
        found = _least_squares(moment, sums, identification, leaves, settings)
        if moment.instruments:
            found = _with_instruments(found, moment, sums)
        else:
            roles = columns.column_roles(moment, identification.active, settings)
            selector = Selector(stored_gram(products), sums.weight, roles, settings.standardize)
            fit, penalty = penalised_fit(selector, moment, partitions, rows, settings, workspace)
            selected = len(fit.selected) + len(roles.free)
            found = replace(
                found, lasso=fit.coefficients[: moment.size], selected=selected, penalty=penalty, gap=fit.gap
            )
            if not fit.converged:
                message = (
                    f"The second-stage Lasso did not converge (gap {fit.gap:.1g}). Raise "
                    "second_stage.penalty."
                )
                warnings.append(Notice("not_converged", message))
        rounds.append(
            replace(found, responses=fit_responses(moment, partitions, workspace))
            if residuals.leads
            else found
        )
    is_exact = settings.estimator == "ols" or bool(moment.instruments)
    return SecondStageFit(moment, rounds, is_exact, *first, [*warnings, *removed])


def _least_squares(
    moment: Moment, sums: _Sums, identification: Identification, leaves: LeafFit | None, settings: SecondStage
) -> SecondStageRound:
    """The regression of Ỹ on Z, with no penalty yet."""
    products, active, rows, ols = sums.products, identification.active, int(sums.group_rows[0]), None
    gram = products[active][:, active] if leaves else products[np.ix_(active, active)]
    with_outcome = as_dense(products[[moment.outcome_column]])[0, active]
    if len(active) < rows and leaves:
        ols = leaves.ols
    elif len(active) < rows:
        ols = np.zeros(moment.size)
        ols[active] = NormalEquations(gram, gram.diagonal()).solve(with_outcome)
    elif settings.estimator == "ols" or moment.instruments:
        key, remedy = (
            ("model.instruments", "coarser groups")
            if moment.instruments
            else ("second_stage.estimator: ols", "lasso")
        )
        raise DataError(
            f"{key} needs more rows ({rows:,}) than coefficients ({len(active):,}). Use {remedy}."
        )
    gram /= sums.weight
    squares, varies = products.diagonal()[moment.position[:, 0]], sums.fourth_powers > 0
    return SecondStageRound(
        identification=identification,
        dense_jacobian=None if leaves else gram,
        sparse_jacobian=gram if leaves else None,
        leaf_inverses=leaves.inverses if leaves else None,
        score_at_zero=with_outcome / sums.weight,
        rows=rows,
        weight=sums.weight,
        effective_rows=float(np.min(squares[varies] ** 2 / sums.fourth_powers[varies], initial=rows)),
        lasso=np.zeros(moment.size),
        ols=ols,
        selected=len(active),
        penalty=0.0,
        gap=0.0,
    )


def _with_instruments(reduced: SecondStageRound, moment: Moment, sums: _Sums) -> SecondStageRound:
    """A penalty would pull weakly identified effects toward the baseline, so the moment is solved exactly."""
    active = reduced.identification.active
    across, ordinary = sums.with_instruments
    beta, inverses, instrumented = solve_instrumented(
        moment, sums.products, across, ordinary, sums.weight, active, reduced.leaf_inverses
    )
    jacobian = across[active][:, active] / sums.weight
    return replace(
        reduced,
        dense_jacobian=None if moment.by_leaves else jacobian,
        sparse_jacobian=jacobian if moment.by_leaves else None,
        leaf_inverses=inverses,
        lasso=beta,
        ols=beta,
        instrumented=instrumented,
    )


def _sum_part(
    moment: Moment, treatments: list[str], average_by: str | None, partition: ResidualPartition
) -> _Sums:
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
    squares = [arrays.weighted(rows.first_stage_residual(name) ** 2) for name in treatments]
    with_instruments = []
    if moment.instruments:
        both = arrays.weighted(rows.instrument(treatments[0]) * rows.first_stage_residual(treatments[0]))
        with_instruments = [
            all_products(modifiers.layout, modifier_rows, both, moment.by_leaves),
            all_products(rows.layout, rows.regressors, arrays.weight, moment.by_leaves),
        ]
    return _Sums(
        with_instruments=with_instruments,
        products=rows.products(arrays.weight, moment.by_leaves),
        weight=float(arrays.count if arrays.weight is None else arrays.weight.sum()),
        fourth_powers=np.array([each @ each for each in squares]),
        modifier_sums=[sums for sums, _ in by_treatment],
        group_rows=all_rows,
        live_rows=np.array([counts for _, counts in by_treatment]),
    )
