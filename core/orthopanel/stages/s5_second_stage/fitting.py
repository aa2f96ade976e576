"""Sums the moment over the partitions, and solves it with and without a penalty."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Additive, Flags, Floats, Ints, add_up
from orthopanel._base.notices import Notice
from orthopanel.config.models import SecondStage
from orthopanel.design.blocks import Matrix
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.moment import Moment, MomentMeans, ResidualPartition
from orthopanel.design.products import group_sums
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Workspace
from orthopanel.solvers.gram import stored_gram
from orthopanel.solvers.least_squares import NormalEquations
from orthopanel.solvers.selection import Selector
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s4_residuals import Residuals
from orthopanel.stages.s5_second_stage import columns
from orthopanel.stages.s5_second_stage.by_leaves import fit_leaves
from orthopanel.stages.s5_second_stage.identification import Identification
from orthopanel.stages.s5_second_stage.selection import penalised_fit


@dataclass(frozen=True)
class SecondStageRound:
    """Estimates have an entry for every column of V; Q̂ and mean ψ(0) only for the active ones."""

    identification: Identification
    # Q̂ is dense, or for many leaves sparse. Those also have each leaf's (Σ w · V̂V̂′)⁻¹.
    dense_jacobian: Floats | None
    sparse_jacobian: sparse.csr_array | None
    leaf_inverses: Floats | None
    score_at_zero: Floats
    rows: int
    weight: float
    # The treatments' least (Σ w·v²)² / Σ (w·v²)²: the number of equal rows that would make Q̂ as precise.
    effective_rows: float
    lasso: Floats
    ols: Floats | None
    selected: int
    penalty: float
    gap: float

    @property
    def means(self) -> MomentMeans:
        """With Q̂ written out."""
        jacobian = self.dense_jacobian if self.sparse_jacobian is None else self.sparse_jacobian.toarray()
        assert jacobian is not None
        return MomentMeans(jacobian, self.score_at_zero)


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
    # Of (V, Ỹ).
    products: Matrix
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
        products, weight, rows = sums.products, sums.weight, int(sums.group_rows[0])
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
        active, ols = identification.active, None
        if len(active) == 0:
            raise DataError(
                "No variation in the treatment is left in any group that has an effect. Use fewer "
                "model.controls, coarser model.time_effects, or a longer model.window."
            )
        whole = stored_gram(products)
        gram = products[active][:, active] if leaves else products[np.ix_(active, active)]
        with_outcome = whole.rows(np.array([moment.outcome_column]))[0, active]
        if len(active) < rows and leaves:
            ols = leaves.ols
        elif len(active) < rows:
            ols = np.zeros(moment.size)
            ols[active] = NormalEquations(gram, gram.diagonal()).solve(with_outcome)
        elif settings.estimator == "ols":
            raise DataError(
                f"second_stage.estimator: ols needs more rows ({rows:,}) than coefficients "
                f"({len(active):,}). Use lasso."
            )
        roles = columns.column_roles(moment, active, settings)
        selector = Selector(whole, weight, roles, settings.standardize)
        fit, penalty = penalised_fit(selector, moment, partitions, rows, settings, workspace)
        if not fit.converged:
            message = (
                f"The second-stage Lasso did not converge (gap {fit.gap:.1g}). Raise second_stage.penalty."
            )
            warnings.append(Notice("not_converged", message))
        if repeat == 0:
            first = sums.modifier_sums, sums.group_rows, sums.live_rows
            warnings += columns.removal_warnings(moment, identification, panel, dictionary, residuals, folds)
        gram /= weight
        squares, varies = products.diagonal()[moment.position[:, 0]], sums.fourth_powers > 0
        rounds.append(
            SecondStageRound(
                identification=identification,
                dense_jacobian=None if leaves else gram,
                sparse_jacobian=gram if leaves else None,
                leaf_inverses=leaves.inverses if leaves else None,
                score_at_zero=with_outcome / weight,
                rows=rows,
                weight=weight,
                effective_rows=float(np.min(squares[varies] ** 2 / sums.fourth_powers[varies], initial=rows)),
                lasso=fit.coefficients[: moment.size],
                ols=ols,
                selected=len(fit.selected) + len(roles.free),
                penalty=penalty,
                gap=fit.gap,
            )
        )
    return SecondStageFit(moment, rounds, settings.estimator == "ols", *first, warnings)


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
    return _Sums(
        products=rows.products(arrays.weight, moment.by_leaves),
        weight=float(arrays.count if arrays.weight is None else arrays.weight.sum()),
        fourth_powers=np.array([each @ each for each in squares]),
        modifier_sums=[sums for sums, _ in by_treatment],
        group_rows=all_rows,
        live_rows=np.array([counts for _, counts in by_treatment]),
    )
