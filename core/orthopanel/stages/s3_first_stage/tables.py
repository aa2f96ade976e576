"""The first stage as tables that people can read."""

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Floats
from orthopanel.design.dictionary import Dictionary, FirstStageDesign
from orthopanel.design.layout import Term
from orthopanel.design.reader import TIME_CELL
from orthopanel.design.targets import MAIN_EFFECT
from orthopanel.solvers.gram import residual_weights
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s3_first_stage.learners.tuning import FitRecord

_FIT_KEYS = {"repeat": pl.Int64(), "fold": pl.Int64(), "equation": pl.String()}


def fit_table(fits: list[dict[str, list[FitRecord]]]) -> pl.DataFrame:
    """One row for each round, fold and equation."""
    rows = [
        (repeat, fold, name, *record)
        for repeat, by_equation in enumerate(fits)
        for fold, records in enumerate(zip(*by_equation.values(), strict=True))
        for name, record in zip(by_equation, records, strict=True)
    ]
    columns = dict(
        zip(FitRecord._fields, (pl.Float64(), pl.Int64(), pl.Float64(), pl.Boolean()), strict=True)
    )
    return pl.DataFrame(rows, schema=_FIT_KEYS | columns, orient="row")


def coefficient_table(
    coefficients: list[dict[str, Floats]], dictionary: Dictionary, panel: Panel
) -> pl.DataFrame:
    """The non-zero coefficients. Numeric columns, and the target, are measured from their means."""
    if not coefficients:
        return pl.DataFrame(schema=_FIT_KEYS | {"term": pl.String(), "coefficient": pl.Float64()})
    stacked = np.array([list(each.values()) for each in coefficients])
    repeat, equation, fold, column = np.nonzero(stacked)
    used, place = np.unique(column, return_inverse=True)
    terms = dictionary.design.layout.terms
    owner = np.searchsorted([term.stop for term in terms], used, side="right")
    labels = [term_label(terms[t], int(c), dictionary, panel) for t, c in zip(owner, used, strict=True)]
    return pl.DataFrame(
        {
            "repeat": repeat,
            "fold": fold,
            "equation": pl.Series(list(coefficients[0])).gather(equation),
            "term": pl.Series(labels, dtype=pl.String).gather(place),
            "coefficient": stacked[repeat, equation, fold, column],
        }
    )


def one_stage_table(
    coefficients: list[dict[str, Floats]], dictionary: Dictionary, treatments: list[str]
) -> pl.DataFrame:
    """The preliminary estimate of β from each fold's outcome equation, on the scale of `coefficients`."""
    labels = {"repeat": pl.Int64, "fold": pl.Int64, "treatment": pl.String, "term": pl.String}
    schema = {**labels, "estimate": pl.Float64}
    if not coefficients:
        return pl.DataFrame(schema=pl.Schema(schema))
    modifiers = dictionary.modifiers
    design = dictionary.design
    picked = np.array([each[design.outcome.name][:, design.treatment_columns] for each in coefficients])
    beta = np.zeros((*picked.shape[:2], len(treatments), modifiers.size))
    if dictionary.expanded:
        for position, target in enumerate(dictionary.targets):
            if target.treatment != MAIN_EFFECT:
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


def local_levels(
    unit_means: sparse.csr_array | None,
    coefficients: dict[str, Floats],
    design: FirstStageDesign,
    folds: FoldPlan,
) -> dict[str, Floats]:
    """1 × units for each equation: a unit's local effects, averaged over its rows and the folds."""
    if unit_means is None:
        return {}
    in_use = folds.rounds[0].unit_block_rows.sum(axis=1) > 0
    levels = {equation.name: np.zeros((1, len(in_use))) for equation in design.equations}
    for equation in design.equations:
        weights = residual_weights(coefficients[equation.name].mean(axis=0), equation.target)
        levels[equation.name][0, in_use] = unit_means @ weights
    return levels


def unit_effect_table(effects: dict[str, Floats], panel: Panel) -> pl.DataFrame:
    """Each unit's effect in the base equations, averaged over folds."""
    if not effects or panel.units is None:
        return pl.DataFrame()
    names = [*panel.roles.treatments, panel.roles.outcome]
    return panel.units.with_columns(pl.Series(f"{name}_effect", effects[name].mean(axis=0)) for name in names)


def term_label(term: Term, column: int, dictionary: Dictionary, panel: Panel) -> str:
    """A column's name, such as `x:group=b`."""
    layout = dictionary.design.layout
    factor, pieces = layout.factors[term.factor], list(layout.variables[term.variable].columns)
    levels = np.unravel_index(column - term.start, factor.sizes) if factor.names else ()
    for name, level in zip(factor.names, levels, strict=True):
        if name == TIME_CELL and panel.timeline:
            period, *cell = np.unravel_index(level, panel.time_cell_shape)
            pieces += [
                f"{by}={panel.groupings[by].labels[c]}"
                for by, c in zip(panel.roles.time_cells, cell, strict=True)
            ]
            pieces.append(f"{panel.timeline.values.columns[0]}={panel.timeline.labels[period]}")
        else:
            pieces.append(f"{name}={panel.groupings[name].labels[level]}")
    return ":".join(pieces) or "(intercept)"
