"""Stage 5: the regression of the outcome's residual Ỹ on the treatment residuals V."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel.arrays import Flags, Floats, Ints
from orthopanel.config.models import PaperPenalty, SecondStage, ValuePenalty
from orthopanel.design.blocks import BlockSums, Sample, keeps_rows, merge_blocks, sum_blocks
from orthopanel.design.identification import Identification, identify
from orthopanel.design.products import dense_products, group_sums
from orthopanel.errors import DataError
from orthopanel.notices import Notice, name_some
from orthopanel.solvers.gram import StoredGram
from orthopanel.solvers.lasso import LassoFit
from orthopanel.solvers.least_squares import NormalEquations
from orthopanel.solvers.penalties import cross_validated_penalty, paper_second_stage_penalty
from orthopanel.solvers.selection import Columns, Selector
from orthopanel.stages.dictionary import Dictionary
from orthopanel.stages.folds import Folds
from orthopanel.stages.panel import Panel
from orthopanel.stages.residual_rows import Pair, ResidualDesign, residual_design, residual_pairs
from orthopanel.stages.residuals import Residuals
from orthopanel.workspace import Workspace

_PILOT_ROUNDS = 15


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
        identification = _identify(products, design, counts[1:] > 0, panel, dictionary, residuals, rows)
        active = identification.active
        ols = None
        if len(active) < rows:
            system = NormalEquations(products[np.ix_(active, active)], products.diagonal()[active])
            ols = np.zeros(design.size)
            ols[active] = system.solve(products[active, -1])
        elif settings.estimator == "ols":
            raise DataError(
                f"second_stage.estimator: ols needs more rows ({rows:,}) than coefficients ({len(active):,}). Use lasso."
            )
        columns = _columns(design, active, settings)
        selector = Selector(StoredGram(products), weight, columns, settings.standardize)
        fit, penalty = _penalised_fit(selector, design, pairs, rows, settings, workspace)
        if not fit.converged:
            message = (
                f"The second-stage Lasso did not converge (gap {fit.gap:.1g}). Raise second_stage.penalty."
            )
            warnings.append(Notice("not_converged", message))
        if repeat == 0:
            warnings += _dictionary_warnings(design, identification, panel, dictionary, residuals, folds)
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


def _identify(
    products: Floats,
    design: ResidualDesign,
    live: Flags,
    panel: Panel,
    dictionary: Dictionary,
    residuals: Residuals,
    rows: int,
) -> Identification:
    modifiers, position = design.modifiers, design.position
    for name, has_rows in zip(panel.roles.treatments, live[:, 0], strict=True):
        if not has_rows:
            raise DataError(
                f"In every group, '{name}' never varies or is fitted exactly by the controls. "
                "Use coarser groups in model.heterogeneity, or fewer model.controls."
            )
    usable = position >= 0
    usable[:-1, : modifiers.first_continuous] &= live
    usable[:, modifiers.first_continuous :] &= [
        not panel.spreads[name].is_constant for name in modifiers.continuous
    ] or True
    for target, gone in zip(dictionary.targets, residuals.vanished, strict=True):
        usable[target.treatment, target.modifier] &= not gone
    usable &= products.diagonal()[position] > 0
    order = position[:, modifiers.priority][usable[:, modifiers.priority]]
    owner, modifier = np.zeros((2, design.size), dtype=np.int64)
    owner[position[usable]], modifier[position[usable]] = np.nonzero(usable)
    # Coefficients are differences from the left-out level, so they are unknown if its effect is.
    suspect = np.zeros(len(position), dtype=bool)
    for grouping, left_out in zip(modifiers.groupings, modifiers.left_out, strict=True):
        alive = live[:, modifiers.starts[grouping.name] :][:, : grouping.size]
        for treatment, flags in enumerate(alive):
            suspect[treatment] |= np.isin(grouping.parents[left_out & ~flags], grouping.parents[flags]).any()
    return identify(products, order, modifier < modifiers.first_continuous, owner, suspect[owner], rows)


def _columns(design: ResidualDesign, active: Ints, settings: SecondStage) -> Columns:
    is_free = np.isin(active, design.baselines) & (not settings.penalize_all)
    groups = None
    if settings.estimator == "group_lasso":
        groups = np.zeros(design.layout.size, dtype=np.int64)
        groups[design.position[design.position >= 0]] = np.nonzero(design.position >= 0)[1]
    return Columns(active[is_free], active[~is_free], groups)


def _penalised_fit(
    selector: Selector,
    design: ResidualDesign,
    pairs: list[Pair],
    rows: int,
    settings: SecondStage,
    workspace: Workspace,
) -> tuple[LassoFit, float]:
    loadings, start = selector.loadings, None
    if len(selector.regression.candidates) == 0:
        penalty = 0.0
    elif isinstance(settings.penalty, ValuePenalty):
        penalty = settings.penalty.value
    elif isinstance(settings.penalty, PaperPenalty):
        count = len(selector.columns.free) + len(selector.columns.penalised)
        penalty = paper_second_stage_penalty(settings.penalty.constant, rows, count)
    elif settings.penalty == "cv":
        penalty = _cross_validate(selector, design, pairs, rows, settings, workspace)
    else:
        penalty = selector.plugin_level()
        start, noise = _pilot(selector, penalty, rows)
        square = partial(_score_products, design=design, beta=start.coefficients[:-1])
        loadings = selector.robust_loadings(sum(workspace.map("loadings", square, pairs), np.zeros(())))
        # A column whose few rows are fitted exactly would otherwise go unpenalised.
        loadings = np.maximum(loadings, 0.05 * noise * selector.loadings)
    fit = selector.fit(penalty, loadings, start)
    return (selector.refit(fit)[0] if settings.refits else fit), penalty


def _pilot(selector: Selector, level: float, rows: int) -> tuple[LassoFit, float]:
    """The plug-in fit for errors of equal variance, whose residuals then give robust loadings."""
    total = selector.regression.target_square / selector.weight
    variance, floor, fit = 0.25 * total, 1e-12 * total + 1e-100, None
    for attempt in range(_PILOT_ROUNDS):
        fit = selector.fit(level, np.sqrt(max(variance, floor)) * selector.loadings, fit)
        refit, parameters = selector.refit(fit)
        previous, variance = (
            variance,
            refit.residual_square / selector.weight * rows / max(rows - parameters, 1),
        )
        if attempt and abs(variance - previous) <= 0.01 * max(previous, floor):
            break
    return refit, float(np.sqrt(max(variance, floor)))


def _score_products(pair: Pair, design: ResidualDesign, beta: Floats) -> Floats:
    arrays = design.read(pair).arrays
    rows = arrays.rows(design.layout)
    errors = design.layout.predict(rows, np.append(-beta, 1.0))
    return dense_products(design.layout, rows, arrays.weighted(errors) ** 2)


def _cross_validate(
    selector: Selector,
    design: ResidualDesign,
    pairs: list[Pair],
    rows: int,
    settings: SecondStage,
    workspace: Workspace,
) -> float:
    """On the first stage's folds, so neighbouring periods stay out of training here too."""
    split = design.split
    by_block = partial(_sum_blocks, design=design, keep_rows=keeps_rows(design.layout, rows, split.count))
    sums = merge_blocks(workspace.map("cross-validation", by_block, pairs), 0)

    def validation_loss(fold: int) -> Callable[[float], float]:
        training, held_out = Sample(sums, split.trains[fold]), Sample(sums, np.arange(split.count) == fold)
        inner = Selector(training.gram, training.weight, selector.columns, settings.standardize)
        last: LassoFit | None = None

        def loss(penalty: float) -> float:
            nonlocal last
            last = inner.fit(penalty, inner.loadings, last)
            weights = -(inner.refit(last)[0] if settings.refits else last).coefficients
            weights[-1] = 1.0
            return float(weights @ held_out.gram.times(weights))

        return loss

    filled = sums.totals[:, 0] > 0
    losses = [
        validation_loss(fold)
        for fold in range(split.count)
        if filled[fold] and filled[split.trains[fold]].any()
    ]
    return cross_validated_penalty(
        selector.largest_penalty(), len(selector.columns.penalised) > rows / 2, losses
    )


