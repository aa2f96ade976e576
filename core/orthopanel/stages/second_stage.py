"""Stage 5: the regression of the outcome's residual Ỹ on the treatment residuals V."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel.arrays import Flags, Floats, Ints
from orthopanel.config.models import SecondStage
from orthopanel.design.identification import Identification
from orthopanel.design.products import dense_products, group_sums
from orthopanel.errors import DataError
from orthopanel.notices import Notice
from orthopanel.solvers.gram import StoredGram
from orthopanel.solvers.least_squares import NormalEquations
from orthopanel.solvers.selection import Columns, Selector
from orthopanel.stages.dictionary import Dictionary
from orthopanel.stages.folds import Folds
from orthopanel.stages.panel import Panel
from orthopanel.stages.residual_rows import Pair, ResidualDesign, residual_design, residual_pairs
from orthopanel.stages.residuals import Residuals
from orthopanel.stages.second_stage_columns import removal_warnings, usable_columns
from orthopanel.stages.second_stage_penalty import penalised_fit
from orthopanel.workspace import Workspace


@dataclass(frozen=True)
class Estimates:
    """One round. Vectors have an entry for every column of V; `gram` and `moment` only for active ones."""

    identification: Identification
    # Q̂ and the mean of V·Ỹ.
    gram: Floats
    moment: Floats
    rows: int
    weight: float
    # (Σ w·v²)² / Σ (w·v²)² for the first treatment: the number of equal rows that would make Q̂ as precise.
    effective_rows: float
    lasso: Floats
    ols: Floats | None
    selected: int
    penalty: float
    gap: float


@dataclass(frozen=True)
class SecondStageFit:
    rounds: list[Estimates]
    # For each treatment, (all rows, then each level) × K: the weighted sum of K over the rows with an effect.
    modifier_sums: list[sparse.csr_array]
    # For all rows, then each level: its rows; and for each treatment, those with an effect.
    group_rows: Ints
    live_rows: Ints
    warnings: list[Notice]


def fit_second_stage(
    panel: Panel,
    folds: Folds,
    dictionary: Dictionary,
    residuals: Residuals,
    settings: SecondStage,
    workspace: Workspace,
) -> SecondStageFit:
    rounds, warnings = [], []
    for repeat in range(len(folds.rounds)):
        design = residual_design(panel, folds, dictionary, residuals, repeat)
        pairs = residual_pairs(panel, residuals, repeat)
        products, totals, sums, counts = _add_up(
            workspace.map("cross-products", partial(_sum_part, design=design), pairs)
        )
        rows, weight = int(counts[0, 0]), float(totals[0])
        if repeat == 0:
            modifier_sums, group_rows = sums, counts
        identification = usable_columns(products, design, counts[1:] > 0, panel, dictionary, residuals, rows)
        active = identification.active
        ols = None
        if len(active) < rows:
            system = NormalEquations(products[np.ix_(active, active)], products.diagonal()[active])
            ols = np.zeros(design.size)
            ols[active] = system.solve(products[active, -1])
        elif settings.estimator == "ols":
            raise DataError(
                f"second_stage.estimator: ols needs more rows ({rows:,}) than coefficients "
                f"({len(active):,}). Use lasso."
            )
        columns = _columns(design, active, settings)
        selector = Selector(StoredGram(products), weight, columns, settings.standardize)
        fit, penalty = penalised_fit(selector, design, pairs, rows, settings, workspace)
        if not fit.converged:
            message = (
                f"The second-stage Lasso did not converge (gap {fit.gap:.1g}). Raise second_stage.penalty."
            )
            warnings.append(Notice("not_converged", message))
        if repeat == 0:
            warnings += removal_warnings(design, identification, panel, dictionary, residuals, folds)
        gram, moment = products[np.ix_(active, active)] / weight, products[active, -1] / weight
        selected = len(fit.selected) + len(columns.free)
        rounds.append(
            Estimates(
                identification,
                gram,
                moment,
                rows,
                weight,
                float(products[0, 0] ** 2 / totals[1]),
                fit.coefficients[:-1],
                ols,
                selected,
                penalty,
                fit.gap,
            )
        )
    return SecondStageFit(rounds, modifier_sums, group_rows[0], group_rows[1:], warnings)


# Cross-products; Σ w and Σ (w·v²)²; each treatment's sums of K; and row counts.
Sums = tuple[Floats, Floats, list[sparse.csr_array], Ints]


def _sum_part(pair: Pair, design: ResidualDesign) -> Sums:
    rows, modifiers = design.read(pair), design.modifiers
    arrays = rows.arrays
    products = dense_products(design.layout, arrays.rows(design.layout), arrays.weight)
    groups = [
        (np.zeros(arrays.count, dtype=np.int32), 1),
        *((arrays.codes[g.name], g.size) for g in modifiers.groupings),
    ]
    modifier_rows = arrays.rows(modifiers.layout)

    def over(live: Flags | None) -> tuple[sparse.csr_array, Ints]:
        weight = arrays.weight if live is None else arrays.weighted(live.astype(float))
        sums = sparse.vstack(
            [group_sums(modifiers.layout, modifier_rows, weight, *group) for group in groups], format="csr"
        )
        return sums, np.concatenate(
            [np.bincount(codes if live is None else codes[live], minlength=size) for codes, size in groups]
        )

    everything = over(None)
    by_treatment = [everything if live is None else over(live) for live in rows.live]
    squares = arrays.weighted(design.treatment_residual(rows, 0) ** 2)
    weight = np.array([arrays.count if arrays.weight is None else arrays.weight.sum(), squares @ squares])
    return (
        products,
        weight,
        [sums for sums, _ in by_treatment],
        np.array([counts for _, counts in (everything, *by_treatment)]),
    )


def _add_up(parts: Iterable[Sums]) -> Sums:
    each = iter(parts)
    products, weight, sums, counts = next(each)
    for more in each:
        products += more[0]
        weight, counts = weight + more[1], counts + more[3]
        sums = [total + extra for total, extra in zip(sums, more[2], strict=True)]
    return products, weight, sums, counts


def _columns(design: ResidualDesign, active: Ints, settings: SecondStage) -> Columns:
    is_free = np.isin(active, design.baselines) & (not settings.penalize_all)
    groups = None
    if settings.estimator == "group_lasso":
        groups = np.zeros(design.layout.size, dtype=np.int64)
        groups[design.position[design.position >= 0]] = np.nonzero(design.position >= 0)[1]
    return Columns(active[is_free], active[~is_free], groups)
