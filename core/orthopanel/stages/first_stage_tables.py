"""The first stage as tables that people can read, and its warnings."""

import numpy as np
import polars as pl

from orthopanel.arrays import Floats
from orthopanel.design.blocks import BlockSums, Sample
from orthopanel.design.layout import Term
from orthopanel.design.splits import Split
from orthopanel.inference.residual_checks import unit_structure_limit
from orthopanel.learners.tuning import FoldModel
from orthopanel.notices import Notice, name_some
from orthopanel.panel.keys import PERIOD
from orthopanel.stages.dictionary import Dictionary
from orthopanel.stages.folds import Folds
from orthopanel.stages.panel import Panel

# The penalty, the number of columns selected, the optimality gap, and whether the fit converged.
FitRecord = tuple[float | None, int | None, float | None, bool]
_SPARSE_SHARE = 1 / 3
_FIT_KEYS = {"repeat": pl.Int64(), "fold": pl.Int64(), "equation": pl.String()}


def equation_names(dictionary: Dictionary) -> list[str]:
    return [equation.name for equation in (*dictionary.design.treatments, dictionary.design.outcome)]


def fit_table(fits: list[list[list[FitRecord]]], dictionary: Dictionary) -> pl.DataFrame:
    rows = [
        (repeat, fold, name, *record)
        for repeat, folds in enumerate(fits)
        for fold, records in enumerate(folds)
        for name, record in zip(equation_names(dictionary), records, strict=True)
    ]
    columns = {
        "penalty": pl.Float64(),
        "selected": pl.Int64(),
        "gap": pl.Float64(),
        "converged": pl.Boolean(),
    }
    return pl.DataFrame(rows, schema=_FIT_KEYS | columns, orient="row")


def coefficient_table(coefficients: list[Floats], dictionary: Dictionary, panel: Panel) -> pl.DataFrame:
    """The non-zero coefficients. Numeric columns, and the target, are measured from their means."""
    if not coefficients:
        return pl.DataFrame(schema=_FIT_KEYS | {"term": pl.String(), "coefficient": pl.Float64()})
    stacked = np.array(coefficients)
    repeat, equation, fold, column = np.nonzero(stacked)
    used, place = np.unique(column, return_inverse=True)
    terms = dictionary.design.layout.terms
    owner = np.searchsorted([term.stop for term in terms], used, side="right")
    labels = [_label(terms[t], int(c), dictionary, panel) for t, c in zip(owner, used, strict=True)]
    return pl.DataFrame(
        {
            "repeat": repeat,
            "fold": fold,
            "equation": pl.Series(equation_names(dictionary)).gather(equation),
            "term": pl.Series(labels, dtype=pl.String).gather(place),
            "coefficient": stacked[repeat, equation, fold, column],
        }
    )


def one_stage_table(
    coefficients: list[Floats], dictionary: Dictionary, treatments: list[str]
) -> pl.DataFrame:
    """The preliminary estimate of β from each fold's outcome equation, on the scale of `coefficients`."""
    schema = {
        "repeat": pl.Int64,
        "fold": pl.Int64,
        "treatment": pl.String,
        "term": pl.String,
        "estimate": pl.Float64,
    }
    if not coefficients:
        return pl.DataFrame(schema=pl.Schema(schema))
    modifiers = dictionary.modifiers
    picked = np.array(coefficients)[:, -1][..., dictionary.design.treatment_columns]
    beta = np.zeros((*picked.shape[:2], len(treatments), modifiers.size))
    if dictionary.expanded:
        for position, target in enumerate(dictionary.targets):
            if target.treatment >= 0:
                beta[:, :, target.treatment, target.modifier] = picked[..., position]
    else:
        beta[:] = picked.reshape(beta.shape)
    beta[..., 0] -= beta[..., modifiers.first_continuous :] @ modifiers.centres
    coded = np.flatnonzero(modifiers.coded)
    repeat, fold, treatment, term = np.indices(beta[..., coded].shape).reshape(4, -1)
    columns = [
        repeat,
        fold,
        pl.Series(treatments).gather(treatment),
        pl.Series(modifiers.terms).gather(coded[term]),
    ]
    return pl.DataFrame(dict(zip(schema, [*columns, beta[..., coded].ravel()], strict=True)))


