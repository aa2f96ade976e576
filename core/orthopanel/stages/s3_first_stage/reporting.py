"""What the first stage tells the user: its tables and its warnings."""

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Floats
from orthopanel._base.notices import Notice, name_some
from orthopanel.design.blocks import BlockSums
from orthopanel.design.chance import variance_ratio_limit
from orthopanel.design.dictionary import MAIN_EFFECT, Dictionary, FirstStageDesign
from orthopanel.design.layout import Term
from orthopanel.design.reader import TIME_CELL
from orthopanel.design.sample import BlockSample
from orthopanel.design.splits import Split
from orthopanel.solvers.gram import residual_weights
from orthopanel.solvers.least_squares import NEGLIGIBLE
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s3_first_stage.inputs import FitRecord, FoldModels

_FIT_KEYS = {"repeat": pl.Int64(), "fold": pl.Int64(), "equation": pl.String()}
# Past this share of the units, their effects are not sparse.
_SPARSE_SHARE = 1 / 3


def fit_table(repeat: int, models: FoldModels) -> pl.DataFrame:
    """One row for each fold and equation of one round."""
    rows = [
        (repeat, fold, name, *model.record)
        for fold, of_fold in enumerate(zip(*models.values(), strict=True))
        for name, model in zip(models, of_fold, strict=True)
    ]
    columns = dict(
        zip(FitRecord._fields, (pl.Float64(), pl.Int64(), pl.Float64(), pl.Boolean()), strict=True)
    )
    return pl.DataFrame(rows, schema=_FIT_KEYS | columns, orient="row")


def coefficient_table(
    coefficients: list[dict[str, Floats]], dictionary: Dictionary, panel: Panel
) -> pl.DataFrame:
    """Tabulate the non-zero first-stage coefficients of every round, equation and fold.

    For each round, `coefficients` maps an equation to folds × columns. Numeric columns, and the target, are
    measured from their means.
    """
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
    """Average each unit's local effects over its rows and the folds, as 1 × units for each equation.

    `unit_means` is units × columns of the layout. Without it there are no local effects, and the result is
    empty.
    """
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
            *cell, period = np.unravel_index(level, panel.time_cell_shape)
            pieces += [
                f"{by}={panel.groupings[by].labels[c]}"
                for by, c in zip(panel.roles.time_cells, cell, strict=True)
            ]
            pieces.append(f"{panel.timeline.values.columns[0]}={panel.timeline.labels[period]}")
        else:
            pieces.append(f"{name}={panel.groupings[name].labels[level]}")
    return ":".join(pieces) or "(intercept)"


def convergence_warnings(fits: pl.DataFrame, uses_estimators: bool) -> list[Notice]:
    """Warn of the equations with a fit that stopped short of its optimum."""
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


def dense_effect_warnings(models: FoldModels, folds: FoldPlan) -> list[Notice]:
    """A warning if sparse unit effects were assumed, but many units have one.

    Held-out residuals can miss this: large effects get selected, or the lags stand in for them.
    """
    units = folds.rounds[0].unit_count
    for name, (model, *_) in models.items():
        assert model.unit_effects is not None
        many = np.count_nonzero(model.unit_effects) > max(_SPARSE_SHARE * units, 3)
        if many or model.unit_variance_ratio > variance_ratio_limit(units):
            message = (
                f"Many units have a level of their own in '{name}', where model.unit_effects: sparse assumes "
                "that few do. Estimates may be biased. Set model.unit_effects: local."
            )
            return [Notice("unit_structure", message)]
    return []


def untrained_control_warnings(
    sums: BlockSums, split: Split, dictionary: Dictionary, panel: Panel
) -> list[Notice]:
    """Warn of each control that varies in a fold's held-out rows, but never in its training rows.

    The fold cannot learn its coefficient. A month in a one-year panel is such a control.
    """
    design, layout = dictionary.design, dictionary.design.layout
    assert sums.columns is not None
    by_block, trains = sums.columns.squares, split.trains.astype(float)
    held_out, squares, totals = split.by_fold(by_block), trains @ by_block, trains @ sums.columns.sums
    unseen = (squares - totals**2 / squares[:, :1] <= NEGLIGIBLE * squares) * held_out
    # Where unit and time effects leave nothing of a column, it needs no slope.
    everything = BlockSample(sums, np.ones(split.block_count, dtype=bool))
    unseen *= everything.gram.diagonal > NEGLIGIBLE * everything.magnitude
    listed = {frozenset(control.columns) for control in panel.roles.controls}
    offered = np.concatenate([each for e in design.equations for each in (e.free, e.penalised)])
    warnings = []
    for term in layout.terms:
        numbers, labels = layout.variables[term.variable].columns, layout.factors[term.factor].names
        columns = np.arange(term.start, term.stop)
        if (
            frozenset((*numbers, *labels)) not in listed
            or not unseen[:, columns].any()
            or term.start not in offered
        ):
            continue
        name, missed = ":".join((*numbers, *labels)), columns[unseen[:, columns].any(axis=0)]
        if labels:
            share = unseen[:, columns].sum() / held_out[:, columns].sum()
            levels = name_some([term_label(term, column, dictionary, panel) for column in missed])
            problem = (
                f"For {share:.1%} of '{name}', the level ({levels}) never occurs in the fold's training rows"
            )
        else:
            problem = f"'{name}' varies only in periods that are held out together"
        message = f"{problem}, so it is not controlled for there. {_remedy(name, numbers, labels, panel)}"
        warnings.append(Notice("unseen_level", message))
    return warnings


def _remedy(name: str, numbers: tuple[str, ...], labels: tuple[str, ...], panel: Panel) -> str:
    if panel.timeline is None or panel.unit_count == 1 or (numbers and labels):
        return "Merge rare levels, or remove those rows with data.where."
    cells = [each for each in (*panel.roles.time_cells, *labels) if each != panel.timeline.values.columns[0]]
    setting = f"[{', '.join(dict.fromkeys(cells))}]" if cells else "true"
    return (
        f"If it marks periods, remove '{name}' from the controls and set model.time_effects: {setting}; "
        "otherwise merge rare levels, or remove those rows with data.where."
    )