def _sum_blocks(pair: Pair, design: ResidualDesign, keep_rows: bool) -> tuple[int, BlockSums]:
    rows = design.read(pair)
    arrays, layout = rows.arrays, design.layout
    return 0, sum_blocks(
        layout, arrays.rows(layout), arrays.weight, rows.fold, design.split.count, None, keep_rows
    )


def _dictionary_warnings(
    design: ResidualDesign,
    identification: Identification,
    panel: Panel,
    dictionary: Dictionary,
    residuals: Residuals,
    folds: Folds,
) -> list[Notice]:
    modifiers, warnings = design.modifiers, []
    repeated = np.flatnonzero(np.isin(design.position[:-1], identification.redundant).any(axis=0))
    terms = [
        *(modifiers.terms[j] for j in repeated),
        *(n for n in modifiers.continuous if panel.spreads[n].is_constant),
    ]
    if terms:
        message = (
            f"These terms are constant or repeat others, and were removed: {name_some(terms)}. The terms they repeat "
            "carry their effect. Check model.heterogeneity and model.treatment."
        )
        warnings.append(Notice("redundant_terms", message))
    absorbed = [
        modifiers.terms[t.modifier]
        for t, gone in zip(dictionary.targets, residuals.vanished, strict=True)
        if gone and t.treatment < 0
    ]
    if absorbed:
        cause = (
            "Fixed unit effects leave no residual"
            if folds.unit_effects == "fixed"
            else "The controls leave no residual"
        )
        message = (
            f"{cause} of {name_some(absorbed)}, so the group Lasso has no main effect for them and selects their "
            "interactions alone. For modifiers that are constant in time, model.unit_effects: sparse or none suits it."
        )
        warnings.append(Notice("absorbed_main_effects", message))
    return warnings
