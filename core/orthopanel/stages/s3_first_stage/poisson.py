"""Fits the exponential mean on all rows, by Newton's method on the Poisson likelihood.

    max Σ w (Y · ln μ − μ),     ln μ = x′θ + the spell's level

It needs only the mean to be right, so it suits amounts and overdispersed counts. The folds then take one
Newton step from it on their own training rows, which undoes its use of the held-out rows to first order.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from orthopanel._base.arrays import Additive, Floats, Ints, add_up, in_either, in_first_only
from orthopanel._base.notices import Notice
from orthopanel.design.blocks import BlockSums, BlockTotal, keeps_rows
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.log_link import ExponentialMean, FittedMeans
from orthopanel.design.reader import Arrays
from orthopanel.design.regression import Equation, LinearModel
from orthopanel.design.sample import BlockSample
from orthopanel.design.time_effects import TimeCells, fit_time_effects
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Part, Workspace
from orthopanel.solvers.gram import residual_weights
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s3_first_stage.dictionary.probing import without_separated_groups

# A separated zero takes about 20 passes to fade, and anything else under 10.
_MOST_PASSES = 60
# The last step's squared length, in standard errors. What it leaves is of the order of its square.
_SETTLED = 1e-6
_ROUNDING = 1e-12


@dataclass(frozen=True)
class _PoissonFit(Additive):
    """How well a mean μ fits some rows. It adds up over partitions."""

    likelihood: float
    # Σ wμr² and Σ (wμr)², for the working residual r.
    pearson: float
    score_squares: float
    rows_in_zero_spells: int
    separated_rows: int

    @classmethod
    def of(cls, arrays: Arrays, means: FittedMeans) -> "_PoissonFit":
        errors, separated = arrays.weighted(means.outcome - means.mean), int(means.separated.sum())
        return cls(
            float(arrays.weighted(means.outcome * means.log_mean - means.mean).sum()),
            float(errors @ means.working_residuals),
            float(errors @ errors),
            int(np.count_nonzero(means.mean == 0)) - separated,
            separated,
        )

    @property
    def design_effect(self) -> float:
        return self.score_squares / self.pearson if self.pearson > 0 else 1.0


def with_exponential_mean(
    panel: Panel, dictionary: Dictionary, selects: bool, workspace: Workspace
) -> Dictionary:
    """Fit the mean μ, and return a dictionary that reads rows with its working outcome and weights.

    The linear stages then take a Newton step of the Poisson likelihood. The mean's columns are chosen by the
    plug-in Lasso if it `selects`, and otherwise all are fitted. Groups whose treatment varies only among
    perfectly predicted zeros are marked as having no effect.
    """
    dictionary = replace(dictionary, reader=replace(dictionary.reader, logged={}))
    mean = _maximise(panel, dictionary, selects, workspace)
    fit = add_up(workspace.map("zeros", partial(_judge_part, dictionary, mean), panel.parts))
    mean = replace(
        mean, design_effect=fit.design_effect, last_step=mean.last_step if fit.separated_rows else None
    )
    dictionary = replace(dictionary, exponential_mean=mean, notes=[*dictionary.notes, *_notes(fit, panel)])
    dictionary = dictionary.with_time_table(panel.parts, panel.rows, workspace)
    if fit.rows_in_zero_spells or fit.separated_rows:
        return replace(
            dictionary, unusable=without_separated_groups(panel, dictionary, panel.roles.controls, workspace)
        )
    return dictionary


def with_design_effect(sums: BlockSums, design_effect: float) -> BlockSums:
    """Return `sums` with the measured `design_effect` in place of Kish's, for the plug-in penalty.

    Kish's Σ w² / Σ w assumes errors of equal variance, but the Poisson weights follow the variance.
    """
    totals = sums.totals.copy()
    totals[:, 2] = design_effect * totals[:, 1]
    return replace(sums, totals=totals)


def _maximise(panel: Panel, dictionary: Dictionary, selects: bool, workspace: Workspace) -> ExponentialMean:
    """The θ that maximises the likelihood, by Newton steps of one pass each.

    A step that lowers the likelihood is halved. A column that the Lasso has chosen stays, so this ends.
    """
    equation, size = dictionary.design.outcome, dictionary.design.layout.size
    scale, keep_rows = panel.spreads[equation.name].mean, keeps_rows(dictionary.design.layout, panel.rows, 1)
    time, levels = dictionary.time_effects, dictionary.unit_effects.inside_exponential()
    cells = time.cells if time and time.are_tabulated and not len(dictionary.design.period_columns) else 0
    best, step, likelihood, is_slight = np.zeros(size + cells), np.zeros(size + cells), -np.inf, False
    for _ in range(_MOST_PASSES):
        mean = ExponentialMean(scale, best + step)
        if time and time.are_tabulated:
            dictionary = dictionary.with_time_table(
                panel.parts, panel.rows, workspace, partial(_working_rows, mean), levels
            )
        sum_part = partial(_sum_part, dictionary, mean, keep_rows)
        blocks, fit = _merge(workspace.map("exponential mean", sum_part, panel.parts))
        if not fit.likelihood >= likelihood - _ROUNDING * abs(likelihood):
            if is_slight:
                return ExponentialMean(scale, best, step)
            step = step / 2
            continue
        best, likelihood = best + step, fit.likelihood
        sums = dictionary.design.finish(blocks, dictionary.unit_effects)
        sample = BlockSample(
            with_design_effect(sums, fit.design_effect), np.ones(1, dtype=bool), dictionary.design.partner
        )
        step, selected, gain = _newton_step(sample, equation, selects)
        if cells:
            left = partial(_left_by_step, dictionary, mean, residual_weights(step, equation.target))
            of_time = fit_time_effects(left, panel.parts, panel.rows, cells, workspace)
            step, gain = np.append(step, of_time.effects), gain + float(of_time.explained[0, 0])
            # Where time effects span groups, the step is not quite Newton's, and may fail by a trifle at the
            # top.
            is_slight = (
                bool(time and time.span_groups) and gain <= len(equation.free) * fit.pearson / panel.rows
            )
        equation = replace(
            equation,
            free=in_either(equation.free, selected),
            penalised=in_first_only(equation.penalised, selected),
        )
        if gain <= _SETTLED * fit.pearson / panel.rows + _ROUNDING**2 * panel.rows:
            return ExponentialMean(scale, best + step, step)
    raise DataError(
        f"The exponential mean of '{equation.name}' did not settle in {_MOST_PASSES} passes. Look for a "
        "control with extreme values, which should enter as a logarithm, or use fewer model.controls."
    )


def _merge(parts: Iterable[tuple[BlockSums, _PoissonFit]]) -> tuple[BlockSums, _PoissonFit]:
    blocks, fits = BlockTotal(), []
    for sums, fit in parts:
        blocks.add(sums)
        fits.append(fit)
    return blocks.value(), add_up(fits)


def _newton_step(sample: BlockSample, equation: Equation, selects: bool) -> tuple[Floats, Ints, float]:
    """Regress the working residual on the columns, by the plug-in Lasso if it `selects`.

    Returns the step in θ, the penalised columns that it selected, and the sum of squares that it explains.
    """
    model = LinearModel(sample, equation)
    result = model.plugin()[1] if selects else model.least_squares()
    step = model.coefficients_of(result)
    gain = float(result.fit.coefficients @ sample.gram.rows(np.array([equation.target]))[0])
    return step, result.fit.selected, gain + sample.time_effects_explain(equation.target)


def _sum_part(
    dictionary: Dictionary, mean: ExponentialMean, keep_rows: bool, part: Part
) -> tuple[BlockSums, _PoissonFit]:
    """The cross-products of one Newton step from `mean`, and how well that mean fits."""
    arrays, layout, outcome = dictionary.read(part), dictionary.design.layout, dictionary.design.outcome
    rows, effects = arrays.rows(layout), dictionary.unit_effects.inside_exponential()
    means = mean.fitted(layout, rows, arrays, outcome.name, effects)
    working = means.weighted(arrays, outcome.name, means.working_residuals)
    rows.values[layout.variable_of(outcome.target)] = working.numbers[outcome.name]
    return effects.pooled_sums(layout, rows, working, keep_rows), _PoissonFit.of(arrays, means)


def _working_rows(mean: ExponentialMean, dictionary: Dictionary, part: Part, _: bool = True) -> Arrays:
    """The rows with the weights of a Newton step from `mean`, and the working residual as outcome."""
    arrays, layout, outcome = dictionary.read(part), dictionary.design.layout, dictionary.design.outcome.name
    means = mean.fitted(layout, arrays.rows(layout), arrays, outcome, dictionary.unit_effects)
    return means.weighted(arrays, outcome, means.working_residuals)


def _left_by_step(
    dictionary: Dictionary, mean: ExponentialMean, weights: Floats, part: Part, _: bool
) -> tuple[TimeCells, Floats]:
    """What a step in θ leaves of the working residual, for the time effects to take their own step on."""
    arrays, layout = _working_rows(mean, dictionary, part), dictionary.design.layout
    spells = dictionary.unit_effects.inside_exponential().spells(arrays)
    return TimeCells.of(arrays, spells), layout.predict(arrays.rows(layout), weights)[None]


def _judge_part(dictionary: Dictionary, mean: ExponentialMean, part: Part) -> _PoissonFit:
    arrays, layout, outcome = dictionary.read(part), dictionary.design.layout, dictionary.design.outcome.name
    return _PoissonFit.of(
        arrays, mean.fitted(layout, arrays.rows(layout), arrays, outcome, dictionary.unit_effects)
    )


def _notes(fit: _PoissonFit, panel: Panel) -> list[Notice]:
    outcome, ending = panel.roles.outcome, "They count in the averages but add nothing to the fit."
    texts = {
        "only_zeros": (
            fit.rows_in_zero_spells,
            f"are in a window in which their unit's '{outcome}' is always zero",
        ),
        "separated_zeros": (
            fit.separated_rows,
            "are zeros that a control, a period or the treatment predicts perfectly",
        ),
    }
    notes = [Notice(code, f"{rows:,} rows {text}. {ending}") for code, (rows, text) in texts.items() if rows]
    if any(control.is_own_lag and control.from_outcome for control in panel.roles.controls):
        message = f"Inside the log link, each lag of '{outcome}' enters as its logarithm and a flag for zero."
        notes.append(Notice("lags_in_link", message))
    return notes