def unit_effect_table(effects: Floats | None, dictionary: Dictionary, panel: Panel) -> pl.DataFrame:
    """Each unit's effect in the base equations, averaged over folds."""
    if effects is None or panel.units is None:
        return pl.DataFrame()
    equations = {**dict(enumerate(panel.roles.treatments)), -1: panel.roles.outcome}
    means = {f"{name}_effect": effects[position].mean(axis=0) for position, name in equations.items()}
    return panel.units.with_columns(pl.Series(name, values) for name, values in means.items())


def convergence_warnings(fits: pl.DataFrame, uses_estimators: bool) -> list[Notice]:
    failed = fits.filter(~fits["converged"])
    if failed.is_empty():
        return []
    names = name_some(failed["equation"].unique(maintain_order=True).to_list())
    remedy = "Raise max_iter in first_stage.params." if uses_estimators else "Raise first_stage.penalty."
    return [
        Notice(
            "not_converged",
            f"{failed.height} of {fits.height} first-stage fits did not converge ({names}). {remedy}",
        )
    ]


def dense_effect_warnings(models: list[FoldModel], folds: Folds, dictionary: Dictionary) -> list[Notice]:
    """Held-out residuals can miss dense effects: large ones get selected, or the lags stand in for them."""
    units = folds.rounds[0].unit_count
    for name, model in zip(equation_names(dictionary), models, strict=True):
        if folds.unit_effects != "sparse" or model.unit_effects is None:
            break
        selected = np.count_nonzero(model.unit_effects)
        if selected > max(_SPARSE_SHARE * units, 3) or model.unit_variance_ratio > unit_structure_limit(
            units
        ):
            message = (
                f"Many units have a level of their own in '{name}', where model.unit_effects: sparse assumes "
                "that few do. Estimates may be biased. Set model.unit_effects: fixed."
            )
            return [Notice("unit_structure", message)]
    return []


def unseen_level_warnings(
    sums: BlockSums, split: Split, dictionary: Dictionary, panel: Panel
) -> list[Notice]:
    """A control's level that a fold holds out but never trains on, such as a month in a one-year panel."""
    design = dictionary.design
    layout = design.layout
    offered = np.zeros(layout.size, dtype=bool)
    offered[design.outcome.penalised] = offered[design.treatments[0].penalised] = True
    terms = [
        term
        for term in layout.terms
        if not layout.variables[term.variable].columns
        and len(layout.factors[term.factor].names) == 1
        and offered[term.start]
    ]
    if not terms:
        return []
    weights = np.array(
        [Sample(sums, np.arange(split.count) == block).magnitude for block in range(split.count)]
    )
    unseen = weights * (split.trains @ weights == 0)
    warnings = []
    for term in terms:
        grouping = panel.groupings[layout.factors[term.factor].names[0]]
        by_level = unseen[:, term.start : term.stop].sum(axis=0)
        if by_level.any():
            levels = name_some([grouping.labels[level] for level in np.flatnonzero(by_level)])
            message = (
                f"For {by_level.sum() / panel.rows:.1%} of the rows, their level of '{grouping.name}' "
                f"({levels}) never occurs in the fold's training rows, so it is not controlled for. For "
                "effects of periods set model.time_effects: true; otherwise merge rare levels."
            )
            warnings.append(Notice("unseen_level", message))
    return warnings


def _label(term: Term, column: int, dictionary: Dictionary, panel: Panel) -> str:
    layout = dictionary.design.layout
    factor, pieces = layout.factors[term.factor], list(layout.variables[term.variable].columns)
    levels = np.unravel_index(column - term.start, factor.sizes) if factor.names else ()
    for name, level in zip(factor.names, levels, strict=True):
        if name == PERIOD and panel.timeline:
            pieces.append(f"{panel.timeline.values.columns[0]}={panel.timeline.labels[level]}")
        else:
            pieces.append(f"{name}={panel.groupings[name].labels[level]}")
    return ":".join(pieces) or "(intercept)"
