"""The first stage's warnings."""

import numpy as np
import polars as pl

from orthopanel._base.notices import Notice, name_some
from orthopanel.design.blocks import BlockSums, Sample
from orthopanel.design.chance import variance_ratio_limit
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.splits import Split
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s3_first_stage.learners.tuning import FoldModel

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
