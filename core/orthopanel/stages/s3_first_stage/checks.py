"""The first stage's warnings."""

import numpy as np
import polars as pl

from orthopanel._base.notices import Notice, name_some
from orthopanel.design.chance import variance_ratio_limit
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.sample import Sample
from orthopanel.design.splits import Split
from orthopanel.solvers.least_squares import NEGLIGIBLE
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s3_first_stage.learners.tuning import FoldModel
from orthopanel.stages.s3_first_stage.linear_folds import CrossProducts
from orthopanel.stages.s3_first_stage.tables import term_label

# Past this share of the units, their effects are not sparse.
_SPARSE_SHARE = 1 / 3


def convergence_warnings(fits: pl.DataFrame, uses_estimators: bool) -> list[Notice]:
    """The equations with a fit that stopped short of its optimum."""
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


def dense_effect_warnings(models: dict[str, list[FoldModel]], folds: FoldPlan) -> list[Notice]:
    """Held-out residuals can miss dense effects: large ones get selected, or the lags stand in for them."""
    units = folds.rounds[0].unit_count
    for name, (model, *_) in models.items():
        if folds.unit_effects != "sparse" or model.unit_effects is None:
            break
        many = np.count_nonzero(model.unit_effects) > max(_SPARSE_SHARE * units, 3)
        if many or model.unit_variance_ratio > variance_ratio_limit(units):
            message = (
                f"Many units have a level of their own in '{name}', where model.unit_effects: sparse assumes "
                "that few do. Estimates may be biased. Set model.unit_effects: local."
            )
            return [Notice("unit_structure", message)]
    return []


def untrained_control_warnings(
    sums: CrossProducts, split: Split, dictionary: Dictionary, panel: Panel
) -> list[Notice]:
    """A control that a fold holds out but never sees vary, such as a month in a one-year panel."""
    design, layout = dictionary.design, dictionary.design.layout
    by_block, trains = sums.columns.squares, split.trains.astype(float)
    held_out, squares, totals = split.by_fold(by_block), trains @ by_block, trains @ sums.columns.sums
    unseen = (squares - totals**2 / squares[:, :1] <= NEGLIGIBLE * squares) * held_out
    # Where unit and time effects leave nothing of a column, it needs no slope.
    everything = Sample(sums.blocks, np.ones(split.block_count, dtype=bool))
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
